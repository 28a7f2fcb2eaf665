"""The rank and the penalty that held-out measurements choose, against fits that are told."""

import warnings
from functools import partial

import numpy as np
import pytest

import gnlr
from bench.tasks.search import KINDS, NOISES, drawn_problem
from gnlr.operators import Distances, Fourier, Identity, Matrix, Sampling
from tests.driver.test_checkpoint import Crash, crash_after
from tests.problems import error, low_rank, product, sampled

TRUTH = low_rank(60, 50, 3)
RATINGS = sampled(TRUTH + 3, 0.4, noise=0.5)


def entries(share=0.5, noise=0.0):
    rng = np.random.default_rng(0)
    rows, cols = np.nonzero(rng.random(TRUTH.shape) < share)
    return Sampling(rows, cols, TRUTH.shape), TRUTH[rows, cols] + rng.normal(0, noise, len(rows))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(4))
def test_exact_data_of_any_condition_is_recovered(kind, seed):
    assert drawn_problem(kind, 0.0, seed).solved()[0] < 1e-8


@pytest.mark.filterwarnings("ignore:after 1000 iterations|.*semidefinite")  # of the oracle's fits
@pytest.mark.parametrize("kind", KINDS)
def test_noisy_data_is_fitted_about_as_well_as_by_an_oracle(kind):
    """So few are held out of these small problems that chance may cost one of them more."""
    problems = [drawn_problem(kind, noise, seed) for noise in NOISES[1:] for seed in range(4)]
    ratios = [problem.solved()[0] / problem.best_told()[0] for problem in problems]
    assert np.mean(ratios) < 1.1
    assert np.sort(ratios)[-2] < 1.25


@pytest.mark.parametrize("method", ["gn", "admm-gn", "rc-admm", "ama", "als"])
@pytest.mark.parametrize("rank", ["auto", 12])
def test_too_high_a_rank_does_little_harm(method, rank):
    operator, b = entries(noise=0.3)
    result = gnlr.solve(operator, b, rank, method=method)
    assert error(product(result), TRUTH) < 1.1 * error(
        product(gnlr.solve(operator, b, 3, reg=0)), TRUTH
    )
    assert result.U.shape[1] == (3 if rank == "auto" else 12)


@pytest.mark.parametrize("rank", [4, 5, 8, 10])
@pytest.mark.parametrize("seed", range(3))
def test_exact_data_is_recovered_at_too_high_a_rank(rank, seed):
    """The plain fit meets every measurement here, and is wrong elsewhere."""
    truth = TRUTH[:40, :30]
    rows, cols = np.divmod(np.random.default_rng(seed).choice(1200, 700, replace=False), 30)
    result = gnlr.solve(Sampling(rows, cols, truth.shape), truth[rows, cols], rank)
    assert error(product(result), truth) < 1e-7


def test_weights_of_a_wide_range_are_put_to_use():
    operator, b = entries()
    deviations, noise = np.random.default_rng(0).normal(size=(2, len(b)))
    b += 0.1 * np.exp(deviations) * noise
    weighted, plain = (gnlr.solve(operator, b, weights=x) for x in (np.exp(-2 * deviations), None))
    assert error(product(weighted), TRUTH) < 0.5 * error(product(plain), TRUTH)


def test_measurements_that_are_all_zero_give_zero():
    operator, b = entries()
    assert not product(gnlr.solve(operator, 0 * b)).any()


@pytest.mark.parametrize("method", ["vb", "varpro"])
def test_a_method_with_its_own_ways_is_given_only_the_rank(method):
    result = gnlr.solve(*entries(noise=0.1), method=method)
    assert (result.U.shape[1], result.held_out_residual) == (3, None)
    assert error(product(result), TRUTH) < 0.05


def test_the_held_out_residual_is_that_of_new_measurements(backend):
    operator, b = entries(noise=0.5)
    result = gnlr.solve(operator, b, device=backend)
    fresh = TRUTH + np.random.default_rng(1).normal(0, 0.5, TRUTH.shape)
    assert result.held_out_residual == pytest.approx(error(product(result), fresh), rel=0.15)
    assert result.residual < result.held_out_residual


def test_an_exact_fit_at_a_given_rank_needs_no_search():
    operator, b = entries()
    result = gnlr.solve(operator, b, 3)
    assert result.held_out_residual is None
    np.testing.assert_array_equal(result.U, gnlr.solve(operator, b, 3, reg=0).U)


def test_opposite_frequencies_are_held_out_together():
    """Otherwise each would predict its twin, and the noise would be fitted."""
    noisy = TRUTH + np.random.default_rng(0).normal(0, 0.5, TRUTH.shape)
    operator = Fourier(np.arange(TRUTH.size), TRUTH.shape)
    u, s, vt = np.linalg.svd(noisy)
    truncated = u[:, :3] * s[:3] @ vt[:3]
    found = product(gnlr.solve(operator, operator.forward(noisy)))
    assert error(found, TRUTH) < 1.1 * error(truncated, TRUTH)


@pytest.mark.parametrize("method", ["gn", "rc-admm"])
def test_a_weight_of_two_is_a_repeated_measurement(method):
    operator, b = entries(noise=0.3)
    operator, b = operator[np.r_[0, : len(b)]], np.r_[b[0], b]  # so that two of them overlap
    weights = 1 + np.arange(len(b)) % 2
    twice = np.repeat(np.arange(len(b)), weights)
    weighted = gnlr.solve(
        operator,
        b,
        3,
        weights=weights,
        reg=1.0,
        method=method,
        tol=1e-13 if method == "gn" else 1e-8,
    )
    repeated = gnlr.solve(operator[twice], b[twice], 3, reg=1.0, tol=1e-13)
    np.testing.assert_allclose(product(weighted), product(repeated), atol=1e-5)


@pytest.mark.parametrize("method", ["gn", "admm-gn", "rc-admm"])
def test_measurements_of_no_weight_do_not_count(method):
    rng = np.random.default_rng(0)
    truth = low_rank(12, 10, 2)
    a = rng.normal(size=(200, truth.size))
    b = a @ truth.ravel()
    b[::4] = 1e3
    weights = np.arange(200) % 4 > 0
    result = gnlr.solve(Matrix(a, truth.shape), b, weights=weights, method=method)
    assert error(product(result), truth) < 1e-6


@pytest.mark.parametrize(
    ("loss", "method", "most"), [("l1", "admm-gn", 1e-4), ("huber", "gn", 0.05)]
)
def test_the_rank_is_found_beneath_outliers(loss, method, most):
    operator, b = entries(0.8)
    b[::10] += 30 * np.cos(np.arange(len(b[::10])))
    assert error(product(gnlr.solve(operator, b, loss=loss, method=method)), TRUTH) < most


@pytest.mark.parametrize("odds", [2 * TRUTH, 3 * TRUTH])
def test_signs_are_fitted_about_as_well_as_with_a_tuned_penalty(odds):
    signs = np.random.default_rng(0).logistic(size=odds.shape) < odds
    fit = partial(gnlr.solve, Identity(TRUTH.shape), 2.0 * signs.ravel() - 1, loss="logistic")
    tuned = min(error(product(fit(3, reg=reg)), odds) for reg in (0.3, 0.6, 1, 2, 3))
    assert error(product(fit()), odds) < 1.1 * tuned


def test_too_few_measurements_are_said_to_be():
    with pytest.warns(UserWarning, match="held-out residual is .* too few or too noisy"):
        gnlr.solve(*entries(0.07))


@pytest.mark.parametrize(
    ("given", "complaint"),
    [
        ({"rank": "best"}, "rank must be"),
        ({"init": "random"}, "needs a rank"),
        ({"weights": np.arange(len(entries()[1])) < 50}, "50 measurements are too few"),
        ({"weights": np.ones(3)}, "weights has the length 3"),
        ({"operator": Identity((3, 3)), "b": np.ones(9)}, "too few to choose a rank"),
    ],
)
def test_bad_input(given, complaint):
    with pytest.raises(gnlr.InputError, match=complaint):
        gnlr.solve(**dict(zip(("operator", "b"), entries(), strict=True)) | given)


@pytest.mark.parametrize("method", ["gn", "admm-gn", "rc-admm", "ama"])
@pytest.mark.parametrize("rank", [None, "auto", 8])
def test_the_papers_methods_complete_noisy_ratings(method, rank):
    model = gnlr.complete(RATINGS, rank, method=method)
    told = (gnlr.complete(RATINGS, 4, method="gn", reg=reg) for reg in (0.3, 0.6, 1, 2))
    least = min(np.std(each.to_dense() - TRUTH) for each in told)
    assert np.std(model.to_dense() - TRUTH) < 1.1 * least
    assert model.result.U.shape[1] in {None: [32], "auto": range(4, 9), 8: [8]}[rank]


def test_the_chosen_penalty_is_saved_and_serves_new_rows(tmp_path):
    model = gnlr.complete(RATINGS[1:], method="gn", biases=True)
    model.save(tmp_path / "m.npz")
    loaded = gnlr.load(tmp_path / "m.npz")
    assert loaded.result.held_out_residual == model.result.held_out_residual > 0
    (cols,) = np.nonzero(np.isfinite(RATINGS[0]))
    newcomer = gnlr.Observations(np.full(len(cols), 99), cols, RATINGS[0, cols])
    assert np.std(loaded.fold_in(newcomer).predict(99, np.arange(50)) - TRUTH[0]) < 0.4


@pytest.mark.parametrize("noise", [1e-4, 1e-2])
@pytest.mark.parametrize("seed", range(3))
def test_a_plain_fit_with_a_small_residual_is_not_trusted(seed, noise):
    """With so few entries it meets them closely, and is thousands of times too large elsewhere."""
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=(60, 2)) * [1, 0.2] @ rng.normal(size=(2, 60))
    rows, cols = np.divmod(rng.choice(truth.size, 354, replace=False), 60)
    b = truth[rows, cols] + noise * truth[rows, cols].std() * rng.normal(size=354)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # some rows have too few entries
        found = gnlr.solve(gnlr.operators.Sampling(rows, cols, truth.shape), b, 2)
    assert np.linalg.norm(product(found) - truth) < 0.5 * np.linalg.norm(truth)


def test_a_searched_fit_goes_on_from_its_checkpoint(tmp_path):
    settings = {"rank": 8, "method": "gn", "checkpoint": tmp_path / "c"}
    with pytest.raises(Crash):
        gnlr.complete(RATINGS, callback=crash_after(2), **settings)
    resumed = gnlr.complete(RATINGS, **settings)
    np.testing.assert_array_equal(resumed.result.U, gnlr.complete(RATINGS, 8, method="gn").result.U)


def distances(places):
    return np.linalg.norm(places[:, None] - places, axis=2)


def located(places, radius, rank):
    truth = distances(places)
    near = np.nonzero(np.triu(truth < radius, 1))
    result = gnlr.solve(Distances(*near, len(places)), truth[near] ** 2, rank)
    return abs(distances(result.U) - truth).max()


def test_most_maps_of_sensors_unfold():
    maps = (np.random.default_rng(seed).random((100, 2)) for seed in range(10))
    assert sum(located(places, 0.25, 2) < 1e-3 for places in maps) >= 8


@pytest.mark.parametrize("rank", [3, "auto"])
def test_a_protein_is_folded_from_its_short_distances(real_data, rank):
    atoms = np.loadtxt(real_data / "protein/protein_1A8O.csv", delimiter=",", skiprows=1)
    assert located(atoms, 6, rank) < 0.01


def test_distances_have_their_formula_and_adjoint(backend):
    operator = Distances([0, 3, 3, 2], [1, 1, 1, 0], 4)
    places = low_rank(4, 2, 2)
    expected = distances(places)[[0, 3, 3, 2], [1, 1, 1, 0]] ** 2
    placed = backend.asarray(places)
    np.testing.assert_allclose(backend.to_host(operator.forward_factors(placed, placed)), expected)
    np.testing.assert_allclose(operator.forward(places @ places.T), expected)
    assert gnlr.operators.check_adjoint(operator) < 1e-12
    w = np.arange(4.0)
    np.testing.assert_allclose(
        operator.adjoint_factors(w, places, places)[0], operator.adjoint(w) @ places
    )


def test_points_that_no_pairs_link_are_refused():
    with pytest.raises(gnlr.InputError, match="no chain of pairs links"):
        gnlr.solve(Distances([0, 2], [1, 3], 4), [1.0, 1.0], 1)

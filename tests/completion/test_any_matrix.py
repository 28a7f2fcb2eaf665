"""The default fit, held to oracles on drawn problems: any shape, rank, noise, scale and gaps."""

import warnings

import numpy as np
import pytest
from sklearn import datasets

import gnlr
from tests.problems import low_rank, sampled

pytestmark = pytest.mark.filterwarnings("ignore:.*(underdetermined|fewer entries)")


def rmse(model, truth, where, units=1.0):
    return np.sqrt(np.mean(((model.to_dense() - truth) / units)[where] ** 2))


def held(model, truth, where):
    means, deviations = model.predict(*np.nonzero(where), return_std=True)
    return abs(means - truth[where]) <= 1.645 * deviations


def drawn(rng, shape, rank, noise):
    clean = rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1]))
    return clean + noise * rng.normal(size=shape)


def gaps_of(kind, rng, shape):
    rows, columns = np.indices(shape)
    if kind == "random":
        return rng.random(shape) < rng.uniform(0.1, 0.5)
    if kind == "block":
        return (rows >= shape[0] * rng.uniform(0.5, 0.8)) & (columns >= shape[1] * 0.6)
    stops = np.where(rows[:, 0] % 2, rng.integers(shape[1] // 2, shape[1], shape[0]), shape[1])
    return columns >= stops[:, None]


def told(truth, hidden, rank, noise):
    """Gauss-Newton with the true rank, and the true prior as its penalty."""
    with warnings.catch_warnings(action="ignore"):  # so light a penalty settles slowly
        return gnlr.complete(np.where(hidden, np.nan, truth), rank, method="gn", reg=noise**2)


@pytest.mark.parametrize("gaps", ["random", "block", "late"])
@pytest.mark.parametrize("seed", range(8))
def test_it_is_near_an_oracle_that_knows_the_rank_and_the_units(seed, gaps):
    rng = np.random.default_rng([seed, len(gaps)])
    shape = tuple(np.exp(rng.uniform(np.log([30, 20]), np.log([400, 120]))).astype(int))
    rank, noise = int(rng.integers(1, min(shape) // 6 + 1)), 10 ** rng.uniform(-2, 0)
    truth, hidden = drawn(rng, shape, rank, noise), gaps_of(gaps, rng, shape)
    units = 10 ** (rng.uniform(-6, 6) + seed % 2 * rng.uniform(-3, 3, shape[1]))
    given = units * (truth + rng.uniform(-10, 10))
    model = gnlr.complete(np.where(hidden, np.nan, given))
    assert rmse(model, given, hidden, units) < 1.2 * rmse(
        told(truth, hidden, rank, noise), truth, hidden
    )
    assert 0.8 < held(model, given, hidden).mean() < 0.97


@pytest.mark.parametrize(
    ("shape", "rank", "noise"),
    [
        ((12, 7), 2, 0.3),
        ((20, 10), 3, 0.3),
        ((20, 10), 3, 0.01),
        ((12, 30), 3, 0.3),
        ((50, 6), 3, 0.1),
    ],
)
@pytest.mark.filterwarnings("ignore:.*no better than the mean")  # as one draw of 84 cells is
def test_small_matrices_are_fitted_with_honest_intervals(shape, rank, noise):
    errors, hits = [], []
    for rng in map(np.random.default_rng, range(100, 130)):
        truth, hidden = drawn(rng, shape, rank, noise), rng.random(shape) < 0.2
        model = gnlr.complete(np.where(hidden, np.nan, truth))
        errors.append([rmse(x, truth, hidden) for x in (model, told(truth, hidden, rank, noise))])
        hits += [*held(model, truth, hidden)]
    own, oracle = np.mean(errors, axis=0)
    assert own < 1.2 * oracle
    assert 0.85 < np.mean(hits) < 0.95


@pytest.mark.parametrize(("shape", "rank"), [((12, 7), 2), ((20, 10), 3), ((40, 30), 8)])
@pytest.mark.parametrize("seed", range(3))
def test_small_exact_data_is_recovered_exactly(shape, rank, seed):
    rng = np.random.default_rng(seed)
    truth, hidden = drawn(rng, shape, rank, 0), rng.random(shape) < 0.2
    assert rmse(gnlr.complete(np.where(hidden, np.nan, truth)), truth, hidden) < 1e-6


def test_a_small_fit_is_the_same_on_every_backend(backend):
    truth = drawn(np.random.default_rng(0), (20, 10), 2, 0.1)
    data = sampled(truth, 0.8)
    own, usual = (gnlr.complete(data, device=x).to_dense() for x in (backend, "cpu"))
    np.testing.assert_allclose(own, usual, atol=0.1)


@pytest.mark.parametrize("name", ["breast_cancer", "wine"])
def test_a_raw_table_is_filled_as_well_as_a_standardised_one(name):
    table = getattr(datasets, f"load_{name}")().data
    hidden, units = np.random.default_rng(0).random(table.shape) < 0.2, table.std(axis=0)
    raw = rmse(gnlr.complete(np.where(hidden, np.nan, table)), table, hidden, units)
    table = (table - table.mean(axis=0)) / units
    assert raw < 1.05 * rmse(gnlr.complete(np.where(hidden, np.nan, table)), table, hidden) < 0.9


def test_a_narrow_table_with_no_gaps_converges():
    table = datasets.load_iris().data * [1, 10, 100, 1000]
    model = gnlr.complete(table)
    assert model.result.converged
    assert rmse(model, table, ..., table.std(axis=0)) < 0.3


@pytest.mark.parametrize("side", [0, 1])
def test_each_id_has_intervals_of_its_own_width(side, backend):
    rng = np.random.default_rng(0)
    noise = np.expand_dims(np.tile([0.15, 0.6], 50), 1 - side) + np.zeros((100, 100))
    truth, hidden = drawn(rng, (100, 100), 2, noise), rng.random((100, 100)) < 0.3
    model = gnlr.complete(np.where(hidden, np.nan, truth), 3, device=backend)
    for ids in (noise < 0.3, noise > 0.3):
        assert 0.86 < held(model, truth, hidden & ids).mean() < 0.95  # one level gives 1 and 0.76


def test_the_levels_fade_where_the_noise_is_even():
    model = gnlr.complete(sampled(low_rank(200, 200, 2), 0.6, noise=0.3), 4)
    _, deviations = model.predict(np.arange(200), np.arange(200), return_std=True)
    assert np.std(deviations) < 0.02 * np.mean(deviations)


def test_one_huge_weight_does_not_ruin_the_fit():
    truth = low_rank(100, 60, 3)
    data = sampled(truth, 0.5, noise=0.1)
    cells, weights = np.nonzero(~np.isnan(data)), np.ones(np.isfinite(data).sum())
    weights[7] = 1e9
    plain, heavy = (
        rmse(gnlr.complete(gnlr.Observations(*cells, data[cells], weights=x)), truth, ...)
        for x in (None, weights)
    )
    assert heavy < 1.05 * plain


@pytest.mark.parametrize("method", ["vb", "als"])
@pytest.mark.parametrize(("shape", "rank"), [((30, 20), 2), ((150, 100), 5), ((200, 150), 12)])
def test_a_grown_rank_is_about_the_planted_one(shape, rank, method):
    truth = drawn(np.random.default_rng(0), shape, rank, 0.2)
    model = gnlr.complete(sampled(truth, 0.7), "auto", method=method)
    assert rank <= model.result.U.shape[1] <= rank + 1


def test_a_fit_that_is_no_better_than_the_mean_says_so():
    with pytest.warns(UserWarning, match="no better than the mean"):
        gnlr.complete(sampled(low_rank(60, 40, 2), 0.5), 2, method="gn", reg=1e4)
    with pytest.warns(UserWarning, match="no better than the mean"):
        gnlr.complete(np.random.default_rng(0).normal(size=(300, 200)))


def test_a_fit_of_events_that_is_no_better_than_popularity_says_so():
    events = np.random.default_rng(0).random((600, 200)) < 0.3 / np.arange(1, 201) ** 0.5
    with pytest.warns(UserWarning, match="no better than popularity"):
        gnlr.complete(events, 16, feedback="implicit")


def test_a_symmetric_fit_of_an_indefinite_matrix_says_so():
    U, cells = np.random.default_rng(0).normal(size=(20, 2)), np.triu_indices(20)
    operator, values = gnlr.operators.Sampling(*cells, (20, 20)), (U * [1, -1] @ U.T)[cells]
    with pytest.warns(UserWarning, match="positive semidefinite"):
        gnlr.solve(operator, values, 2, symmetric=True)

"""Effects of time."""

import pickle

import numpy as np
import pytest

import gnlr
from gnlr.backend import Pattern
from gnlr.completion.terms.times.periods import ROWS, Clock, periods_of
from gnlr.completion.terms.times.tree import FIRST_TIME_VARIANCE, Root, leaf_sums, refit
from tests.problems import sittings

REST, HELD_OUT = gnlr.Observations(**sittings()).split(0.2)


def timeless(data):
    return gnlr.Observations(data.rows, data.cols, data.values)


def rmse(model, data=HELD_OUT):
    return gnlr.evaluate(model, data)["rmse"]


def test_the_passes_over_the_tree_give_the_dense_posterior(backend, monkeypatch):
    monkeypatch.setattr(type(backend), "cache_numbers", 16 * 30)  # two blocks
    rng, noise = np.random.default_rng(0), 0.05
    times, rows = np.round(2 ** rng.uniform(0, 20, 60)), np.arange(60) // 20
    errors, weights = rng.normal(size=60), rng.uniform(1, 2, 60)
    pattern = Pattern(np.arange(0, 61, 20), np.arange(60, dtype=np.int32) % 20, (3, 20))
    clock = Clock(backend, backend.place(pattern), backend.asarray(times))
    origin, periods = clock.origin, periods_of(backend, backend.place(pattern), clock, ROWS)
    assert (periods.kind, len(periods.scales) > 3) == (ROWS, True)
    weighted_counts, root = (
        leaf_sums(backend, periods, backend.asarray(weights)),
        Root(backend.asarray([0.3] * 3), 0.5),
    )
    given = backend.asarray(weights * errors)
    effects, _ = refit(backend, periods, weighted_counts, None, given, root, noise)

    labels = [rows * 2**30 + (times - origin) // 2**scale for scale in periods.scales]
    blocks = [each[:, None] == np.unique(each) for each in (*labels, rows)]
    design, count = np.hstack(blocks), sum(map(len, periods.keys))
    prior = np.r_[np.full(count, FIRST_TIME_VARIANCE), [root.variance] * 3]
    covariance = np.linalg.inv(design.T * weights @ design / noise + np.diag(1 / prior))
    mean = covariance @ design.T @ (weights * (errors - 0.3)) / noise
    np.testing.assert_allclose(
        np.concat([*map(backend.to_host, effects.means)]), mean[:count], atol=1e-9
    )
    doubts = backend.to_host(effects.spreads[0])[np.unique_inverse(labels[0])[1]]
    np.testing.assert_allclose(doubts, np.diag(design @ covariance @ design.T))
    assert effects.parameters == pytest.approx(
        np.sum(1 - covariance.diagonal()[:count] / FIRST_TIME_VARIANCE)
    )


@pytest.mark.parametrize(
    "settings", [{"rank": 3}, {"rank": 8}, {"rank": 4, "reg": 1, "biases": False}], ids=str
)
def test_the_mood_of_a_sitting_is_found(backend, settings):
    with_time, without = (
        gnlr.complete(d, device=backend, **settings) for d in (REST, timeless(REST))
    )
    assert rmse(with_time) < 0.45 < 0.7 < rmse(without)
    assert rmse(with_time, timeless(HELD_OUT)) < 1.05 * rmse(without)


def test_times_that_say_nothing_cost_nothing():
    cells = sittings()
    cells["times"] = np.random.default_rng(1).permutation(cells["times"])
    rest, held_out = gnlr.Observations(**cells).split(0.2)
    models = (gnlr.complete(each, 3, tol=0, max_iter=20) for each in (rest, timeless(rest)))
    with_time, without = (rmse(model, held_out) for model in models)
    assert with_time == without


def test_a_trend_that_everyone_shares():
    cells = sittings()
    cells["times"] = np.random.default_rng(1).uniform(1e9, 1.1e9, len(cells["times"]))
    cells["values"] += (cells["times"] > 1.05e9) * 2
    early, late = gnlr.complete(gnlr.Observations(**cells), 3).predict(0, 0, times=[1.01e9, 1.09e9])
    assert late - early == pytest.approx(2, abs=0.5)


def test_deviations_match_the_errors_and_unknown_times_get_the_timeless_part(backend):
    model = gnlr.complete(REST, 3, device=backend)
    mean, std = model.predict(HELD_OUT.rows, HELD_OUT.cols, times=HELD_OUT.times, return_std=True)
    assert np.std((HELD_OUT.values - mean) / std) == pytest.approx(1, abs=0.15)
    plain = model.predict(3, 4, return_std=True)
    assert plain[1] > 1.5 * std.mean()
    far = model.predict(3, 4, times=["1800-01-01", "9999-01-01", None], return_std=True)
    np.testing.assert_allclose(far, np.transpose([plain] * 3))


def test_saved_resumed_and_folded_in(tmp_path):
    model, pairs = gnlr.complete(REST, 3), (HELD_OUT.rows, HELD_OUT.cols)
    gnlr.complete(REST, 3, tol=0, max_iter=4, checkpoint=tmp_path / "c")
    model.save(tmp_path / "m")
    newcomer = gnlr.Observations([-1, -1, 5], [3, 4, -1], [1, 2, 3], times=[1.5e9] * 3)
    expected = model.predict(*pairs, times=HELD_OUT.times, return_std=True)
    for other in (
        gnlr.complete(REST, 3, checkpoint=tmp_path / "c"),
        gnlr.load(tmp_path / "m"),
        pickle.loads(pickle.dumps(model.fold_in(newcomer))),
    ):
        np.testing.assert_array_equal(
            other.predict(*pairs, times=HELD_OUT.times, return_std=True), expected
        )
    assert abs(model.fold_in(REST).to_dense() - model.to_dense()).max() < 0.3
    with pytest.raises(gnlr.InputError, match="differs in its data"):
        gnlr.complete(timeless(REST), 3, checkpoint=tmp_path / "c")


@pytest.mark.parametrize("times", [np.zeros(len(REST)), np.arange(len(REST)) * 1e5])
def test_one_time_for_all_or_one_for_each(times):
    model = gnlr.complete(gnlr.Observations(REST.rows, REST.cols, REST.values, times=times), 3)
    assert rmse(model, timeless(HELD_OUT)) < 1.03 * rmse(gnlr.complete(timeless(REST), 3))


def test_what_cannot_use_times_says_so():
    with pytest.raises(gnlr.InputError, match=r"als cannot handle times; use the method 'vb'"):
        gnlr.complete(REST, method="als")
    with pytest.raises(gnlr.InputError, match="fitted without"):
        gnlr.complete(timeless(REST), 2).predict(0, 0, times=0)

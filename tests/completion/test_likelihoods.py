"""Yes or no, counts, amounts and outliers, under the default method."""

import json
import pickle

import numpy as np
import pytest
from scipy import special, stats

import gnlr
from tests.problems import low_rank, sampled


def planted(likelihood, shape=(400, 200), seed=0):
    """The true means, values drawn about them, and the cells to hide."""
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=(shape[0], 2)) @ rng.normal(size=(2, shape[1]))
    scores += 0.5 * rng.normal(size=(shape[0], 1))
    means = special.expit(scores) if likelihood == "binary" else np.exp(1 + scores / 2)
    values = rng.random(shape) < means if likelihood == "binary" else rng.poisson(means)
    return means, 1.0 * values, rng.random(shape) < 0.2


def log_loss(likelihood, values, means):
    return -np.mean(
        (stats.bernoulli if likelihood == "binary" else stats.poisson).logpmf(values, means)
    )


def deviance(likelihood, values, means):
    return 2 * (log_loss(likelihood, values, means) - log_loss(likelihood, values, values))


def cells_of(values, where, **more):
    return gnlr.Observations(*np.nonzero(where), values[where], **more)


BOTH = pytest.mark.parametrize("likelihood", ["binary", "counts"])


@pytest.mark.parametrize(("likelihood", "limit"), [("binary", 1.07), ("counts", 1.15)])
@pytest.mark.parametrize("seed", range(2))
def test_the_loss_is_near_that_of_the_truth(likelihood, limit, seed):
    means, values, hidden = planted(likelihood, seed=seed)
    model = gnlr.complete(cells_of(values, ~hidden), likelihood=likelihood)
    found, deviations = model.predict(*np.nonzero(hidden), return_std=True)
    own, best = (deviance(likelihood, values[hidden], x) for x in (found, means[hidden]))
    assert own < limit * best
    assert np.mean(((values[hidden] - found) / deviations) ** 2) == pytest.approx(1, abs=0.15)
    report = gnlr.evaluate(model, cells_of(values, hidden))
    assert report["deviance"] == pytest.approx(own, rel=1e-4)
    assert report["log_loss"] == pytest.approx(log_loss(likelihood, values[hidden], found), 1e-4)
    assert report["deviance"] < report["baseline"]["deviance"]


@BOTH
def test_no_prediction_is_impossible(likelihood):
    values = 1.0 * (low_rank(60, 40, 1) > 0) * (1 if likelihood == "binary" else 10**6)
    values[0] = 0
    model = gnlr.complete(sampled(values, 0.7), likelihood=likelihood, tol=0, max_iter=100)
    assert model.to_dense().min() >= 0
    assert model.to_dense().max() <= (1 if likelihood == "binary" else 10**7 + 100)


def test_zeros_and_ones_are_binary_unless_told():
    _, values, _ = planted("binary", (100, 80))
    assert gnlr.complete(values).likelihood == "binary"
    assert gnlr.complete(values, likelihood="normal").likelihood == "normal"
    signed = gnlr.complete(2 * values - 1, likelihood="binary").to_dense()
    np.testing.assert_allclose(signed, 2 * gnlr.complete(values).to_dense() - 1, atol=1e-5)


def test_overdispersed_counts_get_wider_intervals():
    means, _, hidden = planted("counts")
    rng = np.random.default_rng(0)
    values = 1.0 * rng.poisson(means * rng.gamma(2, 0.5, means.shape))
    model = gnlr.complete(cells_of(values, ~hidden), likelihood="counts")
    _, deviations = model.predict(*np.nonzero(hidden), return_std=True)
    true_deviations = np.sqrt(means + means**2 / 2)[hidden]
    assert np.median(deviations / true_deviations) == pytest.approx(1, abs=0.1)


@BOTH
def test_new_rows_fold_in_about_as_well_as_if_they_had_been_fitted(likelihood, backend):
    _, values, hidden = planted(likelihood, (120, 100))
    is_new, settings = np.arange(120)[:, None] >= 100, {"likelihood": likelihood, "device": backend}
    whole, part = (
        gnlr.complete(cells_of(values, ~hidden & x), 3, **settings) for x in (True, ~is_new)
    )
    folded = pickle.loads(pickle.dumps(part)).fold_in(cells_of(values, ~hidden & is_new))
    own, best = (gnlr.evaluate(x, cells_of(values, hidden & is_new)) for x in (folded, whole))
    assert own["deviance"] < 1.03 * best["deviance"]


@BOTH
def test_times_and_features_help(likelihood):
    rng, (rows, cols) = np.random.default_rng(0), np.indices((150, 60)).reshape(2, -1)
    days, kinds = cols // 15 * 30 + rows % 7, rng.normal(size=(160, 1))
    scores = rng.normal(size=(150, 4))[rows, cols // 15] + kinds[rows, 0] * (cols % 2 - 0.5) * 2
    chances = special.expit(2 * scores)
    values = rng.binomial(1, chances) if likelihood == "binary" else rng.poisson(np.exp(scores))
    data = gnlr.Observations(rows, cols, values, times=86_400.0 * days)
    timed = gnlr.complete(data, 1, likelihood=likelihood, row_features=kinds)
    timeless = gnlr.complete(gnlr.Observations(rows, cols, values), 1, likelihood=likelihood)
    assert gnlr.evaluate(timed, data)["deviance"] < 0.95 * gnlr.evaluate(timeless, data)["deviance"]
    cold = timed.to_dense()[150:]
    assert (
        np.corrcoef(np.log(cold[:, 1::2].mean(1) / cold[:, ::2].mean(1)), kinds[150:, 0])[0, 1]
        > 0.9
    )


@pytest.mark.parametrize("settings", [{}, {"likelihood": "counts"}, {"loss": "huber"}])
def test_a_checkpoint_resumes_to_the_same_model(settings, tmp_path):
    _, values, hidden = planted("counts" if settings else "binary", (60, 40))
    data, settings = cells_of(values, ~hidden), settings | {"tol": 0}
    gnlr.complete(data, max_iter=7, checkpoint=tmp_path / "c", **settings)
    resumed = gnlr.complete(data, max_iter=10, checkpoint=tmp_path / "c", **settings)
    straight = gnlr.complete(data, max_iter=10, **settings)
    np.testing.assert_array_equal(resumed.to_dense(), straight.to_dense())


@pytest.mark.parametrize(
    ("value", "settings", "message"),
    [
        (2, {"likelihood": "binary"}, "has 2 where it should have 0 or 1"),
        (0.5, {"likelihood": "counts"}, "has 0.5; for amounts, use 'log'"),
        (-3, {"likelihood": "counts"}, "not negative, but this data has -3"),
        (1j, {"likelihood": "counts"}, "complex"),
        (1, {"likelihood": "poisson"}, "likelihood must be one of"),
        (1, {"likelihood": "counts", "method": "als"}, "als cannot handle the likelihood 'counts'"),
        (1, {"likelihood": "counts", "loss": "huber"}, "likelihood"),
        (1, {"likelihood": "binary", "feedback": "implicit"}, "likelihood"),
    ],
)
def test_what_a_likelihood_cannot_take_is_named(value, settings, message):
    with pytest.raises(gnlr.InputError, match=message):
        gnlr.complete(np.array([[1, 0, 1], [0, 1, value], [1, 1, 0]]), **settings)


def test_amounts_on_the_log_scale_keep_their_relative_precision():
    truth = np.exp(low_rank(120, 60, 2))
    data = np.exp(sampled(np.log(truth), 0.5, noise=0.1))
    found = gnlr.complete(data, likelihood="log").to_dense()
    assert np.median(abs(found / truth - 1)) < 0.1


def test_huber_needs_no_other_argument():
    truth = low_rank(150, 80, 3)
    clean = sampled(truth, 0.5, noise=0.1)
    spoilt = clean + 100 * (np.random.default_rng(2).random(truth.shape) < 0.05)
    robust, best = gnlr.complete(spoilt, loss="huber"), gnlr.complete(clean)
    assert np.std(robust.to_dense() - truth) < 1.5 * np.std(best.to_dense() - truth)


@BOTH
def test_the_command_line(likelihood, command, tmp_path):
    _, values, hidden = planted(likelihood, (100, 80))
    for name, where in (("train", ~hidden), ("test", hidden)):
        np.savetxt(tmp_path / name, np.c_[np.argwhere(where), values[where]], "%d")
    words = "--test", tmp_path / "test", "--likelihood", likelihood, "--rank", "auto", "--json"
    report = json.loads(command("fit", tmp_path / "train", *words, "-o", tmp_path / "m.npz")[1])
    found = gnlr.load(tmp_path / "m.npz").predict(*np.nonzero(hidden))
    assert (report["likelihood"], report["rank"]) == (likelihood, pytest.approx(2, abs=1))
    assert report["test_deviance"] == pytest.approx(
        deviance(likelihood, values[hidden], found), 1e-4
    )

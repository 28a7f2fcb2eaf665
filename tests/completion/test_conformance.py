"""Every method, with every capability, on every backend: it does its job, or is refused by name.

The table is the manual's, and is written out here so that no method can widen its own claim.
"""

import pickle
import warnings

import numpy as np
import polars as pl
import pytest

import gnlr
from gnlr.solvers import IALS, METHODS, solver_for
from gnlr.solvers.problem import Capability
from tests.problems import Quantile, clicks, films, news, sampled, sittings

CAN = {
    "vb": {"ratings", "biases", "times", "row_features", "col_features", "huber", "counts"},
    "als": {"ratings", "biases", "complex", "operator"},
    "gn": {"ratings", "biases", "complex", "operator", "symmetric", "huber", "logistic"},
    "admm-gn": {"ratings", "biases", "complex", "operator", "symmetric", "huber", "logistic", "l1"},
    "rc-admm": {"ratings", "complex", "operator"},
    "ama": {"ratings", "complex", "operator", "huber", "logistic"},
    "varpro": {"ratings"},
    "ials": {"events", "times", "row_features", "col_features"},
}
EVERYONES = {"weights", "reg", "init", "checkpoint", "saving"}
TRUTH = 2 * np.outer(np.cos(np.arange(24)), np.sin(np.arange(1, 19)))
NOISY = sampled(TRUTH, 0.8, noise=0.05)
EVENTS = clicks(24, 18, 2)


class Case:
    def __init__(self, method, backend, folder):
        self.method, self.backend, self.folder = method, backend, folder
        self.data = EVENTS if method == "ials" else NOISY

    def fit(self, data=None, rank=1, **settings):
        usual = {"method": self.method, "device": self.backend, "tol": 0, "max_iter": 8}
        if self.method == "ials":
            usual["method"] = IALS(unseen_weight=0.3, popularity=0.1)
            usual["reg"] = 0.5
        return gnlr.complete(self.data if data is None else data, rank, **usual | settings)

    def solve(self, operator, b, **settings):
        settings |= {"method": self.method, "device": self.backend, "tol": 0, "max_iter": 8}
        return gnlr.solve(operator, b, 1, **settings)


def rmse(model, truth=TRUTH):
    return np.sqrt(np.mean(abs(model.to_dense() - truth) ** 2))


def ratings(case):
    assert rmse(case.fit(NOISY, feedback="explicit")) < 0.4 * TRUTH.std()


def events(case):
    scores = case.fit(EVENTS, 2, feedback="implicit").to_dense()
    is_liked = np.add(*np.indices(EVENTS.shape)) % 2 == 0
    assert scores[is_liked & (EVENTS == 0)].mean() > 2 * scores[~is_liked].mean()


def biases(case):
    truth = TRUTH + 3 * np.cos(np.arange(24))[:, None] + 3 * np.sin(np.arange(18))
    with_them, without = (case.fit(abs(truth.min()) + truth, biases=x) for x in (True, False))
    assert rmse(with_them, abs(truth.min()) + truth) < rmse(without, abs(truth.min()) + truth) / 2


def times(case):
    if case.method == "ials":
        past, future = gnlr.Observations(**news(120, 40)).split(0.05, by="time")
        method = IALS(unseen_weight=0.3, popularity=0.1, neighbours=0)
        with warnings.catch_warnings(action="ignore"):  # of cells that cannot be found
            with_them, without = (
                gnlr.evaluate(case.fit(x, 2, method=method), future, n=3)["ndcg"]
                for x in (past, gnlr.Observations(past.rows, past.cols))
            )
        assert with_them > 2 * without
        return
    cells = sittings(rows=24, columns=30)
    cells["values"] = abs(cells["values"])
    timed = gnlr.Observations(**cells)
    timeless = gnlr.Observations(timed.rows, timed.cols, timed.values)
    with_them, without = (gnlr.evaluate(case.fit(x, 2), x)["rmse"] for x in (timed, timeless))
    assert with_them < 0.7 * without


def features_of(side):
    def check(case):
        truth, table = films(rows=30, columns=60)
        truth = truth - truth.min()
        data = truth > np.median(truth) if case.method == "ials" else truth
        settings = {f"{side}_features": pl.DataFrame(table)}
        model = case.fit(data[:, :50].T if side == "row" else data[:, :50], 4, **settings)
        cold = (model.to_dense().T if side == "row" else model.to_dense())[:, 50:]
        pair = (x - x.mean(axis=1, keepdims=True) for x in (cold, truth[:, 50:]))
        assert np.corrcoef(*(x.ravel() for x in pair))[0, 1] > 0.5

    return check


def robust(loss):
    def check(case):
        data = abs(TRUTH) * 1.0
        data.flat[::37] += 40
        assert rmse(case.fit(data, loss=loss, max_iter=20), abs(TRUTH)) < 0.5

    return check


def logistic(case):
    signs = np.where(TRUTH > 0, 1.0, 0.0 if case.method == "ials" else -1.0)
    scores = case.fit(signs, loss="logistic", reg=0.1).to_dense()
    assert np.mean(scores * signs > 0) > 0.95
    assert abs(scores).max() > 3  # they are log-odds


def counts(case):
    rates = np.exp(3 + TRUTH)
    found = case.fit(np.round(rates), likelihood="counts", feedback="explicit").to_dense()
    assert np.median(abs(found / rates - 1)) < 0.1


def complex_numbers(case):
    phases = np.exp(1j * np.arange(18))
    assert rmse(case.fit(NOISY * phases), TRUTH * phases) < 0.4 * TRUTH.std()


def operator(case):
    found = case.solve(gnlr.operators.Identity(TRUTH.shape), TRUTH.ravel())
    np.testing.assert_allclose(found.U @ found.V.T, TRUTH, atol=1e-3)


def symmetric(case):
    square, cells = TRUTH.T @ TRUTH, np.triu_indices(18)
    found = case.solve(gnlr.operators.Sampling(*cells, (18, 18)), square[cells], symmetric=True)
    np.testing.assert_allclose(found.U @ found.U.T, square, atol=0.05 * square.max())


def weights(case):
    rows, cols = np.nonzero(np.nan_to_num(case.data))
    values = case.data[rows, cols] + 5.0 * (case.method != "ials") * (np.arange(len(rows)) == 9)
    cells, heavy = (rows, cols, values), 1 + 30.0 * (np.arange(len(rows)) == 9)
    plain, pulled = (case.fit(gnlr.Observations(*cells, weights=w)) for w in (None, heavy))
    assert pulled.predict(rows[9], cols[9]) > plain.predict(rows[9], cols[9]) + 0.05


def reg(case):
    light, heavy = (np.std(case.fit(reg=x).to_dense()) for x in (0.1, 2.0))
    assert heavy < 0.98 * light


def init(case):
    run_unwatched = case.fit(max_iter=25)
    resumed = case.fit(rank=None, init=run_unwatched, max_iter=1)
    assert resumed.result.U.shape == run_unwatched.result.U.shape
    assert rmse(resumed, run_unwatched.to_dense()) < rmse(
        case.fit(max_iter=1), run_unwatched.to_dense()
    )


def checkpoint(case):
    case.fit(max_iter=3, checkpoint=case.folder / "c")
    redone = []
    resumed = case.fit(max_iter=5, checkpoint=case.folder / "c", callback=redone.append)
    assert len(redone) == 2
    np.testing.assert_array_equal(resumed.to_dense(), case.fit(max_iter=5).to_dense())


def saving(case):
    model, newcomer = case.fit(max_iter=2), gnlr.Observations([99, 99], [1, 2], [1.0, 2.0])
    copy = pickle.loads(pickle.dumps(model))
    np.testing.assert_allclose(*(x.fold_in(newcomer).to_dense() for x in (copy, model)), atol=1e-6)


# For each capability, its check and the words of its refusal.
CAPABILITIES = {
    "ratings": (ratings, "explicit feedback"),
    "events": (events, "implicit feedback"),
    "biases": (biases, "biases"),
    "times": (times, "times"),
    "row_features": (features_of("row"), "row_features"),
    "col_features": (features_of("col"), "col_features"),
    "huber": (robust("huber"), "a loss other than the squared one"),
    "l1": (robust(Quantile()), "a loss with no gradient"),
    "logistic": (logistic, "a loss other than the squared one"),
    "counts": (counts, "(the likelihood 'counts'|explicit feedback)"),
    "complex": (complex_numbers, "complex numbers"),
    "operator": (operator, "an operator other than Sampling"),
    "symmetric": (symmetric, "a symmetric problem"),
} | {name: (globals()[name], None) for name in sorted(EVERYONES)}


@pytest.mark.parametrize("capability", CAPABILITIES)
@pytest.mark.parametrize("method", METHODS)
def test_a_pairing_works_or_is_refused_by_name(method, capability, backend, tmp_path):
    (check, words), case = CAPABILITIES[capability], Case(method, backend, tmp_path)
    if capability in CAN[method] | EVERYONES:
        return check(case)
    with pytest.raises(
        gnlr.InputError, match=rf"(?i)^{method}.* cannot handle .*{words}|not {words}"
    ):
        check(case)
    return None


def test_the_methods_that_run_over_mpi():
    """tests/parallel holds each of these to its answer in one process."""
    able = [name for name in METHODS if Capability.DISTRIBUTED in solver_for(name).capabilities]
    assert able == ["vb", "als", "gn", "admm-gn", "ama", "ials"]

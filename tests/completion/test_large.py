"""Data that is large enough for the kernels to take their short cuts."""

import numpy as np
import pytest

import gnlr
from gnlr.backend.cpu.native import Native
from gnlr.completion.vb import posterior_update, prior_update

RNG = np.random.default_rng(0)
U, V = RNG.standard_normal((5000, 3), np.float32), RNG.standard_normal((4000, 3), np.float32)
ROWS, COLS = np.divmod(RNG.choice(5000 * 4000, 600_000, replace=False), 4000)
TRUTH, NOISE = np.sum(U[ROWS] * V[COLS], axis=1), RNG.standard_normal(600_000, np.float32)
SEEN, HIDDEN = np.s_[10_000:], np.s_[:10_000]


def error(noise, rank, unit=1.0, **settings):
    data = gnlr.Observations(ROWS[SEEN], COLS[SEEN], unit * (TRUTH + noise * NOISE)[SEEN])
    found = gnlr.complete(data, rank, device="cpu", **settings).predict(ROWS[HIDDEN], COLS[HIDDEN])
    return np.sqrt(np.mean((found / unit - TRUTH[HIDDEN]) ** 2))


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_short_cuts_cost_no_accuracy_and_pass_over_dead_components(unit, monkeypatch):
    asked, refine_rows = [], Native.refine_rows
    monkeypatch.setattr(
        Native, "refine_rows", lambda *given: asked.append(given[2]) or refine_rows(*given)
    )
    frozen = error(1.0, 24, unit, tol=0, max_iter=14)
    assert 3 <= asked[-1].live <= 16
    monkeypatch.setattr(prior_update, "_DEAD", 0)
    half_precision = error(1.0, 24, unit, tol=0, max_iter=14)
    assert asked[-1].half_precision
    assert frozen == pytest.approx(half_precision, 1e-4)
    monkeypatch.setattr(posterior_update, "_LEAST_NOISE_FOR_HALF_PRECISION", np.inf)
    assert half_precision == pytest.approx(error(1.0, 24, unit, tol=0, max_iter=14), 2e-4)
    assert not asked[-1].half_precision


def test_exact_data_keeps_full_precision():
    assert error(0.0, 12) < 2e-5


def test_the_threads_change_nothing():
    assert error(1.0, 12, threads=1) == error(1.0, 12, threads=3)

"""Data that is large enough for the kernels to take their short cuts."""

import numpy as np
import pytest

import gnlr
from gnlr.backend.cpu.native import Native
from gnlr.solvers import side

RNG = np.random.default_rng(0)
TRUTH = (RNG.standard_normal((6000, 3)) @ RNG.standard_normal((3, 120))).astype(np.float32)
NOISE, GAPS = RNG.standard_normal(TRUTH.shape, np.float32), RNG.random(TRUTH.shape) < 0.55


def error(noise, rank, unit=1.0, **settings):
    data = np.where(GAPS, np.nan, unit * (TRUTH + noise * NOISE))
    model = gnlr.complete(data, rank, device="cpu", **settings)
    return np.sqrt(np.mean((model.to_dense() / unit - TRUTH)[GAPS] ** 2))


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_short_cuts_cost_no_accuracy_and_pass_over_dead_components(unit, monkeypatch):
    asked, refine_rows = [], Native.refine_rows
    monkeypatch.setattr(
        Native, "refine_rows", lambda *given: asked.append(given[2]) or refine_rows(*given)
    )
    rough = error(1.0, 24, unit, tol=0, max_iter=20)
    assert (asked[-1].rough, asked[-1].live) == (True, 3)
    monkeypatch.setattr(side, "_FEWEST_ROUGH", np.inf)
    assert rough == pytest.approx(error(1.0, 24, unit, tol=0, max_iter=20), 2e-3)
    assert not asked[-1].rough


def test_exact_data_keeps_full_precision():
    assert error(0.0, 12) < 2e-5


def test_the_threads_change_nothing():
    assert error(1.0, 12, threads=1) == error(1.0, 12, threads=3)

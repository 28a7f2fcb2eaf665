"""The sweep of vb by conjugate gradients, beside the one by Cholesky."""

import numpy as np
import pytest

import gnlr
from gnlr.backend.cpu.native import Native
from gnlr.completion.vb import solver as vb
from tests.problems import error, low_rank, sampled

TRUTH = low_rank(600, 300, 8)
TRUTH /= TRUTH.std()


def kernels_used(monkeypatch, *arguments, **settings):
    used = []
    for name in ("refine_rows", "solve_rows"):
        kernel = getattr(Native, name)
        monkeypatch.setattr(Native, name, lambda *a, k=kernel, n=name: used.append(n) or k(*a))
    model = gnlr.complete(*arguments, device="cpu", **settings)
    return list(dict.fromkeys(used)), model


@pytest.mark.parametrize(
    ("noise", "settings", "expected"),
    [
        (0.7, {}, ["refine_rows"]),
        (0.7, {"rank": 6}, ["solve_rows"]),
        (0.01, {}, ["refine_rows", "solve_rows"]),
        (0.7, {"method": "als"}, ["solve_rows"]),
        (0.7, {"method": "gn", "reg": 5, "max_iter": 2, "tol": 0}, ["solve_rows"]),
    ],
)
def test_steps_serve_noisy_data_and_cholesky_the_rest(monkeypatch, noise, settings, expected):
    used, model = kernels_used(monkeypatch, sampled(TRUTH, 0.2, noise), **settings)
    assert used == expected
    assert noise > 0.1 or error(model.to_dense(), TRUTH) < noise


@pytest.mark.parametrize("noise", [0.2, 0.5, 1.0])
@pytest.mark.parametrize("settings", [{}, {"biases": False}, {"dtype": "float32"}], ids=str)
def test_steps_are_as_accurate_as_cholesky_and_calibrated(monkeypatch, noise, settings):
    data = sampled(TRUTH, 0.2, noise)
    unseen = TRUTH + np.random.default_rng(9).normal(0, noise, TRUTH.shape)
    cells = np.nonzero(np.isnan(data))
    mean, deviation = gnlr.complete(data, **settings).predict(*cells, return_std=True)
    monkeypatch.setattr(vb, "_HIGHEST_CHOLESKY_RANK", 32)
    exact = gnlr.complete(data, **settings).predict(*cells)
    assert np.std(mean - unseen[cells]) < 1.003 * np.std(exact - unseen[cells])
    assert 0.88 < np.mean(abs(mean - unseen[cells]) < 1.645 * deviation) < 0.92


@pytest.mark.parametrize("settings", [{}, {"reg": 2.0}, {"biases": False}], ids=str)
def test_backends_agree_on_the_steps(backend, settings):
    data = sampled(TRUTH[:40, :30], 0.6, 0.7)
    data[3] = np.nan
    cells = np.nonzero(np.isfinite(data))
    data = gnlr.Observations(*cells, data[cells], weights=1 + cells[1] % 3, shape=data.shape)
    got, expected = (
        gnlr.complete(data, 8, device=device, tol=0, max_iter=3, **settings)
        for device in (backend, "cpu")
    )
    for each, twin in zip(
        *(m.predict(*cells, return_std=True) for m in (got, expected)), strict=True
    ):
        np.testing.assert_allclose(each, twin, atol=1e-8)


@pytest.mark.parametrize("noise", [0.7, 0.0], ids=["by steps", "across the change to Cholesky"])
def test_a_checkpoint_resumes_to_the_same_bits(noise, tmp_path):
    data, settings = sampled(TRUTH, 0.2, noise), {"rank": 10, "tol": 0}
    gnlr.complete(data, max_iter=2, checkpoint=tmp_path / "c", **settings)
    resumed = gnlr.complete(data, max_iter=12, checkpoint=tmp_path / "c", **settings)._arrays()
    for name, array in gnlr.complete(data, max_iter=12, **settings)._arrays().items():
        assert name == "seconds" or (resumed[name] == array).all(), name


@pytest.mark.parametrize(("shift", "scale"), [(3, 1), (1e4, 1), (0, 1e-20), (0, 1e20), (-7, 1e6)])
def test_values_read_raw_give_the_model_of_standardised_ones(shift, scale):
    data = np.float32(sampled(TRUTH[:200], 0.3, 0.7))
    plain, moved = (
        gnlr.complete(given, 8, tol=0, max_iter=4).to_dense()
        for given in (data, (data + shift) * scale)
    )
    np.testing.assert_allclose(moved / scale - shift, plain, atol=0.01 if shift > 100 else 1e-3)


def test_rounding_does_not_change_the_start():
    data = sampled(low_rank(30, 30, 2), 0.3, noise=0.1)
    nudges = 1 + 1e-15 * np.random.default_rng(0).normal(size=(12, 30, 30))
    models = [gnlr.complete(data * nudge, 8, tol=0, max_iter=1).to_dense() for nudge in nudges]
    assert np.ptp(models, axis=0).max() < 1e-10


@pytest.mark.parametrize("settings", [{}, {"reg": 2.0}], ids=str)
def test_wide_priors_are_planned_on_the_card_as_on_the_host(card, monkeypatch, settings):
    data = sampled(low_rank(40, 30, 2) + 3, 0.6, noise=0.1)
    settings = settings | {"tol": 0, "max_iter": 3, "device": card}
    expected = gnlr.complete(data, 4, **settings)
    monkeypatch.setattr(type(card), "least_side_for_algebra", 0)
    found = gnlr.complete(data, 4, **settings)
    np.testing.assert_allclose(found.to_dense(), expected.to_dense(), atol=1e-9)
    np.testing.assert_allclose(*(x.result.history.objective for x in (found, expected)))

"""Dynamic MRI and its operator, on synthetic scans."""

import shutil

import numpy as np
import pytest

import gnlr
from bench.rivals.mri import bart
from bench.tasks.scans import phantom, simulated, transformed
from gnlr.backend import on_host
from gnlr.operators import Sense
from tests.problems import error, normal, product

SCAN = simulated(phantom(12, 45, 38), "lines", 4, 3)
SHAPES = (8, 8), (7, 10), (9, 5)


def small(shape, frames=4, coils=3):
    rng = np.random.default_rng(0)
    images = normal(rng, frames, *shape, dtype=complex)
    return images, rng.random(images.shape) < 0.5, normal(rng, coils, *shape, dtype=complex)


def measured_by_sense(images, coils):
    operator = Sense(np.ones(images.shape), coils)
    return operator.forward(images.reshape(len(images), -1).T).reshape(len(images), *coils.shape)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("rank", [2, 6])
def test_sense_has_its_formula_and_adjoint(backend, shape, rank):
    _, mask, coils = small(shape)
    operator = Sense(mask, coils)
    rng = np.random.default_rng(1)
    U, V = (normal(rng, side, rank, dtype=complex) for side in operator.shape)
    kspace = transformed((U @ V.conj().T).T.reshape(-1, 1, *shape) * coils)
    found = operator.forward_factors(backend.asarray(U), backend.asarray(V))
    np.testing.assert_allclose(on_host(found), kspace[np.broadcast_to(mask[:, None], kspace.shape)])
    assert gnlr.operators.check_adjoint(operator, dtype=complex, device=backend) < 1e-12
    w = normal(rng, operator.size, dtype=complex)
    np.testing.assert_allclose(
        operator.adjoint_factors(w, U, V)[1], operator.adjoint(w).conj().T @ U
    )


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_kspace_is_that_of_bart(shape):
    if not shutil.which("bart"):
        pytest.skip("needs BART")
    images, _, coils = small(shape)
    theirs = bart("fft", "-u", "3", images=images[:, None] * coils).reshape(4, 3, *shape)
    np.testing.assert_allclose(measured_by_sense(images, coils), theirs, atol=1e-5)
    np.testing.assert_allclose(gnlr.dynamic_mri(theirs, coils=coils).frames, images, atol=1e-4)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_kspace_is_that_of_sigpy(shape):
    sigpy = pytest.importorskip("sigpy")
    images, _, coils = small(shape)
    theirs = sigpy.fft(images[:, None] * coils, axes=(-2, -1))
    np.testing.assert_allclose(measured_by_sense(images, coils), theirs, atol=1e-12)


@pytest.mark.parametrize("method", ["gn", "rc-admm"])
def test_solve_recovers_a_scan_of_low_rank(method):
    images, mask, coils = small((8, 6), frames=12)
    truth = images[:2].reshape(2, -1).T @ normal(np.random.default_rng(1), 2, 12, dtype=complex)
    operator = Sense(mask, coils)
    assert (
        error(product(gnlr.solve(operator, operator.forward(truth), method=method)), truth) < 1e-6
    )


def test_an_odd_and_oblong_scan_is_far_better_than_interpolated(backend):
    scan = gnlr.dynamic_mri(SCAN.kspace, coils=SCAN.coils, device=backend)
    assert SCAN.error(scan.frames) < 0.4 * SCAN.error(SCAN.interpolated())
    assert 0.005 < scan.held_out_residual < 0.1
    np.testing.assert_array_equal(scan.coils, SCAN.coils)


def test_estimated_coils_cost_little():
    scan = simulated(phantom(24, 64, 64), "lines", 8, 4)
    given, estimated = (gnlr.dynamic_mri(scan.kspace, coils=x).frames for x in (scan.coils, None))
    assert scan.error_in_magnitude(estimated) < 1.4 * scan.error_in_magnitude(given)


@pytest.mark.parametrize("noise", [0, 0.01, 0.1])
@pytest.mark.parametrize("moves", [True, False])
@pytest.mark.parametrize(
    ("kind", "level", "coils"), [("lines", 1, 2), ("lines", 2, 1), ("spokes", 8, 1)]
)
def test_it_is_never_worse_than_interpolation(noise, moves, kind, level, coils):
    magnitudes = phantom(12, 32, 32)
    scan = simulated(magnitudes if moves else magnitudes[[0] * 12], kind, level, coils, noise)
    found = gnlr.dynamic_mri(scan.kspace, scan.mask, coils=scan.coils).frames
    assert scan.error(found) <= scan.error(scan.interpolated()) + 1e-5  # for rounding


def test_units_threads_and_what_lies_outside_the_mask_change_nothing():
    expected = gnlr.dynamic_mri(SCAN.kspace, coils=SCAN.coils, threads=1).frames
    kspace = np.where(SCAN.mask[:, None], 1e-20 * SCAN.kspace.astype(complex), np.nan)
    before = kspace.copy()
    found = gnlr.dynamic_mri(kspace, SCAN.mask, coils=1e3 * SCAN.coils, threads=3).frames
    assert error(1e23 * found.astype(complex), expected) < 1e-3
    np.testing.assert_array_equal(kspace, before)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"kspace": np.fft.ifftshift(SCAN.kspace, (-2, -1))}, "not centred.* ends of y"),
        ({"kspace": np.fft.ifftshift(SCAN.kspace, -1)}, "not centred.* ends of x"),
        ({"kspace": SCAN.kspace[0, 0]}, r"shape \(frame, coil, y, x\)"),
        ({"kspace": 0 * SCAN.kspace}, "empty"),
        ({"kspace": np.where(SCAN.mask[:, None], SCAN.kspace, np.nan)}, "finite"),
        ({"mask": SCAN.mask[1:]}, r"mask must have the shape \(12, 45, 38\)"),
        ({"mask": 0.5 * SCAN.mask}, "zeros and ones"),
        ({"coils": SCAN.coils[:2]}, "2 coils, but kspace has 3"),
        ({"coils": SCAN.coils.mT}, r"shape \(coil, 45, 38\)"),
    ],
)
def test_bad_input(change, complaint):
    with pytest.raises(gnlr.InputError, match=complaint):
        gnlr.dynamic_mri(**{"kspace": SCAN.kspace} | change)

"""Gauss-Newton for the best approximation of a whole matrix (Tran-Dinh, 6.7).

For a matrix B, the scheme is

    V ← Bᴴ U (UᴴU)⁻¹
    U ← B V (VᴴV)⁻¹

Here an iteration is one of those halves. Rayleigh-Ritz after each keeps the factors orthonormal,
which makes both inverses the identity, and gives the singular values with a bound on their error.
"""

import math
from dataclasses import dataclass

from gnlr.backend import Array, Backend
from gnlr.operators.maps import Products
from gnlr.solvers.loop import State
from gnlr.solvers.parts.dense import conjugate_transpose, matmul_small, svd_by_gram
from gnlr.solvers.problem import Factors

_SAFETY = 4.0
_SLOWEST_RATE = 0.9999
_DEFLATION = 2e-14  # the share of the largest value that LAPACK's SVD may take for zero
_MOST_GRAM_CONDITION = 300.0  # its square is what a Gram matrix costs in orthogonality


@dataclass(frozen=True)
class SVDState(State):
    """`factors` are orthonormal, and B ≈ U diag(values) Vᴴ."""

    values: Array
    side: int  # the factor that the next iteration finds
    gain: float  # the last iteration's largest relative rise in a value
    well_conditioned: bool
    rate: float = 0.0  # at which the errors fall


def block_width(rank: int, shape: tuple[int, int]) -> int:
    return min(rank + max(8, rank // 10), *shape)


def begin(backend: Backend, block: Array) -> SVDState:
    """`block` is a guess at V. It need not be orthonormal."""
    values = backend.xp.zeros(block.shape[1], dtype=backend.xp.float64)
    return SVDState(
        Factors(None, block),
        objective=math.inf,
        change=math.inf,
        values=values,
        side=0,
        gain=math.inf,
        well_conditioned=True,
    )


def advance(backend: Backend, matrix: Products, rank: int, state: SVDState) -> SVDState:
    xp = backend.xp
    side = state.side
    last = state.factors[side]
    basis = state.factors[1 - side]
    product = matrix[side](basis)

    # No square may overflow, and no NaN may reach cuSOLVER. The objective still shows one.
    peak = xp.max(abs(product))
    peak = xp.where(peak == 0, 1.0, peak)
    product = xp.where(xp.isfinite(peak), product / peak, 0.0)

    svd = svd_by_gram if state.well_conditioned else _svd_by_qr
    vectors, values, axes = svd(backend, product)
    factors = state.factors.with_side(side, vectors)
    factors = factors.with_side(1 - side, matmul_small(backend, basis, axes))

    # The residuals promise a rise in each value, which unlike a difference does not cancel.
    residuals = xp.ones_like(values[:rank])
    if last is not None:
        last_values = backend.in_precision(state.values[:rank] / peak, product.dtype)
        residuals = xp.linalg.vector_norm(product[:, :rank] - last[:, :rank] * last_values, axis=0)
    epsilon = float(xp.finfo(product.dtype).eps)
    rounding = epsilon * values[0] * (4 + max(product.shape[0], basis.shape[0]) ** 0.25)
    sizes = xp.where(values > rounding, values, xp.where(rounding > 0, rounding, 1.0))
    excess = xp.maximum(residuals - rounding - _DEFLATION * values[0], 0.0)
    gains = (excess / sizes[:rank]) ** 2 / 2
    gain, rate, inverse_condition, captured = backend.floats(
        xp.max(gains),
        (sizes[-1] / sizes[rank - 1]) ** 2,
        values[-1] / sizes[0],
        xp.sum(values[:rank] ** 2) ** 0.5 * peak,
    )

    # The error that remains is the sum of a geometric series of such gains.
    if state.gain > 0:
        rate = max(rate, gain / state.gain)
    rate = min(rate, _SLOWEST_RATE)
    most_condition = _MOST_GRAM_CONDITION * (1 if epsilon < 1e-10 else 0.3)
    well_conditioned = inverse_condition * most_condition > 1
    is_trusted = math.isfinite(state.gain) and (well_conditioned or not state.well_conditioned)
    return SVDState(
        factors,
        objective=-captured,
        change=_SAFETY * gain * rate / (1 - rate) if is_trusted else math.inf,
        values=values * peak,
        side=1 - side,
        gain=math.inf if last is None else gain,
        well_conditioned=well_conditioned,
        rate=rate,
    )


def _svd_by_qr(backend: Backend, tall: Array) -> tuple[Array, Array, Array]:
    basis, triangle = backend.xp.linalg.qr(tall)
    left, values, right = backend.xp.linalg.svd(backend.to_float64(triangle))
    return matmul_small(backend, basis, left), values, conjugate_transpose(backend, right)

"""Gauss-Newton for the best approximation of a whole matrix (Tran-Dinh, 6.7).

The scheme is V₊ᴴ = U† B and U₊ = B V (VᴴV)⁻¹. Here an iteration is one of those halves, and uses
the other's newest value. Rayleigh-Ritz after each keeps the factors orthonormal, which makes
both inverses the identity, and gives the singular values along with a bound on their error.
"""

import math
from dataclasses import dataclass

from gnlr.backend import Array, Backend
from gnlr.operators.maps import Products
from gnlr.solvers.loop import State
from gnlr.solvers.parts.dense import adjoint, multiplied, svd_by_gram
from gnlr.solvers.problem import Factors

_SAFETY = 4.0
_SLOWEST_RATE = 0.9999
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
    return SVDState(Factors(None, block), math.inf, math.inf, values, 0, math.inf, True)


def advance(backend: Backend, matrix: Products, rank: int, state: SVDState) -> SVDState:
    xp = backend.xp
    side = state.side
    last = state.factors[side]
    basis = state.factors[1 - side]
    product = matrix[side](basis)
    peak = xp.max(abs(product))
    peak = xp.where(peak == 0, 1.0, peak)
    # No square may overflow, and no NaN may reach cuSOLVER. The objective still shows one.
    product = xp.where(xp.isfinite(peak), product / peak, 0.0)
    if state.well_conditioned:
        found, values, axes = svd_by_gram(backend, product)
    else:
        found, values, axes = _svd_by_qr(backend, product)
    factors = (found, multiplied(backend, basis, axes))

    # The rise that the residual promises, which unlike a difference of values does not cancel.
    epsilon = float(xp.finfo(product.dtype).eps)
    misses = xp.ones_like(values[:rank])
    if last is not None:
        before = backend.in_precision(state.values[:rank] / peak, product.dtype)
        misses = xp.linalg.vector_norm(product[:, :rank] - last[:, :rank] * before, axis=0)
    floor = epsilon * values[0] * (4 + max(product.shape[0], basis.shape[0]) ** 0.25)
    sizes = xp.where(values > floor, values, xp.where(floor > 0, floor, 1.0))
    gains = (xp.maximum(misses - floor, 0.0) / sizes[:rank]) ** 2 / 2
    gain, rate, spread, captured = backend.floats(
        xp.max(gains),
        (sizes[-1] / sizes[rank - 1]) ** 2,
        values[-1] / sizes[0],
        xp.sum(values[:rank] ** 2) ** 0.5 * peak,
    )
    rate = min(max(rate, gain / state.gain if state.gain > 0 else 0.0), _SLOWEST_RATE)
    well_conditioned = spread * _MOST_GRAM_CONDITION * (1 if epsilon < 1e-10 else 0.3) > 1
    trusted = math.isfinite(state.gain) and (well_conditioned or not state.well_conditioned)
    return SVDState(
        Factors(*(factors[::-1] if side else factors)),
        -captured,
        _SAFETY * gain * rate / (1 - rate) if trusted else math.inf,
        values * peak,
        1 - side,
        math.inf if last is None else gain,
        well_conditioned,
        rate,
    )


def _svd_by_qr(backend: Backend, tall: Array) -> tuple[Array, Array, Array]:
    basis, triangle = backend.xp.linalg.qr(tall)
    left, values, right = backend.xp.linalg.svd(backend.doubled(triangle))
    return multiplied(backend, basis, left), values, adjoint(backend, right)

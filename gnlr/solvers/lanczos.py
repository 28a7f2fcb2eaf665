"""Block Lanczos on BᴴB, with thick restarts, for spectra that have no gap.

Only the basis of the shorter side is kept, and each block is made orthogonal to all of it. Squaring
hides values that are far below the first, and a block finds no more copies of a value than it is
wide. In either case it gives up, and says so in its state.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from gnlr.backend import Array, Backend
from gnlr.operators.maps import Products, dense_products
from gnlr.solvers.loop import State
from gnlr.solvers.problem import Factors

_SAFETY = 2.0
_LEAST_NEW = 300  # roundings of the largest square, below which a block holds nothing new
_LEAST_SQUARE = 3e3, 1e-7  # that is trusted: in those roundings, and as a share of the largest
_WIDEST_SINGLE = 1e25  # beyond which single precision may have lost some entries
_CLUSTER = 10.0  # residuals, within which values may be copies of one


@dataclass(frozen=True)
class LanczosState(State):
    """With Q the first rows of `basis`, `projected` is the upper triangle of Q BᴴB Qᴴ / scale²."""

    basis: Array  # a row for each vector, of which the last `block` is not yet projected
    block: Array
    projected: np.ndarray
    size: int = 0
    coupled: int = 0  # the first vector that the block's product is not orthogonal to
    scale: float = 0.0
    squares: Array = None  # the Ritz values, the highest first, and their vectors in the basis
    axes: Array = None
    gave_up: bool = False


def block_width(rank: int, is_dense: bool) -> int:
    """A narrow block needs the fewest products, and a wide one makes each cheaper."""
    return (16 if rank <= 128 else 32) if is_dense else 8


def suits(rank: int, length: int, width: int) -> bool:
    return length >= 2 * rank + 4 * width


def begin(backend: Backend, block: Array, rank: int) -> LanczosState:
    xp = backend.xp
    length, width = block.shape
    room = min(3 * rank + 24 * width, length - width) // width * width
    basis = xp.empty((room + width, length), dtype=block.dtype)
    block = _normalised(backend, _normalised(backend, block)[0])[0]
    basis[:width, :] = backend.conj(block).T
    projected = np.zeros((room, room), complex if backend.is_complex(block) else float)
    return LanczosState(Factors(None, None), math.inf, math.inf, basis, block, projected)


def advance(
    backend: Backend, matrix: Products, rank: int, tol: float, state: LanczosState
) -> LanczosState:
    """Several blocks, since the small eigenproblem would cost more than one."""
    width = state.block.shape[1]
    room = len(state.projected)
    epsilon = float(backend.xp.finfo(state.block.dtype).eps)
    if state.size + width > room:
        state = _restarted(backend, state, (2 * rank + room) // 3)
    goal = max(state.size + max(state.size // 16, 1), 2 * rank + width)
    while state.size < goal and state.size + width <= room:
        state, link = _extended(backend, matrix, state, epsilon)
        if state.gave_up:
            return state
    squares, axes = np.linalg.eigh(state.projected[: state.size, : state.size], "U")
    squares = squares[::-1]
    axes = axes[:, ::-1]
    residuals = np.linalg.norm(link @ axes[-width:, :rank], axis=0)
    gaps = squares[:rank] - squares[min(rank + width // 2, len(squares)) - 1]
    errors = residuals**2 / np.maximum(gaps, residuals + 1e-300) / (2 * abs(squares[:rank]))
    change = _SAFETY * float(errors.max())
    is_hidden = squares[rank - 1] < squares[0] * max(_LEAST_SQUARE[0] * epsilon, _LEAST_SQUARE[1])
    doubt = residuals + _LEAST_NEW * epsilon * squares[0] / _CLUSTER
    gave_up = change <= tol and (is_hidden or _may_lack_copies(squares[:rank], doubt, width))
    captured = state.scale * float(abs(squares[:rank]).sum()) ** 0.5
    state = replace(state, squares=squares, axes=axes, gave_up=bool(gave_up))
    return replace(state, objective=-captured, change=change)


def ritz_vectors(backend: Backend, state: LanczosState, count: int) -> Array:
    axes = backend.asarray(state.axes[:, :count], state.basis.dtype)
    return dense_products(backend, state.basis[: state.size, :]).rmatmat(axes)


def _extended(
    backend: Backend, matrix: Products, state: LanczosState, epsilon: float
) -> tuple[LanczosState, np.ndarray]:
    """Also gives the next block's coefficients in the product of this one."""
    width = state.block.shape[1]
    basis = state.basis
    start = state.size
    end = state.size + state.block.shape[1]
    product = matrix.matmat(state.block)
    scale = state.scale or float(backend.xp.max(abs(product))) or 1.0  # so that no square overflows
    product = matrix.rmatmat(product / scale) / scale
    block, coefficients = backend.projected_out(basis[state.coupled : end, :], product)
    state.projected[state.coupled : end, start:end] = backend.to_host(coefficients)
    block, link, least = _normalised(backend, block)
    is_in_range = epsilon < 1e-10 or 1 / _WIDEST_SINGLE < scale < _WIDEST_SINGLE
    if is_in_range and least > _LEAST_NEW * epsilon * abs(state.projected.diagonal()[:end]).max():
        block, correction, least = _normalised(
            backend, backend.projected_out(basis[:end, :], block)[0]
        )
        if least > 0.5:
            basis[end : end + width, :] = backend.conj(block).T
            return replace(
                state, block=block, size=end, coupled=start, scale=scale
            ), correction @ link
    return replace(state, gave_up=True), link


def _normalised(backend: Backend, block: Array) -> tuple[Array, np.ndarray, float]:
    """Orthonormal columns, the matrix that gives the block from them, and its least value."""
    gram = backend.to_host(backend.gram(block, block))
    squares, axes = np.linalg.eigh(gram if np.isfinite(gram).all() else np.zeros_like(gram))
    if squares[0] <= 10 * np.finfo(block.dtype).eps * squares[-1]:
        return block, gram, 0.0
    values = np.sqrt(squares)
    columns = backend.matmul(block, backend.asarray(axes / values, block.dtype))
    return columns, (axes * values).conj().T, float(values[0])


def _restarted(backend: Backend, state: LanczosState, kept: int) -> LanczosState:
    basis = backend.xp.empty_like(state.basis)
    projected = np.zeros_like(state.projected)
    basis[:kept, :] = backend.conj(ritz_vectors(backend, state, kept)).T
    basis[kept : kept + state.block.shape[1], :] = backend.conj(state.block).T
    projected[:kept, :kept] = np.diag(state.squares[:kept])
    return replace(state, basis=basis, projected=projected, size=kept, coupled=0)


def _may_lack_copies(squares: np.ndarray, doubt: np.ndarray, width: int) -> bool:
    """Whether a block's worth of values cannot be told apart, and lower ones follow them."""
    if len(squares) <= width:
        return False
    runs, doubts = (
        np.lib.stride_tricks.sliding_window_view(x[:-1], width) for x in (squares, doubt)
    )
    spreads = runs[:, 0] - runs[:, -1]
    is_one = spreads <= _CLUSTER * doubts.max(axis=1)
    return bool((is_one & (runs[:, -1] - squares[-1] > _CLUSTER * width * spreads)).any())

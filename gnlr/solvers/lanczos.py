"""Block Lanczos on BᴴB, with thick restarts, for spectra that have no gap.

Only the basis of the shorter side is kept, and each block is made orthogonal to all of it. Squaring
hides values that are far below the first, and a block finds no more copies of a value than it is
wide. In either case it gives up, and says so in its state.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gnlr.backend import Array, Backend
from gnlr.operators.maps import Products, dense_products
from gnlr.solvers.loop import State
from gnlr.solvers.problem import Factors

_SAFETY = 2.0
_LEAST_NEW = 300  # roundings of the largest square, below which a block holds nothing new
_LEAST_ROUNDINGS = 3e3  # of the largest square, in a square that is trusted
_LEAST_SHARE = 1e-7  # of the largest square, likewise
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
    length, width = block.shape
    room = min(3 * rank + 24 * width, length - width) // width * width
    for _ in range(2):
        block = _orthonormalise(backend, block).columns
    basis = backend.xp.empty((room + width, length), dtype=block.dtype)
    basis[:width, :] = backend.conj(block).T
    return LanczosState(
        Factors(None, None),
        objective=math.inf,
        change=math.inf,
        basis=basis,
        block=block,
        projected=np.zeros((room, room), complex if backend.is_complex(block) else float),
    )


def advance(
    backend: Backend, matrix: Products, rank: int, tol: float, state: LanczosState
) -> LanczosState:
    """Add several blocks at once, since the small eigenproblem costs more than one."""
    width = state.block.shape[1]
    room = len(state.projected)
    epsilon = float(backend.xp.finfo(state.block.dtype).eps)
    if state.size + width > room:
        state = _restart(backend, state, kept=(2 * rank + room) // 3)
    growth = state.size // (4 if backend.is_device else 16)
    goal = max(state.size + max(growth, 1), 2 * rank + width)
    while state.size < goal and state.size + width <= room:
        state, link = _add_block(backend, matrix, state, epsilon)
        if state.gave_up:
            return state

    squares, axes = np.linalg.eigh(state.projected[: state.size, : state.size], "U")
    squares = squares[::-1]
    axes = axes[:, ::-1]

    # The error of a Ritz value is about the square of its residual, over its gap.
    residuals = np.linalg.norm(link @ axes[-width:, :rank], axis=0)
    gaps = squares[:rank] - squares[min(rank + width // 2, len(squares)) - 1]
    errors = residuals**2 / np.maximum(gaps, residuals + 1e-300) / (2 * abs(squares[:rank]))
    change = _SAFETY * float(errors.max())

    is_hidden = squares[rank - 1] < squares[0] * max(_LEAST_ROUNDINGS * epsilon, _LEAST_SHARE)
    doubt = residuals + _LEAST_NEW * epsilon * squares[0] / _CLUSTER
    gave_up = change <= tol and (is_hidden or _may_lack_copies(squares[:rank], doubt, width))
    captured = state.scale * float(abs(squares[:rank]).sum()) ** 0.5
    return replace(
        state, objective=-captured, change=change, squares=squares, axes=axes, gave_up=bool(gave_up)
    )


def ritz_vectors(backend: Backend, state: LanczosState, count: int) -> Array:
    axes = backend.asarray(state.axes[:, :count], state.basis.dtype)
    return dense_products(backend, state.basis[: state.size, :]).rmatmat(axes)


def _add_block(
    backend: Backend, matrix: Products, state: LanczosState, epsilon: float
) -> tuple[LanczosState, np.ndarray]:
    """Also return the link: the coefficients of the next block in the product of this one."""
    basis = state.basis
    width = state.block.shape[1]
    start = state.size
    end = start + width

    product = matrix.matmat(state.block)
    scale = state.scale or float(backend.xp.max(abs(product))) or 1.0  # so that no square overflows
    product = matrix.rmatmat(product / scale) / scale

    # The first pass takes out the blocks of the recurrence, and the second what rounding left.
    block, coefficients = backend.projected_out(basis[state.coupled : end, :], product)
    state.projected[state.coupled : end, start:end] = backend.to_host(coefficients)
    first = _orthonormalise(backend, block)
    is_in_range = epsilon < 1e-10 or 1 / _WIDEST_SINGLE < scale < _WIDEST_SINGLE
    rounding = _LEAST_NEW * epsilon * abs(state.projected.diagonal()[:end]).max()
    if not (is_in_range and first.least_value > rounding):
        return replace(state, gave_up=True), first.link
    block, _ = backend.projected_out(basis[:end, :], first.columns)
    second = _orthonormalise(backend, block)
    if not second.least_value > 0.5:
        return replace(state, gave_up=True), first.link

    basis[end : end + width, :] = backend.conj(second.columns).T
    state = replace(state, block=second.columns, size=end, coupled=start, scale=scale)
    return state, second.link @ first.link


class _Orthonormal(NamedTuple):
    """A block is columns @ link."""

    columns: Array
    link: np.ndarray
    least_value: float  # the block's least singular value, or 0 if it is singular


def _orthonormalise(backend: Backend, block: Array) -> _Orthonormal:
    gram = backend.to_host(backend.gram(block, block))
    squares, axes = np.linalg.eigh(gram if np.isfinite(gram).all() else np.zeros_like(gram))
    if squares[0] <= 10 * np.finfo(block.dtype).eps * squares[-1]:
        return _Orthonormal(block, gram, 0.0)
    values = np.sqrt(squares)
    columns = backend.matmul(block, backend.asarray(axes / values, block.dtype))
    return _Orthonormal(columns, link=(axes * values).conj().T, least_value=float(values[0]))


def _restart(backend: Backend, state: LanczosState, kept: int) -> LanczosState:
    """Keep only the leading Ritz vectors, and the block that comes next."""
    basis = backend.xp.empty_like(state.basis)
    basis[:kept, :] = backend.conj(ritz_vectors(backend, state, kept)).T
    basis[kept : kept + state.block.shape[1], :] = backend.conj(state.block).T
    projected = np.zeros_like(state.projected)
    projected[:kept, :kept] = np.diag(state.squares[:kept])
    return replace(state, basis=basis, projected=projected, size=kept, coupled=0)


def _may_lack_copies(squares: np.ndarray, doubt: np.ndarray, width: int) -> bool:
    """Say whether a block's worth of values cannot be told apart, and lower ones follow them."""
    if len(squares) <= width:
        return False
    runs = sliding_window_view(squares[:-1], width)
    doubts = sliding_window_view(doubt[:-1], width)
    spreads = runs[:, 0] - runs[:, -1]
    is_one_value = spreads <= _CLUSTER * doubts.max(axis=1)
    has_lower = runs[:, -1] - squares[-1] > _CLUSTER * width * spreads
    return bool((is_one_value & has_lower).any())

"""Probabilistic PCA of a table with gaps, by stochastic EM.

Rows are normal, with the covariance W Wᵀ + noise · I. An iteration draws each row's gaps from
their posterior, and fits W to the table so completed. Once the fit stops improving, the draws are
averaged. With few columns this is far closer than `vb`, which keeps no covariance between a row's
components.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from gnlr.backend import Array, Backend, Pattern, RowSystems
from gnlr.solvers.loop import State
from gnlr.solvers.parts.subspace import highest_eigenpairs
from gnlr.solvers.problem import Factors

_LEAST_NOISE = 1e-10
_SETTLED = 2e-3  # the fall in the objective, for each column, below which averaging starts
_FEWEST_AVERAGED = 6
_NARROW = 8  # columns for each component, up to which a Gram matrix is quicker than its products


class Gappy(NamedTuple):
    """A table whose columns have a variance of about 1."""

    table: Array  # with zeros in the gaps
    known: Array
    pattern: Pattern
    cells: Array  # where each entry of the pattern is in the flattened table


class Normal(NamedTuple):
    """Of a row. Its covariance is W Wᵀ + noise · I."""

    W: Array
    mean: Array
    noise: float


@dataclass(frozen=True)
class PPCAState(State):
    """`factors.V` is W, and the objective is the mean logarithm of the covariance's eigenvalues."""

    mean: Array
    noise: float
    block: Array  # the leading eigenvectors
    steps: int = 0
    averaged: int = 0

    def unsettled(self) -> "PPCAState":
        return replace(self, change=math.inf, averaged=0)

    @property
    def normal(self) -> Normal:
        return Normal(self.factors.V, self.mean, self.noise)


def begin(backend: Backend, block: Array, rank: int) -> PPCAState:
    zeros = backend.xp.zeros_like(block[:, :rank])
    return PPCAState(Factors(None, zeros), math.inf, math.inf, zeros[:, 0], 1.0, block)


def latent(backend: Backend, data: Gappy, normal: Normal, rhs: Array | None = None) -> Array:
    """The posterior mean of each row's components."""
    xp = backend.xp
    W, mean, noise = normal
    values = xp.take(xp.reshape(data.table - mean, (-1,)), data.cells)
    ridge = xp.full((1, 1), noise, dtype=W.dtype)
    return backend.solve_rows(RowSystems(data.pattern, W, ridge, values=values, rhs=rhs)).solution


def posterior(backend: Backend, data: Gappy, normal: Normal, draws: Array | None = None) -> Array:
    """The table with its gaps filled: by their means or, given normal numbers, by a draw."""
    W, mean, noise = normal
    columns = data.table.shape[1]
    jitter = 0.0
    rhs = None
    if draws is not None:
        jitter = noise**0.5 * draws[:, :columns]
        rhs = noise * draws[:, columns:]
    components = latent(backend, data, Normal(W, mean + jitter, noise), rhs)
    return backend.xp.where(data.known, data.table, mean + backend.matmul(components, W.T) + jitter)


def _prior_variances(backend: Backend, state: PPCAState) -> Array:
    """Each column's variance given all the others, so that an exact relation is not weakened.

    None is above the geometric mean of the eigenvalues.
    """
    xp = backend.xp
    squares = state.factors.V**2
    explained = xp.sum(squares / (xp.sum(squares, axis=0) + state.noise), axis=1)
    unexplained = state.noise / xp.maximum(1 - explained, _LEAST_NOISE)
    return xp.minimum(unexplained, math.exp(min(state.objective, 0)))


def refit(backend: Backend, completed: Array, state: PPCAState, prior: float = 1.0) -> PPCAState:
    """To a table whose gaps were drawn from `state.normal`. `prior` weighs the shrinkage."""
    xp = backend.xp
    W = state.factors.V
    rows, columns = completed.shape
    rank = W.shape[1]
    share = 1 / max(state.averaged, 1)
    mean = state.mean + share * (xp.mean(completed, axis=0) - state.mean)
    completed = completed - mean
    # Rows of a prior in which the columns are unrelated.
    pseudo_count = prior * min(columns + 2, max(columns, rows / 2))
    fresh = share / (rows + pseudo_count)
    old = 1 - share
    floor = fresh * pseudo_count * _prior_variances(backend, state) + old * state.noise

    gram = backend.gram(completed, completed) if columns <= _NARROW * rank else None

    def covariance_matmat(X: Array) -> Array:
        if gram is None:
            drawn = backend.matmul(completed.T, backend.matmul(completed, X))
        else:
            drawn = gram @ X
        return fresh * drawn + old * (W @ (W.T @ X)) + floor[:, None] * X

    is_whole = state.steps > 0 and state.block.shape[1] == columns  # and so needs no improving
    found = highest_eigenpairs(backend, covariance_matmat, state.block, passes=int(not is_whole))
    trace = fresh * backend.dots(completed)[0, 0] + old * xp.sum(W**2) + xp.sum(floor)
    leading = xp.maximum(found.values[:rank], _LEAST_NOISE)
    noise = xp.maximum((trace - xp.sum(leading)) / (columns - rank), _LEAST_NOISE)
    logarithms = xp.sum(xp.log(leading)) + (columns - rank) * xp.log(noise)
    objective, noise = backend.floats(logarithms / columns, noise)

    fall = state.objective - objective
    averaged = state.averaged + (state.averaged > 0 or fall < _SETTLED)
    return PPCAState(
        Factors(None, found.factors(backend, rank, noise).V),
        objective,
        abs(fall) if averaged > _FEWEST_AVERAGED else math.inf,
        mean,
        noise,
        found.right,
        state.steps + 1,
        averaged,
    )

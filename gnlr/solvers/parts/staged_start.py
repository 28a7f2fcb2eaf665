"""The spectral start for any operator, in two stages.

One huge singular value, such as data that is not centred has, leaks so much noise through the
operator that it buries the rest. So it is fitted first, and the rest is read from the residual.
"""

import dataclasses

import numpy as np

from gnlr.backend import Array, Rescaled
from gnlr.losses import LossHooks, Squared
from gnlr.operators.sampled_maps import SampledMap
from gnlr.solvers.parts import directions, steps
from gnlr.solvers.parts.starts import random_factor, shrunk_means
from gnlr.solvers.parts.subspace import (
    SPARE_VECTORS,
    Triplets,
    highest_eigenpairs,
    subspace_iteration,
)
from gnlr.solvers.problem import Factors, Problem

_PASSES = 3
_CAUTION = 0.3  # the rest is a rough guess, and at full size its errors take long to undo
_LEADING_STEPS = 4
_LEAST_SHARE = 1e-3  # of the highest eigenvalue, for directions in which there is no positive one


def staged_start(problem: Problem, rank: int, rng: np.random.Generator) -> Factors:
    clipped = Rescaled(LossHooks(problem.loss).pilot(problem.b, problem.sample))
    pilot = dataclasses.replace(problem, measured=clipped, loss=Squared(), ridge=None)
    if not isinstance(problem.map, SampledMap) or not problem.map.biased:
        return _in_stages(pilot, rank, rng)
    xp = problem.backend.xp
    biases = shrunk_means(pilot)
    only_biases = biases.map(lambda bias: xp.concat([xp.zeros_like(bias), bias], axis=1))
    centred = dataclasses.replace(
        pilot,
        map=SampledMap(problem.backend, problem.map.pattern, pilot.precision),
        measured=Rescaled(-pilot.residual(only_biases)),
    )
    return side_by_side(problem, _in_stages(centred, rank, rng), biases)


def _in_stages(problem: Problem, rank: int, rng: np.random.Generator) -> Factors:
    if rank == 1 or problem.map.isometric:
        return leading_components(problem, problem.b, rank, rng)
    leading = leading_components(problem, problem.b, 1, rng)
    for _ in range(_LEADING_STEPS):
        residual = problem.residual(leading)
        gradient = problem.gradient(leading, residual)
        direction = directions.direction(problem, "auto", leading, gradient)
        leading, _ = steps.take_step(problem, "exact", leading, residual, direction)
    rest = leading_components(problem, -problem.residual(leading), rank - 1, rng)
    return side_by_side(problem, leading, problem.paired(*(X * _CAUTION for X in rest)))


def leading_components(
    problem: Problem, target: Array, rank: int, rng: np.random.Generator
) -> Factors:
    """The leading part of A*(target), at the size at which it best explains the target."""
    backend = problem.backend
    map = problem.map
    found = leading_triplets(problem, problem.weigh(target), rank, rng)
    peak = float(found.values[0]) or 1.0  # the operator may have any size
    U, V = found._replace(values=found.values / peak).factors(backend, rank)
    sums = backend.dots(target, map.apply(U, V), weights=problem.weights)
    agreement, energy = backend.floats(sums[0, 1], sums[1, 1])
    size = (abs(agreement) / energy) ** 0.5 if energy > 0 else 0.0
    return problem.paired(U * size, V * size)


def leading_triplets(problem: Problem, w: Array, rank: int, rng: np.random.Generator) -> Triplets:
    """Find roughly those of A*(w), with a few to spare."""
    backend = problem.backend
    xp = problem.backend.xp
    map = problem.map
    width = min((1 + problem.symmetric) * rank + SPARE_VECTORS, *map.shape)
    block = random_factor(problem, 1, width, rng)
    if not problem.symmetric:
        return subspace_iteration(backend, map.adjoint(w), block, _PASSES)
    found = highest_eigenpairs(backend, map.hermitian_adjoint(w), block, 2 * _PASSES)
    return found._replace(values=xp.maximum(found.values, _LEAST_SHARE * xp.max(abs(found.values))))


def side_by_side(problem: Problem, first: Factors, second: Factors) -> Factors:
    xp = problem.backend.xp
    return problem.paired(*(xp.concat(pair, axis=1) for pair in zip(first, second, strict=True)))

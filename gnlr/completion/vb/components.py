"""The priors of belief propagation, and the spare components with which it looks for more.

A spare component has the prior variance at which it grows on any structure that stands above the
noise, and on none below (Lesieur, Krzakala and Zdeborová 2017). So none is dropped for good.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gnlr.backend import HOST, Array
from gnlr.completion.vb.beliefs import Beliefs
from gnlr.solvers.parts.dense import principal_axes
from gnlr.solvers.problem import Factors, Problem

# A component's strength is the share of its prior variance that the data explains.
SEED = 0.03  # the strength at which a spare one is kept, so that it can find a direction

_FASTEST = 2.0  # the factor by which a prior variance may be below what EM would give
_LEAST_BIAS = 0.01  # its prior variance, as a share of what an id's own cells would leave


class _Moments(NamedTuple):
    """These are averages over the ids of one side, on the host."""

    means: np.ndarray  # (width, width): the outer products of the means about the prior's
    covariance: np.ndarray  # (width, width)
    prior_variance: np.ndarray  # (width,)
    shift: np.ndarray  # (1, width): Newton's step for the prior mean


def with_new_priors(
    cells: Problem, beliefs: Sequence[Beliefs], weights: Array, biased: bool
) -> tuple[list[Beliefs], np.ndarray]:
    """Rotate the factors to their principal axes, and fit the priors. Also return the strengths."""
    backend = cells.backend
    keenest = _keenest_variance(cells, beliefs, weights)
    moments = [_moments(cells, side, each, biased) for side, each in enumerate(beliefs)]
    moments = backend.broadcast_object(moments)
    A, B = (each.means + each.covariance for each in moments)
    axes = principal_axes(HOST, A, B, biased)
    rotations = backend.broadcast_object([axes.S, axes.T])
    rank = len(axes.S) - biased

    shares, variances = zip(*map(_prior_variance, moments, rotations), strict=True)
    strengths = np.sqrt(shares[0] * shares[1])[:rank]
    boosts = np.sqrt(np.maximum(SEED / np.maximum(strengths, 1e-12), 1))
    boosts = np.append(boosts, [1.0] * biased)
    least = np.array([keenest] * rank + [_LEAST_BIAS * keenest**2] * biased)

    updated = []
    for old, each, rotation, variance in zip(beliefs, moments, rotations, variances, strict=True):
        small = [rotation, rotation * boosts, np.maximum(variance, least)[None, :], each.shift]
        rotation, boosted, variance, shift = backend.send(small, old.mean.dtype)
        new = old._replace(
            mean=old.mean @ boosted,
            covariance=rotation.T @ old.covariance @ rotation,
            prior_mean=old.prior_mean + shift,
            prior_variance=variance,
        )
        updated.append(new)
    return updated, np.maximum(strengths, SEED)


def with_spares(
    cells: Problem, beliefs: Sequence[Beliefs], weights: Array, directions: Factors
) -> list[Beliefs]:
    """Put new components before the others. The numbers of their directions have a size of 1."""
    xp = cells.backend.xp
    variance = _keenest_variance(cells, beliefs, weights)
    widened = []
    for old, added in zip(beliefs, directions, strict=True):
        width = old.mean.shape[1]
        count = added.shape[1]
        moved = xp.eye(count + width, dtype=added.dtype)[count:, :]
        is_new = 1 - xp.sum(moved, axis=0)
        prior = variance * old.sizes[..., None] * xp.eye(count + width, dtype=added.dtype) * is_new
        new = old._replace(
            mean=xp.concat([added * xp.sqrt(SEED * variance * old.sizes), old.mean], axis=1),
            covariance=moved.T @ old.covariance @ moved + prior,
            prior_mean=old.prior_mean @ moved,
            prior_variance=old.prior_variance @ moved + variance * is_new,
        )
        widened.append(new)
    return widened


def _keenest_variance(cells: Problem, beliefs: Sequence[Beliefs], weights: Array) -> float:
    """Find the prior variance at which a spare component is only just stable on pure noise."""
    rows, columns = beliefs
    backend = cells.backend
    sizes = cells.map.apply(rows.sizes, columns.sizes)
    variances = 1 / weights + rows.doubts + columns.doubts
    (information,) = backend.floats(backend.total(sizes / variances))
    return (math.sqrt(cells.sides[0].count * cells.sides[1].count) / information) ** 0.5


def _moments(cells: Problem, side: int, beliefs: Beliefs, biased: bool) -> _Moments:
    """Only the biases of the columns have a prior mean, which is that of the whole matrix."""
    backend = cells.backend
    xp = backend.xp
    ids = cells.sides[side]
    precision = beliefs.prior_precision(xp, biased)
    roots = xp.sqrt(precision * beliefs.prior_variance / ids.count)
    roots = xp.where(ids.counts > 0, roots, 0.0)
    centred = roots * (beliefs.mean - beliefs.prior_mean)
    determined = 1 - xp.linalg.diagonal(beliefs.covariance) * precision
    means, covariance, prior_variance, pulls, curvatures = backend.fetch(
        backend.gram(centred, centred),
        backend.total(roots[:, :, None] * beliefs.covariance * roots[:, None, :], axis=0),
        beliefs.prior_variance[0, :],
        backend.total(roots * centred, axis=0),
        backend.total(roots * roots * determined, axis=0),
    )
    shift = np.zeros((1, len(pulls)))
    if side and biased:
        shift[0, -1] = pulls[-1] / max(curvatures[-1], 1e-9)
    return _Moments(means, covariance, prior_variance, shift)


def _prior_variance(moments: _Moments, rotation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the share of each component that is explained, and its variance by MacKay's rule."""
    explained = np.maximum(np.diag(rotation.T @ moments.means @ rotation), 0.0)
    left = np.diag(rotation.T @ moments.covariance @ rotation)
    determined = np.maximum(1 - left / (moments.prior_variance @ rotation**2), 1e-9)
    whole = explained + left
    return explained / whole, np.clip(explained / determined, whole / _FASTEST, whole)

"""Half a sweep of `vb`: one factor's new posterior, given the other's.

With the prior N(mᵢ, σ² Λ⁻¹), the row uᵢ has the mean and the covariance

    ūᵢ = Aᵢ⁻¹ (Σⱼ wᵢⱼ yᵢⱼ v̄ⱼ + Λ mᵢ)        Sᵢ = σ² Aᵢ⁻¹
    Aᵢ = Σⱼ wᵢⱼ (v̄ⱼ v̄ⱼᵀ + Sⱼ) + Λ

where the sums are over the row's cells. Only the diagonal of each covariance is kept.

A step of conjugate gradients takes the variances from the diagonal of Aᵢ, corrected by the average
leverage. Those of the other factor depend mostly on counts, so they are averaged in a few bins, and
not gathered. Large noisy data takes three short cuts: the other factor is read in 16 bits unless
the fit is in float64, a CPU finds a very long row's step length from a sample of its cells, and it
skips the components that have shrunk to nothing.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gnlr.backend import HOST, Array, Backend, Moments, RowSolutions, RowSteps, chunks
from gnlr.backend.noise_scales import ScaleSums
from gnlr.completion.vb.prior import PatternRegression, PosteriorSums, planner_for, regress
from gnlr.solvers.learner import FADED, NoiseScales, Posterior
from gnlr.solvers.problem import Problem

RELAXATION = 1.45  # chosen on MovieLens-1M and synthetic ratings

# This is a share of the heaviest entry's weight. Half precision adds about a ten-thousandth of it.
_LEAST_NOISE_FOR_HALF_PRECISION = 1e-3
_LEAST_EXCESS = 2e-3  # in the variance of the noise scales' logarithms
_LEAST_EVIDENCE = 1.0  # in rows
_LEAST_SHRINKAGE = 2.0


class Update(NamedTuple):
    """A factor's new posterior, with variances in units of the noise."""

    mean: Array  # (rows, width)
    variance: Array  # (rows, width)
    neighbours: Array  # (rows, width): the sum of the other factor over each row's cells
    sums: Array  # the `Moments`
    ridge: Array  # (1, width)
    misfit: Array  # (rows,), not yet divided by the noise scales

    def binned(self, backend: Backend, noise: float) -> Array:
        moments = Moments.of(backend.xp, self.sums, width=self.mean.shape[1])
        return backend.xp.astype(noise * moments.variances[:-1, :], self.mean.dtype)


def solve_posterior(
    problem: Problem, side: int, posteriors: Sequence[Posterior], other: Array, variance: Array
) -> RowSolutions:
    """Find the best posterior of one side by Cholesky. A row's own noise scale cancels out."""
    prior = posteriors[side].prior
    systems = problem.sides[side].systems(
        other,
        prior.ridge,
        problem.map.biased,
        rhs=prior.rhs,
        other_variance=variance,
        other_weights=posteriors[1 - side].precision,
    )
    return problem.backend.solve_rows(systems)


def step_posterior(
    problem: Problem,
    side: int,
    posteriors: Sequence[Posterior],
    other: Array,
    binned: Array,
    noise: float,
    live: int | None,
) -> RowSolutions:
    """Find a better posterior of one side by conjugate gradients.

    On principal axes one step is enough, but for short rows in the first sweep, which start from
    nothing.
    """
    rows = problem.sides[side]
    last = posteriors[side]
    systems = rows.systems(
        other,
        last.prior.ridge,
        problem.map.biased,
        rhs=last.prior.rhs,
        other_weights=posteriors[1 - side].precision,
    )
    is_first_sweep = last.binned is None
    in_halves = rows.is_large and noise > _LEAST_NOISE_FOR_HALF_PRECISION * problem.curvature
    steps = RowSteps(
        start=last.mean,
        count=2 if is_first_sweep and not rows.is_long(other.shape[1]) else 1,
        bin_weights=None if binned is None else rows.bin_weights(problem.sides[1 - side]),
        bin_variances=binned,
        posterior=True,
        half_precision=in_halves,
        live=live if in_halves else None,
    )
    stepped = problem.backend.refine_rows(systems, steps)
    if rows.is_large and not is_first_sweep:
        _over_relax(problem.backend, stepped.solution, last.mean)
    return stepped


def _over_relax(backend: Backend, solution: Array, start: Array) -> None:
    """Lengthen each row's step, in place. Any factor below 2 still lowers its quadratic."""

    def lengthen(rows: slice) -> None:
        step = solution[rows, :] - start[rows, :]
        step *= RELAXATION - 1
        solution[rows, :] += step

    height, width = solution.shape
    backend.for_each(lengthen, chunks(height, backend.cache_numbers // 4 // width))


def fetch_sums(
    problem: Problem, updates: list[Update], posteriors: Sequence[Posterior], noise: float
) -> list[PosteriorSums]:
    """Bring the sums of both factors to where the priors are planned. The host waits only once."""
    width = updates[0].mean.shape[1]
    planner = planner_for(problem.backend, width)
    xp = planner.xp
    arrays = [
        *(update.sums for update in updates),
        *(update.ridge for update in updates),
        *(each.noise_scales.sums for each in posteriors if each.noise_scales),
    ]
    if planner is HOST:
        arrays = problem.backend.fetch(*arrays)
    moments = [Moments.of(xp, each, width) for each in arrays[:2]]
    ridges = [planner.to_float64(each) for each in arrays[2:4]]
    counts = [side.count for side in problem.sides]
    spreads = [moments[side].variances[-1] / counts[side] for side in (0, 1)]

    def regression_of(side: int) -> PatternRegression | None:
        if problem.ridge is not None:
            return None
        given = moments[side].gram, counts[side], noise * spreads[side]
        return regress(xp, *given, posteriors[side].prior.shrinkage, problem.precision)

    # A card is given this work before anything waits for it, while it is still busy with the sweep.
    regressions = [regression_of(0), regression_of(1)]
    scale_sums = [ScaleSums(*each.tolist()) for each in arrays[4:]]
    if not scale_sums:
        scale_sums = [ScaleSums(0, 0, 0, scales=float(problem.size), log_scales=0)] * 2

    def sums_of(side: int) -> PosteriorSums:
        count = counts[side]
        gram, variances, scalars = moments[side]
        log_variances, misfit = scalars.tolist()
        return PosteriorSums(
            size=count,
            gram=gram,
            regression=regressions[side],
            binned=noise * variances[:-1],
            spread=noise * spreads[side],
            ridge=ridges[side],
            entropy=float(log_variances + count * width * np.log(noise)) / 2,
            parameters=count * float(abs(1 - spreads[side] * ridges[side]).sum()),
            misfit=misfit,
            scale_sums=scale_sums[side],
        )

    return [sums_of(0), sums_of(1)]


def new_noise_scales(
    problem: Problem, side: int, update: Update, sums: PosteriorSums
) -> NoiseScales:
    """Their prior is as wide as the last misfits varied beyond chance, so they fade if need be."""
    last = sums.scale_sums
    excess = 0.0
    if last.weight > _LEAST_EVIDENCE:
        excess = last.squares / last.weight - (last.logarithms / last.weight) ** 2
    shrinkage = max(2 / excess, _LEAST_SHRINKAGE) if excess > _LEAST_EXCESS else FADED
    noise = max(sums.misfit, 0) / max(problem.size - sums.parameters, 1) or 1.0
    arrays = problem.backend.noise_scales(
        update.misfit, update.variance, update.ridge, problem.sides[side].counts, noise, shrinkage
    )
    return NoiseScales(*arrays, shrinkage)

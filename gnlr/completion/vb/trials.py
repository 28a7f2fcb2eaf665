"""Trial fits of recipes, each judged by its predictions for cells that were left out of it."""

from dataclasses import astuple, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gnlr.backend import HOST, Array, on_host
from gnlr.completion.evaluate import scores_at
from gnlr.completion.factorization import Factorization, Inputs
from gnlr.completion.fitter import Fitter, Recipe
from gnlr.completion.likelihoods.choice import likelihood_of
from gnlr.completion.likelihoods.log import Log
from gnlr.completion.model import factorization_of
from gnlr.completion.queries.entries import Entries
from gnlr.completion.terms.stretch import Stretch
from gnlr.data.cells import Cells
from gnlr.holdout import share_of_cells
from gnlr.solvers.loop import Run

SMALL = 10_000  # cells, up to which belief propagation costs little, and all the cells judge it
TRIAL_SWEEPS = 200

# These were chosen on synthetic matrices, and on the tables that come with scikit-learn.
_HELD_OUT = 0.1
_MOST_HELD_OUT = 50_000  # cells
_LEVELS = 8  # of the predictions, at each of which the errors have their own size
_GROSS = 20.0  # such sizes, beyond which an error that both fits make is not held against either
_CLOSE = 0.2  # the median error, as a share of the usual distance between two values
_LITTLE = 0.7  # the share of the variance that a fit leaves, if it explains little
_NOTABLE = 0.002  # the share of the squared error that a challenger must surely save


class Trial(NamedTuple):
    recipe: Recipe
    model: Factorization
    predictions: np.ndarray  # for the judged cells of every process, or NaN if they were fitted
    run: Run | None  # if it was of all the cells, so that it need not be made again


class Trials:
    """Quick sweeps are judged by held-out cells, and propagation by its left-out errors."""

    def __init__(self, fitter: Fitter) -> None:
        self._fitter = fitter
        self._cells = fitter.inputs.cells.without_times()
        self._host = self._cells.shared(HOST)
        self.size = self._cells.backend.count(self._cells.pattern.size)
        self.yardstick: Array = 1.0  # the unit of each judged cell

    def run(self, recipe: Recipe, sweeps: int = TRIAL_SWEEPS) -> Trial:
        """The way back from a logarithmic scale is fitted here too."""
        fitter = self._fitter
        likelihood = likelihood_of(recipe, self._cells, fitter.plan.biases)
        cells = self._cells if recipe.is_careful else self._parts[0]
        answer, run = fitter.trial(
            likelihood, Inputs(fitter.inputs.backend, cells, is_bare=True), recipe, sweeps
        )
        model = factorization_of(answer)
        if recipe.is_careful:
            errors = model.units.scale * self.judged(run.state.errors)  # type: ignore[attr-defined]
            measured, _ = likelihood.measured(np, self.truth, None, self.positions)
            scores = likelihood.unmeasured(measured - errors, self.positions)
        else:
            scores = np.full(len(self.truth), np.nan)
            held_out = on_host(scores_at(answer, self._parts[1]))
            scores[self.judged(self._is_held_out)] = self._host.allgather(held_out)

        likelihood = model.likelihood
        if isinstance(likelihood, Log):
            is_known = ~np.isnan(scores)
            likelihood = likelihood.calibrated(
                scores[is_known], self.truth[is_known], model.average or 0.0
            )
            model = replace(model, likelihood=likelihood)
            recipe = recipe._replace(link=self._host.broadcast_object(astuple(likelihood)))
        with np.errstate(over="ignore"):
            predictions = model.bounded(likelihood.expected(scores), *map(self.positions, (0, 1)))
        return Trial(recipe, model, predictions, run if recipe.is_careful else None)

    def calibrated(self, trial: Trial) -> Recipe:
        """Add a stretch of the deviations, unless the fit itself suits them to each id."""
        recipe = trial.recipe
        is_plain = recipe.is_careful and recipe.likelihood == "normal"
        if is_plain and recipe.has_uneven_noise:
            return recipe
        is_known = ~np.isnan(trial.predictions)
        at = [self.positions(side)[is_known] for side in (0, 1)]
        entries = Entries(self._fitter.inputs.backend.local, trial.model)
        deviations = on_host(entries.scores(at[0], at[1], times=None, with_std=True)[1])
        errors = abs(trial.predictions - self.truth)[is_known]
        if self._cells.weights is not None or not (deviations > 0).all():
            return recipe
        stretch = Stretch.fitted(errors / deviations, at, self._cells.shape, is_relative=is_plain)
        factors = [each.tolist() for each in stretch.factors] if stretch else ()
        return recipe._replace(stretch=self._host.broadcast_object(factors))

    def best(self, incumbent: Trial, *challengers: Trial) -> Trial:
        for challenger in challengers:
            if self.gain(incumbent, challenger) > _NOTABLE:
                incumbent = challenger
        return incumbent

    def gain(self, incumbent: Trial, challenger: Trial, sureness: float = 1.0) -> float:
        """Find the share of the squared error that is saved, less so many of its standard errors.

        Where errors are larger at some levels, they count for less there, but not so much less
        that the largest values would cease to matter.
        """
        predictions = np.stack([incumbent.predictions, challenger.predictions])
        is_known = ~np.isnan(predictions).any(axis=0)
        errors = abs((predictions - self.truth) / self.yardstick)[:, is_known]
        usual = np.median(errors) or errors.max(initial=0)
        if not usual:
            return 0.0
        errors = np.minimum(errors / usual, 1e50)  # lest squares overflow
        sizes = _usual_sizes(errors.mean(axis=0), predictions[:, is_known].mean(axis=0))
        weights = 1 / sizes

        # Where most cells are predicted closely, a cell that both miss by far is a gross error.
        least = errors.min(axis=0)
        if usual * np.median(errors, axis=1).min() < _CLOSE * self._spread:
            reach = _GROSS * max(np.median(least), 1e-9) * sizes / np.median(sizes)
            weights /= (1 + (least / reach) ** 2) ** 2
        elif self._explain_little(predictions[:, is_known], self.truth[is_known]):
            errors = abs(predictions - self.truth)[:, is_known]
            errors /= errors.max()
            weights = np.ones_like(weights)

        before, after = weights * errors**2
        gains = (before - after) / max(before.sum(), after.sum())
        doubt = np.std(gains) * len(gains) ** 0.5
        if np.median(errors[1]) < np.median(errors[0]) / 2 and gains.sum() > 0:
            doubt = 0.0  # since a few cells cannot make that doubtful
        return float(self._host.broadcast_object(gains.sum() - sureness * doubt))

    def median_error(self, trial: Trial) -> float:
        errors = abs((trial.predictions - self.truth) / self.yardstick)
        return float(self._host.broadcast_object(np.nanmedian(errors)))

    @staticmethod
    def _explain_little(predictions: np.ndarray, truth: np.ndarray) -> bool:
        """Then a fit can win on most cells and yet lose to the mean, so plain errors decide."""
        unit = np.ptp(truth) or 1.0
        errors = np.mean(((predictions - truth) / unit) ** 2, axis=1)
        return bool(errors.min() > _LITTLE * np.var(truth / unit))

    @cached_property
    def _spread(self) -> float:
        """The median distance between two judged values."""
        shuffled = np.random.default_rng(0).permutation(self.truth / self.yardstick)
        return float(np.median(abs(np.diff(shuffled))))

    @cached_property
    def truth(self) -> np.ndarray:
        return self.judged(self._cells.values).astype(np.float64)

    def positions(self, side: int) -> np.ndarray:
        return self._positions[side]

    def judged(self, entries: Array) -> np.ndarray:
        """Gather the judged entries from a vector that has one for each of this process's cells."""
        entries = on_host(entries)[:]
        if self.size > SMALL:
            entries = entries[on_host(self._is_held_out)]
        return self._host.allgather(entries)

    @cached_property
    def _positions(self) -> list[np.ndarray]:
        return [self.judged(self._cells.positions(side)) for side in (0, 1)]

    @cached_property
    def _is_held_out(self) -> Array:
        share = min(_HELD_OUT * (1 + (self.size <= SMALL)), _MOST_HELD_OUT / self.size)
        cells = self._cells
        return share_of_cells(cells.backend, cells.pattern.size, share, self._fitter.plan.seed)

    @cached_property
    def _parts(self) -> tuple[Cells, Cells]:
        return self._cells.where(~self._is_held_out), self._cells.where(self._is_held_out)


def _usual_sizes(errors: np.ndarray, predictions: np.ndarray) -> np.ndarray:
    """Give each error the median of those whose predictions are at about the same level."""
    sizes = np.empty(len(errors))
    for members in np.array_split(np.argsort(predictions), min(_LEVELS, len(errors) // 20 + 1)):
        sizes[members] = np.median(errors[members])
    return np.maximum(sizes, 1e-3)

"""What `vb` chooses for itself: the scale of the values, the rank, and how carefully to fit.

Plenty of ratings need no choice. Anything else is put to `trials`. A recipe is tried only if the
data or an earlier trial gives a reason, and replaces a simpler one only if it is surely better.

    The reason                                          What is tried
    Rows or columns differ widely in spread or level    Each, or the odd ones, in its own unit
    No value is negative                                Logarithms; counts, if the values are whole
    No component is spare                               Twice the rank
    Consecutive ids resemble each other                 A prior mean from each id's two neighbours
    The values are sparse and noisy                     A prior mean from which cells an id has
    Ratings are sparse                                  Lower ranks, and even noise
    Heavy tails, an erratic id, or very uneven weights  Belief propagation
    The biases repeat the components                    No biases
    A random walk over the cells stays in one group     Several starts, to widen the intervals

Times and features need the quick sweeps, so gross errors are then found first, and left out.
"""

import math
from dataclasses import astuple
from typing import Any

import numpy as np

from gnlr.backend import on_host
from gnlr.completion.factorization import HIGHEST_RANK, Factorization
from gnlr.completion.fitter import Fitter, Recipe
from gnlr.completion.growing_rank import live_rank
from gnlr.completion.likelihoods.log import Log
from gnlr.completion.likelihoods.own_units import InOwnUnits, sampled_moments
from gnlr.completion.terms.ambiguity import is_weakly_tied
from gnlr.completion.vb import signs
from gnlr.completion.vb.trials import SMALL, Trial, Trials
from gnlr.solvers.loop import Run

# These were chosen on synthetic matrices, MovieLens, Ciao, Coat, and the tables of scikit-learn.
_FEWEST_CELLS = 50  # with which trials can tell anything
_FEW_RATINGS = 2000  # below which they are fitted as any small data is
_SPARSE = 16  # ratings for each id, below which a simpler model may be better
_SPARSE_SWEEPS = 20
_LOW_RANK = 4
_UNEVEN_UNITS = 3.0, 30.0  # the unevenness from which units are tried, and from which they are sure
_WORTH_A_RANK = 0.05  # the share of the squared error that twice the rank must save
_SLIGHT = 0.02  # and that may be given up for, or is asked of, a robust fit
_PLAIN_GAIN = 0.2  # and that is asked of any other likelihood, if values vary as counts do
_COLLAPSED = 1.1  # the median error of a fit that took signal for outliers, over the plain one's
_STARTS = 8  # if groups of ids are weakly tied


class Chooser:
    """`earlier` is any model that the fit goes on from.

    With `has_given_units`, a penalty or a start is in the units of the data. A fit that
    `is_hurried` is to make only a few sweeps. Either gets the quick sweeps, at the rank it has.
    """

    def __init__(
        self, fitter: Fitter, earlier: Factorization | None, has_given_units: bool, is_hurried: bool
    ) -> None:
        self._fitter = fitter
        self._plan = fitter.plan
        self._cells = fitter.inputs.cells
        self._earlier = earlier
        self._has_given_units = has_given_units
        self._is_hurried = is_hurried
        self._may_be_careful = not (has_given_units or is_hurried)
        self._trials = Trials(fitter)
        self.finished_run: Run | None = None  # of the chosen recipe, if a trial had all the cells
        self._sample = on_host(self._cells.backend.sample(self._cells.values)).astype(np.float64)

    def recipe(self, rank: int) -> Recipe:
        size = self._trials.size
        are_ratings = signs.are_ratings(self._sample)
        is_careful = self._may_be_careful and size <= (_FEW_RATINGS if are_ratings else SMALL)
        heeds_pattern = signs.is_on_a_scale(self._sample) and signs.heeded_pattern(self._earlier)
        plain = Recipe(
            rank,
            is_careful=is_careful,
            has_uneven_noise=not is_careful,
            heeds_pattern=heeds_pattern,
        )
        is_sparse = size < _SPARSE * sum(self._cells.shape)
        if are_ratings and size > _FEW_RATINGS and not is_sparse and self._plan.likelihood != "log":
            return plain
        plain = plain._replace(is_hurried=self._is_hurried)
        if self._plan.likelihood == "log" or isinstance(self._inherited, Log):
            return self._best_of([self._on_a_log_scale(plain)])
        if are_ratings:
            return plain if is_careful else self._for_sparse_ratings(plain)
        return self._best_of([plain] if self._has_given_units else self._scales(plain))

    @property
    def _inherited(self) -> object:
        return self._earlier and self._earlier.likelihood

    def _for_sparse_ratings(self, usual: Recipe) -> Recipe:
        """Where ids have few ratings, spare components and the ids' own noise may mislead."""
        trials = self._trials
        if not self._may_be_careful:
            return usual
        even = usual._replace(has_uneven_noise=False)
        plain = even._replace(heeds_pattern=False)
        if self._plan.may_grow and not self._earlier:
            even = even._replace(rank=(usual.rank + 1) // 2)
            plain = plain._replace(rank=min(usual.rank, _LOW_RANK))
        return trials.best(*(trials.run(x, _SPARSE_SWEEPS) for x in (even, plain, usual))).recipe

    def _scales(self, plain: Recipe) -> list[Recipe]:
        """List the recipes to try. The errors of all are counted in the units of the first."""
        inherited = self._inherited
        if isinstance(inherited, InOwnUnits):
            return [plain._replace(units=inherited.side, only_odd_units=inherited.has_a_usual_unit)]
        if inherited:
            return [plain]
        cells = self._cells
        moments = [sampled_moments(cells, side, self._plan.biases) for side in (0, 1)]
        unevenness = [each.unevenness() for each in moments]
        shorter = int(cells.shape[1] <= cells.shape[0])
        sides = shorter, 1 - shorter
        odd = [side for side in sides if moments[side].are_odd().any()]
        if plain.heeds_pattern:  # among many people, some give everything the same
            odd = [side for side in odd if side == shorter]

        if unevenness[shorter] > _UNEVEN_UNITS[1]:
            recipes = [plain._replace(units=shorter)]
        elif unevenness[1 - shorter] == math.inf:
            recipes = [plain._replace(units=1 - shorter)]
        else:
            recipes = [plain._replace(units=odd[0], only_odd_units=True) if odd else plain]
            recipes += [plain._replace(units=x) for x in sides if unevenness[x] > _UNEVEN_UNITS[0]]
        if self._plan.likelihood is None and signs.are_amounts(cells, self._sample):
            if not signs.has_few_levels(self._sample):
                recipes.append(self._on_a_log_scale(plain))
            if signs.are_whole(cells):
                recipes.append(plain._replace(likelihood="counts", is_careful=False))
        return recipes

    def _on_a_log_scale(self, plain: Recipe) -> Recipe:
        inherited = self._inherited
        link = (
            inherited.spanning(self._cells) if isinstance(inherited, Log) else Log.of(self._cells)
        )
        return plain._replace(likelihood="log", link=astuple(link))

    def _best_of(self, recipes: list[Recipe]) -> Recipe:
        """Choose a scale, and then see what else the best trial has missed."""
        trials = self._trials
        first = recipes[0]
        has_nothing_to_try = not self._may_be_careful and len(recipes) == 1 and not first.link
        if has_nothing_to_try or trials.size < _FEWEST_CELLS:
            return first
        if first.units is not None:
            units = InOwnUnits.of(self._cells, first.units, self._plan.biases, first.only_odd_units)
            trials.yardstick = units.scales[trials.positions(first.units)]
        if signs.has_a_heavy_tail(self._sample):  # then squared errors seldom give a sure verdict
            recipes = sorted(recipes, key=lambda each: each.likelihood != "log")
        best = self._best_scale([trials.run(each) for each in recipes])

        if self._may_be_careful:
            if not best.recipe.is_careful:
                best = self._wider_if_better(best)
                best = self._in_order_if_better(best)
                best = self._with_pattern_if_better(best)
            best = self._robust_if_need_be(best, first)
            best = self._unbiased_if_better(best)
            if best.recipe.likelihood != "counts" and is_weakly_tied(self._cells):
                return self._from_several_starts(best)
        self.finished_run = best.run
        return trials.calibrated(best)

    def _best_scale(self, tried: list[Trial]) -> Trial:
        """Small counts are so noisy that no trial is surely better, so their variance decides."""
        trials = self._trials
        best = trials.best(*tried)
        last = tried[-1]
        may_be_counts = last.recipe.likelihood == "counts"
        if may_be_counts and any(signs.errs_as_counts_do(trials, each) for each in (best, last)):
            return best if trials.gain(last, best) > _PLAIN_GAIN else last
        return best

    def _wider_if_better(self, best: Trial) -> Trial:
        most = min(HIGHEST_RANK, *self._cells.shape, self._trials.size // sum(self._cells.shape))
        while self._plan.may_grow and best.recipe.rank < most and signs.has_no_spare(best.model):
            wider = self._trials.run(best.recipe._replace(rank=min(2 * best.recipe.rank, most)))
            if self._trials.gain(best, wider) < _WORTH_A_RANK:
                break
            best = wider
        return best

    def _in_order_if_better(self, best: Trial) -> Trial:
        side = signs.ordered_side(best.model)
        if side is None:
            return best
        return self._trials.best(best, self._trials.run(best.recipe._replace(ordered_side=side)))

    def _with_pattern_if_better(self, best: Trial) -> Trial:
        if best.recipe.heeds_pattern or not signs.may_gain_from_the_pattern(best.model):
            return best
        return self._trials.best(best, self._trials.run(best.recipe._replace(heeds_pattern=True)))

    def _robust_if_need_be(self, best: Trial, first: Recipe) -> Trial:
        """Gross errors can make another scale seem better than the first, so both are tried."""
        trials = self._trials
        doubt = signs.doubt_about(trials, best, self._cells)
        if doubt is signs.Doubt.NONE:
            return best
        recipes = [first]
        if best.recipe.scale != first.scale and best.recipe.likelihood != "counts":
            recipes.append(best.recipe)
        changes: dict[str, Any] = {
            "is_careful": True,
            "has_uneven_noise": True,
            "ordered_side": None,
        }
        robust = trials.best(*(trials.run(each._replace(**changes)) for each in recipes))

        # Its left-out errors flatter it a little, since the weights have seen every cell.
        if doubt is signs.Doubt.MILD:
            return robust if trials.gain(best, robust, sureness=0.5) > _SLIGHT else best
        has_collapsed = trials.median_error(robust) > _COLLAPSED * trials.median_error(best)
        is_worse = has_collapsed or trials.gain(robust, best, sureness=0.0) > _SLIGHT
        return best if is_worse else robust

    def _unbiased_if_better(self, best: Trial) -> Trial:
        is_plain = best.recipe.likelihood == "normal" and best.recipe.units is None
        if not (self._plan.may_drop_biases and is_plain and signs.has_needless_biases(best.model)):
            return best
        unbiased = self._trials.run(best.recipe._replace(drops_biases=True))
        return unbiased if self._trials.gain(best, unbiased, sureness=0.0) > 0 else best

    def _from_several_starts(self, best: Trial) -> Recipe:
        """Take the fit with the fewest components. Others as simple show what is left open."""
        careful = best.recipe._replace(is_careful=True, ordered_side=None)
        if not best.recipe.is_careful:
            careful = careful._replace(has_uneven_noise=False)
        seeds = range(self._plan.seed, self._plan.seed + _STARTS)
        fits = [self._trials.run(careful._replace(seeds=[seed])) for seed in seeds]
        fits.sort(key=lambda x: (live_rank(x.model), x.model.result.history.objective[-1]))
        if self._trials.gain(fits[0], best) > _WORTH_A_RANK:
            return best.recipe
        simplest = [x for x in fits if live_rank(x.model) == live_rank(fits[0].model)]
        kept = simplest if len(simplest) > 2 else fits
        return fits[0].recipe._replace(seeds=[each.recipe.seeds[0] for each in kept])

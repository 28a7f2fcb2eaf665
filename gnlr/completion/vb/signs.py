"""Cheap signs, in the values or in a trial fit, that some other recipe is worth a trial."""

import enum
import math

import numpy as np

from gnlr.backend import on_host
from gnlr.completion.factorization import Factorization
from gnlr.completion.vb.trials import Trial, Trials
from gnlr.data.cells import Cells
from gnlr.data.text import is_text

# These were chosen on synthetic matrices, Jester, and the tables that come with scikit-learn.
_MOST_LEVELS = 21  # of ratings
_PILE = 0.01  # the least share of ratings that are at the top of their scale
_NARROW = 0.1  # their deviation over their mean, below which logarithms are all but linear
_STRONG = 1.2  # a singular value, over the largest that noise would have
_ALIKE = 0.45  # the correlation of neighbouring ids
_DISPERSION = 0.8, 2.2  # the squared error of Poisson counts, over their prediction
_HEAVY_KURTOSIS = 10.0  # that of normal values is 3
_HEAVY_WEIGHT = 20.0  # times the median one
_CHEAP = 3e7  # the cells times the square of the rank
# Each pair has the mild sign, and the plain one.
_TAILS = 1.8, 2.6  # the root mean square of errors over their median size, which is 1.48 if normal
_ERRATIC = 3.0, 20.0  # an id's mean squared error, over the usual one
_CROWDED = 1.5  # the squared error on new cells, over that on the fitted ones
_QUIET = 0.3  # the noise, as a share of the variance, below which weak components may be missed
_EXACT = 1e-10  # an error, as a share of the spread of the values
_REPEATED = 0.9  # the share of the variance of biases that the components explain


def are_ratings(sample: np.ndarray) -> bool:
    """They have few levels, and unlike counts they often reach the highest."""
    counts = np.unique_counts(sample).counts
    return len(counts) <= _MOST_LEVELS and counts[-1] >= _PILE * len(sample)


def has_few_levels(sample: np.ndarray) -> bool:
    return len(np.unique(sample)) <= _MOST_LEVELS


def is_on_a_scale(sample: np.ndarray) -> bool:
    """People choose what to give such values to, so the choice of cells says something."""
    counts = np.unique_counts(sample).counts
    return bool(are_ratings(sample) or len(counts) < len(sample) / 5)


def are_amounts(cells: Cells, sample: np.ndarray) -> bool:
    if cells.backend.smallest(cells.values) < 0:
        return False
    sample = sample / (sample.max() or 1.0)
    return bool(sample.std() > _NARROW * sample.mean())


def has_a_heavy_tail(sample: np.ndarray) -> bool:
    centred = (sample - np.median(sample)) / (abs(sample).max() or 1.0)  # lest powers overflow
    return bool(np.mean(centred**4) > _HEAVY_KURTOSIS * np.mean(centred**2) ** 2)


def are_whole(cells: Cells) -> bool:
    backend = cells.backend
    is_countable = float(backend.largest(cells.values)) < 1e9
    return is_countable and not backend.count(backend.xp.count_nonzero(cells.values % 1))


def errs_as_counts_do(trials: Trials, trial: Trial) -> bool:
    """Say whether the squared errors are about the predictions, be those low or high."""
    is_known = ~np.isnan(trial.predictions)
    predictions = trial.predictions[is_known]
    squares = (predictions - trials.truth[is_known]) ** 2
    least, most = _DISPERSION
    return all(
        least * predictions[half].sum() < squares[half].sum() < most * predictions[half].sum()
        for half in np.array_split(np.argsort(predictions), 2)
    )


def heeded_pattern(model: Factorization | None) -> bool:
    """Say whether an earlier model, if there is one, took its prior means from the pattern."""
    if model is None or model.rule is None or model.rule.covariances:
        return True
    priors = [on_host(each) for each in model.rule.priors if each is not None]
    return not priors or any(abs(each[2:]).max() > 1e-6 for each in priors)


def may_gain_from_the_pattern(model: Factorization) -> bool:
    """Which cells an id has can add to what their values say only if those are few and noisy."""
    assert model.rule is not None
    return model.rule.noise > _QUIET and 2 * model.seen.size < math.prod(model.seen.shape)


def has_no_spare(model: Factorization) -> bool:
    return bool(_strengths(model).min() > _STRONG)


def _strengths(model: Factorization) -> np.ndarray:
    """Divide each singular value by the largest that the noise would have."""
    assert model.rule is not None
    U, V = (on_host(X)[:, : model.rank] / model.units.scale**0.5 for X in model.factors)
    values = np.linalg.norm(U, axis=0) * np.linalg.norm(V, axis=0)  # they are on principal axes
    noise = model.rule.noise * len(U) * len(V) / model.seen.size
    return values / (noise**0.5 * (len(U) ** 0.5 + len(V) ** 0.5))


def has_needless_biases(model: Factorization) -> bool:
    """Biases only repeat the components if the matrix is a product of positive factors."""
    for factor in model.factors:
        factor = on_host(factor)[:: len(factor) // 2000 + 1].astype(np.float64)
        factor = factor / (abs(factor).max(axis=0) + 1e-300)
        factor -= factor.mean(axis=0)
        components = factor[:, :-1][:, _strengths(model) > _STRONG]
        biases = factor[:, -1]
        left = biases - components @ np.linalg.lstsq(components, biases)[0]
        if left @ left >= (1 - _REPEATED) * (biases @ biases):
            return False
    return True


def ordered_side(model: Factorization) -> int | None:
    """Find the side whose ids are numbers, and most resemble those that come next."""
    likeness = [0.0, 0.0]
    for side, factor in enumerate(model.factors):
        if not is_text(model.ids[side]) and factor.shape[0] > 2 * _MOST_LEVELS:
            factor = on_host(factor)[:, : model.rank].astype(np.float64)
            factor = factor / (abs(factor).max() or 1.0)
            factor -= factor.mean(axis=0)
            likeness[side] = np.vdot(factor[1:], factor[:-1]) / (np.vdot(factor, factor) or 1.0)
    return int(np.argmax(likeness)) if max(likeness) > _ALIKE else None


class Doubt(enum.Enum):
    NONE = "Nothing suggests that belief propagation would do better, or it would cost too much."
    MILD = "The errors have somewhat heavy tails, or weak components may have been missed."
    PLAIN = "Some cells or ids are far out, or far heavier than the rest."


def doubt_about(trials: Trials, trial: Trial, cells: Cells) -> Doubt:
    """Say whether a fit that takes the noise to be normal may have been spoilt."""
    model = trial.model
    assert model.rule is not None
    if _has_uneven_weights(cells) or _has_a_far_value(cells, model):
        return Doubt.PLAIN

    # Errors are judged on the scale on which they were fitted.
    is_known = ~np.isnan(trial.predictions)
    truth, found = (
        model.likelihood.measured(np, each, None, trials.positions)[0][is_known] / model.units.scale
        for each in (trials.truth, trial.predictions)
    )
    squares = (truth - found) ** 2
    if np.mean(squares) ** 0.5 < max(_EXACT, 300 * np.finfo(model.factors.U.dtype).eps):
        return Doubt.NONE
    usual = np.median(squares) or np.mean(squares)
    if trial.recipe.likelihood == "counts":
        has_tails = np.mean(squares) > _TAILS[1] ** 2 * usual
        return Doubt.MILD if has_tails and not errs_as_counts_do(trials, trial) else Doubt.NONE
    tails = (max(np.mean(squares), model.rule.noise) / usual) ** 0.5
    at = [trials.positions(side)[is_known] for side in (0, 1)]
    erratic = max(_most_erratic(each, squares / usual) for each in at)
    if tails > _TAILS[1] or erratic > _ERRATIC[1]:
        return Doubt.PLAIN

    if trials.size * (np.sum(_strengths(model) > _STRONG) + 4) ** 2 > _CHEAP:
        return Doubt.NONE
    if trial.recipe.only_odd_units or (erratic > _ERRATIC[0] and tails < _TAILS[0]):
        return Doubt.PLAIN  # for a few ids, whose own intervals are at stake
    assert model.result.residual is not None
    fitted = model.result.residual**2 * (1 + (model.units.mean / model.units.scale) ** 2)
    is_crowded = model.rule.noise < _QUIET and np.mean(squares) > _CROWDED * fitted
    if tails > _TAILS[0] or (is_crowded and not trial.recipe.is_careful):
        return Doubt.MILD
    return Doubt.NONE


def _has_uneven_weights(cells: Cells) -> bool:
    if cells.weights is None:
        return False
    usual = np.median(on_host(cells.backend.sample(cells.weights)))
    return bool(float(cells.backend.largest(cells.weights)) > _HEAVY_WEIGHT * usual)


def _most_erratic(at: np.ndarray, squares: np.ndarray) -> float:
    """Find the highest mean square of any id, as a multiple of the usual one.

    The squares are in units of their median, which is 0.45 of their mean if they are normal.
    """
    return float(np.max(0.45 * np.bincount(at, squares) / (np.bincount(at) + 5)))


def _has_a_far_value(cells: Cells, model: Factorization) -> bool:
    """One gross error can take a component for itself, and then leaves no residual."""
    backend = cells.backend
    values, _ = model.likelihood.measured(backend.xp, cells.values, None, cells.positions)
    low, high = np.quantile(on_host(backend.sample(values)), [0.01, 0.99])
    reach = 5 * (high - low)
    return backend.smallest(values) < low - reach or float(backend.largest(values)) > high + reach

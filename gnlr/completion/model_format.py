"""What a model holds, and that as named arrays. docs/files.md lists them.

Every later release must read what this one writes.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gnlr.backend import HOST, Array, Pattern, on_host
from gnlr.completion.context import saving
from gnlr.completion.context.features import FeatureRule
from gnlr.completion.context.link import Link
from gnlr.completion.context.times import TimeEffects
from gnlr.driver.units import Units
from gnlr.errors import InputError
from gnlr.solvers.implicit.event_rule import EventRule
from gnlr.solvers.implicit.events import Confidence, Weighting
from gnlr.solvers.problem import Factors
from gnlr.solvers.result import HISTORY_DTYPE, Result
from gnlr.solvers.row_rule import RowRule, Uncertainty

Arrays = dict[str, np.ndarray]

_CENTRES = "row_centre", "col_centre"


@dataclass(frozen=True)
class Contents:
    row_ids: Array
    col_ids: Array
    factors: Factors  # in the user's units, with any biases as their last column
    units: Units
    seen: Pattern
    result: Result
    rule: RowRule | EventRule | None  # only least squares in real numbers has one
    average: float | None = None  # of the training values, if they are real ratings
    centre: Factors | None = None  # by which the factors were shifted
    link: Link | None = None  # then all else is on its scale
    time: TimeEffects | None = None
    features: tuple[FeatureRule | None, FeatureRule | None] = None, None

    @property
    def is_implicit(self) -> bool:
        return isinstance(self.rule, EventRule)

    @property
    def rank(self) -> int:
        return self.result.U.shape[1]

    @property
    def biased(self) -> bool:
        return self.factors.U.shape[1] > self.rank


def to_arrays(model: Contents) -> Arrays:
    (U, V), result, rule = model.factors, model.result, model.rule
    arrays = {
        "row_ids": model.row_ids,
        "col_ids": model.col_ids,
        "U": U[:, : model.rank],
        "V": V[:, : model.rank],
        "mean": model.units.mean,
        "scale": model.units.scale,
        "mean_weight": model.units.weight,
        "seen_offsets": model.seen.offsets,
        "seen_columns": model.seen.indices,
        "objective": result.history["objective"],
        "seconds": result.history["seconds"],
        "converged": result.converged,
        "status": result.status,
        "backend": result.backend,
        "certificate": result.certificate,
        "residual": result.residual,
        "average": model.average,
        "link": model.link,
    }
    if model.biased:
        arrays |= {"row_bias": U[:, -1], "col_bias": V[:, -1]}
    if isinstance(rule, EventRule):
        arrays |= rule.weighting._asdict() | {
            "least_count": rule.confidence.unit,
            "mean_confidence": rule.confidence.mean,
            "row_counts": rule.counts.U,
            "col_counts": rule.counts.V,
            "mean_counts": np.array(rule.mean_counts),
        }
    elif rule is not None:
        arrays |= {
            "row_ridge": rule.ridge,
            "ridge_by_count": rule.by_count,
            "row_prior": rule.prior,
            "col_ridge": rule.col_ridge,
            "col_prior": rule.col_prior,
        }
    if isinstance(rule, RowRule) and rule.uncertainty is not None:
        noise, (row_variance, col_variance) = rule.uncertainty
        arrays |= {"noise": noise, "row_variance": row_variance, "col_variance": col_variance}
    if model.centre is not None:
        arrays |= dict(zip(_CENTRES, model.centre, strict=True))
    arrays |= saving.to_arrays(model.time, model.features)
    present = {name: on_host(array) for name, array in arrays.items() if array is not None}
    return {name: a if hasattr(a, "shape") else np.asarray(a) for name, a in present.items()}


def from_arrays(arrays: Arrays) -> Contents:
    """Checks everything, because the kernels trust the indices that they are given."""
    field = partial(_field, arrays)
    row_ids, col_ids = field("row_ids", "iuU", None), field("col_ids", "iuU", None)
    if any((ids[1:] <= ids[:-1]).any() for ids in (row_ids, col_ids)):
        raise InputError("its ids are out of order")
    rows, columns = len(row_ids), len(col_ids)
    U = field("U", "fc", rows, None)
    V, rank = field("V", U.dtype.kind, columns, U.shape[1]), U.shape[1]
    if not (U.size and V.size):
        raise InputError("its factors are empty")
    if "row_bias" in arrays or "col_bias" in arrays:
        U = np.column_stack([U, field("row_bias", "f", rows)])
        V = np.column_stack([V, field("col_bias", "f", columns)])

    offsets, seen = field("seen_offsets", "i", rows + 1), field("seen_columns", "iu", None)
    spans = offsets[0] == 0 and offsets[-1] == len(seen) and (np.diff(offsets) >= 0).all()
    if not spans or seen.min(initial=0) < 0 or seen.max(initial=0) >= columns:
        raise InputError("its list of observed cells does not fit its shape")
    pattern = Pattern(offsets.astype(np.int64), seen.astype(np.int32, copy=False), (rows, columns))

    units = Units(*(float(field(name, "f")) for name in ("mean", "scale", "mean_weight")))
    result = _result(arrays, U[:, :rank], V[:, :rank])
    rule = _event_rule(arrays, U, V) if "unseen_weight" in arrays else _row_rule(arrays, U, V)
    average = float(field("average", "f")) if "average" in arrays else None
    model = Contents(row_ids, col_ids, Factors(U, V), units, pattern, result, rule, average)
    if any(name in arrays for name in _CENTRES):
        centre = Factors(*(field(name, "f", 1, U.shape[1]) for name in _CENTRES))
        model = replace(model, centre=centre)
    if "link" in arrays:
        model = replace(model, link=Link(*field("link", "f", len(Link._fields)).tolist()))
    time, features = saving.from_arrays(arrays, field, pattern.shape, U.shape[1])
    return _from_format_1(replace(model, time=time, features=features))


def _from_format_1(model: Contents) -> Contents:
    """It kept neither the average of the data nor the columns' prior, so they are estimated."""
    (U, V), rule = model.factors, model.rule
    if model.average is None and U.dtype.kind == "f" and not model.is_implicit:
        average = model.units.mean
        if not model.biased:
            sums = HOST.sparse_product(model.seen, None, V, False)
            average = float(np.sum(U * sums, dtype=np.float64)) / max(model.seen.size, 1)
        model = replace(model, average=average)
    if isinstance(rule, RowRule) and rule.uncertainty is not None and rule.col_ridge is None:
        noise, (_, variances) = rule.uncertainty
        squares = (V / model.units.stretch(model.rank, model.biased)) ** 2 + variances
        ridge = noise / np.maximum(squares.mean(axis=0, keepdims=True), np.finfo(np.float32).tiny)
        model = replace(model, rule=rule._replace(col_ridge=ridge))
    return model


def _result(arrays: Arrays, U: np.ndarray, V: np.ndarray) -> Result:
    field = partial(_field, arrays)
    objective = field("objective", "f", None)
    return Result(
        U=U,
        V=V,
        iterations=len(objective),
        converged=bool(field("converged", "b")),
        status=str(field("status", "U")),
        history=np.rec.fromarrays(
            [objective, field("seconds", "f", len(objective))], dtype=HISTORY_DTYPE
        ),
        backend=str(field("backend", "U")),
        certificate=float(field("certificate", "f")) if "certificate" in arrays else None,
        residual=float(field("residual", "f")) if "residual" in arrays else None,
    )


def _event_rule(arrays: Arrays, U: np.ndarray, V: np.ndarray) -> EventRule:
    field = partial(_field, arrays)
    weighting = Weighting(*(float(field(name, "f")) for name in Weighting._fields))
    confidence = Confidence(float(field("least_count", "f")), float(field("mean_confidence", "f")))
    counts = Factors(field("row_counts", "f", len(U), 1), field("col_counts", "f", len(V), 1))
    per_row, per_column = field("mean_counts", "f", 2).tolist()
    positive = weighting.unseen_weight, weighting.reg, *confidence, per_row, per_column
    if (
        min(positive) <= 0
        or abs(weighting.popularity) > 1
        or U.dtype.kind != "f"
        or "row_bias" in arrays
    ):
        raise InputError("its settings for implicit feedback are impossible")
    return EventRule(weighting, confidence, counts, (per_row, per_column))


def _row_rule(arrays: Arrays, U: np.ndarray, V: np.ndarray) -> RowRule | None:
    field, width = partial(_field, arrays), U.shape[1]
    if "row_ridge" not in arrays:
        return None
    prior, col_ridge, col_prior = (
        field(name, "f", height, width) if name in arrays else None
        for name, height in (("row_prior", width + 2), ("col_ridge", 1), ("col_prior", width + 2))
    )
    uncertainty = None
    if "noise" in arrays:
        variances = Factors(
            field("row_variance", "f", *U.shape), field("col_variance", "f", *V.shape)
        )
        uncertainty = Uncertainty(float(field("noise", "f")), variances)
    ridge, by_count = field("row_ridge", "f", 1, width), bool(field("ridge_by_count", "b"))
    return RowRule(ridge, by_count, prior, uncertainty, col_ridge, col_prior)


def _field(arrays: Arrays, name: str, kinds: str, *shape: int | None) -> np.ndarray:
    if name not in arrays:
        raise InputError(f"it has no array {name!r}")
    array = arrays[name]
    fits = array.ndim == len(shape) and all(
        wanted in (None, side) for wanted, side in zip(shape, array.shape, strict=True)
    )
    if not fits or array.dtype.kind not in kinds:
        raise InputError(f"{name!r} has the type {array.dtype} and the shape {array.shape}")
    if array.dtype.kind in "fc" and name != "objective" and not np.isfinite(array).all():
        raise InputError(f"{name!r} is not finite")
    return array

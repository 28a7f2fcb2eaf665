"""What a model holds, and that as named arrays. docs/files.md lists them.

Every later release must read what this one writes.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from gnlr.backend import Array, Pattern, on_host
from gnlr.driver.units import Units
from gnlr.errors import InputError
from gnlr.solvers.problem import Factors
from gnlr.solvers.result import HISTORY_DTYPE, Result
from gnlr.solvers.row_rule import RowRule, Uncertainty

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Contents:
    row_ids: Array
    col_ids: Array
    factors: Factors  # in the user's units, with any biases as their last column
    units: Units
    seen: Pattern
    result: Result
    rule: RowRule | None  # only least squares in real numbers has one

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
    }
    if model.biased:
        arrays |= {"row_bias": U[:, -1], "col_bias": V[:, -1]}
    if rule is not None:
        arrays |= {
            "row_ridge": rule.ridge,
            "ridge_by_count": rule.by_count,
            "row_prior": rule.prior,
        }
    if rule is not None and rule.uncertainty is not None:
        noise, (row_variance, col_variance) = rule.uncertainty
        arrays |= {"noise": noise, "row_variance": row_variance, "col_variance": col_variance}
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
    return Contents(row_ids, col_ids, Factors(U, V), units, pattern, result, _rule(arrays, U, V))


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
    )


def _rule(arrays: Arrays, U: np.ndarray, V: np.ndarray) -> RowRule | None:
    field, width = partial(_field, arrays), U.shape[1]
    if "row_ridge" not in arrays:
        return None
    prior = field("row_prior", "f", width + 2, width) if "row_prior" in arrays else None
    uncertainty = None
    if "noise" in arrays:
        variances = Factors(
            field("row_variance", "f", *U.shape), field("col_variance", "f", *V.shape)
        )
        uncertainty = Uncertainty(float(field("noise", "f")), variances)
    return RowRule(
        field("row_ridge", "f", 1, width), bool(field("ridge_by_count", "b")), prior, uncertainty
    )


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

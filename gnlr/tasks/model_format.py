"""A model as named arrays. docs/formats.md lists them; every later release must read them."""

import numpy as np

from gnlr.backend import Array, Pattern, backend_of
from gnlr.errors import InputError
from gnlr.solvers.problem import Factors
from gnlr.solvers.result import HISTORY_DTYPE, Result


def to_arrays(
    row_ids: Array, col_ids: Array, factors: Factors, mean: float, seen: Pattern, result: Result
) -> dict[str, np.ndarray]:
    rank = result.U.shape[1]
    arrays = {
        "row_ids": row_ids,
        "col_ids": col_ids,
        "U": factors.U[:, :rank],
        "V": factors.V[:, :rank],
        "mean": mean,
        "seen_offsets": seen.offsets,
        "seen_columns": seen.indices,
        "objective": result.history["objective"],
        "seconds": result.history["seconds"],
        "converged": result.converged,
        "status": result.status,
        "backend": result.backend,
    }
    if factors.U.shape[1] > rank:
        arrays |= {"row_bias": factors.U[:, -1], "col_bias": factors.V[:, -1]}
    if result.certificate is not None:
        arrays["certificate"] = result.certificate
    return {name: np.asarray(backend_of(array).to_host(array)) for name, array in arrays.items()}


def from_arrays(
    arrays: dict[str, np.ndarray],
) -> tuple[Array, Array, Factors, float, Pattern, Result]:
    """Checks everything, because the kernels trust the indices that they are given."""

    def field(name: str, kinds: str, *shape: int | None) -> np.ndarray:
        if name not in arrays:
            raise InputError(f"it has no array {name!r}")
        array = arrays[name]
        fits = array.ndim == len(shape) and all(
            wanted in (None, side) for wanted, side in zip(shape, array.shape, strict=True)
        )
        if not fits or array.dtype.kind not in kinds:
            raise InputError(f"{name!r} has the type {array.dtype} and the shape {array.shape}")
        return array

    row_ids, col_ids = field("row_ids", "iuU", None), field("col_ids", "iuU", None)
    rows, columns = len(row_ids), len(col_ids)
    U = field("U", "fc", rows, None)
    V, rank = field("V", U.dtype.kind, columns, U.shape[1]), U.shape[1]
    if "row_bias" in arrays or "col_bias" in arrays:
        U = np.column_stack([U, field("row_bias", "f", rows)])
        V = np.column_stack([V, field("col_bias", "f", columns)])
    mean = float(field("mean", "f"))
    if not (U.size and V.size and all(np.isfinite(part).all() for part in (U, V, mean))):
        raise InputError("its factors are empty or not finite")
    if any((ids[1:] <= ids[:-1]).any() for ids in (row_ids, col_ids)):
        raise InputError("its ids are out of order")

    offsets, seen = field("seen_offsets", "i", rows + 1), field("seen_columns", "iu", None)
    spans = offsets[0] == 0 and offsets[-1] == len(seen) and (np.diff(offsets) >= 0).all()
    if not spans or seen.min(initial=0) < 0 or seen.max(initial=0) >= columns:
        raise InputError("its list of observed cells does not fit its shape")
    pattern = Pattern(offsets.astype(np.int64), seen.astype(np.int32, copy=False), (rows, columns))

    objective = field("objective", "f", None)
    seconds = field("seconds", "f", len(objective))
    result = Result(
        U=U[:, :rank],
        V=V[:, :rank],
        iterations=len(objective),
        converged=bool(field("converged", "b")),
        status=str(field("status", "U")),
        history=np.rec.fromarrays([objective, seconds], dtype=HISTORY_DTYPE),
        backend=str(field("backend", "U")),
        certificate=float(field("certificate", "f")) if "certificate" in arrays else None,
    )
    return row_ids, col_ids, Factors(U, V), mean, pattern, result

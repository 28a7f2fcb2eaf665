"""A model as named arrays, which this package's docstring lists. Each part saves and loads its own.

Every later release must read what this one writes, through `migrations`.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from gnlr.backend import Compact, Pattern, backend_of, on_host
from gnlr.backend.cpu.compact import NarrowColumns
from gnlr.completion.bounds import Bounds
from gnlr.completion.factorization import SIDES, Factorization, Likelihood
from gnlr.completion.likelihoods import LIKELIHOODS
from gnlr.completion.record import Record
from gnlr.completion.terms import TERMS
from gnlr.data.cells import Labels
from gnlr.data.history import History
from gnlr.data.text import is_text, packed
from gnlr.errors import InputError
from gnlr.solvers.driver.units import Units
from gnlr.solvers.parts.symmetric import width_of
from gnlr.solvers.problem import Factors
from gnlr.solvers.result import HISTORY_DTYPE, Result
from gnlr.solvers.row_rule import RowRule
from gnlr.storage.archive import Saved
from gnlr.storage.migrations import migrate_model

_UNITS = "mean", "scale", "mean_weight"
_OF_THE_RESULT = "converged", "status", "backend", "certificate", "residual", "held_out_residual"


def to_arrays(model: Factorization) -> dict[str, np.ndarray]:
    U, V = model.factors
    result = model.result
    rule = model.rule
    arrays: dict[str, Any] = {"U": U[:, : model.rank], "V": V[:, : model.rank]}
    arrays |= {"row_ids": model.ids[0], "col_ids": model.ids[1], "average": model.average}
    arrays |= {"heaviest_weight": model.units.heaviest, "alignment": model.alignment}
    arrays |= {"fitted_counts": model.fitted_counts}
    arrays |= {"numbered": np.array(model.numbered) if any(model.numbered) else None}
    arrays |= {"seen_offsets": model.seen.offsets, "seen_columns": _as_saved(model.seen)}
    arrays |= dict(zip(_UNITS, vars(model.units).values(), strict=False))
    arrays |= {name: result.history[name] for name in ("objective", "seconds")}
    arrays |= {name: getattr(result, name) for name in _OF_THE_RESULT}
    if rule is not None:
        arrays |= {"ridge_by_count": rule.by_count, "noise": rule.variances and rule.noise}
        pairs = {"ridge": rule.ridges, "prior": rule.priors, "variance": rule.variances}
        pairs |= {"noise": rule.noise_scales, "noise_prior": rule.scale_priors}
        pairs |= {"covariance": rule.covariances}
        for name, pair in pairs.items():
            arrays |= {f"{side}_{name}": x for side, x in zip(SIDES, pair or (), strict=False)}
    for side, (ids, *words) in zip(SIDES, model.labels, strict=False):
        arrays |= {f"{side}_order": ids, f"{side}_index": np.array(words)}
    history = model.history
    if history:
        arrays |= {"event_offsets": history.pattern.offsets, "event_times": history.times}
        arrays |= {"event_columns": _as_saved(history.pattern), "half_life": history.half_life}
        arrays |= {"usual_wait": history.usual_wait}
    if model.bounds:
        arrays |= model.bounds.arrays()
    if model.record:
        arrays |= model.record.arrays()
    for part in model.parts:
        arrays |= part.arrays(model)
    present = {name: on_host(array) for name, array in arrays.items() if array is not None}
    for name in [
        name for name, a in present.items() if getattr(a, "dtype", None) == np.dtype(object)
    ]:
        present[f"{name}_text"], present[f"{name}_lengths"] = packed(present.pop(name))
    return {name: a if hasattr(a, "shape") else np.asarray(a) for name, a in present.items()}


def require_loadable(model: Factorization, arrays: dict[str, np.ndarray]) -> None:
    """Of the faults that `from_arrays` finds, those that a fit might have."""
    for name, array in arrays.items():
        is_checked = (
            isinstance(array, np.ndarray) and array.dtype.kind in "fc" and name != "objective"
        )
        if is_checked and array.size and not np.isfinite([array.min(), array.max()]).all():
            raise InputError(f"the model cannot be saved, since its {name!r} is not finite")
    if not all((ids[1:] > ids[:-1]).all() for ids in model.ids):
        raise InputError("the model cannot be saved, since its ids are not distinct")


class _TwoBytes(Compact):
    dtype = np.dtype(np.uint16)

    def __init__(self, columns: Any) -> None:
        self._columns = columns

    def __len__(self) -> int:
        return self._columns.shape[0]

    def __getitem__(self, places: Any) -> np.ndarray:
        return self._columns[places].astype(self.dtype)


def _as_saved(seen: Pattern) -> Any:
    if seen.shape[1] > 1 << 16:
        return seen.indices
    if isinstance(seen.indices, NarrowColumns):
        return seen.indices.low
    if backend_of(seen.indices).is_device:
        return seen.indices.astype(np.uint16)
    return _TwoBytes(seen.indices)


def from_arrays(saved: Saved) -> Factorization:
    """Checks everything, because the kernels trust the indices that they are given."""
    migrate_model(saved)
    row_ids, col_ids = (saved.ids(f"{side}_ids") for side in SIDES)
    for ids in (row_ids, col_ids):
        saved.require(ids, lambda x: x[1:] > x[:-1], "its ids are out of order")
    rows, columns = shape = len(row_ids), len(col_ids)
    U = saved("U", rows, None, kinds="fc")
    V = saved("V", columns, U.shape[1], kinds=U.dtype.kind)
    if not (U.size and V.size):
        raise InputError("its factors are empty")
    pattern = saved.pattern("seen", shape)

    units = Units(*(float(saved(name)) for name in _UNITS))
    result = _result(saved, U, V)
    units = replace(units, heaviest=saved.optional("heaviest_weight"))
    model = Factorization((row_ids, col_ids), Factors(U, V), Likelihood(), units, pattern, result)
    if "alignment" in saved:
        model = replace(model, alignment=saved("alignment", U.shape[1], None, kinds=U.dtype.kind))
    if "fitted_counts" in saved:
        model = replace(model, fitted_counts=saved("fitted_counts", columns, kinds="i"))
    if "numbered" in saved:
        flags = zip(saved("numbered", 2, kinds="b").tolist(), model.ids, strict=True)
        model = replace(model, numbered=tuple(x and is_text(ids) for x, ids in flags))
    if "half_life" in saved:
        model = replace(model, history=_history(saved, shape))
    for term in TERMS:
        model = term.loaded(saved, model)
    rule = _rule(saved, model) if "row_ridge" in saved and U.dtype.kind == "f" else None
    model = replace(model, rule=rule, average=saved.optional("average"))
    model = replace(model, bounds=Bounds.loaded(saved, shape))
    model = replace(model, record=Record.loaded(saved, pattern.size))
    if "row_index" in saved:
        found = ((saved.ids(f"{x}_order"), saved(f"{x}_index", 2, kinds="U")) for x in SIDES)
        model = replace(model, labels=tuple(Labels(ids, *words.tolist()) for ids, words in found))
    for likelihood in LIKELIHOODS:
        model = likelihood.loaded(saved, model)
    return model


def _history(saved: Saved, shape: tuple[int, int]) -> History:
    events = saved.pattern("event", shape)
    spans = [float(saved(x)) for x in ("half_life", "usual_wait")]
    if min(spans) <= 0 or "unseen_weight" not in saved:
        raise InputError("its history is impossible")
    return History(events, saved("event_times", events.size), *spans)


def _result(saved: Saved, U: np.ndarray, V: np.ndarray) -> Result:
    objective = saved("objective", None)
    history = np.rec.fromarrays([objective, saved("seconds", len(objective))], dtype=HISTORY_DTYPE)
    ending: dict[str, Any] = {name: str(saved(name, kinds="U")) for name in ("status", "backend")}
    figures = {
        name: saved.optional(name) for name in ("certificate", "residual", "held_out_residual")
    }
    converged = bool(saved("converged", kinds="b"))
    known = ending | figures
    return Result(U=U, V=V, iterations=len(history), converged=converged, history=history, **known)


def _rule(saved: Saved, model: Factorization) -> RowRule:
    width = model.factors.U.shape[1]
    factors = zip(SIDES, model.factors, strict=True)
    ridges = [saved(f"{side}_ridge", 1, width) for side in SIDES]
    priors = [saved.optional(f"{side}_prior", width + 2, width) for side in SIDES]
    noise = saved.optional("noise")
    variances = None
    if noise is not None:
        variances = Factors(*(saved(f"{side}_variance", *X.shape) for side, X in factors))
    rule = RowRule(
        ridges, bool(saved("ridge_by_count", kinds="b")), priors, noise or 0.0, variances
    )
    if "row_covariance" in saved:
        rows, columns = model.seen.shape
        left = saved("row_covariance", rows, None)
        live = width_of(left)
        if not variances or not 0 < live <= width or live * (live + 1) != 2 * left.shape[1]:
            raise InputError("its covariances are impossible")
        right = saved("col_covariance", columns, left.shape[1])
        rule = rule._replace(covariances=Factors(left, right))
    if "row_noise" not in saved:
        return rule
    noise_scales = Factors(
        *(saved(f"{x}_noise", n, 1) for x, n in zip(SIDES, model.seen.shape, strict=True))
    )
    scale_priors = [float(saved(f"{side}_noise_prior")) for side in SIDES]
    for each in (*noise_scales, np.array(scale_priors)):
        saved.require(each, lambda x: x > 0, "its noise scales are impossible")
    return rule._replace(noise_scales=noise_scales, scale_priors=scale_priors)

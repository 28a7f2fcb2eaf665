"""Bringing what earlier releases stored up to today's form. No other file knows the old forms.

A model is a set of named arrays, and an estimator is the dict of its attributes. Whoever changes
either raises its version, adds a step here, and puts a stored example in tests/released.
"""

import math
import sys
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from gnlr.backend import HOST
from gnlr.errors import InputError
from gnlr.patterns import column_counts
from gnlr.storage.archive import FORMAT_VERSION, Saved

State = dict[str, Any]

STATE_VERSION = 1  # of an estimator; up to release 1.2.0 there was none, which counts as 0

_KNOTS = 16  # of each marginal distribution, in version 1
_IMPUTER_DEFAULTS = {
    "ordered": False,
    "fill_categories": False,
    "add_indicator": False,
    "group": None,
    "max_gap": None,
    "bounds": None,
}


def migrate_model(saved: Saved) -> None:
    """Adds the arrays that earlier formats lacked.

    Each step goes by the arrays that are there, since old pickles of a model have no version.
    """
    if int(saved.get("format_version", 0)) > FORMAT_VERSION:
        raise InputError("the model was pickled by a newer gnlr; upgrade gnlr")
    if "mean_confidence" in saved:
        _migrate_events_of_format_2(saved)
    if "row_ridge" in saved and "col_ridge" not in saved:
        saved["col_ridge"] = _column_ridge_of_format_1(saved)
    if "late_columns" in saved:
        saved["fitted_counts"] = _fitted_counts_of_format_3(saved)
    is_explicit = "unseen_weight" not in saved
    if (
        "average" not in saved
        and is_explicit
        and saved("U", None, None, kinds="fc").dtype.kind == "f"
    ):
        saved["average"] = np.asarray(_average_of_format_1(saved))


def _fitted_counts_of_format_3(saved: Saved) -> np.ndarray:
    """It said only which columns had been folded in."""
    shape = len(saved("U", None, None)), len(saved("V", None, None))
    counts = column_counts(Saved(saved).pattern("seen", shape))  # which is checked at once
    return np.where(saved("late_columns", shape[1], kinds="b"), 0, counts)


def _migrate_events_of_format_2(saved: Saved) -> None:
    """They had no ridges, and weighed a count by its natural logarithm where we now use log₂."""
    rank = saved("U", None, None).shape[1]
    saved["mean_weight"] = np.asarray(saved("mean_confidence") / math.log(2))
    saved["row_ridge"] = np.full((1, rank), saved("reg"))
    saved["ridge_by_count"] = np.asarray(False)


def _column_ridge_of_format_1(saved: Saved) -> np.ndarray:
    """For vb it is the noise over the columns' second moments. Other methods had one ridge."""
    if "noise" not in saved:
        return saved("row_ridge", 1, None)
    scale = float(saved("scale"))
    means = saved("V", None, None).astype(np.float64) / scale**0.5
    if "col_bias" in saved:
        means = np.column_stack([means, saved("col_bias", len(means)) / scale])
    moments = np.mean(means**2 + saved("col_variance", *means.shape), axis=0, keepdims=True)
    return saved("noise") / np.maximum(moments, np.finfo(np.float32).tiny)


def _average_of_format_1(saved: Saved) -> float:
    """The mean of the training values is estimated by that of their fitted values."""
    if "row_bias" in saved:
        return float(saved("mean"))
    U = saved("U", None, None)
    V = saved("V", None, U.shape[1])
    seen = Saved(saved).pattern("seen", (len(U), len(V)))  # which is checked at once
    sums = HOST.sparse_product(seen, None, V, biased=False)
    return float(np.sum(U * sums, dtype=np.float64)) / max(seen.size, 1)


def answer_to_first_pickles(restore: Callable[..., Any]) -> None:
    """Release 1.0.0 pickled a model as a call of `gnlr.tasks.model._from_arrays`."""
    module = types.ModuleType("gnlr.tasks.model")
    vars(module)["_from_arrays"] = restore
    sys.modules["gnlr.tasks"] = types.ModuleType("gnlr.tasks")
    sys.modules["gnlr.tasks.model"] = module


def migrated_state(estimator: str, state: State) -> State:
    """The attributes of a pickled estimator of the class with this name, as they are today."""
    state = dict(state)
    version = state.pop("_state_version", 0)
    if version > STATE_VERSION:
        raise InputError(f"this {estimator} was pickled by a newer gnlr; upgrade gnlr")
    if version == 0 and estimator == "LowRankImputer":
        return _imputer_of_version_0(state)
    if version == 0 and estimator == "PCA":
        return {"whiten": False} | state
    return state


def _imputer_of_version_0(state: State) -> State:
    state = _IMPUTER_DEFAULTS | state
    if "n_iter_" not in state:  # it was never fitted
        return state
    if "_fields" in state:  # release 1.0.0 filled gaps by one normal model
        state["_model"] = _part("NormalModel", state.pop("_fields"))
    elif "ordered" in state["_model"]["fields"]:
        state["_model"] = _part("TableModel", _table_model_of_1_1(state["_model"]["fields"]))
    texts = state.get("_texts", [])
    return {"_texts": texts, "_has_words": bool(texts), "_bounds": {}, "_flagged": []} | state


def _table_model_of_1_1(old: State) -> State:
    """It had no logarithms and no groups, and kept a marginal distribution for each column."""
    new = dict(old)
    new["panel"] = _part("Panel", {"ordered": new.pop("ordered")})

    centres, spreads = (old["scales"]["fields"][name] for name in ("centres", "spreads"))
    least, offsets = np.zeros((2, len(centres)))
    scales = {"centres": centres, "spreads": spreads, "least": least, "offsets": offsets}
    new["scales"] = _part("Scales", scales)

    columns = [each["fields"] for each in old["marginals"]]
    marginals = {
        "knots": _padded([column["knots"] for column in columns], _KNOTS),
        "scores": _padded([column["scores"] for column in columns], _KNOTS),
        "usual": _padded([column["usual"] for column in columns], 2),
        "bounds": _padded([column["bounds"] for column in columns], 2),
        "seen": _padded([column["knots"][[0, -1]] for column in columns], 2),
    }
    new["marginals"] = _part("Marginals", marginals)

    codes = sum(each["fields"]["codes"].shape[1] for each in old["codings"])
    new["steady"] = np.zeros(codes, bool)
    return new


def _padded(vectors: list[Any], length: int) -> np.ndarray:
    """A row for each vector, which is made up to the length with its last number."""
    rows = [np.pad(np.asarray(each, float), (0, length - len(each)), "edge") for each in vectors]
    return np.reshape(rows, (len(vectors), length))


def _part(kind: str, fields: State) -> State:
    return {"kind": kind, "fields": fields}

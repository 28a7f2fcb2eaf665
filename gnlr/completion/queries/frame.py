"""A model's entries as a pandas frame, labelled as its data was."""

import contextlib
from typing import Any

import numpy as np

from gnlr.backend import on_host
from gnlr.completion.factorization import Factorization
from gnlr.data.cells import Labels
from gnlr.data.ids import locate
from gnlr.errors import import_extra


def as_frame(dense: np.ndarray, model: Factorization) -> Any:
    pandas = import_extra("pandas", "pandas")
    indexes = []
    for side, ids in enumerate(map(on_host, model.ids)):
        given, kind, name = model.labels[side] if model.labels else Labels(ids)
        order = pandas.unique(np.append(locate(ids, given), np.arange(len(ids))))
        order = order[order >= 0]
        order, index = (
            order,
            pandas.Index(model.as_given(side, ids[order]), name=name or None),
        )
        with contextlib.suppress(TypeError, ValueError):  # a later id may be of another kind
            if kind and kind != "bool":
                index = index.astype(kind)
        if not (np.diff(order) > 0).all():
            dense = dense.take(order, axis=side)
        indexes.append(index)
    return pandas.DataFrame(dense, *indexes, copy=False)

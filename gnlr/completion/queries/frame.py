"""The ids of a model as the labels of a pandas frame, of the kinds that its data had."""

import contextlib
from typing import Any

import numpy as np

from gnlr.data.cells import Labels
from gnlr.errors import import_extra


def as_frame(dense: np.ndarray, ids: list[np.ndarray], labels: tuple[Labels, ...]) -> Any:
    pandas = import_extra("pandas", "pandas")
    indexes = []
    for side, own in enumerate(ids):
        _, kind, name = labels[side] if labels else Labels(own)
        index = pandas.Index(own, name=name or None)
        with contextlib.suppress(TypeError, ValueError):  # a later id may be of another kind
            if kind and kind != "bool":
                index = index.astype(kind)
        indexes.append(index)
    return pandas.DataFrame(dense, *indexes, copy=False)

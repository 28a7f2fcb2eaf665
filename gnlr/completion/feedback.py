"""Reading cells as ratings, or as events."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from gnlr.completion.likelihoods import BY_FEEDBACK
from gnlr.data.cells import Cells
from gnlr.errors import InputError
from gnlr.io.options import ReadOptions
from gnlr.io.read import as_cells

Reader = Callable[[Any, ReadOptions], Cells]


def read_as(
    feedback: str | None, data: Any, options: ReadOptions, read: Reader
) -> tuple[Cells, str]:
    """The cells for this feedback. If none is stated, pairs with no values are events."""
    if options.event_weights and feedback == "explicit":
        raise InputError("event_weights is for implicit feedback")
    duplicates = options.duplicates or BY_FEEDBACK[feedback or "explicit"].duplicates
    cells = read(data, replace(options, duplicates=duplicates))
    feedback = feedback or ("implicit" if cells.are_pairs else "explicit")
    return BY_FEEDBACK[feedback].usable(cells), feedback


def more_cells(feedback: str, data: Any, options: ReadOptions, read: Reader = as_cells) -> Cells:
    cells, _ = read_as(feedback, data, options, read)
    if feedback == "explicit" and not cells.has_values:
        raise InputError("the model is of explicit feedback, but this data has no column of values")
    return cells

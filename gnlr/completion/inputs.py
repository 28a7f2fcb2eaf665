"""What `complete`, `evaluate` and `fold_in` take in. Nothing else here knows of files or frames."""

import contextlib
import os
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from gnlr.backend import Array, on_host
from gnlr.backend.arrays import T
from gnlr.completion.factorization import SIDES, Factorization
from gnlr.completion.likelihoods import BY_FEEDBACK
from gnlr.completion.terms.features import GivenFeatures
from gnlr.data.cells import Cells
from gnlr.data.feature_codes import Code
from gnlr.data.ids import integers_in, joined
from gnlr.data.text import is_text
from gnlr.errors import InputError, quietly
from gnlr.io.options import IF_ANY, ReadOptions
from gnlr.io.parts import data_files, stamps
from gnlr.io.read import Reader, as_cells, can_be_read_again, with_latest_repeats
from gnlr.solvers.driver.checkpoint import Checkpoint

_DEFAULTS = ReadOptions()


class Communicator:
    """The processes that share a fit. This class has one, and `gnlr.parallel`'s has several."""

    size = 1
    leads = True  # the process that leads prints, and writes files
    gpu: int | None = None  # the one to take, if not the current one

    def together(self) -> contextlib.AbstractContextManager[None]:
        """Within this context, an error in one process is raised in all."""
        return contextlib.nullcontext()

    def allgather(self, thing: T) -> list[T]:
        return [thing]

    def read(self, data: Any, options: ReadOptions) -> Cells:
        return as_cells(data, options)

    def checkpoint(self, *arguments: Any) -> Checkpoint:
        return Checkpoint(*arguments)


def read_as(
    feedback: str | None, data: Any, options: ReadOptions = _DEFAULTS, read: Reader = as_cells
) -> tuple[Cells, str]:
    """Read cells, and return their feedback too. If none is stated, pairs or ones are events."""
    if options.event_weights and feedback == "explicit":
        raise InputError("event_weights is for implicit feedback")
    duplicates = options.duplicates or BY_FEEDBACK[feedback or "explicit"].duplicates
    cells = with_latest_repeats(read, data, replace(options, duplicates=duplicates))
    if feedback is None and not cells.are_pairs and _are_all_ones(cells):
        if cells.headings is None or cells.headings.time is None or not can_be_read_again(data):
            return BY_FEEDBACK["implicit"].usable(cells), "implicit"
        with quietly():
            return read_as("implicit", data, options, read)
    feedback = feedback or ("implicit" if cells.are_pairs else "explicit")
    return BY_FEEDBACK[feedback].usable(cells), feedback


def _are_all_ones(cells: Cells) -> bool:
    """Then all that the data says is which cells it has."""
    backend = cells.backend
    starts_otherwise = not set(on_host(cells.values[:8]).tolist()) <= {1}  # as nearly all do
    if backend.count(starts_otherwise) or backend.count(cells.pattern.size) == prod(cells.shape):
        return False
    return not backend.count(backend.xp.count_nonzero(cells.values != 1))


def more_cells(feedback: str, data: Any, options: ReadOptions, read: Reader = as_cells) -> Cells:
    cells, _ = read_as(feedback, data, options, read)
    if feedback == "explicit" and not cells.has_values:
        raise InputError("the model is of explicit feedback, but this data has no column of values")
    return cells


def options_for(model: Factorization, options: ReadOptions) -> ReadOptions:
    """Ask for any times too, if the model has learned from them."""
    if options.time is None and model.has_times:
        return replace(options, time=IF_ANY)
    if options.time is None and model.likelihood.feedback == "implicit":
        return replace(options, time=False)
    return options


def cells_for(
    model: Factorization, data: Any, options: ReadOptions | None = None, keeps_ids: bool = False
) -> Cells:
    """Read more data as the model's own was read. Baskets are numbered on from the model's."""
    cells = more_cells(model.likelihood.feedback, data, options_for(model, options or _DEFAULTS))
    if keeps_ids or not (cells.headings and cells.headings.numbers_its_rows):
        return cells
    known = on_host(model.ids[0])
    if is_text(known):
        known, is_number = integers_in(known)
        known = known[is_number]
    row_ids = cells.row_ids + int(np.max(known, initial=0))
    return replace(cells, row_ids=row_ids, headings=cells.headings._replace(numbers_its_rows=False))


def read_features(
    side: int, source: Any, ids: Array, codes: list[Code] | None = None
) -> GivenFeatures:
    """Read the features of one side's `ids`. Without `codes`, their encoding is learned."""
    from gnlr.io import feature_tables

    ids = on_host(ids)
    table = feature_tables.read_features(f"{SIDES[side]}_features", source, ids)
    return GivenFeatures(side, table, ids, codes)


def features_for(
    model: Factorization, side: int, source: Any, cells: Cells | None
) -> GivenFeatures:
    """Encode features as the model's own were, for its ids and those of any new cells."""
    name = f"{SIDES[side]}_features"
    term = model.term(name)
    if term is None:
        raise InputError(f"the model was fitted without {name}")
    ids = on_host(model.ids[side])
    if cells is not None:
        ids = joined(ids, on_host(cells.ids[side]))[0]
    return read_features(side, source, ids, term.codes)


def bytes_on_disk(data: Any) -> int:
    """It is 0 if the data is no path, or one that the reader will refuse."""
    if not isinstance(data, str | os.PathLike):
        return 0
    try:
        return sum(size for _, size, _ in stamps(data_files(data)))
    except InputError:
        return 0

"""The options of every command that reads a table."""

import dataclasses
import functools
import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Option

from gnlr.errors import InputError, whole_number
from gnlr.io.options import ReadOptions

_OPTIONS: dict[str, tuple[Any, str]] = {
    "layout": (
        str,
        "auto, triplets (row, column, value), wide (the matrix), lists (row, columns) or baskets.",
    ),
    "columns": (str | None, "Those of the triplets, as in user,item,stars or 2,0,1."),
    "skip": (str | None, "Columns to ignore, by name or position from 0, with commas between."),
    "missing": (list[str] | None, "What marks a gap, besides NA and the like, or COLUMN=MARKER."),
    "header": (bool | None, "Whether the first line names the columns."),
    "row_labels": (bool | None, "Whether a wide table's first column names the rows."),
    "decimal": (str | None, "The decimal mark: . or ,"),
    "encoding": (str | None, "Such as cp1252 or utf-16, for files that are not UTF-8."),
    "sheet": (str | None, "Of a workbook that has several, or a MATLAB variable."),
    "duplicates": (str | None, "For a repeated cell: last, mean, error, or sum, as events do."),
    "skip_lines": (str | None, "Lines to leave out, counted from 1, as in 2,5-7."),
    "event_weights": (str | None, "What each kind of event counts, as in view=1,cart=3,buy=10."),
    "time": (bool | None, "Whether to use the column of times. By default events do."),
    "time_column": (str | None, "The same, naming it, or giving its position from 0."),
}
Command = Callable[..., None]
RowFeatures = Annotated[Path | None, Option(help="A table of row ids and what is known of them.")]
ColFeatures = Annotated[Path | None, Option(help="The same for columns, such as movies.csv.")]
Lengths = Annotated[str, Option("-n", help="The length of the judged lists, or several: 5,10.")]


def lengths_in(text: str) -> np.ndarray:
    numbers = [int(x) if re.fullmatch(r"\s*[-+]?\d+\s*", x) else x for x in text.split(",")]
    lengths = [whole_number("-n", each, 1) for each in numbers]
    return np.array(lengths if lengths[1:] else lengths[0])


def reads_tables(*without: str) -> Callable[[Command], Command]:
    """Gives a command those flags, which it gets together as its argument `options`."""
    defaults = {field.name: field.default for field in dataclasses.fields(ReadOptions)}
    defaults |= {"time_column": None}
    names = [x for x in defaults if x in _OPTIONS and x.removesuffix("_column") not in without]

    def flag(name: str) -> inspect.Parameter:
        kind, words = _OPTIONS[name]
        annotation = Annotated[kind, Option(help=words)]  # type: ignore[valid-type]
        return inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=defaults[name], annotation=annotation
        )

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def wrapped(**given: Any) -> None:
            chosen = {name: given.pop(name) for name in names}
            chosen["time"] = chosen.pop("time_column", None) or chosen.get("time")
            for name in ("columns", "skip"):
                if chosen.get(name) is not None:
                    chosen[name] = chosen[name].split(",")
            chosen["skip_lines"] = chosen["skip_lines"] and _line_numbers(chosen["skip_lines"])
            if chosen.get("event_weights") is not None:
                chosen["event_weights"] = _kinds(chosen["event_weights"])
            command(**given, options=ReadOptions(**chosen))

        own = [p for p in inspect.signature(command).parameters.values() if p.name != "options"]
        parameters = [*own, *map(flag, names)]
        wrapped.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        wrapped.__annotations__ = {each.name: each.annotation for each in parameters}
        return wrapped

    return decorate


def _line_numbers(text: str) -> list[int]:
    spans = [re.fullmatch(r"\s*(\d{1,7})(?:-(\d{1,7}))?\s*", each) for each in text.split(",")]
    if not all(span and int(span[1]) <= int(span[2] or span[1]) for span in spans):
        raise InputError(f"--skip-lines takes line numbers, as in 2,5-7, not {text!r}")
    return [n for span in spans if span for n in range(int(span[1]), int(span[2] or span[1]) + 1)]


def _kinds(text: str) -> dict[str, float]:
    pairs = [re.fullmatch(r"\s*(\S.*?)\s*=\s*(\d+\.?\d*|\.\d+)\s*", x) for x in text.split(",")]
    kinds = {pair[1].lower(): float(pair[2]) for pair in pairs if pair}
    if len(kinds) < len(pairs):
        raise InputError(
            "--event-weights takes each kind once, with a number that is not negative, as in "
            f"view=1,cart=3,buy=10, not {text!r}"
        )
    return kinds

"""The options of every command that reads a table."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

from typer import Option

from gnlr.io.options import ReadOptions

_OPTIONS: dict[str, tuple[Any, str]] = {
    "layout": (
        str,
        "auto, triplets (row, column, value), wide (the matrix) or lists (row, columns).",
    ),
    "columns": (str | None, "Those of the triplets, as in user,item,stars or 2,0,1."),
    "skip": (str | None, "Columns to ignore, by name or position from 0, with commas between."),
    "missing": (list[str] | None, "What marks a gap, besides NA and the like."),
    "header": (bool | None, "Whether the first line names the columns."),
    "row_labels": (bool | None, "Whether a wide table's first column names the rows."),
    "decimal": (str | None, "The decimal mark: . or ,"),
    "encoding": (str | None, "Such as cp1251, for text that is not Unicode."),
    "sheet": (str | None, "Of a workbook that has several."),
    "duplicates": (str | None, "For a repeated cell: last, mean, error, or sum, as events do."),
}
Command = Callable[..., None]


def reads_tables(*without: str) -> Callable[[Command], Command]:
    """Gives a command those flags, which it gets together as its argument `options`."""
    fields = [field for field in dataclasses.fields(ReadOptions) if field.name not in without]

    def flag(field: dataclasses.Field[Any]) -> inspect.Parameter:
        kind, words = _OPTIONS[field.name]
        annotation = Annotated[kind, Option(help=words)]  # type: ignore[valid-type]
        return inspect.Parameter(
            field.name, inspect.Parameter.KEYWORD_ONLY, default=field.default, annotation=annotation
        )

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def wrapped(**given: Any) -> None:
            chosen = {field.name: given.pop(field.name) for field in fields}
            for name in ("columns", "skip"):
                if chosen.get(name) is not None:
                    chosen[name] = chosen[name].split(",")
            command(**given, options=ReadOptions(**chosen))

        own = [p for p in inspect.signature(command).parameters.values() if p.name != "options"]
        parameters = [*own, *map(flag, fields)]
        wrapped.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        wrapped.__annotations__ = {each.name: each.annotation for each in parameters}
        return wrapped

    return decorate

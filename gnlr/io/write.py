"""Writing tables."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from pathlib import Path

from gnlr.io.deferred import pl
from gnlr.io.files import replacing
from gnlr.io.formats.spreadsheet import write_sheet

_FORMULA = r"(?s)^([\t\r]|\s*[-=+@].)"
_PLAIN_NUMBER = r"^\s*[-+]?([0-9.,][0-9.,]*([eE][-+]?[0-9]+)?)\s*$"
_ROWS_AT_ONCE = 100_000


def write_table(
    names: Sequence[str],
    columns: Sequence[pl.Series],
    path: Path | None,
    separator: str = ",",
    title: Sequence[str] = (),
) -> None:
    """To standard output, or to a file: Parquet, a workbook or text, by its name."""
    suffix = "" if path is None else path.suffix.lower()
    table = pl.DataFrame({str(k): column for k, column in enumerate(columns)})
    if path is not None and suffix in (".parquet", ".xlsx"):
        with replacing(path) as file:
            if suffix == ".xlsx":
                write_sheet(
                    file,
                    [*([line] for line in title), *([names] if any(names) else []), *table.rows()],
                )
            else:
                unique = len(set(names)) == len(names)
                table.rename(
                    dict(zip(table.columns, names, strict=True)) if unique else {}
                ).write_parquet(file)
        return

    separator, to_terminal = (
        "\t" if suffix == ".tsv" else separator,
        path is None and sys.stdout.isatty(),
    )
    parts = [pl.DataFrame({"0": [line]}) for line in title if line.strip()]
    parts += [pl.DataFrame([list(names)], orient="row")] if any(names) else []
    texts = (
        _inert(piece, to_terminal).write_csv(include_header=False, separator=separator)
        for piece in (*parts, *table.iter_slices(_ROWS_AT_ONCE))
    )
    if path is None:
        sys.stdout.writelines(texts)
        return
    with replacing(path) as file:
        file.writelines(text.encode() for text in texts)


def _inert(table: pl.DataFrame, to_terminal: bool) -> pl.DataFrame:
    """A spreadsheet would run =1+1 as a formula, and a terminal obey an escape character."""

    def guarded(name: str) -> pl.Expr:
        text = pl.col(name)
        text = text.str.replace_all(r"\p{Cc}", "\ufffd") if to_terminal else text
        risky = text.str.contains(_FORMULA) & ~text.str.contains(_PLAIN_NUMBER)
        return pl.when(risky).then("'" + text).when(text != "").then(text).alias(name)

    return table.with_columns(
        guarded(name) for name, kind in table.schema.items() if kind == pl.String
    )

"""Writing tables."""

from __future__ import annotations

import itertools
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO

from gnlr.deferred import pl
from gnlr.io.files import replacing
from gnlr.io.write_sheet import write_sheet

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
    write_pieces(names, [columns], path, separator, title)


def write_pieces(
    names: Sequence[str],
    pieces: Iterable[Sequence[pl.Series]],
    path: Path | None,
    separator: str = ",",
    title: Sequence[str] = (),
) -> None:
    """The same for a table that comes some rows at a time, and is never held whole."""
    suffix = "" if path is None else path.suffix.lower()
    tables = (pl.DataFrame({str(k): each for k, each in enumerate(piece)}) for piece in pieces)
    tables = (table.cast({pl.Enum: pl.String}) for table in tables)
    if path is None:
        sys.stdout.writelines(_texts(names, tables, separator, title, sys.stdout.isatty()))
        return
    with replacing(path) as file:
        if suffix == ".xlsx":
            heading = [*([line] for line in title), *([names] if any(names) else [])]
            write_sheet(file, heading, tables)
        elif suffix == ".parquet":
            try:
                _write_parquet(file, names, tables)
            except pl.exceptions.PolarsError as error:
                raise OSError(str(error).partition("\n")[0]) from None
        else:
            texts = _texts(names, tables, "\t" if suffix == ".tsv" else separator, title, False)
            file.writelines(text.encode() for text in texts)


def _write_parquet(file: IO[bytes], names: Sequence[str], tables: Iterable[pl.DataFrame]) -> None:
    """Polars cannot add to a file, but it can stream several into one."""
    with tempfile.TemporaryDirectory() as folder:
        parts = []
        for number, table in enumerate(tables):
            parts.append(Path(folder, str(number)))
            table.columns = list(names) if len(set(names)) == len(names) else table.columns
            table.write_parquet(parts[-1], compression="lz4")
        scans = [pl.scan_parquet(part, glob=False) for part in parts]
        pl.concat(scans, how="vertical_relaxed").sink_parquet(file)


def _texts(
    names: Sequence[str],
    tables: Iterable[pl.DataFrame],
    separator: str,
    title: Sequence[str],
    to_terminal: bool,
) -> Iterator[str]:
    heading = [pl.DataFrame({"0": [line]}) for line in title if line.strip()]
    heading += [pl.DataFrame([list(names)], orient="row")] if any(names) else []
    for table in itertools.chain(heading, tables):
        for piece in table.iter_slices(_ROWS_AT_ONCE):
            yield _inert(piece, to_terminal).write_csv(include_header=False, separator=separator)


def disarmed(text: pl.Series) -> pl.Series:
    """A spreadsheet would run =1+1 as a formula."""
    return pl.select(_disarmed(pl.lit(text))).to_series()


def _disarmed(text: pl.Expr) -> pl.Expr:
    risky = text.str.contains(_FORMULA) & ~text.str.contains(_PLAIN_NUMBER)
    return pl.when(risky).then("'" + text).when(text != "").then(text)


def _inert(table: pl.DataFrame, to_terminal: bool) -> pl.DataFrame:
    """A terminal would also obey an escape character."""

    def guarded(name: str) -> pl.Expr:
        text = pl.col(name)
        return _disarmed(text.str.replace_all(r"\p{Cc}", "\ufffd") if to_terminal else text).alias(
            name
        )

    return table.with_columns(
        guarded(name) for name, kind in table.schema.items() if kind == pl.String
    )

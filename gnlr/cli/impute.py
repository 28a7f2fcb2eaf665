"""`gnlr impute`."""

import sys
import warnings
from functools import partial
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

from gnlr.applications.imputation.categories import Labels, is_category, labels_of
from gnlr.applications.imputation.fit import fit_table
from gnlr.applications.imputation.held_out import expected_errors
from gnlr.applications.imputation.marginals import kind_of, nearest_possible
from gnlr.applications.imputation.model import MixedTable
from gnlr.cli.messages import printable
from gnlr.cli.reading import reads_tables
from gnlr.errors import InputError
from gnlr.io.deferred import pl
from gnlr.io.files import check_output
from gnlr.io.options import ReadOptions
from gnlr.io.records.reading import Records
from gnlr.io.records.writing import Fill, spelled, write_filled

_MOST_LISTED = 200  # columns, beyond which only those with a note are


@reads_tables("layout", "columns", "duplicates", "time")
def impute(
    table: Annotated[Path, Argument(help="A table with a row for each record.")],
    output: Annotated[Path, Option("-o", "--output", help="CSV, .tsv, .parquet or .xlsx.")],
    ordered: Annotated[
        bool, Option("--ordered", help="Neighbouring rows are neighbours in time.")
    ] = False,
    fill_categories: Annotated[
        bool, Option("--fill-categories", help="Fill the gaps in columns of categories too.")
    ] = False,
    rank: Annotated[int | None, Option(help="The most components; by default 32.")] = None,
    seed: Annotated[int, Option(help="For the start.")] = 0,
    device: Annotated[str, Option(help="auto, cpu or cuda.")] = "auto",
    threads: Annotated[int | None, Option(help="By default, one for each core.")] = None,
    *,
    options: ReadOptions,
) -> None:
    """Fill the gaps in a table's numeric columns. Every other cell stays as it was."""
    check_output(output, table)
    records = Records(table, options)
    if not records.numeric and not fill_categories:
        raise InputError(
            f"{table} has no numeric columns; to fill its text, pass --fill-categories"
        )
    given = MixedTable(records.numbers, [labels_of(records.words(k)) for k in records.textual])
    fit = partial(fit_table, rank=rank, ordered=ordered, fill_categories=fill_categories)
    fit = partial(fit, seed=seed, device=device, threads=threads)

    def filled(table: MixedTable, progress: bool = False) -> MixedTable:
        numbers, texts = fit(table, progress=progress).fill(table, threads)
        for new, old in zip(numbers.T, table.numbers.T, strict=True):
            new[np.isnan(old)] = nearest_possible(new[np.isnan(old)], old[~np.isnan(old)])
        return MixedTable(numbers, texts)

    fills = _fills(records, given, filled(given, sys.stderr.isatty()))
    write_filled(records, fills, output)
    with warnings.catch_warnings(action="ignore"):  # the fit proper has given them
        errors = expected_errors(given, filled, ordered, seed)
    for line in _report(records, given, fills, *errors):
        print(printable(line.rstrip()))
    print(f"saved  {output}")


def _fills(records: Records, given: MixedTable, filled: MixedTable) -> dict[int, Fill]:
    fills = {}
    for field, old, new in zip(records.numeric, given.numbers.T, filled.numbers.T, strict=True):
        if (gaps := np.isnan(old)).any():
            written = records.table.text(field).gather(records.rows[~gaps])
            fills[field] = Fill(records.rows[gaps], spelled(new[gaps], old[~gaps], written))
    for field, before, after in zip(records.textual, given.texts, filled.texts, strict=True):
        if (gaps := before.codes != after.codes).any():
            fills[field] = Fill(
                records.rows[gaps], pl.Series(after.levels).gather(after.codes[gaps])
            )
    return fills


def _report(
    records: Records, given: MixedTable, fills: dict[int, Fill], rmse: np.ndarray, wrong: np.ndarray
) -> list[str]:
    found = dict.fromkeys(range(len(records.table.layout.names)), ("skipped, as asked", ""))
    for field, values, error in zip(records.numeric, given.numbers.T, rmse, strict=True):
        known = values[~np.isnan(values)]
        spread = np.std(known / (size := abs(known).max() or 1)) * size
        found[field] = kind_of(known), f"±{error:.3g}, where the column varies by ±{spread:.3g}"
        if np.isnan(error):
            found[field] = found[field][0], "unknown: too few cells to hold out"
    for field, text, share in zip(records.textual, given.texts, wrong, strict=True):
        found[field] = _kind_of_text(text), "unknown" if np.isnan(share) else f"{share:.0%} wrong"
    table = [("column", "taken for", "filled", "error on held-out cells")] + [
        (
            records.name(k)[:30],
            kind,
            f"{len(fills[k].rows):,}" if k in fills else "0",
            error * (k in fills),
        )
        for k, (kind, error) in found.items()
        if len(found) <= _MOST_LISTED or k in records.notes
    ]
    widths = [max(len(row[k]) for row in table) for k in range(3)]
    lines = ["{0:{4}}  {1:{5}}  {2:>{6}}  {3}".format(*row, *widths) for row in table]
    lines += [f"note   {records.name(k)!r}: {note}" for k, note in sorted(records.notes.items())]
    for kind in dict.fromkeys(records.asides.values()):
        numbers = [records.table.lines[row] for row, x in records.asides.items() if x == kind]
        place = "line" if records.table.is_text else "row"
        more = f" and {len(numbers) - 1:,} more" * (len(numbers) > 1)
        lines.append(f"kept   {place} {numbers[0]}{more}: {kind}, left out of the fit")
    counts = [
        sum(len(fills[k].rows) for k in fills.keys() & set(x))
        for x in (records.numeric, records.textual)
    ]
    others = f", and {counts[1]:,} categories" * bool(counts[1])
    return [
        *lines,
        f"filled {counts[0]:,} cells in {len(records.numeric):,} numeric columns{others}",
    ]


def _kind_of_text(text: Labels) -> str:
    if not text.levels:
        return "empty"
    return f"{len(text.levels):,} categories" if is_category(text) else "ids or free text, unused"

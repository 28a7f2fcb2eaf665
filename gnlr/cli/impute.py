"""`gnlr impute`."""

import sys
import warnings
from functools import partial
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

from gnlr.applications.imputation.categories import labels_of
from gnlr.applications.imputation.held_out import expected_errors
from gnlr.applications.imputation.marginals import nearest_possible
from gnlr.applications.imputation.model import MixedTable
from gnlr.applications.imputation.training import fit_table
from gnlr.cli.impute_report import report_lines
from gnlr.cli.messages import printable
from gnlr.cli.reading import reads_tables
from gnlr.errors import InputError
from gnlr.io.deferred import pl
from gnlr.io.files import check_output
from gnlr.io.options import ReadOptions
from gnlr.io.records.reading import Records
from gnlr.io.records.writing import Fill, spelled, write_filled


@reads_tables("layout", "columns", "duplicates", "time", "event_weights")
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
    for line in report_lines(records, given, fills, *errors):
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

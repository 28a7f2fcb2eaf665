"""`gnlr impute`."""

import contextlib
import itertools
import re
import sys
from functools import partial
from pathlib import Path
from typing import Annotated

import numpy as np
import pyarrow as pa
from typer import Argument, Option

from gnlr.cli.impute_report import MOST_LISTED, report_lines
from gnlr.cli.messages import printable
from gnlr.cli.reading import reads_tables
from gnlr.errors import InputError, quietly, whole_number
from gnlr.files import check_output
from gnlr.io.formats.spreadsheet import MOST_ROWS
from gnlr.io.options import ReadOptions, find_columns
from gnlr.io.records.reading import Records
from gnlr.io.records.spelling import Spelling
from gnlr.io.records.writing import Fills, write_draws, write_filled
from gnlr.io.tables import arrow
from gnlr.solvers.driver.supervisor import progress_bar
from gnlr.tabular.imputation.categories import labels_of
from gnlr.tabular.imputation.draws import drawn_tables
from gnlr.tabular.imputation.held_out import expected_errors
from gnlr.tabular.imputation.marginals import nearest_possible
from gnlr.tabular.imputation.model import TableModel
from gnlr.tabular.imputation.table import Bounds, MixedTable, with_bounds
from gnlr.tabular.imputation.training import Settings, fit_table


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
    draws: Annotated[
        int | None,
        Option(help="Write so many tables of draws, one below the other, for Rubin's rules."),
    ] = None,
    group: Annotated[str | None, Option(help="The column that names the units of a panel.")] = None,
    max_gap: Annotated[int | None, Option(help="Leave longer runs of gaps empty.")] = None,
    bounds: Annotated[
        list[str] | None, Option(help="Where a column's gaps lie, as in lead=0:0.5 or age=18:")
    ] = None,
    rank: Annotated[int | None, Option(help="The most components; by default 32.")] = None,
    seed: Annotated[int, Option(help="For the start, and for the draws.")] = 0,
    device: Annotated[str, Option(help="auto, cpu or cuda.")] = "auto",
    threads: Annotated[int | None, Option(help="By default, one for each core.")] = None,
    *,
    options: ReadOptions,
) -> None:
    """Fill the gaps in a table's numeric columns. Every other cell stays as it was."""
    check_output(output, table)
    if draws is not None:
        whole_number("--draws", draws, 1)
    is_shown = sys.stderr.isatty()
    with progress_bar("the table", is_shown) as show:
        records = Records(table, options, group)
        show(1, "read")
    if output.suffix.lower() == ".xlsx" and (draws or 0) * len(records.rows) >= MOST_ROWS:
        raise InputError(f"a workbook holds at most {MOST_ROWS:,} rows; write CSV or Parquet")
    if not records.numeric and not fill_categories:
        raise InputError(
            f"{table} has no numeric columns; to fill its text, pass --fill-categories"
        )
    fields = [*records.numeric, *records.textual]
    texts = [labels_of(records.words(k)) for k in records.textual]
    own = None if records.limits is None else Bounds(*records.limits)
    given = MixedTable(records.numbers, texts, list(map(records.name, fields)), own)
    bounded = {_column("--bounds", k, records): ends for k, ends in map(_bounds_in, bounds or ())}
    given = with_bounds(given, bounded)
    unit = None if group is None else _column("--group", group, records)
    settings = Settings(rank, ordered, fill_categories, unit, max_gap)
    settings = settings._replace(seed=seed, device=device, threads=threads, progress=is_shown)
    model = fit_table(given, settings)
    wanted = np.isnan(given.numbers)
    spell = partial(_fills, records, Spelling(records) if records.numeric else None, given)

    if draws is not None:
        pieces = (spell(each, wanted) for each in drawn_tables(model, given, draws, settings))
        fills = next(pieces)
        write_draws(records, itertools.chain([fills], pieces), output)
        errors = None
    else:
        if own is not None:  # a cell such as <0.5 says more than a fill would
            wanted &= np.isinf(own).all(axis=0) | np.isin(np.arange(wanted.shape[1]), list(bounded))
        fills = spell(_possible(model.fill(given, threads, is_shown), given), wanted)
        write_filled(records, fills, output)
        errors = _errors(model, given, settings) if len(fields) <= MOST_LISTED else None
    for line in report_lines(records, given, model, fills, errors):
        print(printable(line.rstrip()))
    print(f"saved  {output}" + f", with {draws} draws" * (draws is not None))


def _column(flag: str, name: str, records: Records) -> int:
    """As a `MixedTable` counts them."""
    (field,) = find_columns(flag, name, records.table.layout.names)
    fields = records.numeric + records.textual
    if field not in fields:
        raise InputError(f"{flag} has the column {name!r}, which is skipped")
    return fields.index(field)


def _bounds_in(text: str) -> tuple[str, list[float | None]]:
    with contextlib.suppress(ValueError):
        found = re.fullmatch(r"(.+)=([^=:]*):([^=:]*)", text)
        if found:
            return found[1], [float(end) if end.strip() else None for end in found.groups()[1:]]
    raise InputError(f"--bounds takes COLUMN=LOW:HIGH, as in lead=0:0.5 or age=18:, not {text!r}")


def _possible(filled: MixedTable, given: MixedTable) -> MixedTable:
    return filled._replace(numbers=nearest_possible(filled.numbers, given))


def _errors(model: TableModel, given: MixedTable, settings: Settings) -> np.ndarray:
    def filled(table: MixedTable) -> MixedTable:
        refitted = fit_table(table, settings._replace(max_gap=None, progress=False))
        return _possible(refitted.fill(table, settings.threads), table)

    order = model.panel.arranged(given)[1]
    table = given if order is None else given.rows(order)
    with quietly():  # the fit proper has given them
        return np.concat(
            expected_errors(table, filled, settings.ordered, model.scales, settings.seed)
        )


def _fills(
    records: Records,
    spelling: Spelling | None,
    given: MixedTable,
    filled: MixedTable,
    wanted: np.ndarray,
) -> Fills:
    rows, columns = cells = np.nonzero(wanted & ~np.isnan(filled.numbers))
    found = [(rows, np.array(records.numeric, int)[columns], arrow.text_of([]))]
    if spelling is not None:
        bounds = given.bounds and given.bounds.at(cells)
        found[0] = *found[0][:2], spelling.spelled(filled.numbers[cells], columns, bounds)
    for field, before, after in zip(records.textual, given.texts, filled.texts, strict=True):
        rows = np.flatnonzero((before.codes < 0) & (after.codes >= 0))
        words = arrow.text_of([after.levels[code] for code in after.codes[rows]])
        found.append((rows, np.full(len(rows), field), words))
    all_rows, fields, texts = zip(*found, strict=True)
    return Fills(records.rows[np.concat(all_rows)], np.concat(fields), pa.concat_arrays(texts))

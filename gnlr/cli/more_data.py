"""`gnlr evaluate` and `gnlr fold-in`, which bring more cells to a saved model."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import gnlr
from gnlr.cli.query import ModelFile
from gnlr.cli.reading import ColFeatures, Lengths, RowFeatures, lengths_in, reads_tables
from gnlr.cli.report import figures_in_words, list_report
from gnlr.completion.evaluate import error_figures
from gnlr.completion.model import cells_for, entries_of
from gnlr.data.observations import wrap
from gnlr.io.files import check_output
from gnlr.io.options import ReadOptions
from gnlr.io.parts import data_files


@reads_tables()
def evaluate(
    model: ModelFile,
    test: Annotated[Path, Argument(help="Held-out cells, in any layout that fit reads.")],
    n: Lengths = "10",
    as_json: Annotated[bool, Option("--json", help="Print the figures as JSON.")] = False,
    *,
    options: ReadOptions,
) -> None:
    """Judge a model by cells that it was not fitted to, beside the obvious rival."""
    lengths, fitted = lengths_in(n), gnlr.load(model)
    entries_of(fitted).require_real("evaluate")
    cells = cells_for(fitted, test, options)
    figures, errors = list_report(fitted, cells, lengths), error_figures(fitted, cells)
    figures["baseline"] |= errors.pop("baseline")
    print(json.dumps(figures | errors) if as_json else figures_in_words(figures | errors))


@reads_tables()
def fold_in(
    model: ModelFile,
    data: Annotated[
        Path | None, Argument(help="All the cells of the new rows and columns.")
    ] = None,
    *,
    output: Annotated[Path, Option("-o", "--output", help="Save the larger model here.")],
    row_features: RowFeatures = None,
    col_features: ColFeatures = None,
    options: ReadOptions,
) -> None:
    """Add rows and columns to a model, with no refit."""
    check_output(output, row_features, col_features, *data_files(data) if data else ())
    before = gnlr.load(model)
    after = before.fold_in(
        data and wrap(cells_for(before, data, options)),
        row_features=row_features,
        col_features=col_features,
    )
    after.save(output)
    rows, cols = len(after.row_ids) - len(before.row_ids), len(after.col_ids) - len(before.col_ids)
    print(f"added  {rows:,} rows and {cols:,} columns\nsaved  {output}")

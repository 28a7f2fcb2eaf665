"""`gnlr evaluate` and `gnlr fold-in`, which bring more cells to a saved model."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import gnlr
from gnlr.cli.query import ModelFile
from gnlr.cli.reading import ColFeatures, RowFeatures, reads_tables
from gnlr.cli.report import figures_in_words
from gnlr.completion.model import cells_for
from gnlr.data.observations import wrap
from gnlr.io.files import check_output
from gnlr.io.options import ReadOptions
from gnlr.io.parts import data_files


@reads_tables()
def evaluate(
    model: ModelFile,
    test: Annotated[Path, Argument(help="Held-out cells, in any layout that fit reads.")],
    n: Annotated[int, Option("-n", help="The length of each row's list.")] = 10,
    as_json: Annotated[bool, Option("--json", help="Print the figures as JSON.")] = False,
    *,
    options: ReadOptions,
) -> None:
    """Judge a model by cells that it was not fitted to, beside the obvious rival."""
    fitted = gnlr.load(model)
    figures = gnlr.evaluate(fitted, _read_for(fitted, test, options), n=n)
    print(json.dumps(figures) if as_json else figures_in_words(figures, n))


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
        data and _read_for(before, data, options),
        row_features=row_features,
        col_features=col_features,
    )
    after.save(output)
    rows, cols = len(after.row_ids) - len(before.row_ids), len(after.col_ids) - len(before.col_ids)
    print(f"added  {rows:,} rows and {cols:,} columns\nsaved  {output}")


def _read_for(model: gnlr.Model, path: Path, options: ReadOptions) -> gnlr.Observations:
    return wrap(cells_for(model, path, options))

"""`gnlr evaluate`, `gnlr fold-in` and `gnlr forget`, which judge or change a saved model."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import gnlr
from gnlr.cli.query import Device, KeepSeen, ModelFile
from gnlr.cli.reading import ColFeatures, Lengths, RowFeatures, lengths_in, reads_tables
from gnlr.cli.report import baseline_name, figures_in_words, list_report
from gnlr.completion.evaluate import error_figures
from gnlr.completion.inputs import cells_for
from gnlr.completion.model import entries_of, factorization_of, folded_in
from gnlr.files import check_output
from gnlr.io.options import ReadOptions
from gnlr.io.parts import data_files


@reads_tables()
def evaluate(
    model: ModelFile,
    test: Annotated[Path, Argument(help="Held-out cells, in any layout that fit reads.")],
    n: Lengths = "10",
    keep_seen: KeepSeen = False,
    as_json: Annotated[bool, Option("--json", help="Print the figures as JSON.")] = False,
    device: Device = "cpu",
    *,
    options: ReadOptions,
) -> None:
    """Judge a model by cells that it was not fitted to, beside the obvious rival."""
    lengths = lengths_in(n)
    fitted = gnlr.load(model, device=device)
    entries_of(fitted).require_real("evaluate")
    cells = cells_for(factorization_of(fitted), test, options)
    figures = list_report(fitted, cells, lengths, keep_seen=keep_seen)
    errors = error_figures(fitted, cells)
    figures["baseline"] |= errors.pop("baseline")
    context = {"n": lengths, "baseline_is": baseline_name(fitted, keep_seen=keep_seen)}
    print(json.dumps(figures | errors) if as_json else figures_in_words(figures | errors | context))


@reads_tables()
def fold_in(
    model: ModelFile,
    data: Annotated[
        Path | None, Argument(help="New cells, of known or new rows and columns.")
    ] = None,
    *,
    output: Annotated[Path, Option("-o", "--output", help="Save the larger model here.")],
    row_features: RowFeatures = None,
    col_features: ColFeatures = None,
    replace: Annotated[
        bool, Option("--replace", help="The data is the whole history of each of its rows.")
    ] = False,
    options: ReadOptions,
) -> None:
    """Add cells, rows and columns to a model, with no refit."""
    check_output(output, row_features, col_features, *data_files(data) if data else ())
    before = gnlr.load(model)
    features = options.for_features(row_features), options.for_features(col_features)
    after, changes = folded_in(before, data, features, replace, options)
    after.save(output)
    print(f"added     {_both(_more_ids(after, before))}")
    print(f"{'replaced' if replace else 'updated ':8}  {_both(changes)}")
    print(f"saved     {output}")


def forget(
    model: ModelFile,
    ids: Annotated[list[str], Argument(help="Row ids, such as users.")],
    output: Annotated[Path, Option("-o", "--output", help="Save the smaller model here.")],
    cols: Annotated[bool, Option("--cols", help="The ids are of columns.")] = False,
) -> None:
    """Remove rows from a model: their ids, factors, cells and times."""
    check_output(output)
    before = gnlr.load(model)
    after = before.without(cols=ids) if cols else before.without(ids)
    after.save(output)
    print(f"forgot  {_both(_more_ids(before, after))}\nsaved   {output}")


def _more_ids(larger: gnlr.Model, smaller: gnlr.Model) -> list[int]:
    return [len(larger.row_ids) - len(smaller.row_ids), len(larger.col_ids) - len(smaller.col_ids)]


def _both(counts: Sequence[int]) -> str:
    return f"{counts[0]:,} rows and {counts[1]:,} columns"

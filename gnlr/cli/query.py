"""`gnlr predict` and `gnlr recommend`."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

from gnlr.cli.reading import reads_tables
from gnlr.completion.model import load
from gnlr.io.deferred import pl
from gnlr.io.files import check_output
from gnlr.io.options import ReadOptions
from gnlr.io.parts import data_files
from gnlr.io.read import read_fields
from gnlr.io.records import read_titles
from gnlr.io.write import write_table

ModelFile = Annotated[Path, Argument(help="A model saved by gnlr fit -o.")]
Output = Annotated[Path | None, Option("-o", "--output", help="CSV, .tsv, .parquet or .xlsx.")]


@reads_tables("duplicates")
def predict(
    model: ModelFile,
    pairs: Annotated[Path, Argument(help="Lines of (row id, column id), in any layout fit reads.")],
    output: Output = None,
    std: Annotated[bool, Option("--std", help="Add each prediction's standard deviation.")] = False,
    clip: Annotated[
        tuple[float, float] | None, Option(metavar="LOW HIGH", help="Keep predictions in a range.")
    ] = None,
    *,
    options: ReadOptions,
) -> None:
    """Predict the entry of each pair, in the order given."""
    check_output(output, model, *data_files(pairs))
    fitted = load(model)
    rows, cols = read_fields(pairs, 2, options)
    answer = fitted.predict(rows, cols, clip=clip, return_std=std)
    table = {"row": rows, "col": cols, "prediction": answer[0] if std else answer}
    if np.iscomplexobj(answer):
        table |= {"prediction": answer.real, "imaginary": answer.imag}
    _write(table | ({"std": answer[1]} if std else {}), output)


def recommend(
    model: ModelFile,
    ids: Annotated[list[str], Argument(help="Row ids, such as users.")],
    n: Annotated[int, Option("-n", help="How many for each.")] = 10,
    labels: Annotated[Path | None, Option(help="Column ids and titles, as in movies.csv.")] = None,
    output: Output = None,
) -> None:
    """List each row's best columns, leaving out those it has in the data."""
    check_output(output, model, labels)
    cols, scores = load(model).recommend(ids, n=n)
    rows = np.repeat(ids, [len(best) for best in cols])
    table = {"row": rows, "col": np.concat(cols), "score": np.concat(scores)}
    if labels is not None:
        titles = read_titles(labels)
        table["title"] = np.array([titles.get(str(col), "") for col in table["col"]], str)
    _write(table, output)


def _write(table: dict[str, Any], output: Path | None) -> None:
    write_table(list(table), [pl.Series(column) for column in table.values()], output)

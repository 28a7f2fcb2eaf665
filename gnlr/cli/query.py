"""`gnlr predict` and `gnlr recommend`."""

from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

from gnlr.cli.paths import check_output
from gnlr.tasks.model import load

ModelFile = Annotated[Path, Argument(help="A model saved by gnlr fit -o.")]
Output = Annotated[Path | None, Option("-o", "--output", help="Write the CSV to this file.")]


def predict(
    model: ModelFile,
    pairs: Annotated[Path, Argument(help="Lines of (row id, column id), in any layout fit reads.")],
    output: Output = None,
    clip: Annotated[
        tuple[float, float] | None, Option(metavar="LOW HIGH", help="Keep predictions in a range.")
    ] = None,
) -> None:
    """Predict the entry of each pair, in the order given."""
    from gnlr.io.text import read_fields
    from gnlr.io.write import write_csv

    check_output(output, model, pairs)
    fitted = load(model)
    rows, cols = read_fields(pairs, roles=2)
    predictions = fitted.predict(rows, cols, clip=clip)
    write_csv({"row": rows, "col": cols, "prediction": predictions}, output)


def recommend(
    model: ModelFile,
    ids: Annotated[list[str], Argument(help="Row ids, such as users.")],
    n: Annotated[int, Option("-n", help="How many for each.")] = 10,
    output: Output = None,
) -> None:
    """List each row's best columns, leaving out those it has in the data."""
    from gnlr.io.write import write_csv

    check_output(output, model)
    cols, scores = load(model).recommend(ids, n=n)
    rows = np.repeat(ids, [len(best) for best in cols])
    write_csv({"row": rows, "col": np.concat(cols), "score": np.concat(scores)}, output)

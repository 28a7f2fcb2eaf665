"""`gnlr data`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gnlr.datasets import catalogue as datasets

_NAMES = "synthetic-1m, synthetic-20m, ml-1m, ml-10m, ml-20m, ml-25m or ml-latest-small."
_FOLDER = Path("data")


def data(
    name: Annotated[str, Argument(help=_NAMES)],
    output: Annotated[Path, Option("-o", "--output", help="The folder to put it in.")] = _FOLDER,
    seed: Annotated[int, Option(help="For synthetic data.")] = 0,
) -> None:
    """Make or download a data set, and print the path of its ratings."""
    if name in datasets.MOVIELENS_MD5:
        print(datasets.MOVIELENS_TERMS, file=sys.stderr)
    print(datasets.fetch(name, output, seed))

"""Writing tables."""

import sys
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import polars as pl

from gnlr.io.files import replacing


def write_csv(columns: Mapping[str, np.ndarray], path: Path | None) -> None:
    """Write to the file, or to standard output."""
    # A spreadsheet would run =1+1 as a formula; a leading apostrophe keeps it text.
    table = pl.DataFrame(dict(columns)).with_columns(
        pl.col(pl.String).str.replace(r"^([-=+@\t\r])", "'$1")
    )
    if path is None:
        for start in range(0, max(table.height, 1), 100_000):
            sys.stdout.write(table.slice(start, 100_000).write_csv(include_header=start == 0))
        return
    with replacing(path) as file:
        table.write_csv(file)

"""`gnlr impute`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gnlr.applications.imputation import fit_table
from gnlr.cli.reading import reads_tables
from gnlr.io.files import check_output
from gnlr.io.options import ReadOptions
from gnlr.io.records import Records


@reads_tables("layout", "columns", "duplicates", "time")
def impute(
    table: Annotated[Path, Argument(help="A table with a row for each record.")],
    output: Annotated[Path, Option("-o", "--output", help="CSV, .tsv, .parquet or .xlsx.")],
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
    model = fit_table(
        records.numbers,
        rank,
        seed=seed,
        device=device,
        threads=threads,
        progress=sys.stderr.isatty(),
    )
    filled = records.write_filled(model.fill(records.numbers, threads), output)
    print(
        f"filled {filled:,} cells in {records.numbers.shape[1]:,} numeric columns\nsaved  {output}"
    )

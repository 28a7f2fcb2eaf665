"""`gnlr components`."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

from gnlr.cli.messages import printable
from gnlr.cli.plot import check_plot, plot_components
from gnlr.cli.reading import reads_tables
from gnlr.errors import InputError, warn
from gnlr.files import check_output, make_folder
from gnlr.io.formats.detect import opened
from gnlr.io.id_lists import first_fields
from gnlr.io.options import ReadOptions
from gnlr.io.parts import Part, counts_folder
from gnlr.io.records.reading import Records
from gnlr.io.tables import arrow
from gnlr.io.tables.table import without_markers
from gnlr.io.write import write_table
from gnlr.tabular.components.parts import nonnegative_parts
from gnlr.tabular.components.principal import principal_components
from gnlr.tabular.components.tables import as_table, is_sparse, stored


@reads_tables("layout", "columns", "duplicates", "time", "event_weights")
def components(
    table: Annotated[Path, Argument(help="A table with a row for each record, or a matrix.")],
    output: Annotated[
        Path, Option("-o", "--output", help="The folder for scores.csv and loadings.csv.")
    ] = Path("components"),
    rank: Annotated[int | None, Option(help="How many; by default, all that stand out.")] = None,
    scale: Annotated[bool, Option("--scale", help="Give each column a variance of 1.")] = False,
    nonnegative: Annotated[bool, Option("--nonnegative", help="Find parts that add up.")] = False,
    likelihood: Annotated[str, Option(help="With that, normal or counts.")] = "normal",
    plot: Annotated[Path | None, Option(help="Draw their shares, and the loadings.")] = None,
    seed: Annotated[int, Option(help="For the start.")] = 0,
    device: Annotated[str, Option(help="auto, cpu or cuda.")] = "auto",
    threads: Annotated[int | None, Option(help="By default, one for each core.")] = None,
    *,
    options: ReadOptions,
) -> None:
    """Find the principal components, or the parts, of a table that may have gaps."""
    if scale if nonnegative else likelihood != "normal":
        raise InputError("--likelihood goes with --nonnegative, and --scale does not")
    files = [output / f"{name}.csv" for name in ("scores", "loadings")]
    make_folder(output)
    for path in (*files, plot):
        check_output(path, table)
    if plot is not None:
        check_plot(plot)
    numbers, labels, columns = _read(table, options)
    count = "auto" if rank is None else rank
    machine = {"seed": seed, "device": device, "threads": threads}
    if nonnegative:
        parts, scores, *_ = nonnegative_parts(numbers, count, likelihood, None, None, machine)
        loadings = parts.components
        sizes = scores.sum(axis=0) * parts.components.sum(axis=1)
        names = [f"part{k + 1}" for k in range(len(sizes))]
        whole = "the fitted total"
        shares = sizes / (sizes.sum() or 1.0)
    else:
        found = principal_components(numbers, count, scale, machine)
        scores = found.scores(numbers, threads)
        loadings = found.components
        names = [f"PC{k + 1}" for k in range(len(loadings))]
        whole = "the variance"
        shares = found.variances / (found.total or 1.0)

    write_table([*labels, *names], [*labels.values(), *map(arrow.from_numpy, scores.T)], files[0])
    write_table(
        ["column", *names], [arrow.text_of(columns), *map(arrow.from_numpy, loadings)], files[1]
    )
    if plot is not None:
        plot_components(plot, dict(zip(names, shares, strict=True)), whole, columns, loadings)
    gaps = np.count_nonzero(np.isnan(stored(numbers)))
    print(
        f"read   {numbers.shape[0]:,} rows × {len(columns):,} numeric columns, with {gaps:,} gaps"
    )
    for name, share, row in zip(names, shares, loadings, strict=True):
        most = ", ".join(columns[k] for k in np.argsort(-abs(row), kind="stable")[:3])
        print(printable(f"{name:6} {share:6.1%} of {whole}, most of all in {most}"))
    print(f"saved  {files[0]} and {files[1]}")


def _read(path: Path, options: ReadOptions) -> tuple[Any, dict[str, Any], list[str]]:
    """The numbers, the columns of text that go with the scores, and the names of the others."""
    matrix_file, *lists = counts_folder(path) or [path]
    with opened(Part(matrix_file), 0, options) as found:
        if is_sparse(found) and found.dtype.kind != "c":
            matrix = found.tocsr().astype(np.float64)
            matrix.data = without_markers(matrix.data, options)
            if lists:
                ids = map(partial(first_fields, encoding=options.encoding), lists, matrix.shape)
            else:
                ids = map(np.arange, matrix.shape)
            rows, columns = (each.tolist() for each in ids)
            return as_table(matrix), {"row": arrow.from_objects(rows)}, list(map(str, columns))
    records = Records(path, options, limits_are="taken for their limit, or for half of it after <")
    for oddity in records.named_non_data_rows() + records.told_notes():
        warn(f"in {path}, {oddity}")
    if records.limits is not None:
        low, high = records.limits
        limits = np.where(np.isfinite(low), low, np.minimum(high, high / 2))
        np.copyto(records.numbers, limits, where=np.isfinite(limits))
    is_known: Any = ~np.isnan(records.numbers).all(axis=0)
    if not is_known.any():
        raise InputError(f"{path} has no numeric columns")
    labels = {records.name(k): records.table.text(k).take(records.rows) for k in records.textual}
    names = [records.name(k) for k, known in zip(records.numeric, is_known, strict=True) if known]
    return records.numbers[:, is_known], labels or {"row": arrow.from_numpy(records.rows)}, names

"""`gnlr components`."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
from typer import Argument, Option

from gnlr.cli.messages import printable
from gnlr.cli.plot import check_plot, plot_components
from gnlr.cli.reading import reads_tables
from gnlr.errors import InputError, warn
from gnlr.files import check_output, make_folder, replacing_together
from gnlr.io.formats.detect import opened
from gnlr.io.formats.hdf5 import Labelled
from gnlr.io.id_lists import first_fields
from gnlr.io.options import ReadOptions
from gnlr.io.parts import Part, counts_folder
from gnlr.io.records.reading import Records
from gnlr.io.tables import arrow
from gnlr.io.tables.keys import labels_rows
from gnlr.io.tables.table import without_markers
from gnlr.io.write import write_table
from gnlr.tabular.components.parts import nonnegative_parts
from gnlr.tabular.components.principal import principal_components
from gnlr.tabular.components.tables import as_table, is_sparse, stored
from gnlr.tabular.imputation.slips import Fences
from gnlr.tabular.imputation.table import Bounds, MixedTable
from gnlr.tabular.imputation.training import Settings, fit_table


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

    with replacing_together():
        by_row = [*labels.values(), *map(arrow.from_numpy, scores.T)]
        write_table([*labels, *names], by_row, files[0])
        by_column = [arrow.text_of(columns), *map(arrow.from_numpy, loadings)]
        write_table(["column", *names], by_column, files[1])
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


class _Numbers(NamedTuple):
    table: Any
    labels: dict[str, Any]  # the columns that go with the scores
    names: list[str]


def _read(path: Path, options: ReadOptions) -> _Numbers:
    matrix_file, *lists = counts_folder(path) or [path]
    with opened(Part(matrix_file), 0, options) as found:
        if lists and is_sparse(found):  # which has a column for each cell
            ids = map(partial(first_fields, encoding=options.encoding), lists, found.shape)
            found = Labelled(found.T, *reversed(list(ids)))
        elif is_sparse(found) and found.dtype.kind != "c":
            found = Labelled(found, *map(np.arange, found.shape))
    if not isinstance(found, Labelled):
        return _from_records(Records(path, options))
    matrix = found.matrix.astype(np.float64)
    matrix = matrix.tocsr() if is_sparse(matrix) else matrix
    stored(matrix)[...] = without_markers(stored(matrix), options)
    labels = {"row": arrow.from_objects(found.rows.tolist())}
    return _Numbers(as_table(matrix), labels, list(map(str, found.columns.tolist())))


def _from_records(records: Records) -> _Numbers:
    for oddity in records.named_non_data_rows() + records.told_notes():
        warn(f"in {records.path}, {oddity}")
    numbers = records.numbers
    fields = records.numeric
    if not fields:
        raise InputError(f"{records.path} has no numeric columns")
    texts = [k for k in records.textual if any(records.words(k))]
    if len(fields) > 2 and labels_rows(
        "", numbers[:, 0], is_first=not texts or fields[0] < texts[0]
    ):
        texts.insert(0, fields[0])
    is_used = ~np.isin(fields, texts)
    names = [records.name(k) for k in fields if k not in texts]

    if records.limits is not None:
        table = MixedTable(numbers, [], list(map(records.name, fields)), Bounds(*records.limits))
        filled = fit_table(table, Settings()).fill(table).numbers
        numbers = np.where(np.isfinite(records.limits).any(axis=0), filled, numbers)
    numbers = numbers[:, is_used]
    believed = Fences.of(numbers).without_slips(numbers)
    slips = np.argwhere(np.isnan(believed) & ~np.isnan(numbers))
    if len(slips):
        example = f"{numbers[tuple(slips[0])]:g} in {names[slips[0, 1]]!r}"
        warn(f"{len(slips):,} cells such as {example} are far from all others, and are left out")

    labels = {records.name(k): records.table.text(k).take(records.rows) for k in texts}
    return _Numbers(believed, labels or {"row": arrow.from_numpy(np.arange(len(numbers)))}, names)

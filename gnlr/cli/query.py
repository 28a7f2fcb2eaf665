"""`gnlr predict`, `gnlr recommend`, `gnlr similar` and `gnlr embeddings`."""

import itertools
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pyarrow as pa
from typer import Argument, Option

from gnlr.backend import chunks, host_backend
from gnlr.cli.reading import reads_tables
from gnlr.completion.inputs import options_for
from gnlr.completion.model import Model, entries_of, factorization_of, load
from gnlr.data.ids import integers_in, locate
from gnlr.data.text import is_text, text_array
from gnlr.errors import InputError, whole_number
from gnlr.files import check_output
from gnlr.io.id_lists import IdLists, read_ids, read_titles
from gnlr.io.options import ReadOptions
from gnlr.io.parts import data_files
from gnlr.io.sources import read_fields
from gnlr.io.tables import arrow
from gnlr.io.write import write_pieces

ModelFile = Annotated[Path, Argument(help="A model saved by gnlr fit -o.")]
Output = Annotated[Path | None, Option("-o", "--output", help="CSV, .tsv, .parquet or .xlsx.")]
Clip = Annotated[
    tuple[float, float] | None, Option(metavar="LOW HIGH", help="Keep predictions in a range.")
]
HowMany = Annotated[int, Option("-n", help="How many for each.")]
Labels = Annotated[Path | None, Option(help="Ids and their titles, as in movies.csv.")]
Encoding = Annotated[str | None, Option(help="Of the files that you give, if it is not UTF-8.")]
KeepSeen = Annotated[bool, Option("--keep-seen", help="Allow the row's own columns.")]
By = Annotated[str | None, Option(help="rating, to order by predicted ratings alone.")]
Device = Annotated[str, Option(help="Where the model answers: cpu, cuda or auto.")]

_LISTS = "a file of column ids, or of (row id, column id)"
_LINES_AT_ONCE = 100_000


@reads_tables("duplicates", "event_weights")
def predict(
    model: ModelFile,
    pairs: Annotated[Path, Argument(help="Lines of (row id, column id), in any layout fit reads.")],
    output: Output = None,
    std: Annotated[bool, Option("--std", help="Add each prediction's standard deviation.")] = False,
    clip: Clip = None,
    device: Device = "cpu",
    *,
    options: ReadOptions,
) -> None:
    """Predict the entry of each pair, in the order given."""
    check_output(output, model, *data_files(pairs))
    fitted = load(model, device=device)
    rows, cols, *times = read_fields(
        pairs, 2, options if fitted.settings else options_for(factorization_of(fitted), options)
    )
    answer = fitted.predict(
        rows, cols, times=times[0] if times else None, clip=clip, return_std=std
    )
    table = {"row": rows, "col": cols, "prediction": answer[0] if std else answer}
    if np.iscomplexobj(answer):
        table |= {"prediction": answer.real, "imaginary": answer.imag}
    _write([table | ({"std": answer[1]} if std else {})], output)


def recommend(
    model: ModelFile,
    ids: Annotated[list[str] | None, Argument(help="Row ids, such as users.")] = None,
    everyone: Annotated[bool, Option("--all", help="For every row of the model.")] = False,
    id_file: Annotated[Path | None, Option("--ids", help="For the rows in this file.")] = None,
    visitor: Annotated[
        bool, Option("--for", help="The ids are instead a visitor's columns, the oldest first.")
    ] = False,
    values: Annotated[str | None, Option(help="With --for, their values, as in 5,3.5,1.")] = None,
    n: HowMany = 10,
    among: Annotated[Path | None, Option(help=f"Choose only from these: {_LISTS}.")] = None,
    exclude: Annotated[Path | None, Option(help=f"Leave these out: {_LISTS}.")] = None,
    keep_seen: KeepSeen = False,
    by: By = None,
    at: Annotated[str | None, Option(help="The date or Unix time of asking.")] = None,
    clip: Clip = None,
    labels: Labels = None,
    encoding: Encoding = None,
    output: Output = None,
    device: Device = "cpu",
) -> None:
    """List each row's best columns, leaving out those it has in the data."""
    if bool(ids) + everyone + (id_file is not None) != 1:
        raise InputError("give row ids, or --all, or --ids with a file of them")
    if visitor and (everyone or at or clip):
        raise InputError("--for does not go with --all, --at or --clip")
    if values is not None and not visitor:
        raise InputError("--values goes with --for")
    check_output(output, model, labels, id_file, among, exclude)
    fitted = _opened(model, device)
    titles = _titles(labels, fitted, 1, encoding)
    if everyone:
        rows = fitted.row_ids
    else:
        if id_file:
            rows = read_ids(id_file, encoding)
        else:
            rows = text_array(ids or [])
    if not len(rows):
        raise InputError(f"{id_file} has no ids")
    allowed, banned = (
        None if path is None else IdLists(path, encoding) for path in (among, exclude)
    )
    if visitor:
        among_ids, excluded = (x and x.for_all() for x in (allowed, banned))
        numbers = None if values is None else _numbers(values)
        found, scores = fitted.recommend_for(
            rows, n, values=numbers, among=among_ids, exclude=excluded, keep_seen=keep_seen, by=by
        )
        return _write([_titled({"col": found, "score": scores}, found, titles)], output)
    rows = _as_in(fitted, 0, rows)

    def lists_for(rows: np.ndarray) -> dict[str, Any]:
        choices = allowed and allowed.of(rows), banned and banned.of(rows)
        found = fitted.recommend(rows, n, *choices, keep_seen, clip, times=at, by=by)
        return _listed(("row", "col"), rows, *found, titles)

    parts = chunks(len(rows), _LINES_AT_ONCE // whole_number("-n", n, 1))
    return _write((lists_for(rows[part]) for part in parts), output)


def similar(
    model: ModelFile,
    ids: Annotated[list[str], Argument(help="Column ids, such as movies.")],
    rows: Annotated[bool, Option("--rows", help="The ids are of rows.")] = False,
    n: HowMany = 10,
    among: Annotated[Path | None, Option(help="Choose only from the ids in this file.")] = None,
    labels: Labels = None,
    encoding: Encoding = None,
    output: Output = None,
    device: Device = "cpu",
) -> None:
    """List the columns, or the rows, that are most like each of these."""
    check_output(output, model, labels, among)
    fitted = _opened(model, device)
    titles = _titles(labels, fitted, not rows, encoding)
    found = (fitted.similar_rows if rows else fitted.similar_cols)(
        ids, n, among and read_ids(among, encoding)
    )
    _write(
        [_listed(("id", "similar"), _as_in(fitted, not rows, text_array(ids)), *found, titles)],
        output,
    )


def embeddings(
    model: ModelFile,
    output: Annotated[Path, Option("-o", "--output", help="A .parquet file, or any other table.")],
    rows: Annotated[bool, Option("--rows", help="Those of the rows, such as users.")] = False,
    by: By = None,
) -> None:
    """Write the id and the vector of each column, for an index that searches by inner product."""
    check_output(output, model)
    ids, vectors = _opened(model).embeddings(by=by)[not rows]
    if np.iscomplexobj(vectors):
        raise InputError("the model is complex, and a table holds only real numbers")
    columns = {"vector": vectors}
    if output.suffix.lower() != ".parquet":  # only that can hold a vector in a cell
        columns = {f"v{k}": each for k, each in enumerate(vectors.T)}
    _write([{"id": ids} | columns], output)


def _opened(path: Path, device: str = "cpu") -> Model:
    """A column of a table has one type, so integer ids that text has joined are text."""
    model = load(path, device=device)
    plain = replace(factorization_of(model), numbered=(False, False))
    return Model(entries_of(model).backend, plain, origin=host_backend())


def _titles(
    path: Path | None, model: Model, side: int, encoding: str | None
) -> dict[str, str] | None:
    if path is None:
        return None
    return read_titles(path, factorization_of(model).ids[side], encoding)


def _as_in(model: Model, side: int, ids: np.ndarray) -> np.ndarray:
    """As the model spells them, if it has them all. So also as integers, if it has those."""
    known = factorization_of(model).ids[side]
    at = locate(known, ids)
    if (at >= 0).all():
        return known[at]
    if is_text(known) or not is_text(ids):
        return ids
    numbers, is_number = integers_in(ids, known.dtype)
    return numbers if is_number.all() else ids


def _numbers(text: str) -> list[float]:
    try:
        return [float(each) for each in text.split(",")]
    except ValueError:
        raise InputError(f"--values takes numbers, as in 5,3.5,1, not {text!r}") from None


def _listed(
    names: tuple[str, str], asked: np.ndarray, ids: Any, scores: Any, titles: dict[str, str] | None
) -> dict[str, Any]:
    found = np.concat(ids)
    table = dict(zip(names, (np.repeat(asked, list(map(len, ids))), found), strict=True))
    return _titled(table | {"score": np.concat(scores)}, found, titles)


def _titled(
    table: dict[str, Any], found: np.ndarray, titles: dict[str, str] | None
) -> dict[str, Any]:
    if titles is not None:
        table["title"] = text_array([titles.get(str(id), "") for id in found])
    return table


def _as_arrow(column: np.ndarray) -> pa.Array:
    """A matrix becomes a column of vectors."""
    if column.ndim == 1:
        return arrow.from_numpy(column)
    return pa.FixedSizeListArray.from_arrays(arrow.from_numpy(column.ravel()), column.shape[1])


def _write(pieces: Iterable[dict[str, Any]], output: Path | None) -> None:
    pieces = iter(pieces)
    first = next(pieces)
    columns = ([*map(_as_arrow, piece.values())] for piece in itertools.chain([first], pieces))
    write_pieces(list(first), columns, output)

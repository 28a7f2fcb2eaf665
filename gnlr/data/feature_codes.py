"""From a table of features, as people have them, to a sparse matrix of numbers near 1.

Each column of the table gets a `Code`, which is learned once and can then encode new ids alike.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gnlr.backend import sorted_set
from gnlr.data.ids import encode
from gnlr.data.text import is_text
from gnlr.data.times import as_seconds, looks_like_a_date
from gnlr.errors import InputError, warn

_MOST_LEVELS = 32  # of a number, for each to have its own feature
_KNOTS = 12  # of a number that has more
_MOST_CURVED = 40  # columns; beyond that, numbers enter by their rank alone
_NEARLY_ALL = 0.9
_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_WRAPPING = " []{}'\""  # of a word in a list
_WORD = re.compile(r"[^\W\d_]{2,}")
_TEXTS = "words", "year"
_YEAR = r"\((\d{4})\)\s*$"  # as it ends the title of a film


class FeatureTable(NamedTuple):
    """A column is floats with NaN for gaps, strings with "" for gaps, or a whole sparse matrix."""

    source: str
    ids: np.ndarray | None  # None if rows are positions
    names: list[str]
    columns: list[Any]

    @property
    def length(self) -> int:
        return self.columns[0].shape[0]


class Code(NamedTuple):
    """Plain enough to be saved as JSON."""

    name: str
    position: int
    kind: str  # "number", "date", "year", "words" or "sparse"
    levels: list[Any]  # the knots of a number, the words, or the columns of a sparse matrix
    weights: Sequence[float] = ()  # of each of those words or columns
    sizes: Sequence[float] = ()  # and the usual size of its numbers
    separator: str = ""  # of the words in a list. A blank stands for all that parts those of prose
    is_curved: bool = False

    def rounded(self) -> "Code":
        """Each knot is some id's own number, so round it as far as its neighbours allow."""
        if self.weights or len(self.levels) < 2:
            return self
        knots = np.array(self.levels)
        gaps = np.diff(knots)
        room = np.maximum(np.maximum(np.r_[gaps, 0], np.r_[0, gaps]), np.median(gaps))
        steps = 10 ** np.floor(np.log10(room / 2))
        return self._replace(levels=np.maximum.accumulate(np.round(knots / steps) * steps).tolist())


def learn_codes(table: FeatureTable, has_titles: bool) -> list[Code]:
    """Unique text is split into words if it `has_titles`. That of rows may be people's names."""
    codes = []
    ignored = []
    for position, (name, column) in enumerate(zip(table.names, table.columns, strict=True)):
        blank = Code(name, position, "", [])
        code = _learned(blank, column, len(table.names) <= _MOST_CURVED)
        own = [code] if code else []
        if has_titles and (code is None or code.kind == "year") and _kind_of(column) in _TEXTS:
            own += filter(None, [_of_words(blank._replace(kind="words", separator=" "), column)])
        if not own:
            ignored.append(repr(name or position))
        codes += own
    if not codes:
        raise InputError(f"{table.source} has no features: each column is unique text, or constant")
    if ignored:
        warn(
            f"{table.source} has unique text or one value in {', '.join(ignored)}, which is ignored"
        )
    return codes


def encoded(codes: Sequence[Code], table: FeatureTable) -> tuple[Any, np.ndarray]:
    """A CSR matrix, with a last row for an id that the table lacks; and each column's group."""
    from scipy.sparse import csr_array, hstack

    blocks = [csr_array(np.ones((table.length + 1, 1)))]
    for code in codes:
        blocks += map(csr_array, _blocks(code, _column_for(code, table)))
    groups = np.repeat(np.arange(len(blocks), dtype=np.int32), [each.shape[1] for each in blocks])
    return hstack(blocks, format="csr"), groups


def feature_count(codes: Sequence[Code]) -> int:
    """The width of an encoded table."""
    widths = (len(c.levels) if c.weights else 2 + c.is_curved * len(c.levels) for c in codes)
    return 1 + sum(widths)


def _learned(code: Code, column: Any, may_curve: bool) -> Code | None:
    if hasattr(column, "tocsr"):
        return _of_counts(code._replace(kind="sparse"), column, range(column.shape[1]))
    code = code._replace(kind=_kind_of(column))
    if code.kind == "words":
        filled = column[column != ""]
        shares = {mark: np.mean([mark in cell for cell in filled]) for mark in "|;,"}
        marks = [mark for mark, share in shares.items() if share > 0.1 * (mark != "|")]
        code = code._replace(separator="".join(marks[:1]))
        return _of_words(code, column)
    numbers = _numbers(code, column)
    numbers = numbers[np.isfinite(numbers)]
    knots = np.unique(numbers)
    if len(knots) > _MOST_LEVELS:
        quantiles = np.quantile(numbers, np.linspace(0, 1, _KNOTS), method="nearest")
        knots = np.unique(quantiles)
    if len(knots) + (len(numbers) < len(column)) < 2:
        return None
    return code._replace(levels=knots.tolist(), is_curved=may_curve and len(knots) > 2)


def _of_words(code: Code, column: np.ndarray) -> Code | None:
    """It is None if most ids share no word with another."""
    rows, words = _words(code, column)
    levels, places = encode("the words", words) if words else (np.zeros(0), rows)
    is_repeated = np.bincount(places)[places] > 1
    if 2 * len(sorted_set(rows[is_repeated])) < np.count_nonzero(column != ""):
        return None
    return _of_counts(code, _ones_at(rows, places, (len(column), len(levels))), levels.tolist())


def _kind_of(column: np.ndarray) -> str:
    if hasattr(column, "tocsr") or not is_text(column) or not len(filled := column[column != ""]):
        return "number"
    sample = filled[:: len(filled) // 1000 + 1].tolist()
    is_code = any(re.fullmatch(r"0\d+", cell) for cell in sample)  # as 007 is
    shares = {
        "number": np.mean(np.isfinite(_parsed(filled))) * (not is_code),
        "date": np.mean(list(map(looks_like_a_date, sample))),
        "year": np.mean([bool(re.search(_YEAR, cell)) for cell in sample]),
    }
    return next((kind for kind, share in shares.items() if share >= _NEARLY_ALL), "words")


def _of_counts(code: Code, matrix: Any, levels: Sequence[Any]) -> Code | None:
    """What only one id has can tell nothing about another. Rarer ones weigh more, as in TF-IDF."""
    counts = np.asarray((matrix != 0).sum(axis=0)).ravel()
    kept = np.flatnonzero(counts > 1)
    if not len(kept) or (code.kind == "words" and counts[kept].min() == matrix.shape[0]):
        return None
    weights = np.log(1 + matrix.shape[0] / counts[kept]).tolist()
    sizes = np.sqrt(matrix.multiply(matrix).sum(axis=0)[kept] / counts[kept]).tolist()
    return code._replace(levels=[levels[k] for k in kept.tolist()], weights=weights, sizes=sizes)


def _column_for(code: Code, table: FeatureTable) -> Any:
    if code.name and code.name in table.names:
        place = table.names.index(code.name)
    else:
        place = code.position
    is_there = place < len(table.names) and (not code.name or table.names[place] in ("", code.name))
    if not is_there or hasattr(table.columns[place], "tocsr") != (code.kind == "sparse"):
        if code.kind == "sparse":
            what = "a sparse matrix"
        else:
            what = f"the column {code.name or place + 1!r}"
        raise InputError(f"the model's features came from {what}, which {table.source} lacks")
    return table.columns[place]


def _blocks(code: Code, column: Any) -> list[Any]:
    """Each is a group of features, whose worth is learned together."""
    from scipy.sparse import csr_array, vstack

    if code.kind == "sparse":
        if column.shape[1] <= code.levels[-1]:
            raise InputError("the sparse matrix of features is narrower than the model's was")
        return [
            _unit_rows(code, vstack([column[:, code.levels], csr_array((1, len(code.levels)))]))
        ]
    if code.kind == "words":
        rows, words = _words(code, column)
        known = {x: k for k, x in enumerate(code.levels)}
        places = np.array([known.get(word, -1) for word in words], int)
        shape = len(column) + 1, len(known)
        return [_unit_rows(code, _ones_at(rows[places >= 0], places[places >= 0], shape))]
    numbers = np.append(_numbers(code, column), [np.nan])
    count = len(code.levels)
    (rows,) = np.nonzero(np.isfinite(numbers))
    gaps = ~np.isfinite(numbers)
    place = np.interp(numbers[rows], code.levels, range(count))
    slope = np.zeros((len(numbers), 1))
    slope[rows, 0] = place if count < 3 else 2 * place / (count - 1) - 1
    if not code.is_curved:
        return [slope, gaps[:, None] * 1.0]
    below = np.minimum(place.astype(int), count - 2)  # a number is shared between two knots
    shares = np.r_[1 - (place - below), place - below]
    cells = (np.r_[rows, rows], np.r_[below, below + 1])
    return [slope, gaps[:, None] * 1.0, csr_array((shares, cells), (len(numbers), count))]


def _numbers(code: Code, column: np.ndarray) -> np.ndarray:
    if not is_text(column):
        return column
    if code.kind == "date":
        is_date = {cell: looks_like_a_date(cell) for cell in set(column)}
        dates = np.where([is_date[cell] for cell in column], column, "")
        return as_seconds(f"the feature {code.name or code.position + 1!r}", dates, True)
    if code.kind == "year":
        column = np.array([(re.search(_YEAR, cell) or ("", ""))[1] for cell in column], object)
    return _parsed(column)


def _parsed(text: np.ndarray) -> np.ndarray:
    numbers = {cell: float(cell) for cell in set(text) if _NUMBER.fullmatch(cell)}
    return np.array([numbers.get(cell, np.nan) for cell in text], float)


def _words(code: Code, column: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The row that each word is in, and the words."""
    if not is_text(column):
        column = np.where(np.isnan(column), "", np.strings.mod("%.15g", column))
    cells = set(column.tolist())
    if code.separator == " ":
        parts = {cell: _WORD.findall(cell.lower()) for cell in cells}
    else:
        parts = {cell: cell.lower().split(code.separator or "\0") for cell in cells}
    parts = {
        cell: [*filter(None, (x.strip(_WRAPPING) for x in each))] for cell, each in parts.items()
    }
    lists = [parts[cell] for cell in column.tolist()]
    rows = np.repeat(np.arange(len(column)), list(map(len, lists)))
    return rows, [word for each in lists for word in each]


def _ones_at(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> Any:
    from scipy.sparse import csr_array

    return csr_array((np.ones(len(rows), bool), (rows, columns)), shape).astype(np.float64)


def _unit_rows(code: Code, matrix: Any) -> Any:
    """A row of ones and zeros gets the length 1. Other numbers keep their proportions to that."""
    weighted, present = (
        each.multiply(np.array([code.weights])).tocsr() for each in (matrix, matrix != 0)
    )
    lengths = np.sqrt(present.multiply(present).sum(axis=1))
    return weighted.multiply(1 / np.where(lengths > 0, lengths, 1)[:, None]).multiply(
        1 / np.array([code.sizes])
    )

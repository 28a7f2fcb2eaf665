"""Arrow's arrays as gnlr uses them: conversions, and tests of text that give NumPy masks.

Patterns are in the syntax of RE2, where \\d, \\s and \\w match only ASCII.
"""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

TEXT = pa.large_string()

_FLOAT = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
_INTEGER = re.compile(r"-?\d+")
_MOST_DIGITS_IN_32_BITS = 9
_LARGEST_SPELLED_OUT = 1e16  # whole float, beyond which it gets an exponent


def is_text(cells: pa.Array) -> bool:
    return pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type)


def is_numeric(cells: pa.Array) -> bool:
    kind = cells.type
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def to_numpy(cells: pa.Array) -> np.ndarray:
    """It may be read-only. A null number becomes NaN.

    Arrow's own method imports pandas, which takes as long as reading five million ratings.
    """
    if not cells.null_count:
        if cells.type == pa.bool_():
            return np.from_dlpack(cells.cast(pa.uint8())).astype(bool)
        if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
            return np.from_dlpack(cells)
    return cells.to_numpy(zero_copy_only=False)


def to_floats(cells: pa.Array, kind: pa.DataType = pa.float64()) -> np.ndarray:  # noqa: B008
    """Of numbers or Booleans."""
    if pa.types.is_decimal(cells.type):  # whose direct cast is not to the nearest float
        cells = cells.cast(TEXT)
    return to_numpy(cells.cast(kind, safe=False))


def from_numpy(values: np.ndarray) -> pa.Array:
    if values.dtype.kind in "OU":
        return text_of(values.tolist())
    if values.dtype.kind == "f" and values.itemsize not in (4, 8):
        values = values.astype(np.float32 if values.itemsize < 4 else np.float64)
    return pa.array(values.astype(values.dtype.newbyteorder("="), copy=False))


def from_objects(cells: Sequence[Any]) -> pa.Array:
    """Numbers if they all are, and otherwise text. None is null."""
    kinds = set(map(type, cells)) - {type(None)}
    if kinds <= {int} and all(-(2**63) <= cell < 2**63 for cell in cells if cell is not None):
        return pa.array(cells, pa.int64())
    if float in kinds and kinds <= {int, float}:
        return pa.array([None if cell is None else float(cell) for cell in cells], pa.float64())
    return text_of([None if cell is None else str(cell) for cell in cells])


def text_of(words: Iterable[str | None]) -> pa.Array:
    return pa.array(words, TEXT)


def in_one_piece(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Also in a type that every function of Arrow takes."""
    if pa.types.is_dictionary(column.type):
        kind = column.type.value_type
        is_category = kind in (pa.string(), TEXT, pa.string_view())
        column = column.cast(pa.dictionary(pa.int32(), TEXT) if is_category else kind)
    elif column.type == pa.string_view():
        column = column.cast(TEXT)
    elif column.type == pa.float16():
        column = column.cast(pa.float32())
    if isinstance(column, pa.Array):
        return column
    if column.num_chunks == 1:
        return column.chunk(0)
    return column.combine_chunks()


def spelled(cells: pa.Array) -> pa.Array:
    """Any cells as text. Nulls stay null."""
    if pa.types.is_floating(cells.type):
        return _spelled_floats(cells)
    kind = cells.type
    is_binary = pa.types.is_binary(kind) or pa.types.is_large_binary(kind)
    if not (is_binary or pa.types.is_duration(kind) or isinstance(kind, pa.BaseExtensionType)):
        try:
            return cells.cast(TEXT)
        except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
            pass
    return text_of([None if cell is None else str(cell) for cell in cells.to_pylist()])


def _spelled_floats(cells: pa.Array) -> pa.Array:
    """A whole one ends in ".0", as in Python."""
    values = to_numpy(cells)
    is_whole = (values == np.round(values)) & (abs(values) < _LARGEST_SPELLED_OUT)
    text = cells.cast(TEXT)
    if not is_whole.any():
        return text
    digits = pa.array(np.where(is_whole, values, 0).astype(np.int64)).cast(TEXT)
    return where(is_whole, joined([digits, ".0"]), text)


def parsed_floats(text: pa.Array) -> np.ndarray:
    """Of cells that are plain numerals, such as -1.5e3. Any other is not finite."""
    first = first_bytes(text)
    may_be_number = (first >= ord("+")) & (first <= ord("9"))
    try:
        return _floats_where(may_be_number, text)
    except pa.ArrowInvalid:
        return _floats_where(matches(text, _FLOAT), text)


def _floats_where(is_chosen: np.ndarray, text: pa.Array) -> np.ndarray:
    if is_chosen.all():
        return to_numpy(text.cast(pa.float64()))
    values = np.full(len(text), np.nan)
    values[is_chosen] = to_numpy(text.filter(is_chosen).cast(pa.float64()))
    return values


def integers_or_text(text: pa.Array, kind: pa.DataType | None = None) -> Any:
    """NumPy's integers only if they are written back the same, so that "007" stays text.

    With no `kind`, they have 32 bits if those are sure to hold them, and else 64.
    """
    if text.null_count or (len(text) and not _INTEGER.fullmatch(text[0].as_py())):
        return text
    lengths = np.diff(_offsets(text))
    if kind is None:
        kind = pa.int32() if lengths.max(initial=0) <= _MOST_DIGITS_IN_32_BITS else pa.int64()
    try:
        integers = text.cast(kind)
    except pa.ArrowInvalid:
        return text
    may_be_padded = ((first_bytes(text) < ord("1")) & (lengths > 1)).any()
    if may_be_padded and not integers.cast(TEXT).equals(text):
        return text
    return to_numpy(integers)


def first_bytes(text: pa.Array) -> np.ndarray:
    """An empty cell has 0."""
    offsets = _offsets(text)
    if offsets[0] == offsets[-1]:
        return np.zeros(len(text), np.uint8)
    first = np.frombuffer(text.buffers()[2], np.uint8).take(offsets[:-1], mode="clip")
    first *= offsets[1:] != offsets[:-1]
    return first


def is_empty(text: pa.Array) -> np.ndarray:
    return np.diff(_offsets(text)) == 0


def utf8(text: pa.Array) -> memoryview:
    """The bytes of all the cells, end to end."""
    offsets = _offsets(text)
    return memoryview(text.buffers()[2] or b"")[offsets[0] : offsets[-1]]


def _offsets(text: pa.Array) -> np.ndarray:
    assert text.type == TEXT
    if not len(text):
        return np.zeros(1, np.int64)
    return np.frombuffer(text.buffers()[1], np.int64, len(text) + 1, 8 * text.offset)


def matches(text: pa.Array, pattern: str) -> np.ndarray:
    """Whether the pattern is found anywhere in each cell."""
    return to_numpy(pc.match_substring_regex(text, pattern).fill_null(False))


def is_among(text: pa.Array, words: Iterable[str]) -> np.ndarray:
    encoded = [word.encode() for word in words]
    offsets = np.cumulative_sum(list(map(len, encoded)), dtype=np.int64, include_initial=True)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))]
    known = pa.Array.from_buffers(TEXT, len(encoded), buffers)  # `text_of` too imports pandas
    return to_numpy(pc.is_in(text, known))


def replaced(text: pa.Array, pattern: str, replacement: str) -> pa.Array:
    return pc.replace_substring_regex(text, pattern, replacement)


def stripped(text: pa.Array) -> pa.Array:
    return pc.utf8_trim_whitespace(text)


def lower(text: pa.Array) -> pa.Array:
    return pc.utf8_lower(text)


def where(mask: np.ndarray, chosen: pa.Array | None, other: pa.Array) -> pa.Array:
    return pc.if_else(pa.array(mask), pa.scalar(None, TEXT) if chosen is None else chosen, other)


def joined(parts: Sequence[pa.Array | str], separator: str = "") -> pa.Array:
    """Cell by cell. A string stands for a column of itself."""
    parts = [pa.scalar(part, TEXT) if isinstance(part, str) else part for part in parts]
    return pc.binary_join_element_wise(*parts, pa.scalar(separator, TEXT))


def with_fills(column: pa.Array, rows: np.ndarray, fills: pa.Array) -> pa.Array:
    """A copy with other cells in these rows. Its type changes only if it cannot hold them."""
    kind = column.type
    if pa.types.is_dictionary(kind):
        return with_fills(column.cast(TEXT), rows, fills).dictionary_encode()
    is_cut = pa.types.is_integer(kind) and not _can_hold(kind, fills)
    if pa.types.is_null(kind) or is_cut:
        kind = fills.type
    elif pa.types.is_timestamp(kind) and kind.tz and is_text(fills):
        fills = fills.cast(pa.timestamp(kind.unit, "UTC"))
    places = np.arange(len(column))
    places[rows] = len(column) + np.arange(len(rows))
    both = [column.cast(kind, safe=False), fills.cast(kind, safe=False)]
    return pa.concat_arrays(both).take(places)


def _can_hold(kind: pa.DataType, values: pa.Array) -> bool:
    try:
        values.cast(kind)
    except pa.ArrowInvalid:
        return False
    return True

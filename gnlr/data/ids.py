"""Between the user's ids, which are integers or text, and positions."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np

from gnlr.backend import Array, Backend, backend_of, on_host, sorted_set
from gnlr.backend.cpu.compact import LookedUp, Runs
from gnlr.data.text import as_text, concatenated, fitted_to, is_text, text_array
from gnlr.errors import InputError

_NUMERAL = re.compile(r"0|-?[1-9][0-9]{0,19}")
_FEW_WORDS = 16
_LONG_BYTES = 256
_LONGEST_NUMERAL = 21
_DISARMED = re.compile(r"'([\t\r]|\s*[-=+@])")  # as `io.write` leaves what would be a formula


def as_ids(name: str, ids: Any) -> Array:
    """An array of integers or of text, of any shape, left on its device."""
    backend = backend_of(ids)
    if np.ma.is_masked(ids):
        raise InputError(f"{name} has masked ids; leave those out")
    words = words_of(name, ids)
    if isinstance(words, Words):
        return words.spelled()
    if isinstance(ids, str):
        return text_array([ids]).reshape(())
    if isinstance(ids, list | tuple):  # NumPy would turn large integers into floats
        are_integers = set(map(type, ids)) <= {int, np.int64}
        is_plain = are_integers and (guess := np.asarray(ids)).dtype.kind in "iu"
        ids = guess if is_plain else np.asarray(ids, dtype=object)
    array = backend.asarray(ids)
    if array.dtype.kind in "OT":
        array = _from_objects(name, array)
    if array.dtype.kind == "f":
        xp = backend.xp
        exact = 2 / xp.finfo(array.dtype).eps
        if not xp.all((array == xp.round(array)) & (xp.abs(array) <= exact)):
            raise InputError(f"{name} must be integers or text, but has fractions or missing ids")
        return xp.astype(array, xp.int64)
    if array.dtype.kind not in "iuUSO":
        raise InputError(f"{name} must be integers or text, not {array.dtype}")
    return array.astype(str) if array.dtype.kind == "S" else array


def as_ids_or_words(name: str, ids: Any) -> Any:
    """The same, but a frame's text stays `Words`, so that each word is looked up once."""
    words = words_of(name, ids)
    return words if isinstance(words, Words) else as_ids(name, ids)


def _from_objects(name: str, array: np.ndarray) -> np.ndarray:
    items = array.ravel().tolist()
    kinds = set(map(type, items))
    if kinds & {bool, np.bool_}:
        raise InputError(f"{name} must be integers or text, not Booleans; index the ids by a mask")
    if kinds & {list, tuple}:
        raise InputError(f"{name} must be ids, not lists of different lengths")
    if UUID in kinds:
        items = [str(x) if isinstance(x, UUID) else x for x in items]
        kinds = set(map(type, items))
    if Decimal in kinds:
        items = [
            int(x) if isinstance(x, Decimal) and x.is_finite() and x == int(x) else x for x in items
        ]
        kinds = set(map(type, items))
    if all(issubclass(kind, int | np.integer) for kind in kinds):
        for dtype in (np.int64, np.uint64):
            limits = np.iinfo(dtype)
            if limits.min <= min(items, default=0) and max(items, default=0) <= limits.max:
                return np.array(items, dtype).reshape(array.shape)
    if all(issubclass(kind, str | int | np.integer) for kind in kinds):
        return text_array(items if kinds == {str} else list(map(str, items))).reshape(array.shape)
    if all(issubclass(kind, float | int | np.number) for kind in kinds):
        return array.astype(np.float64)
    raise InputError(f"{name} must be integers or text, with none missing")


@dataclass(frozen=True)
class Words:
    """A column of text ids, as numbers in a list of them."""

    words: np.ndarray
    numbers: Any

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, places: Any) -> "Words":
        return Words(self.words, self.numbers[places])

    def spelled(self) -> np.ndarray:
        return self.words[self.numbers[:]]


def words_of(name: str, column: Any) -> Any:
    """`Words`, if it is a frame's column of text, which Arrow numbers far faster than NumPy does.

    Anything else is given back as it is.
    """
    kind = str(getattr(column, "dtype", None) or getattr(column, "type", None)).lower()
    is_arrow = hasattr(column, "__arrow_c_stream__") or hasattr(column, "__arrow_c_array__")
    if not (is_arrow and kind.startswith(("str", "large_string", "enum", "categorical"))):
        return column
    import pyarrow as pa

    text = pa.chunked_array([column] if isinstance(column, pa.Array) else column)
    if pa.types.is_struct(text.type) or text.null_count:
        raise InputError(f"{name} must be integers or text, with none missing")
    if pa.types.is_dictionary(text.type):
        text = text.cast(pa.dictionary(pa.int32(), pa.large_string()))
    encoded = text.cast(pa.large_string()).combine_chunks().dictionary_encode()
    return Words(text_array(encoded.dictionary.to_pylist()), np.from_dlpack(encoded.indices))


def encode(name: str, ids: Any) -> tuple[Array, Array]:
    """The distinct ids in order, and the int32 position of each given id among them."""
    distinct, positions = encode_compactly(name, ids)
    return distinct, backend_of(positions).asarray(positions)


def encode_compactly(name: str, ids: Any) -> tuple[Array, Array]:
    """The same, but the positions may be `Compact`."""
    ids = words_of(name, ids)
    if isinstance(ids, Runs):
        distinct, positions = encode(name, ids.heads)
        return distinct, Runs(positions, ids.starts)
    if isinstance(ids, Words):
        used, among_used = encode_compactly(name, ids.numbers)
        distinct, positions = encode(name, ids.words[used])
        if isinstance(among_used, Runs):
            return distinct, replace(among_used, heads=positions[among_used.heads])
        if isinstance(among_used, LookedUp):
            return distinct, replace(among_used, table=positions[among_used.table])
        return distinct, positions[among_used]
    array = as_ids(name, ids)
    if array.ndim != 1:
        raise InputError(f"{name} must be one-dimensional, but has the shape {array.shape}")
    backend = backend_of(array)
    xp = backend.xp
    if not is_text(array) and array.shape[0]:
        lowest = int(xp.min(array))
        highest = int(xp.max(array))
        if lowest >= 0 and highest < min(2 * array.shape[0] + 1000, 2**31 - 1):
            return _encode_by_table(backend, array, highest + 1)
    if array.dtype.kind == "O" or array.itemsize > _LONG_BYTES:
        words = array.tolist()  # whose hashes are far quicker than a sort
        places = {word: k for k, word in enumerate(sorted(set(words)))}
        return text_array(list(places)), np.fromiter(map(places.get, words), np.int32, len(array))
    distinct, codes = xp.unique_inverse(array)
    if not is_text(distinct) and distinct.dtype != xp.uint64:
        distinct = xp.astype(distinct, xp.int64)
    return distinct, xp.astype(codes, xp.int32)


def _encode_by_table(backend: Backend, ids: Array, limit: int) -> tuple[Array, Array]:
    """Small integers need no sort."""
    xp = backend.xp
    ids = xp.astype(ids, xp.int32, copy=False)
    present = backend.occurs(ids, limit)
    positions = xp.cumulative_sum(present, dtype=xp.int32) - 1
    found = LookedUp(positions, ids) if xp is np else backend.look_up(positions, ids)
    return xp.nonzero(present)[0], found


def locate(known: Array, wanted: Array) -> Array:
    """The position of each wanted id among the sorted known ones, or −1.

    "42" finds 42, and "'-a" finds "-a".
    """
    if isinstance(wanted, Words):
        return locate(known, wanted.words)[wanted.numbers]
    backend = backend_of(wanted)
    if is_text(known):
        words = as_text(on_host(wanted))
        found = _search_text(known, words)
        for k in np.flatnonzero(found < 0).tolist() if is_text(wanted) else ():
            word = words.item(k)
            if _DISARMED.match(word):
                found.flat[k] = _search_text(known, text_array([word[1:]]))[0]
        return backend.asarray(found)
    if is_text(wanted):
        numbers, is_number = integers_in(wanted, known.dtype)
        return np.where(is_number, locate(known, numbers), -1)
    xp = backend.xp
    converted = xp.astype(wanted, known.dtype)  # mixed signedness would be compared as floats
    found = _search(xp, backend.asarray(known), converted)
    return xp.where((converted < 0) == (wanted < 0), found, -1)


def _search_text(known: np.ndarray, words: np.ndarray) -> np.ndarray:
    if known.dtype.kind == "O":
        return _search(np, known, words.astype(object).ravel()).reshape(words.shape)
    cut, is_whole = fitted_to(words, known.itemsize // 4)  # or NumPy would copy all that are known
    return np.where(is_whole, _search(np, known, cut), -1)


def _search(xp: Any, known: Array, wanted: Array) -> Array:
    last = known.shape[0] - 1
    if xp is np and known.dtype == np.int64 and int(known[-1]) - int(known[0]) == last:
        return np.where((wanted >= known[0]) & (wanted <= known[-1]), wanted - known[0], -1)
    positions = xp.minimum(xp.searchsorted(known, wanted), last)
    return xp.where(known[positions] == wanted, positions, -1)


def integers_in(words: np.ndarray, dtype: Any = np.int64) -> tuple[np.ndarray, np.ndarray]:
    """The number that each word is, and whether it is spelled as that is: "7", but not "07"."""
    if words.dtype.kind == "O":
        words = np.where(*fitted_to(words, _LONGEST_NUMERAL)[::-1], "")
    flat = np.ascontiguousarray(words).reshape(-1)
    limits = np.iinfo(dtype)
    numbers = np.zeros(len(flat), dtype)
    is_number = np.zeros(len(flat), bool)
    others: Any = range(len(flat))
    if len(flat) > _FEW_WORDS:  # short, plain numerals are read all at once
        letters = flat.view(np.uint32).reshape(len(flat), -1)
        lengths = np.strings.str_len(flat)
        is_short = lengths < len(str(limits.max))
        is_number = is_short & (lengths > 0) & ((letters[:, 0] != ord("0")) | (lengths == 1))
        for place in range(lengths.max(initial=0, where=is_short)):
            digits = letters[:, place] - np.uint32(ord("0"))
            is_inside = lengths > place
            is_number &= (digits < 10) | ~is_inside
            numbers = np.where(is_inside, 10 * numbers + digits.astype(dtype), numbers)
        is_digit = letters[:, 0] - np.uint32(ord("0")) < 10
        others = np.flatnonzero((letters[:, 0] == ord("-")) | (is_digit & ~is_short))
    for k in others:
        if _NUMERAL.fullmatch(flat[k]) and limits.min <= (number := int(flat[k])) <= limits.max:
            numbers[k] = number
            is_number[k] = True
    return numbers.reshape(words.shape), is_number.reshape(words.shape)


def with_integers(words: np.ndarray) -> np.ndarray:
    """Ids that were kept as text, with those that are numbers as numbers again."""
    numbers, is_number = integers_in(words)
    if is_number.all():
        return numbers
    mixed = words.astype(object)
    mixed[is_number] = numbers[is_number].tolist()
    return mixed


def united(lists: Iterable[np.ndarray]) -> np.ndarray:
    """The distinct ids of them all, in order. They are integers only if all the lists are."""
    ids = np.zeros(0, np.int64)
    for added in filter(len, lists):
        if is_text(added) or is_text(ids):
            ids = concatenated([ids, added])
        elif added.dtype.kind != ids.dtype.kind and len(ids):
            ids = as_ids("ids", np.concat([ids.astype(object), added.astype(object)]))
        else:
            ids = np.concat([ids, added]) if len(ids) else added
        ids = sorted_set(ids)
    return ids


def id_at(ids: Array, place: int) -> Any:
    """As a Python integer or string."""
    return on_host(ids[place : place + 1]).item()


def joined(known: np.ndarray, added: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """All the ids in order, and the positions of both lists there. "42" joins integers as 42."""
    if is_text(known):
        added = as_text(added)
        found = locate(known, added)
        both = concatenated([known, added[found < 0]])
        ids, positions = np.unique_inverse(both)
        found[found < 0] = np.arange(len(known), len(both))
        return ids, positions[: len(known)], positions[found]
    if known.dtype.kind != added.dtype.kind:
        added = as_text(added)
        numbers, is_number = integers_in(added, known.dtype)
        both = np.concat([known, numbers]) if is_number.all() else concatenated([known, added])
    else:
        both = np.concat([known, added])
    ids, positions = np.unique_inverse(both)
    return ids, positions[: len(known)], positions[len(known) :]

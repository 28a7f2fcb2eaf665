"""Times in any usual form, as Unix seconds."""

import datetime
import re
from typing import Any

import numpy as np

from gnlr.backend import Array, backend_of, chunks, on_host
from gnlr.backend.cpu.compact import Multiples
from gnlr.data.ids import Words
from gnlr.errors import InputError, warn

_LATEST = 1e11  # seconds; a larger number counts milliseconds, or something finer
_USUAL = 6.3e8, 2.2e9  # the seconds of 1990 to 2039
SERIAL_DAYS = 30_000, 60_000  # of 1982 to 2064, as a spreadsheet counts them
_GAPS = "", "NA", "N/A", "NAN", "NAT", "NULL", "NONE", "<NA>"
_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)(E[-+]?\d+)?|[-+]?INF")
_ISO_LINES = re.compile(
    r"(?:\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?\n)*+", re.ASCII
)
_DATE_AND_CLOCK = re.compile(r"\d+[-/.]\d+[-/.]\d+ \d\d?:")
_AT_ONCE = 1 << 16
_FEWEST_HOURS = 5  # such as 2024013112, for them not to be Unix times that spell dates by chance
_CLOCK = (
    r"(?:[T ,_]+(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[AP]M)?)?"
    r" ?(?:Z|UTC|GMT)?(?:(?P<sign>[-+])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d)?)?$"
)
_DATES = (
    r"^(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
    r"^(?:[A-Z]{3,},? )?(?P<day>\d\d?)[- ](?P<month>[A-Z]{3})[A-Z]*[- ,.]+(?P<year>\d{4})",
    r"^(?:[A-Z]{3,},? )?(?P<month>[A-Z]{3})[A-Z]*\.? (?P<day>\d\d?),? (?P<year>\d{4})",
    r"^(?P<first>\d\d?)[-/. ] ?(?P<other>\d\d?)(?:[-/.]|, )(?P<year>\d{4})",
)
_FORMS = [re.compile(date + _CLOCK, re.ASCII) for date in _DATES]
_MONTHS = "JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"


def looks_like_a_date(text: str) -> bool:
    return any(form.match(text.strip().upper()) for form in _FORMS)


def as_seconds(name: str, given: Any, allow_gaps: bool = False) -> np.ndarray:
    """On the host, in float64 and of the same shape. A time with no zone is taken for UTC."""
    if isinstance(given, Words):
        return as_seconds(name, given.words, allow_gaps)[given.numbers[:]]
    array = _as_array(given)
    if array.dtype.kind == "O":
        seconds = _from_objects(name, array.ravel().tolist()).reshape(array.shape)
    elif array.dtype.kind in "UST":
        seconds = _from_text(name, array.astype(str).ravel().tolist()).reshape(array.shape)
    elif array.dtype.kind == "M":
        seconds = (array.astype("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s")
    elif array.dtype.kind in "iuf":
        seconds = _from_numbers(array.astype(np.float64))
    else:
        raise InputError(f"{name} must be Unix times or dates, not {array.dtype}")
    if np.ma.is_masked(given):
        seconds = np.where(np.ma.getmaskarray(given), np.nan, seconds)
    wrong = np.isinf(seconds) if allow_gaps else ~np.isfinite(seconds)
    if wrong.any():
        raise InputError(
            f"{wrong.sum():,} of {name} are missing or infinite, the first at position "
            f"{np.argmax(wrong)}; leave out those cells, or all the times"
        )
    return np.asarray(seconds)


def are_plain_seconds(numbers: Array) -> bool:
    """Whether `as_seconds` would leave them as they are. They are judged where they lie."""
    if numbers.dtype.kind not in "iuf" or not numbers.size:
        return False
    backend = backend_of(numbers)
    lowest, highest = backend.floats(numbers.min(), numbers.max())
    return _are_plain(lowest, highest)


def _are_plain(lowest: float, highest: float) -> bool:
    may_be_dates = any(_may_be_dates(lowest // k, highest // k) for k in (1, 100))
    return -_LATEST < lowest <= highest < _LATEST and not may_be_dates


def as_date(seconds: float) -> str:
    return str(np.datetime64(int(seconds), "s")).replace("T", " ")


def in_whole_seconds(seconds: np.ndarray) -> Any:
    """`Compact` if they are whole, and between 1970 and 2106."""
    with np.errstate(invalid="ignore"):
        codes = seconds.astype(np.uint32)
    if (codes == seconds).all():
        return Multiples(codes, 1.0, np.dtype(np.float64))
    return seconds


def as_compact_seconds(name: str, given: Any) -> Any:
    are_dates = getattr(getattr(given, "dtype", None), "kind", "") == "M"
    if not isinstance(given, Multiples) or not _are_plain(given.codes.min(), given.codes.max()):
        given = in_whole_seconds(as_seconds(name, given))
    seconds = given.codes if isinstance(given, Multiples) else given
    if are_dates or not seconds.size:
        return given
    if SERIAL_DAYS[0] <= seconds.min() < seconds.max() <= SERIAL_DAYS[1]:
        raise InputError(
            f"{name} may be seconds or a spreadsheet's days, as {seconds.min():g} may; write "
            "them as dates or, if they are days, name their column 'date'"
        )
    return given


def from_serial_days(days: np.ndarray) -> np.ndarray:
    return np.round((days - 25_569) * 86_400)  # which count from the end of 1899


def _may_be_dates(lowest: float, highest: float) -> bool:
    """As seconds, numbers such as 20240131 are three weeks of 1970."""
    return 1900_01_01 <= lowest <= highest <= 2099_12_31


def _as_array(given: Any) -> np.ndarray:
    if type(given).__module__.startswith("polars"):  # NumPy would pad its text
        return given.to_numpy()
    if isinstance(given, list | tuple) and str in set(map(type, given)):
        return np.asarray(given, object)  # as text, each would take the room of the longest
    if getattr(getattr(given, "dtype", None), "tz", None) is not None:  # pandas, with a zone
        return np.asarray(given.to_numpy("datetime64[us]"))
    return np.asarray(on_host(given))


def _dates_with_clocks(numbers: np.ndarray) -> np.ndarray:
    """It is NaN where fourteen digits spell no date and time."""
    year = numbers // 10**10
    month, day, hour, minute, second = (numbers // 10**k % 100 for k in (8, 6, 4, 2, 0))
    seconds = 86_400 * _days(year, month, day) + 3600 * hour + 60 * minute + second
    return np.where((hour < 24) & (minute < 60) & (second < 60), seconds, np.nan)


def _from_numbers(numbers: np.ndarray) -> np.ndarray:
    known = np.isfinite(numbers)
    lowest, highest = (
        f(numbers, where=known, initial=x) for f, x in ((np.min, np.inf), (np.max, -np.inf))
    )
    if _may_be_dates(lowest, highest):
        days = _days(numbers // 10_000, numbers // 100 % 100, numbers % 100)
        if np.isfinite(days[known]).all():
            return days * 86_400
    for places in (6, 4, 2):  # of a clock that follows the date, as in 20240131120000
        if _may_be_dates(lowest / 10**places, highest / 10**places):
            seconds = _dates_with_clocks(numbers * 10 ** (6 - places))
            is_plain = places > 2 or len(np.unique(numbers[known][:100])) >= _FEWEST_HOURS
            if is_plain and np.isfinite(seconds[known]).all():
                return seconds
    size = max(-lowest, highest)
    if size >= _LATEST and _are_in_several_units(numbers):
        warn("the times mix units, such as seconds and milliseconds; each is read in its own")
        return numbers / _units(numbers)
    return numbers / _units(np.array(size)) if size >= _LATEST else numbers


def _units(numbers: np.ndarray) -> np.ndarray:
    """So many make a second."""
    return 1000.0 ** np.searchsorted(_LATEST * 1000.0 ** np.arange(98), abs(numbers), "right")


def _are_in_several_units(numbers: np.ndarray) -> bool:
    """Whether those that the largest one's unit would put in 1970 are usual times in their own."""
    numbers = numbers[np.isfinite(numbers) & (numbers >= _USUAL[0])]
    if not len(numbers) or _units(numbers.min()) == _units(numbers.max()):
        return False
    coarser = numbers[_units(numbers) < _units(numbers.max())]
    seconds = coarser / _units(coarser)
    return bool(np.mean((seconds >= _USUAL[0]) & (seconds <= _USUAL[1])) > 0.5)


def _from_objects(name: str, items: list[Any]) -> np.ndarray:
    def spelled(item: Any) -> str:
        if isinstance(item, datetime.date):
            return item.isoformat()
        return str(item)

    return _from_text(name, items if set(map(type, items)) == {str} else list(map(spelled, items)))


def _from_text(name: str, text: list[str]) -> np.ndarray:
    seconds = _from_iso(text)
    if seconds is not None:
        return seconds
    if len(text) > _AT_ONCE and all(map(_DATE_AND_CLOCK.match, text)):  # each part repeats more
        dates = _from_text(name, [each[: each.index(" ")] for each in text])
        return dates + _from_text(name, ["1 Jan 1970" + each[each.index(" ") :] for each in text])
    places: dict[str, int] = {}
    codes = np.array([places.setdefault(each, len(places)) for each in text], int)
    given = list(places)
    words = [each.strip().upper() for each in given]
    seconds = _from_numbers(np.array([x if _NUMBER.fullmatch(x) else np.nan for x in words], float))
    is_gap = np.array([word in _GAPS for word in words], bool)
    for form in _FORMS:
        left = np.flatnonzero(np.isnan(seconds) & ~is_gap).tolist()
        found = {k: match.groups("") for k in left if (match := form.match(words[k]))}
        if found:
            parts = dict(zip(form.groupindex, zip(*found.values(), strict=True), strict=True))
            seconds[list(found)] = _from_parts(name, parts, [given[k] for k in found])
    wrong = np.isnan(seconds) & ~is_gap
    if wrong.any():
        raise InputError(
            f"{name} has {given[np.argmax(wrong)][:40]!r}, which is not a Unix time or a date "
            "with a four-digit year, such as 2024-01-31 14:30"
        )
    return seconds[codes]


def _from_iso(text: list[str]) -> np.ndarray | None:
    """The short cut for the commonest form, which NumPy reads."""
    seconds = np.empty(len(text))
    for part in chunks(len(text), _AT_ONCE):
        lines = "\n".join([*text[part], ""])
        for zone in ("Z\n", " UTC\n", "+00:00\n"):
            lines = lines.replace(zone, "\n")
        if not _ISO_LINES.fullmatch(lines):
            return None
        try:
            moments = np.array(lines.split("\n")[:-1], "datetime64[us]")
        except ValueError:
            return None
        seconds[part] = moments.astype(np.int64) / 1e6
    return seconds


def _from_parts(name: str, parts: dict[str, tuple[str, ...]], text: list[str]) -> np.ndarray:
    def number(part: str) -> np.ndarray:
        """An absent one is 0, and so is an unknown month."""
        known = {x: float(x.replace(",", ".")) for x in set(parts[part]) if x[:1].isdigit()}
        known |= {month: k for k, month in enumerate(_MONTHS, 1)}
        return np.array([known.get(each, 0) for each in parts[part]], float)

    if "month" in parts:
        month = number("month")
        day = number("day")
    else:
        month, day = _month_and_day(name, number("first"), number("other"), text)
    hour = number("hour")
    half = np.array(parts["half"])
    minute = number("minute")
    second = number("second")
    is_clock = (hour <= np.where(half == "", 24, 12)) & (minute < 60) & (second < 61)
    hour = np.where(half == "", hour, hour % 12 + 12 * (half == "PM"))
    zone = 60 * number("zone_hour") + number("zone_minute")
    minute = minute - np.where(np.array(parts["sign"]) == "-", -zone, zone)
    seconds = _days(number("year"), month, day) * 86_400 + hour * 3600 + minute * 60 + second
    return np.where(is_clock, seconds, np.nan)


def _month_and_day(
    name: str, first: np.ndarray, other: np.ndarray, text: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """A number above 12, anywhere in the column, shows which is the day."""
    day_first = (first > 12).any()
    day_second = (other > 12).any()
    differ = np.isfinite(first) & (first != other)
    if day_first == day_second and differ.any():
        raise InputError(
            f"{name} is ambiguous: in dates such as {text[np.argmax(differ)]!r}, either the "
            "day or the month may come first; write them with the year first, as in 2024-01-31"
        )
    return (other, first) if day_first else (first, other)


def _days(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Since 1970, or NaN where there is no such date."""
    months = np.nan_to_num(12 * (year - 1970) + month - 1).astype(np.int64).astype("datetime64[M]")
    first, following = (
        each.astype("datetime64[D]").astype(np.int64)
        for each in (months, months + np.timedelta64(1, "M"))
    )
    exists = (
        np.isfinite(year) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= following - first)
    )
    return np.where(exists & (day % 1 == 0), first + day - 1, np.nan)

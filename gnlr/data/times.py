"""Times in any usual form, as Unix seconds."""

import datetime
import re
import sys
from typing import Any

import numpy as np

from gnlr.backend import on_host
from gnlr.backend.cpu.compact import Multiples
from gnlr.errors import InputError

_LATEST = 1e11  # seconds; a larger number counts milliseconds, or something finer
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
_MONTHS = "JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"


def looks_like_a_date(text: str) -> bool:
    return any(re.match(date + _CLOCK, text.strip().upper()) for date in _DATES)


def as_seconds(name: str, given: Any, allow_gaps: bool = False) -> np.ndarray:
    """On the host, in float64 and of the same shape. A time with no zone is taken for UTC."""
    array = _as_array(given)
    if array.dtype.kind == "O":
        seconds = _from_objects(name, array.ravel().tolist()).reshape(array.shape)
    elif array.dtype.kind in "UST":
        seconds = _from_text(name, array.astype(str).ravel()).reshape(array.shape)
    elif array.dtype.kind == "M":
        seconds = (array.astype("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s")
    elif array.dtype.kind in "iuf":
        seconds = _from_numbers(array.astype(np.float64))
    else:
        raise InputError(f"{name} must be Unix times or dates, not {array.dtype}")
    if (wrong := np.isinf(seconds) if allow_gaps else ~np.isfinite(seconds)).any():
        raise InputError(
            f"{wrong.sum():,} of {name} are missing or infinite, the first at position "
            f"{np.argmax(wrong)}; leave out those cells, or all the times"
        )
    return np.asarray(seconds)


def as_date(seconds: float) -> str:
    return str(np.datetime64(int(seconds), "s")).replace("T", " ")


def in_whole_seconds(seconds: np.ndarray) -> Any:
    """`Compact` if they are whole, and between 1970 and 2106."""
    with np.errstate(invalid="ignore"):
        codes = seconds.astype(np.uint32)
    return Multiples(codes, 1.0, np.dtype(np.float64)) if (codes == seconds).all() else seconds


def as_compact_seconds(name: str, given: Any) -> Any:
    if isinstance(given, Multiples) and not _may_be_dates(given.codes.min(), given.codes.max()):
        return given
    return in_whole_seconds(as_seconds(name, given))


def _may_be_dates(lowest: float, highest: float) -> bool:
    """As seconds, numbers such as 20240131 are three weeks of 1970."""
    return 1900_01_01 <= lowest <= highest <= 2099_12_31


def _as_array(given: Any) -> np.ndarray:
    polars = sys.modules.get("polars")
    if polars and isinstance(given, polars.Series):
        if given.dtype == polars.String:
            return given.fill_null("").to_numpy().astype(str)
        return given.to_numpy()
    if getattr(getattr(given, "dtype", None), "tz", None) is not None:  # pandas, with a zone
        return np.asarray(given.to_numpy("datetime64[us]"))
    return np.asarray(on_host(given))


def _from_numbers(numbers: np.ndarray) -> np.ndarray:
    known = np.isfinite(numbers)
    lowest, highest = (
        f(numbers, where=known, initial=x) for f, x in ((np.min, np.inf), (np.max, -np.inf))
    )
    if _may_be_dates(lowest, highest):
        days = _days(numbers // 10_000, numbers // 100 % 100, numbers % 100)
        if np.isfinite(days[known]).all():
            return days * 86_400
    size = max(-lowest, highest)
    while size >= _LATEST:
        numbers, size = numbers / 1000, size / 1000
    return numbers


def _from_objects(name: str, items: list[Any]) -> np.ndarray:
    def spelled(item: Any) -> str:
        if item is None or str(item) in ("NaT", "nan", "<NA>"):
            return ""
        return item.isoformat() if isinstance(item, datetime.date) else str(item)

    return _from_text(name, np.array(list(map(spelled, items)), str))


def _from_text(name: str, text: np.ndarray) -> np.ndarray:
    import polars as pl

    column = pl.Series(text, dtype=pl.String).str.strip_chars().str.to_uppercase()
    is_gap = column.is_in(["", "NA", "N/A", "NAN", "NAT", "NULL", "NONE"]).to_numpy()
    numbers = column.cast(pl.Float64, strict=False).to_numpy(writable=True)
    seconds = _from_numbers(numbers)
    for date in _DATES:
        if len(left := np.flatnonzero(np.isnan(seconds) & ~is_gap)):
            parts = column.gather(left).str.extract_groups(date + _CLOCK).struct.unnest()
            seconds[left] = _from_parts(name, parts, text[left])
    if (wrong := np.isnan(seconds) & ~is_gap).any():
        raise InputError(
            f"{name} has {str(text[np.argmax(wrong)])[:40]!r}, which is not a Unix time or a date "
            "with a four-digit year, such as 2024-01-31 14:30"
        )
    return seconds


def _from_parts(name: str, parts: Any, text: np.ndarray) -> np.ndarray:
    def number(part: str, default: float = np.nan) -> np.ndarray:
        digits = parts[part].str.replace(",", ".", literal=True)
        if part == "month":
            digits = digits.replace({month: str(k) for k, month in enumerate(_MONTHS, 1)})
        return digits.cast(float, strict=False).fill_null(default).to_numpy()

    if "month" in parts.columns:
        month, day = number("month"), number("day")
    else:
        month, day = _month_and_day(name, number("first"), number("other"), text)
    hour, half = number("hour", 0), parts["half"].fill_null("").to_numpy()
    minute, second = number("minute", 0), number("second", 0)
    is_clock = (hour <= np.where(half == "", 24, 12)) & (minute < 60) & (second < 61)
    hour = np.where(half == "", hour, hour % 12 + 12 * (half == "PM"))
    zone = 60 * number("zone_hour", 0) + number("zone_minute", 0)
    minute = minute - np.where(parts["sign"].fill_null("").to_numpy() == "-", -zone, zone)
    seconds = _days(number("year"), month, day) * 86_400 + hour * 3600 + minute * 60 + second
    return np.where(is_clock, seconds, np.nan)


def _month_and_day(
    name: str, first: np.ndarray, other: np.ndarray, text: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A number above 12, anywhere in the column, shows which is the day."""
    day_first, day_second = (first > 12).any(), (other > 12).any()
    differ = np.isfinite(first) & (first != other)
    if day_first == day_second and differ.any():
        raise InputError(
            f"{name} is ambiguous: in dates such as {str(text[np.argmax(differ)])!r}, either the "
            "day or the month may come first; write them with the year first, as in 2024-01-31"
        )
    return (other, first) if day_first else (first, other)


def _days(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Since 1970, or NaN where there is no such date."""
    months = np.nan_to_num(12 * (year - 1970) + month - 1).astype(np.int64).astype("datetime64[M]")
    first, following = (
        each.astype("datetime64[D]").astype(np.int64) for each in (months, months + 1)
    )
    exists = (
        np.isfinite(year) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= following - first)
    )
    return np.where(exists & (day % 1 == 0), first + day - 1, np.nan)

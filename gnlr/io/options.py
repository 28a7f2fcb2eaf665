"""What a user may say about a file, where it cannot be told from the file itself."""

import contextlib
import numbers
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from gnlr.data.cells import DUPLICATES, Headings
from gnlr.errors import InputError, one_of, true_or_false, whole_number

USUAL_MISSING = (
    "",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "<na>",
    "nan",
    "-nan",
    "null",
    "none",
    "?",
    "-",
    ".",
)

IF_ANY = ...  # as the option `time`, it takes a column of times if there is one


@dataclass(frozen=True)
class ReadOptions:
    """`gnlr.read` describes each."""

    layout: str = "auto"
    columns: Any = None
    skip: Any = None
    missing: Any = None
    header: bool | None = None
    row_labels: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    duplicates: str | None = None
    time: Any = None
    skip_lines: Any = None
    event_weights: dict[str, float] | None = None  # by kind, in lower case; only commands have it
    drops_idless: bool = True  # whether a record with no id is left out, and not refused

    def __post_init__(self) -> None:
        one_of("layout", self.layout, ("auto", "triplets", "wide", "lists", "baskets"))
        if self.duplicates is not None:
            one_of("duplicates", self.duplicates, DUPLICATES)
        if self.decimal is not None:
            one_of("decimal", self.decimal, (".", ","))
        for name in ("header", "row_labels"):
            if getattr(self, name) is not None:
                true_or_false(name, getattr(self, name))
        if self.columns is not None and self.layout == "wide":
            raise InputError("columns names those of triplets; for a wide table, use skip")
        if self.has_lists and (listed(self.columns) or listed(self.skip) or self.needs_times):
            raise InputError("lists have no fixed columns, so they take no columns, skip or time")
        if self.event_weights and (self.has_lists or self.layout == "wide"):
            raise InputError(f"event_weights needs a column of kinds, which {self.layout} lacks")
        try:
            "".encode(self.encoding or "utf-8")
        except (LookupError, TypeError):
            raise InputError(f"encoding must name a text encoding, not {self.encoding!r}") from None

    def for_features(self, path: Path | None) -> "EncodedFile | None":
        return None if path is None else EncodedFile(path, self.encoding)

    @property
    def has_lists(self) -> bool:
        return self.layout in ("lists", "baskets")

    @property
    def skipped_lines(self) -> set[int]:
        return {whole_number("each of skip_lines", line, 1) for line in listed(self.skip_lines)}

    @property
    def wants_times(self) -> bool:
        return self.time is not None and self.time is not False

    @property
    def needs_times(self) -> bool:
        return self.wants_times and self.time is not IF_ANY

    def reads_times(self, headings: Headings | None) -> bool:
        """Events use any times that they have, unless they are told not to."""
        if headings is None or headings.time is None:
            return False
        if self.time is None:
            return headings.value is None or self.duplicates == "sum"
        return self.wants_times

    @property
    def missing_words(self) -> list[str]:
        return [*USUAL_MISSING, *(str(mark).strip().lower() for mark in listed(self.missing))]

    @property
    def missing_numbers(self) -> list[float]:
        return numbers_among(listed(self.missing))

    @property
    def own_words(self) -> list[str]:
        """The markers that were given, and are no numbers."""
        return [x for x in self.missing_words[len(USUAL_MISSING) :] if x and not numbers_among([x])]

    @property
    def column_markers(self) -> list[tuple[str, str]]:
        """Those that are written COLUMN=MARKER."""
        pairs = (re.fullmatch(r"(.*\w.*?)=(.*)", str(mark)) for mark in listed(self.missing))
        return [(pair[1], pair[2].strip().lower()) for pair in pairs if pair]

    @property
    def doubts_markers(self) -> bool:
        """Whether to look for undeclared ones, which a marker for the whole table settles."""
        return self.missing is None or 0 < len(self.column_markers) == len(listed(self.missing))


class EncodedFile(NamedTuple):
    """A file of features, and the encoding that a command was given for it."""

    path: Path
    encoding: str | None


def is_frame(data: Any) -> bool:
    return hasattr(type(data), "columns")


def numbers_among(marks: Iterable[Any]) -> list[float]:
    found = []
    for mark in marks:
        with contextlib.suppress(ValueError):
            found.append(float(str(mark).replace(",", ".")))
    return found


def listed(given: Any) -> list[Any]:
    if given is None:
        return []
    if isinstance(given, Iterable) and not isinstance(given, str):
        return list(given)
    return [given]


def find_columns(option: str, wanted: Any, names: Sequence[str]) -> list[int]:
    """Columns given by name, in any letter case, or by position from 0."""
    folded = [name.strip().casefold() for name in names]
    found = []
    for column in listed(wanted):
        text = str(column).strip()
        if isinstance(column, str) and text and text.casefold() in folded:
            found.append(names.index(text) if text in names else folded.index(text.casefold()))
        elif (
            isinstance(column, str | numbers.Integral)
            and text.isdecimal()
            and int(text) < len(names)
        ):
            found.append(int(text))
        else:
            known = f"one of {', '.join(map(repr, names[:12]))}, or " if any(names) else ""
            raise InputError(
                f"{option} has {column!r}, which is not {known}a position "
                f"from 0 to {len(names) - 1}"
            )
    return found

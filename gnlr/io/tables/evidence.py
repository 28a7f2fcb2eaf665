"""What the name of a column, and its first cells, say of the role that it may have."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from gnlr.data.times import looks_like_a_date
from gnlr.io.options import ReadOptions, numbers_among

# A key is an id of nothing that is known, and a basket that of some events, as an invoice's is.
ROW, COLUMN, VALUE, TIME, KEY, BASKET = range(6)
NUMBER = re.compile(r"[-+−]?(\d[\d.,]*|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE)

_USUAL_NAMES = (
    re.compile(r"(user|customer|row)s?(id|idx|index)?|uid"),
    re.compile(r"(movie|item|product|film|book|col|column)s?(id|idx|index)?|iid"),
    re.compile(r"(rating|value|val|score|star)s?"),
)
_NOUNS = {
    ROW: """user usr customer cust client consumer member reviewer rater taster critic judge voter
        visitor viewer reader listener player buyer shopper subscriber student learner respondent
        participant person profile account card household row""",
    COLUMN: """item movie film product prod book isbn asin sku upc ean stock stockcode goods ware
        song track artist album game app place business restaurant hotel venue poi location recipe
        anime beer wine joke video show article story news course question job repo title col
        column""",
    VALUE: "rating rate score star overall grade value val vote",
    TIME: "time timestamp ts date datetime day month year when created updated at epoch unix",
    BASKET: "invoice order transaction basket cart receipt bill ticket session",
}
_AMOUNTS = "count play playcount weight quantity qty amount click view listen hour freq frequency"
_ID_WORDS = "id", "idx", "index", "key", "code", "no", "uuid"
_NAME_WORDS = "name", "title", "text", "description"
_COUNTING_WORDS = "number", "num", "nr"  # which make an id of only some nouns
_ALSO_AMOUNTS = "stock", "goods", "card", "order", "cart", "bill", "ticket"  # if they stand alone
_CODES = "isbn", "asin", "sku", "upc", "ean"  # nouns that are ids by themselves
_KINDS = re.compile(
    r"(page.?)?view|pv|click|(add.?to.?)?cart|buy|purchase|transaction|like|fav", re.I
)
_ROLE_OF_NOUN = {noun: role for role, nouns in _NOUNS.items() for noun in nouns.split()}
_FRACTION = re.compile(r"[-+−]?\d*[.,]\d*[1-9]\d*(e[-+]?\d+)?", re.IGNORECASE)
_UNIX_TIME = re.compile(r"([6-9]|1\d|2[01])\d{8}(\d{3}){0,3}(\.\d*)?")
_MOST_LEVELS = 21  # of a rating
_HIGHEST_LEVEL = 10  # of a rating
_ENOUGH = 12  # cells, for their repeats to mean anything
_READ = 200  # cells of a column, whose spelling is looked at
_FIXED = 0.6  # of the way from chance to always, for one column to follow from another


class Name(NamedTuple):
    role: int | None
    strength: int  # of several columns that are named for one role, the strongest has it


def role_of(name: str) -> int | None:
    """By the most usual names alone, which need no other evidence."""
    letters = re.sub(r"[^a-z0-9]", "", name.lower())
    return next((role for role, names in enumerate(_USUAL_NAMES) if names.fullmatch(letters)), None)


def words_of(name: str) -> list[str]:
    return [x.lower() for x in re.findall(r"[A-Z]{2,}s?(?![a-z])|[A-Z]?[a-z]+|[A-Z]|\d+", name)]


def named_role(name: str) -> Name:
    """By its last noun: `user_rating` is a value, and `TasterName` a row."""
    name = re.sub(r":(token|float)(_seq)?$", "", name)  # RecBole's types
    role = role_of(name)
    if role is not None:
        return Name(role, 5)
    *words, last = words_of(name) or [""]
    joined = re.fullmatch(r"(.+?)(id|name|no)", last)
    if joined and (joined[1] in _ROLE_OF_NOUN or joined[2] == "id"):
        words = [*words, joined[1]]
        last = joined[2]
    is_numbered = _ROLE_OF_NOUN.get("".join(words[-1:])) in (ROW, BASKET)
    is_id = last in _ID_WORDS or (last in _COUNTING_WORDS and is_numbered)
    is_name = last in _NAME_WORDS and bool(words)
    *qualifiers, noun = (words or [""]) if is_id or is_name else [*words, last]
    if noun not in _ROLE_OF_NOUN:
        noun = noun.removesuffix("s")
    role = _ROLE_OF_NOUN.get(noun) if is_id or is_name or noun not in _ALSO_AMOUNTS else None
    if role in (ROW, COLUMN):
        if noun == "title" or (qualifiers and noun not in _CODES):
            return Name(role, 1)
        return Name(role, 2 if is_name or qualifiers else 3 + is_id)
    if role == BASKET and not (qualifiers and not is_id):
        return Name(BASKET if is_id or not last.endswith("s") else VALUE, 1)
    if is_id or is_name:
        return Name(KEY if is_id else None, 0)
    if role in (None, BASKET):
        return Name(VALUE, 1) if noun in _AMOUNTS.split() else Name(None, 0)
    return Name(role, 2 if qualifiers and noun != "overall" else 3)


def is_word(cell: str, options: ReadOptions) -> bool:
    return not NUMBER.fullmatch(cell) and cell.lower() not in options.missing_words


class Column:
    def __init__(self, name: str, cells: Sequence[str], options: ReadOptions) -> None:
        self.name = name
        self.cells = cells
        self._options = options

    @cached_property
    def named(self) -> Name:
        return named_role(self.name)

    @cached_property
    def given(self) -> list[str]:
        """The first cells that are no gaps."""
        gaps = self._options.missing_words
        return list(
            itertools.islice((cell for cell in self.cells if cell.lower() not in gaps), _READ)
        )

    @cached_property
    def is_numeric(self) -> bool:
        """Mostly, since a bad cell is better reported than made a reason to pick another column."""
        numbers = sum(
            bool(NUMBER.fullmatch(cell)) or cell in ("True", "False") for cell in self.given
        )
        return 2 * numbers > len(self.given)

    @cached_property
    def is_fractional(self) -> bool:
        fractions = numbers_among(filter(_FRACTION.fullmatch, self.given))
        return 2 * sum(not x.is_integer() for x in fractions) > len(self.given)

    @cached_property
    def holds_times(self) -> bool:
        """Dates, or Unix times of 1990 to 2039 under no name of another role."""
        if not self.given or all(map(looks_like_a_date, self.given)):
            return bool(self.given)
        return self.named.role in (None, TIME) and all(map(_UNIX_TIME.fullmatch, self.given))

    @property
    def is_time(self) -> bool:
        """A column such as `time` or `watch_time` may hold durations, so its name is not enough."""
        is_named = self.named.role == TIME and not re.search("time$|rate", self.name, re.IGNORECASE)
        return self.holds_times or is_named

    @cached_property
    def repeats(self) -> bool:
        return len(set(self.given)) < len(self.given)

    @cached_property
    def is_unique_key(self) -> bool:
        return len(set(self.cells)) == len(self.cells) >= _ENOUGH and not self.is_fractional

    @property
    def is_constant(self) -> bool:
        return len(self.cells) >= _ENOUGH and len(set(self.cells)) == 1

    @property
    def rises(self) -> bool:
        return self.given == sorted(self.given, key=lambda cell: (len(cell), cell))

    @cached_property
    def counts_lines(self) -> bool:
        """As a place in a cart does, or a row's number."""
        numbers = [int(cell) for cell in self.given if cell.isdecimal() and len(cell) < 19]
        steps = [b - a for a, b in itertools.pairwise(numbers) if b > 1]
        peaks = {a for a, b in itertools.pairwise(numbers) if b <= 1}  # one alone makes a cycle
        return len(peaks) != 1 and len(steps) >= _ENOUGH and steps.count(1) > 0.9 * len(steps)

    @cached_property
    def has_kinds(self) -> bool:
        """Of events, such as views and purchases."""
        return 2 * sum(bool(_KINDS.fullmatch(cell)) for cell in self.given) > len(self.given)

    @cached_property
    def is_free_text(self) -> bool:
        return 2 * sum(cell.count(" ") >= 3 for cell in self.given) > len(self.given)

    @cached_property
    def has_few_levels(self) -> bool:
        """As ratings do. Sorted ids may have few too, but in long runs."""
        levels = set(self.given)
        runs = sum(1 for _ in itertools.groupby(self.given))
        if not (1 < len(levels) <= _MOST_LEVELS and runs >= max(_ENOUGH, 2 * len(levels))):
            return False
        if not self.is_numeric:
            return len(levels) <= _HIGHEST_LEVEL / 2
        return all(
            re.fullmatch(r"-?\d+([.,]\d*)?", x) and float(x.replace(",", ".")) <= _HIGHEST_LEVEL
            for x in levels
        )

    def is_fixed_by(self, key: "Column") -> bool | None:
        """As a price is by its item. It is None if too few keys repeat to tell.

        By chance, cells agree as often as those of any two keys, or of two keys that are adjacent.
        """
        pairs = [pair for pair in zip(key.cells, self.cells, strict=True) if all(pair)]
        last: dict[str, str] = {}
        agreed = []
        for own, cell in pairs:
            agreed += [last[own] == cell] if own in last else []
            last[own] = cell
        adjacent = [a[1] == b[1] for a, b in itertools.pairwise(pairs) if a[0] != b[0]]
        if len(agreed) < _ENOUGH or len(last) < 3:
            return None
        anywhere = sum((count / len(last)) ** 2 for count in Counter(last.values()).values())
        chance = max(anywhere, sum(adjacent) / len(adjacent))
        return sum(agreed) / len(agreed) > chance + _FIXED * (1 - chance) and chance < 0.9


def repeated_share(first: Column, second: Column) -> float:
    """Of their pairs. Two ids seldom repeat together."""
    return 1 - len(set(zip(first.cells, second.cells, strict=True))) / len(first.cells)

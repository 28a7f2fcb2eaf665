"""Warnings and errors on standard error, each said once however many processes meet it."""

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from typer import Exit

from gnlr.errors import DeviceError, InputError
from gnlr.parallel.team import Team

REFUSALS = InputError, DeviceError, ModuleNotFoundError

_AS_FLAGS = {
    r"\bheader=True": "--header",
    r"\bheader=False": "--no-header",
    r"\b(layout|decimal|missing|duplicates)=": r"--\1 ",
    r"\b(pass|with|use|its column,) (columns|skip|missing|encoding|sheet)\b": r"\1 --\2",
}


def say(kind: str, message: object) -> None:
    """With the reader's options spelled as flags, and no character that a terminal would obey."""
    text = str(message)
    for option, flag in _AS_FLAGS.items():
        text = re.sub(option, flag, text)
    text = re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)
    print(f"gnlr: {kind}: {text}", file=sys.stderr, flush=True)


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    say("warning", message)


@contextmanager
def with_one_voice(team: Team) -> Iterator[None]:
    """The first member speaks at once, and at the end adds what only the others met."""
    met: list[str] = []

    def note(message: Warning | str, *_: Any, **__: Any) -> None:
        met.append(str(message))
        if team.index == 0:
            say("warning", message)

    try:
        with warnings.catch_warnings(), team.together():
            warnings.showwarning = note
            yield
            others = [text for each in team.each(met) for text in each if text not in met]
    except REFUSALS:
        if team.index == 0:
            raise
        raise Exit(2) from None
    for text in dict.fromkeys(others) if team.index == 0 else ():
        say("warning", text)

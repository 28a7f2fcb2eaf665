"""Polars hangs in a process that was forked after it started its threads.

So there, `deferred.pl` refuses to be used, and work that needs it goes to a fresh process.
"""

import contextlib
import functools
import io
import os
import pickle
import subprocess
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from gnlr.errors import InputError, warn

T = TypeVar("T")

_FORKED_WITHOUT_EXEC = 0x40  # among the flags that Linux keeps of a process


def _was_forked() -> bool:
    """A worker may import gnlr only after it was forked."""
    with contextlib.suppress(OSError):
        flags = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6]
        return bool(int(flags) & _FORKED_WITHOUT_EXEC)
    workers = sys.modules.get("multiprocessing")
    return bool(workers and workers.parent_process() and workers.get_start_method() == "fork")


def _note_polars() -> None:
    global _polars_was_forked
    _polars_was_forked = "polars" in sys.modules


_polars_was_forked = "polars" in sys.modules and _was_forked()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_polars)


def polars_would_hang() -> bool:
    return _polars_was_forked


def require_polars(purpose: str = "this") -> None:
    if _polars_was_forked:
        raise InputError(
            f"{purpose} needs Polars, which hangs in a process that was forked after loading it; "
            "start workers with multiprocessing's 'spawn' or 'forkserver'"
        )


def safe_after_fork(function: Callable[..., T], *args: Any) -> T:
    """Call the function, if need be in a fresh process."""
    if not _polars_was_forked:
        return function(*args)
    done = subprocess.run(
        fresh_python(f"import {__name__} as forks; forks._serve()"),
        input=_pickled(functools.partial(function, *args)),
        stdout=subprocess.PIPE,
        check=True,
    )
    outcome, messages = pickle.loads(done.stdout)
    for message in messages:
        warn(message)
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def fresh_python(script: str) -> list[str]:
    return [sys.executable, "-c", f"import sys; sys.path[:] = {sys.path!r}; {script}"]


def _serve() -> None:
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        try:
            outcome = pickle.load(sys.stdin.buffer)()
        except Exception as error:
            outcome = error
    sys.stdout.buffer.write(_pickled((outcome, [str(warning.message) for warning in caught])))


class _Pickler(pickle.Pickler):
    """Polars would pickle a frame on its threads, so it goes as lists."""

    def reducer_override(self, given: Any) -> Any:
        if (polars := sys.modules.get("polars")) is None:
            return NotImplemented
        if isinstance(given, polars.LazyFrame):
            require_polars("a LazyFrame")
        if isinstance(given, polars.DataFrame):
            return polars.DataFrame, (given.get_columns(),)
        if isinstance(given, polars.Series):
            return polars.Series, (given.name, given.to_list(), given.dtype)
        return NotImplemented


def _pickled(given: Any) -> bytes:
    _Pickler(file := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(given)
    return file.getvalue()

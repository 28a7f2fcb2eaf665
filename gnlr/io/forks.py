"""Polars hangs in a process that was forked after it started its threads. This goes around it."""

import functools
import os
import pickle
import subprocess
import sys
import warnings
from collections.abc import Callable
from typing import Any

from gnlr.backend.arrays import T
from gnlr.errors import InputError, warn


def _note_polars() -> None:
    global _polars_was_forked
    _polars_was_forked = "polars" in sys.modules


# A worker may import gnlr only after it was forked.
_workers = sys.modules.get("multiprocessing")
_polars_was_forked = bool(_workers and _workers.parent_process() and "polars" in sys.modules)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_polars)


def safe_after_fork(function: Callable[..., T], *args: Any) -> T:
    """Call the function, if need be in a fresh process."""
    if not _polars_was_forked:
        return function(*args)
    script = f"import sys; sys.path[:] = {sys.path!r}; import {__name__} as forks; forks._serve()"
    call = pickle.dumps(functools.partial(function, *args))
    done = subprocess.run(
        [sys.executable, "-c", script], input=call, stdout=subprocess.PIPE, check=True
    )
    outcome, messages = pickle.loads(done.stdout)
    for message in messages:
        warn(message)
    if isinstance(outcome, InputError):
        raise outcome
    return outcome


def _serve() -> None:
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        try:
            outcome = pickle.load(sys.stdin.buffer)()
        except InputError as error:
            outcome = error
    pickle.dump((outcome, [str(warning.message) for warning in caught]), sys.stdout.buffer)

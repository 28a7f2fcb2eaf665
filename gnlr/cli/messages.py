"""Warnings and errors on standard error."""

import ast
import contextlib
import re
import shlex
import sys
from typing import Any

from gnlr.errors import DeviceError, InputError

REFUSALS = InputError, DeviceError, ModuleNotFoundError

_AS_FLAGS: dict[str, Any] = {
    r"\bfeedback='implicit'( to complete)?": "--implicit",
    r"\btime=True": "--time",
    r"\btime=NAME": "--time-column NAME",
    r"\b(row|col)_features\b": r"--\1-features",
    r"\bskip_lines\b": "--skip-lines",
    r"\b(raise|or|give a|try a larger|lower|leave) (max_iter|tol|reg)\b": lambda m: (
        f"{m[1]} --{m[2].replace('_', '-')}"
    ),
    r"\bpass this result as init\b": "save the model and pass it as --init",
    r"\b(use|pass) the method '(\S+)'": r"\1 --method \2",
    r"\b(dtype|device|method|likelihood|rank)='([\w-]+)'": r"--\1 \2",
    r"; leave out shape, so .*": "; write it as lines of row, column and value",
    r" or encoding='utf-16'": " or --encoding utf-16",
    r"\bkeep_seen=True": "--keep-seen",
    r"\bheader=True": "--header",
    r"\bheader=False": "--no-header",
    r"\bcolumns=(\[.*?\])(?= or|$)": lambda m: (
        "--columns " + shlex.quote(",".join(map(str, ast.literal_eval(m[1]))))
    ),
    r"\b(layout|decimal|missing|duplicates)=": r"--\1 ",
    r"\b(pass|with|use|its column,) (columns|skip|missing|encoding|sheet)\b": r"\1 --\2",
}


def say(kind: str, message: object) -> None:
    """With the reader's options spelled as flags."""
    text = str(message)
    for option, flag in _AS_FLAGS.items():
        with contextlib.suppress(SyntaxError, ValueError):  # a file's own text may look like one
            text = re.sub(option, flag, text)
    print(f"gnlr: {kind}: {printable(text)}", file=sys.stderr, flush=True)


def printable(text: str) -> str:
    """With no character that a terminal would obey."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    say("warning", message)

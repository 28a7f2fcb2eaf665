"""The `gnlr` command. Results go to standard output, and all else to standard error."""

import re
import sys
import warnings
from typing import Any

import typer

from gnlr.cli.background import background
from gnlr.cli.data import data
from gnlr.cli.doctor import doctor
from gnlr.cli.fit import fit
from gnlr.cli.impute import impute
from gnlr.cli.query import predict, recommend
from gnlr.errors import DeviceError, InputError

_AS_FLAGS = {
    r"\bheader=True": "--header",
    r"\bheader=False": "--no-header",
    r"\b(layout|decimal|missing|duplicates)=": r"--\1 ",
    r"\b(pass|with|use|its column,) (columns|skip|missing|encoding|sheet)\b": r"\1 --\2",
}

app = typer.Typer(
    help="Recover low-rank matrices from partial measurements.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (fit, predict, recommend, impute, background, data, doctor):
    app.command()(command)


def main(arguments: list[str] | None = None) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="gnlr")
        except (InputError, DeviceError, ModuleNotFoundError) as error:
            print(f"gnlr: error: {_for_terminal(error)}", file=sys.stderr)
            sys.exit(2)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"gnlr: warning: {_for_terminal(message)}", file=sys.stderr)


def _for_terminal(message: object) -> str:
    """With the reader's options spelled as flags, and no character that a terminal would obey."""
    text = str(message)
    for option, flag in _AS_FLAGS.items():
        text = re.sub(option, flag, text)
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)

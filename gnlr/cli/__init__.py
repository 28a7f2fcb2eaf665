"""The `gnlr` command. Results go to standard output, and all else to standard error."""

import sys
import warnings
from typing import Any

import typer

from gnlr.cli.background import background
from gnlr.cli.data import data
from gnlr.cli.doctor import doctor
from gnlr.cli.fit import fit
from gnlr.cli.query import predict, recommend
from gnlr.errors import DeviceError, InputError

app = typer.Typer(
    help="Recover low-rank matrices from partial measurements.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (fit, predict, recommend, background, data, doctor):
    app.command()(command)


def main(arguments: list[str] | None = None) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="gnlr")
        except (InputError, DeviceError, ModuleNotFoundError) as error:
            print(f"gnlr: error: {error}", file=sys.stderr)
            sys.exit(2)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"gnlr: warning: {message}", file=sys.stderr)

"""The `gnlr` command. Results go to standard output, and all else to standard error."""

import io
import os
import re
import sys
import warnings
from contextlib import redirect_stdout
from typing import Annotated, NoReturn

import typer

import gnlr
from gnlr.cli.background import background
from gnlr.cli.components import components
from gnlr.cli.data import data
from gnlr.cli.doctor import doctor
from gnlr.cli.fit import fit
from gnlr.cli.impute import impute
from gnlr.cli.messages import REFUSALS, say, show_warning
from gnlr.cli.more_data import evaluate, fold_in, forget
from gnlr.cli.query import embeddings, predict, recommend, similar
from gnlr.errors import InputError
from gnlr.files import descriptor_of, reason

app = typer.Typer(
    help="Recover low-rank matrices from partial measurements.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    fit,
    evaluate,
    predict,
    recommend,
    similar,
    embeddings,
    fold_in,
    forget,
    impute,
    components,
    background,
    data,
    doctor,
):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"gnlr {gnlr.__version__}")
        raise typer.Exit


@app.callback()
def _common_options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


def _tolerate_any_letter(stream: io.TextIOWrapper) -> None:
    """A terminal shows an escape for a letter that it lacks. A file or a pipe gets UTF-8."""
    if stream.isatty() or "PYTHONIOENCODING" in os.environ:
        stream.reconfigure(errors="backslashreplace")
    else:
        stream.reconfigure(encoding="utf-8", errors="backslashreplace")


def main(arguments: list[str] | None = None) -> None:
    words = sys.argv[1:] if arguments is None else arguments
    if isinstance(sys.stdout, io.TextIOWrapper):
        _tolerate_any_letter(sys.stdout)
    # A report must not run on into a table or a model that goes the same way.
    is_taken = any(descriptor_of(re.sub("^(-o|--[a-z]+=)", "", word)) == 1 for word in words)
    with warnings.catch_warnings(), redirect_stdout(sys.stderr if is_taken else sys.stdout):
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = show_warning
        try:
            _run(arguments)
        except MemoryError:
            _refuse("ran out of memory; lower --rank, or use a part of the data")
        except REFUSALS as error:
            _refuse(error)
        except OSError as error:
            if error.filename is not None:
                _refuse(f"cannot use {error.filename}: {reason(error)}")
            os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # or Python would try again as it ends
            if isinstance(error, BrokenPipeError):  # the reader has enough, as with `| head`
                sys.exit(1)
            _refuse(f"cannot write the output: {reason(error)}")


def _run(arguments: list[str] | None) -> None:
    if sys.stdout is None:
        raise InputError("cannot write the output: standard output is closed")
    try:
        app(arguments, prog_name="gnlr")
    finally:
        sys.stdout.flush()


def _refuse(cause: object) -> NoReturn:
    say("error", cause)
    sys.exit(2)

"""The `gnlr` command. Results go to standard output, and all else to standard error."""

import io
import os
import sys
import warnings
from typing import Annotated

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
    if isinstance(sys.stdout, io.TextIOWrapper):
        _tolerate_any_letter(sys.stdout)
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = show_warning
        try:
            try:
                app(arguments, prog_name="gnlr")
            finally:
                sys.stdout.flush()
        except BrokenPipeError:  # the reader has what it wanted, as with `| head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            sys.exit(1)
        except MemoryError:
            say("error", "ran out of memory; lower --rank, or use a part of the data")
            sys.exit(2)
        except REFUSALS as error:
            say("error", error)
            sys.exit(2)

"""The `gnlr` command. Results go to standard output, and all else to standard error."""

import sys
import warnings
from typing import Annotated

import typer

import gnlr
from gnlr.cli.background import background
from gnlr.cli.data import data
from gnlr.cli.doctor import doctor
from gnlr.cli.fit import fit
from gnlr.cli.impute import impute
from gnlr.cli.messages import REFUSALS, say, show_warning
from gnlr.cli.more_data import evaluate, fold_in
from gnlr.cli.query import predict, recommend, similar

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
    fold_in,
    impute,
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


def main(arguments: list[str] | None = None) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = show_warning
        try:
            app(arguments, prog_name="gnlr")
        except REFUSALS as error:
            say("error", error)
            sys.exit(2)

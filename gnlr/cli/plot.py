"""The pictures of `--plot`."""

from pathlib import Path
from typing import Any

import numpy as np

from gnlr.errors import InputError, import_extra
from gnlr.files import replacing
from gnlr.solvers.result import Result

_MOST_DRAWN = 8  # components
_MOST_NAMED = 30  # columns


def check_plot(path: Path) -> None:
    kinds = import_extra(
        "matplotlib.backend_bases", "plot"
    ).FigureCanvasBase.get_supported_filetypes()
    if path.suffix[1:].lower() not in kinds:
        raise InputError(f"cannot draw {path}; give it an ending such as .png, .svg or .pdf")


def plot_fit(path: Path, result: Result, held_out_errors: dict[int, float], measure: str) -> None:
    figures = import_extra("matplotlib.figure", "plot")
    figure = figures.Figure(figsize=(11, 3.3), layout="constrained")
    convergence, error, spectrum = figure.subplots(1, 3)
    steps = np.arange(1, result.iterations + 1)

    convergence.plot(steps, result.history.objective, ".-")
    convergence.set(title="Convergence", xlabel="iteration", ylabel="objective")
    if result.history.objective[0] > 100 * result.history.objective[-1] > 0:
        convergence.set_yscale("log")

    error.plot(list(held_out_errors), list(held_out_errors.values()), ".-", color="C1")
    error.set(title="Held out", xlabel="iteration", ylabel=measure)
    if not held_out_errors:
        error.text(0.5, 0.5, "needs --test or --holdout", ha="center", transform=error.transAxes)

    left, right = (np.asarray(np.linalg.qr(factor, mode="r")) for factor in (result.U, result.V))
    values = np.linalg.svd(left @ right.conj().T, compute_uv=False)
    spectrum.bar(np.arange(1, len(values) + 1), values, color="C2")
    spectrum.set(title="Spectrum", xlabel="component", ylabel="singular value")
    for axes in (convergence, error, spectrum):
        axes.xaxis.get_major_locator().set_params(integer=True)
    _save(figure, path)


def plot_components(
    path: Path, shares: dict[str, float], whole: str, columns: list[str], loadings: np.ndarray
) -> None:
    drawn = [*shares][:_MOST_DRAWN]
    is_narrow = len(columns) <= _MOST_NAMED
    size = 11, max(3.3, 1 + 0.8 * len(drawn))
    figure = import_extra("matplotlib.figure", "plot").Figure(figsize=size, layout="constrained")
    panels = figure.subplot_mosaic([["shares", name] for name in drawn], width_ratios=[1, 2])
    colours = [f"C{k}" if k < len(drawn) else "0.7" for k in range(len(shares))]
    panels["shares"].bar(
        np.arange(1, len(shares) + 1), 100 * np.array([*shares.values()]), color=colours
    )
    panels["shares"].set(title=f"Share of {whole}", xlabel="component", ylabel="%")
    panels["shares"].xaxis.get_major_locator().set_params(integer=True)
    for name, row, colour in zip(drawn, loadings, colours, strict=False):
        (panels[name].bar if is_narrow else panels[name].plot)(range(len(row)), row, color=colour)
        panels[name].set(ylabel=name, xticks=[])
    named = range(0, len(columns), 1 if is_narrow else len(columns) // 10)
    style = {"rotation": 30, "ha": "right", "parse_math": False}
    panels[drawn[-1]].set_xticks(named, [columns[k][:20] for k in named], **style)
    panels[drawn[0]].set(title="Loadings")
    _save(figure, path)


def _save(figure: Any, path: Path) -> None:
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=120)

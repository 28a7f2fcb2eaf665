"""The picture of `gnlr fit --plot`."""

from pathlib import Path

import numpy as np

from gnlr.errors import InputError, import_extra
from gnlr.io.files import replacing
from gnlr.solvers.result import Result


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
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=120)

"""Redraw the manual's pictures of the applications, from synthetic data."""

import itertools
import shutil
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import gnlr
from bench.tasks.components import spectra
from bench.tasks.scans import phantom, simulated, transformed
from bench.tasks.video import bouncing_balls, tiled_wall
from gnlr.applications.video.frames import write_picture
from gnlr.cli import app
from gnlr.sklearn import NMF, LowRankImputer

IMAGES = Path(__file__).parents[1] / "docs/images"


def main() -> None:
    rng = np.random.default_rng(0)
    _svd()
    _tomography(rng)
    _background()
    _components()
    _votes()
    _draws()
    _mri()


def _mri() -> None:
    scan = simulated(phantom(24, 96, 96), "lines", 8, 4)
    frames = {
        "a synthetic frame": scan.frames,
        "zeros for the gaps": np.sum(scan.coils.conj() * transformed(scan.kspace, np.fft.ifft2), 1),
        "interpolated in time": scan.interpolated(),
        "gnlr": gnlr.dynamic_mri(scan.kspace, coils=scan.coils).frames,
    }
    _row("mri", {title: 2 * abs(each[6]).clip(0, 1) - 1 for title, each in frames.items()}, "gray")


def _row(name: str, pictures: dict[str, np.ndarray], colours: str) -> None:
    figure = Figure(figsize=(2.1 * len(pictures), 2.3), layout="constrained")
    limit = max(np.nanmax(abs(picture)) for picture in pictures.values())
    for axes, (title, picture) in zip(
        figure.subplots(1, len(pictures)), pictures.items(), strict=True
    ):
        axes.imshow(picture, colours, vmin=-limit, vmax=limit)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(IMAGES / f"{name}.png", dpi=80)


def _svd() -> None:
    y, x = np.mgrid[-1:1:200j, -1:1:200j]
    picture = np.sin(14 * np.hypot(x, y) + 3 * np.arctan2(y, x))
    parts = {rank: gnlr.svd(picture, rank) for rank in (2, 8, 32)}
    _row(
        "svd",
        {"whole": picture} | {f"rank {r}": u * s @ vt for r, (u, s, vt) in parts.items()},
        "gray",
    )


def _components() -> None:
    table, pure = spectra(200, 120, 3, seed=3)
    table[np.random.default_rng(0).random(table.shape) < 0.4] = np.nan
    figure = Figure(figsize=(8.4, 2.5), layout="constrained")
    given, found = figure.subplots(1, 2)
    given.plot(table[:4].T, ".", markersize=4)
    found.plot(NMF().fit(table).components_.T, linewidth=2)
    found.plot(pure.T / np.linalg.norm(pure, axis=1), ":", color="black", linewidth=1)
    given.set(title="four of 200 mixtures", yticks=[])
    found.set(title="the parts, and the true ones dotted", yticks=[])
    figure.savefig(IMAGES / "components.png", dpi=80)


def _votes() -> None:
    rng = np.random.default_rng(0)
    leanings = 2 * np.outer(*(np.sort(rng.normal(size=side)) for side in (40, 40)))
    votes = np.where(rng.random(leanings.shape) < 0.3, np.nan, rng.logistic(leanings) > 0)
    chances = gnlr.complete(votes).to_dense()
    _row("votes", {"votes, with gaps": votes - 0.5, "chance of a yes": chances - 0.5}, "coolwarm_r")


def _draws() -> None:
    rng = np.random.default_rng(1)
    table = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1.25]], 300)
    table[:100, 0] = np.nan
    imputer = LowRankImputer().fit(table)
    filled = {"a single fill": imputer.transform(table), "a draw": imputer.sample(table, 1)[0]}
    figure = Figure(figsize=(7, 2.8), layout="constrained")
    for axes, (title, whole) in zip(
        figure.subplots(1, 2, sharex=True), filled.items(), strict=True
    ):
        axes.plot(*whole[100:].T, ".", color="silver", label="known")
        axes.plot(*whole[:100].T, ".", color="tab:red", label="filled in")
        axes.set(title=title, xlabel="dose", ylabel="effect", xticks=[], yticks=[])
    axes.legend()
    figure.savefig(IMAGES / "draws.png", dpi=80)


def _tomography(rng: np.random.Generator) -> None:
    ket = rng.normal(size=32) + 1j * rng.normal(size=32)
    rho = np.outer(ket, ket.conj()) / np.vdot(ket, ket)
    labels = rng.choice(list(map("".join, itertools.product("IXYZ", repeat=5))), 256, replace=False)
    values = gnlr.operators.Pauli(labels).forward(rho) + rng.normal(0, 0.02, 256)
    found = gnlr.tomography(labels, values).density_matrix()
    _row(
        "tomography",
        {"Re ρ": rho.real, "recovered": found.real, "error": (found - rho).real},
        "RdBu",
    )


def _background() -> None:
    with tempfile.TemporaryDirectory() as name:
        (frames := Path(name) / "frames").mkdir()
        for k, frame in enumerate(bouncing_balls(tiled_wall(96, 72), 60)):
            write_picture(frames / f"{k}.png", frame)
        app(["background", str(frames), "-o", name], standalone_mode=False)
        shutil.copy(Path(name) / "contact-sheet.png", IMAGES / "background.png")


if __name__ == "__main__":
    main()

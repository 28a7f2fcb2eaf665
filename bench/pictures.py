"""Redraw the manual's pictures of the applications, from synthetic data."""

import itertools
import shutil
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import gnlr
from bench.tasks.components import spectra
from gnlr.cli import app
from gnlr.io.formats.video import write_picture
from gnlr.sklearn import NMF

IMAGES = Path(__file__).parents[1] / "docs/images"


def main() -> None:
    rng = np.random.default_rng(0)
    _svd()
    _tomography(rng)
    _background(rng)
    _components()


def _row(name: str, pictures: dict[str, np.ndarray], colours: str) -> None:
    figure = Figure(figsize=(2.1 * len(pictures), 2.3), layout="constrained")
    limit = max(abs(picture).max() for picture in pictures.values())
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


def _background(rng: np.random.Generator) -> None:
    """Two balls cross a tiled wall, in a light that flickers."""
    y, x = np.indices((72, 96))
    wall = np.stack([90 + x, 110 + 50 * ((x // 12 + y // 12) % 2), 190 - y], axis=2)
    with tempfile.TemporaryDirectory() as name:
        (frames := Path(name) / "frames").mkdir()
        for k in range(60):
            frame = wall * (1 + 0.15 * np.sin(k / 5)) + rng.normal(0, 1, wall.shape)
            frame[np.hypot(x - 1.6 * k, y - 50 + 25 * abs(np.sin(k / 8))) < 9] = 230, 40, 30
            frame[np.hypot(x - 90 + 1.3 * k, y - 55) < 6] = 20, 20, 20
            write_picture(frames / f"{k}.png", np.uint8(frame.clip(0, 255)))
        app(["background", str(frames), "-o", name], standalone_mode=False)
        shutil.copy(Path(name) / "contact-sheet.png", IMAGES / "background.png")


if __name__ == "__main__":
    main()

"""Tran-Dinh's applications: the truncated SVD, tomography, and video backgrounds."""

import math
import tracemalloc
from functools import partial

import numpy as np
import scipy.io
from scipy.sparse.linalg import svds

import gnlr
from bench.harness import Row, fastest, isolated, timed
from bench.papers import rivals
from bench.papers.common import Setting, relative
from gnlr.applications.video.frames import sample_frames
from gnlr.backend import select_backend
from gnlr.backend.threads import blas_threads
from gnlr.operators import Pauli
from gnlr.operators.base import OperatorHooks

# For each number of qubits: the measurements; then, without noise and with it, the iterations,
# seconds and residual of gn, and the iterations of Frank-Wolfe without and with its search.
TABLE_1 = {
    10: (14196, (26, 12.25, 3.21e-6, 1707, 322), (24, 16.07, 8.99e-6, 1711, 238)),
    11: (31231, (25, 71.60, 2.64e-6, 1654, 370), (23, 94.98, 8.80e-6, 1663, 258)),
    12: (68140, (25, 696.27, 1.78e-6, 1577, 254), (23, 589.73, 6.03e-6, 1585, 247)),
    13: (147635, (27, 1516.97, 1.73e-6, 648, 303), (24, 3684.57, 8.76e-6, 648, 292)),
}
# For each clip: its frames, and the published ‖UVᵀ − B‖₁ / ‖B‖₁.
TABLE_5 = {
    "escalator": (200, 0.09434063),
    "fountain": (200, 0.04197912),
    "bootstrap": (250, 0.13103802),
    "curtain": (250, 0.02965992),
    "campus": (300, 0.09315523),
    "hall": (300, 0.05708911),
    "shoppingmall": (350, 0.04442732),
    "watersurface": (350, 0.03607625),
}


def truncated_svd(setting: Setting) -> list[Row]:
    """seconds for the leading singular values. The paper has a plot, against Matlab's solvers"""
    sides = setting.pick([200], [2000, 4000], [2000, 4000, 6000])
    with blas_threads(setting.threads):
        rows = [_svd_row(setting, side, side * part // 100) for part in (1, 5) for side in sides]
    with setting.plot("figure-3", 2) as panels:
        for axes, part in zip(panels, (rows[: len(sides)], rows[len(sides) :]), strict=True):
            for name in ("gnlr", "ARPACK", "PROPACK", "randomized_svd"):
                axes.semilogy(sides, [row[name] for row in part], ".-", label=name)
            axes.set(
                xlabel="n", ylabel="seconds", title=f"rank {part[0]['rank'] / sides[0]:.0%} of n"
            )
            axes.legend()
    return rows


def _svd_row(setting: Setting, side: int, rank: int) -> Row:
    from sklearn.utils.extmath import randomized_svd

    rng = np.random.default_rng(side + rank)
    U, V = (np.linalg.qr(rng.normal(size=(side, rank)))[0] for _ in range(2))
    matrix, noise = U * np.arange(1, rank + 1) ** -0.01 @ V.T, rng.normal(size=(side, side))
    matrix += 0.1 * np.linalg.norm(matrix) / np.linalg.norm(noise) * noise
    contenders = {
        "gnlr": partial(gnlr.svd, matrix, rank, **setting.where),
        "ARPACK": partial(svds, matrix, rank, tol=1e-4, solver="arpack", random_state=0),
        "PROPACK": partial(svds, matrix, rank, tol=1e-4, solver="propack", random_state=0),
        "randomized_svd": partial(randomized_svd, matrix, rank, random_state=0),
    }
    row, values = {"n": side, "rank": rank}, {}
    for name, contender in contenders.items():
        (_, values[name], _), row[name] = timed(contender)
        if row[name] < 3:
            row[name] = min(row[name], fastest(contender, 2))
    # With its iterations cut to the fewest that give 1e-6, which takes knowing the answer.
    exact = values["randomized_svd"]
    for count in range(1, 7):
        tuned, seconds = timed(partial(randomized_svd, matrix, rank, n_iter=count, random_state=0))
        if abs(tuned[1] / exact - 1).max() <= 1e-6:
            break
    return row | {
        "times as fast": min(row[name] for name in list(contenders)[1:]) / row["gnlr"],
        "error": float(abs(values["gnlr"] / exact - 1).max()),
        "randomized_svd, tuned": seconds,
    }


def tomography(setting: Setting) -> list[Row]:
    """a random pure state, from 2 n ln n expectation values"""
    qubits = setting.pick([6], [10, 11], list(TABLE_1))
    rows = []
    for noise in (0.0, 0.01):
        for count in qubits:
            row, peak = isolated(setting.threads, _tomography_row, setting, count, noise)
            rows.append(row | {"peak GB": peak})
    return rows


def _tomography_row(setting: Setting, qubits: int, noise: float) -> Row:
    side, rng = 2**qubits, np.random.default_rng(qubits)
    size, *published = TABLE_1.get(qubits, (round(2 * side * math.log(side)), *[[None] * 5] * 2))
    steps, seconds, residual, *rival_steps = published[noise > 0]
    codes = 1 + rng.choice(4**qubits - 1, size, replace=False)
    digits = codes[:, None] // 4 ** np.arange(qubits) % 4
    labels = ["".join(word) for word in np.array(list("IXYZ"))[digits]]
    ket = rng.normal(size=(side, 1)) + 1j * rng.normal(size=(side, 1))
    ket /= np.linalg.norm(ket)
    operator = Pauli(labels)
    map = OperatorHooks(operator).bind(select_backend("cpu"), np.complex128, 1)
    b = (1 - noise) * map.apply(ket, ket)

    state, ours = timed(lambda: gnlr.tomography(labels, b, 1, **setting.where))
    fitted = state.factor
    if noise:  # the paper's fit leaves the trace free, and so has no residual
        fitted = gnlr.solve(operator, b, 1, reg=0, symmetric=True, tol=1e-6, **setting.where).U
    row = {
        "qubits": qubits,
        "noise": noise,
        "iterations": f"{state.result.iterations} (paper {steps})",
        "seconds": f"{ours:.2f} (paper {seconds})",
        "residual": f"{relative(map.apply(fitted, fitted), b):.2e} (paper {residual})",
        "1 − fidelity": 1 - state.fidelity(ket),
    }
    for search in (False, True)[: 2 * (qubits <= 10)]:  # beyond that it takes hours
        (count, left), time = timed(
            partial(rivals.frank_wolfe, operator, b, search, setting.pick(50, 400, 2000))
        )
        row["Frank-Wolfe" + ", searching" * search] = (
            f"{count} steps (paper {rival_steps[search]}), {time:.1f} s, residual {left:.1e}"
        )
    return row


def video(setting: Setting) -> list[Row]:
    """‖UVᵀ − B‖₁ / ‖B‖₁ at rank 1, and seconds beside 100 iterations of the scheme in NumPy"""
    rows = []
    for name, (frames, published) in list(TABLE_5.items())[: setting.pick(1, 1, len(TABLE_5))]:
        folder = setting.data / name
        if not folder.is_dir():
            rows.append({"clip": f"{name}: not in {setting.data}"})
            continue
        if matlab := list(folder.glob("*.mat")):
            pixels = np.ascontiguousarray(scipy.io.loadmat(matlab[0])["X"])
        else:
            pixels = (
                np.stack(sample_frames(folder).frames[:frames]).mean(axis=3).reshape(frames, -1).T
            )
        pixels = pixels[:: setting.pick(50, 1, 1)]
        fit = partial(gnlr.robust_pca, pixels, **setting.where)
        tracemalloc.start()
        parts, peak = fit(), tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        with blas_threads(setting.threads):
            plain = fastest(partial(_plain_scheme, pixels), 2)
        seconds, error = fastest(fit), abs(parts.sparse).sum(dtype=float) / pixels.sum()
        rows.append(
            {"clip": name, "error": f"{error:.7f} (paper {published:.7f})"}
            | {"iterations": parts.result.iterations, "seconds": seconds, "NumPy seconds": plain}
            | {"times as fast": plain / seconds, "float32 copies": peak / pixels.size / 4}
        )
    return rows


def _plain_scheme(pixels: np.ndarray) -> np.ndarray:
    """Scheme (6.13), with its missing − B restored, in single precision."""
    B, rho = pixels.astype(np.float32), 0.02
    U, V = B.mean(axis=1, keepdims=True), np.ones((B.shape[1], 1), np.float32)
    W, multiplier = np.zeros_like(B), np.zeros_like(B)
    for _ in range(100):
        target = B + W - multiplier / rho
        V = target.T @ U / (U.T @ U)
        U = target @ V / (V.T @ V)
        Y = U * V.T - B
        shifted = Y + multiplier / rho
        W = shifted - np.clip(shifted, -1 / rho, 1 / rho)
        multiplier += rho * (Y - W)
        rho *= 1.1
    return U * V.T

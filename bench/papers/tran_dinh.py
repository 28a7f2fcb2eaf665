"""Tran-Dinh's experiments on sensing and completion: Figures 1 and 2, and Tables 2 to 4."""

from pathlib import Path

import numpy as np
import scipy.sparse

import gnlr
from bench.harness import Row, read_jester, timed
from bench.papers import rivals
from bench.papers.common import Setting, averaged, relative, sample, solve_until
from gnlr.operators import Fourier, Matrix, Operator, Sampling
from gnlr.operators.base import OperatorHooks
from gnlr.solvers import GN

CONTENDERS = ("gn", "admm-gn", "LMaFit", "APGL")
# For each (m, n, r), the published iterations of the contenders.
TABLE_2 = {
    (1000, 2000, 10): (15.9, 30.0, 13.3, 28.0),
    (1000, 2000, 50): (20.8, 37.6, 109.8, 28.6),
    (2500, 2500, 25): (14.3, 31.1, 10.0, 29.0),
    (2500, 2500, 125): (26.3, 35.2, 135.3, 31.6),
    (5000, 5000, 50): (15.7, 32.0, 10.0, 30.6),
    (5000, 5000, 250): (23.6, 35.0, 140.9, 30.4),
    (5000, 7500, 50): (14.9, 32.0, 10.1, 30.8),
    (5000, 7500, 250): (23.7, 35.0, 126.8, 30.5),
    (10000, 10000, 100): (16.2, 32.2, 11.0, 32.7),
    (10000, 10000, 500): (24.8, 35.0, 120.4, 30.3),
}
TABLE_3 = {
    (1000, 2000, 10): (40.8, 40.5, 31.6, 28.0),
    (1000, 2000, 25): (49.1, 62.0, 121.0, 30.7),
    (5000, 5000, 50): (19.5, 45.0, 20.0, 28.5),
    (5000, 5000, 125): (16.6, 40.0, 48.0, 31.3),
}
TABLE_3_RESIDUALS = (5.33e-4, 6.05e-4, 1.10e-4, 7.90e-5)
# For each folder: the rank, the residual at which all stopped, and the iterations.
TABLE_4 = {
    "ml-100k": (100, 1.03e-2, (200, 84, 200)),
    "ml-1m": (100, 1.18e-1, (79, 42, 70)),
    "jester-1": (80, 1.75e-1, (45, 59, 36)),
    "jester-2": (80, 1.77e-1, (41, 57, 34)),
    "jester-3": (80, 9.04e-4, (30, 32, 25)),
    "jester-all": (80, 1.65e-1, (48, 57, 36)),
    "ml-10m": (20, 2.14e-1, (69, 33, 61)),
    "ml-20m": (10, 2.30e-1, (89, 37, 87)),
}
_MOST_ITERATIONS = 200


def gn_beside_ama(setting: Setting) -> list[Row]:
    """the residual after 300 iterations from one random start. The paper has ama stalling"""
    shrink, rng, rows = setting.pick(16, 2, 1), np.random.default_rng(0), []
    cases = [("Fourier", 512, 0.5, 0), ("Fourier", 512, 2, 0), ("Gaussian", 256, 2, 0)]
    cases.append(("Fourier", 768, 2, 1e-3**0.5))
    methods = {"full-step gn": GN(step="full"), "ama": "ama", "default gn": "gn"}
    with setting.plot("figures-1-2", len(cases)) as panels:
        for axes, (kind, side, share, noise) in zip(panels, cases, strict=True):
            side, rank = side // shrink, max(side // shrink // 16, 1)
            operator = _sensing(kind, side, int(share * rank * 2 * side), rng)
            truth = rng.normal(size=(side, rank)) @ rng.normal(size=(rank, side))
            b = operator.forward(truth) + noise * rng.normal(size=operator.size)
            title = f"{kind}, n={side}, r={rank}, {share} r(m+n)" + ", noisy" * (noise > 0)
            row, shared = {"problem": title}, {"dtype": float, **setting.where}
            for name, method in methods.items():
                result = gnlr.solve(
                    operator, b, rank, method=method, reg=0, init="random", max_iter=300, **shared
                )
                residuals = (2 * result.history.objective) ** 0.5 / np.linalg.norm(b)
                axes.semilogy(residuals, label=name)
                row[name] = float(residuals[-1])
            result, seconds = timed(lambda: gnlr.solve(operator, b, rank, **shared))  # noqa: B023
            row["all defaults: error"] = relative(result.U @ result.V.T, truth)
            rows.append(row | {"iterations": result.iterations, "seconds": seconds})
            axes.set(title=title, xlabel="iteration", ylabel="relative residual")
            axes.legend()
    return rows


def _sensing(kind: str, side: int, size: int, rng: np.random.Generator) -> Operator:
    if kind == "Fourier":
        return Fourier(rng.choice(side**2, size, replace=False), (side, side))
    density = min(1.0, 200 / side**2)
    a = scipy.sparse.random_array(
        (size, side**2), density=density, rng=rng, data_sampler=rng.normal
    )
    return Matrix(a.tocsr(), (side, side))


def exact_completion(setting: Setting) -> list[Row]:
    """iterations to the residual 1e-4, from half the entries"""
    shapes = setting.pick([(100, 200, 3)], list(TABLE_2)[:4], list(TABLE_2))
    return [_synthetic(setting, shape, 0.5, 0.0, TABLE_2.get(shape)) for shape in shapes]


def noisy_completion(setting: Setting) -> list[Row]:
    """iterations to within 1% of the best residual, from 30% of the entries with noise 0.05"""
    shapes = setting.pick([(100, 200, 2)], list(TABLE_3)[:2], list(TABLE_3))
    published = dict(zip(TABLE_3, TABLE_3_RESIDUALS, strict=True))
    return [
        _synthetic(setting, shape, 0.3, 0.05, TABLE_3.get(shape))
        | {"gn residual, paper": published.get(shape)}
        for shape in shapes
    ]


def _synthetic(
    setting: Setting,
    shape: tuple[int, int, int],
    rate: float,
    noise: float,
    published: tuple[float, ...] | None,
) -> Row:
    (m, n, rank), trials = shape, []
    for seed in range(setting.pick(1, 1, 10)):
        rng = np.random.default_rng(seed)
        truth = 1.0 * rng.integers(1, 6, (m, rank)) @ rng.integers(1, 6, (rank, n)).astype(float)
        operator, b = sample(truth, round(rate * m * n), rng)
        b += noise * rng.normal(size=len(b))
        floor = noise * (len(b) - rank * (m + n - rank)) ** 0.5 / np.linalg.norm(b)
        goal = 1.01 * floor if noise else 1e-4
        trials.append(_contest(setting, operator, b, rank, goal, CONTENDERS))
    return {"m, n, r": f"{m}, {n}, {rank}"} | _beside(averaged(trials), published)


def _contest(
    setting: Setting,
    operator: Sampling,
    b: np.ndarray,
    rank: int,
    goal: float,
    names: tuple[str, ...],
) -> Row:
    row = {}
    for name in names:
        if rival := {"LMaFit": rivals.lmafit, "APGL": rivals.apgl}.get(name):
            found, seconds = timed(lambda f=rival: f(operator, b, rank, goal, _MOST_ITERATIONS))
        else:
            found, seconds = solve_until(
                setting, operator, b, rank, goal, method=name, max_iter=_MOST_ITERATIONS
            )
        residual = _residual(operator, found, b)
        row |= {name: found.iterations, f"{name} seconds": seconds, f"{name} residual": residual}
    return row


def _residual(operator: Sampling, found: gnlr.Result, b: np.ndarray) -> float:
    map = OperatorHooks(operator).bind(gnlr.backend.select_backend("cpu"), b.dtype, 1)
    return relative(map.apply(found.U, found.V), map.arrange(b))


def _beside(row: Row, published: tuple[float, ...] | None) -> Row:
    for name, figure in zip(CONTENDERS, published or (), strict=False):
        row[name] = f"{row[name]:g} (paper {figure:g})"
    return row


def real_ratings(setting: Setting) -> list[Row]:
    """iterations to the paper's training residual. With no penalty, it shows fit, not prediction"""
    rows = []
    for name, (rank, goal, published) in list(TABLE_4.items())[: setting.pick(0, 3, len(TABLE_4))]:
        if not (setting.data / name).is_dir():
            rows.append({"data": f"{name}: not in {setting.data}"})
            continue
        operator, b = _ratings(setting.data / name)
        row = _contest(setting, operator, b, rank, goal, CONTENDERS[:3])
        rows.append(
            {"data": name, "rank": rank, "paper's residual": goal} | _beside(row, published)
        )
    return rows


def _ratings(folder: Path) -> tuple[Sampling, np.ndarray]:
    if folder.name.startswith("jester"):
        table = read_jester(folder)
        rated = np.nonzero(~np.isnan(table))
        return Sampling(*rated, table.shape), np.float32(table[rated])
    split = [folder / "train.dat", folder / "test.dat"]
    parts = [gnlr.read(path) for path in (split if split[0].exists() else [folder])]
    ids = (np.concat([getattr(part, side) for part in parts]) for side in ("rows", "cols"))
    rows, cols = (np.unique_inverse(each).inverse_indices for each in ids)
    values = np.concat([part.values for part in parts], dtype=np.float32)
    return Sampling(rows, cols, (rows.max() + 1, cols.max() + 1)), values

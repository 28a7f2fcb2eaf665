"""Where gnlr does badly: gaps in blocks, too high a rank, heavy tails, and maps that fold."""

import argparse
import warnings
from pathlib import Path

import numpy as np

import gnlr
from bench.harness import Row, arguments, placement, report


def main() -> None:
    parser = arguments(__doc__, ratings=False)
    parser.add_argument("--plays", type=Path, help="counts with a heavy tail")
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    tables = {
        "Synthetic gaps: the share that 90% intervals hold": _gaps(options),
        "Synthetic data of rank 3: the error of cells that were not seen": _spare_components(
            options
        ),
        "100 synthetic sensors, located from their distances": _sensors(options),
        "Held-out RMSE, as a share of the mean's": _heavy_tail(options) if options.plays else [],
    }
    report(options, "hard_cases", tables)


def _gaps(options: argparse.Namespace) -> list[Row]:
    """The matrices are 200 × 100, of rank 3."""
    rows, columns = np.indices((200, 100))
    late = (rows >= 120) & (columns >= 60)
    apart = ((rows >= 100) ^ (columns >= 50)) & (abs(columns - 49.5) > 1)
    cases = {
        "at random": None,
        "one block, of rows like the rest": late,
        "two groups, which share two columns": apart,
        "one block, in which the rows have changed": late,
    }
    found = []
    for name, block in cases.items():
        shares = []
        for rng in map(np.random.default_rng, range(options.seeds)):
            U, V, change = (rng.normal(size=(n, 3)) for n in (200, 100, 200))
            truth = U @ V.T + 0.3 * rng.normal(size=rows.shape)
            truth += 0.3 * late * (change @ V.T) * ("changed" in name)
            hidden = rng.random(rows.shape) < 0.5 if block is None else block
            model = gnlr.complete(np.where(hidden, np.nan, truth), **placement(options))
            means, deviations = model.predict(*np.nonzero(hidden), return_std=True)
            shares.append(np.mean(abs(means - truth[hidden]) < 1.645 * deviations))
        found.append({"gaps": name, "on average": np.mean(shares), "at worst": min(shares)})
    return found


def _spare_components(options: argparse.Namespace) -> list[Row]:
    """600,000 cells of 5,000 × 4,000, with noise of deviation 1."""

    def error(settings: Row, seed: int) -> float:
        rng = np.random.default_rng(seed)
        U, V = (rng.standard_normal((side, 3), np.float32) for side in (5000, 4000))
        rows, cols = np.divmod(rng.choice(5000 * 4000, 610_000, replace=False), 4000)
        truth, seen = np.vecdot(U[rows], V[cols]), np.s_[10_000:]
        noisy = truth + rng.standard_normal(len(truth), np.float32)
        data = gnlr.Observations(rows[seen], cols[seen], noisy[seen])
        found = gnlr.complete(data, **placement(options), **settings).predict(rows, cols)
        return float(np.std((found - truth)[: seen.start]))

    cases = {"rank": 3}, {"rank": 32}, {"rank": 32, "tol": 0, "max_iter": 60}
    return [x | {"RMSE": np.mean([error(x, k) for k in range(options.seeds)])} for x in cases]


def _sensors(options: argparse.Namespace, count: int = 100) -> list[Row]:
    """They lie in the unit square, and each knows its distance to those within the radius."""

    def error(radius: float, seed: int) -> float:
        places = np.random.default_rng(seed).random((count, 2))
        squares = np.sum((places[:, None] - places) ** 2, axis=2)
        i, j = np.nonzero(np.triu(squares < radius**2, 1))
        operator = gnlr.operators.Distances(i, j, count)
        found = gnlr.solve(operator, squares[i, j], 2, **placement(options)).U
        return abs(np.sum((found[:, None] - found) ** 2, axis=2) - squares).max()

    return [
        {
            "radius": radius,
            "solved": sum(bool(error(radius, k) < 1e-3) for k in range(options.seeds)),
        }
        for radius in (0.5, 0.35, 0.25)
    ]


def _heavy_tail(options: argparse.Namespace) -> list[Row]:
    plays, shares = gnlr.read(options.plays), []
    for seed in range(options.seeds):
        rest, held_out = plays.split(0.1, seed)
        figures = gnlr.evaluate(gnlr.complete(rest, **placement(options)), held_out)
        shares.append(figures["rmse"] / figures["baseline"]["rmse"])
    return [{"data": options.plays.name, "at best": min(shares), "at worst": max(shares)}]


if __name__ == "__main__":
    main()

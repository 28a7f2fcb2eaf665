"""`solve` with nothing given, beside the best rank told and nuclear-norm minimisation.

Both rivals are tuned on the truth. The problems are synthetic, and of many kinds.
"""

import warnings
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import gnlr
from bench.harness import Row, arguments, report, timed
from gnlr.operators import Fourier, Matrix, Operator, Sampling

KINDS = "complex Fourier", "real Fourier", "Gaussian", "entries", "symmetric entries"
NOISES = 0.0, 0.01, 0.1, 0.3
_FIRST_SEED = 1000  # the search's constants were chosen on other draws
_PENALTIES = 30  # each of which is 0.7 of the last
_STEPS = 60


class Problem(NamedTuple):
    operator: Operator
    b: np.ndarray
    truth: np.ndarray
    rank: int
    settings: Row

    def error(self, matrix: np.ndarray) -> float:
        return float(np.linalg.norm(matrix - self.truth) / np.linalg.norm(self.truth))

    def solved(self, rank: int | str = "auto", reg: float | None = None) -> tuple[float, float]:
        """The error, and the seconds."""
        settings = self.settings | {"reg": reg, "threads": 1, "device": "cpu"}
        result, seconds = timed(lambda: gnlr.solve(self.operator, self.b, rank, **settings))
        return self.error(result.U @ result.V.conj().T), seconds

    def best_told(self) -> tuple[float, float]:
        """The least error of the plain fits up to the true rank, and the seconds of that one."""
        fits = [self.solved(rank, reg=0) for rank in range(1, self.rank + 1)]
        return min(error for error, _ in fits), fits[-1][1]


def drawn_problem(kind: str, noise: float, seed: int) -> Problem:
    """It has 2.5 to 5 measurements for each number of its factors, or half as many again."""
    rng = np.random.default_rng([seed, KINDS.index(kind), NOISES.index(noise)])
    rows, columns = rng.integers(22, 30, 2) if kind == "Gaussian" else rng.integers(35, 90, 2)
    is_symmetric = kind == "symmetric entries"
    shape = rows, rows if is_symmetric else columns
    rank = int(rng.integers(1, 6))
    condition = rng.choice([1, 3, 30] if noise else [1, 1e3, 1e5])

    def normal(size: tuple[int, ...], is_complex: bool) -> np.ndarray:
        return rng.normal(size=size) + (1j * rng.normal(size=size) if is_complex else 0)

    U, V = (np.linalg.qr(normal((side, rank), kind == "complex Fourier"))[0] for side in shape)
    truth = U * np.geomspace(1, 1 / condition, rank) @ (U if is_symmetric else V).conj().T
    count = rng.uniform(2.5, 5) * rank * sum(shape) * (1.5 if "entries" in kind else 1)
    chosen = rng.choice(truth.size, int(min(count, 0.9 * truth.size)), replace=False)
    if "Fourier" in kind:
        operator = Fourier(chosen, shape)
    elif "entries" in kind:
        operator = Sampling(*np.unravel_index(chosen, shape), shape)
    else:
        operator = Matrix(rng.normal(size=(len(chosen), truth.size)), shape)

    b = operator.forward(truth)
    errors = normal(b.shape, np.iscomplexobj(b))
    b = b + noise * errors * np.linalg.norm(b) / np.linalg.norm(errors)
    return Problem(operator, b, truth, rank, {"symmetric": is_symmetric, "dtype": truth.dtype})


def nuclear_norm(problem: Problem) -> float:
    """The least error along a path of falling penalties, by accelerated proximal gradient."""
    operator, b, truth = problem[:3]

    def gradient(X: np.ndarray, target: np.ndarray | float) -> np.ndarray:
        found = operator.adjoint(operator.forward(X) - target)
        found = found if np.iscomplexobj(truth) else found.real
        return (found + found.T) / 2 if problem.settings["symmetric"] else found

    X = np.random.default_rng(0).normal(size=truth.shape)
    for _ in range(30):
        X = gradient(X / np.linalg.norm(X), 0.0)
    step = 1 / (1.05 * np.linalg.norm(X))

    X = 0 * truth
    penalty = np.linalg.norm(gradient(X, b), 2)
    errors = []
    for _ in range(_PENALTIES):
        penalty *= 0.7
        ahead = X
        for k in range(_STEPS):
            left, values, right = np.linalg.svd(ahead - step * gradient(ahead, b), False)
            shrunk = left * np.maximum(values - step * penalty, 0) @ right
            ahead = shrunk + k / (k + 3) * (shrunk - X)
            X = shrunk
        errors.append(problem.error(X))
        if errors[-1] > min(errors):
            break
    return min(errors)


def main() -> None:
    parser = arguments(__doc__, ratings=False, device="cpu", threads=1)
    parser.add_argument("--seeds", type=int, default=10, help="for each kind and level of noise")
    parser.add_argument("--kinds", nargs="*", choices=KINDS, default=KINDS)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    threadpool_limits(1)
    seeds = range(_FIRST_SEED, _FIRST_SEED + options.seeds)
    rows = [
        {"noise": noise}
        | _race([drawn_problem(kind, noise, seed) for kind in options.kinds for seed in seeds])
        for noise in NOISES
    ]
    report(options, "search", {"Medians of the relative errors and of the times": rows})


def _race(problems: list[Problem]) -> Row:
    ours, seconds = np.transpose([problem.solved() for problem in problems])
    told, told_seconds = np.transpose([problem.best_told() for problem in problems])
    nuclear, nuclear_seconds = np.transpose([timed(lambda x=x: nuclear_norm(x)) for x in problems])
    ratios = ours / np.maximum(told, 1e-8 / 1.1)
    return {
        "gnlr": float(np.median(ours)),
        "best rank told": float(np.median(told)),
        "nuclear norm": float(np.median(nuclear)),
        "within 1.1 of told, or 1e-8": float(np.mean(ratios <= 1.1)),
        "worst ratio": float(ratios.max()),
        "better than nuclear": float(np.mean(ours < nuclear)),
        "time over told": float(np.median(seconds / told_seconds)),
        "nuclear's time over gnlr's": float(np.median(nuclear_seconds / seconds)),
    }


if __name__ == "__main__":
    main()

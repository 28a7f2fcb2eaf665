"""Small seeded problems with known answers."""

import functools
import itertools

import numpy as np
import scipy  # whose parts load on first use, which spares the MPI programs

from bench.papers.common import relative
from gnlr.backend import Pattern, namespace_of
from gnlr.losses import Loss
from gnlr.operators import Fourier, Identity, Matrix, Operator, Pauli, Sampling
from gnlr.solvers import ADMMGN, ALS, GN, METHODS

error = relative
EXPLICIT_METHODS = [name for name in METHODS if name != "ials"]


def low_rank(rows, columns, rank, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((rows, rank)) @ rng.standard_normal((rank, columns)) / rank**0.5


def sampled(matrix, rate, noise=0.0, seed=1):
    """The matrix with noise added, and NaN in all but this share of its cells."""
    rng = np.random.default_rng(seed)
    noisy = matrix + noise * rng.standard_normal(matrix.shape)
    return np.where(rng.random(matrix.shape) < rate, noisy, np.nan)


def pattern_with(counts, columns, rng):
    indices = [np.sort(rng.choice(columns, count, replace=False)) for count in counts]
    offsets = np.cumulative_sum(counts, include_initial=True, dtype=np.int64)
    return Pattern(offsets, np.concatenate(indices).astype(np.int32), (len(counts), columns))


def rows_of(pattern):
    return np.repeat(np.arange(pattern.shape[0]), pattern.counts)


def normal(rng, *shape, dtype=float):
    real, imaginary = rng.standard_normal((2, *shape))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


def product(result):
    return result.U @ result.V.conj().T


class Blur(Operator):
    """A user's own operator: each entry less a third of the one above."""

    def __init__(self, shape):
        super().__init__(shape, shape[0] * shape[1])

    def forward(self, matrix):
        return (matrix - namespace_of(matrix).roll(matrix, 1, axis=0) / 3).reshape(-1)

    def adjoint(self, vector):
        matrix = vector.reshape(self.shape)
        return matrix - namespace_of(matrix).roll(matrix, -1, axis=0) / 3


def operator_and_matrix(kind, shape, share=0.8, seed=3):
    """An operator that takes this share of the measurements, and its dense formula."""
    rng, cells = np.random.default_rng(seed), shape[0] * shape[1]
    size = round(share * cells)
    chosen = rng.choice(cells, size, replace=False)
    if kind.startswith("repeated"):
        chosen = np.concat([chosen, chosen[::3], chosen[::9]])
    if kind.endswith("sampling"):
        return Sampling(*np.divmod(chosen, shape[1]), shape), np.eye(cells)[chosen]
    if kind.endswith("fourier"):
        transform = np.kron(*(scipy.linalg.dft(side, "sqrtn") for side in shape))
        return Fourier(chosen, shape), transform[chosen]
    if kind.endswith("pauli"):
        labels = np.array(
            ["".join(word) for word in itertools.product("IXYZ", repeat=shape[0].bit_length() - 1)]
        )
        letters = {
            "I": [[1, 0], [0, 1]],
            "X": [[0, 1], [1, 0]],
            "Y": [[0, -1j], [1j, 0]],
            "Z": [[1, 0], [0, -1]],
        }
        rows = [
            functools.reduce(np.kron, map(letters.get, label)).T.ravel() for label in labels[chosen]
        ]
        return Pauli(labels[chosen]), np.array(rows, complex)
    if kind == "identity":
        return Identity(shape), np.eye(cells)
    if kind == "own":
        shift = np.kron(np.roll(np.eye(shape[0]), 1, axis=0), np.eye(shape[1]))
        return Blur(shape), np.eye(cells) - shift / 3
    size = 2 * cells if kind.startswith("tall") else size
    a = normal(rng, size, cells, dtype=complex if kind.startswith("complex") else float)
    if kind.endswith("sparse"):
        a *= rng.random(a.shape) < 0.3
        return Matrix(scipy.sparse.csr_array(a), shape), a
    if kind == "linear operator":
        return Matrix(scipy.sparse.linalg.aslinearoperator(a), shape), a
    return Matrix(a, shape), a


OPERATORS = [
    "sampling",
    "repeated sampling",
    "identity",
    "fourier",
    "repeated fourier",
    "gaussian",
    "tall gaussian",
    "complex gaussian",
    "sparse",
    "complex sparse",
    "linear operator",
    "own",
]


class PseudoHuber(Loss):
    """A user's own smooth loss, which is negative at its minimum."""

    def value(self, prediction, b):
        return (1 + abs(prediction - b) ** 2) ** 0.5 - 1.001

    def gradient(self, prediction, b):
        return (prediction - b) / (1 + abs(prediction - b) ** 2) ** 0.5


class Quantile(Loss):
    """A user's own loss with no gradient: errors above cost 0.4, and those below 0.6."""

    def value(self, prediction, b):
        return abs(prediction - b) / 2 - (prediction - b) / 10

    def prox(self, point, b, step):
        xp = namespace_of(point)
        return point - xp.minimum(xp.maximum(point - b, -0.6 * step), 0.4 * step)


# Between them, these take every path through the solvers of the general problem.
GENERAL_SETTINGS = [
    {"method": "gn", "symmetric": True},
    {"method": "gn", "loss": "huber", "reg": 0.1},
    {"method": GN(step="backtracking"), "loss": "huber"},
    {"method": "admm-gn", "loss": "l1"},
    {"method": ADMMGN(option=2), "reg": 0.1, "symmetric": True},
    {"method": "rc-admm", "reg": 0.1},
    {"method": "ama", "init": "random"},
    {"method": ALS(beta=0.1), "reg": 0.1},
]


# The numbers that a sweep of vb at rank 2, with biases, brings to the host and sends back.
# All but the first sweep bring five sums of noise levels for each side.
_BROUGHT = 2 * (8**2 + 9 * 3 + 2 + 3)
VB_TRANSFERS = _BROUGHT, _BROUGHT + 2 * 5, 2 * (2 * 3**2 + 8 * 3 + 3 + 2 * 5 * 3)


def clicks(rows=150, columns=60, groups=4, seed=0):
    """Synthetic counts of events. Row i mostly meets the columns j with j = i modulo `groups`."""
    rng = np.random.default_rng(seed)
    is_liked = np.arange(rows)[:, None] % groups == np.arange(columns) % groups
    chance = np.where(is_liked, 0.6, 0.02) * np.linspace(1.3, 0.5, columns)
    return (rng.random((rows, columns)) < chance) * rng.geometric(0.5, (rows, columns))


def news(rows=400, columns=120, seed=0):
    """Synthetic clicks. Column j is read around day j, mostly by rows that equal it modulo 2."""
    rng, size = np.random.default_rng(seed), 14 * rows
    cols = rng.integers(columns, size=size)
    readers = 2 * rng.integers(rows // 2, size=size) + (cols + (rng.random(size) < 0.1)) % 2
    days = cols + rng.exponential(4, size)
    kept = days < columns
    return {
        "rows": readers[kept],
        "cols": cols[kept],
        "times": np.round(1.7e9 + 86_400 * days[kept]),
    }


def serials(rows=300, columns=80, seed=0):
    """Synthetic clicks. In each of two sittings, a row goes through some columns in order."""
    rng = np.random.default_rng(seed)
    cols = (rng.integers(columns, size=(rows, 2, 1)) + np.arange(6)) % columns
    times = 1.7e9 + 86_400 * rng.integers(300, size=(rows, 2, 1)) + 60 * np.arange(6)
    return {"rows": np.arange(rows).repeat(12), "cols": cols.ravel(), "times": times.ravel()}


def sittings(seed=0, rows=80, columns=50):
    """Synthetic ratings with a mood of deviation 0.8 in each of four sittings, and noise of 0.3."""
    rng = np.random.default_rng(seed)
    cells = np.nonzero(rng.random((rows, columns)) < 0.7)
    sitting = cells[0], rng.integers(4, size=len(cells[0]))
    times = 1.5e9 + 2**17 * rng.integers(300, size=(rows, 4))[sitting]
    values = 3 + low_rank(rows, columns, 2)[cells] + rng.normal(0, 0.8, (rows, 4))[sitting]
    values += rng.normal(0, 0.3, len(values))
    times += rng.integers(200, size=len(times))
    return {"rows": cells[0], "cols": cells[1], "values": values, "times": times}


def films(seed=0, rows=120, columns=90):
    """A synthetic matrix that the features of its columns decide, and those as a table."""
    rng = np.random.default_rng(seed)
    genres, budget = rng.random((columns, 4)) < 0.4, 10 ** rng.uniform(3, 9, columns)
    factor = np.column_stack([genres @ rng.normal(size=(4, 2)), np.log10(budget) / 2 - 3])
    names = np.array(["Action", "Comedy", "Drama", "Horror"])
    table = {
        "film": range(columns),
        "genres": ["|".join(names[row]) for row in genres],
        "budget": budget,
    }
    return 3 + rng.normal([0, 0, 1], 1, (rows, 3)) @ factor.T, table


def plays(seed=0, rows=150, columns=100):
    """Synthetic counts, whose logarithm is normal with a deviation of about 1.6."""
    rng = np.random.default_rng(seed)
    cells = np.nonzero(rng.random((rows, columns)) < 0.25)
    logarithms = (
        rng.normal(4, 1, (rows, 1)) + rng.normal(0, 0.7, columns) + rng.normal(size=(rows, columns))
    )
    return {"rows": cells[0], "cols": cells[1], "values": np.ceil(np.exp(logarithms[cells]))}

"""Where the methods start."""

import numpy as np

from gnlr.backend import HOST, Array, chunks
from gnlr.backend.threads import on_threads, thread_count
from gnlr.solvers.parts.dense import axes_of_gram
from gnlr.solvers.problem import Factors, Problem
from gnlr.solvers.side import Side

# Chosen by trial on MovieLens-100K, -1M and latest-small, Jester, and synthetic ratings.
ALS_START_SIZE = 0.15  # small, so that the first sweep does not fit noise
BIAS_SHRINKAGE = 5.0  # entries, in the biases of a start

_MOST_UNSHARED = 1 << 19  # numbers, beyond which threads share a draw
_DRAWN_AT_ONCE = 1 << 16


def normal_numbers(rng: np.random.Generator, shape: tuple[int, int], is_complex: bool) -> Array:
    """They are drawn on the host, so that every device gets the same."""
    real = rng.standard_normal(shape, dtype=np.float32)
    if is_complex:
        return (real + 1j * normal_numbers(rng, shape, False)) / 2**0.5
    return real


def random_factor(problem: Problem, side: int, width: int, rng: np.random.Generator) -> Array:
    """Draw U (side 0) or V. Each process draws all the rows, and keeps its own."""
    backend = problem.backend
    map = problem.map
    numbers = normal_numbers(rng, (map.shape[side], width), map.is_complex)
    return backend.asarray(numbers[backend.own_rows(side)], map.dtype)


def _drawn_on_threads(problem: Problem, width: int, rng: np.random.Generator) -> Array:
    """Draw a real V. On one thread, a large one would take as long as five sweeps of a GPU."""
    rows = problem.map.shape[1]
    if rows * width <= _MOST_UNSHARED:
        return random_factor(problem, 1, width, rng)
    numbers = np.empty((rows, width), np.float32)
    parts = chunks(rows, _DRAWN_AT_ONCE // width)
    # Each part has a stream of its own, so the number of threads changes nothing.
    seeds = {part.start: rng.integers(1 << 62) for part in parts}

    def draw(part: slice) -> None:
        stream = np.random.default_rng(seeds[part.start])
        stream.standard_normal(dtype=np.float32, out=numbers[part])

    on_threads(draw, parts, thread_count(None))
    return problem.backend.asarray(numbers[problem.backend.own_rows(1)], problem.map.dtype)


def with_zero_biases(problem: Problem, U: Array, V: Array) -> Factors:
    """Give each factor a last column of zeros, if the problem has biases."""
    xp = problem.backend.xp
    if problem.map.biased:
        U, V = (xp.concat([X, xp.zeros_like(X[:, :1])], axis=1) for X in (U, V))
    return Factors(U, V)


def random_start(problem: Problem, rank: int, rng: np.random.Generator) -> Factors:
    """Draw factors whose measurements are of about the size of the data."""
    map = problem.map
    U, V = problem.paired(*(random_factor(problem, side, rank, rng) for side in (0, 1)))
    U, V = with_zero_biases(problem, U, V)
    size = (problem.pilot_energy / (float(problem.energy(map.apply(U, V))) or 1.0)) ** 0.25
    return problem.paired(U * size, V * size)


def suits_sweep_start(problem: Problem, chooses_penalty: bool = False) -> bool:
    """That start has small factors, which need a penalty: a given one, or the method's own."""
    if not problem.has_row_systems or not problem.is_least_squares or problem.symmetric:
        return False
    if problem.ridge is None:
        return chooses_penalty
    return bool(problem.backend.xp.all(problem.ridge > 0))


def sweep_start(
    problem: Problem,
    rank: int,
    rng: np.random.Generator,
    size: float = ALS_START_SIZE,
    passes: int = 2,
) -> Factors:
    """Find a V for methods that solve for U first: the leading directions of the sampled matrix.

    They are those of RᵀR without its diagonal, where each entry meets itself and noise swamps the
    rest (diagonal deletion). This costs about one sweep, and saves two or three. It uses every
    cell, because a start from a sample loses more than it saves.
    """
    backend = problem.backend
    xp = backend.xp
    rows, columns = problem.sides
    if problem.map.biased:
        biases = shrunk_means(problem)
    else:
        biases = Factors(rows.weighted_counts, columns.weighted_counts).map(xp.zeros_like)
    by_row = rows.centred(biases.U, biases.V)
    by_column = columns.centred(biases.V, biases.U)

    # Without these scales, the fullest rows and columns would be the leading directions.
    total = float(backend.total(rows.weighted_counts))
    height, width = problem.map.shape
    row_scale = 1 / (rows.weighted_counts + total / height)
    column_scale = (columns.weighted_counts + total / width) ** -0.5
    diagonal = backend.centred_product(columns.pattern, by_column._replace(squared=True), row_scale)

    V = _drawn_on_threads(problem, rank, rng)
    for _ in range(passes):
        V *= column_scale
        U = backend.centred_product(rows.pattern, by_row, V)
        U *= row_scale
        V = backend.centred_product(columns.pattern, by_column, U) - diagonal * V
        V *= column_scale
        V, roots = _left_vectors(problem, V)
    V *= column_scale * roots

    (energy,) = backend.floats(backend.dot(V, columns.weighted_counts * V))
    V *= size * (problem.size * rank / energy) ** 0.5 if energy > 0 else 0.0
    # A little noise keeps alive the directions in which the samples show nothing.
    V += _drawn_on_threads(problem, rank, rng) * (size / 100)
    if problem.map.biased:
        V = xp.concat([V, biases.V], axis=1)
    return Factors(xp.zeros((U.shape[0], V.shape[1]), dtype=V.dtype), V)


def _left_vectors(problem: Problem, tall: Array) -> tuple[Array, Array]:
    """Find the left singular vectors and the roots of the values. The host takes the SVD."""
    backend = problem.backend
    (gram,) = backend.fetch(backend.gram(tall, tall))
    inverse, values, _ = backend.broadcast_object(axes_of_gram(HOST, gram, problem.precision))
    inverse, roots = backend.send([inverse, values**0.5], tall.dtype)
    return backend.matmul(tall, inverse), roots


def shrunk_means(problem: Problem) -> Factors:
    """Find the shrunk mean of each column, and then that of what those leave in each row."""
    backend = problem.backend
    xp = backend.xp
    rows, columns = problem.sides

    def means(side: Side, other_biases: Array) -> Array:
        entries = side.centred(xp.zeros_like(side.weighted_counts), other_biases)
        sums = backend.centred_product(side.pattern, entries, xp.ones_like(other_biases))
        return sums / (side.weighted_counts + BIAS_SHRINKAGE)

    column_means = means(columns, xp.zeros_like(rows.weighted_counts))
    return Factors(means(rows, column_means), column_means)

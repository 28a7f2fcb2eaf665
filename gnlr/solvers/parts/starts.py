"""Where the methods start."""

import numpy as np

from gnlr.backend import HOST, Array
from gnlr.solvers.parts.dense import axes_of_gram
from gnlr.solvers.problem import Factors, Problem
from gnlr.solvers.side import Side

# Chosen by trial on MovieLens-100K, -1M and latest-small, Jester, and synthetic ratings.
ALS_START_SIZE = 0.15
BIAS_SHRINKAGE = 5.0  # entries, in the biases of a start


def normal_numbers(rng: np.random.Generator, shape: tuple[int, int], is_complex: bool) -> Array:
    """Drawn on the host, so that every device gets the same."""
    real = rng.standard_normal(shape, dtype=np.float32)
    if is_complex:
        return (real + 1j * normal_numbers(rng, shape, False)) / 2**0.5
    return real


def random_factor(problem: Problem, side: int, width: int, rng: np.random.Generator) -> Array:
    """For the rows (side 0) or the columns. Each process draws them all, and keeps its own."""
    backend = problem.backend
    map = problem.map
    numbers = normal_numbers(rng, (map.shape[side], width), map.is_complex)
    return backend.asarray(numbers[backend.own(side)], map.dtype)


def with_zero_biases(problem: Problem, U: Array, V: Array) -> Factors:
    """Each factor with a last column of zeros, if the problem has biases."""
    xp = problem.backend.xp
    if problem.map.biased:
        U, V = (xp.concat([X, xp.zeros_like(X[:, :1])], axis=1) for X in (U, V))
    return Factors(U, V)


def random_start(problem: Problem, rank: int, rng: np.random.Generator) -> Factors:
    """Factors whose measurements are of about the size of the data."""
    map = problem.map
    U, V = problem.paired(*(random_factor(problem, side, rank, rng) for side in (0, 1)))
    U, V = with_zero_biases(problem, U, V)
    size = (problem.pilot_energy / (float(problem.energy(map.apply(U, V))) or 1.0)) ** 0.25
    return problem.paired(U * size, V * size)


def suits_sweep_start(problem: Problem, own_penalty: bool = False) -> bool:
    """Its small factors need a penalty. `own_penalty` says that the method has one to offer."""
    penalised = own_penalty if problem.ridge is None else problem.backend.xp.all(problem.ridge > 0)
    is_plain = problem.has_row_systems and problem.is_least_squares and not problem.symmetric
    return is_plain and bool(penalised)


def sweep_start(
    problem: Problem,
    rank: int,
    rng: np.random.Generator,
    size: float = ALS_START_SIZE,
    passes: int = 2,
) -> Factors:
    """A V for methods that solve for U first: the leading directions of the sampled matrix.

    They are those of RᵀR without its diagonal, where each entry meets itself and noise swamps the
    rest (diagonal deletion). This costs about one sweep, and saves two or three.
    """
    backend = problem.backend
    xp = problem.backend.xp
    rows, columns = problem.sides
    biased = problem.map.biased
    b, c = rough_biases(problem) if biased else (xp.zeros_like(s.mass) for s in problem.sides)
    by_row = rows.centred(b, c)
    by_column = columns.centred(c, b)
    # Otherwise the fullest rows and columns would be the leading directions.
    mass = float(backend.total(rows.mass))
    height, width = problem.map.shape
    row_scale = 1 / (rows.mass + mass / height)
    column_scale = (columns.mass + mass / width) ** -0.5

    diagonal = backend.centred_product(columns.pattern, by_column._replace(squared=True), row_scale)
    V = random_factor(problem, 1, rank, rng)
    for _ in range(passes):
        V *= column_scale
        U = backend.centred_product(rows.pattern, by_row, V)
        U *= row_scale
        V = backend.centred_product(columns.pattern, by_column, U) - diagonal * V
        V *= column_scale
        (gram,) = backend.fetch(backend.gram(V, V))
        inverse, strengths, _ = backend.broadcast_object(
            axes_of_gram(HOST, gram, problem.precision)
        )
        # Rounding can flip an eigenvector, which the noise below would turn into another start.
        inverse *= np.sign(inverse[np.argmax(abs(inverse), axis=0), np.arange(rank)])
        inverse, roots = backend.send([inverse, strengths**0.5], V.dtype)
        V = backend.matmul(V, inverse)

    V *= column_scale * roots
    (energy,) = backend.floats(backend.dot(V, columns.mass * V))  # of the numbers that entries meet
    V *= size * (problem.size * rank / energy) ** 0.5 if energy > 0 else 0.0
    # A little noise keeps alive the directions in which the samples show nothing.
    V += random_factor(problem, 1, rank, rng) * (size / 100)
    U = xp.zeros((U.shape[0], rank + biased), dtype=V.dtype)
    return Factors(U, xp.concat([V, c], axis=1) if biased else V)


def rough_biases(problem: Problem) -> Factors:
    """Shrunken means of the columns, and then of what those leave in each row."""
    backend = problem.backend
    xp = problem.backend.xp
    rows, columns = problem.sides

    def means(side: Side, other: Array) -> Array:
        entries = side.centred(xp.zeros_like(side.mass), other)
        sums = backend.centred_product(side.pattern, entries, xp.ones_like(other))
        return sums / (side.mass + BIAS_SHRINKAGE)

    c = means(columns, xp.zeros_like(rows.mass))
    return Factors(means(rows, c), c)

"""Where the methods start."""

import numpy as np

from gnlr.backend import Array, Backend
from gnlr.solvers.dense import svd_by_gram
from gnlr.solvers.problem import Demand, Factors, Problem, Side

_SWEEP_START_PASSES = 2
_SWEEP_START_SIZE = 0.15  # small, so that the penalty keeps the first sweep from fitting noise
_BIAS_SHRINKAGE = 5.0  # entries


def normal_numbers(rng: np.random.Generator, shape: tuple[int, int], is_complex: bool) -> Array:
    """Drawn on the host, so that every device gets the same."""
    real = rng.standard_normal(shape, dtype=np.float32)
    return (real + 1j * normal_numbers(rng, shape, False)) / 2**0.5 if is_complex else real


def random_factor(problem: Problem, side: int, width: int, rng: np.random.Generator) -> Array:
    """For the rows (side 0) or the columns. Each process draws them all, and keeps its own."""
    backend, map = problem.backend, problem.map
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
    return bool(penalised) and problem.demands <= {Demand.BIASES, Demand.SPREAD}


def sweep_start(problem: Problem, rank: int, rng: np.random.Generator) -> Factors:
    """A V for methods that solve for U first: the leading directions of the sampled matrix.

    They are those of RᵀR without its diagonal, where each entry meets itself and noise swamps the
    rest (diagonal deletion). This costs less than one sweep, and saves two or three.
    """
    backend, xp, (rows, columns) = problem.backend, problem.backend.xp, problem.sides
    biases = rough_biases(problem) if problem.map.biased else None
    # Otherwise the fullest rows and columns would be the leading directions.
    mass = float(backend.total(rows.mass))
    row_scale, column_scale = (
        1 / (side.mass + mass / length)
        for side, length in zip(problem.sides, problem.map.shape, strict=True)
    )
    column_scale = xp.sqrt(column_scale)

    by_column = columns.weigh(less_biases(backend, columns, biases and biases[::-1]))
    diagonal = backend.sparse_product(columns.pattern, by_column**2, row_scale, biased=False)
    by_row = rows.weigh(less_biases(backend, rows, biases))
    V = random_factor(problem, 1, rank, rng)
    for _ in range(_SWEEP_START_PASSES):
        V *= column_scale
        U = backend.sparse_product(rows.pattern, by_row, V, biased=False)
        U *= row_scale
        V = backend.sparse_product(columns.pattern, by_column, U, biased=False) - diagonal * V
        V, strengths, _ = svd_by_gram(backend, column_scale * V, in_double=False)

    # A little noise keeps alive the directions in which the samples show nothing.
    V = _sized(problem, V * column_scale * xp.astype(strengths**0.5, V.dtype), _SWEEP_START_SIZE)
    V += random_factor(problem, 1, rank, rng) * (_SWEEP_START_SIZE / 100)
    U = xp.zeros_like(U)
    if biases is None:
        return Factors(U, V)
    return Factors(xp.concat([U, biases.U], axis=1), xp.concat([V, biases.V], axis=1))


def _sized(problem: Problem, V: Array, size: float) -> Array:
    """V scaled so that the numbers which the entries meet have this root mean square."""
    backend = problem.backend
    (energy,) = backend.floats(backend.dots(V, problem.sides[1].mass * V)[0, 1])
    return V * (size * (problem.size * V.shape[1] / energy) ** 0.5 if energy > 0 else 0.0)


def rough_biases(problem: Problem) -> Factors:
    """Shrunken means of the columns, and then of what those leave in each row."""
    backend, (rows, columns) = problem.backend, problem.sides
    c = columns.sums(columns.weigh(columns.values)) / (columns.mass + _BIAS_SHRINKAGE)
    excess = less_biases(backend, rows, (backend.xp.zeros_like(rows.mass), c))
    return Factors(-rows.sums(rows.weigh(excess)) / (rows.mass + _BIAS_SHRINKAGE), c)


def less_biases(backend: Backend, side: Side, biases: tuple[Array, Array] | None) -> Array:
    """The sum of its own bias and the other side's, less each value. With no biases, the values."""
    if biases is None:
        return side.values
    U, V = (backend.xp.concat([backend.xp.zeros_like(bias), bias], axis=1) for bias in biases)
    return backend.sampled_product(side.pattern, U, V, biased=True, minus=side.values)

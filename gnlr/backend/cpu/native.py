"""The C++ kernels of kernels/cpu, on NumPy arrays."""

from collections.abc import Sequence

import numpy as np

import gnlr.backend._cpu as _cpu
from gnlr.backend.arrays import Array, Pattern
from gnlr.backend.cpu.reference import Reference
from gnlr.backend.kernels import HuberShape, walsh_shares
from gnlr.backend.rows import Centred, Moments, RowSolutions, RowSteps, RowSystems

INSTRUCTION_SETS: list[str] = _cpu.instruction_sets()  # that run here, the fastest first


class Native(Reference):
    name = "native"
    index_bytes = 16
    gains_from_bytes = True

    def __init__(self, threads: int, instruction_set: str = INSTRUCTION_SETS[0]) -> None:
        self._cpu, self._threads = _cpu.Cpu(instruction_set, threads), threads
        self._instruction_set = instruction_set

    def serial(self) -> "Native":
        return Native(1, self._instruction_set)

    def group_by(self, keys: Array, groups: int, *payloads: Array) -> tuple[Array, list[Array]]:
        offsets = np.empty(groups + 1, np.int64)
        grouped = [np.empty(payload.shape, payload.dtype) for payload in payloads]
        self._cpu.group_by(*_dense(keys), offsets, _dense(*payloads), grouped)
        return offsets, grouped

    def narrowed(self, values: Array) -> Array:
        halves = np.empty(values.shape, np.int8)
        return halves if self._cpu.count_halves(*_dense(values), halves) else values

    def look_up(self, table: Array, keys: Array) -> Array:
        if table.itemsize != keys.itemsize:
            return np.take(table, keys)
        found, (table, keys) = np.empty_like(keys), _dense(table, keys)
        self._cpu.look_up(table.view(np.int32), keys, found)
        return found.view(table.dtype)

    def group_sums(self, keys: Array, values: Array, groups: int) -> Array:
        sums = np.zeros(groups)
        self._cpu.group_sums(*_dense(keys, values), sums)
        return sums.astype(values.dtype, copy=False)

    def transpose(self, pattern: Pattern, *payloads: Array) -> tuple[Pattern, list[Array]]:
        rows, columns = pattern.shape
        index = np.empty(columns + 1, np.int64), np.empty(pattern.size, np.int32)
        moved = [np.empty(payload.shape, payload.dtype) for payload in payloads]
        given = _dense(pattern.offsets, pattern.indices)
        self._cpu.transpose(*given, *index, _dense(*payloads), moved)
        return Pattern(*index, (columns, rows)), moved

    def sampled_product(
        self, pattern: Pattern, U: Array, V: Array, biased: bool, minus: Array | None = None
    ) -> Array:
        product = np.empty(pattern.size, U.dtype)
        self._cpu.sampled_product(*_arrays(pattern, V), *_dense(U, V), biased, minus, product)
        return product

    def sampled_line(
        self, pattern: Pattern, U: Array, V: Array, dU: Array, dV: Array, biased: bool
    ) -> tuple[Array, Array]:
        terms = np.empty(pattern.size, U.dtype), np.empty(pattern.size, U.dtype)
        self._cpu.sampled_line(*_arrays(pattern, V), *_dense(U, V, dU, dV), biased, *terms)
        return terms

    def sparse_product(
        self, pattern: Pattern, values: Array, V: Array, biased: bool, order: Array | None = None
    ) -> Array:
        product = np.empty((pattern.shape[0], V.shape[1]), V.dtype)
        self._cpu.sparse_product(*_arrays(pattern, V), *_dense(values, order, V), biased, product)
        return product

    def centred_product(self, pattern: Pattern, entries: Centred, V: Array) -> Array:
        product = np.empty((pattern.shape[0], V.shape[1]), V.dtype)
        given = *_dense(*entries[:4]), entries.scale, entries.squared, *_dense(V)
        self._cpu.centred_product(*_arrays(pattern, V), *given, product)
        return product

    def solve_rows(self, systems: RowSystems) -> RowSolutions:
        solved = RowSolutions.room(np, systems, posterior=systems.other_variance is not None)
        self._cpu.solve_rows(_fields(systems), *_dense(systems.other_variance), solved)
        return solved

    def refine_rows(self, systems: RowSystems, steps: RowSteps) -> RowSolutions:
        solved, (start,) = RowSolutions.room(np, systems, steps.posterior), _dense(steps.start)
        bins = _dense(steps.bin_weights, steps.bin_variances)
        self._cpu.refine_rows(_fields(systems), start, steps.count, *bins, solved)
        return solved

    def moments(
        self, solved: RowSolutions, mass: Array, bins: Array, count: int
    ) -> tuple[Array, Array]:
        rows, width = solved.solution.shape
        made = np.empty((rows, width + 2), mass.dtype), np.empty(Moments.length(width, count))
        self._cpu.moments(*_dense(*solved, mass, bins), count, *made)
        return made

    def inner_products(self, vectors: Sequence[Array], weights: Array | None = None) -> Array:
        products = np.empty((len(vectors), len(vectors)))
        self._cpu.inner_products(_dense(*vectors), *_dense(weights), products)
        return products

    def hadamard_update(
        self, residual: Array, multiplier: Array, weights: Array | None, mu: float
    ) -> tuple[Array, Array]:
        updated = np.empty_like(residual), np.empty_like(residual)
        self._cpu.hadamard_update(*_dense(residual, multiplier, weights), float(mu), *updated)
        return updated

    def multiplier_update(
        self,
        prediction: Array,
        b: Array,
        multiplier: Array,
        weights: Array | None,
        loss: HuberShape,
        rho: float,
        next_rho: float,
    ) -> tuple[Array, Array, Array]:
        prediction, b, multiplier, weights = _dense(prediction, b, multiplier, weights)
        sums = np.empty(2)
        settings = loss.smooth, loss.finite_bound(b.dtype), rho, next_rho
        self._cpu.multiplier_update(prediction, b, multiplier, weights, *settings, sums)
        return prediction, multiplier, sums

    def walsh_sampled(self, pattern: Pattern, U: Array, V: Array) -> Array:
        sums = np.empty(pattern.size, U.dtype)
        self._cpu.walsh_sampled(*_arrays(pattern, V), *_dense(U.T, V.T), sums)
        return sums

    def walsh_product(self, pattern: Pattern, values: Array, V: Array) -> Array:
        shares = np.empty((walsh_shares(V, 32), V.size), V.dtype)
        self._cpu.walsh_product(*_arrays(pattern, V), *_dense(values, V.T), shares)
        return shares.sum(axis=0).reshape(V.T.shape).T

    def byte_product(self, matrix: Array, vector: Array) -> Array:
        product = np.empty(matrix.shape[0], vector.dtype)
        self._cpu.byte_product(*_dense(matrix, vector), product)
        return product

    def best_columns(
        self, scores: Array, seen: Pattern, rows: Array, count: int
    ) -> tuple[Array, Array]:
        shape = (scores.shape[0], count)
        best = np.empty(shape, np.int64), np.empty(shape, scores.dtype)
        self._cpu.best_columns(*_arrays(seen, scores.T), *_dense(rows), scores, *best)
        return best


def _dense(*arrays: Array | None) -> list[Array]:
    return [None if array is None else np.ascontiguousarray(array) for array in arrays]


def _fields(systems: RowSystems) -> tuple[Array, ...]:
    weights = systems.weights, systems.other_weights
    other, *rest = _dense(systems.other, systems.values, *weights, systems.ridge, systems.pull)
    pattern = _arrays(systems.pattern, other)
    return *pattern, other, systems.biased, *rest, systems.shift, systems.scale


def _arrays(pattern: Pattern, indexed: Array) -> tuple[Array, Array]:
    """The pattern's arrays, once sure that its indices stay inside `indexed`."""
    if indexed.shape[0] != pattern.shape[1]:
        raise ValueError(f"a pattern of shape {pattern.shape} cannot index {indexed.shape}")
    return pattern.offsets, pattern.indices

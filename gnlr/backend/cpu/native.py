"""The C++ kernels of kernels/cpu, on NumPy arrays."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

import gnlr.backend._cpu as _cpu
from gnlr.backend.arrays import Array, DType, Elementwise, Pattern, Sparse
from gnlr.backend.cpu.compact import (
    Compact,
    LookedUp,
    Multiples,
    NarrowColumns,
    codes_of,
    is_in_bytes,
    with_codes,
)
from gnlr.backend.cpu.host import Host
from gnlr.backend.cpu.memory import outside_heap
from gnlr.backend.kernels import HuberShape, walsh_shares
from gnlr.backend.rows import Centred, Moments, RowSolutions, RowSteps, RowSystems

INSTRUCTION_SETS: list[str] = _cpu.instruction_sets()  # that run here, the fastest first
_BASIS_SHARES = 16  # fixed, so that the number of threads cannot change the rounding


class Native(Host):
    name = "native"
    index_bytes = 16
    gains_from_bytes = True

    def __init__(self, threads: int, instruction_set: str = INSTRUCTION_SETS[0]) -> None:
        self._cpu = _cpu.Cpu(instruction_set, threads)
        self._threads = threads
        self._instruction_set = instruction_set

    def serial(self) -> "Native":
        return self._on_one_thread

    @cached_property
    def _on_one_thread(self) -> "Native":
        return Native(1, self._instruction_set)

    def kept(self, vector: Array) -> Array:
        return vector if isinstance(vector, Compact) else self.asarray(vector)

    def narrowed(self, values: Array) -> Array:
        if isinstance(values, Compact) or values.dtype.kind != "f":
            return values
        halves = np.empty(values.shape, np.int8)
        fits = self._cpu.count_halves(*_dense(values), halves)
        return Multiples(halves, 0.5, values.dtype) if fits else values

    def narrowed_pattern(self, pattern: Pattern) -> Pattern:
        given = pattern.indices
        if isinstance(given, NarrowColumns):
            return pattern
        made = NarrowColumns.room(pattern.shape, pattern.size)
        if made is not None and self._cpu.narrow(*_looked_up(pattern), made.low, made.runs):
            return replace(pattern, indices=made)
        return replace(pattern, indices=self.asarray(given))

    def asarray(self, array: Any, dtype: DType | None = None) -> Array:
        if isinstance(array, LookedUp):
            array = self.look_up(array.table, array.keys)
        return super().asarray(array, dtype)

    def total(self, array: Array, axis: int | None = None, of: Elementwise | None = None) -> Array:
        if is_in_bytes(array):
            return array.total(of)
        return super().total(array, axis, of)

    def largest(self, array: Array, of: Elementwise | None = None) -> Array:
        if is_in_bytes(array):
            return array.largest(of)
        return super().largest(array, of)

    def group_by(self, keys: Array, groups: int, *payloads: Array) -> tuple[Array, list[Array]]:
        offsets = np.empty(groups + 1, np.int64)
        given, room, grouped = _to_move(payloads)
        self._cpu.group_by(*_dense(self.asarray(keys)), offsets, given, room)
        return offsets, grouped

    def look_up(self, table: Array, keys: Array) -> Array:
        if table.itemsize != keys.itemsize:
            return np.take(table, keys)
        found = np.empty(keys.shape, np.int32)
        table, keys = _dense(table, keys)
        self._cpu.look_up(table.view(np.int32), keys, found)
        return found.view(table.dtype)

    def group_sums(self, keys: Array, values: Array, groups: int) -> Array:
        sums = np.zeros(groups)
        self._cpu.group_sums(*_dense(keys, values), sums)
        return sums.astype(values.dtype, copy=False)

    def transpose(self, pattern: Pattern, *payloads: Array) -> tuple[Pattern, list[Array]]:
        rows, columns = pattern.shape
        offsets = np.empty(columns + 1, np.int64)
        given, room, moved = _to_move(payloads)
        indices = NarrowColumns.room((columns, rows), pattern.size)
        made = Pattern(
            offsets,
            np.empty(pattern.size, np.int32) if indices is None else indices,
            (columns, rows),
        )
        self._cpu.transpose(_cells(pattern), *_cells(made), given, room)
        return made, moved

    def sort_rows(
        self, pattern: Pattern, sources: Array, *payloads: Array
    ) -> tuple[Pattern, list[Array]]:
        indices = np.empty(pattern.size, np.int32)
        given, room, moved = _to_move(payloads)
        self._cpu.sort_rows(*_looked_up(pattern), *_dense(sources), indices, given, room)
        return self.narrowed_pattern(replace(pattern, indices=indices)), moved

    def sampled_product(
        self, pattern: Pattern, U: Array, V: Array, biased: bool, minus: Array | None = None
    ) -> Array:
        product = np.empty(pattern.size, U.dtype)
        self._cpu.sampled_product(
            _cells(pattern, V), *_dense(U, V), biased, *_dense(minus), product
        )
        return product

    def sparse_product(
        self, pattern: Pattern, values: Array, V: Array, biased: bool, order: Array | None = None
    ) -> Array:
        product = np.empty((pattern.shape[0], V.shape[1]), V.dtype)
        self._cpu.sparse_product(_cells(pattern, V), *_dense(values, order, V), biased, product)
        return product

    def centred_product(self, pattern: Pattern, entries: Centred, V: Array) -> Array:
        product = np.empty((pattern.shape[0], V.shape[1]), V.dtype)
        given = _values(entries.values), *_dense(*entries[1:4]), *entries[4:], *_dense(V)
        self._cpu.centred_product(_cells(pattern, V), *given, product)
        return product

    def dense_product(self, left: Sparse, right: Sparse) -> np.ndarray:
        product = np.empty((left.pattern.shape[0], right.pattern.shape[1]), np.float32)
        self._cpu.dense_product(*_chained(left, right, product.T), product)
        return product

    def strongest_products(
        self, left: Sparse, right: Sparse, scales: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        shape = left.pattern.shape[0], count
        strongest = np.empty(shape, np.int32), np.empty(shape, np.float32)
        self._cpu.strongest_products(*_chained(left, right, scales), scales, *strongest)
        return strongest

    def condition_rows(
        self, precision: Array, rows: Array, with_variances: bool = False
    ) -> tuple[Array, Array]:
        found = np.empty(rows.shape), np.empty(rows.shape) if with_variances else None
        self._cpu.condition_rows(*_dense(precision, rows), *found)
        return found

    def solve_rows(self, systems: RowSystems) -> RowSolutions:
        solutions = RowSolutions.room(
            outside_heap, systems, posterior=systems.other_variance is not None
        )
        given = _dense(systems.other_variance, systems.start)
        self._cpu.solve_rows(_fields(systems), *given, systems.sweeps, solutions)
        return solutions

    def descend_shared(self, gram: Array, targets: Array, start: Array, sweeps: int) -> Array:
        found = np.empty(start.shape, start.dtype)
        self._cpu.descend_shared(*_dense(gram, targets, start), sweeps, found)
        return found

    def refine_rows(self, systems: RowSystems, steps: RowSteps) -> RowSolutions:
        solutions = RowSolutions.room(outside_heap, systems, steps.posterior)
        (start,) = _dense(steps.start)
        bins = _dense(steps.bin_weights, steps.bin_variances)
        live = steps.live or start.shape[1] - systems.biased
        self._cpu.refine_rows(
            _fields(systems), start, steps.count, *bins, steps.half_precision, live, solutions
        )
        return solutions

    def moments(
        self,
        solutions: RowSolutions,
        weighted_counts: Array,
        bins: Array,
        count: int,
        precision: Array = None,
    ) -> Array:
        sums = np.empty(Moments.length(solutions.solution.shape[1], count))
        self._cpu.moments(*_dense(*solutions, weighted_counts, bins, precision), count, sums)
        return sums

    def inner_products(self, vectors: Sequence[Array], weights: Array | None = None) -> Array:
        products = np.empty((len(vectors), len(vectors)))
        self._cpu.inner_products(_dense(*vectors), *_dense(weights), products)
        return products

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
        self._cpu.walsh_sampled(_cells(_widened(pattern), V), *_dense(U.T, V.T), sums)
        return sums

    def walsh_product(self, pattern: Pattern, values: Array, V: Array) -> Array:
        shares = np.empty((walsh_shares(V, 32), V.size), V.dtype)
        self._cpu.walsh_product(_cells(_widened(pattern), V), *_dense(values, V.T), shares)
        return shares.sum(axis=0).reshape(V.T.shape).T

    def projected_out(self, basis: Array, block: Array) -> tuple[Array, Array]:
        if self.is_complex(block):
            return super().projected_out(basis, block)
        given = _dense(basis, block)
        left = np.empty(block.shape, block.dtype)
        shares = np.empty((_BASIS_SHARES, len(basis) * block.shape[1]), block.dtype)
        self._cpu.onto_basis(*given, shares)
        coefficients = shares.sum(axis=0).reshape(len(basis), -1)
        self._cpu.less_basis(*given, coefficients, left)
        return left, coefficients

    def byte_product(self, matrix: Array, vector: Array) -> Array:
        product = np.empty(matrix.shape[0], vector.dtype)
        self._cpu.byte_product(*_dense(matrix, vector), product)
        return product

    def best_columns(
        self, scores: Array, seen: Pattern, rows: Array, count: int
    ) -> tuple[Array, Array]:
        shape = (scores.shape[0], count)
        best = np.empty(shape, np.int64), np.empty(shape, scores.dtype)
        self._cpu.best_columns(_cells(seen, scores.T), *_dense(rows), scores, *best)
        return best


def _dense(*arrays: Array | None) -> list[Array]:
    return [None if array is None else np.ascontiguousarray(array) for array in arrays]


def _values(values: Array) -> Array:
    return values.codes if is_in_bytes(values) else _dense(values)[0]


def _to_move(payloads: Sequence[Array]) -> tuple[list[Array], list[Array], list[Array]]:
    """What a sort reads, where it writes, and the payloads that it will then have made."""
    given = _dense(*map(codes_of, payloads))
    room = [np.empty_like(each) for each in given]
    return given, room, [*map(with_codes, payloads, room)]


def _fields(systems: RowSystems) -> tuple[Array, ...]:
    other, *rest = _dense(
        systems.other, systems.weights, systems.other_weights, systems.ridge, systems.rhs
    )
    given = _cells(systems.pattern, other), other, systems.biased, _values(systems.values)
    return *given, *rest, systems.shift, systems.scale


def _chained(left: Sparse, right: Sparse, indexed: Array) -> list[tuple[Any, Array]]:
    pairs = (left, right.pattern.offsets[1:]), (right, indexed)
    return [(_cells(each.pattern, after), *_dense(each.values)) for each, after in pairs]


def _looked_up(pattern: Pattern) -> tuple[Any, ...]:
    """Its cells with wide indices, its width, and any table that those must be looked up in."""
    given = pattern.indices
    table, keys = (given.table, given.keys) if isinstance(given, LookedUp) else (None, given)
    return (*_dense(pattern.offsets, keys), None), pattern.shape[1], table


def _widened(pattern: Pattern) -> Pattern:
    return replace(pattern, indices=np.asarray(pattern.indices))


def _cells(pattern: Pattern, indexed: Array = None) -> tuple[Array, Array, Array]:
    """The pattern's arrays, once sure that its indices stay inside `indexed`."""
    if indexed is not None and indexed.shape[0] != pattern.shape[1]:
        raise ValueError(f"a pattern of shape {pattern.shape} cannot index {indexed.shape}")
    offsets = np.ascontiguousarray(pattern.offsets)
    indices = pattern.indices
    if isinstance(indices, NarrowColumns):
        return offsets, indices.low, indices.runs
    return offsets, np.ascontiguousarray(indices), None

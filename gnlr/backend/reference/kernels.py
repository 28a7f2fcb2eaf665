"""Every kernel, in nothing but the array API. `backend/kernels.py` has their contracts."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gnlr.backend.arrays import Array, Pattern, Sparse, chunks
from gnlr.backend.base import Backend
from gnlr.backend.kernels import HuberShape
from gnlr.backend.reference import row_steps, row_systems, walsh
from gnlr.backend.reference.batches import Batch, gather, map_rows
from gnlr.backend.rows import RowSolutions, RowSteps, RowSystems


class Reference(Backend):
    """A subclass says only where the arrays lie, and how they get there and back."""

    name = "reference"

    def fft(self, array: Array, axes: tuple[int, ...], inverse: bool = False) -> Array:
        xp = self.xp
        transform = xp.fft.ifftn if inverse else xp.fft.fftn
        array = xp.astype(array, xp.result_type(array.dtype, xp.complex64), copy=False)
        return transform(array, axes=axes, norm="ortho")

    def group_by(self, keys: Array, groups: int, *payloads: Array) -> tuple[Array, list[Array]]:
        xp = self.xp
        keys = self.asarray(keys)
        order = xp.argsort(keys, stable=True)
        offsets = xp.searchsorted(xp.take(keys, order), xp.arange(groups + 1, dtype=keys.dtype))
        return xp.astype(offsets, xp.int64), [xp.take(each[:], order) for each in payloads]

    def group_sums(self, keys: Array, values: Array, groups: int) -> Array:
        xp = self.xp
        offsets, (terms,) = self.group_by(keys, groups, self.to_float64(values))
        runs = Pattern(offsets, xp.zeros(terms.shape, dtype=xp.int32), (groups, 1))
        one = xp.ones((1, 1), dtype=terms.dtype)
        return xp.astype(self.sparse_product(runs, terms, one, False)[:, 0], values.dtype)

    def sampled_product(
        self, pattern: Pattern, U: Array, V: Array, biased: bool, minus: Array | None = None
    ) -> Array:
        xp = self.xp
        rows = self.entry_rows(pattern)
        rank = U.shape[1] - biased
        pieces = [xp.zeros(0, dtype=U.dtype)]
        for part in chunks(pattern.size, self.cache_numbers // (2 * U.shape[1] + 1)):
            left = xp.take(U, rows[part], axis=0)
            right = xp.take(V, pattern.indices[part], axis=0)
            products = xp.sum(left[:, :rank] * right[:, :rank], axis=1)
            pieces.append(products + (left[:, -1] + right[:, -1]) if biased else products)
        product = xp.concat(pieces)
        return product if minus is None else product - minus

    def sampled_line(
        self, pattern: Pattern, U: Array, V: Array, dU: Array, dV: Array, biased: bool
    ) -> tuple[Array, Array]:
        xp = self.xp
        rank = U.shape[1] - biased
        left = xp.concat([U[:, :rank], dU], axis=1)
        right = [dV[:, :rank], V[:, :rank], dV[:, -1:]] if biased else [dV, V]
        linear = self.sampled_product(pattern, left, xp.concat(right, axis=1), biased)
        quadratic = self.sampled_product(pattern, dU[:, :rank], dV[:, :rank], biased=False)
        return linear, quadratic

    def sparse_product(
        self, pattern: Pattern, values: Array, V: Array, biased: bool, order: Array | None = None
    ) -> Array:
        xp = self.xp
        design = row_systems.design(self, V, biased)
        indices = self.asarray(pattern.indices)
        if values is not None:
            values = self.asarray(values) if order is None else xp.take(values, order)

        def multiply(batch: Batch) -> list[Array]:
            entries = xp.astype(batch.is_real, V.dtype)
            if values is not None:
                entries = entries * gather(self, values, batch.entries)
            rows = gather(self, design, gather(self, indices, batch.entries))
            return [(entries[:, None, :] @ rows)[:, 0, :]]

        with np.errstate(all="ignore"):  # like the other backends, which pass on what they get
            return map_rows(self, pattern, multiply, per_entry=V.shape[1] + 4)[0]

    def dense_product(self, left: Sparse, right: Sparse) -> Array:
        """Each entry of `left` is spread over a row of `right`, and the terms of a cell summed."""
        xp = self.xp
        shape = left.pattern.shape[0], right.pattern.shape[1]
        links = self.asarray(left.pattern.indices)
        offsets = xp.cumulative_sum(xp.take(right.pattern.counts, links), include_initial=True)
        terms = xp.arange(int(offsets[-1]), dtype=xp.int64)
        of_left = xp.searchsorted(offsets[1:], terms, side="right")
        of_right = terms + xp.take(xp.take(right.pattern.offsets, links) - offsets[:-1], of_left)

        products = xp.ones(terms.shape, dtype=xp.float32)
        for matrix, entries in ((left, of_left), (right, of_right)):
            if matrix.values is not None:
                products = products * xp.take(matrix.values, entries)
        rows = xp.take(self.entry_rows(left.pattern), of_left)
        cells = rows * shape[1] + xp.take(self.asarray(right.pattern.indices), of_right)
        return xp.reshape(self.group_sums(cells, products, math.prod(shape)), shape)

    def solve_rows(self, systems: RowSystems) -> RowSolutions:
        with np.errstate(all="ignore"):
            return row_systems.solve_rows(self, self._with_plain_arrays(systems))

    def descend_shared(self, gram: Array, targets: Array, start: Array, sweeps: int) -> Array:
        return row_systems.descend(self, gram, targets, start, sweeps)

    def refine_rows(self, systems: RowSystems, steps: RowSteps) -> RowSolutions:
        with np.errstate(all="ignore"):
            return row_steps.refine_rows(self, self._with_plain_arrays(systems), steps)

    def inner_products(self, vectors: Sequence[Array], weights: Array | None = None) -> Array:
        xp = self.xp
        products = xp.zeros((len(vectors), len(vectors)), dtype=xp.float64)
        with np.errstate(all="ignore"):
            for part in chunks(vectors[0].shape[0], self.cache_numbers // 8):
                block = xp.stack([xp.astype(vector[part], xp.float64) for vector in vectors])
                weighted = block if weights is None else block * weights[part]
                products = products + block @ weighted.T
        return products

    def hadamard_update(
        self, residual: Array, multiplier: Array, weights: Array | None, mu: float
    ) -> tuple[Array, Array]:
        twice = 2.0 if weights is None else 2 * weights
        gap = -(twice * residual + multiplier) / (twice + mu)
        return gap, multiplier + mu * gap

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
        xp = self.xp
        bound = min(loss.bound, float(xp.finfo(b.dtype).max))
        sums = xp.zeros(2, dtype=xp.float64)
        for part in chunks(b.shape[0], self.cache_numbers // 32):
            residual = prediction[part] - b[part]
            w = 1.0 if weights is None else weights[part]
            next_multiplier = multiplier[part] + rho * residual
            if loss.smooth:
                next_multiplier = next_multiplier * (w / (w + rho))
            with np.errstate(over="ignore"):
                next_multiplier = xp.minimum(xp.maximum(next_multiplier, -w * bound), w * bound)
            gap = (next_multiplier - multiplier[part]) / rho

            size = abs(residual)
            inner = xp.minimum(size, bound)
            value = inner * (size - inner / 2) if loss.smooth else size
            sums = sums + xp.stack([xp.sum(x, dtype=xp.float64) for x in (w * value, gap**2)])
            prediction[part] = gap + next_multiplier / next_rho
            multiplier[part] = next_multiplier
        return prediction, multiplier, sums

    def walsh_sampled(self, pattern: Pattern, U: Array, V: Array) -> Array:
        return walsh.walsh_sampled(self, pattern, U, V)

    def walsh_product(self, pattern: Pattern, values: Array, V: Array) -> Array:
        return walsh.walsh_product(self, pattern, values, V)

    def best_columns(
        self, scores: Array, seen: Pattern, rows: Array, count: int
    ) -> tuple[Array, Array]:
        xp = self.xp
        size, width = scores.shape
        if seen.size and size:
            scores = xp.where(self._seen_mask(seen, rows, width), -math.inf, scores)
        columns = xp.astype(xp.argsort(-scores, axis=1, stable=True)[:, :count], xp.int64)
        return columns, xp.take_along_axis(scores, columns, axis=1)

    def _seen_mask(self, seen: Pattern, rows: Array, width: int) -> Array:
        """Mark the cells of these rows in a dense matrix, by a search among their sorted places."""
        xp = self.xp
        known = xp.maximum(rows, 0)
        counts = xp.where(rows < 0, 0, xp.take(seen.counts, known))
        offsets = xp.cumulative_sum(counts, include_initial=True)
        entries = xp.arange(int(offsets[-1]), dtype=xp.int64)
        lines = xp.searchsorted(offsets[1:], entries, side="right")
        entries = entries + xp.take(xp.take(seen.offsets, known) - offsets[:-1], lines)

        cells = xp.arange(rows.shape[0] * width, dtype=xp.int64)
        places = lines * width + xp.take(self.asarray(seen.indices), entries)
        places = xp.sort(xp.concat([places, cells[-1:] + 1]))
        is_seen = xp.take(places, xp.searchsorted(places, cells)) == cells
        return xp.reshape(is_seen, (-1, width))

    def _with_plain_arrays(self, systems: RowSystems) -> RowSystems:
        """Decode whatever is `Compact`."""
        pattern = systems.pattern
        indices = self.asarray(pattern.indices)
        return replace(
            systems,
            pattern=pattern if indices is pattern.indices else replace(pattern, indices=indices),
            values=None if systems.values is None else self.asarray(systems.values),
        )

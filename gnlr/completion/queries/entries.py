"""A model's scores, each as one dot product plus any effects, and their deviations."""

import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from gnlr.backend import Array, Backend, Compact, Pattern, chunks, on_host
from gnlr.backend.cpu.side_by_side import SideBySide
from gnlr.completion.factorization import AllCells, Factorization
from gnlr.completion.queries.pairs import Pairs
from gnlr.completion.queries.shortlist import Shortlist
from gnlr.data.ids import locate
from gnlr.errors import InputError, warn
from gnlr.implicit.repeats import Repeats
from gnlr.implicit.reranking import Reranker
from gnlr.patterns import cells_of_rows, column_counts, host_pattern
from gnlr.solvers.parts import symmetric

_NUMBERS_AT_ONCE = 1 << 20  # of each factor
_LARGEST_COPY = 1 << 23  # bytes that each process may copy from a mapped factor


class Entries:
    """The position −1 is an unknown id."""

    def __init__(self, backend: Backend, model: Factorization) -> None:
        self.backend = backend
        self.model = model
        V = model.result.V
        self._is_mapped = isinstance(V, np.ndarray) and not V.flags.writeable
        self._is_centred = any(part.centres for part in model.parts)

    def left(self, positions: Array) -> Array:
        return self._extended(0, positions)

    def right(self, positions: Array) -> Array:
        return self.backend.conj(self._extended(1, positions))

    def visitor(self, left: Array, cells: Pattern) -> Array:
        """Finish the `left` of a row that is not in the model."""
        return left

    @cached_property
    def for_lists(self) -> "Entries":
        """Give the entries by which lists are ordered."""
        choice = self.model.term("choice")
        return WithChoice(self, choice) if choice and choice.vectors else self

    @cached_property
    def repeats(self) -> Repeats | None:
        return Repeats.of(self.model)

    @cached_property
    def every_right(self) -> Array:
        """Kept, since making it takes longer than serving one row."""
        V = self.model.result.V
        positions = self.backend.xp.arange(len(self.model.ids[1]))
        if not (self._is_mapped and V.nbytes > _LARGEST_COPY):
            return self.right(positions)
        parts = chunks(len(V), _NUMBERS_AT_ONCE // V.shape[1])
        tails = [self.right(positions[part])[:, V.shape[1] :].copy() for part in parts]
        if not tails[0].size:
            return self.backend.conj(V)
        return SideBySide(V, np.concat(tails))

    @cached_property
    def shortlist(self) -> Shortlist | None:
        most = _LARGEST_COPY if self._is_mapped else math.inf
        if self.backend.gains_from_bytes and _NUMBERS_AT_ONCE < self.every_right.size <= most:
            return Shortlist(self.backend, self.every_right)
        return None

    @cached_property
    def cold_scores(self) -> Array:
        """Those of an unknown row."""
        return products(self.left(self.backend.asarray(np.full(1, -1))), self.every_right)

    @cached_property
    def all_cells(self) -> AllCells | None:
        return self.model.likelihood.all_cells(self.backend, self.model, 0)

    def scores(self, rows: Array, cols: Array, times: Array, with_std: bool) -> tuple[Array, Array]:
        """Of these pairs and, if asked, the deviations of observations, noise included."""
        backend = self.backend
        xp = self.backend.xp
        U = self.model.factors.U
        if with_std and not (self.model.rule and self.model.rule.variances):
            raise InputError("only a model fitted by the method 'vb' knows its standard deviations")
        pairs = Pairs(backend, rows, cols, self.model.seen.shape, U.shape[1])
        scores = pairs.products(self.left, self.right, like=U)
        deviations = None
        if with_std:
            left, right = (partial(self._variance_vectors, side) for side in (0, 1))
            deviations = xp.maximum(pairs.products(left, right, like=U), 0.0)  # still squared
        for part in pairs.parts if with_std or self.has_effects(times) else ():
            i = backend.asarray(rows[part])
            j = backend.asarray(cols[part])
            units = self.units(i, j)
            own = None if times is None else times[part]
            shifts, spreads = effects(backend, self.model, i, j, own)
            scores[part] += units * shifts
            if deviations is not None:
                deviations[part] = self.model.likelihood.deviations(
                    xp, scores[part], deviations[part] + spreads, self._noise(i, j), units
                )
        stretch = self.model.term("stretch")
        if with_std and stretch:
            deviations = stretch.applied(deviations, rows, cols)
        return scores, deviations

    def units(self, rows: Array, cols: Array) -> Array:
        """What 1 in the solver's units is worth in the score of each pair."""
        ones = self.backend.xp.ones((rows.shape[0], 1), dtype=self.model.factors.U.dtype)
        in_data_units = self.model.likelihood.in_data_units
        return self.model.units.scale * in_data_units(0, in_data_units(1, ones, cols), rows)[:, 0]

    @cached_property
    def counts(self) -> tuple[np.ndarray, np.ndarray]:
        """How many cells each row has in the data, and each column."""
        return on_host(self.model.seen.counts), column_counts(self.model.seen)

    @cached_property
    def seen(self) -> Pattern:
        """The model's cells. They go to a card once, unless they are spread over processes."""
        seen = self.model.seen
        if self.backend.is_device and isinstance(seen.indices, np.ndarray | Compact):
            return self.backend.place(seen)
        return seen

    @cached_property
    def rerankers(self) -> list[Reranker]:
        history = self.model.history
        made = [term.reranker(self.backend, self.seen, history) for term in self.model.terms]
        return [reranker for reranker in made if reranker is not None]

    def has_effects(self, times: Array) -> bool:
        return any(term.has_effects(times is not None) for term in self.model.terms)

    def require_real(self, action: str) -> None:
        if self.backend.is_complex(self.model.factors.U):
            raise InputError(f"cannot {action} with a complex model: its entries have no order")

    def warn_of_unknown(self, unknown: Array, what: str, ids: Sequence[Array] = ()) -> None:
        """`ids` are those that were given for rows and for columns, if both were."""
        count = int(unknown.sum())
        if count:
            instead = self.model.likelihood.for_unknown_ids
            swap = "; the rows and columns look swapped" * bool(ids and self._look_swapped(*ids))
            warn(f"{count:,} of {unknown.size:,} {what} not in the model; {instead}" + swap)

    def _look_swapped(self, rows: Array, cols: Array) -> bool:
        def unknown(*ids: Array) -> float:
            pairs = zip(self.model.ids, ids, strict=True)
            return sum(float((locate(known, each) < 0).mean()) for known, each in pairs)

        return unknown(cols, rows) < unknown(rows, cols) / 5

    def cold_row(self, side: int) -> Array:
        """The factor of an unknown id. Unless the factors are centred, the mean lies in them."""
        if self._is_centred:
            return 0
        return self.backend.xp.mean(self.model.factors[side], axis=0)

    def cold_variances(self, side: int) -> Array:
        """An unknown id may be like any of the known ones."""
        squares = (self.model.factors[side][:] / self.model.factor_scales(self.backend)) ** 2
        return self.backend.xp.mean(squares + self.model.rule.variances[side], axis=0)  # type: ignore[union-attr,index]

    def cold_noise_scale(self, side: int) -> Array:
        return self.backend.xp.mean(self.model.rule.noise_scales[side])  # type: ignore[union-attr,index]

    def _extended(self, side: int, positions: Array) -> Array:
        xp = self.backend.xp
        rows = self.model.factors[side][positions]
        if self._is_centred:  # CuPy takes seconds to compile `any`
            rows *= xp.astype(xp.astype(positions, xp.float32) > -1.0, rows.dtype)[..., None]
        elif xp.any(unknown := positions < 0):
            rows[unknown] = self.cold_row(side)
        return self.model.extended(xp, side, rows, positions)

    def _noise(self, rows: Array, cols: Array) -> Array:
        """Give the variance of the noise in each pair."""
        rule = self.model.rule
        assert rule
        noise = rule.noise
        for side, at in enumerate((rows, cols) if rule.noise_scales else ()):
            scales = rule.noise_scales[side][at, 0]  # type: ignore[index]
            noise = noise * self.backend.xp.where(at < 0, self.cold_noise_scale(side), scales)
        return noise

    def _variance_vectors(self, side: int, at: Array) -> Array:
        """The product of a row's with a column's is the variance of u·v + b + c.

        That is var u · (v² + var v) + u² · var v + var b + var c, and what covariances add.
        """
        backend = self.backend
        xp = backend.xp
        model = self.model
        rank = model.rank
        assert model.rule
        assert model.rule.variances
        means = model.factors[side][at]
        variances = model.rule.variances[side][at]
        unknown = at < 0
        if xp.any(unknown):
            means[unknown] = 0
            variances[unknown] = self.cold_variances(side)
        means = model.as_solved(backend, side, means)
        squares = means[:, :rank] ** 2
        of_bias = xp.sum(variances[:, rank:], axis=1, keepdims=True)
        ones = xp.ones_like(of_bias)
        variances = variances[:, :rank]
        if side == 0:
            parts = [variances, squares, of_bias, ones]
        else:
            parts = [squares + variances, variances, ones, of_bias]
        if not model.rule.covariances:
            return xp.concat([xp.astype(x, variances.dtype) for x in parts], axis=1)

        forms = xp.where(unknown[:, None], 0.0, model.rule.covariances[side][at])
        design = means[:, : symmetric.width_of(forms) - model.biased]
        if model.biased:
            design = xp.concat([design, xp.ones_like(design[:, :1])], axis=1)
        products = symmetric.outer_products(backend, design)
        parts += [forms, products] if side == 0 else [products, forms]
        return xp.concat([backend.to_float64(x) for x in parts], axis=1)


class WithChoice(Entries):
    """Each score gains something for the chance that its row would choose its column."""

    def __init__(self, ratings: Entries, choice: Any) -> None:
        super().__init__(ratings.backend, ratings.model)
        self._ratings = ratings
        self._choice = choice

    def left(self, positions: Array) -> Array:
        left = self._ratings.left(positions)
        if self.backend.is_device:
            return self._joined(left, self._every_row[positions])
        return self.visitor(left, cells_of_rows(self.model.seen, on_host(positions)))

    def right(self, positions: Array) -> Array:
        added = self._choice.of_columns(self.backend, positions, self.model.units.scale)
        return self._joined(self._ratings.right(positions), added)

    def visitor(self, left: Array, cells: Pattern) -> Array:
        return self._joined(left, self._choice.of_rows(self.backend.serial(), cells))

    @cached_property
    def seen(self) -> Pattern:
        return self._ratings.seen

    @cached_property
    def _every_row(self) -> Array:
        """An unknown row comes last."""
        seen = self.seen
        if not isinstance(seen.indices, self.backend.xp.ndarray):
            seen = host_pattern(seen)
        nobody = Pattern(np.zeros(2, np.int64), np.zeros(0, np.int32), (1, seen.shape[1]))
        vectors = [self._choice.of_rows(self.backend, each) for each in (seen, nobody)]
        return self.backend.xp.concat(vectors)

    def _joined(self, rows: Array, added: Array) -> Array:
        xp = self.backend.xp
        return xp.concat([rows, xp.astype(added, rows.dtype)], axis=1)


def products(left: Array, right: Array) -> Array:
    if isinstance(right, SideBySide):
        return right.products(left)
    return left @ right.T


def effects(
    backend: Backend, model: Factorization, rows: Array, cols: Array, times: Array
) -> Array:
    """Sum the terms' effects and their variances, for data of size 1, in an array (2, cells)."""
    xp = backend.xp
    rows = backend.asarray(rows)
    cols = backend.asarray(cols)
    times = xp.broadcast_to(backend.asarray(np.nan if times is None else times), rows.shape)
    sums = xp.zeros((2, len(rows)), dtype=model.factors.U.dtype)

    def look_up(part: slice) -> None:
        for term in model.terms:
            moments = term.effects(backend, rows[part], cols[part], times[part])
            if moments is not None:
                sums[:, part] += xp.stack(moments)

    backend.for_each(look_up, chunks(len(rows), backend.cache_numbers // 32))
    return sums

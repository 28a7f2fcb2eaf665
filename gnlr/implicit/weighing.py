"""Weighing the terms that re-rank, by lists for rows whose events were held out.

Each row gets a few hundred candidates, and each term scores them once. A trial of the weights is
then a sum and a sort. A weight moves, and a term stays, only for a gain that is more than luck.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from gnlr.backend import Array, Backend, Pattern, chunks
from gnlr.completion.factorization import Term
from gnlr.data.history import History
from gnlr.implicit.reranking import asked_of
from gnlr.implicit.terms.audience import Audience
from gnlr.implicit.terms.neighbours import Neighbours
from gnlr.implicit.terms.sequence import Succession
from gnlr.implicit.terms.trend import Trend, TrendEvidence
from gnlr.patterns import cells_of_rows
from gnlr.ranking import Ranking, hits, ndcg
from gnlr.solvers.problem import Factors

_DEPTH = 20  # the length of a judged list
_NOMINATED = 50  # the candidates that a term names
_ROUNDS = 2
_LEFT = 0.75  # for neighbours to do, since the fit proper has more cells and often a higher rank
_FIRST_AUDIENCE = 0.25
_SLIGHT = 0.01  # a weight of the audience at which no boost is cut short


class Weights(NamedTuple):
    """As they are here, no term does anything."""

    neighbours: float = 0.0
    sequence: float = 0.0
    strength: float = 0.0
    fresh_strength: float = 0.0
    crowd: float = 0.0
    audience: float = 0.0

    @property
    def trend(self) -> Trend:
        return Trend(self.strength, self.fresh_strength, self.crowd)

    def terms(self, history: History | None) -> tuple[Term, ...]:
        terms: list[Term] = [Neighbours(self.neighbours)]
        if history and self.sequence:
            terms.append(replace(Succession.of(history), weight=self.sequence))
        if self.strength or self.fresh_strength or self.crowd:
            terms.append(self.trend)
        if self.audience:
            terms.append(Audience(self.audience))
        return tuple(terms)


FIRST_GUESS = Weights(strength=0.99, crowd=1.0)
_CHOICES = {
    "sequence": (0, 0.25, 0.5, 1, 2, 4, 8, 16),  # times what puts it level with taste
    "crowd": (0, 0.3, 1, 2, 4, 8, 16, 32, 64),
    "strength": (0, 0.3, 0.6, 0.9, 0.99),
    "fresh_strength": (0, 0.1, 0.3, 0.6, 0.9),
    "audience": (0, 0.1, 0.25, 0.5, 0.75),
    "neighbours": (0, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12),
}
# Each term's weights, and what it must gain: in standard errors, and as a share of the NDCG.
_WORTH = {
    ("neighbours",): (1.5, 0.007),
    ("audience",): (0.0, 0.0),
    ("sequence",): (1.0, 0.003),
    ("strength", "fresh_strength", "crowd"): (0.0, 0.0),
}


class HeldOut(NamedTuple):
    """What the terms may know, and the rows that judge them. All is on the host."""

    seen: Pattern
    rows: np.ndarray
    wanted: Pattern  # a row for each of those
    kinds: np.ndarray  # 0 or 1; each kind of row has the same say, however hard it is
    history: History | None = None
    moments: np.ndarray | None = None


def chosen_weights(
    backend: Backend, held_out: HeldOut, factors: Factors, neighbours: float | None
) -> Weights:
    """`factors` have not seen what is wanted. `neighbours` is that weight, if it is given."""
    weights = (FIRST_GUESS if held_out.history else Weights())._replace(
        neighbours=neighbours or 0.0
    )
    if not len(held_out.rows):
        return weights
    lists = _Lists(backend, held_out, factors, neighbours != 0)
    free = [x for x in _CHOICES if (neighbours is None if x == "neighbours" else held_out.history)]
    gains = cache(lists.gains)

    def gained(new: Weights, old: Weights) -> np.ndarray:
        totals = np.bincount(held_out.kinds, gains(old) + gains(new))
        return 2 * (gains(new) - gains(old)) / np.maximum(totals, 1.0)[held_out.kinds]

    weights = weights._replace(audience=_FIRST_AUDIENCE * bool(held_out.history))
    for name in free * _ROUNDS:
        unit = lists.sequence_unit if name == "sequence" else 1.0
        trials = [weights._replace(**{name: unit * x}) for x in _CHOICES[name]]
        sums = np.pad([gained(each, weights).sum() for each in trials], 1, "edge")
        best = trials[np.argmax(np.convolve(sums, [1, 2, 1], "valid"))]
        if _is_gain(gained(best, weights)):
            weights = best
    for names, worth in _WORTH.items():
        without = weights._replace(**{name: 0.0 for name in names if name in free})
        if not _is_gain(gained(weights, without), *worth):
            weights = without
    return weights._replace(neighbours=weights.neighbours * (_LEFT if neighbours is None else 1))


def _is_gain(differences: np.ndarray, errors: float = 1.0, least: float = 0.0) -> bool:
    """Whether their sum lies more than so many of its standard errors above 0, and the least."""
    return bool(
        differences.sum() > max(errors * np.std(differences) * len(differences) ** 0.5, least)
    )


class _Lists:
    """The candidates of the judged rows and their scores, which stay on the backend."""

    def __init__(
        self, backend: Backend, held_out: HeldOut, factors: Factors, with_neighbours: bool
    ) -> None:
        xp = backend.xp
        history = held_out.history
        self._backend = backend
        self._held_out = held_out
        self._factors = factors
        self._seen = seen = backend.place(held_out.seen)
        terms: list[Term] = [Neighbours(1.0)] * with_neighbours
        terms += [Succession.of(history), Audience(_SLIGHT)] if history else []
        self._rerankers: Any = {term.name: term.reranker(backend, seen, history) for term in terms}
        self._trend = history and TrendEvidence(backend, held_out.seen, history)

        count = len(held_out.rows)
        at_once = max(backend.cache_numbers // seen.shape[1], 16)
        parts = backend.for_each(self._candidates, chunks(count, at_once))
        own = {name: xp.concat([part[name] for part in parts]) for name in parts[0]}
        width = int(xp.max(xp.count_nonzero(own["out"] == 0, axis=1))) or 1
        self._own = {name: backend.asarray(each[:, -width:]) for name, each in own.items()}

        self._wanted = backend.place(held_out.wanted)
        candidates = Ranking(self._own["columns"], self._own["out"])
        self._is_wanted = hits(backend, candidates, self._wanted)
        nothing = Pattern(np.zeros(1, np.int64), np.zeros(0, np.int32), (0, width))
        self._nothing_seen = backend.place(nothing), backend.asarray(np.full(count, -1))
        self.sequence_unit = 0.0
        if history:
            self.sequence_unit = self._level("taste") / (self._level("sequence") or 1.0)

    def gains(self, weights: Weights) -> np.ndarray:
        """Find the NDCG of each row."""
        backend = self._backend
        own = self._own
        scores = own["taste"] + own["out"]
        for name in ("neighbours", "sequence"):
            weight = getattr(weights, name)
            if weight:
                scores += weight * own[name]
        if self._trend:
            evidence = own["absences"], own["shares"], own["ratios"]
            weights.trend.adjustment(*evidence).of(scores)
        if weights.audience:
            scores *= own["audience"] ** (weights.audience / _SLIGHT)
        best, _ = backend.best_columns(scores, *self._nothing_seen, min(_DEPTH, scores.shape[1]))
        is_hit = backend.xp.take_along_axis(self._is_wanted, best, axis=1)
        return backend.to_host(ndcg(is_hit, self._wanted.counts, _DEPTH))

    def _level(self, name: str) -> float:
        """Average the best scores, in the rows that are asked for their very next event."""
        best = self._backend.xp.max(self._own[name] + self._own["out"], axis=1)
        best = np.maximum(self._backend.to_host(best), 0)
        kinds = self._held_out.kinds
        return float(best[kinds == kinds.min()].mean())

    def _candidates(self, part: slice) -> dict[str, Array]:
        xp = self._backend.xp
        seen, rows, _, _, history, moments = self._held_out
        U, V = self._factors
        moments = None if moments is None else moments[part]
        asked = asked_of(rows[part], cells_of_rows(seen, rows[part]), history, moments)
        rows = self._backend.asarray(asked.rows)
        adjustments = {name: rerank(asked) for name, rerank in self._rerankers.items()}
        scores = {name: each.bonus for name, each in adjustments.items() if name != "audience"}
        scores["taste"] = U[rows] @ V.T
        nominators = [*scores.values()]
        own = {}
        if self._trend:
            own["absences"], shares, ratios = self._trend(asked)
            nominators += [shares, *(each * ratios for each in (*nominators, shares))]
            audience = adjustments["audience"].boost
            scores |= {"shares": shares, "ratios": ratios, "audience": audience}
        columns = self._nominated(nominators, rows)
        own["out"] = xp.astype(xp.where(columns < 0, -math.inf, 0.0), xp.float32)
        own["columns"] = columns = xp.maximum(columns, 0)
        for name, each in scores.items():
            own[name] = xp.take_along_axis(
                xp.broadcast_to(each, asked.cells.shape), columns, axis=1
            )
        return own

    def _nominated(self, nominators: Sequence[Array], rows: Array) -> Array:
        """List the best columns by any of these scores, after each row's spare places of −1."""
        backend = self._backend.serial()
        xp = backend.xp
        shape = rows.shape[0], self._seen.shape[1]
        named = []
        for scores in nominators:
            copy = xp.empty(shape, dtype=scores.dtype)  # which the kernel overwrites
            copy[...] = scores
            columns, best = backend.best_columns(copy, self._seen, rows, min(_NOMINATED, shape[1]))
            named.append(xp.where(xp.isinf(best), -1, columns))
        columns = xp.sort(xp.concat(named, axis=1), axis=1)
        columns[:, 1:] = xp.where(columns[:, 1:] == columns[:, :-1], -1, columns[:, 1:])
        return xp.sort(columns, axis=1)

"""Weighing the terms that re-rank, by lists for rows whose events were held out.

Each row gets a few hundred candidates, and each term scores them once. A trial of the weights is
then a sum and a sort. A weight moves, and a term stays, only for a gain that is more than luck.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from gnlr.backend import Pattern, chunks, host_backend
from gnlr.completion.factorization import Term
from gnlr.data.history import History
from gnlr.implicit.reranking import asked_of
from gnlr.implicit.terms.audience import Audience
from gnlr.implicit.terms.neighbours import Neighbours
from gnlr.implicit.terms.sequence import Succession
from gnlr.implicit.terms.trend import Trend, TrendEvidence
from gnlr.patterns import cells_of_rows, has_cells
from gnlr.ranking import ndcg
from gnlr.solvers.problem import Factors

_DEPTH = 20  # the length of a judged list
_NOMINATED = 50  # the candidates that a term names
_SCORES_AT_ONCE = 1 << 21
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


def chosen_weights(held_out: HeldOut, factors: Factors, neighbours: float | None) -> Weights:
    """`factors` have not seen what is wanted. `neighbours` is that weight, if it is given."""
    weights = (FIRST_GUESS if held_out.history else Weights())._replace(
        neighbours=neighbours or 0.0
    )
    if not len(held_out.rows):
        return weights
    lists = _Lists(held_out, factors, neighbours != 0)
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
    def __init__(self, held_out: HeldOut, factors: Factors, with_neighbours: bool) -> None:
        host = host_backend()
        seen = held_out.seen
        history = held_out.history
        self._held_out = held_out
        self._factors = factors
        self._host = host
        terms: list[Term] = [Neighbours(1.0)] * with_neighbours
        terms += [Succession.of(history), Audience(_SLIGHT)] if history else []
        self._rerankers: Any = {term.name: term.reranker(host, seen, history) for term in terms}
        self._trend = history and TrendEvidence(host, seen, history)
        at_once = max(_SCORES_AT_ONCE // seen.shape[1], 16)
        parts = host.for_each(self._candidates, chunks(len(held_out.rows), at_once))
        width = max(int(np.count_nonzero(part["out"] == 0, axis=1).max()) for part in parts) or 1
        self._own = {x: np.concat([part[x][:, -width:] for part in parts]) for x in parts[0]}
        columns = self._own["columns"]
        self._is_wanted = has_cells(held_out.wanted, np.arange(len(columns))[:, None], columns)
        self._is_wanted &= self._own["out"] == 0
        self._nothing = Pattern(np.zeros(1, np.int64), np.zeros(0, np.int32), (0, width))
        if history:
            self.sequence_unit = self._level("taste") / (self._level("sequence") or 1.0)
        else:
            self.sequence_unit = 0

    def gains(self, weights: Weights) -> np.ndarray:
        """The NDCG of each row."""
        own = self._own
        scores = self._own["taste"] + self._own["out"]
        for name in ("neighbours", "sequence"):
            weight = getattr(weights, name)
            if weight:
                scores += weight * own[name]
        if self._trend:
            evidence = own["absences"], own["shares"], own["ratios"]
            weights.trend.adjustment(*evidence).of(scores)
        if weights.audience:
            scores *= own["audience"] ** (weights.audience / _SLIGHT)
        given = self._nothing, np.full(len(scores), -1), min(_DEPTH, scores.shape[1])
        hits = np.take_along_axis(self._is_wanted, self._host.best_columns(scores, *given)[0], 1)
        return ndcg(hits, self._held_out.wanted.counts, _DEPTH)

    def _level(self, name: str) -> float:
        """The mean of the best scores, in the rows that are asked for their very next event."""
        best = np.maximum(self._own[name] + self._own["out"], 0).max(axis=1)
        kinds = self._held_out.kinds
        return float(best[kinds == kinds.min()].mean())

    def _candidates(self, part: slice) -> dict[str, np.ndarray]:
        seen, rows, _, _, history, moments = self._held_out
        U, V = self._factors
        rows = rows[part]
        moments = None if moments is None else moments[part]
        asked = asked_of(rows, cells_of_rows(seen, rows), history, moments)
        found = {name: rerank(asked) for name, rerank in self._rerankers.items()}
        scores = {x: each.bonus for x, each in found.items() if x != "audience"}
        scores["taste"] = U[rows] @ V.T
        nominators = [*scores.values()]
        own = {}
        if self._trend:
            own["absences"], shares, ratios = self._trend(asked)
            nominators += [shares, *(each * ratios for each in (*nominators, shares))]
            scores |= {"shares": shares, "ratios": ratios, "audience": found["audience"].boost}
        columns, is_out = self._nominated(nominators, rows)
        for name, each in scores.items():
            own[name] = np.take_along_axis(np.broadcast_to(each, asked.cells.shape), columns, 1)
        return own | {"columns": columns, "out": np.where(is_out, -np.inf, 0).astype(np.float32)}

    def _nominated(
        self, nominators: Sequence[np.ndarray], rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The best columns by any of these scores, and which of them only fill a place."""
        seen = self._held_out.seen
        host = self._host.serial()
        named = []
        for scores in nominators:
            scores = np.array(np.broadcast_to(scores, (len(rows), seen.shape[1])), order="C")
            columns, best = host.best_columns(scores, seen, rows, min(_NOMINATED, seen.shape[1]))
            named.append(np.where(np.isinf(best), -1, columns))
        columns = np.sort(np.concat(named, axis=1), axis=1)
        columns[np.diff(columns, axis=1, prepend=-1) == 0] = -1
        columns = np.sort(columns, axis=1)
        return np.maximum(columns, 0), columns < 0

"""Features matched to a model's ids, and what the model learns from them."""

from typing import Any, NamedTuple

import numpy as np

from gnlr.backend import Array, Backend, Pattern, on_host
from gnlr.completion.context.centre import likeness
from gnlr.data.features import Code, FeatureTable, encoded, learn_codes
from gnlr.data.ids import locate
from gnlr.driver.checkpoint import checksum
from gnlr.errors import InputError
from gnlr.io.features import read_features
from gnlr.solvers.context.regression import Design, blank, improved

NAMES = "row_features", "col_features"
_ROUNDS, _STEPS = 8, 4


class Features:
    """Those that the user gave for one side, encoded."""

    def __init__(self, side: int, source: Any, ids: Array, codes: list[Code] | None = None) -> None:
        """`ids` are those that the features go with. Without `codes`, they are learned."""
        ids = on_host(ids)
        table = read_features(NAMES[side], source, ids)
        self.ids = _ids_of(table, ids)
        if codes is None and not (locate(ids, self.ids) >= 0).any():
            raise InputError(
                f"no id in the first column of {table.source}, such as {self.ids[0].item()!r}, is "
                f"a {('row', 'column')[side]} of the data, such as {ids[0].item()!r}"
            )
        self.codes = codes or learn_codes(table)
        self._matrix, self._groups = encoded(self.codes, table)

    def __str__(self) -> str:
        """Enough to tell these from other features."""
        matrix = self._matrix
        return str([len(self.ids), *map(checksum, (matrix.indptr, matrix.indices, matrix.data))])

    def design(self, backend: Backend, ids: Array, dtype: Any, own: slice = slice(None)) -> Design:
        """For a stretch of these sorted ids. One that has no features gets gaps."""
        places, sources = locate(on_host(ids), self.ids), np.full(len(ids), len(self.ids))
        sources[places[places >= 0]] = np.flatnonzero(places >= 0)
        matrix = self._matrix[sources[own]]
        pattern = Pattern(
            matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), matrix.shape
        )
        values, groups = backend.asarray(matrix.data, dtype), backend.asarray(self._groups)
        return Design(backend, backend.place(pattern), values, groups)


Sides = tuple[Features | None, Features | None]


class FeatureRule(NamedTuple):
    """For one side, in the solver's units."""

    codes: list[Code]
    alone: Array  # times the features, the factor of an id that has no cells
    alone_variance: Array  # one row
    prior: Array = None  # times the features, their part of the prior mean of an id that has some
    prior_means: Array = None  # that part, for each id


def learned_rule(
    backend: Backend,
    features: Features,
    ids: Array,
    factor: Array,
    counts: Array,
    biased: bool,
    prior: Array = None,
) -> FeatureRule:
    """The fit's own prior also leans on which cells an id has, so it cannot serve one with none.

    Here the finished factor is regressed on the features alone.
    """
    xp, design = backend.xp, features.design(backend, ids, factor.dtype)
    weights = likeness(counts)
    trust = weights * (xp.sum(weights) / xp.sum(weights**2))  # adds up to the ids they are worth
    mass = xp.sum(trust)
    mean = xp.sum(trust * factor, axis=0, keepdims=True) / mass
    regression, errors = blank(design, factor.shape[1]), factor - mean
    for _ in range(_ROUNDS):
        variance = xp.sum(trust * errors**2, axis=0, keepdims=True) / mass
        regression = improved(design, regression, trust, trust * errors, variance, biased, _STEPS)
        errors = factor - mean - design.times(regression.coefficients)
    alone = regression.coefficients
    alone[:1] += mean  # the first feature is 1
    means = None if prior is None else design.times(prior)
    return FeatureRule(features.codes, alone, variance, prior, means)


def _ids_of(table: FeatureTable, known: np.ndarray) -> np.ndarray:
    if table.ids is not None:
        return table.ids
    if table.length == len(known):
        return known
    if known.dtype.kind == "U" or known[0] < 0 or known[-1] >= table.length:
        raise InputError(
            f"{table.source} is a matrix of {table.length:,} rows, but there are {len(known):,} "
            "ids, and they are not positions in it; give a frame whose first column has the ids"
        )
    return np.arange(table.length)

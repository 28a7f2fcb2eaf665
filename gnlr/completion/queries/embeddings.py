"""Vectors for an index, which stay where they were when a model goes on from an earlier one."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gnlr.backend import Array, Backend, chunks, on_host
from gnlr.completion.factorization import Factorization
from gnlr.completion.queries.entries import Entries, products
from gnlr.completion.queries.recommend import adjustment_of
from gnlr.data.ids import locate
from gnlr.implicit.terms.trend import TrendEvidence

_NUMBERS_AT_ONCE = 1 << 22
_NEGLIGIBLE = 1e-8  # an eigenvalue, as a share of the largest


class Embeddings(NamedTuple):
    """The ids of one side, and a vector for each."""

    ids: Array
    vectors: Array


def embeddings(entries: Entries, origin: Backend) -> tuple[Embeddings, Embeddings]:
    backend = entries.backend
    model = entries.model
    xp = backend.xp
    rows, columns = (xp.arange(count) for count in model.seen.shape)
    right = _turned(backend, model, 1, entries.right(columns))
    if entries.rerankers:
        right = _with_trend(entries, right)
        left = _nearest_to_lists(entries, right)
    else:
        left = _turned(backend, model, 0, entries.left(rows))
    ids = [model.as_given(side, model.ids[side].copy()) for side in (0, 1)]
    return Embeddings(ids[0], backend.move(left, origin)), Embeddings(
        ids[1], backend.move(right, origin)
    )


def _turned(backend: Backend, model: Factorization, side: int, vectors: Array) -> Array:
    if model.alignment is None:
        return vectors
    turn = backend.asarray(model.alignment.conj() if side else model.alignment, vectors.dtype)
    return backend.xp.concat([vectors[:, : model.rank] @ turn, vectors[:, model.rank :]], axis=1)


def _with_trend(entries: Entries, right: Array) -> Array:
    """A row's scores blend two parts, of which one is multiplied by each column's trend."""
    history = entries.model.history
    if history is None:
        return right
    ratios = TrendEvidence(entries.backend, entries.seen, history).at_the_end
    return entries.backend.xp.concat([right, right * ratios.T], axis=1)


def _nearest_to_lists(entries: Entries, right: Array) -> Array:
    """Fit each row's vector to its re-ranked scores, by least squares."""
    backend = entries.backend
    rows, columns = entries.model.seen.shape
    gram = on_host(backend.gram(*[backend.to_float64(right)] * 2))
    inverse = np.linalg.pinv(gram, _NEGLIGIBLE, hermitian=True)
    projection = backend.asarray(right @ backend.asarray(inverse), right.dtype)

    def fitted(part: slice) -> Array:
        positions = np.r_[part]
        scores = products(entries.left(backend.asarray(positions)), entries.every_right)
        return adjustment_of(entries, positions, None).of(scores) @ projection

    return backend.xp.concat(backend.for_each(fitted, chunks(rows, _NUMBERS_AT_ONCE // columns)))


def aligned(model: Factorization, earlier: Factorization) -> Factorization:
    """With the rotation that brings the ids that both have nearest together (Procrustes).

    The factors themselves must keep their axes, along which the priors were learned.
    """
    if model.likelihood.nonnegative:  # which cannot turn
        return model
    cross = np.zeros((model.rank, earlier.rank), np.result_type(model.result.U.dtype, np.float64))
    for side, name in enumerate("UV"):
        new, old = (on_host(getattr(each.result, name)) for each in (model, earlier))
        at = locate(on_host(earlier.ids[side]), on_host(model.ids[side]))
        (shared,) = np.nonzero(at >= 0)
        for part in chunks(len(shared), _NUMBERS_AT_ONCE // earlier.rank):
            cross += _directions(new[shared[part]]).conj().T @ _directions(old[at[shared[part]]])
    if earlier.alignment is not None:
        cross = cross @ earlier.alignment
    if not np.isfinite(cross).all():  # the run has diverged, and said so
        return model
    left, _, right = np.linalg.svd(cross, full_matrices=False)
    return replace(model, alignment=left @ right)


def _directions(rows: np.ndarray) -> np.ndarray:
    rows = rows / (abs(rows).max(initial=0) or 1)
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-20)

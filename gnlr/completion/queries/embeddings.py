"""Vectors for an index, which stay where they were when a model goes on from an earlier one."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gnlr.backend import Array, Backend, chunks, on_host
from gnlr.completion.factorization import Factorization
from gnlr.completion.queries.entries import Entries
from gnlr.data.ids import locate

_NUMBERS_AT_ONCE = 1 << 22


class Embeddings(NamedTuple):
    """The ids of one side, and a vector for each."""

    ids: Array
    vectors: Array


def embeddings(entries: Entries, side: int, origin: Backend) -> Embeddings:
    backend = entries.backend
    model = entries.model
    xp = entries.backend.xp
    vectors = (entries.right if side else entries.left)(xp.arange(len(model.ids[side])))
    if model.alignment is not None:
        turn = backend.asarray(model.alignment.conj() if side else model.alignment, vectors.dtype)
        vectors = xp.concat([vectors[:, : model.rank] @ turn, vectors[:, model.rank :]], axis=1)
    ids = model.as_given(side, model.ids[side].copy())
    return Embeddings(ids, backend.move(vectors, origin))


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

"""The service of examples/service.py, on the library `implicit`. Ids are positions."""

import os
from typing import Annotated, Any

import numpy as np
import scipy.sparse
from fastapi import FastAPI, Query
from implicit.cpu.als import AlternatingLeastSquares

app, model = FastAPI(), AlternatingLeastSquares.load(os.environ["MODEL"])
seen = scipy.sparse.csr_matrix(scipy.sparse.load_npz(os.environ["MODEL"] + ".seen.npz"))
model.num_threads = 1


@app.get("/users/{user}")
async def for_user(user: int, n: int = 10) -> dict[str, Any]:
    return as_json(*model.recommend(user, seen[user], n))


@app.get("/visitor")
async def for_visitor(item: Annotated[list[int], Query()], n: int = 10) -> dict[str, Any]:
    given = np.ones(len(item), np.float32), item, [0, len(item)]
    row = scipy.sparse.csr_matrix(given, (1, seen.shape[1]))
    return as_json(*model.recommend(0, row, n, recalculate_user=True))


def as_json(ids: np.ndarray, scores: np.ndarray) -> dict[str, Any]:
    return {"items": ids.tolist(), "scores": scores.tolist()}

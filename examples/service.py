"""A recommender on the web, whose model can be swapped while it runs.

    pip install fastapi uvicorn
    MODEL=model.npz uvicorn examples.service:app --workers 4

To swap the model, save or copy another to that path. The workers share one mapped snapshot of it,
since a file that is mapped must never be written into.
"""

import logging
import os
import time
import warnings
from pathlib import Path
from typing import Annotated, Any

from fastapi import FastAPI, HTTPException, Query

import gnlr

warnings.filterwarnings("ignore", ".*not in the model")  # strangers are usual here
HowMany = Annotated[int, Query(ge=1, le=1000)]


class Newest:
    """The model that is at a path. A file that cannot be used leaves the last one in service."""

    def __init__(self, path: Path, seconds_between_looks: float = 1.0) -> None:
        self.path = path
        self.seconds_between_looks = seconds_between_looks
        self._stamp = self._stamp_now()
        self._model = self._opened()
        self._looked = time.monotonic()

    def model(self) -> gnlr.Model:
        if time.monotonic() - self._looked >= self.seconds_between_looks:
            self._looked = time.monotonic()
            try:
                if (stamp := self._stamp_now()) != self._stamp:
                    self._stamp = stamp
                    self._model = self._opened()
            except (OSError, gnlr.InputError) as error:
                logging.getLogger(__name__).error("the model stays as it was: %s", error)
        return self._model

    def _stamp_now(self) -> tuple[int, ...]:
        status = self.path.stat()
        return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns

    def _opened(self) -> gnlr.Model:
        """The first worker to meet a new file takes the snapshot, and removes any older ones."""
        folder = self.path.with_name(f"{self.path.name}.snapshots")
        folder.mkdir(mode=0o700, exist_ok=True)
        snapshot = folder / "-".join(map(str, self._stamp))
        if not snapshot.exists():
            gnlr.load(self.path).save(snapshot)  # which refuses a copy that is not finished
            for older in set(folder.glob("[0-9]*")) - {snapshot}:
                older.unlink(missing_ok=True)
        model = gnlr.load(snapshot, mmap=True)
        model.recommend(model.row_ids[0])  # which prepares what lists need
        return model


app = FastAPI(title="Recommendations")
newest = Newest(Path(os.environ["MODEL"]))


# These are async, so a worker makes one list at a time. Requests that wait then cost no memory.
@app.get("/users/{user:path}")
async def for_user(user: str, n: HowMany = 10) -> dict[str, Any]:
    return as_json(*newest.model().recommend(user, n))


@app.get("/visitor")
async def for_visitor(
    item: Annotated[list[str], Query(default_factory=list, max_length=1000)],
    value: Annotated[list[float] | None, Query()] = None,
    n: HowMany = 10,
) -> dict[str, Any]:
    try:
        return as_json(*newest.model().recommend_for(item, n, values=value))
    except gnlr.InputError as error:
        raise HTTPException(422, str(error)) from None


def as_json(ids: Any, scores: Any) -> dict[str, Any]:
    return {"items": ids.tolist(), "scores": scores.tolist()}

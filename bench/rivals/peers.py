"""The peers. Each fit gives its seconds, from arrays in memory, and its held-out error."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from threadpoolctl import threadpool_limits

from bench.harness import Split, timed
from bench.rivals import libmf
from bench.rivals.builds import LIBMF_FLAGS

Fit = Callable[..., tuple[float, np.ndarray]]


@dataclass(frozen=True)
class Peer:
    module: str
    fit: Fit
    search: list[dict[str, Any]]  # tried at the middle number of iterations
    iterations: tuple[int, ...]
    note: str = ""


def run_peer(name: str, split_file: Path, settings: dict[str, Any]) -> tuple[float, float]:
    split = Split.load(split_file)
    seconds, predictions = PEERS[name].fit(split, **settings)
    return seconds, split.rmse(predictions)


def _cmfrec(
    split: Split, rank: int, threads: int, iterations: int, **settings: Any
) -> tuple[float, np.ndarray]:
    from cmfrec import CMF

    model = CMF(
        k=rank,
        niter=iterations,
        nthreads=threads,
        use_float=True,
        finalize_chol=False,
        precompute_for_predictions=False,
        **settings,
    )
    matrix = scipy.sparse.coo_array((split.train.values, split.train[:2]), split.shape)
    _, seconds = timed(lambda: model.fit(matrix))
    return seconds, np.nan_to_num(model.predict(*split.test[:2]), nan=model.glob_mean_)


def _surprise(
    split: Split, rank: int, threads: int, iterations: int, **settings: Any
) -> tuple[float, np.ndarray]:
    import pandas as pd
    import surprise

    scale = surprise.Reader(rating_scale=(split.train.values.min(), split.train.values.max()))
    data = surprise.Dataset.load_from_df(pd.DataFrame(split.train._asdict()), scale)
    model = surprise.SVD(n_factors=rank, n_epochs=iterations, random_state=0, **settings)
    _, seconds = timed(lambda: model.fit(data.build_full_trainset()))
    pairs = zip(split.test.rows.tolist(), split.test.cols.tolist(), strict=True)
    return seconds, np.array([model.predict(*pair).est for pair in pairs])


def implicit_sweep(split_file: Path, rank: int, threads: int, on_gpu: bool) -> float:
    """The median seconds of a sweep of implicit's ALS. Its model is another, on the same cells."""
    if (
        on_gpu
    ):  # implicit does not say where these lie among the wheels, so it must find them loaded
        from cuda.pathfinder import load_nvidia_dynamic_lib

        for library in ("cudart", "cublas", "curand"):
            load_nvidia_dynamic_lib(library)
    from implicit.als import AlternatingLeastSquares

    split, seconds = Split.load(split_file), []
    matrix = scipy.sparse.csr_matrix((abs(split.train.values), split.train[:2]), split.shape)
    threadpool_limits(1, "blas")  # as implicit asks, since it has threads of its own
    model = AlternatingLeastSquares(rank, iterations=5, use_gpu=on_gpu, num_threads=threads)
    model.fit(matrix, show_progress=False, callback=lambda _, taken, __: seconds.append(taken))
    return float(np.median(seconds))


def _grid(**choices: tuple[Any, ...]) -> list[dict[str, Any]]:
    return [dict(zip(choices, each, strict=True)) for each in itertools.product(*choices.values())]


PEERS = {
    "libmf": Peer(
        "pip",  # which fetches its source
        libmf.fit,
        _grid(penalty=(0.025, 0.04, 0.06, 0.1), eta=(0.1,), bins=(20, 40))
        + _grid(penalty=(0.04, 0.06), eta=(0.05, 0.15), bins=(20,)),
        (5, 10, 15, 20, 25, 30, 40),
        f"Built with {LIBMF_FLAGS}.",
    ),
    "cmfrec": Peer(
        "cmfrec",
        _cmfrec,
        _grid(
            lambda_=(0.04, 0.065, 0.1, 0.15), scale_lam=(True,), add_implicit_features=(False, True)
        )
        + _grid(lambda_=(15.0, 30.0), add_implicit_features=(False, True)),
        (2, 5, 15, 30),
    ),
    "surprise": Peer(
        "surprise",
        _surprise,
        _grid(reg_all=(0.02, 0.05, 0.1), lr_all=(0.01,), init_std_dev=(0.03,)),
        (10, 20, 40, 60),
        "Surprise runs on one thread.",
    ),
}

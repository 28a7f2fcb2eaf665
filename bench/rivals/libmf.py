"""LIBMF's own C interface (mf.h), on the library that `builds.libmf` makes."""

import ctypes
import threading
import time
from collections.abc import Callable
from ctypes import POINTER, c_bool, c_float, c_int, c_longlong, c_void_p
from typing import Any

import numpy as np

from bench.harness import Split, processor, timed
from bench.rivals import builds

_ENTRY = np.dtype([("row", np.int32), ("col", np.int32), ("value", np.float32)])


def _struct(*groups: tuple[Any, str]) -> Any:
    fields = [(name, kind) for kind, names in groups for name in names.split()]
    return type("Struct", (ctypes.Structure,), {"_fields_": fields})


_Problem = _struct((c_int, "m n"), (c_longlong, "nnz"), (c_void_p, "R"))
_Model = _struct((c_int, "fun m n k"), (c_float, "b"), (POINTER(c_float), "P Q"))
_Settings = _struct(
    (c_int, "fun k nr_threads nr_bins nr_iters"),
    (c_float, "lambda_p1 lambda_p2 lambda_q1 lambda_q2 eta"),
    (c_bool, "do_nmf quiet copy_data"),
)


def fit(
    split: Split,
    rank: int,
    threads: int,
    iterations: int,
    penalty: float,
    eta: float,
    bins: int,
    nonnegative: bool = False,
) -> tuple[float, np.ndarray]:
    """It is handed the entries in its own layout, off the clock, and need not copy them."""
    train = ctypes.CDLL(str(builds.libmf(processor()))).mf_train
    train.argtypes, train.restype = [POINTER(_Problem), _Settings], POINTER(_Model)
    settings = _Settings(k=rank, nr_threads=threads, nr_iters=iterations, eta=eta, quiet=True)
    settings.lambda_p2 = settings.lambda_q2 = penalty
    settings.do_nmf = nonnegative
    settings.nr_bins = max(bins, 2 * threads + 1)  # the fewest that it takes

    def attempt() -> tuple[Any, float]:
        entries = np.rec.fromarrays(split.train, dtype=_ENTRY)  # which it shuffles and scales
        problem = _Problem(*split.shape, len(entries), entries.ctypes.data)
        return timed(lambda: train(problem, settings).contents)

    model, seconds = despite_deadlocks(attempt)
    P = np.ctypeslib.as_array(model.P, (model.m, rank))
    Q = np.ctypeslib.as_array(model.Q, (model.n, rank))
    predictions = np.einsum("ek,ek->e", P[split.test.rows], Q[split.test.cols])
    return seconds, np.nan_to_num(predictions, nan=model.b)


def despite_deadlocks(attempt: Callable[[], Any], patience: float = 5, tries: int = 3) -> Any:
    """Now and then LIBMF's threads never end. An attempt that has fallen idle is left behind."""
    answers: list[Any] = []
    for _ in range(tries):
        thread = threading.Thread(target=lambda: answers.append(attempt()), daemon=True)
        thread.start()
        is_working = True
        while is_working and thread.is_alive():
            before = time.process_time()
            thread.join(patience)
            is_working = time.process_time() - before > patience / 20
        if answers:
            return answers[0]
    raise RuntimeError(f"LIBMF gave no answer in {tries} attempts")

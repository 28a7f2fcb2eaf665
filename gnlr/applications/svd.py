"""The leading singular values and vectors of a matrix."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gnlr.backend import Array, device_for, on_host, select_backend, takes_any_array
from gnlr.backend.threads import blas_threads, thread_count
from gnlr.data.numbers import floating
from gnlr.docstrings import documented
from gnlr.driver.run import checked_precision, checked_rank
from gnlr.driver.supervisor import checked_limits, supervise
from gnlr.errors import InputError, one_of, seeded, warn
from gnlr.operators.matrix import AnyMatrix
from gnlr.solvers.loop import Run
from gnlr.solvers.methods import truncated_svd
from gnlr.solvers.parts.starts import normal_numbers

Triple = tuple[Array, Array, Array]

_DEFAULT_TOL = 1e-6
_DEFAULT_MAX_ITER = 2000
_BLOCKS_HELD = 8
_DOUBTFUL = 1e3  # roundings of the largest value


@documented
@takes_any_array
def svd(
    matrix: Any,
    rank: int,
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    init: str | Triple | None = None,
    seed: int = 0,
    device: str = "auto",
    dtype: Any = None,
    threads: int | None = None,
    callback: Callable[[Triple], Any] | None = None,
    progress: bool = False,
) -> Triple:
    """The largest singular values of a matrix, and their vectors.

    Here `tol` bounds the estimated relative error of each value, and is 1e-6 by default.

    Parameters
    ----------
    matrix : array, sparse matrix or SciPy LinearOperator
        Real or complex.
    rank : int
        How many values.
    {stopping}
    init : "random", or an earlier answer, optional
        Where to start. The default is "random".
    {machine}
    dtype : {float32, float64, complex64, complex128}, optional
        By default that of floating input. Integers get double precision.
    {watching}

    Returns
    -------
    u, s, vt : arrays
        With the values in descending order.

    Raises
    ------
    {errors}

    Examples
    --------
    >>> print(gnlr.svd(np.diag([1.0, 3.0, 2.0]), 2)[1].round(3))
    [3. 2.]
    """
    given = AnyMatrix("matrix", matrix, check_finite=False)
    if device == "auto" and not given.runs_anywhere:
        device = "cpu"
    shape = given.shape[0], given.shape[1]
    rank, rng = checked_rank(rank, shape), seeded(seed)
    work = getattr(matrix, "nnz", shape[0] * shape[1]) * truncated_svd.block_width(rank, shape)
    backend = select_backend(device_for(device, work, given.home), threads)
    is_whole = given.dtype.kind in "biu"
    natural = np.dtype(np.float64) if is_whole else floating(given.dtype)[1]
    dtype = given.working_dtype(checked_precision(dtype, natural))
    limits = checked_limits(tol, max_iter, _DEFAULT_TOL, _DEFAULT_MAX_ITER)
    width = truncated_svd.block_width(rank, shape)
    copied = given.is_dense and (given.dtype != dtype or given.home.xp is not backend.xp)
    backend.require_memory(
        (_BLOCKS_HELD * width * sum(shape) + copied * shape[0] * shape[1]) * dtype.itemsize,
        f"{rank} singular values of a {shape[0]:,} × {shape[1]:,} matrix",
        "lower the rank",
    )

    def answer(run: Run) -> Triple:
        assert isinstance(run.state, truncated_svd.SVDState)
        if run.state.factors.U is None or not np.isfinite(run.state.objective):
            raise InputError("matrix must be finite, but its products are infinite or NaN")
        U, V = run.state.factors
        values = backend.in_precision(run.state.values[:rank], V.dtype)
        parts = U[:, :rank], values, backend.conj(V[:, :rank]).T
        u, s, vt = (backend.move(backend.asarray(part), given.home) for part in parts)
        return u, s, vt

    block = normal_numbers(rng, (shape[1], width), dtype.kind == "c") / shape[1] ** 0.5
    if init is not None and not isinstance(init, str):
        block = _with_earlier(block, init, rank)
    elif init is not None:
        one_of("init", init, ("random",))
    with blas_threads(thread_count(threads)):
        advance = partial(truncated_svd.advance, backend, given.products(backend, dtype), rank)
        begin = partial(truncated_svd.begin, backend, backend.asarray(block, dtype))
        u, s, vt = supervise("svd", backend, begin, advance, limits, answer, callback, progress)
    epsilon = float(np.finfo(dtype).eps)
    if epsilon > np.finfo(natural).eps and float(s[-1]) < _DOUBTFUL * epsilon * float(s[0]):
        warn(
            f"{dtype} resolves these values only to about {4 * epsilon * float(s[0]):.1g}, and the "
            f"least is {float(s[-1]):.2g}; leave out dtype"
        )
    return u, s, vt


def _with_earlier(block: np.ndarray, init: Any, rank: int) -> np.ndarray:
    vt = init[-1] if isinstance(init, tuple | list) and len(init) == 3 else None
    vt = np.asarray(on_host(vt))
    fits = (
        vt.ndim == 2 and vt.shape[1] == block.shape[0] and vt.dtype.kind in "f" + block.dtype.kind
    )
    if not fits or not np.isfinite(vt).all():
        raise InputError("init must be 'random', or the (u, s, vt) of a matrix like this one")
    known = vt[:rank].conj().T
    block = block.astype(np.result_type(block, known))
    block[:, : known.shape[1]] = known
    return np.linalg.qr(block)[0]

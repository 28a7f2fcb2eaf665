"""The leading singular values and vectors of a matrix."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gnlr.backend import Array, answers_like, device_for, on_host, select_backend
from gnlr.backend.threads import blas_threads, thread_count
from gnlr.data.numbers import floating
from gnlr.docstrings import documented
from gnlr.errors import InputError, one_of, seeded, true_or_false, warn
from gnlr.operators.maps import centred
from gnlr.operators.matrix import AnyMatrix
from gnlr.solvers import truncated_svd
from gnlr.solvers.driver.run import checked_precision, checked_rank
from gnlr.solvers.driver.supervisor import checked_limits, supervise
from gnlr.solvers.leading import Leading
from gnlr.solvers.loop import Run

Triple = tuple[Array, Array, Array]

_DEFAULT_TOL = 1e-6
_DEFAULT_MAX_ITER = 2000
_BLOCKS_HELD = 10
_GPU_HURDLE = 16  # since sending a matrix up takes as long as several products on the CPU
_FLOAT32_TOL = 1e-7  # down to which the vectors may be found in single precision
_DOUBTFUL = 1e3  # roundings of the largest value


@documented
@answers_like("matrix", stays=True)
def svd(
    matrix: Any,
    rank: int,
    *,
    center: bool = False,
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
    center : bool, default False
        Whether to take the mean of each column from it first. That matrix is never formed.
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
        With the values in descending order. The largest entry of each row of `vt` is positive.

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
    rank = checked_rank(rank, shape)
    rng = seeded(seed)
    work = getattr(matrix, "nnz", shape[0] * shape[1]) * truncated_svd.block_width(rank, shape)
    backend = select_backend(device_for(device, work, given.backend, _GPU_HURDLE), threads)
    is_whole = given.dtype.kind in "biu"
    natural = np.dtype(np.float64) if is_whole else floating(given.dtype)[1]
    dtype = given.working_dtype(checked_precision(dtype, natural))
    limits = checked_limits(tol, max_iter, _DEFAULT_TOL, _DEFAULT_MAX_ITER)
    width = truncated_svd.block_width(rank, shape)
    copied = given.is_dense and (given.dtype != dtype or given.backend.xp is not backend.xp)
    backend.require_memory(
        (_BLOCKS_HELD * width * sum(shape) + copied * shape[0] * shape[1]) * dtype.itemsize,
        f"{rank} singular values of a {shape[0]:,} × {shape[1]:,} matrix",
        "lower the rank",
    )

    known = _earlier(init, shape[1], rank, dtype)
    is_centred = true_or_false("center", center)

    def answer(run: Run) -> Triple:
        if not np.isfinite(run.state.objective):
            raise InputError("matrix must be finite, but its products are infinite or NaN")
        U, values, V = method.triplets(run.state)
        parts = U, backend.in_precision(values, V.dtype), backend.conj(V).T
        u, s, vt = (backend.move(backend.asarray(part), given.backend) for part in parts)
        return u, s, vt

    # BLAS's idle threads would spin against those of the sparse product.
    with blas_threads(1 if given.is_sparse else thread_count(threads)):
        products = given.products(backend, dtype)
        if is_centred:
            products = centred(backend, products)
        method = Leading(backend, products, shape, dtype, given.is_dense, rank, limits.tol, rng)
        is_plain = given.is_sparse and dtype == np.float64 and not is_centred
        method.in_float32 = is_plain and limits.tol >= _FLOAT32_TOL
        steps = partial(method.begin, known), method.advance, limits, answer
        u, s, vt = supervise("svd", backend, *steps, callback, progress)
    epsilon = float(np.finfo(dtype).eps)
    if epsilon > np.finfo(natural).eps and float(s[-1]) < _DOUBTFUL * epsilon * float(s[0]):
        warn(
            f"{dtype} resolves these values only to about {4 * epsilon * float(s[0]):.1g}, and the "
            f"least is {float(s[-1]):.2g}; leave out dtype"
        )
    return u, s, vt


def _earlier(init: Any, length: int, rank: int, dtype: np.dtype) -> np.ndarray | None:
    """Its right vectors."""
    if init is None or (isinstance(init, str) and one_of("init", init, ("random",))):
        return None
    vt = init[-1] if isinstance(init, tuple | list) and len(init) == 3 else None
    vt = np.asarray(on_host(vt))
    fits = vt.ndim == 2 and vt.shape[1] == length and vt.dtype.kind in "f" + dtype.kind
    if not fits or not np.isfinite(vt).all():
        raise InputError("init must be 'random', or the (u, s, vt) of a matrix like this one")
    return vt[:rank].conj().T

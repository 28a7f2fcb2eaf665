"""How many threads to use, and keeping BLAS from fighting the kernels for them."""

import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import threadpoolctl

from gnlr.backend.arrays import T
from gnlr.backend.containers import cpu_quota
from gnlr.errors import whole_number

_default_threads: ContextVar[int | None] = ContextVar("default_threads", default=None)
_is_in_pool: ContextVar[bool] = ContextVar("is_in_pool", default=False)


def thread_count(threads: int | None) -> int:
    if threads is not None:
        return whole_number("threads", threads, 1)
    # joblib and cluster schedulers share out cores by this variable.
    allowed = os.environ.get("OMP_NUM_THREADS", "")
    usual = (allowed.isdecimal() and int(allowed)) or int(min(len(allowed_cores()), cpu_quota()))
    return _default_threads.get() or usual


def allowed_cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def fair_threads(own: set[int], everyones: Sequence[set[int]]) -> int:
    """A process's threads, if each core is shared evenly among those that may run on it."""
    if os.environ.get("OMP_NUM_THREADS"):
        return thread_count(None)
    share = sum(1 / sum(core in cores for cores in everyones) for core in own)
    return max(1, int(min(share, cpu_quota() / len(everyones)) + 1e-9))


@contextmanager
def threads_by_default(threads: int | None) -> Iterator[None]:
    """Also for steps that take no `threads`, such as reading. An outer choice stands."""
    token = _default_threads.set(_default_threads.get() or (threads and thread_count(threads)))
    try:
        yield
    finally:
        _default_threads.reset(token)


def on_threads(work: Callable[[slice], T], parts: Sequence[slice], threads: int) -> list[T]:
    """Do the parts of a job side by side. A job within one of them is done part after part."""
    if threads == 1 or len(parts) < 2 or _is_in_pool.get():
        return [work(part) for part in parts]
    context = contextvars.copy_context()  # which holds NumPy's errstate
    context.run(_is_in_pool.set, True)
    pool = _pool(threads, os.getpid())
    futures = [pool.submit(context.copy().run, work, part) for part in parts]
    try:
        return [future.result() for future in futures]
    finally:
        wait([future for future in futures if not future.cancel()])


@functools.cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """To start a thread can take as long as its part. A forked process needs a pool of its own."""
    return ThreadPoolExecutor(threads, "gnlr")


@functools.cache
def _libraries() -> Any:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


class _BlasLimit:
    """The limit is global, so of overlapping fits the first sets it and the last lifts it."""

    def __init__(self) -> None:
        self._reset()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._reset)

    def _reset(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self.limit: int | None = None

    @contextmanager
    def __call__(self, threads: int) -> Iterator[None]:
        with self._lock:
            if self._holders == 0:
                self._limiter = _libraries().limit(limits=threads)
                self.limit = threads
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if self._holders == 0:
                    self._limiter.restore_original_limits()
                    self.limit = None


blas_threads = _BlasLimit()

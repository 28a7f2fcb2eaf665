"""The processes that share a fit. This and windows.py are all that call MPI."""

import ctypes
import enum
import functools
import itertools
import math
import os
import pickle
import signal
import sys
import threading
import time
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from gnlr.backend.arrays import Array, T, chunks
from gnlr.backend.select import backend_of
from gnlr.backend.threads import allowed_cores, fair_threads, threads_by_default
from gnlr.errors import DeviceError, InputError, import_extra
from gnlr.parallel import windows

_SPIN_SECONDS = 2e-3
_NAP_SECONDS = 1e-4
_LATE_SIGNAL_SECONDS = 1.0
_PIECE_TAG = 1  # alarms have the tag 0
_IN_PIECES = 1 << 62  # added to a count, to say so
_SLOWEST_RATE = 1e8  # bytes a second


class _Operation(enum.IntEnum):
    ALLGATHER = enum.auto()
    ALLGATHER_ROWS = enum.auto()
    ALLTOALL = enum.auto()
    LEAVE = enum.auto()
    INTERRUPTED = enum.auto()
    FAILED = enum.auto()


@functools.cache
def load_mpi() -> Any:
    try:
        return import_extra("mpi4py.MPI", "mpi")
    except (RuntimeError, OSError) as error:
        raise DeviceError(
            f"mpi4py finds no MPI library ({str(error).splitlines()[0]}); load your cluster's, "
            "or run  pip install mpich"
        ) from None


def collectives_for(comm: Any) -> "Collectives":
    """Kept with the communicator, so that repeated fits do not use up MPI's contexts."""
    MPI = load_mpi()
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise InputError(f"comm must be an mpi4py communicator such as COMM_WORLD, not {comm!r}")
    if comm.Get_attr(_attribute_key()) is None:
        comm.Set_attr(_attribute_key(), Collectives(MPI, comm.Dup()))
    return comm.Get_attr(_attribute_key())


@functools.cache
def _attribute_key() -> int:
    return load_mpi().Comm.Create_keyval()


class Collectives:
    """Every exchange opens with a barrier, at which a process that has failed says so.

    So no process is ever left waiting for one that has raised an exception. All must make the same
    calls in the same order, except where a method says not.
    """

    def __init__(self, MPI: Any, comm: Any) -> None:
        self._MPI = MPI
        self._comm = comm
        self.size = comm.size
        self.rank = comm.rank
        host = comm.Split_type(MPI.COMM_TYPE_SHARED, key=comm.rank)
        self.local_rank = host.rank
        self._threads = fair_threads(allowed_cores(), host.allgather(allowed_cores()))
        host.Free()
        self._windows = windows.Windows(MPI, comm)
        self._takes_gpu_arrays = all(comm.allgather(_is_cuda_aware(MPI)))
        self._interrupted = False
        self.bytes_sent = 0  # counted once for each process that gets them

    @contextmanager
    def together(self) -> Iterator[None]:
        """An error in any process, or Ctrl-C, is raised in all of them at their next exchange."""
        with self._deferring_interrupts(), threads_by_default(self._threads):
            try:
                yield
            except BaseException as error:
                if not hasattr(error, "_known_to_all"):
                    self._barrier(_Operation.FAILED, error=error)
                raise
            self._barrier(_Operation.LEAVE)

    def poll(self) -> None:
        """Raise now if another process has failed. A process may call this by itself."""
        if self._interrupted or self._comm.iprobe():
            self._barrier(_Operation.INTERRUPTED)  # a failure outranks it

    def allgather(self, thing: T) -> list[T]:
        pickled, lengths = self._gathered(
            np.frombuffer(pickle.dumps(thing), np.uint8), _Operation.ALLGATHER
        )
        return [
            pickle.loads(part.data)
            for part in np.split(pickled, np.cumsum(lengths[:-1], dtype=int))
        ]

    def span(self, length: int) -> tuple[int, int]:
        """Where this process's `length` items start among everyone's, and how many those are."""
        lengths = self.allgather(length)
        return sum(lengths[: self.rank]), sum(lengths)

    def allgather_rows(self, array: Array) -> Array:
        return self._gathered(array, _Operation.ALLGATHER_ROWS)[0]

    def _gathered(self, array: Array, operation: _Operation) -> tuple[Array, list[int]]:
        counts = self._barrier(operation, array.shape[0])
        with self._transfer(array, sum(counts)) as (sent, row, received):
            buffers = [sent, len(sent), row], [received, counts, row]
            if sum(counts) > windows.MOST_COUNTED:
                self._in_pieces([sent] * self.size, _cut(received, counts), row)
            else:
                self._collective("Allgatherv", buffers, received.nbytes)
        self.bytes_sent += sent.nbytes * (self.size - 1)
        return backend_of(array).asarray(received), counts

    def alltoall(self, array: Array, counts: Sequence[int]) -> Array:
        """Send the next counts[k] rows to process k. Gives what arrives, in the senders' order."""
        counts = list(map(int, counts))
        is_large = max(counts) > windows.MOST_COUNTED // self.size  # then some sum may be
        heard = self._barrier(_Operation.ALLTOALL, [x + _IN_PIECES * is_large for x in counts])
        arriving = [count % _IN_PIECES for count in heard]
        with self._transfer(array, sum(arriving)) as (sent, row, received):
            buffers = [sent, counts, row], [received, arriving, row]
            if heard != arriving:
                self._in_pieces(_cut(sent, counts), _cut(received, arriving), row)
            else:
                self._collective("Alltoallv", buffers, sent.nbytes + received.nbytes)
        self.bytes_sent += sent.nbytes - sent[: counts[self.rank]].nbytes
        return backend_of(array).asarray(received)

    def _collective(self, name: str, buffers: Sequence[Any], size: int) -> None:
        """Open MPI takes a GPU's buffers only in the blocking calls. The two kinds do not match
        each other, so the choice is the same for all, wherever this process's array lies."""
        if self._takes_gpu_arrays:
            getattr(self._comm, name)(*buffers)
        else:
            self._wait(getattr(self._comm, f"I{name.lower()}")(*buffers), size)

    def _in_pieces(self, sent: list[Array], received: list[Array], row: Any) -> None:
        """An array to each process and one from each, by messages that need no displacement."""
        requests = [
            start([array[part], part.stop - part.start, row], process, _PIECE_TAG)
            for start, arrays in ((self._comm.Irecv, received), (self._comm.Isend, sent))
            for process, array in enumerate(arrays)
            for part in chunks(len(array), windows.MOST_COUNTED)
        ]
        self._MPI.Request.Waitall(requests)

    def expose(self, vector: np.ndarray) -> Any:
        """Like `allgather_rows`, but if MPI allows, the parts stay put until they are sliced."""
        if self.size == 1:
            return vector
        lengths = self.allgather(len(vector))
        with self._or_abort():
            spread = self._windows.open(np.ascontiguousarray(vector), lengths)
        if any(self.allgather(spread is None)):
            return self.allgather_rows(vector)
        return spread

    def release(self) -> None:
        """Let go of the exposed vectors that no process refers to any more."""
        wanted = set().union(*self.allgather(self._windows.in_use()))
        with self._or_abort():
            self._windows.close(keeping=wanted)

    @contextmanager
    def _transfer(self, array: Array, rows: int) -> Iterator[tuple[Array, Any, Array]]:
        """Buffers that MPI can use, and the type of a row: counting rows keeps counts small."""
        with self._or_abort():
            backend = backend_of(array)
            sent = backend.asarray(array)
            if self._takes_gpu_arrays:
                backend.synchronize()  # MPI knows nothing of the work queued on a GPU
            else:
                sent = backend.to_host(sent)
            received = backend_of(sent).xp.empty((rows, *sent.shape[1:]), dtype=sent.dtype)
            row_bytes = math.prod(sent.shape[1:]) * sent.dtype.itemsize
            row = self._MPI.BYTE.Create_contiguous(row_bytes).Commit()
            yield sent, row, received
            row.Free()

    def _barrier(
        self,
        operation: _Operation,
        counts: Sequence[int] | int = 0,
        error: BaseException | None = None,
    ) -> list[int]:
        """Tell each process a count, and hear theirs. Raises unless all do the same operation."""
        said, heard = np.empty((2, self.size, 2), np.int64)
        signalled = self._interrupted
        self._interrupted = False
        said[:, 0] = _Operation.INTERRUPTED if signalled and error is None else operation
        said[:, 1] = counts
        with self._or_abort():
            alarms = [self._comm.isend(None, k) for k in range(self.size) if error is not None]
            self._wait(self._comm.Ialltoall(said, heard))
            operations = heard[:, 0].tolist()
            if set(operations) == {operation} and operation < _Operation.INTERRUPTED:
                return heard[:, 1].tolist()
            for process in np.flatnonzero(heard[:, 0] == _Operation.FAILED):
                self._comm.recv(source=process)
            self._MPI.Request.Waitall(alarms)
            causes = self._comm.allgather(None if error is None else self._retold(error))
        error = error or next(filter(None, causes), None) or _other_cause(operations)
        vars(error)["_known_to_all"] = True
        if isinstance(error, KeyboardInterrupt) and not signalled:
            self._await_own_interrupt()
        raise error

    def _await_own_interrupt(self) -> None:
        """One Ctrl-C reaches some processes late. Taken for a second, it would lose the answer."""
        patience = time.perf_counter() + _LATE_SIGNAL_SECONDS
        while not self._interrupted and time.perf_counter() < patience:
            time.sleep(_LATE_SIGNAL_SECONDS / 100)
        self._interrupted = False

    def _retold(self, error: BaseException) -> BaseException:
        """For the other processes, in a form that is sure to pickle."""
        for kind in (InputError, DeviceError, ModuleNotFoundError, KeyboardInterrupt):
            if isinstance(error, kind):
                return kind(str(error))
        return RuntimeError(f"process {self.rank} failed with {type(error).__name__}: {error}")

    @staticmethod
    def _wait(request: Any, size: int = 0) -> None:
        """MPI's own wait starves a process that has to share the core, so this one gives way.

        It naps only in a long wait, since a transfer of `size` bytes moves only while it is tested.
        """
        patience = time.perf_counter() + _SPIN_SECONDS + size / _SLOWEST_RATE
        while not request.Test():
            if time.perf_counter() > patience:
                time.sleep(_NAP_SECONDS)
            else:
                os.sched_yield()

    @contextmanager
    def _or_abort(self) -> Iterator[None]:
        """In the middle of an exchange there is no way to tell the others."""
        try:
            yield
        except BaseException:
            traceback.print_exc()
            sys.stderr.flush()
            self._comm.Abort(1)

    @contextmanager
    def _deferring_interrupts(self) -> Iterator[None]:
        """Ctrl-C reaches the processes at different lines. They act on it at the same one."""
        usual = signal.default_int_handler
        on_main_thread = threading.current_thread() is threading.main_thread()
        if not on_main_thread or signal.getsignal(signal.SIGINT) is not usual:
            yield
            return
        signal.signal(signal.SIGINT, lambda *_: setattr(self, "_interrupted", True))
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, usual)


def _cut(array: Array, counts: Sequence[int]) -> list[Array]:
    return [array[a:b] for a, b in itertools.pairwise([0, *itertools.accumulate(counts)])]


def _other_cause(operations: list[int]) -> BaseException:
    if _Operation.INTERRUPTED in operations:
        return KeyboardInterrupt()
    return RuntimeError("the processes are out of step; each must make the same calls to gnlr")


def _is_cuda_aware(MPI: Any) -> bool:
    """Open MPI and MPICH can be asked. Cray's and MVAPICH are switched on by a variable."""
    if os.environ.get("GNLR_MPI_VIA_HOST", "0") not in ("", "0"):
        return False
    if "1" in map(os.environ.get, ("MPICH_GPU_SUPPORT_ENABLED", "MV2_USE_CUDA")):
        return True
    query = getattr(ctypes.CDLL(MPI.__file__), "MPIX_Query_cuda_support", None)
    return query is not None and query() == 1

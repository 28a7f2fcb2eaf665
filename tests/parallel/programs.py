"""What the processes run. Starting them is slow, so each program tries many things."""

import pickle
import signal
import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np

import gnlr
from gnlr.backend.threads import thread_count
from gnlr.data.splits import split
from gnlr.io.options import ReadOptions
from gnlr.parallel import checkpoint, windows
from gnlr.parallel.collectives import collectives_for
from gnlr.parallel.communicator import MpiCommunicator
from tests.problems import VB_TRANSFERS, clicks, low_rank, news, plays, sampled, serials, sittings

QUICKLY = {"tol": 0, "max_iter": 5}


def cells_of(matrix):
    rows, cols = np.random.default_rng(0).permutation(np.argwhere(~np.isnan(matrix))).T
    return {"rows": rows, "cols": cols, "values": matrix[rows, cols]}


NOISY = cells_of(sampled(low_rank(60, 40, 2) + 3, 0.5, noise=0.1))
WEIGHTED = NOISY | {"weights": np.arange(len(NOISY["rows"])) % 4}
DATA = {
    "noisy": NOISY,
    "weighted": WEIGHTED,
    "text ids": NOISY | {"rows": np.char.add("u", NOISY["rows"].astype(str))},
    "square, with gaps": cells_of(sampled(low_rank(30, 30, 2), 0.3, noise=0.1)),
    "a long id": NOISY
    | {"rows": np.array([f"u{k}" * (1 + 999 * (k == 7)) for k in NOISY["rows"]], object)},
    "exact": cells_of(sampled(low_rank(60, 40, 2), 0.7)),
    "complex": NOISY | {"values": NOISY["values"] * np.exp(1j * NOISY["cols"])},
    "signs": NOISY | {"values": np.sign(NOISY["values"] - 3)},
    "counts": NOISY | {"values": np.round(np.exp(NOISY["values"] / 3))},
    "units": NOISY | {"values": NOISY["values"] * 10.0 ** (NOISY["cols"] % 4)},
    "small": cells_of(sampled(low_rank(14, 9, 2), 0.8, noise=0.1)),
    "timed": sittings(),
    "plays": plays(),
    "events": cells_of(np.where(clicks() | np.eye(150, 60, dtype=int), clicks(), np.nan)),
    "news": news(),
    "serials": serials(),
    "smaller than the shared": cells_of(np.array([[1.0, 2.0], [3.0, 4.5]])),
}
FEATURES = np.random.default_rng(0).integers(3, size=(90, 2))
IMPLICIT = {"feedback": "implicit", "rank": None, "dtype": "float64"}
METHODS = "vb", "als", "gn", "admm-gn", "ama"
FITS = [
    *((data, {"method": method}) for data in list(DATA)[:4] for method in METHODS),
    *(("smaller than the shared", {"method": method, "rank": 1}) for method in METHODS),
    *(("complex", {"method": method}) for method in METHODS[1:]),
    *(("noisy", {"method": m, "reg": 0.5, "init": "random"}) for m in METHODS),
    *(("weighted", {"method": m, "loss": "huber", "biases": True}) for m in ("gn", "admm-gn")),
    ("noisy", {"method": "gn", "reg": 1.0, "biases": True}),
    ("noisy", {"method": "admm-gn", "loss": "l1"}),
    ("noisy", {"method": "gn", "rank": None, "biases": True, "tol": None, "max_iter": None}),
    ("noisy", {"method": "als", "init": (np.ones((60, 2)), low_rank(40, 2, 2))}),
    ("signs", {"method": "gn", "loss": "logistic", "reg": 1.0}),
    *((data, {"rank": 8}) for data in ("weighted", "square, with gaps")),  # by steps
    ("noisy", {"rank": 8, "reg": 0.5}),
    ("exact", {"rank": 6, "tol": None, "max_iter": None}),
    ("signs", {"likelihood": "binary"}),
    ("counts", {"likelihood": "counts", "rank": 8}),
    ("weighted", {"loss": "huber"}),
    ("units", {}),
    ("a long id", {}),
    *(("counts", {"nonnegative": True, "likelihood": x}) for x in ("normal", "counts")),
    ("noisy", {"rank": "auto"}),
    ("small", {"rank": None, "tol": None, "max_iter": None}),
    ("timed", {}),
    ("plays", {}),
    ("timed", {"rank": 8, "row_features": FEATURES, "col_features": FEATURES}),
    ("events", IMPLICIT | {"rank": 4, "col_features": FEATURES}),
    ("events", IMPLICIT),
    *((data, IMPLICIT | {"rank": 4}) for data in ("news", "serials")),
    ("events", IMPLICIT | {"rank": 6, "reg": 1.0}),
    ("smaller than the shared", IMPLICIT),
]


def part_of(cells, comm, idle=None):
    """Cells are dealt out like cards, to all but the idle process."""
    takers = [k for k in range(comm.size) if k != idle]
    if comm.rank == idle:
        return None
    own = slice(takers.index(comm.rank), None, len(takers))
    return gnlr.Observations(**{name: field[own] for name, field in cells.items()})


def fit(data, settings, **more):
    return gnlr.complete(data, **{"rank": 2, "device": "cpu"} | QUICKLY | settings | more)


def outcome(action):
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            action()
    except (Exception, KeyboardInterrupt) as error:
        return f"{type(error).__name__}: {error}"
    return "; ".join(str(warning.message) for warning in caught)


def fits(comm, folder):
    idle = 1 if comm.size == 3 else None
    return [fit(part_of(DATA[name], comm, idle), x, comm=comm) for name, x in FITS]


def small_counts(comm, folder):
    """As if MPI could count to only 50."""
    with mock.patch.object(windows, "MOST_COUNTED", 50):
        communicator = collectives_for(comm)
        rows = communicator.allgather_rows(np.full((40 * comm.rank, 2), comm.rank))
        counts = [70 * (comm.rank == 0), 1, 0]
        dealt = communicator.alltoall(np.arange(sum(counts)) + 100 * comm.rank, counts)
        spread = communicator.expose(np.arange(90, dtype=np.int32) + 90 * comm.rank)[5:265]
        comm.Barrier()
    return rows, dealt, spread


def serving(comm, folder):
    """Each process uses its model alone, and the first does so after the others have left."""
    model = fit(part_of(NOISY, comm), {}, comm=comm)
    fit(part_of(NOISY, comm), {"init": model}, comm=comm)  # which must not close the first's cells
    newcomer = gnlr.Observations([99, 99], [1, 2], [3.0, 4.0])
    if comm.rank == 0:
        model.save(folder / "model.npz")
    with warnings.catch_warnings(action="ignore"):
        best = model.recommend([59, 0, 777, 30], n=40)[0]
    return best, model.fold_in(newcomer).recommend([3, 99], n=40)[0], folder / "model.npz"


def shares(comm, folder, sources):
    """What each process ends up with, and which of these files it opened."""
    opened, results = [], []
    sys.addaudithook(lambda event, given: event == "open" and opened.append(str(given[0])))
    for source in sources:
        opened.clear()
        with warnings.catch_warnings(record=True, action="always") as caught:
            own = MpiCommunicator(comm).read(source, ReadOptions())
        cells = [own.rows(), own.cols(), own.values, split(own, 0.3, 4)[1].values]
        files = {Path(name).name for name in opened if name.startswith(str(source))}
        results.append((cells, own.shape, files, [str(each.message) for each in caught]))
    return results


def mishaps(comm, folder):
    last, part, calls = comm.rank == comm.size - 1, part_of(NOISY, comm), []

    def failing(model):
        raise ZeroDivisionError("in a callback")

    def stopping(model):
        calls.append(model.result.iterations)
        return len(calls) == 2

    def interrupting(model):
        signal.raise_signal(signal.SIGINT)

    def with_last(data=part, **settings):
        return lambda: fit(data if last else part, settings if last else {}, comm=comm)

    islands = gnlr.Observations(*[np.arange(4) // k + 10 * comm.rank for k in (1, 2)], [2.0] * 4)
    whole = gnlr.Observations(**NOISY)
    actions = {
        "bad data": with_last([[1.0, np.inf]]),
        "other rank": with_last(rank=3),
        "failing callback": with_last(callback=failing),
        "stopping callback": with_last(callback=stopping),
        "Ctrl-C": with_last(callback=interrupting),
        "no data": lambda: fit(np.full((2, 2), np.nan) if last else None, {}, comm=comm),
        "varpro": lambda: fit(part, {"method": "varpro"}, comm=comm),
        "repeats": lambda: fit(whole, {}, comm=comm),
        "islands": lambda: fit(islands, {"rank": 1}, comm=comm),
        "no communicator": lambda: fit(part, {}, comm="world"),
        "afterwards": with_last(),
    }
    return {name: outcome(action) for name, action in actions.items()} | {"calls": calls}


def traffic(comm, folder):
    """The bytes sent in an iteration, for two matrices of one shape; and the threads."""
    shared, sent, threads = collectives_for(comm), {}, []
    for method in METHODS:
        for share in (0.3, 0.9):
            part, totals = part_of(cells_of(sampled(low_rank(400, 300, 9), share)), comm), []
            for count in (2, 3):
                before = shared.bytes_sent
                fit(part, {"method": method, "rank": 8, "reg": 1.0, "max_iter": count}, comm=comm)
                totals.append(shared.bytes_sent - before)
            sent[method, share] = totals[1] - totals[0]
    fit(part, {}, comm=comm, callback=lambda model: threads.append(thread_count(None)))
    return sent, threads[0]


def checkpoints(comm, folder, place, iterations):
    checkpoint._MOST_GATHERED = 500  # so that the longest arrays are streamed
    return [
        fit(part_of(DATA[name], comm), settings, comm=comm, max_iter=iterations, checkpoint=file)
        for k, (name, settings) in enumerate(CHECKPOINTED)
        if (file := place / str(k))
    ]


CHECKPOINTED = [
    (name, {"method": m}) for name in ("weighted", "square, with gaps") for m in METHODS
] + [
    ("square, with gaps", {"rank": 8}),
    ("events", IMPLICIT),
    ("timed", {"col_features": FEATURES}),
]


class CallLog:
    def __init__(self, comm):
        self._comm, self.names = comm, set()

    def __getattr__(self, name):
        self.names.add(name)
        return getattr(self._comm, name)


def on_gpus(comm, folder):
    from tests.backend.cuda.stand_in import gpu, installed
    from tests.backend.cuda.stand_in_array import ledger

    shared, results = collectives_for(comm), {}
    with installed() as cupy:
        gpu.count = 2
        shared._comm = calls = CallLog(shared._comm)
        for aware in (False, True):
            calls.names.clear()
            shared._takes_gpu_arrays = (
                aware  # the stand-in's memory is the host's, so MPI can use it
            )
            for method in METHODS[:4]:
                downloads = []
                for count in (1, 2):
                    ledger.take()
                    settings = {"method": method, "device": "cuda", "max_iter": count}
                    model = fit(part_of(WEIGHTED, comm), settings, comm=comm)
                    sizes = ledger.take().downloads
                    downloads.append(sum(n for n in sizes if n > 32 and n not in VB_TRANSFERS))
                best = model.recommend([0, 59], n=40)[0]
                results[aware, method] = model.to_dense(), best, downloads[1] - downloads[0]
            # Open MPI's other calls do not take a GPU's buffers.
            moved = {"Allgatherv", "Alltoallv"} if aware else {"Iallgatherv", "Ialltoallv"}
            assert {name for name in calls.names if name.endswith("v")} == moved
        there = part_of({name: cupy.asarray(field) for name, field in NOISY.items()}, comm)
        model = fit(there, {"device": "auto"}, comm=comm)
        return results, gpu.current, model.result.backend, isinstance(model.result.U, cupy.ndarray)


def on_one_card(comm, _):
    models = [
        fit(part_of(WEIGHTED, comm), {"method": method, "device": "cuda"}, comm=comm, max_iter=2)
        for method in METHODS[:4]
    ]
    return [(model.result.backend, model.to_dense()) for model in models]


def without_windows(comm, _):
    """As under an MPI that has no one-sided calls on this network."""
    with mock.patch("gnlr.parallel.windows.Windows.open", return_value=None):
        model = gnlr.complete(
            gnlr.Observations(**NOISY) if comm.rank else None, 2, comm=comm, **QUICKLY
        )
    return model.recommend(model.row_ids, n=3)[0]


if __name__ == "__main__":
    from mpi4py import MPI

    signal.signal(signal.SIGINT, signal.default_int_handler)
    warnings.simplefilter("error")
    folder, world = Path(sys.argv[1]), MPI.COMM_WORLD
    name, arguments = pickle.loads((folder / "call").read_bytes())
    result = globals()[name](world, folder, *arguments)
    (folder / str(world.rank)).write_bytes(pickle.dumps(result))

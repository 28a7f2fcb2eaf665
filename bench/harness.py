"""What the benchmarks share: arguments, the split, fresh processes, and reports."""

import argparse
import contextlib
import gzip
import importlib.machinery
import io
import json
import multiprocessing
import os
import pickle
import platform
import re
import resource
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bench.rivals import builds

Row = dict[str, Any]

_THREAD_VARIABLES = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "POLARS_MAX_THREADS"


class Cells(NamedTuple):
    rows: np.ndarray
    cols: np.ndarray
    values: np.ndarray


class Split(NamedTuple):
    """Cells by position, in the order of the file."""

    train: Cells
    test: Cells
    shape: tuple[int, int]

    def save(self, path: Path) -> Path:
        np.savez(path, *self.train, *self.test, self.shape)
        return path

    @classmethod
    def load(cls, path: Path) -> "Split":
        with np.load(path) as file:
            *arrays, shape = file.values()
        return cls(Cells(*arrays[:3]), Cells(*arrays[3:]), tuple(shape.tolist()))

    def rmse(self, predictions: np.ndarray) -> float:
        """Every contender's predictions are clipped to the range of the training data."""
        clipped = np.clip(predictions, self.train.values.min(), self.train.values.max())
        return float(np.sqrt(np.mean((clipped - self.test.values) ** 2, dtype=np.float64)))


def read_jester(folder: Path) -> np.ndarray:
    """With NaN for each joke not rated. A line of its files has a count, then ratings or 99."""
    files = sorted(folder.glob("*.csv"))
    if not files:
        raise FileNotFoundError(f"no CSV file in {folder}")
    table = np.vstack([np.loadtxt(file, delimiter=",")[:, 1:] for file in files])
    return np.where(table == 99, np.nan, table)


def read_split(
    ratings: Path, test: Path | None = None, layout: str = "auto", share: float = 0.1
) -> Split:
    """With no test file, this share of the ratings is held out."""
    from gnlr.data.ids import encode
    from gnlr.io.options import ReadOptions
    from gnlr.io.sources import read_fields

    parts = [
        _counted(path) if layout == "counted" else read_fields(path, 3, ReadOptions(layout))
        for path in filter(None, (ratings, test))
    ]
    rows, cols, values = (np.concatenate(column) for column in zip(*parts, strict=True))
    (row_ids, rows), (col_ids, cols) = encode("rows", rows), encode("cols", cols)
    if test is None:
        held_out = np.random.default_rng(0).random(len(values)) < share
    else:
        held_out = np.arange(len(values)) >= len(parts[0][0])
    values = values.astype(np.float32)
    train, test_cells = (Cells(rows[k], cols[k], values[k]) for k in (~held_out, held_out))
    return Split(train, test_cells, (len(row_ids), len(col_ids)))


def _counted(path: Path) -> Cells:
    """CiteULike's layout: line k has a count, and then that many columns of the row k."""
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt") as file:
        lists = [np.array(line.split()[1:], int) for line in file]
    rows = np.repeat(np.arange(len(lists)), list(map(len, lists)))
    return Cells(rows, np.concat(lists), np.ones(len(rows)))


def arguments(description: str, ratings: bool = True, **fixed: Any) -> argparse.ArgumentParser:
    """A benchmark that fixes `test`, `device` or `threads` has no flag for it."""
    parser = argparse.ArgumentParser(description=description)
    if ratings:
        parser.add_argument("ratings", type=Path, help="any file that gnlr.read takes")
    if ratings and "test" not in fixed:
        parser.add_argument(
            "--test", type=Path, help="by default, a tenth is held out, or a fifth of events"
        )
    if "device" not in fixed:
        parser.add_argument("--device", default="cpu", help="for gnlr; peers run on the CPU")
    if "threads" not in fixed:
        parser.add_argument("--threads", type=int, default=os.cpu_count())
    parser.set_defaults(**fixed)
    parser.add_argument("-o", "--output", type=Path, default=Path("results"))
    return parser


def placement(options: argparse.Namespace) -> Row:
    """The arguments that tell gnlr where to run."""
    return {"device": options.device, "threads": options.threads}


def isolated(threads: int, function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """Call a function in a fresh process. Gives its result, and that process's peak GB."""
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(threads)))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, function, *args).result()


def isolated_at(
    commit: str | None, threads: int, function: Callable[..., Any], *args: Any
) -> tuple[Any, float]:
    """The same with gnlr as it was at a commit, if one is given. `function` must be importable."""
    if commit is None:
        return isolated(threads, function, *args)
    paths = os.pathsep.join(map(str, [builds.gnlr_at(commit), builds.ROOT]))
    settings = dict.fromkeys(_THREAD_VARIABLES, str(threads)) | {"PYTHONPATH": paths}
    command = [sys.executable, "-P", "-c", "import bench.harness as h; h._serve()"]
    call = pickle.dumps((function, *args))
    done = subprocess.run(
        command, input=call, stdout=subprocess.PIPE, env=os.environ | settings, check=True
    )
    return pickle.loads(done.stdout)


def _serve() -> None:
    sys.meta_path.insert(0, importlib.machinery.PathFinder)  # ahead of an editable install's finder
    with os.fdopen(os.dup(sys.stdout.fileno()), "wb") as answer:
        pickle.dump(_measured(*pickle.load(sys.stdin.buffer)), answer)
    os._exit(0)  # like a pool's worker, so that no peer's threads hold it up


def _measured(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # peers print from C
    return function(*args), peak_gigabytes()


def peak_gigabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, ru_maxrss starts from the parent's size
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def mpiexec() -> str | None:
    """The one that was installed beside this Python, or else any other."""
    return shutil.which("mpiexec", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    started = time.perf_counter()
    return function(), time.perf_counter() - started


def fastest(function: Callable[[], Any], repeats: int = 3) -> float:
    return min(timed(function)[1] for _ in range(repeats))


def device_seconds(backend: Any, work: Callable[[], Any], repeats: int = 5) -> float:
    """The least time of some work. A card is timed by its own events, after a run that compiles."""
    if backend.name != "cuda":
        return fastest(work, repeats)
    import cupy

    work()
    start, end, milliseconds = cupy.cuda.Event(), cupy.cuda.Event(), []
    for _ in range(repeats):
        start.record()
        work()
        end.record()
        end.synchronize()
        milliseconds.append(cupy.cuda.get_elapsed_time(start, end))
    return min(milliseconds) / 1e3


def fit_command(*words: Any) -> Row:
    """What `gnlr fit --json` prints, which under MPI may be nothing, and its whole seconds."""
    from gnlr.cli import app

    with contextlib.redirect_stdout(io.StringIO()) as printed:
        _, seconds = timed(lambda: app(["fit", "--json", *map(str, words)], standalone_mode=False))
    return json.loads(printed.getvalue() or "{}") | {"seconds": seconds}


def report(
    options: argparse.Namespace, name: str, tables: dict[str, list[Row]], **more: Any
) -> None:
    """Print the tables, and write them as name.md and, with `more`, as name.json."""
    setting = {"processor": processor()} | placement(options)
    text = ", ".join(f"{key}: {value}" for key, value in setting.items()) + "\n"
    for title, rows in tables.items():
        if rows:
            columns = list(dict.fromkeys(key for row in rows for key in row))
            lines = [columns, ["---"] * len(columns)]
            lines += [[_cell(row.get(key)) for key in columns] for row in rows]
            text += f"\n{title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)
    options.output.mkdir(parents=True, exist_ok=True)
    (options.output / f"{name}.md").write_text(text)
    (options.output / f"{name}.json").write_text(json.dumps(setting | tables | more, indent=1))
    print(text)


def _cell(value: Any) -> str:
    return "" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)


def processor() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return named[1] if named else platform.processor()

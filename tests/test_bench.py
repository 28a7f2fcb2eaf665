"""The benchmarks run, and write what they promise. Their times are not tested."""

import importlib.util
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from tests.conftest import needs
from tests.problems import clicks, low_rank, news, sampled, sittings


@pytest.fixture
def ratings(tmp_path):
    data = sampled(low_rank(80, 50, 2) + 3, 0.5, noise=0.3)
    cells = np.argwhere(~np.isnan(data))
    (tmp_path / "r.csv").write_text("".join(f"{i},{j},{data[i, j]:.2f}\n" for i, j in cells))
    return tmp_path / "r.csv"


@pytest.fixture
def bench(tmp_path):
    def run(name, *words):
        command = [sys.executable, "-m", f"bench.{name}", "-o", tmp_path, *map(str, words)]
        subprocess.run(command, cwd=Path(__file__).parents[1], check=True)
        return json.loads((tmp_path / f"{name.rpartition('.')[2]}.json").read_text())

    return run


def tables(written):
    return [rows for rows in written.values() if isinstance(rows, list)]


def test_the_race_on_events(bench, tmp_path):
    np.savetxt(tmp_path / "pairs", np.argwhere(clicks()), "%d")
    ((row,),) = tables(bench("race", tmp_path / "pairs", "--implicit", "-n", 10, "--peers"))
    assert row["recall"] > 0.8


@pytest.mark.parametrize("hold_out", ["random", "columns"])
def test_the_race_with_times(bench, tmp_path, hold_out):
    np.savetxt(tmp_path / "timed", np.column_stack([*sittings().values()]), "%d %d %.2f %d")
    ((without, timed),) = tables(
        bench("race", tmp_path / "timed", "--time", "--hold-out", hold_out, "--peers")
    )
    assert timed["RMSE"] < (0.7 if hold_out == "random" else 1.05) * without["RMSE"]


def test_what_happens_next(bench, tmp_path):
    np.savetxt(tmp_path / "log", np.column_stack([*news().values()]), "%d")
    ((row,),) = tables(bench("tasks.next", tmp_path / "log", "--cuts", 2000, "--hours", 48))
    assert row["gnlr"] > row["best recent popularity"] >= row["its own baseline"] - 1e-9
    assert row["its own baseline"] > 2 * row["without times"]


def test_race(bench, ratings, tmp_path):
    curve = bench("race", ratings, "--rank", "4", "--peers")["curves"]["gnlr"]
    assert 0.3 < curve[-1]["RMSE"] < 0.4
    assert (tmp_path / "race.png").read_bytes().startswith(b"\x89PNG")
    assert "| gnlr |" in (tmp_path / "race.md").read_text()


def test_sweeps(bench, ratings):
    written = bench("sweeps", ratings, "--ranks", "3", "--parts", "gn", "admm", "command")
    assert written["Seconds for one sweep"][0]["rank"] == 3
    assert written["gnlr fit"][0]["observed"] > 1000


def test_the_papers_experiments_at_their_smallest(bench, tmp_path):
    written = bench("papers", "--size", "smallest")
    named = {title.partition(":")[0]: rows for title, rows in written.items()}
    assert all(
        named["table-2"][0][f"{name} residual"] <= 1e-4
        for name in ("gn", "admm-gn", "LMaFit", "APGL")
    )
    for name in ("rc-admm", "NIHT"):
        # From just under the published figure to the bound that the noise sets.
        assert 26.48 - 0.3 < float(named["liu-table-2"][0][name].split()[0]) < 27.83
    assert named["table-1"][0]["1 − fidelity"] < 1e-9
    assert named["figure-3"][0]["error"] < 1e-6
    assert len(list(tmp_path.glob("*.png"))) == 4


def test_limits(bench):
    small = "--sides", 30, 200, "--oversampling", 2, "--seeds", 1, "--rival-seeds", 1
    threshold, large = tables(bench("limits", "--parts", "threshold", "large", *small))
    assert max(threshold[0]["varpro"], large[0]["error"]) < 1e-9


def test_everyday(bench, ratings):
    words = "--tables", "iris", "--seeds", 1, "--trees", 2, "--shapes", "long", "--shrink", 2000
    imputed, long = tables(bench("tasks.imputation", *words))
    served, one = tables(bench("tasks.serving", ratings))
    assert 0.2 < imputed[0]["gnlr"] < 0.8
    assert 0.3 < long[0]["now, RMSE"] < 0.6
    assert served[0]["share of its speed"] > 0
    assert one[0]["visitor"] > 0


def test_draws(bench):
    words = "--studies", "normal", "--imputers", "gnlr", "single fill", "--trials", 6, "--draws", 2
    ((row, _),) = tables(bench("tasks.draws", *words))
    assert abs(row["gnlr, % bias"]) < 15 < row["single fill, % bias"]


def test_likelihoods(bench, ratings):
    likes, counts, gaps = tables(bench("tasks.likelihoods", ratings, "--seeds", 1, "--ranks"))
    assert max(likes[0]["log loss"] / 0.69, counts[0]["deviance"] / 1.6) < 1
    assert gaps[0]["on average"] == pytest.approx(0.9, abs=0.03)


def test_processes(bench, ratings):
    needs("mpi4py", importlib.util.find_spec("mpi4py"))
    ((one, two),) = tables(bench("processes", ratings, "--methods", "als", "--repeats", 1))
    assert two["RMSE"] == pytest.approx(one["RMSE"], rel=1e-3)
    factors = (80 + 50) * 33 * 4  # each row goes to the other process once
    assert factors <= two["MB sent a sweep"] * 1e6 < 1.2 * factors


def test_a_sweep_on_a_gpu_keeps_to_its_counts():
    needs("CuPy", importlib.util.find_spec("cupy"))
    command = [sys.executable, "-m", "bench.launches", "--json"]
    told = json.loads(subprocess.check_output(command, cwd=Path(__file__).parents[1]))
    assert (told["launches"], told["waits"]) == (28, 1)
    assert told["sweep_gigabytes"] < 1
    assert told["compiles"] <= 60  # each of our own kernels counts as one
    for rank, most in {
        "32": 22,
        "64": 34,
        "128": 55,
    }.items():  # each number takes 7 multiplications
        assert 7 * int(rank) / 32 < told["gather_instructions"][rank] <= most
    assert min(told["host_ms"], told["compile_seconds"]) > 0
    launched = {row["kernel"]: row for row in told["kernels"] if row["launches"]}
    assert set(launched) == {
        "pack_factor",
        "scaled_features",
        "refine_rows",
        "sum_moments",
        "noise_levels",
        "reduce_strided",
        "add_partials",
    }
    assert all(row["occupancy"] >= 1 / 3 for row in launched.values())


def test_the_gpu_report_goes_on_after_a_failure(tmp_path):
    words = "--only", "data", "doctor", "--ratings", "unheard-of", "-o", tmp_path
    command = [sys.executable, "-m", "bench.gpu_report", *words]
    assert subprocess.run(command, cwd=Path(__file__).parents[1]).returncode == 1
    report = (tmp_path / "gpu-report.txt").read_text()
    assert "refine_rows" in report
    assert report.endswith("failed: data =====\n")


def test_jobs(bench, tmp_path):
    cells = sittings()
    columns = {
        name: cells[key]
        for name, key in zip(("user", "item", "rating", "time"), cells, strict=True)
    }
    pl.DataFrame(columns).write_csv(tmp_path / "r.csv")
    (rows,) = tables(
        bench("jobs", tmp_path / "r.csv", "--repeats", 1, "--jobs", "with times", "text ids")
    )
    assert [row["job"] for row in rows] == ["with times", "text ids"]
    assert all(0 < row["read_seconds"] < row["seconds"] for row in rows)


def test_scale(bench, tmp_path):
    ((row,),) = tables(bench("scale", "--millions", 1, "--repeats", 1, "--data", tmp_path))
    assert row["observed"] == pytest.approx(1_000_000, rel=0.01)
    assert row["rows"] == 6925

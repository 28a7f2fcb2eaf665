"""The benchmarks run, and write what they promise. Their times are not tested."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.problems import low_rank, sampled


@pytest.fixture
def bench(tmp_path):
    data = sampled(low_rank(80, 50, 2) + 3, 0.5, noise=0.3)
    cells = np.argwhere(~np.isnan(data))
    (tmp_path / "r.csv").write_text("".join(f"{i},{j},{data[i, j]:.2f}\n" for i, j in cells))

    def run(name, *words):
        command = [
            sys.executable,
            "-m",
            f"bench.{name}",
            tmp_path / "r.csv",
            "-o",
            tmp_path,
            *words,
        ]
        subprocess.run(command, cwd=Path(__file__).parents[1], check=True)
        return json.loads((tmp_path / f"{name}.json").read_text())

    return run


def test_race(bench, tmp_path):
    curve = bench("race", "--rank", "4", "--peers")["curves"]["gnlr"]
    assert 0.3 < curve[-1]["RMSE"] < 0.4
    assert (tmp_path / "race.png").read_bytes().startswith(b"\x89PNG")
    assert "| gnlr |" in (tmp_path / "race.md").read_text()


def test_sweeps(bench):
    written = bench("sweeps", "--ranks", "3", "--parts", "gn", "admm", "command")
    assert written["Seconds for one sweep"][0]["rank"] == 3
    assert written["gnlr fit"][0]["observed"] > 1000


def test_the_papers_experiments_at_their_smallest(tmp_path):
    command = [sys.executable, "-m", "bench.papers", "--size", "smallest", "-o", tmp_path]
    subprocess.run(command, cwd=Path(__file__).parents[1], check=True)
    written = json.loads((tmp_path / "papers.json").read_text())
    tables = {title.partition(":")[0]: rows for title, rows in written.items()}
    assert all(
        tables["table-2"][0][f"{name} residual"] <= 1e-4
        for name in ("gn", "admm-gn", "LMaFit", "APGL")
    )
    for name in ("rc-admm", "NIHT"):
        # From just under the published figure to the bound that the noise sets.
        assert 26.48 - 0.3 < float(tables["liu-table-2"][0][name].split()[0]) < 27.83
    assert tables["table-1"][0]["1 − fidelity"] < 1e-9
    assert tables["figure-3"][0]["error"] < 1e-6
    assert len(list(tmp_path.glob("*.png"))) == 4


def test_limits_and_everyday(tmp_path, bench):
    def run(name, *words):
        command = [sys.executable, "-m", f"bench.{name}", "-o", tmp_path, *map(str, words)]
        subprocess.run(command, cwd=Path(__file__).parents[1], check=True)
        return list(json.loads((tmp_path / f"{name}.json").read_text()).values())[3:]

    small = "--sides", 30, 200, "--oversampling", 2, "--seeds", 1, "--rival-seeds", 1
    threshold, large = run("limits", "--parts", "threshold", "large", *small)
    assert max(threshold[0]["varpro"], large[0]["error"]) < 1e-9
    imputed, served = run(
        "everyday", "--tables", "iris", "--seeds", 1, "--ratings", tmp_path / "r.csv"
    )
    assert 0.2 < imputed[0]["gnlr"] < 0.8
    assert served[0]["share of its speed"] > 0

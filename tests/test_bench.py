"""The benchmarks run, and write what they promise. Their times are not tested."""

import contextlib
import functools
import importlib.util
import json
import os
import subprocess
import sys
import threading
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import polars as pl
import pytest
from matplotlib.image import imread

import gnlr
from bench.harness import read_split
from bench.rivals.libmf import despite_deadlocks
from tests.conftest import needs
from tests.problems import clicks, low_rank, news, plays, sampled, sittings


@pytest.fixture
def ratings(tmp_path):
    data = sampled(low_rank(80, 50, 2) + 3, 0.5, noise=0.3)
    cells = np.argwhere(~np.isnan(data))
    (tmp_path / "r.csv").write_text("".join(f"{i},{j},{data[i, j]:.2f}\n" for i, j in cells))
    return tmp_path / "r.csv"


@pytest.fixture
def bench(tmp_path):
    """Runs one in this process, which has already imported most of what it needs."""

    def run(name, *words, report=None, threads=("--threads", 1)):
        module = importlib.import_module(f"bench.{name}")
        with (
            mock.patch.object(sys, "argv", [name, *map(str, ["-o", tmp_path, *threads, *words])]),
            mock.patch.dict(os.environ),
            contextlib.chdir(Path(__file__).parents[1]),
            warnings.catch_warnings(action="default"),
        ):
            module.main()
        return json.loads((tmp_path / f"{report or name.split('.')[-1]}.json").read_text())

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


def test_the_features_are_sorted_by_their_gaps(bench):
    (rows,) = tables(bench("features", "--tiny", "--only", "svd", threads=()))
    assert {row["feature"] for row in rows} == {"svd, sparse", "svd, dense"}
    assert rows[0]["gap"] >= rows[1]["gap"] > 0


def test_the_protocols_of_movielens(bench, real_data):
    tables = bench("movielens", real_data / "ml-100k/u.data", "--ease", threads=())
    own, popularity, ease, *published = tables["Held-out users"]
    assert own["NDCG@100"] > 0.95 * ease["NDCG@100"] > 1.3 * popularity["NDCG@100"]
    assert (len(published), tables["A random tenth of the ratings"][0]["RMSE"] < 0.92) == (2, True)


def test_race(bench, ratings, tmp_path):
    curve = bench("race", ratings, "--rank", "4", "--repeats", 2, "--peers")["curves"]["gnlr"]
    assert 0.3 < curve[-1]["RMSE"] < 0.4
    assert (tmp_path / "race.png").read_bytes().startswith(b"\x89PNG")
    assert "| gnlr |" in (tmp_path / "race.md").read_text()


def test_a_peer_that_hangs_is_run_again():
    release = threading.Event()
    attempts = iter([release.wait, lambda: "fitted"])
    assert despite_deadlocks(lambda: next(attempts, release.wait)(), 0.2) == "fitted"
    with pytest.raises(RuntimeError, match="no answer in 2 attempts"):
        despite_deadlocks(release.wait, 0.05, 2)
    release.set()


def test_sweeps(bench, ratings):
    written = bench("sweeps", ratings, "--ranks", "3", "--parts", "gn", "admm")
    assert written["Seconds for one sweep"][0]["rank"] == 3
    assert len(written["An iteration at rank 10"]) == 3


def test_the_papers_experiments_at_their_smallest(bench, tmp_path):
    written = bench("papers.__main__", "--size", "smallest", report="papers")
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
    words = "--studies", "normal", "--imputers", "gnlr", "single-fill", "--trials", 6, "--draws", 2
    ((row, _),) = tables(bench("tasks.draws", *words))
    assert abs(row["gnlr, % bias"]) < 15 < row["single-fill, % bias"]


def test_likelihoods(bench, ratings):
    likes, counts = tables(bench("tasks.likelihoods", ratings, "--ranks"))
    assert max(likes[0]["log loss"] / 0.69, counts[0]["deviance"] / 1.6) < 1


def test_hard_cases(bench, tmp_path):
    np.savetxt(tmp_path / "plays", np.column_stack([*plays().values()]), "%d")
    written = bench("tasks.hard_cases", "--seeds", 1, "--plays", tmp_path / "plays")
    gaps, spare, sensors, (heavy,) = tables(written)
    assert gaps[0]["on average"] == pytest.approx(0.9, abs=0.03)
    assert spare[0]["RMSE"] < 0.3  # where the noise has 1, and the matrix 1.7
    assert sensors[0] == {"radius": 0.5, "solved": 1}
    assert heavy["at worst"] < 1


def test_the_search_against_its_rivals(bench):
    (rows,) = tables(bench("tasks.search", "--seeds", 1, "--kinds", "Gaussian", threads=()))
    assert [row["gnlr"] < row["nuclear norm"] for row in rows] == [True] * 4


def test_mri(bench):
    ((row,),) = tables(bench("tasks.mri", "--phantom", 8, 32, 2, "--peers"))
    assert row["gnlr"] < row["interpolation"]


def test_components(bench):
    svd, nmf = tables(bench("tasks.components", "--cells", 150, "--ranks", 3))
    assert svd[0]["error"] < 1e-5
    assert max(row["error / theirs"] for row in nmf) < 1.05


def test_tomography(bench):
    ((row,),) = tables(bench("tasks.tomography", "--qubits", 2, "--peers"))
    infidelity, error, _ = map(float, row["gnlr"].split("; "))
    assert max(infidelity, abs(error)) < 0.02 < 1 - row["true fidelity"]


def test_video(bench):
    ((row,),) = tables(bench("tasks.video", "--clips", "96x72x60"))
    assert row["mean error, of 255"] < 8


def test_the_service(bench, tmp_path):
    np.savetxt(tmp_path / "pairs", np.argwhere(clicks()), "%d")
    words = tmp_path / "pairs", "--rank", 4, "--seconds", 0.1, "--clients", 2, "--peers"
    (rows,) = tables(bench("tasks.service", *words, threads=()))
    assert [row["request"] for row in rows] == ["known user", "visitor"]
    assert all(row["a second"] * 0.1 >= 2 for row in rows)  # each client got a list, or it raises


def test_kernels(bench, ratings):
    (machine,), rows = tables(bench("kernels", ratings, "--ranks", 3, "--side", 200))
    size = len(read_split(ratings).train.values)
    product = next(row for row in rows if row["kernel"] == "sampled_product")
    assert product["GB/s"] * product["seconds"] * 1e9 == pytest.approx(4 * (4 + 3) * size)
    assert product["% of copy"] == pytest.approx(100 * product["GB/s"] / machine["copy, GB/s"])


@pytest.mark.skipif(not os.environ.get("GNLR_NAMESPACES"), reason="needs root; make hosts runs it")
def test_hosts(bench, ratings):
    ((row, *_),) = tables(bench("hosts", ratings, threads=()))
    assert row["RMS difference from one process"] < 1e-3
    assert row["RMS difference once resumed"] < 1e-3


def test_the_steps_of_the_manual_run_or_say_what_they_lack(bench, ratings, tmp_path, capsys):
    steps = {"a-1": "tasks.serving @r.csv", "a-2": "race @absent", "b": "unheard-of"}
    with mock.patch.dict("bench.__main__.STEPS", steps, clear=True):
        assert (
            len(
                tables(bench("__main__", "a", "--data", tmp_path, report="a-1/serving", threads=()))
            )
            == 2
        )
        assert "a-2: skipped, for want of" in capsys.readouterr().out
        with pytest.raises(SystemExit, match="failed: b"):
            bench("__main__", "b", threads=())


def test_downloaded_movielens_is_split_for_the_steps(bench, tmp_path):
    (folder := tmp_path / "ml-1m").mkdir()
    np.savetxt(folder / "ratings.dat", np.column_stack([*sittings().values()]), "%d::%d::%.2f::%d")
    (folder / "users.dat").write_text("1::F\n")  # and no movies.dat
    words = "context-latest", "--data", tmp_path
    with mock.patch.dict("bench.__main__.STEPS", {words[0]: "tasks.serving @ml-1m/test.dat"}):
        bench("__main__", *words, report="context-latest/serving", threads=())
    whole, train, test = (
        (folder / f"{name}.dat").read_text().splitlines() for name in ("ratings", "train", "test")
    )
    assert sorted(train + test) == sorted(whole)
    assert (tmp_path / "ml-1m-timed/users.dat").read_text() == "1::F\n"
    assert len(test) == pytest.approx(len(whole) / 10, rel=0.2)
    assert len(gnlr.read(tmp_path / "ml-1m-timed/test.dat.gz", time=True).times) == len(test)


def test_the_pictures_are_drawn(tmp_path, monkeypatch):
    from bench import pictures

    kept = {file.name: imread(file).shape for file in pictures.IMAGES.iterdir()}
    monkeypatch.setattr(pictures, "IMAGES", tmp_path)
    pictures.main()
    drawn = {file.name: imread(file) for file in tmp_path.iterdir()}
    assert drawn.keys() == kept.keys() - {"race.png", "limits.png", "tutorial.png"}
    assert all(x.shape == kept[name] and x.std() > 0.05 for name, x in drawn.items())


def test_jobs_over_processes(bench, ratings, tmp_path):
    needs("mpi4py", importlib.util.find_spec("mpi4py"))
    words = ratings, "--methods", "als", "--processes", 1, 2, "--sweeps", 6, "--repeats", 1
    ((one, two),) = tables(bench("jobs", *words, "--forms", "shuffled-parts", "--data", tmp_path))
    assert two["train_rmse"] == pytest.approx(one["train_rmse"], rel=1e-3)
    factors = (80 + 50) * 33 * 4  # each row goes to the other process once
    assert factors <= two["MB a sweep"] * 1e6 < 1.2 * factors


def test_the_gpu_report_goes_on_after_a_failure(tmp_path):
    words = "data", "doctor", "--ratings", "unheard-of", "-o", tmp_path
    command = [sys.executable, "-m", "bench.gpu", *words]
    assert subprocess.run(command, cwd=Path(__file__).parents[1]).returncode == 1
    report = (tmp_path / "gpu-report.txt").read_text()
    assert "refine_rows" in report
    assert report.endswith("failed: data, doctor =====\n")  # the tests hide any card


def test_a_step_of_the_gpu_report_is_ended_at_its_limit(tmp_path):
    from bench.gpu.__main__ import run

    with (tmp_path / "report").open("w") as report:
        assert run(["sleep", "600"], 0.1, report) == "ran out of time"
        assert run(["unheard-of"], 9, report) == "found no unheard-of"


def test_the_benchmarks_of_a_card(bench, ratings, stand_in):
    run = functools.partial(bench, threads=())
    rates, gathers, costs = tables(run("gpu.ceilings", "--megabytes", 0.1))
    assert (len(rates), len(gathers), len(costs)) == (8, 5, 7)
    ((sweep,),) = tables(run("gpu.sweeps", ratings, "--ranks", 2, report="gpu-sweeps"))
    assert min(sweep["solve_rows"], sweep["row_features"], sweep["whole"]) > 0
    with mock.patch("gnlr.completion.plan.RANK", 2):
        arrays, indexing, _, commands = tables(
            run("gpu.job", ratings, "--commands", "cpu", report="gpu-job")
        )
    assert arrays[0]["sweeps"] == 1
    assert arrays[1]["RMSE"] == pytest.approx(arrays[3]["RMSE"], abs=1e-4)
    assert (len(indexing), commands[0]["backend"]) == (2, "native")


def test_the_card_against_the_cpu(bench, ratings, stand_in):
    words = ratings, "--shares", 0.2, "--side", 16
    with (
        mock.patch("gnlr.completion.plan.RANK", 2),
        mock.patch.dict("bench.gpu.against_cpu._ITERATIONS", max_iter=1),
    ):
        fits, methods = tables(bench("gpu.against_cpu", *words, report="against-cpu", threads=()))
    assert fits[0]["auto takes"] == "cuda"  # since the tests lower the least work for a GPU
    assert len(methods) == 5


def test_jobs(bench, tmp_path):
    cells = sittings()
    columns = {
        name: cells[key]
        for name, key in zip(("user", "item", "rating", "time"), cells, strict=True)
    }
    pl.DataFrame(columns).write_csv(tmp_path / "r.csv")
    (rows,) = tables(
        bench(
            "jobs",
            tmp_path / "r.csv",
            "--repeats",
            1,
            "--forms",
            "with-times",
            "text-ids",
            "--data",
            tmp_path,
        )
    )
    assert [row["input"] for row in rows] == ["with-times", "text-ids"]
    assert all(0 < row["read_seconds"] < row["seconds"] for row in rows)


def test_jobs_on_synthetic_parts(bench, tmp_path):
    ((row,),) = tables(
        bench("jobs", "--sweeps", 5, "--millions", 1, "--repeats", 1, "--data", tmp_path)
    )
    assert row["observed"] == pytest.approx(1_000_000, rel=0.01)
    assert row["rows"] == 6925

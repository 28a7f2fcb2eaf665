"""`gnlr fit --mpi`."""

import json
import signal
import time

import numpy as np
import polars as pl
import psutil
import pytest

import gnlr
from gnlr.io.sources import read_fields
from tests.parallel.conftest import finished
from tests.parallel.programs import NOISY
from tests.problems import clicks, sittings


@pytest.fixture
def parts(tmp_path):
    (tmp_path / "parts").mkdir()
    for k, part in enumerate(pl.DataFrame(NOISY).iter_slices(len(NOISY["rows"]) // 2 + 1)):
        part.write_csv(tmp_path / f"parts/part-{k}.csv")
    return tmp_path / "parts"


@pytest.fixture
def fit(launch):
    def usual_interrupts():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    return lambda processes, *words: launch(
        processes, "-m", "gnlr", "fit", *words, "--mpi", preexec_fn=usual_interrupts
    )


def workers(job):
    return [each for each in psutil.Process(job.pid).children(True) if "--mpi" in each.cmdline()]


def wait_for(file, job):
    while not file.exists():
        assert job.poll() is None, finished(job)
        time.sleep(0.02)


def test_one_report_one_model_and_each_warning_once(fit, command, parts, tmp_path):
    with (parts / "part-1.csv").open("a") as file:
        file.write("0,0,NA\n")
    words = parts, "--rank", 2, "--max-iter", 3, "--holdout", 0.2, "--json"
    words += "--plot", tmp_path / "fit.png", "-o"
    code, out, err = finished(fit(3, *words, tmp_path / "three.npz"))
    _, expected_out, expected_err = command("fit", *words, tmp_path / "one.npz")
    assert code == 0
    assert sorted(err.splitlines()) == sorted(expected_err.splitlines())
    assert len(err.splitlines()) == 2
    got, expected = (
        {key: value for key, value in json.loads(text).items() if "seconds" not in key}
        for text in (out, expected_out)
    )
    assert got == expected | {k: pytest.approx(expected[k], 1e-3) for k in got if "rmse" in k}
    three, one = (gnlr.load(tmp_path / name) for name in ("three.npz", "one.npz"))
    np.testing.assert_allclose(three.to_dense(), one.to_dense(), atol=1e-3)


def test_events_are_read_and_judged_as_by_one_process(fit, command, tmp_path):
    lines = (" ".join(map(str, [k, *np.repeat(range(60), row)])) for k, row in enumerate(clicks()))
    (tmp_path / "lists").write_text("\n".join(lines))
    words = (
        tmp_path / "lists",
        "--layout",
        "lists",
        "--holdout",
        0.2,
        "--dtype",
        "float64",
        "--json",
    )
    (code, out, err), (_, expected_out, expected_err) = (
        finished(fit(3, *words)),
        command("fit", *words),
    )
    assert (code, err) == (0, expected_err)
    got, expected = json.loads(out), json.loads(expected_out)
    for key in ("columns", "observed", "settings", "recall", "ndcg", "coverage", "baseline"):
        assert got[key] == pytest.approx(expected[key])


def test_times_are_read_and_split_as_by_one_process(fit, command, tmp_path):
    table = pl.DataFrame(sittings()).with_columns(pl.from_epoch(pl.col("times").cast(int)))
    table.write_csv(tmp_path / "timed.csv")
    words = tmp_path / "timed.csv", "--time", "--holdout", 0.2, "--holdout-by", "time", "--json"
    got, expected = (
        json.loads(out) for _, out, _ in (finished(fit(2, *words)), command("fit", *words))
    )
    for key in ("observed", "train_rmse", "test_rmse", "baseline_rmse"):
        assert got[key] == pytest.approx(expected[key], 1e-3)


def test_movielens_in_shuffled_parts(fit, command, real_data, tmp_path):
    table = pl.DataFrame(read_fields(real_data / "ml-1m/train.dat", 3), ["user", "item", "rating"])
    for k, part in enumerate(table.sample(fraction=1, shuffle=True, seed=0).iter_slices(200_000)):
        part.write_parquet(tmp_path / f"{k}.parquet")
    test = "--test", real_data / "ml-1m/test.dat", "--json"
    expected = json.loads(command("fit", real_data / "ml-1m/train.dat", *test)[1])["test_rmse"]
    for processes in (1, 2, 3):
        report = json.loads(finished(fit(processes, tmp_path, *test))[1])
        assert abs(report["test_rmse"] - expected) < 2e-4


def test_a_bad_part_ends_the_job_with_one_line_and_no_model(fit, parts, tmp_path):
    (parts / "part-2.csv").write_text("rows,cols,values\n1,2,3\n4,5,six\n")
    code, out, err = finished(fit(3, parts, "-o", tmp_path / "model.npz"))
    assert (code, out, len(err.splitlines())) == (2, "", 1)
    assert "part-2.csv, line 3, column 3 ('values'): 'six' is not a finite number" in err
    assert list(tmp_path.iterdir()) == [parts]


def test_a_bad_line_far_into_a_shared_file_has_its_own_number(fit, tmp_path):
    (tmp_path / "r.csv").write_text("1,2,3\n" * 1_500_000 + "1,2,x\n")
    assert "line 1500001, column 3" in finished(fit(2, tmp_path / "r.csv"))[2]


def test_a_killed_process_ends_the_job_and_a_rerun_resumes(fit, parts, tmp_path):
    model, checkpoint = tmp_path / "model.npz", tmp_path / "state"
    words = parts, "--rank", 2, "--tol", 0, "--checkpoint", checkpoint, "-o", model, "--max-iter"
    job = fit(2, *words, 10**9)
    wait_for(checkpoint, job)
    first, second = workers(job)
    second.kill()
    assert finished(job)[0] != 0
    first.wait(60)
    assert not model.exists()

    count = len(json.loads(np.load(checkpoint)["checkpoint"].item())["history"]) + 4
    assert finished(fit(2, *words, count))[0] == 0
    resumed = gnlr.load(model)
    checkpoint.unlink()
    assert finished(fit(2, *words, count))[0] == 0
    np.testing.assert_array_equal(resumed.to_dense(), gnlr.load(model).to_dense())


@pytest.mark.parametrize("delay", [0, 0.002, 0.1])
def test_ctrl_c_saves_the_last_whole_iteration(fit, parts, tmp_path, delay):
    model, checkpoint = tmp_path / "model.npz", tmp_path / "state"
    words = "--rank", 2, "--tol", 0, "--max-iter", 10**9, "--checkpoint", checkpoint, "-o", model
    job = fit(2, parts, *words)
    wait_for(checkpoint, job)
    for worker in workers(job):  # it need not reach them at once
        worker.send_signal(signal.SIGINT)
        time.sleep(delay)
    code, _, err = finished(job)
    assert (code, len(err.splitlines())) == (130, 1)
    assert f"after {gnlr.load(model).result.iterations} iterations; saved" in err

import csv
import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest

import gnlr
from gnlr.solvers.als import ALSSolver
from tests.problems import EXPLICIT_METHODS, low_rank, sampled


@pytest.fixture
def folder(tmp_path, monkeypatch):
    data = sampled(low_rank(60, 40, 2) + 3, 0.5, noise=0.1)
    lines = [f"{i + 1},m{j},{data[i, j]:.3f}\n" for i, j in np.argwhere(~np.isnan(data))]
    (tmp_path / "test.csv").write_text("".join(lines[::10]))
    del lines[::10]
    (tmp_path / "train.csv").write_text("user,movie,rating\n" + "".join(lines))
    monkeypatch.chdir(tmp_path)
    return tmp_path


def rmse(model, path):
    cells = gnlr.read(path)
    return np.sqrt(np.mean((model.predict(cells.rows, cells.cols) - cells.values) ** 2))


def rmse_of_ridged_biases():
    training, test = gnlr.read("train.csv"), gnlr.read("test.csv")
    designs = [
        np.c_[cells.rows[:, None] == training.row_ids, cells.cols[:, None] == training.col_ids]
        * 1.0
        for cells in (training, test)
    ]
    mean = training.values.mean()
    gram = designs[0].T @ designs[0] + 5 * np.eye(sum(training.shape))
    biases = np.linalg.solve(gram, designs[0].T @ (training.values - mean))
    return np.mean((mean + designs[1] @ biases - test.values) ** 2) ** 0.5


def test_fit_reports_on_the_model_that_it_saves(command, folder):
    code, out, err = command("fit", "train.csv", "--test", "test.csv", "-o", "m.npz", "--json")
    report, model = json.loads(out), gnlr.load("m.npz")
    assert (code, err) == (0, "")
    assert report.pop("train_rmse") == pytest.approx(rmse(model, "train.csv"), rel=1e-4)
    assert report.pop("test_rmse") == pytest.approx(rmse(model, "test.csv"), rel=1e-4)
    assert min(report.pop("read_seconds"), report.pop("fit_seconds")) > 0
    mean, held_out = gnlr.read("train.csv").values.mean(), gnlr.read("test.csv").values
    assert report.pop("baseline_rmse") == pytest.approx(np.mean((held_out - mean) ** 2) ** 0.5)
    assert report.pop("biases_rmse") == pytest.approx(rmse_of_ridged_biases(), rel=1e-3)
    assert report == {
        "columns": ["user", "movie", "rating"],
        "feedback": "explicit",
        "likelihood": "normal",
        "rows": 60,
        "cols": 40,
        "observed": len(gnlr.read("train.csv")),
        "rank": 32,
        "method": "vb",
        "backend": "native",
        "iterations": model.result.iterations,
        "converged": True,
    }
    np.testing.assert_array_equal(model.to_dense(), gnlr.complete("train.csv").to_dense())


def test_holdout_is_kept_out_of_the_fit(command, folder):
    rest, _ = gnlr.read("train.csv").split(0.2)
    code, out, _ = command("fit", "train.csv", "--holdout", 0.2, "--rank", 2, "--method", "als")
    assert code == 0
    assert f"{len(rest):,} ratings" in out
    assert "held out" in out


def test_predict_and_recommend(command, folder):
    model = gnlr.complete("train.csv", 2)
    model.save("m.npz")
    (folder / "pairs.csv").write_text("9,m1\n2,m30\n9,m1\n=1+1,m2\n")
    code, _, err = command("predict", "m.npz", "pairs.csv", "-o", "out.csv")
    header, *lines = csv.reader((folder / "out.csv").read_text().splitlines())
    assert (code, header) == (0, ["row", "col", "prediction"])
    assert [line[0] for line in lines] == ["9", "2", "9", "'=1+1"]
    assert float(lines[1][2]) == pytest.approx(model.predict(2, "m30"))
    assert err.startswith("gnlr: warning: 1 of 4 pairs")

    _, *lines = csv.reader(command("recommend", "m.npz", 9, 2, "-n", 3)[1].splitlines())
    assert [line[1] for line in lines] == np.concat(model.recommend([9, 2], n=3)[0]).tolist()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("fit absent.csv", "No such file"),
        ("fit train.csv --rank 0", "rank must be"),
        ("fit train.csv --method sgd", "method must be"),
        ("fit train.csv --holdout 2", "between 0 and 1"),
        ("fit train.csv --holdout 0.1 --test test.csv", "not both"),
        ("fit train.csv -o train.csv", "over the input"),
        ("fit train.csv -o absent/m.npz", "cannot write"),
        ("predict train.csv test.csv", "not a gnlr model"),
        ("data netflix", "must be one of"),
    ],
)
def test_bad_input_exits_2_with_one_line(command, folder, words, cause):
    code, out, err = command(*words.split())
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert cause in err


def test_a_terminal_gets_a_progress_bar(folder):
    screen, terminal = pytest.importorskip("pty").openpty()
    words = [sys.executable, "-m", "gnlr", "fit", "train.csv", "--rank", "2", "--json"]
    out = subprocess.run(words, stdout=subprocess.PIPE, stderr=terminal, check=True).stdout
    shown = os.read(screen, 1 << 16)
    os.close(screen)
    os.close(terminal)
    assert json.loads(out)["converged"]
    assert b"iteration" in shown


def test_std_and_labels(command, folder):
    model = gnlr.complete("train.csv", 2)
    model.save("m.npz")
    header, first, *_ = csv.reader(command("predict", "m.npz", "test.csv", "--std")[1].splitlines())
    assert header == ["row", "col", "prediction", "std"]
    assert float(first[3]) == pytest.approx(model.predict(*first[:2], return_std=True)[1])

    titles = "".join(f'm{j},"=[red]Film, {j}",Drama\n' for j in range(40))
    (folder / "movies.csv").write_text("movieId,title,genres\n" + titles)
    _, best = csv.reader(
        command("recommend", "m.npz", 9, "-n", 1, "--labels", "movies.csv")[1].splitlines()
    )
    assert best[3] == f"'=[red]Film, {best[1][1:]}"


def test_a_terminal_is_sent_no_control_characters(command, folder, monkeypatch):
    gnlr.complete(gnlr.Observations([1, 2, 2], ["a", "a", "\x1b[2Jb"], [1, 2, 3]), 1).save("m.npz")
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert "\ufffd[2Jb" in command("recommend", "m.npz", 1)[1]
    assert "\x1b" not in command("fit", "\x1b[2J.csv")[2]


def test_the_readers_options_are_flags_and_errors_name_them(command, folder):
    (folder / "wide.csv").write_text("3,2.5,99,1.5\n3,-3.5,0.5,99\n2,99,1.5,2.5\n")
    assert "pass --missing 99" in command("fit", "wide.csv")[2]
    report = json.loads(
        command("fit", "wide.csv", "--missing", 99, "--skip", 0, "--rank", 1, "--json")[1]
    )
    assert (report["rows"], report["cols"], report["observed"]) == (3, 3, 6)


@pytest.mark.parametrize("method", EXPLICIT_METHODS)
def test_every_method_fits_and_plots(command, folder, method):
    words = "--rank", 4, "--method", method, "--reg", 0.1, "--test", "test.csv", "--plot", "f.png"
    code, out, _ = command("fit", "train.csv", *words, "--json", "--max-iter", 150)
    assert code == 0
    assert json.loads(out)["test_rmse"] < 0.3
    assert (folder / "f.png").read_bytes().startswith(b"\x89PNG")


@pytest.fixture
def interruptible():
    """A process started in the background inherits an ignored SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_an_interrupted_fit_is_saved_and_resumed(command, folder, monkeypatch, interruptible):
    advance, steps = ALSSolver.advance, iter(range(3, -1, -1))

    def interrupted(*given):
        if not next(steps):
            signal.raise_signal(signal.SIGINT)
        return advance(*given)

    words = "fit", "train.csv", "--method", "als", "--tol", 0
    with monkeypatch.context() as patch:
        patch.setattr(ALSSolver, "advance", interrupted)
        code, out, err = command(*words, "--rank", 3, "-o", "m.npz")
    assert (code, out, "after 3 iterations; saved m.npz" in err) == (130, "", True)
    assert "interrupted" in gnlr.load("m.npz").result.status
    assert command(*words, "--init", "m.npz", "--max-iter", 2, "-o", "m.npz")[0] == 0
    whole = gnlr.complete("train.csv", 3, method="als", tol=0, max_iter=5)
    np.testing.assert_allclose(gnlr.load("m.npz").to_dense(), whole.to_dense(), atol=1e-4)


def test_the_version_is_one_number(command):
    assert command("--version") == (0, f"gnlr {gnlr.__version__}\n", "")

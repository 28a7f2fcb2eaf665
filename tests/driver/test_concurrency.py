"""Fits from several threads at once, and in workers, forked ones included."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import gnlr
from tests.problems import low_rank, sampled

SCRIPT = """
import multiprocessing, sys
import joblib, gnlr

def fit(path):
    return gnlr.complete(path, 4, tol=0, max_iter=3, threads=2).to_dense()

if __name__ == "__main__":
    how, path = sys.argv[1:]
    expected = fit(path)  # so that every pool of threads is running before the fork
    if how == "joblib":
        answers = joblib.Parallel(2)(joblib.delayed(fit)(path) for _ in range(2))
    else:
        with multiprocessing.get_context(how).Pool(2) as pool:
            answers = pool.map_async(fit, [path] * 2).get(120)
    print(all((answer == expected).all() for answer in answers))
"""
DATA = sampled(low_rank(600, 300, 3), 0.3, noise=0.1)


def test_threads():
    def fit(method):
        return gnlr.complete(DATA, 8, method=method, tol=0, max_iter=3, device="cpu").to_dense()

    methods = ["vb", "als", "gn", "rc-admm"] * 2
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(fit, methods)), list(map(fit, methods)))


@pytest.mark.parametrize("how", ["fork", "spawn", "joblib"])
def test_workers(tmp_path, how):
    lines = (f"u{i},{j},{DATA[i, j]}\n" for i, j in np.argwhere(~np.isnan(DATA)))
    (tmp_path / "r.csv").write_text("".join(lines))
    (tmp_path / "script.py").write_text(SCRIPT)
    words = [sys.executable, tmp_path / "script.py", how, tmp_path / "r.csv"]
    assert subprocess.check_output(words, text=True) == "True\n"


FORKED = """
import os, pickle, signal, sys
import numpy as np, polars as pl

k = np.arange(27)
frame = pl.DataFrame({"user": ["a", "b", "c"] * 9, "item": k // 3, "rating": k % 4})
frame.sort("user").group_by("item").len().write_csv("pools.csv")
genres = pl.DataFrame({"item": range(9), "genre": ["Drama|War", "Comedy", "War"] * 3})
table = pl.DataFrame({"a": [1.0, 2, None, 4], "b": [2, 4, 6, 8], "c": list("xyxy")})
frame.write_csv("r.csv")

def answers():
    import gnlr, gnlr.cli, gnlr.sklearn
    dates = [f"{13 + k % 9}/03/2024" for k in range(27)]
    data = gnlr.Observations(frame["user"], frame["item"], frame["rating"], times=pl.Series(dates))
    model = gnlr.complete(data, 1, col_features=genres, tol=0, max_iter=2)
    yield model.predict(frame["user"], 2, times="2024-03-14").tolist()
    yield gnlr.read(frame).values.tolist()
    yield gnlr.sklearn.LowRankImputer().fit_transform(table).rows()
    yield gnlr.sklearn.PCA(1).fit_transform(numbers).tolist()
    try:
        gnlr.cli.main(["components", "r.csv", "--rank", "1"])
    except SystemExit as ending:
        yield ending.code

numbers = table.drop("c")
if not os.fork():
    signal.alarm(100)
    pickle.dump(list(answers()), open("child", "wb", 0))
    os._exit(0)
print(os.wait()[1], list(answers()) == pickle.load(open("child", "rb")))
"""


def test_no_call_hangs_in_a_worker_that_was_forked_after_polars_ran(tmp_path):
    words = [sys.executable, "-W", "ignore", "-c", FORKED]
    lines = subprocess.check_output(words, cwd=tmp_path, text=True).splitlines()
    assert lines[-1] == "0 True"

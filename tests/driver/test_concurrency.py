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
    (tmp_path / "r.csv").write_text("".join(lines))  # text ids, which take the path through Polars
    (tmp_path / "script.py").write_text(SCRIPT)
    words = [sys.executable, tmp_path / "script.py", how, tmp_path / "r.csv"]
    assert subprocess.check_output(words, text=True) == "True\n"

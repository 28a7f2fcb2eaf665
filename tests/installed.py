"""Checks an installed gnlr, from outside the checkout: python tests/installed.py."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import gnlr
from gnlr.backend.cuda.program import source


def command(*words):
    return subprocess.check_output([sys.executable, "-m", "gnlr", *words], cwd=folder, text=True)


assert not Path(gnlr.__file__).is_relative_to(Path(__file__).resolve().parents[1] / "gnlr")
assert "gram_segments" in source(), "the CUDA sources are missing"
with tempfile.TemporaryDirectory() as folder:
    ratings = command("data", "synthetic-1m").strip()
    words = "--holdout", "0.1", "--device", "cpu", "--tol", "0", "--max-iter", "2", "--json"
    report = json.loads(command("fit", ratings, "-o", "model.npz", *words))
    assert report["backend"] == "native", report
    assert report["test_rmse"] < 0.95, report
    assert len(command("recommend", "model.npz", "1", "-n", "5").splitlines()) == 6
print(f"gnlr {gnlr.__version__} runs on the native backend: RMSE {report['test_rmse']:.4f}")

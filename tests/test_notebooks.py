"""The notebooks run, and show what they say."""

import json
from pathlib import Path

import matplotlib
import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch):
    def names_after(name):
        monkeypatch.chdir(tmp_path)
        matplotlib.use("Agg")
        names, cells = {}, json.loads((EXAMPLES / name).read_text(encoding="utf-8"))["cells"]
        for cell in (cell for cell in cells if cell["cell_type"] == "code"):
            exec("".join(cell["source"]), names)
        return names

    return names_after


def test_movielens_falls_back_to_the_cpu_and_synthetic_data(run):
    names = run("movielens.ipynb")
    assert (names["device"], "synthetic" in names["path"]) == ("cpu", True)
    assert names["figures"]["rmse"] < 0.85 * names["figures"]["baseline"]["rmse"]
    assert len({*names["suggested"], *names["films"][:2]}) == 7


def test_the_pooled_interval_holds_the_slope_that_a_single_fill_misses(run):
    names = run("table_with_gaps.ipynb")
    assert abs(names["slopes"].mean() - 0.5) < names["margin"] < 0.1
    assert names["single"].conf_int().loc["sleep", 0] > 0.5

"""examples/service.py, through its own web interface."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from fastapi.testclient import TestClient

import gnlr
from tests.problems import clicks

pytestmark = pytest.mark.filterwarnings("ignore:.*not in the model")


def test_a_known_user_a_visitor_and_a_swap(tmp_path, monkeypatch, caplog):
    first, path = gnlr.complete(clicks(), 4, feedback="implicit"), tmp_path / "model.npz"
    first.save(path)
    monkeypatch.setenv("MODEL", str(path))
    service = runpy.run_path(Path(__file__).parents[1] / "examples/service.py")
    service["newest"].seconds_between_looks = 0
    client = TestClient(service["app"])

    def items(address):
        return client.get(address).json()["items"]

    assert items("/users/7?n=3") == first.recommend(7, 3)[0].tolist()
    assert items("/visitor?item=1&item=5") == first.recommend_for([1, 5])[0].tolist()
    assert items("/users/nobody") == items("/visitor") == first.recommend_for([])[0].tolist()
    assert client.get("/visitor?item=1&value=-1").status_code == 422
    assert client.get("/users/7?n=0").status_code == 422

    first.fold_in(gnlr.Observations(["nobody"] * 3, [2, 6, 10])).save(path)
    swapped = items("/users/nobody?n=3")
    assert (np.array(swapped) % 4).tolist() == [2, 2, 2]
    (tmp_path / "damaged").write_bytes(path.read_bytes()[:999])
    (tmp_path / "damaged").replace(path)
    assert items("/users/nobody?n=3") == swapped
    assert "the model stays as it was" in caplog.text

    first.fold_in(gnlr.Observations(["a/b"] * 3, [1, 5, 9])).save(tmp_path / "next.npz")
    with path.open("r+b") as file:  # as `cp` writes
        file.truncate()
        assert items("/users/nobody?n=3") == swapped
        file.write((tmp_path / "next.npz").read_bytes())
    assert (np.array(items("/users/a/b?n=3")) % 4).tolist() == [1, 1, 1]

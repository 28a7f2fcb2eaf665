import json

import numpy as np
import pytest

import gnlr
from tests.problems import EXPLICIT_METHODS, low_rank, sampled

DATA = sampled(low_rank(30, 20, 2) + 3, 0.6, noise=0.1)


class Crash(Exception):
    pass


def crash_after(iterations):
    def callback(model):
        if model.result.iterations == iterations:
            raise Crash

    return callback


@pytest.mark.parametrize("method", [*EXPLICIT_METHODS, gnlr.solvers.ADMMGN(option=2)], ids=str)
def test_a_rerun_goes_on_to_the_same_bits(backend, method, tmp_path):
    settings = {"rank": 2, "method": method, "tol": 0, "max_iter": 6, "device": backend}
    with pytest.raises(Crash):
        gnlr.complete(DATA, checkpoint=tmp_path / "c", callback=crash_after(4), **settings)
    redone = []
    settings["callback"] = lambda model: redone.append(model.result.iterations)
    resumed = gnlr.complete(DATA, checkpoint=tmp_path / "c", **settings)._arrays()
    assert redone == [4, 5, 6]
    for name, array in gnlr.complete(DATA, **settings)._arrays().items():
        assert name == "seconds" or (resumed[name] == array).all(), name


@pytest.mark.parametrize("method", ["vb", "varpro"])
def test_a_finished_fit_is_not_done_again(method, tmp_path):
    first = gnlr.complete(DATA, 2, method=method, checkpoint=tmp_path / "c")
    again = gnlr.complete(DATA, 2, method=method, checkpoint=tmp_path / "c", callback=pytest.fail)
    assert again.result.converged
    np.testing.assert_array_equal(again.to_dense(), first.to_dense())


def swapped(matrix):
    changed, (first, second) = matrix.copy(), np.flatnonzero(~np.isnan(matrix))[:2]
    changed.flat[[first, second]] = changed.flat[[second, first]]
    return changed


@pytest.mark.parametrize(
    "change",
    [
        {"data": swapped(DATA)},
        {"rank": 3},
        {"method": "als"},
        {"reg": 2},
        {"seed": 1},
        {"biases": False},
        {"dtype": "float32"},
    ],
    ids=lambda change: next(iter(change)),
)
def test_another_fits_checkpoint_is_refused_and_kept(change, tmp_path):
    settings = {"data": DATA, "rank": 2, "checkpoint": tmp_path / "c"}
    gnlr.complete(**settings)
    before = (tmp_path / "c").read_bytes()
    with pytest.raises(gnlr.InputError, match=f"differs in its {next(iter(change))}"):
        gnlr.complete(**settings | change)
    assert (tmp_path / "c").read_bytes() == before


def test_other_files_are_neither_taken_for_one_nor_overwritten(tmp_path):
    gnlr.complete(DATA, 2, checkpoint=tmp_path / "c").save(tmp_path / "model")
    whole = (tmp_path / "c").read_bytes()
    number = np.load(tmp_path / "c")["state.factors.U"][5].tobytes()
    (tmp_path / "text").write_text("1,2,3\n")
    (tmp_path / "cut").write_bytes(whole[:-100])
    (tmp_path / "flipped").write_bytes(whole.replace(number, number[::-1]))
    causes = {"model": "not a gnlr checkpoint", "text": "not a gnlr checkpoint"}
    causes |= {"cut": "damaged", "flipped": "damaged", "no/folder": "cannot write"}
    for name, cause in causes.items():
        with pytest.raises(gnlr.InputError, match=cause):
            gnlr.complete(DATA, 2, checkpoint=tmp_path / name)
    with pytest.raises(gnlr.InputError, match="is a checkpoint, not a model"):
        gnlr.load(tmp_path / "c")


def test_the_flag(command, tmp_path):
    np.save(tmp_path / "m.npy", DATA)
    words = "fit", tmp_path / "m.npy", "--rank", 2, "--json"
    assert command(*words, "--checkpoint", tmp_path / "c", "--max-iter", 2)[0] == 0
    resumed, unbroken = (
        json.loads(command(*words, *more)[1]) for more in (("--checkpoint", tmp_path / "c"), ())
    )
    assert resumed["train_rmse"] == unbroken["train_rmse"]
    assert "different files" in command(*words, "--checkpoint", "same", "-o", "same")[2]
    assert "over the input" in command(*words, "--checkpoint", tmp_path / "m.npy")[2]

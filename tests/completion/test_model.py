import os
import pickle

import numpy as np
import pytest

import gnlr
from gnlr.storage.archive import FORMAT_VERSION
from tests.problems import low_rank, sampled

DATA = sampled(low_rank(12, 9, 2) + 3, 0.6, noise=0.1)
USERS, ITEMS = np.arange(12) * 10 + 2, np.array(list("abcdefghi"))
NEWCOMER = gnlr.Observations([7, 7], ["c", "a"], [4.0, 1.0])


def make_model(**settings):
    rows, cols = np.nonzero(~np.isnan(DATA))
    data = gnlr.Observations(USERS[rows], ITEMS[cols], DATA[rows, cols])
    return gnlr.complete(data, 2, tol=0, max_iter=5, **settings)


@pytest.fixture(params=[True, False], ids=["biases", "no biases"])
def model(request, backend):
    return make_model(biases=request.param, device=backend)


def test_predict_is_the_dense_matrix_by_id(model):
    dense = model.to_dense()
    np.testing.assert_allclose(model.predict(USERS[:, None], ITEMS), dense)
    np.testing.assert_allclose(model.predict([42, 2], ["b", "i"]), dense[[4, 0], [1, 8]])
    assert model.predict("42", "b") == pytest.approx(dense[4, 1])
    np.testing.assert_allclose(model.predict(2, ITEMS, clip=(2.9, 3)), dense[0].clip(2.9, 3))
    assert model.predict([], []).shape == (0,)


def test_without_biases_the_model_is_the_product_of_its_factors():
    model = make_model(biases=False)
    np.testing.assert_allclose(model.to_dense(), model.result.U @ model.result.V.T)


def test_unknown_ids_get_the_mean_and_the_known_bias(backend, tmp_path):
    model = make_model(device=backend)
    model.save(tmp_path / "model.npz")
    with np.load(tmp_path / "model.npz") as saved:
        expected = np.nanmean(DATA) + np.array([saved["col_bias"][1], saved["row_bias"][0], 0])
    with pytest.warns(UserWarning, match="3 of 3 pairs") as caught:
        np.testing.assert_allclose(model.predict([3, 2, -1], ["b", "bb", "z"]), expected)
    assert len(caught) == 1


@pytest.mark.parametrize("n", [1, 3, 100])
def test_recommend_ranks_the_unseen_columns(model, n):
    dense = model.to_dense()
    for row, (ids, scores) in enumerate(zip(*model.recommend(USERS, n=n), strict=True)):
        best = [column for column in np.argsort(-dense[row]) if np.isnan(DATA[row, column])][:n]
        assert ids.tolist() == ITEMS[best].tolist()
        np.testing.assert_allclose(scores, dense[row, best])


def test_recommend_for_one_row_and_for_a_stranger(model):
    assert model.recommend(42, n=2)[0].tolist() == model.recommend([42], n=2)[0][0].tolist()
    with pytest.warns(UserWarning, match="1 of 1 row ids"):
        assert len(model.recommend(5, n=100)[0]) == len(ITEMS)


def test_a_model_comes_back_whole_from_a_file_or_a_pickle(model, backend, tmp_path):
    model.save(tmp_path / "model")
    pickle.loads(pickle.dumps(model)).save(tmp_path / "pickled")
    for name in ("model", "pickled"):
        copy = gnlr.load(tmp_path / name, device=backend)  # since each device rounds in its own way
        np.testing.assert_array_equal(copy.to_dense(), model.to_dense())
        np.testing.assert_equal(copy.recommend(USERS)[0], model.recommend(USERS)[0])
        np.testing.assert_equal(*(m.predict(USERS, "a", return_std=True) for m in (copy, model)))
        np.testing.assert_allclose(*(m.fold_in(NEWCOMER).to_dense() for m in (copy, model)))
        np.testing.assert_equal(vars(copy.result), vars(model.result))
        assert (copy.row_ids.tolist(), copy.col_ids.tolist()) == (list(USERS), list(ITEMS))


def test_a_failed_save_leaves_the_old_file_and_no_other(tmp_path, monkeypatch):
    def disk_full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "model.npz").write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(gnlr.InputError, match="No space left"):
        make_model().save(tmp_path / "model.npz")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_every_truncation_is_refused(tmp_path):
    path = tmp_path / "model.npz"
    make_model().save(path)
    whole = path.read_bytes()
    for length in range(0, len(whole), 97):
        path.write_bytes(whole[:length])
        with pytest.raises(gnlr.InputError, match="truncated"):
            gnlr.load(path)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": FORMAT_VERSION + 1}, "newer gnlr"),
        ({"format_version": None}, "not a gnlr model"),
        ({"V": None}, "no array 'V'"),
        ({"U": np.zeros((3, 2))}, "'U' has the type"),
        ({"U": np.full((12, 2), np.nan)}, "not finite"),
        ({"row_ids": USERS[::-1]}, "out of order"),
        ({"seen_columns": np.full((~np.isnan(DATA)).sum(), 9)}, "observed cells"),
        ({"status": np.array([print], object)}, "damaged"),
    ],
)
def test_bad_model_files(tmp_path, change, cause):
    path = tmp_path / "model.npz"
    make_model().save(path)
    with np.load(path) as saved:
        arrays = dict(saved) | change
    np.savez(path, **{name: array for name, array in arrays.items() if array is not None})
    with pytest.raises(gnlr.InputError, match=cause):
        gnlr.load(path)


def test_bad_questions():
    model = make_model()
    with pytest.raises(gnlr.InputError, match="lengths differ"):
        model.predict([2, 12], ["a", "b", "c"])
    with pytest.raises(gnlr.InputError, match="clip"):
        model.predict(2, "a", clip=(5, 1))
    with pytest.raises(gnlr.InputError, match="n must be"):
        model.recommend([2], n=0)


def test_a_dense_matrix_too_large_for_memory_is_refused():
    data = gnlr.Observations([0, 0], [0, 1], [1, 2], shape=(10**6, 10**6))
    with pytest.raises(gnlr.InputError, match=r"4,000\.00 GB"):
        gnlr.complete(data, 1, method="als").to_dense()

"""New rows and columns, and standard deviations."""

import pickle

import numpy as np
import pytest

import gnlr
from tests.problems import error, low_rank, sampled

TRUTH = 10 * low_rank(120, 40, 2) + 30
DATA = sampled(TRUTH, 0.5, noise=1.0)


def observed(matrix, ids=None, **more):
    rows, cols = np.nonzero(~np.isnan(matrix))
    return gnlr.Observations(
        rows if ids is None else np.array(ids)[rows], cols, matrix[rows, cols], **more
    )


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"biases": False},
        {"reg": 2},
        {"method": "als"},
        {"method": "gn"},
        {"method": "varpro"},
    ],
    ids=str,
)
@pytest.mark.parametrize("weighted", [False, True])
def test_a_known_row_folds_in_where_it_was_trained(settings, weighted):
    weights = np.random.default_rng(0).uniform(1, 9, np.isfinite(DATA).sum()) if weighted else None
    data = observed(DATA, weights=weights)
    model = gnlr.complete(data, 3, **{"tol": 0, "max_iter": 300} | settings)
    assert abs(model.fold_in(data).to_dense() - model.to_dense()).max() < 0.1


def test_new_rows_are_predicted_and_the_old_model_is_untouched(backend):
    model = gnlr.complete(DATA[:100], 2, device=backend)
    before, ids = (
        model.to_dense(),
        np.arange(-10, 190, 10) * 100 + 500_001 * (np.arange(20) % 2) - 7,
    )
    larger = model.fold_in(observed(DATA[100:], ids))
    assert np.std(larger.predict(ids[:, None], np.arange(40)) - TRUTH[100:]) < 0.6
    np.testing.assert_array_equal(model.to_dense(), before)
    np.testing.assert_allclose(larger.predict(np.arange(100)[:, None], np.arange(40)), before)
    for row, best in zip(DATA, larger.recommend([*range(100), *ids], n=40)[0], strict=True):
        assert sorted(best) == np.flatnonzero(np.isnan(row)).tolist()


@pytest.mark.parametrize("settings", [{}, {"method": "als", "reg": 5}, {"method": "gn"}], ids=str)
def test_new_columns_are_predicted_and_the_rows_stay(backend, settings):
    model = gnlr.complete(DATA[:, :34], 3, device=backend, **settings)
    newcomers = np.where(np.arange(40) < 34, np.nan, DATA)
    larger = model.fold_in(newcomers)
    np.testing.assert_allclose(larger.to_dense()[:, :34], model.to_dense())
    assert np.std(larger.to_dense()[:, 34:] - TRUTH[:, 34:]) < 0.6
    for row, best in zip(DATA, larger.recommend(range(120), n=40)[0], strict=True):
        assert sorted(best) == np.flatnonzero(np.isnan(row)).tolist()


def test_a_column_folds_in_where_it_was_trained_also_after_saving():
    model = pickle.loads(pickle.dumps(gnlr.complete(DATA, 3, tol=0, max_iter=300)))
    (rows,) = np.nonzero(np.isfinite(DATA[:, 5]))
    larger = model.fold_in(gnlr.Observations(rows, ["twin"] * len(rows), DATA[rows, 5]))
    twin, original = (larger.predict(np.arange(120), col, return_std=True) for col in ("twin", 5))
    np.testing.assert_allclose(twin, original, atol=0.02)


def test_a_new_row_whose_only_columns_are_new():
    data = DATA.copy()
    data[-1, :25] = np.nan
    model = gnlr.complete(data[:-1, :25], 2)
    data[:, :25] = np.nan
    assert error(model.fold_in(data).to_dense()[-1], TRUTH[-1]) < 0.05


def test_text_ids_join_integer_ones(tmp_path):
    model = gnlr.complete(DATA[:100], 2)
    assert model.fold_in(observed(DATA[100:101], ["500"])).row_ids.tolist() == [*range(100), 500]
    model.fold_in(observed(DATA[100:102], ["Zoë", "007"])).save(tmp_path / "m.npz")
    larger = gnlr.load(tmp_path / "m.npz")
    assert larger.predict(7, 3) == pytest.approx(model.predict(7, 3))
    assert error(larger.predict("007", np.arange(40)), TRUTH[101]) < 0.05
    for name, row in (("Zoë", 100), (20, 20)):
        assert (
            sorted(larger.recommend(name, n=40)[0]) == np.flatnonzero(np.isnan(DATA[row])).tolist()
        )


def test_strangers_and_impossible_models():
    model = gnlr.complete(DATA, 2)
    with pytest.raises(gnlr.InputError, match="none of the new cells"):
        model.fold_in(gnlr.Observations([500], [99], [30]))
    robust = gnlr.complete(DATA, 3, method="gn", loss="huber")
    with pytest.raises(gnlr.InputError, match="least squares"):
        robust.fold_in(DATA)
    with pytest.raises(gnlr.InputError, match="'vb'"):
        robust.predict(0, 0, return_std=True)


def test_deviations_match_the_errors_and_grow_as_less_is_known(backend):
    model, hidden = gnlr.complete(DATA, 2, device=backend), np.nonzero(np.isnan(DATA))
    mean, std = model.predict(*hidden, return_std=True)
    fresh = TRUTH[hidden] + np.random.default_rng(9).normal(size=len(mean))
    assert np.std((fresh - mean) / std) == pytest.approx(1, abs=0.07)
    larger = model.fold_in(gnlr.Observations([500], [0], [30]))
    with pytest.warns(UserWarning, match="not in the model"):
        known, scant, stranger = larger.predict(
            [[0], [500], [501]], np.arange(40), return_std=True
        )[1].mean(axis=1)
    assert known < scant < stranger

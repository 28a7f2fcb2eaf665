"""Features of rows and columns."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse

import gnlr
from gnlr.backend import Pattern
from gnlr.completion.terms.regression import FIRST_FEATURE_SHARE, Design, blank, improved
from tests.problems import clicks, films, sampled

TRUTH, TABLE = films()
FRAME, OLD = pd.DataFrame(TABLE), 75  # the films from OLD on have no ratings
RATINGS = sampled(TRUTH[:, :OLD], 0.3, noise=0.3)
USERS = np.arange(120)[:, None]


def cold_error(model):
    """As a share of that of each row's mean."""
    errors = model.predict(USERS, np.arange(OLD, 90)) - TRUTH[:, OLD:]
    return np.std(errors) / np.std(TRUTH[:, OLD:] - TRUTH.mean(axis=1, keepdims=True))


def test_the_steps_reach_the_dense_ridge_regression(backend):
    rng = np.random.default_rng(0)
    X = scipy.sparse.csr_array(rng.normal(size=(30, 6)) * (rng.random((30, 6)) < 0.5))
    trust, measured = rng.random((30, 2)), rng.normal(size=(30, 2))
    pattern = backend.place(Pattern(X.indptr.astype(np.int64), X.indices, X.shape))
    design = Design(
        backend, pattern, backend.asarray(X.data), backend.asarray([0, 0, 0, 1, 1, 2], np.int32)
    )
    given = map(backend.asarray, (trust, trust * measured, np.ones((1, 2))))
    found = backend.to_host(improved(design, blank(design, 2), *given, False, 8).coefficients)
    for k in range(2):
        weighted = X.toarray().T * trust[:, k]
        expected = np.linalg.solve(
            weighted @ X + np.eye(6) / FIRST_FEATURE_SHARE, weighted @ measured[:, k]
        )
        np.testing.assert_allclose(found[:, k], expected, atol=1e-9)


@pytest.mark.parametrize("settings", [{"rank": 4}, {"rank": 8}, {"rank": 4, "reg": 1}], ids=str)
def test_films_with_no_ratings_are_predicted(backend, settings):
    model = gnlr.complete(RATINGS, col_features=FRAME, device=backend, **settings)
    assert cold_error(model) < 0.3
    assert set(model.recommend(0, 90)[0]) >= set(range(OLD, 90))
    std = model.predict(USERS, np.arange(90), return_std=True)[1].mean(axis=0)
    assert std[:OLD].mean() < std[OLD:].min()


def test_rows_are_as_columns():
    model = gnlr.complete(RATINGS.T, 4, row_features=FRAME)
    assert np.std(model.to_dense()[OLD:].T - TRUTH[:, OLD:]) < 0.3 * np.std(TRUTH)


def test_features_help_scant_data_and_random_ones_cost_nothing():
    scant, rng = sampled(TRUTH, 0.08, noise=0.5), np.random.default_rng(0)
    noise = pd.DataFrame(
        {"id": range(90), "a": rng.random(90), "b": rng.choice(list("abcdefg"), 90)}
    )
    helped, plain, useless = (
        np.std(gnlr.complete(scant, 4, col_features=each).to_dense() - TRUTH)
        for each in (FRAME, None, noise)
    )
    assert helped < 0.95 * plain
    assert useless < 1.02 * plain


def test_every_form_of_a_table(tmp_path):
    expected = gnlr.complete(RATINGS, 4, col_features=FRAME).to_dense()
    lists = FRAME.assign(genres=[each.split("|") for each in FRAME.genres])
    FRAME.to_csv(tmp_path / "a.csv")
    FRAME.to_excel(tmp_path / "b.xlsx", index=False)
    FRAME.round(2).to_csv(
        tmp_path / "c.csv", sep=";", decimal=",", index=False, encoding="utf-8-sig"
    )
    (tmp_path / "d.dat").write_text(
        "".join("::".join(map(str, row)) + "\n" for row in FRAME.to_numpy())
    )
    pl.DataFrame(lists.to_dict("list")).write_parquet(tmp_path / "e.parquet")
    frames = FRAME[::-1], FRAME.set_index("film"), pl.DataFrame(TABLE), lists
    for source in (*frames, FRAME.assign(budget=FRAME.budget * 1e30), *tmp_path.iterdir()):
        model = gnlr.complete(RATINGS, 4, col_features=source)
        np.testing.assert_allclose(model.to_dense(), expected, atol=1e-3, err_msg=str(source))


def test_matrices_gaps_and_ids_with_no_features():
    flags = FRAME.genres.str.get_dummies().to_numpy()
    dense = np.column_stack([flags, FRAME.budget])
    dense[:5] = np.nan
    sparse = scipy.sparse.csr_array(
        np.column_stack([flags, pd.get_dummies(pd.qcut(FRAME.budget, 6))])
    )
    wide = scipy.sparse.hstack([sparse, scipy.sparse.csr_array((90, 30_000))])
    for source, limit in ((dense, 0.35), (FRAME[5:], 0.35), (wide, 0.55)):
        assert cold_error(gnlr.complete(RATINGS, 4, col_features=source)) < limit


def test_unique_text_is_named_and_a_year_is_taken_from_a_title():
    years = (1900 + 10 * np.log10(FRAME.budget)).astype(int)
    titles = [f"Film, Part {k} ({year})" for k, year in enumerate(years)]
    frame = FRAME.drop(columns="budget").assign(title=titles, url=[f"x/{k}" for k in range(90)])
    with pytest.warns(UserWarning, match="one value in 'url', which is ignored"):
        assert cold_error(gnlr.complete(RATINGS, 4, col_features=frame)) < 0.3


def test_new_ids_fold_in_by_their_features_and_then_by_their_cells(backend):
    model = pickle.loads(
        pickle.dumps(gnlr.complete(RATINGS, 4, col_features=FRAME[:OLD], device=backend))
    )
    larger = model.fold_in(col_features=FRAME[OLD:][["film", "budget", "genres"]])
    assert cold_error(larger) < 0.3
    first = gnlr.Observations([0] * 15, range(OLD, 90), TRUTH[0, OLD:])
    at_once, in_turn = model.fold_in(first, col_features=FRAME[OLD:]), larger.fold_in(first)
    np.testing.assert_allclose(at_once.to_dense(), in_turn.to_dense(), atol=1e-9)
    np.testing.assert_allclose(in_turn.to_dense()[:, :OLD], model.to_dense())
    assert cold_error(in_turn) < 0.75 * cold_error(model.fold_in(first))


def test_a_checkpoint_knows_the_features(tmp_path):
    settings = {"col_features": FRAME, "checkpoint": tmp_path / "c"}
    gnlr.complete(RATINGS, 4, tol=0, max_iter=3, **settings)
    resumed, unbroken = (
        gnlr.complete(RATINGS, 4, **settings),
        gnlr.complete(RATINGS, 4, col_features=FRAME),
    )
    np.testing.assert_array_equal(resumed.to_dense(), unbroken.to_dense())
    with pytest.raises(gnlr.InputError, match="differs in its col_features"):
        gnlr.complete(RATINGS, 4, **settings | {"col_features": FRAME[1:]})


def test_new_items_and_users_are_served_from_events(backend):
    rows, columns = (
        pd.DataFrame({"id": range(n), "group": list("abcd") * (n // 4)}) for n in (160, 68)
    )
    method = gnlr.solvers.IALS(rank=6, reg=2, unseen_weight=0.3, popularity=0.1, neighbours=0)
    given = {"row_features": rows, "col_features": columns, "method": method, "device": backend}
    model = pickle.loads(pickle.dumps(gnlr.complete(clicks(), feedback="implicit", **given)))
    for users, items in ((np.arange(150), range(60, 68)), (np.arange(150, 160), None)):
        ids = np.array(model.recommend(users, 2, among=items)[0])
        assert np.mean(ids % 4 == users[:, None] % 4) > 0.98


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "als"}, "als cannot handle col_features; use the method 'vb'"),
        ({"col_features": FRAME.assign(film=FRAME.film + 1000)}, "no id in the first column"),
        ({"col_features": FRAME.assign(film=FRAME.film // 2)}, "one record for each id"),
        ({"col_features": FRAME[["film"]]}, "features after it"),
        ({"col_features": FRAME[["film"]].assign(name="x")}, "has no features"),
        ({"col_features": np.eye(20)}, "a matrix of 20 rows, but there are 75"),
        ({"col_features": {"a": 1}}, "must be a path, a data frame, or a matrix"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(gnlr.InputError, match=message):
        gnlr.complete(RATINGS, 2, **{"col_features": FRAME} | settings)


def test_refusals_of_fold_in():
    model = gnlr.complete(RATINGS, 2, col_features=FRAME)
    for given, message in (
        ({}, "needs data"),
        ({"row_features": FRAME}, "fitted without row_features"),
        ({"col_features": FRAME[["film", "budget"]]}, "the column 'genres'"),
    ):
        with pytest.raises(gnlr.InputError, match=message):
            model.fold_in(**given)

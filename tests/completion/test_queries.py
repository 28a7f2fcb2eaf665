"""Recommending among given columns, similar ids, and `evaluate`, against dense arithmetic."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import mean_absolute_error, ndcg_score, root_mean_squared_error

import gnlr
from gnlr.implicit.reranking import Adjustment
from gnlr.solvers import IALS
from tests.problems import clicks, low_rank, sampled

RATINGS = sampled(low_rank(30, 20, 2) + 3, 0.5, noise=0.1)
MODEL = gnlr.complete(RATINGS, 2)
SETTINGS = IALS(rank=6, reg=2.0, unseen_weight=0.3, popularity=0.1, neighbours=0)

some_columns = st.lists(st.integers(0, 19), max_size=20)
choices = st.none() | some_columns | st.lists(some_columns, min_size=3, max_size=3)


def check(model, rows, n, among, exclude, keep_seen):
    def own(lists, k):
        return lists[k] if lists and isinstance(lists[0], list) else lists

    ids, scores = model.recommend(rows, n, among, exclude, keep_seen, clip=(2, 4))
    for k, row in enumerate(rows):
        allowed = set(range(20) if among is None else own(among, k)) - set(own(exclude, k) or ())
        allowed = [col for col in allowed if keep_seen or np.isnan(RATINGS[row, col])]
        entries = model.to_dense()[row]
        expected = sorted(allowed, key=lambda col: -entries[col])[:n]
        assert ids[k].tolist() == expected
        np.testing.assert_allclose(scores[k], entries[expected].clip(2, 4))


@given(
    st.lists(st.integers(0, 29), min_size=3, max_size=3),
    st.integers(1, 25),
    choices,
    choices,
    st.booleans(),
)
def test_any_mix_of_choices(rows, n, among, exclude, keep_seen):
    check(MODEL, rows, n, among, exclude, keep_seen)


def test_choices_on_every_backend(backend):
    model = gnlr.complete(RATINGS, 2, device=backend)
    check(model, [4, 0, 4], 5, [[1, 2, 3, 9], [], [*range(20)]], [2, 7], False)
    check(model, [4, 0, 4], 5, [1, 2, 3, 9, 11], [[2], [], [9]], True)


def test_the_forms_that_lists_come_in(monkeypatch):
    expected = MODEL.recommend(3, among=[5, 6, 7], keep_seen=True)[0].tolist()
    for among in (
        {5, 6, 7},
        range(5, 8),
        np.array([[7, 6, 5]]),
        pd.Series([5, 6, 7]),
        ["5", "6", "7"],
    ):
        assert MODEL.recommend(3, among=among, keep_seen=True)[0].tolist() == expected
    assert MODEL.recommend(3, among=5, exclude=["unheard of"], keep_seen=True)[0].tolist() == [5]
    with pytest.warns(UserWarning, match="1 of 2 ids in among are not in the model"):
        assert MODEL.recommend(3, among=[5, 99], keep_seen=True)[0].tolist() == [5]
    with pytest.raises(gnlr.InputError, match="2 lists, but there are 3 rows"):
        MODEL.recommend([1, 2, 3], exclude=[[1], [2]])
    rows = np.arange(3000) % 30  # several blocks
    monkeypatch.setattr(type(MODEL._backend), "cache_numbers", 1)
    ids, _ = MODEL.recommend(rows, among=rows[:, None] % 7, keep_seen=True)
    np.testing.assert_array_equal(ids, rows[:, None] % 7)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_short_cut_for_one_row_gives_the_same_lists(monkeypatch, dtype):
    monkeypatch.setattr("gnlr.completion.queries.entries._NUMBERS_AT_ONCE", 0)
    model = gnlr.complete(
        np.sign(clicks(40, 3001)), 37, method=IALS(reg=1, neighbours=0), dtype=dtype
    )
    for choices in ({}, {"n": 4000}, {"keep_seen": True, "exclude": range(0, 3000, 3)}):
        together = model.recommend(range(40), **choices)[1]
        for row in range(40):
            ids, scores = model.recommend(row, **choices)
            np.testing.assert_allclose(scores, together[row], atol=1e-6)
            np.testing.assert_allclose(scores, model.to_dense()[row, ids], atol=1e-6)
    assert (
        len(
            model._entries.shortlist.of(
                model._entries.left(np.array([0]))[0],
                10,
                Adjustment(),
                np.zeros(len(model.col_ids), bool),
            )
        )
        < 300
    )


def test_neighbours_are_of_the_same_group_and_not_rare(backend):
    counts = clicks()
    rare = np.eye(150, 100, dtype=int)  # each seen by one row
    data, method = np.hstack([counts, rare]), IALS(**vars(SETTINGS) | {"rank": 4})
    model = gnlr.complete(data, feedback="implicit", method=method, device=backend)
    for similar in (model.similar_cols, model.similar_rows):
        ids, scores = map(np.array, similar(np.arange(60), 5))
        assert np.mean(ids % 4 == np.arange(60)[:, None] % 4) > 0.98
        assert (ids != np.arange(60)[:, None]).all()
        assert (np.diff(scores) <= 0).all()
    assert np.max(model.similar_cols(np.arange(60), 5)[0]) < 60
    with pytest.warns(UserWarning, match="1 of 2 ids are not in the model"):
        assert list(map(len, model.similar_cols([999, 0], 500)[0])) == [0, 159]


@pytest.mark.filterwarnings("ignore:.*no better than the mean")  # als, with its default penalty
@pytest.mark.parametrize("method", ["gn", "varpro", "als"])
def test_similarity_is_the_discounted_cosine_of_the_singular_factors(method):
    model = gnlr.complete(RATINGS, 3, method=method, biases=False)
    _, values, right = np.linalg.svd(model.to_dense())
    V = right[:3].T * values[:3] ** 0.5
    V /= np.linalg.norm(V, axis=1, keepdims=True)
    counts = np.isfinite(RATINGS).sum(axis=0)
    ids, scores = model.similar_cols(4, 19)
    np.testing.assert_allclose(scores, (V @ V[4] * counts**2 / (counts**2 + 25))[ids], atol=1e-6)


def by_hand(scores, seen, wanted, n):
    rows = wanted.any(axis=1)
    scores, wanted = np.where(seen, -1e9, scores)[rows], wanted[rows]
    lists = np.argsort(-scores, axis=1, kind="stable")[:, :n]
    hits = np.take_along_axis(wanted, lists, axis=1).sum(axis=1)
    places = [1 + np.flatnonzero(row[own]) for row, own in zip(wanted, lists, strict=True)]
    precisions = [sum(k / place for k, place in enumerate(each, 1)) for each in places]
    return {
        "map": np.mean(precisions / np.minimum(wanted.sum(axis=1), n)),
        "mrr": np.mean([1 / each[0] if len(each) else 0 for each in places]),
        "recall": np.mean(hits / wanted.sum(axis=1)),
        "capped_recall": np.mean(hits / np.minimum(wanted.sum(axis=1), n)),
        "precision": np.mean(hits / n),
        "ndcg": ndcg_score(wanted, scores, k=n),
        "hit_rate": np.mean(hits > 0),
        "coverage": len(np.unique(lists)) / scores.shape[1],
    }


@pytest.mark.parametrize("n", [1, 7])
@pytest.mark.parametrize("feedback", ["implicit", "explicit"])
def test_the_figures_are_those_of_scikit_learn(backend, feedback, n):
    counts = clicks()
    cells = np.nonzero(counts)
    rest, held_out = gnlr.Observations(*cells, counts[cells].astype(float)).split(0.1)
    seen, wanted = np.zeros((2, *counts.shape), bool)
    seen[rest.rows, rest.cols], wanted[held_out.rows, held_out.cols] = True, True
    method = SETTINGS if feedback == "implicit" else "als"
    model = gnlr.complete(rest, 6, feedback=feedback, method=method, device=backend)
    popularity = seen.sum(axis=0) - np.arange(60) / 100 + 0 * counts
    left, right = (each.vectors for each in model.embeddings())
    own, baseline = (by_hand(scores, seen, wanted, n) for scores in (left @ right.T, popularity))
    if feedback == "explicit":
        guesses = model.predict(held_out.rows, held_out.cols), [rest.values.mean()] * len(held_out)
        for figures, guess in zip((own, baseline), guesses, strict=True):
            figures["rmse"] = root_mean_squared_error(held_out.values, guess)
            figures["mae"] = mean_absolute_error(held_out.values, guess)
    figures = gnlr.evaluate(model, held_out, n=n)
    assert figures.pop("baseline") == pytest.approx(baseline)
    assert figures == pytest.approx(own)


def test_several_lengths_and_each_row():
    rest, held_out = gnlr.Observations(*np.nonzero(clicks())).split(0.2)
    model = gnlr.complete(rest, method=SETTINGS)
    several = gnlr.evaluate(model, held_out, n=[7, 1, 100], per_row=True)
    for k, n in enumerate([7, 1, 100]):
        single = gnlr.evaluate(model, held_out, n=n, per_row=True)
        for both, one in ((several, single), (several["baseline"], single["baseline"])):
            assert both["coverage"][k] == one["coverage"]
            assert one["rows"].pop("ids").tolist() == sorted(set(held_out.rows))
            for name, each in one["rows"].items():
                assert both[name][k] == pytest.approx(one[name]) == each.mean()
                np.testing.assert_allclose(both["rows"][name][:, k], each)
    own = held_out.cols[held_out.rows == several["rows"]["ids"][3]]
    found = np.isin(own, model.recommend(several["rows"]["ids"][3], 7)[0]).mean()
    assert several["rows"]["recall"][3, 0] == found
    for n in ([], [3, 0], 2.5):
        with pytest.raises(gnlr.InputError, match="n must be a whole number"):
            gnlr.evaluate(model, held_out, n=n)


def test_the_mean_is_the_baseline_of_a_model_with_no_biases():
    model = gnlr.complete(RATINGS, 3, method="gn")
    assert gnlr.evaluate(model, RATINGS)["baseline"]["rmse"] == pytest.approx(np.nanstd(RATINGS))


def test_cells_that_cannot_be_found_count_as_missed():
    model = gnlr.complete(clicks(), feedback="implicit", method=SETTINGS)
    best, seen = model.recommend(0, 1)[0][0], np.flatnonzero(clicks()[0])[0]
    with pytest.warns(UserWarning, match="1 of 3 held-out cells") as caught:
        figures = gnlr.evaluate(model, gnlr.Observations([0, 0, 0], [best, seen, 999]), n=100)
    assert len(caught) == 2
    assert (figures["recall"], figures["precision"]) == pytest.approx((1 / 3, 1 / 100))
    with pytest.raises(gnlr.InputError, match="no column of values"):
        gnlr.evaluate(MODEL, pd.DataFrame({"user": [1], "item": [2]}))


def test_evaluating_holds_no_dense_matrix():
    rng, side = np.random.default_rng(0), 12_000
    rest, held_out = gnlr.Observations(*rng.integers(side, size=(2, 60_000))).split(0.3)
    model = gnlr.complete(rest, feedback="implicit", method=IALS(**vars(SETTINGS) | {"reg": 0.1}))
    tracemalloc.start()
    gnlr.evaluate(model, held_out)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < side**2 / 2


@pytest.mark.parametrize("shape", [(30, 20), (400, 300)])
@pytest.mark.filterwarnings("ignore:.*not in the model")
def test_many_pairs_get_what_each_few_of_them_get(shape):
    model = gnlr.complete(sampled(low_rank(*shape, 2) + 3, 0.5, noise=0.3), 4)
    rng = np.random.default_rng(0)
    rows, cols = (rng.integers(side + 2, size=4000) for side in shape)
    at_once = model.predict(rows, cols, return_std=True)
    pieces = zip(np.split(rows, 8), np.split(cols, 8), strict=True)
    apart = np.hstack([model.predict(*piece, return_std=True) for piece in pieces])
    np.testing.assert_allclose(at_once, apart, rtol=1e-5, atol=1e-5)

"""The terms that re-rank lists of events: neighbours, sequence and trend."""

import functools
import pickle
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gnlr
from gnlr.completion.model import factorization_of
from gnlr.data.history import History
from gnlr.data.observations import unwrap
from gnlr.implicit.popularity import RecentCounts
from gnlr.implicit.search import Search
from gnlr.implicit.terms.neighbours import COSINE_VOTE, NEIGHBOUR_POPULARITY
from gnlr.implicit.terms.sequence import (
    FADING,
    FEW_EVENTS,
    FOLLOWER_POPULARITY,
    PATIENCE,
    STEP_BACK,
    Succession,
)
from gnlr.solvers import IALS
from tests.problems import clicks, news, serials

pytestmark = pytest.mark.filterwarnings("ignore:.*(held-out|no better than popularity)")

FOUR = IALS(rank=6, reg=2.0, unseen_weight=0.3, popularity=0.1)
FIVE = replace(FOUR, neighbours=0.5)
PAST, FUTURE = gnlr.Observations(**news()).split(0.03, by="time")
DAY = 86_400


@functools.cache
def of_news():
    return gnlr.complete(PAST, method=FIVE)


def timeless(data):
    return gnlr.Observations(data.rows, data.cols, data.values)


def all_scores(model, **more):
    ids, scores = model.recommend(model.row_ids, len(model.col_ids), keep_seen=True, **more)
    return np.take_along_axis(np.array(scores), np.argsort(ids), 1)


def history_of(rows, cols, times):
    return History.of(unwrap(gnlr.Observations(rows, cols, times=times)))


def test_neighbours_add_their_dense_formula(backend):
    R = 1.0 * (clicks() > 0)
    model = gnlr.complete(R, method=FIVE, device=backend, tol=0, max_iter=3)
    overlaps = R / R.sum(axis=0) @ R.T
    cosines = overlaps / np.sqrt(np.outer(*[overlaps.diagonal()] * 2))
    votes = (overlaps / R.sum(axis=1) + COSINE_VOTE * cosines**3) * (1 - np.eye(len(R)))
    bonus = 0.5 * votes @ R * (R.sum(axis=0) / R.sum(axis=0).mean()) ** -NEIGHBOUR_POPULARITY
    np.testing.assert_allclose(all_scores(model), model.to_dense() + bonus, atol=1e-5)


def test_neighbours_keep_what_a_low_rank_drops():
    rest, held_out = gnlr.Observations(*np.nonzero(clicks(900, 240, 24))).split(0.2)
    searched, without = (gnlr.complete(rest, 4, method=IALS(neighbours=x)) for x in (None, 0))
    assert (
        gnlr.evaluate(searched, held_out)["ndcg"] > 1.5 * gnlr.evaluate(without, held_out)["ndcg"]
    )
    np.testing.assert_array_equal(searched.to_dense(), without.to_dense())
    np.testing.assert_allclose(all_scores(without), without.to_dense(), atol=1e-6)


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 40)), min_size=1), st.integers(-1, 41))
def test_recent_counts_are_of_earlier_events_alone(events, moment):
    cols, times = np.array(events).T
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("gnlr.implicit.popularity._LEAST_STRIDE", 3)
        found = RecentCounts(history_of(cols % 2, cols, times), 5.0).at(moment)
    weights = (times <= moment) * 0.5 ** ((times[times <= moment].max(initial=0) - times) / 5)
    np.testing.assert_allclose(found, np.bincount(np.unique_inverse(cols)[1], weights), rtol=1e-5)


def test_followers_are_their_dense_formula():
    rng = np.random.default_rng(0)
    rows, cols, times = rng.integers(5, size=200), rng.integers(9, size=200), rng.permutation(200)
    history, expected = history_of(rows, cols, times), np.zeros((9, 9))
    for row in range(5):
        own = sorted(zip(times[rows == row], cols[rows == row], strict=True))
        for k, (then, first) in enumerate(own):
            for steps, (now, second) in enumerate(own[k + 1 : k + 13]):
                age = (now - then) / (PATIENCE * history.usual_wait)
                expected[first, second] += STEP_BACK**steps * (1 + age) ** -FADING
    counts = np.bincount(cols) + FEW_EVENTS
    (links, values), found = Succession.of(history).followers, np.zeros((9, 9))
    found[np.repeat(range(9), links.counts), links.indices] = values
    np.testing.assert_allclose(
        found, expected / np.outer(counts, counts**FOLLOWER_POPULARITY), 1e-4
    )


def test_the_trend_beats_recent_popularity_which_beats_the_timeless_model():
    model = of_news()
    figures = gnlr.evaluate(model, FUTURE, n=3)
    plain = gnlr.evaluate(gnlr.complete(timeless(PAST), method=FIVE), FUTURE, n=3)
    assert figures["ndcg"] > 1.2 * figures["baseline"]["ndcg"] > 3 * plain["ndcg"]
    assert DAY / 4 < factorization_of(model).history.half_life < 8 * DAY


def test_the_baseline_is_recent_popularity_at_each_rows_first_event():
    events = news()
    is_held = events["rows"] % 10 == 0
    rest, held = ({name: x[mask] for name, x in events.items()} for mask in (~is_held, is_held))
    model, hits = gnlr.complete(gnlr.Observations(**rest), method=FIVE), []
    for row in np.unique(held["rows"]):
        ages = held["times"][held["rows"] == row].min() - rest["times"]
        weights = 0.5 ** (ages[ages >= 0] / factorization_of(model).history.half_life)
        best = np.bincount(rest["cols"][ages >= 0], weights, minlength=1).argmax()
        hits.append(best in held["cols"][held["rows"] == row])
    found = gnlr.evaluate(model, gnlr.Observations(**held), n=1, per_row=True)["baseline"]
    assert found["rows"]["hit_rate"].tolist() == hits


def test_lists_follow_the_moment_of_asking():
    model, days = of_news(), np.array([20, 60, 100])
    ids, scores = model.recommend([4, 4, 4], 3, times=1.7e9 + DAY * days)
    assert all(
        day - 12 < each.min() and each.max() <= day for day, each in zip(days, ids, strict=True)
    )
    date = np.datetime64(int(1.7e9 + DAY * 60), "s")
    np.testing.assert_allclose(model.recommend(4, 3, times=str(date))[1], scores[1], rtol=1e-5)
    for times in (PAST.times.max(), np.nan):
        np.testing.assert_array_equal(all_scores(model, times=times), all_scores(model))
    assert np.isfinite(all_scores(model, times=0)).all()


def test_what_a_row_did_just_before_counts_and_then_fades():
    rest, last = gnlr.Observations(**serials()).split(by="last")
    model = gnlr.complete(rest, 8)
    assert gnlr.evaluate(model, last, n=1)["hit_rate"] > 0.9
    later = np.concat(model.recommend(last.rows, 1, times=last.times + 1000 * DAY)[0])
    assert np.mean(later == last.cols) < 0.6
    assert model.recommend_for([40, 41, 7, 8], 1)[0] == 9
    assert model.recommend_for([7, 8, 40, 41], 1)[0] == 42


def test_times_that_say_nothing_do_no_harm():
    rows, cols = np.nonzero(clicks(900, 240, 8))
    times = np.random.default_rng(0).integers(1e9, 1.1e9, len(rows))
    past, future = gnlr.Observations(rows, cols, times=times).split(0.2, by="time")
    timed, plain = (gnlr.complete(x, 8, feedback="implicit") for x in (past, timeless(past)))
    assert gnlr.evaluate(timed, future)["ndcg"] > 0.98 * gnlr.evaluate(plain, future)["ndcg"]
    assert "sequence" not in factorization_of(timed).term_names


def test_every_way_to_a_list_has_the_same_scores(monkeypatch):
    expected = all_scores(of_news())
    monkeypatch.setattr("gnlr.completion.queries.entries._NUMBERS_AT_ONCE", 64)
    model = pickle.loads(pickle.dumps(of_news()))
    assert model._entries.shortlist
    for among in (None, [110, 3, 114], range(0, 120, 2)):
        ids, scores = model.recommend(9, 3, among, exclude=[112], keep_seen=True)
        allowed = np.isin(model.col_ids, model.col_ids if among is None else among)
        own = np.where(allowed & (model.col_ids != 112), expected[9], -np.inf)
        assert ids.tolist() == model.col_ids[np.argsort(-own)[:3]].tolist()
        np.testing.assert_allclose(scores, np.sort(own)[::-1][:3], rtol=1e-4, atol=1e-6)


def test_folding_in_events_moves_the_trend_but_only_once():
    model, readers = of_news(), np.arange(0, 200, 2)
    rush = gnlr.Observations(readers, [-7] * 100, times=PAST.times.max() + DAY + readers)
    later = model.fold_in(rush)
    assert later.recommend(300, 1)[0] == -7
    sizes = (factorization_of(x).history.pattern.size for x in (later.fold_in(rush), later, model))
    assert np.diff(list(sizes)).tolist() == [0, -100]
    then = {"times": 1.7e9 + 50 * DAY, "n": 3}
    assert later.recommend(301, **then)[0].tolist() == model.recommend(301, **then)[0].tolist()


@pytest.mark.parametrize("events", [news(), serials()])
def test_the_terms_are_saved_resumed_and_gone_on_from(events, tmp_path, monkeypatch):
    data, settings = gnlr.Observations(**events), {"tol": 0, "checkpoint": tmp_path / "c.npz"}
    whole = gnlr.complete(data, 6, tol=0, max_iter=5)
    whole.save(tmp_path / "m.npz")
    for again in (gnlr.complete(data, init=whole), gnlr.complete(data, method=whole.settings)):
        assert again.settings == whole.settings
        assert {"trend", "sequence"} & {*factorization_of(again).term_names}
    gnlr.complete(data, 6, max_iter=3, **settings)
    monkeypatch.delattr(Search, "judged_factors")
    for other in (gnlr.load(tmp_path / "m.npz"), gnlr.complete(data, 6, max_iter=5, **settings)):
        np.testing.assert_array_equal(all_scores(other), all_scores(whole))


def test_four_settings_leave_the_neighbours_and_the_times_to_be_weighed():
    model = gnlr.complete(PAST, method=FOUR)
    assert replace(model.settings, neighbours=None) == FOUR
    found, expected = (gnlr.evaluate(each, FUTURE)["ndcg"] for each in (model, of_news()))
    assert found == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("size", [1, 3, 40, 3000])
@pytest.mark.parametrize("moments", [1, 2, 10**9])
def test_any_log_gives_finite_lists(size, moments):
    rng = np.random.default_rng(0)
    rows, cols = rng.integers(size // 4 + 1, size=(2, size))
    model = gnlr.complete(gnlr.Observations(rows, cols, times=rng.integers(moments, size=size)), 1)
    assert np.isfinite(all_scores(model)).all()


def test_times_that_would_be_ignored_are_refused():
    with pytest.raises(gnlr.InputError, match="give recommend the times"):
        of_news().predict(1, 1, times=0)
    with pytest.raises(gnlr.InputError, match="2 times, but 3 rows"):
        of_news().recommend([1, 2, 3], times=[0, 1])
    with pytest.raises(gnlr.InputError, match="fitted without any"):
        gnlr.complete(clicks(), method=FOUR).recommend(1, times=0)


def test_the_next_film(real_data):
    ratings = gnlr.read(real_data / "ml-100k/u.data", time=True)
    rest, last = gnlr.Observations(ratings.rows, ratings.cols, times=ratings.times).split(by="last")
    assert gnlr.evaluate(gnlr.complete(rest), last)["ndcg"] > 0.105


def test_the_next_hours_of_news(real_data):
    log = pl.read_parquet(real_data / "globo/clicks.parquet")
    hours = (pl.col("timestamp") - pl.col("timestamp").min()) / 3.6e6
    data = gnlr.read(log.filter(hours.is_between(48, 63)), time=True)
    past, future = data.split(at=log["timestamp"].min() + 60 * 3_600_000)
    figures = gnlr.evaluate(gnlr.complete(past, 64), future)
    assert figures["ndcg"] > 1.01 * figures["baseline"]["ndcg"] > 0.33

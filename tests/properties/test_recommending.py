"""Lists, updates and forgetting are held to their properties, on data that is drawn from seeds."""

import functools
import json
import uuid

import numpy as np
import pandas as pd
import pytest

import gnlr
from gnlr.solvers import IALS

pytestmark = pytest.mark.filterwarnings("ignore:.*(not in the model|count as missed|not determine)")

SETTINGS = IALS(rank=12, reg=3.0, unseen_weight=0.3, popularity=0.0, neighbours=0)


@functools.cache
def reviews():
    """Fame has a long tail, and is unrelated to quality. Each user keeps to one of four shelves."""
    rng = np.random.default_rng(0)
    fame = np.arange(5, 505.0) ** -0.9
    users = rng.integers(500, size=12_000)
    items = 4 * rng.choice(500, len(users), p=fame / fame.sum()) + users % 4
    users, items = np.unique(np.c_[users, items], axis=0).T
    stars = 3.7 + rng.normal(0, 0.6, 2000)[items] + rng.normal(0, 0.7, len(users))
    times = 1.7e9 + rng.integers(10**7, size=len(users))
    frame = {"user": users, "item": items, "rating": np.clip(stars.round(), 1, 5), "time": times}
    return pd.DataFrame(frame).sample(frac=1, random_state=0)


@functools.cache
def news():
    """A story lasts five hours, and those from 205 on are live."""
    rng = np.random.default_rng(1)
    hours = np.sort(rng.uniform(0, 100, 5000))
    readers = rng.integers(400, size=len(hours))
    stories = 2 * (hours.astype(int) - rng.integers(5, size=len(hours))) + readers % 2 + 20
    return pd.DataFrame({"user": readers, "item": stories, "time": np.round(1.7e9 + 3600 * hours)})


@functools.cache
def fitted(name):
    if name == "news":
        return gnlr.complete(news()[:-600], 12)
    return gnlr.complete(gnlr.read(reviews()[:-1500], time=name == "timed reviews"), 4)


def later(name):
    return news()[-600:] if name == "news" else reviews()[-1500:]


def share_that_is_live(model):
    return np.mean(np.concat(model.recommend(np.arange(400), 3)[0]) >= 205)


def found_by_an_index(model, **choices):
    users, items = model.embeddings(**choices)
    lists = model.recommend(users.ids, 10, keep_seen=model.feedback == "explicit", **choices)[0]
    nearest = items.ids[np.argsort(-users.vectors @ items.vectors.T)[:, :30]]
    return np.mean([np.isin(*pair).mean() for pair in zip(lists, nearest, strict=True)])


every_model = pytest.mark.parametrize("name", ["reviews", "timed reviews", "news"])


# Lists


def test_lists_from_ratings_beat_popularity_and_keep_their_scores():
    model = fitted("reviews")
    figures = gnlr.evaluate(model, later("reviews").query("rating >= 4"))
    assert figures["ndcg"] > 2 * figures["baseline"]["ndcg"]
    items, scores = model.recommend(7)
    assert set(items % 4) == {3}
    np.testing.assert_allclose(scores, model.predict(7, items), rtol=1e-5)
    assert model.recommend_for([2, 6, 10], values=[5, 4, 4])[0][0] % 4 == 2
    by_stars = model.recommend(7, keep_seen=True, clip=False, by="rating")[1]
    every = model.predict(7, model.col_ids, clip=False)
    np.testing.assert_allclose(by_stars, np.sort(every)[::-1][:10], rtol=1e-5)


def test_cells_that_were_drawn_at_random_leave_lists_to_the_ratings():
    rng = np.random.default_rng(0)
    stars = np.where(rng.random((200, 80)) < 0.3, rng.integers(1, 4, 80) + rng.integers(3), np.nan)
    model = gnlr.complete(stars + rng.integers(2, size=stars.shape), 2)
    assert model.recommend(3)[0].tolist() == model.recommend(3, by="rating")[0].tolist()


@every_model
def test_an_index_finds_the_lists(name, tmp_path):
    fitted(name).save(tmp_path / "model.npz")
    assert found_by_an_index(gnlr.load(tmp_path / "model.npz", mmap=True)) > 0.95


@pytest.mark.parametrize("hours", [3, 9000])
@pytest.mark.parametrize("count", [1, 50])
def test_one_wrong_clock_does_not_move_now(hours, count):
    ahead = news().time.max() + 3600 * hours + np.arange(count)
    stray = pd.DataFrame({"user": 3, "item": 30 + np.arange(count), "time": ahead})
    model = gnlr.complete(news(), 12)
    for spoilt in (model.fold_in(stray), gnlr.complete(pd.concat([news(), stray]), 12)):
        assert share_that_is_live(spoilt) > 0.95 * share_that_is_live(model) > 0.8


def test_events_use_their_times_and_are_split_by_them():
    rest, held_out = gnlr.read(news()).split(0.1)
    assert rest.times.max() <= held_out.times.min()
    assert gnlr.read(news(), time=False).times is None
    assert gnlr.read(reviews()).times is None


def test_evaluate_reports_what_is_served_where_times_are_steps():
    rng = np.random.default_rng(0)
    lengths = np.minimum(4 + (3 * rng.pareto(1.5, 1200)).astype(int), 80)
    users = np.arange(1200).repeat(lengths)
    steps = np.concat([np.arange(length) for length in lengths])
    items = (
        rng.integers(300, size=1200)[users] + 3 * steps + rng.integers(3, size=len(users))
    ) % 300
    is_last = steps == lengths[users] - 1
    rest, last = (
        gnlr.Observations(users[k], items[k], times=steps[k]) for k in (~is_last, is_last)
    )
    model = gnlr.complete(rest, 12)
    served = np.mean(
        [x in y for x, y in zip(last.cols, model.recommend(last.rows)[0], strict=True)]
    )
    assert served == pytest.approx(gnlr.evaluate(model, last)["hit_rate"], abs=0.002)
    assert served > 0.7


@pytest.mark.parametrize("is_timed", [True, False])
def test_buying_again_is_served_and_judged(is_timed, command, tmp_path):
    rng = np.random.default_rng(0)
    staples = rng.integers(400, size=(300, 8))
    users = np.arange(300).repeat(44)
    usual = staples[users, rng.geometric(0.3, len(users)) % 8]
    items = np.where(rng.random(len(users)) < 0.7, usual, rng.integers(400, size=len(users)))
    log = pd.DataFrame(
        {"user": users, "item": items, "time": 1.7e9 + 1e5 * np.tile(range(44), 300)}
    )
    past, future = (log[k] for k in (log.time < 1.704e9, log.time >= 1.704e9))
    model = gnlr.complete(gnlr.read(past, time=is_timed), 12)
    figures = gnlr.evaluate(model, future, keep_seen=True)

    counts = pd.crosstab(past.user, past.item)
    wanted = pd.crosstab(future.user, future.item).reindex(columns=counts.columns, fill_value=0) > 0
    favourites = np.take_along_axis(wanted.to_numpy(), np.argsort(-counts.to_numpy())[:, :10], 1)
    assert figures["baseline"]["precision"] == pytest.approx(favourites.mean(), rel=0.05)
    assert figures["precision"] > 0.97 * favourites.mean()
    assert model.recommend_for({5: 1, 9: 6}, 1, keep_seen=True)[0] == [9]

    log.to_csv(tmp_path / "log.csv", index=False)
    report = json.loads(command("fit", tmp_path / "log.csv", "--holdout", 0.1, "--json")[1])
    assert report["keep_seen"]["ndcg"] > 5 * report["ndcg"]


def test_no_true_event_makes_a_new_item_worse():
    rng = np.random.default_rng(0)
    kinds = np.array(["lamp", "mug", "rug", "vase", "bell", "comb", "drum", "kite"])
    titles = pd.DataFrame(
        {"item": range(240), "title": [f"{kinds[k % 8]} no. {k}" for k in range(240)]}
    )
    users = np.arange(400).repeat(12)
    items = 8 * rng.integers(30, size=len(users)) + users % 8
    events = pd.DataFrame({"user": users, "item": items}).sample(frac=1, random_state=0)
    old, new = events.query("item < 200"), events.query("item >= 200")

    def precision(model):
        lists = model.recommend(np.arange(400), 3, among=range(200, 240))[0]
        return np.mean(np.array(lists) % 8 == np.arange(400)[:, None] % 8)

    model = gnlr.complete(old, method=SETTINGS, col_features=titles)
    assert precision(model) > 0.99
    for first in (new.groupby("item").head(count) for count in (1, 3)):
        assert precision(model.fold_in(first)) > 0.99
        both = pd.concat([old, first])
        assert precision(gnlr.complete(both, method=SETTINGS, col_features=titles)) > 0.99


def test_held_out_users_are_judged_as_visitors_are():
    rng = np.random.default_rng(0)
    users = rng.integers(300, size=6000)
    rest, held_out = gnlr.Observations(users, 4 * rng.integers(25, size=6000) + users % 4).split(
        0.2, by="rows"
    )
    assert len(set(held_out.rows)) == 60
    assert not set(held_out.rows) & set(rest.rows)
    model = gnlr.complete(rest, method=SETTINGS)
    assert gnlr.evaluate(model, held_out)["precision"] < 0.3
    figures = gnlr.evaluate(model, held_out, n=[2, 20], fold_in=0.8)
    assert figures["capped_recall"][0] > figures["recall"][0]
    assert figures["capped_recall"][1] == figures["recall"][1] > 0.95


# Updates


@every_model
def test_a_repeated_batch_changes_nothing(name):
    once = fitted(name).fold_in(later(name))
    earlier = (news() if name == "news" else reviews())[:900]
    for again in (later(name), later(name)[::3], earlier, earlier[:0]):
        twice = once.fold_in(again)
        np.testing.assert_array_equal(twice.to_dense(), once.to_dense())
        np.testing.assert_array_equal(twice.recommend(5)[1], once.recommend(5)[1])


@every_model
def test_the_order_of_batches_changes_little(name):
    model = fitted(name)
    batch = later(name)[later(name).item.isin(model.col_ids)]
    first, second = batch[::2], batch[1::2]
    one, other = (
        model.fold_in(x).fold_in(y).to_dense() for x, y in ((first, second), (second, first))
    )
    assert np.linalg.norm(one - other) < 0.3 * np.linalg.norm(one - model.to_dense())


def test_the_latest_rating_wins_by_its_time():
    old, new = (reviews()[:1].assign(rating=x, time=y) for x, y in ((1.0, 1.71e9), (5.0, 1.72e9)))
    with pytest.warns(UserWarning, match="repeat"):
        assert gnlr.read(pd.concat([new, old])).values == [5]
    model = fitted("timed reviews")
    for first, second in ((old, new), (new, old)):
        both = model.fold_in(first).fold_in(second)
        np.testing.assert_allclose(both.to_dense(), model.fold_in(new).to_dense(), atol=1e-5)


def test_events_add_up_unless_they_replace():
    model = gnlr.complete(news()[["user", "item"]], method=SETTINGS)

    def of_ada(counts):
        return gnlr.Observations(["Ada"] * len(counts), list(counts), list(counts.values()))

    ada = model.fold_in(of_ada({50: 200, 61: 1}))
    added, whole = ada.fold_in(of_ada({50: 1, 61: 1})), model.fold_in(of_ada({50: 201, 61: 2}))
    np.testing.assert_allclose(added.to_dense(), whole.to_dense(), atol=1e-6)
    replaced = ada.fold_in(of_ada({61: 3}), replace=True)
    np.testing.assert_allclose(
        replaced.to_dense(), model.fold_in(of_ada({61: 3})).to_dense(), atol=1e-6
    )
    assert 50 in replaced.recommend("Ada", 999)[0]


def test_counts_that_were_read_as_ratings_are_still_summed():
    plays = news()[["user", "item"]].assign(plays=np.arange(5000) % 3 + 1)
    with pytest.warns(UserWarning, match="repeat"):
        cells = gnlr.read(plays)
    first, second = (gnlr.complete(each, method=SETTINGS).to_dense() for each in (cells, plays))
    np.testing.assert_array_equal(first, second)


def test_a_second_file_of_baskets_is_new_baskets(tmp_path):
    for day in (0, 1):
        baskets = ([f"good{(k + day + 2 * j) % 20}" for j in range(2 + k % 4)] for k in range(90))
        (tmp_path / f"{day}.csv").write_text("".join(",".join(x) + "\n" for x in baskets))
    model = gnlr.complete(tmp_path / "0.csv", method=SETTINGS)
    assert len(model.fold_in(tmp_path / "1.csv").row_ids) == 180


def test_the_model_that_is_saved_has_the_held_out_cells(command, tmp_path):
    reviews().to_csv(tmp_path / "r.csv", index=False)
    command("fit", tmp_path / "r.csv", "--rank", 4, "--holdout", 0.2, "-o", tmp_path / "m.npz")
    expected = gnlr.complete(tmp_path / "r.csv", 4).to_dense()
    np.testing.assert_array_equal(gnlr.load(tmp_path / "m.npz").to_dense(), expected)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda model: model.without([k == 7 for k in model.row_ids]), "not Booleans"),
        (lambda model: model.without([7, 9999]), "such as 9999, so nothing was forgotten"),
        (
            lambda model: model.recommend_for(pd.Series([50, 50, 52]).value_counts()),
            "may be counts",
        ),
        (lambda model: model.recommend_for([[50, 52], [54]]), "lists of different lengths"),
        (lambda model: model.recommend_for([50, 50], values=[1e308] * 2), "sum is infinite"),
        (
            lambda model: model.predict(np.zeros((10**6, 1), int), np.zeros(10**6, int)),
            "ask for fewer",
        ),
        (lambda model: model.recommend(1, by="rating"), "no ratings to order by"),
    ],
)
def test_what_is_refused(call, cause):
    with pytest.raises(gnlr.InputError, match=cause):
        call(fitted("news"))


def test_a_matrix_of_features_is_not_paired_with_text_by_spelling():
    cells = reviews().assign(item="film" + reviews().item.astype(str))
    with pytest.raises(gnlr.InputError, match="cannot be matched to ids that are text"):
        gnlr.complete(cells, col_features=np.ones((cells.item.nunique(), 2)))


def test_ids_may_be_uuids():
    keys = [uuid.UUID(int=k) for k in range(400)]
    model = gnlr.complete(news().assign(user=[keys[k] for k in news().user]), method=SETTINGS)
    assert model.recommend(keys[7])[0].tolist() == model.recommend(str(keys[7]))[0].tolist()


# Forgetting


def test_nothing_of_a_forgotten_user_stays(tmp_path):
    rng = np.random.default_rng(0)
    cells = reviews().assign(item="film " + reviews().item.astype(str))
    cells.loc[cells.index[cells.user == 7][0], ["item", "time"]] = "own upload", 1_612_345_678
    people = pd.DataFrame({"id": range(500), "income": rng.integers(20_000, 90_000, 500)})
    people.loc[7, "income"] = 987_654
    model = gnlr.complete(gnlr.read(cells, time=True), 4, row_features=people)
    smaller = model.without(7)
    smaller.save(tmp_path / "model.npz")
    content = (tmp_path / "model.npz").read_bytes()
    times = (kind(1_612_345_678).tobytes() for kind in (np.float64, np.uint32))
    assert not any(x in content for x in (b"987654", "own upload".encode("utf-32-le"), *times))
    asked = {"rows": 8, "cols": cells.item[cells.user == 8], "times": cells.time[cells.user == 8]}
    np.testing.assert_array_equal(smaller.predict(**asked), model.predict(**asked))

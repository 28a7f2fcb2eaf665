"""What a live service needs: visitors, daily updates, embeddings, forgetting and mapped files."""

import functools
import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gnlr
from gnlr.completion.model import factorization_of
from gnlr.data.ids import locate
from gnlr.solvers import IALS
from tests.problems import clicks, films, low_rank, news, sampled, serials, sittings

pytestmark = pytest.mark.filterwarnings("ignore:.*no better than popularity")

RATINGS = sampled(low_rank(120, 40, 2) + 3, 0.6, noise=0.3)
PLAIN = IALS(rank=6, reg=2.0, unseen_weight=0.3, popularity=0.1, neighbours=0)
SETTLED = {"tol": 0, "max_iter": 60}
KINDS = {
    "vb": (RATINGS, {"rank": 3}),
    "als": (RATINGS, {"rank": 3, "method": "als"}),
    "gn": (RATINGS, {"rank": 3, "method": "gn"}),
    "binary": (np.sign(RATINGS - 3), {"rank": 3, "likelihood": "binary"}),
    "counts": (np.round(np.exp(RATINGS / 2)), {"rank": 3, "likelihood": "counts"}),
    "huber": (RATINGS, {"rank": 3, "loss": "huber"}),
    "units": (RATINGS * 10.0 ** (np.arange(40) % 4), {"rank": 3}),
    "units of rows": (RATINGS * 10.0 ** (np.arange(120) % 4)[:, None], {"rank": 3}),
    "features": (RATINGS, {"rank": 3, "row_features": np.arange(120)[:, None] % 3}),
    "clicks": (np.where(clicks(120, 40), 1.0, np.nan), {"method": PLAIN}),
}
every_kind = pytest.mark.parametrize("kind", KINDS)


@functools.cache
def model_of(kind):
    data, settings = KINDS[kind]
    return gnlr.complete(data, **SETTLED | settings)


def cells_of(kind, row):
    (cols,) = np.nonzero(np.isfinite(values := KINDS[kind][0][row]))
    return cols, values[cols]


def of_row(id, cols, values):
    return gnlr.Observations([id] * len(cols), cols, values)


def cosines(a, b):
    return np.sum(a * b, axis=1) / np.linalg.norm(a, axis=1) / np.linalg.norm(b, axis=1)


@every_kind
def test_a_visitor_gets_the_list_of_a_row_that_is_folded_in(kind):
    model, (cols, values) = model_of(kind), cells_of(kind, 5)
    expected = model.fold_in(of_row(900, cols, values)).recommend(900, 5, exclude=[1])
    ids, scores = model.recommend_for(cols[::-1], 5, values=values[::-1], exclude=[1])
    assert ids.tolist() == expected[0].tolist()
    np.testing.assert_allclose(scores, expected[1], rtol=1e-4, atol=1e-5)


def test_visitors_of_every_sort(backend):
    method = IALS(**vars(PLAIN) | {"neighbours": 1})
    model = gnlr.complete(clicks(), method=method, device=backend, tol=0, max_iter=4)
    assert (model.recommend_for({1, 5, 9}, 4)[0] % 4 == 1).all()
    twice, counted = (
        model.recommend_for([1, "2", 1]),
        model.recommend_for([1, 2, 3], values=[2, 1, 0]),
    )
    np.testing.assert_allclose(twice, counted)
    assert sorted(model.recommend_for(1, among=[1, 2, 3])[0]) == [2, 3]
    popular = np.argsort(-np.count_nonzero(clicks(), axis=0), kind="stable")[:10].tolist()
    with pytest.warns(UserWarning, match="2 of 2 ids in cols are not in the model"):
        assert model.recommend_for([-1, "x"])[0].tolist() == popular
    assert model.recommend_for([])[0].tolist() == popular


@pytest.mark.parametrize(
    ("kind", "cols", "values", "message"),
    [
        ("vb", [1], None, "needs one of values"),
        ("vb", [1, 2], [3], "2 cols, but values"),
        ("vb", [1], [np.nan], "finite"),
        ("binary", [1], [3], "takes 0 and 1"),
        ("clicks", [1], [-1], "count events"),
        ("clicks", [[1], [2]], None, "one list"),
    ],
)
def test_visitors_that_cannot_be(kind, cols, values, message):
    with pytest.raises(gnlr.InputError, match=message):
        model_of(kind).recommend_for(cols, values=values)


def test_a_visitor_and_a_text_id_copy_nothing():
    ids = 3 * np.arange(200_000)
    for rows in (ids, ids.astype(str)):
        data = gnlr.Observations(rows, ids % 50)
        model = gnlr.complete(data, method=PLAIN, tol=0, max_iter=1)
        for is_traced in (False, True):
            tracemalloc.start() if is_traced else None
            model.recommend_for([1, 2]), model.recommend("6"), model.recommend(6)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < len(ids)


@every_kind
def test_new_cells_are_added_to_what_is_known(kind):
    model, (cols, values) = model_of(kind), cells_of(kind, 4)
    first, rest = (of_row(900, cols[part], values[part]) for part in (np.s_[::2], np.s_[1::2]))
    before, at_once = model.fold_in(first), model.fold_in(of_row(900, cols, values))
    old, added, whole = (x.to_dense()[-1] for x in (before, before.fold_in(rest), at_once))
    assert np.linalg.norm(added - whole) < 0.45 * np.linalg.norm(old - whole)
    assert not np.isin(before.fold_in(rest).recommend(900, 40)[0], cols).any()
    np.testing.assert_array_equal(before.fold_in(rest).to_dense()[:-1], model.to_dense())


def test_adding_is_exact_for_least_squares(backend):
    model = gnlr.complete(RATINGS, 3, method="als", reg=2, device=backend)
    cols, values = cells_of("vb", 5)
    halves = [of_row(900, cols[k::2], values[k::2]) for k in (0, 1)]
    at_once = model.fold_in(of_row(900, cols, values)).to_dense()
    np.testing.assert_allclose(model.fold_in(halves[0]).fold_in(halves[1]).to_dense(), at_once)


def test_a_deviation_shrinks_as_cells_are_added():
    model, (cols, values) = model_of("vb"), cells_of("vb", 5)
    few = model.fold_in(of_row(900, cols[:2], values[:2]))
    more = few.fold_in(of_row(900, cols[2:], values[2:]))
    wide, narrow = (x.predict(900, range(40), return_std=True)[1].mean() for x in (few, more))
    assert 0.25 < narrow < 0.4 < wide


@pytest.mark.parametrize("kind", ["vb", "clicks"])
def test_a_second_batch_teaches_a_new_column_and_spares_its_rows(kind):
    model, (rows,) = model_of(kind), np.nonzero(np.isfinite(values := KINDS[kind][0][:, 7]))
    first, second, both = (
        gnlr.Observations(own, [99] * len(own), values[own]) for own in (rows[:3], rows[3:], rows)
    )
    scant = pickle.loads(pickle.dumps(model.fold_in(first)))
    old, added, whole = (x.to_dense() for x in (scant, scant.fold_in(second), model.fold_in(both)))
    assert abs(added - whole)[:, -1].mean() < 0.4 * abs(old - whole)[:, -1].mean()
    assert min(np.corrcoef(a, b)[0, 1] for a, b in zip(added, whole, strict=True)) > 0.9


def test_new_ratings_with_times_keep_a_taste():
    model = gnlr.complete(gnlr.Observations(**(cells := sittings())), 3)
    one = gnlr.Observations([3], [0], model.predict([3], [0]), times=cells["times"][:1] + 1e9)
    assert abs(model.fold_in(one).to_dense() - model.to_dense()).max() < 0.05


@pytest.mark.parametrize("kind", ["vb", "gn", "units", "units of rows", "clicks"])
def test_embeddings_give_the_lists_in_faiss(kind):
    import faiss  # here, so that the tests for a card need not have it

    model = model_of(kind)
    (row_ids, U), cols = model.embeddings()
    scores = model.predict(row_ids[:, None], cols.ids, clip=False)
    np.testing.assert_allclose(U @ cols.vectors.T, scores, rtol=1e-5, atol=1e-5)
    index = faiss.IndexFlatIP(U.shape[1])
    index.add(cols.vectors)
    found = cols.ids[index.search(U, 3)[1]]
    assert np.mean(found == model.recommend(row_ids, 3, keep_seen=True)[0]) > 0.99


@pytest.mark.parametrize("kind", ["vb", "als", "gn", "clicks"])
def test_embeddings_stay_aligned_from_day_to_day(kind, backend):
    (data, settings), rng = KINDS[kind], np.random.default_rng(0)
    days = rng.integers(30, size=data.shape) + 30 * (np.arange(120) > 115)[:, None]
    settings = settings | {"device": backend, "tol": 0, "max_iter": 6}
    model = gnlr.complete(np.where(days < 27, data, np.nan)[:116], **settings)
    for day in (28, 29, 60):
        earlier = pickle.loads(pickle.dumps(model))
        model = gnlr.complete(np.where(days < day, data, np.nan), init=earlier, **settings)
        for new, old in zip(model.embeddings(), earlier.embeddings(), strict=True):
            assert np.median(cosines(new.vectors[:40, :3], old.vectors[:40, :3])) > 0.95
    rows, cols = model.embeddings()
    np.testing.assert_allclose(rows.vectors @ cols.vectors.T, model.to_dense(), atol=1e-4)


def test_complex_embeddings():
    data = RATINGS * np.exp(1j * np.arange(40))
    first = gnlr.complete(data, 3, method="gn")
    model = pickle.loads(pickle.dumps(gnlr.complete(data, init=first, method="gn")))
    (_, U), (_, V) = model.embeddings()
    np.testing.assert_allclose(U @ V.T, model.to_dense())
    np.testing.assert_allclose(V, first.embeddings()[1].vectors, atol=0.01)


def test_an_explanation_is_that_of_hu_koren_and_volinsky():
    R = 1.0 * (clicks() > 0)
    method = IALS(rank=6, reg=2.0, unseen_weight=0.3, popularity=0, neighbours=0)
    model = gnlr.complete(R, method=method, tol=0, max_iter=200, dtype=float)
    V, (own,) = model.result.V, np.nonzero(R[7])
    A = V[own].T @ V[own] + 0.3 * V.T @ V + 2 * np.eye(6)
    expected = V[own] @ np.linalg.solve(A, V[11])
    ids, contributions = model.explain(7, 11, n=3)
    assert ids.tolist() == own[np.argsort(-expected)[:3]].tolist()
    np.testing.assert_allclose(contributions, np.sort(expected)[::-1][:3], atol=1e-4)


@pytest.mark.parametrize("kind", ["vb", "als", "units", "clicks"])
def test_contributions_add_up(kind, backend):
    data, settings = KINDS[kind]
    model = gnlr.complete(data, tol=0, max_iter=8, device=backend, **settings)
    ids, contributions = model.explain(5, 2, 100)
    with pytest.warns(UserWarning, match="not in the model"):
        own, average = model.predict([5, -1], 2)
    assert sorted(ids) == cells_of(kind, 5)[0].tolist()
    assert contributions.sum() == pytest.approx(own - average * (kind != "clicks"), 0.02, 0.005)
    with pytest.raises(gnlr.InputError, match="col must be one id that the model has, not 99"):
        model.explain(5, 99)


def test_the_ratings_of_a_short_row_are_recovered_to_explain_it():
    model = gnlr.complete(10 * low_rank(120, 40, 8), 8, method="als", reg=3, biases=False)
    cols, values, V = [3, 9, 20, 31], [5.0, -2, 1, 7], model.result.V
    expected = values * (V[cols] @ np.linalg.solve(V[cols].T @ V[cols] + 3 * np.eye(8), V[0]))
    ids, contributions = model.fold_in(of_row(900, cols, values)).explain(900, 0)
    np.testing.assert_allclose(contributions[np.argsort(ids)], expected, rtol=1e-3)


@pytest.mark.parametrize(
    "cells", [sittings(), news(), serials()], ids=["ratings", "news", "serials"]
)
def test_a_file_holds_nothing_of_a_row_that_is_forgotten(cells, tmp_path):
    name = "someone.with.a.long.name@example.org"
    rows = np.where(cells["rows"] == 7, name, cells["rows"].astype(str))
    times = cells["times"] + 0.123 * (rows == name)
    data = gnlr.Observations(**cells | {"rows": rows, "times": times})
    model = gnlr.complete(data, 3, tol=0, max_iter=4)
    model.without(name).save(tmp_path / "m.npz")
    content, smaller = (tmp_path / "m.npz").read_bytes(), gnlr.load(tmp_path / "m.npz")
    traces = np.array(name), model.result.U[-1], *times[rows == name]
    assert not any(each.tobytes() in content for each in traces)
    assert smaller.row_ids.dtype == np.array(model.row_ids[:-1].tolist()).dtype
    at = {"times": cells["times"][:50, None, None]} if "values" in cells else {}
    others = smaller.row_ids[:, None], smaller.col_ids
    np.testing.assert_allclose(
        smaller.predict(*others, **at), model.predict(*others, **at), atol=1e-5
    )
    assert len(smaller.recommend("8")[0]) == 10
    if term := factorization_of(smaller).term("times"):
        owners = np.concat([x.keys >> 34 - x.scale for x in term.scales if x.kind == 0])
        assert set(owners) == set(range(len(smaller.row_ids)))


@every_kind
def test_forgetting_leaves_the_others_as_they_were(kind):
    model = model_of(kind)
    smaller = pickle.loads(pickle.dumps(model.without({3, 4}, cols=0)))
    np.testing.assert_allclose(
        smaller.to_dense(), np.delete(model.to_dense(), [3, 4], 0)[:, 1:], 1e-5, 1e-6
    )
    assert smaller.recommend(5, 40)[0].tolist() == model.recommend(5, 40, exclude=[0])[0].tolist()


def test_forgetting_the_labels_of_a_table_and_what_cannot_be_forgotten():
    frame = pd.DataFrame(
        RATINGS, [f"p{k}" for k in range(120, 0, -1)], [f"q{k}" for k in range(40)]
    )
    model = gnlr.complete(frame, 2)
    smaller = model.without(["p77"])
    assert "p77".encode("utf-32-le") not in pickle.dumps(smaller)
    assert smaller.to_frame().index.tolist() == frame.index.drop("p77").tolist()
    with pytest.raises(gnlr.InputError, match="1 of 1 row ids to forget are not in the model"):
        smaller.without("p77")
    with pytest.raises(gnlr.InputError, match="no column"):
        model.without(cols=frame.columns)


def test_neighbours_among_some_and_of_columns_known_only_by_features():
    truth, table = films()
    model = gnlr.complete(truth[:, :80], 4, col_features=pl.DataFrame(table))
    ids, scores = model.similar_cols(3, 89)
    for among in ([5, 3, 85], range(40)):
        chosen = np.isin(ids, among)
        np.testing.assert_allclose(
            model.similar_cols(3, 89, among), [ids[chosen], scores[chosen]], atol=1e-6
        )
    likeness = np.corrcoef((truth - truth.mean(axis=1, keepdims=True)).T)
    assert likeness[85, model.similar_cols(85, 3)[0]].min() > 0.7


def test_ids_keep_their_types_when_text_joins_them():
    model = model_of("clicks").fold_in(gnlr.Observations([7, 7], ["3", "promo"]))
    for each in (model, pickle.loads(pickle.dumps(model))):
        expected = {*range(40), "promo"}
        assert set(each.recommend(8, 50, keep_seen=True)[0]) == set(each.col_ids) == expected
        assert set(each.embeddings()[1].ids) == set(each.to_frame().columns) == expected
        assert each.similar_cols(3, 2, among=range(40))[0].dtype == each.row_ids.dtype == np.int64
        np.testing.assert_allclose(each.predict(8, each.col_ids), each.to_dense()[8], atol=1e-6)


WORDS = st.one_of(st.integers(-(2**65), 2**65).map(str), st.text("019-+ x٣", max_size=4))


@given(
    st.lists(WORDS, min_size=1), st.sampled_from([1, 20]), st.sampled_from([np.int64, np.uint64])
)
def test_text_finds_just_the_integer_that_is_spelled_so(words, copies, dtype):
    limits = np.iinfo(dtype)
    numbers = {int(x) for x in words if x.removeprefix("-").isdecimal()} | {0, 1, 9, 10, 19}
    known = sorted(x for x in numbers if limits.min <= x <= limits.max)
    expected = [[*map(str, known), word].index(word) for word in words] * copies
    expected = [-1 if k == len(known) else k for k in expected]
    assert locate(np.array(known, dtype), np.array(words * copies)).tolist() == expected


@pytest.fixture
def all_mapped(monkeypatch):
    monkeypatch.setattr("gnlr.storage.archive._LEAST_MAPPED", 256)
    monkeypatch.setattr("gnlr.completion.queries.entries._LARGEST_COPY", 0)


@pytest.mark.parametrize("kind", [*KINDS, "news"])
def test_a_mapped_model_answers_as_a_read_one(kind, tmp_path, all_mapped):
    model = gnlr.complete(gnlr.Observations(**news()), 4) if kind == "news" else model_of(kind)
    model.save(tmp_path / "m.npz")
    mapped = gnlr.load(tmp_path / "m.npz", mmap=True)
    model_of("gn").save(tmp_path / "m.npz")  # which must not disturb it
    assert not (mapped.result.U.flags.writeable and mapped.result.V.flags.writeable)
    cells, data = gnlr.Observations([1, 900], [1, 2], [1, 1]), KINDS.get(kind, [None])[0]
    for ask in (
        lambda x: x.to_dense(),
        lambda x: x.recommend([3, 4], among=range(40)),
        lambda x: x.recommend(3, among=[1, 2], keep_seen=True),
        lambda x: x.recommend_for([1, 2], values=[1, 1]),
        lambda x: x.similar_rows(3),
        lambda x: x.explain(3, 4),
        lambda x: x.embeddings()[1].vectors,
        lambda x: x.fold_in(cells).without(5).to_dense(),
        lambda x: pickle.loads(pickle.dumps(x)).to_dense(),
        lambda x: (
            data is None
            or gnlr.complete(data, init=x, tol=0, max_iter=1, **KINDS[kind][1]).to_dense()
        ),
    ):
        np.testing.assert_allclose(ask(mapped), ask(model), rtol=1e-4, atol=1e-5)


def test_a_mapped_model_copies_no_factor(tmp_path, monkeypatch):
    ids = np.arange(120_000)
    data = gnlr.Observations((ids + 1) // 2, ids // 2, np.cos(ids))
    gnlr.complete(data, 64, method="als", tol=0, max_iter=1).save(path := tmp_path / "m.npz")
    monkeypatch.setattr("gnlr.completion.queries.entries._NUMBERS_AT_ONCE", 1 << 14)
    monkeypatch.setattr("gnlr.completion.queries.entries._LARGEST_COPY", 1 << 20)
    tracemalloc.start()
    model = gnlr.load(path, mmap=True)
    model.recommend(5), model.recommend_for([1], values=[1]), model.predict(5, 5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < path.stat().st_size / 8


def test_a_damaged_mapped_file_is_refused_before_any_answer(tmp_path, all_mapped):
    (model := model_of("vb")).save(path := tmp_path / "m.npz")
    content = bytearray(path.read_bytes())
    content[content.index(model.result.U[9, :1].tobytes())] ^= 1
    path.write_bytes(content)
    mapped = gnlr.load(path, mmap=True)
    for ask in (lambda: mapped.recommend(1), lambda: mapped.result, lambda: mapped.recommend(1)):
        with pytest.raises(gnlr.InputError, match="damaged: 'U' is not as it was written"):
            ask()


def test_an_old_file_is_read_where_it_cannot_be_mapped(all_mapped):
    path = Path(__file__).parents[1] / "released/1.1.0-vb.npz"
    with pytest.warns(UserWarning, match="cannot be mapped, and are read; save it again"):
        mapped = gnlr.load(path, mmap=True)
    np.testing.assert_allclose(mapped.to_dense(), gnlr.load(path).to_dense())


def test_summaries_for_a_notebook_escape_text():
    data = gnlr.Observations(["<script>", "a&b", "a&b"], ["x", "x", "y"])
    model = gnlr.complete(data)
    figures = gnlr.evaluate(model, gnlr.Observations(["<script>"], ["y"]), n=[1, 2], per_row=True)
    assert "&lt;script&gt;, a&amp;b" in model._repr_html_()
    assert "<script>" not in model._repr_html_() + figures._repr_html_()
    for thing, words in ((model, "implicit"), (model.result, "converged"), (figures, "ndcg")):
        assert words in thing._repr_html_()
    assert type(pickle.loads(pickle.dumps(figures))) is dict

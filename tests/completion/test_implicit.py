"""`complete(feedback="implicit")`."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import gnlr
from gnlr.implicit.ials import ROW_POPULARITY
from gnlr.implicit.search import Search
from gnlr.solvers import IALS
from tests.problems import clicks

COUNTS = clicks()
GIVEN = IALS(rank=5, reg=2.0, unseen_weight=0.3, popularity=0.2, neighbours=0)


def fitted(data=COUNTS, **settings):
    return gnlr.complete(data, feedback="implicit", **settings)


def same(a, b):
    np.testing.assert_array_equal(a.to_dense(), b.to_dense())


@pytest.mark.parametrize("weighted", [False, True])
def test_it_solves_the_dense_weighted_problem(backend, weighted):
    counts = COUNTS[:30, :20][COUNTS[:30, :20].any(axis=1)]
    weights = 1 + weighted * (np.indices(counts.shape).sum(axis=0) % 3)
    cells, seen = np.nonzero(counts), counts > 0
    data = gnlr.Observations(*cells, counts[cells], weights=weights[cells], shape=counts.shape)
    model = fitted(data, method=GIVEN, tol=1e-13, max_iter=900, dtype=float, device=backend)

    confidence = weights * np.log(1 + counts)
    confidence /= confidence[seen].mean()
    s = (seen.sum(axis=1) / seen.sum(axis=1).mean())[:, None] ** -ROW_POPULARITY
    t = (seen.sum(axis=0) / seen.sum(axis=0).mean())[:, None] ** -GIVEN.popularity
    U, V = model.result.U * s, model.result.V * t
    product = U @ V.T
    slopes = confidence * (product - s * t.T) + GIVEN.unseen_weight * product
    assert abs(slopes @ V + GIVEN.reg * U).max() < 1e-4 * abs(U).max()
    assert abs(slopes.T @ U + GIVEN.reg * V).max() < 1e-4 * abs(V).max()
    misfit = confidence * (product - s * t.T) ** 2 + GIVEN.unseen_weight * product**2
    objective = (misfit.sum() + GIVEN.reg * (np.sum(U**2) + np.sum(V**2))) / 2
    assert model.result.history.objective[-1] == pytest.approx(objective)
    assert (np.diff(model.result.history.objective) < 1e-9).all()


def test_the_defaults_find_the_groups(backend, monkeypatch):
    if backend.name != "native":  # the others are slow here
        monkeypatch.setattr(Search, "_probes_at", lambda *_: 1)
    rest, held_out = gnlr.Observations(*np.nonzero(COUNTS)).split(0.2)
    model = fitted(rest, rank=None if backend.name == "native" else 6, device=backend)
    figures = gnlr.evaluate(model, held_out)
    assert figures["recall"] > 0.8 > 0.4 > figures["baseline"]["recall"]
    assert model.result.converged
    assert (model.feedback, model.settings.rank) == ("implicit", model.result.U.shape[1])


def test_the_search_beats_its_first_guess_on_unusual_data(monkeypatch):
    rest, held_out = gnlr.Observations(*np.nonzero(clicks(300, 80, 2))).split(0.2)
    searched = gnlr.evaluate(fitted(rest), held_out)["ndcg"]
    monkeypatch.setattr(Search, "is_informed", False)
    assert searched > 1.02 * gnlr.evaluate(fitted(rest), held_out)["ndcg"]


@pytest.mark.parametrize(("groups", "least", "most"), [(8, 7, 32), (24, 23, 128)])
def test_the_rank_doubles_for_as_long_as_that_helps(monkeypatch, groups, least, most):
    monkeypatch.setattr("gnlr.implicit.search.EVENT_RANKS", (2, 240, 240))
    ranks, to_float64 = [], Search._doubled
    monkeypatch.setattr(
        Search, "_doubled", lambda own, x: ranks.append(x.factors.U.shape[1]) or to_float64(own, x)
    )
    rest, held_out = gnlr.Observations(*np.nonzero(clicks(900, 240, groups))).split(0.2)
    model = fitted(rest, method=IALS(neighbours=0))
    assert least <= model.settings.rank <= most
    assert ranks == [2, 4, 8, 16, 32, 64][: len(ranks)] != []
    found, narrow = (
        gnlr.evaluate(each, held_out)["ndcg"]
        for each in (model, fitted(rest, method=IALS(rank=2, neighbours=0)))
    )
    assert found > 1.1 * narrow


@pytest.mark.parametrize("name", vars(GIVEN))
def test_a_given_setting_is_kept(name):
    value = getattr(replace(GIVEN, neighbours=0.7), name)
    model = fitted(method=IALS(**{name: value}))
    assert getattr(model.settings, name) == value
    assert None not in vars(model.settings).values()


def test_given_settings_skip_the_search(monkeypatch):
    monkeypatch.delattr(Search, "begin")
    model = fitted(method=replace(GIVEN, rank=None, reg=None), rank=5, reg=2)
    assert model.settings == GIVEN


def test_every_form_of_the_events_gives_one_model(tmp_path):
    rows, cols = np.nonzero(COUNTS)
    events = np.repeat(rows, COUNTS[rows, cols]), np.repeat(cols, COUNTS[rows, cols])
    frame = pd.DataFrame(dict(zip(("user", "item"), events, strict=True))).sample(frac=1)
    frame.to_csv(tmp_path / "pairs.csv", index=False)
    frame.assign(plays=1).to_csv(tmp_path / "ones.csv", index=False)
    with_zeros = scipy.sparse.csr_array(COUNTS + 1.0)
    with_zeros.data -= 1
    expected = fitted(method=GIVEN)
    for data in (
        gnlr.Observations(*events),
        gnlr.Observations(rows, cols, COUNTS[rows, cols]),
        scipy.sparse.coo_array((np.ones(len(frame)), events)),
        np.where(COUNTS, COUNTS, np.nan),
        with_zeros,
        frame,
        tmp_path / "pairs.csv",
        tmp_path / "ones.csv",
        gnlr.read(tmp_path / "pairs.csv"),
    ):
        model = fitted(data, method=GIVEN)
        np.testing.assert_allclose(model.to_dense(), expected.to_dense(), atol=1e-4)
        assert sorted(model.recommend(0, 60)[0]) == np.flatnonzero(COUNTS[0] == 0).tolist()


def test_neither_threads_nor_the_unit_of_the_counts_matter():
    same(fitted(threads=1), fitted(threads=3))
    models = (fitted(COUNTS * unit, method=GIVEN).to_dense() for unit in (1, 1e-20, 1e20))
    assert np.ptp(list(models), axis=0).max() < 1e-3


def test_one_tiny_count_flattens_no_confidence():
    counts, cell = 1.0 * COUNTS, tuple(np.argwhere(COUNTS == 0)[0])
    counts[cell] = 1e-12
    plain, with_it, flat = (
        fitted(x, method=GIVEN).to_dense() for x in (COUNTS, counts, COUNTS > 0)
    )
    assert abs(with_it - plain).mean() < 0.05 * abs(flat - plain).mean()


def test_rows_with_no_events_get_the_popular_columns(backend):
    model = fitted(np.vstack([COUNTS, 0 * COUNTS[:1]]), method=GIVEN, device=backend)
    shares = np.count_nonzero(COUNTS, axis=0) / 151
    with pytest.warns(UserWarning, match="1 of 2 row ids are not in the model.*popular"):
        ids, scores = model.recommend([150, 999], 5)
    np.testing.assert_array_equal(ids, [np.argsort(-shares, kind="stable")[:5]] * 2)
    np.testing.assert_allclose(scores, shares[ids], rtol=1e-6)
    with pytest.warns(UserWarning, match="not in the model"):
        assert model.predict([999, 0], [3, 999]) == pytest.approx([shares[3], 0])


def test_rows_and_columns_fold_in_where_they_were_trained(backend):
    model = fitted(method=GIVEN, tol=1e-7, max_iter=300, device=backend)
    (cols,), (rows,) = np.nonzero(COUNTS[7]), np.nonzero(COUNTS[:, 9])
    larger = model.fold_in(gnlr.Observations([500] * len(cols), cols, COUNTS[7, cols]))
    np.testing.assert_allclose(larger.to_dense()[-1], model.to_dense()[7], atol=2e-3)
    larger = model.fold_in(gnlr.Observations(rows, [500] * len(rows), COUNTS[rows, 9]))
    np.testing.assert_allclose(larger.to_dense()[:, -1], model.to_dense()[:, 9], atol=2e-3)
    assert 9 in larger.similar_cols(500, 5)[0]


def test_a_saved_model_is_whole(tmp_path):
    model = fitted()
    model.save(tmp_path / "m.npz")
    newcomer = gnlr.Observations([500, 500, 3], [1, 5, 77], [1, 9, 2])
    for copy in (gnlr.load(tmp_path / "m.npz"), pickle.loads(pickle.dumps(model))):
        assert copy.settings == model.settings
        same(copy, model)
        same(copy.fold_in(newcomer), model.fold_in(newcomer))


def test_a_checkpoint_resumes_in_the_search_and_after_it(tmp_path, monkeypatch):
    expected, advance, steps = fitted(tol=0, max_iter=7), Search.advance, []

    def interrupted(search, state):
        steps.append(state.probes)
        if len(steps) == 5:
            raise KeyboardInterrupt
        return advance(search, state)

    monkeypatch.setattr(Search, "advance", interrupted)
    settings = {"tol": 0, "max_iter": 7, "checkpoint": tmp_path / "c.npz"}
    with pytest.raises(KeyboardInterrupt):
        fitted(**settings)
    fitted(**settings | {"max_iter": 4})
    assert steps[:6] == [0, 1, 2, 3, 4, 3]
    monkeypatch.delattr(Search, "begin")
    same(fitted(**settings), expected)
    with pytest.raises(gnlr.InputError, match="differs in its"):
        gnlr.complete(COUNTS, checkpoint=tmp_path / "c.npz")


def test_an_earlier_model_is_gone_on_from():
    first = fitted(method=GIVEN, tol=0, max_iter=3)
    resumed, unbroken = (
        fitted(init=first, tol=0, max_iter=2),
        fitted(method=GIVEN, tol=0, max_iter=5),
    )
    np.testing.assert_allclose(resumed.to_dense(), unbroken.to_dense(), atol=1e-4)
    with pytest.raises(gnlr.InputError, match="init has implicit feedback"):
        gnlr.complete(COUNTS, feedback="explicit", init=first)


@pytest.mark.parametrize(
    "data", [[[1]], [[1, 0, 0]], np.eye(3), np.ones((40, 30)), np.eye(50).repeat(16, 0)]
)
@pytest.mark.filterwarnings("ignore:.*no better than popularity")
def test_degenerate_data_gives_finite_scores(data):
    assert np.isfinite(fitted(data).to_dense()).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"data": [[1, np.inf], [0, 1]]}, "must be finite"),
        ({"data": scipy.sparse.csr_array([[1, np.nan]])}, "must be finite"),
        ({"data": [[0, 0], [0, 0]]}, "every count is zero"),
        ({"data": [[1j, 0]]}, "complex"),
        ({"method": "vb"}, "vb cannot handle implicit feedback; use the method 'ials'"),
        ({"loss": "huber"}, "ials cannot handle a loss other than the squared one"),
        ({"biases": True}, "ials cannot handle biases"),
        ({"reg": 0}, "reg must be a finite number above 0"),
        ({"rank": 3, "method": GIVEN}, "give only one"),
        ({"init": "spectral"}, "init must be"),
        ({"dtype": complex}, "ials cannot handle complex numbers"),
    ],
    ids=str,
)
def test_refusals(settings, message):
    with pytest.raises(gnlr.InputError, match=message):
        fitted(**settings)


def test_what_would_be_a_bad_fit_says_so():
    with pytest.warns(UserWarning, match="every score is about 0"):
        fitted(method=replace(GIVEN, reg=1e4))
    with pytest.warns(UserWarning, match="values are 1.*feedback='implicit'"):
        gnlr.complete(np.where(COUNTS, 1, np.nan), feedback="explicit", tol=0, max_iter=1)
    assert gnlr.complete(np.where(COUNTS, 1, np.nan), 2).feedback == "implicit"
    with pytest.raises(gnlr.InputError, match="cannot handle explicit feedback"):
        gnlr.complete(COUNTS, feedback="explicit", method=GIVEN)
    with pytest.raises(gnlr.InputError, match="feedback must be one of"):
        gnlr.complete(COUNTS, feedback="clicks")


def test_gowalla(real_data):
    training, test = (
        gnlr.read(real_data / f"gowalla/{name}.txt.gz", layout="lists")
        for name in ("train", "test")
    )
    assert (len(training), len(test), training.shape) == (810_128, 217_242, (29_858, 40_981))
    figures = gnlr.evaluate(fitted(training), test, n=20)
    assert figures["recall"] > 0.193
    assert figures["ndcg"] > 0.161


def test_the_search_stops_early_where_nothing_can_be_learned():
    users = np.random.default_rng(0).integers(500, size=5000)
    with pytest.warns(UserWarning, match="no better than popularity"):
        model = gnlr.complete(gnlr.Observations(users, np.arange(5000)), feedback="implicit")
    assert model.settings.rank <= 96

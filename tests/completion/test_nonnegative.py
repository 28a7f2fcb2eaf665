"""`complete(nonnegative=True)`."""

import pickle

import numpy as np
import pytest

import gnlr
from tests.problems import error, sampled

RNG = np.random.default_rng(0)
TRUTH = 4 * RNG.gamma(0.7, size=(90, 3)) @ RNG.gamma(0.7, size=(3, 50))
DATA = {
    "normal": np.maximum(sampled(TRUTH, 0.6, noise=0.3), 0),
    "counts": sampled(1.0 * RNG.poisson(TRUTH), 0.6),
}
both = pytest.mark.parametrize("likelihood", DATA)


def fitted(likelihood, rank=3, data=None, **settings):
    data = DATA[likelihood] if data is None else data
    return gnlr.complete(data, rank, nonnegative=True, likelihood=likelihood, **settings)


def signed_error(likelihood):
    return error(gnlr.complete(DATA[likelihood], likelihood=likelihood).to_dense(), TRUTH)


def test_it_meets_the_conditions_of_its_optimum():
    data = DATA["normal"]
    result = fitted("normal", reg=2, tol=0, max_iter=500).result
    residual = np.nan_to_num(result.U @ result.V.T - data)
    for X, slopes in ((result.U, residual @ result.V), (result.V, residual.T @ result.U)):
        assert abs(np.minimum(X, slopes + 2 * X)).max() < 1e-3


@both
@pytest.mark.parametrize("rank", [3, "auto", None])
def test_the_defaults_recover_the_matrix(likelihood, rank):
    model = pickle.loads(pickle.dumps(fitted(likelihood, rank)))
    assert (model.likelihood, model.result.converged) == (likelihood, True)
    assert min(model.result.U.min(), model.result.V.min()) >= 0
    np.testing.assert_allclose(model.to_dense(), model.result.U @ model.result.V.T)
    assert error(model.to_dense(), TRUTH) < signed_error(likelihood) * (1 if rank else 1.5)
    assert rank is None or model.result.U.shape[1] == 3
    assert ("deviance" in gnlr.evaluate(model, DATA[likelihood])) == (likelihood == "counts")


def test_exact_data_is_fitted_closely():
    assert error(fitted("normal", data=sampled(TRUTH, 0.6)).to_dense(), TRUTH) < 1e-3


@both
def test_every_backend_gives_one_model(backend, likelihood):
    given = {"data": DATA[likelihood][:14, :12], "tol": 0, "max_iter": 3}
    own, usual = (fitted(likelihood, 2, device=x, **given).to_dense() for x in (backend, "cpu"))
    np.testing.assert_allclose(own, usual, atol=1e-6)


@both
def test_new_rows_and_cells_stay_non_negative(likelihood):
    model = fitted(likelihood, data=DATA[likelihood][:80])
    (cols,) = np.nonzero(np.isfinite(values := DATA[likelihood][85]))
    halves = [gnlr.Observations([85] * len(x), x, values[x]) for x in (cols[::2], cols[1::2])]
    larger = model.fold_in(halves[0]).fold_in(halves[1])
    assert larger.result.U.min() >= 0
    assert error(larger.to_dense()[-1], TRUTH[85]) < 2 * signed_error(likelihood)
    ids, scores = model.recommend_for(cols, 5, values=values[cols])
    np.testing.assert_allclose(scores, larger.predict(85, ids), rtol=0.1)


@both
def test_checkpoints_and_earlier_models(likelihood, tmp_path):
    whole = fitted(likelihood, tol=0, max_iter=8)
    fitted(likelihood, tol=0, max_iter=6, checkpoint=tmp_path / "c")
    resumed = fitted(likelihood, tol=0, max_iter=8, checkpoint=tmp_path / "c")
    np.testing.assert_array_equal(resumed.to_dense(), whole.to_dense())
    further = gnlr.complete(DATA[likelihood], init=whole)
    assert (further.likelihood, further.embeddings()[0].vectors.min() >= 0) == (likelihood, True)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"data": [[1, -2], [3, 4]]}, "no negative values, but this data has -2"),
        ({"data": [[1, 2j], [3, 4]]}, "not complex"),
        ({"data": gnlr.Observations([1], [1], [1], times=[0])}, "cannot handle times"),
        ({"method": "vb"}, "vb cannot handle nonnegative"),
        ({"biases": True}, "non-negative als cannot handle biases"),
        ({"loss": "huber"}, "cannot handle a loss other than"),
        ({"feedback": "implicit"}, "not implicit"),
        ({"likelihood": "binary"}, "'normal' or 'counts'"),
        ({"likelihood": "counts", "reg": 1}, "leave out reg"),
        ({"method": gnlr.solvers.ALS(beta=1)}, "no beta"),
        ({"nonnegative": "yes"}, "True or False"),
    ],
    ids=str,
)
def test_refusals(settings, message):
    with pytest.raises(gnlr.InputError, match=message):
        gnlr.complete(**{"data": DATA["normal"], "rank": 1, "nonnegative": True} | settings)


def test_the_command_on_ratings(command, real_data):
    words = real_data / "ml-100k/u1.base", "--test", real_data / "ml-100k/u1.test", "--nonnegative"
    assert float(command("fit", *words)[1].split(" held out")[0].split()[-1]) < 0.93

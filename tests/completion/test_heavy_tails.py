"""Values with a heavy tail."""

import pickle

import numpy as np
import pytest

import gnlr
from tests.problems import error, plays, sampled


def gain(data, seed=0, **settings):
    rest, held_out = data.split(0.2, seed)
    figures = gnlr.evaluate(gnlr.complete(rest, **settings), held_out)
    return figures["baseline"]["rmse"] / figures["rmse"]


@pytest.mark.parametrize("seed", range(5))
def test_play_counts_beat_their_mean(seed):
    assert gain(gnlr.Observations(**plays(seed)), seed) > 1


def test_the_whole_model_is_on_the_scale_of_the_data(backend):
    data = gnlr.Observations(**plays())
    settings = {"likelihood": "log", "device": backend, "max_iter": 25, "tol": 0}
    model = pickle.loads(pickle.dumps(gnlr.complete(data, 3, **settings)))
    dense, (ids, scores) = model.to_dense(), model.recommend(4)
    assert dense.min() > 0
    assert np.mean(dense[data.rows, data.cols]) == pytest.approx(data.values.mean(), rel=0.3)
    np.testing.assert_allclose(scores, dense[4, ids], 1e-4)
    mean, std = model.predict(data.rows, data.cols, return_std=True)
    np.testing.assert_allclose(mean, dense[data.rows, data.cols], 1e-4)
    assert 0.5 < np.std((mean - data.values) / std) < 2
    assert np.median(abs(model.fold_in(data).to_dense() / dense - 1)) < 0.05
    assert np.median(abs(gnlr.complete(data, 3, init=model).to_dense() / dense - 1)) < 0.05


def test_a_skewed_matrix_of_low_rank_is_fitted_as_it_is():
    U, V = np.random.default_rng(0).lognormal(size=(2, 60, 2))
    assert error(gnlr.complete(sampled(U @ V.T, 0.6), 2).to_dense(), U @ V.T) < 1e-6


def test_outliers_on_both_sides():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(100, 2)) @ rng.normal(size=(2, 80))
    data = sampled(truth + rng.standard_t(2, truth.shape), 0.4)
    assert error(gnlr.complete(data, 8).to_dense(), truth) < 0.7


@pytest.mark.filterwarnings("ignore:.*not determine")
@pytest.mark.parametrize("seed", range(3))
def test_lastfm(real_data, seed):
    assert gain(gnlr.read(real_data / "lastfm-2k/user_artists.dat"), seed) > 1

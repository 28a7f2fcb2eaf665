"""Accuracy on the real MovieLens sets, against the peers' best in docs/benchmarks.md."""

import json

import numpy as np
import pandas as pd
import pytest

import gnlr
from bench.harness import read_split


def test_ml_1m_with_all_defaults(command, real_data):
    folder = real_data / "ml-1m"
    report = json.loads(
        command("fit", folder / "train.dat", "--test", folder / "test.dat", "--json")[1]
    )
    assert (report["backend"], report["converged"]) == ("native", True)
    assert report["test_rmse"] <= 0.82
    split = read_split(folder / "train.dat", folder / "test.dat")  # which clips, as the peers do
    model = gnlr.complete(gnlr.Observations(*split.train, shape=split.shape))
    assert split.rmse(model.predict(*split.test[:2])) <= 0.8185


def test_ml_1m_with_a_grown_rank(command, real_data):
    files = real_data / "ml-1m/train.dat", "--test", real_data / "ml-1m/test.dat"
    assert json.loads(command("fit", *files, "--rank", "auto", "--json")[1])["test_rmse"] <= 0.8165


@pytest.mark.filterwarnings("ignore:.*not in the model")
@pytest.mark.parametrize("name", ["ml-1m", "jester"])
def test_intervals_hold_for_steady_and_erratic_users_alike(real_data, name):
    if name == "jester":
        layout = {"missing": 99, "header": False, "layout": "wide"}
        train, test = gnlr.read(real_data / "jester-1/jester-data-1.csv", **layout).split(0.1)
    else:
        train, test = (gnlr.read(real_data / name / x) for x in ("train.dat", "test.dat"))
    model = gnlr.complete(train)
    squares = pd.Series((model.predict(train.rows, train.cols) - train.values) ** 2)
    fifths = pd.qcut(squares.groupby(train.rows).mean(), 5, labels=False)
    mean, std = model.predict(test.rows, test.cols, return_std=True)
    hits = pd.Series(abs(mean - test.values) <= 1.645 * std)
    assert hits.groupby(fifths.reindex(test.rows).to_numpy()).mean().between(0.87, 0.93).all()


@pytest.mark.parametrize(
    ("files", "tuned_cmfrec"),
    [(["ml-100k/u1.base", "ml-100k/u1.test"], 0.9209), (["ml-latest-small"], 0.8376)],
)
def test_defaults_beat_tuned_cmfrec_and_more_sweeps_do_no_harm(real_data, files, tuned_cmfrec):
    split = read_split(*(real_data / file for file in files))
    data = gnlr.Observations(*split.train, shape=split.shape)
    default, longer = (
        split.rmse(gnlr.complete(data, **settings).predict(*split.test[:2]))
        for settings in ({}, {"tol": 0, "max_iter": 100})
    )
    assert default < tuned_cmfrec
    assert longer <= 1.001 * default


def test_gn_reaches_the_objective_of_als(real_data):
    data, settings = gnlr.read(real_data / "ml-1m/train.dat"), {"reg": 15, "biases": True}
    als = gnlr.complete(data, method="als", **settings).result
    gn = gnlr.complete(data, method="gn", tol=0, max_iter=als.iterations, **settings).result
    assert np.min(gn.history.objective) <= 1.001 * als.history.objective[-1]


@pytest.mark.parametrize(
    "files", [("ml-1m/train.dat", "ml-1m/test.dat"), ("ml-100k/u1.base", "ml-100k/u1.test")]
)
def test_intervals_hold_their_share_and_known_users_fold_in(real_data, files):
    train, test = (gnlr.read(real_data / file) for file in files)
    model = gnlr.complete(train)
    with pytest.warns(UserWarning, match="not in the model"):
        mean, std = model.predict(test.rows, test.cols, return_std=True)
    assert 0.88 <= np.mean(abs(mean - test.values) <= 1.645 * std) <= 0.92
    change = model.fold_in(train).to_dense() - model.to_dense()
    assert np.std(change) < 0.02


@pytest.mark.filterwarnings("ignore:.*(not in the model|is ignored)")
@pytest.mark.parametrize(
    ("folder", "files", "limits"),
    [
        ("ml-1m-timed", "train.dat.gz test.dat.gz users.dat movies.dat", (0.813, 0.811)),
        ("ml-100k", "u1.base u1.test u.user u.item", (0.881, 0.878)),
    ],
)
def test_times_and_features(real_data, tmp_path, folder, files, limits):
    *ratings, users, titles = (real_data / folder / name for name in files.split())
    movies = tmp_path / titles.name
    movies.write_text(titles.read_text("latin-1"), "utf-8")
    training, test = (gnlr.read(path, time=True) for path in ratings)
    for features, limit in zip(
        ({}, {"row_features": users, "col_features": movies}), limits, strict=True
    ):
        model = gnlr.complete(training, **features)
        mean, std = model.predict(
            test.rows, test.cols, times=test.times, clip=(1, 5), return_std=True
        )
        assert np.mean((mean - test.values) ** 2) ** 0.5 < limit
        assert 0.87 <= np.mean(abs(mean - test.values) < 1.645 * std) <= 0.93


@pytest.mark.filterwarnings("ignore:.*(not in the model|is ignored)")
def test_running_longer_does_no_harm_and_genres_help(real_data):
    rest, test = gnlr.read(real_data / "ml-latest-small").split(0.1)
    training = gnlr.Observations(rest.rows, rest.cols, rest.values)
    genres = {"col_features": real_data / "ml-latest-small/movies.csv"}
    usual, longer, informed = (
        np.mean((gnlr.complete(training, **each).predict(test.rows, test.cols) - test.values) ** 2)
        for each in ({}, {"tol": 0, "max_iter": 150}, genres)
    )
    assert informed < min(longer, usual)
    assert longer <= 1.001 * usual

"""Imputing tables as people have them: bounded, skewed, categorical, ordered or wide."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest

from gnlr.backend import select_backend
from gnlr.sklearn import LowRankImputer
from gnlr.tabular.imputation.normal import NormalModel
from gnlr.tabular.imputation.ordered import chained
from tests.problems import sampled


def miss(filled, truth, gappy):
    """The RMSE of the hidden cells, in deviations of their columns."""
    errors = (np.asarray(filled, float) - truth) / np.nanstd(truth, axis=0)
    return np.nanmean(errors[np.isnan(gappy)] ** 2) ** 0.5


def impute(table, **settings):
    return LowRankImputer(**settings).fit_transform(table)


def conditional(covariance, values, unknown):
    gain = np.linalg.solve(
        covariance[np.ix_(~unknown, ~unknown)], covariance[~unknown][:, unknown]
    ).T
    spread = covariance[np.ix_(unknown, unknown)] - gain @ covariance[~unknown][:, unknown]
    return gain @ values[~unknown], np.diag(spread) ** 0.5


def test_each_cell_is_guessed_from_the_others_as_the_dense_formula_has_it():
    W, row = np.random.default_rng(0).normal(size=(5, 2)), np.array([1, np.nan, -2, 0.5, np.nan])
    model = NormalModel(np.zeros(5), np.ones(5), W, np.zeros(5), 0.3)
    guess = np.array(model.guess(select_backend("cpu"), row[None]))[:, 0]
    for k in range(5):
        unknown = np.isnan(row) | (np.arange(5) == k)
        expected = np.array(conditional(model.correlations(), row, unknown))
        np.testing.assert_allclose(guess[:, k], expected[:, unknown[:k].sum()])


def test_ordered_gaps_get_the_conditional_means_of_a_markov_chain():
    steps, pair = np.arange(30), np.array([[1, 0.6], [0.6, 1]])
    covariance = np.kron(0.9 ** abs(steps[:, None] - steps), pair)
    window = covariance[np.ix_(*2 * [[2, 3, 0, 1, 4, 5]])]
    model = NormalModel(np.zeros(6), np.ones(6), np.linalg.cholesky(window), np.zeros(6), 0.0)
    values = np.random.default_rng(0).normal(size=(30, 2))
    gaps = np.isnan(sampled(values, 0.6))
    gaps[:2] = gaps[10:18] = gaps[-1] = True
    expected, _ = conditional(covariance, values.ravel(), gaps.ravel())
    np.testing.assert_allclose(
        chained(model, values, gaps, np.zeros(30, int), [])[gaps], expected, atol=1e-6
    )


@pytest.mark.parametrize("seed", range(6))
def test_no_fill_is_impossible(seed):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(20 * 2**seed, 1)) + 0.3 * rng.normal(size=(20 * 2**seed, 5))
    truth = np.c_[
        z[:, 0],
        np.exp(3 * z[:, 1]),
        z[:, 2].clip(0),
        z[:, 3] > 0,
        (2 * z[:, 4]).round().clip(-2, 2),
    ]
    imputer = LowRankImputer().fit(sampled(truth, 0.8))
    extremes = np.c_[[-9, 9], np.full((2, 4), np.nan)]
    _, period, rain, flag, answer = imputer.transform(np.r_[sampled(truth, 0.5), extremes]).T
    assert (period > 0).all()
    assert (rain >= 0).all()
    assert ((flag >= 0) & (flag <= 1) & (abs(answer) <= 2)).all()


@pytest.mark.parametrize("length", [12, 200])
def test_a_straight_line_extrapolates(length):
    x = np.arange(1.0, length + 1)
    y = 2 * x + np.random.default_rng(0).normal(0, 0.1, length)
    y[[0, -1]] = np.nan
    np.testing.assert_allclose(impute(np.c_[x, y])[[0, -1], 1], [2, 2 * length], atol=0.25)


def test_a_curve_that_no_line_follows():
    x = np.random.default_rng(0).uniform(-1, 1, 500)
    gappy = np.c_[x, np.where(np.arange(500) % 5, x**2, np.nan)]
    assert miss(impute(gappy), np.c_[x, x**2], gappy) < 0.25


@pytest.mark.parametrize("levels", [3, 100])
def test_categories_inform_the_fills(levels):
    rng = np.random.default_rng(0)
    group = rng.integers(levels, size=1000)
    truth = (np.linspace(-2, 2, levels)[group] + 0.1 * rng.normal(size=1000))[:, None]
    gappy = sampled(truth, 0.8)
    frame = pd.DataFrame(
        {"x": gappy[:, 0], "group": group.astype(str), "id": [f"r{k}" for k in range(1000)]}
    )
    filled = impute(frame)
    assert miss(filled[["x"]], truth, gappy) < 0.2
    pd.testing.assert_frame_equal(filled[["group", "id"]], frame[["group", "id"]])


def animals():
    kind, size = ["cat", "dog", "cow"] * 10, [4, 20, 600] * 10
    return {
        "kind": [None, None, *kind[2:]],
        "kilos": [*size[:-1], None],
        "height": [0.25, 0.5, None, *[0.25, 0.5, 1.5] * 9],
        "is_pet": [True, True, False] * 9 + [None, True, False],
        "name": [None, *map("no. {}".format, range(29))],
    }


@pytest.mark.parametrize("library", ["pandas", "polars"])
@pytest.mark.parametrize("fill_categories", [False, True])
def test_frames_keep_their_types(library, fill_categories):
    frame = pl.DataFrame(animals()).cast({"kind": pl.Categorical, "height": pl.Float32})
    if library == "pandas":
        types = {"kind": "category", "kilos": "Int64", "height": "float32", "is_pet": "boolean"}
        frame = pd.DataFrame(animals(), index=range(5, 35)).astype(types)
    imputer = LowRankImputer(fill_categories=fill_categories, add_indicator=True).fit(frame)
    pickled = pickle.dumps(imputer)
    assert b"applications" not in pickled
    filled = pickle.loads(pickled).transform(frame)
    assert list(filled.dtypes)[:5] == list(frame.dtypes)
    assert list(filled.columns)[5:] == [f"missingindicator_{name}" for name in frame.columns]
    kind, kilos, height, is_pet, name, *flags = (filled[k].to_list() for k in filled.columns)
    assert (kilos[-1], height[2], is_pet[27]) == (
        pytest.approx(600, abs=9),
        pytest.approx(1.5, abs=0.03),
        True,
    )
    assert kind[:2] == ["cat", "dog"] if fill_categories else pd.isna(kind[:2]).all()
    assert pd.isna(name[0])
    assert [np.flatnonzero(each).tolist() for each in flags] == [[0, 1], [29], [2], [27], [0]]


def test_other_ways_to_mark_a_gap():
    table = np.arange(1, 21)[:, None] * [1, 2]
    objects = np.where(table == 22, pd.NA, table)
    for given in (np.ma.masked_equal(table, 22), objects, pd.DataFrame(objects), objects.tolist()):
        filled = impute(given)
        assert filled.dtype == float
        np.testing.assert_allclose(filled, table, atol=0.01)
    assert impute([["a", 1], ["b", 9], ["a", 1], ["b", 9], ["b", None]])[-1, 1] > 7


def test_ordered_rows_inform_each_other_across_long_gaps(backend):
    truth = np.cumsum(np.random.default_rng(0).normal(size=(400, 2)), axis=0) @ [
        [1, 0, 1],
        [0, 1, 1],
    ]
    gappy = sampled(truth, 0.8)
    gappy[100:110] = np.nan
    interpolated = pd.DataFrame(gappy).interpolate(limit_direction="both")
    assert miss(impute(gappy, ordered=True, device=backend), truth, gappy) < miss(
        interpolated, truth, gappy
    )


def test_a_long_table_is_fitted_on_a_sample_and_filled_in_stretches(monkeypatch):
    truth = np.cumsum(np.random.default_rng(0).normal(size=(5000, 1)), axis=0) * [1, 2, 3]
    gappy = sampled(truth, 0.9, noise=0.1)
    gappy[np.arange(5000) % 250 > 0, 2] = np.nan
    monkeypatch.setattr("gnlr.tabular.imputation.training._MOST_ROWS", 200)
    imputer = LowRankImputer(ordered=True).fit(gappy)
    whole = imputer.transform(gappy)
    monkeypatch.setattr("gnlr.tabular.imputation.model._CELLS_AT_ONCE", 1)
    assert miss(imputer.transform(gappy), whole, gappy) < 0.01
    assert miss(whole[:, :2], truth[:, :2], gappy[:, :2]) < 0.05


def test_far_more_columns_than_rows():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(12, 3)) @ rng.normal(size=(3, 1000)) + rng.normal(25, 2, 1000)
    truth += 0.5 * rng.normal(size=truth.shape)
    units, gappy = 10.0 ** rng.integers(-5, 5, 1000), sampled(truth, 0.8)
    errors = impute(gappy * units) / units - truth
    assert np.mean(errors[np.isnan(gappy)] ** 2) ** 0.5 < 0.72  # where the means have 1.9


@pytest.mark.parametrize(
    ("name", "target"), [("penguins", 0.41), ("mpg", 0.46), ("air_quality", 0.15)]
)
def test_real_tables(real_data, name, target):
    path, ordered = real_data / "tables" / f"{name}.csv", name == "air_quality"
    options = {
        "sep": ";",
        "decimal": ",",
        "usecols": range(2, 15),
        "nrows": 9357,
        "na_values": ["-200", "-200,0"],
    }
    frame = pd.read_csv(path, **options if ordered else {})
    truth = frame.select_dtypes("number").astype(float)
    frame[truth.columns] = gappy = sampled(truth.to_numpy(), 0.8)
    filled = LowRankImputer(ordered=ordered).set_output(transform="pandas").fit_transform(frame)
    assert miss(filled[truth.columns], truth.to_numpy(), gappy) < target


LINE = [f"s{k},{k},{2 * k}.0" for k in range(2, 13)]


@pytest.mark.parametrize("end", ["\n", "\r\n"])
@pytest.mark.parametrize(
    ("above", "below", "said"),
    [
        (["\ufeffsep=,", "name,a,b"], [], "filled 1 cells"),
        (["name,a,b", ",cm,kg"], [], "line 2: units"),
        (["name,a,b", "   ", "# checked"], ["", "Source: a survey"], "a note"),
        (["name,a,b"], ["Total,78,"], "line 14: a total"),
        (["name,a,b"], ["Summe,78,154"], "line 14: a total"),
        (["name,a,b", "---,---,---"], [",,", ",,"], "stray separators"),
        (['"name","a","b"', '"=1+1, ""x""\ny", 1 ,+2.0'], [], "ids or free text"),
    ],
)
def test_the_command_changes_nothing_but_the_gaps(run, end, above, below, said):
    def text(cell):
        return end.join([*above, f'"s,1",1,{cell}', *LINE, *below, ""])

    written, report = run(text("NA"))
    assert written == text("2.0").replace('"=1+1', "\"'=1+1")
    assert said in report


def test_the_command_writes_what_each_column_can_have(run):
    def line(k):
        return [
            f"{'ab'[k % 2]}",
            f"{k % 2}",
            f"{4 + 2 * (k % 2)}",
            f"{3 * k}",
            f"{k / 8:.3f}",
            f"{k + 1:.2e}",
        ]

    lines = [line(k) for k in range(30)]
    for k in range(6):
        lines[10 + k][k] = ""
    written, report = run(
        "\n".join(map(";".join, [list("uvwxyz"), *lines])).replace(".", ","), "--fill-categories"
    )
    assert written.replace(",", ".").splitlines()[1:] == [";".join(line(k)) for k in range(30)]
    for kind in ("2 categories", "0 or 1", "4 or 6", "whole numbers", "0% wrong"):
        assert kind in report


def test_the_command_names_suspect_columns_and_knows_its_error(run):
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 1000))
    cells = zip(x, sampled((5 * x + 2 * noise)[:, None], 0.8)[:, 0], strict=True)
    lines = (f"{a:.2f},{b:.2f},{'<0.5' if a < 0 else 1},{'n.d.' if a < 0 else 1}" for a, b in cells)
    _, report = run("x,y,lead,zinc\n" + "\n".join(lines))
    assert float(report.split("±")[1].split(",")[0]) == pytest.approx(2, rel=0.2)
    assert "'lead': 5" in report
    assert "cells such as 'n.d.'; if they are gaps, pass --missing" in report

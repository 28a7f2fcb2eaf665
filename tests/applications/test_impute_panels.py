"""Panels and series: their units, their order, and their long runs of gaps."""

import numpy as np
import pandas as pd
import pytest

from gnlr.sklearn import LowRankImputer
from gnlr.tabular.imputation.normal import NormalModel
from gnlr.tabular.imputation.ordered import chained
from tests.applications.test_impute_mixed import conditional
from tests.problems import sampled


def panel(units=12, length=20):
    """Random walks that start far apart. Each unit's first value is a gap."""
    rng = np.random.default_rng(0)
    walks = 20 * rng.normal(size=(units, 1)) + np.cumsum(rng.normal(size=(units, length)), axis=1)
    gappy = sampled(walks, 0.9)
    gappy[:, 0], gappy[:, 1] = np.nan, walks[:, 1]
    columns = {
        "level": gappy.ravel(),
        "year": np.tile(2000 + np.arange(length), units),
        "place": np.repeat([f"p{k}" for k in range(units)], length),
    }
    return pd.DataFrame(columns), pd.Series(walks.ravel())


def miss(frame, truth, fitted=None, **settings):
    imputer = LowRankImputer(**settings).set_output(transform="pandas")
    filled = imputer.fit(frame if fitted is None else fitted).transform(frame)
    pd.testing.assert_frame_equal(filled.drop(columns="level"), frame.drop(columns="level"))
    return ((filled["level"] - truth)[frame.index[frame["level"].isna()]] ** 2).mean() ** 0.5


def test_chains_of_every_length_get_the_means_of_the_dense_formula():
    chains, steps = np.repeat(np.arange(6), [1, 2, 3, 1, 5, 2]), np.arange(14)
    pair = np.array([[1, 0.6], [0.6, 1]])
    covariance = np.kron(0.9 ** abs(steps[:, None] - steps) * (chains[:, None] == chains), pair)
    window = covariance[np.ix_(*2 * [[16, 17, 14, 15, 18, 19]])]
    model = NormalModel(np.zeros(6), np.ones(6), np.linalg.cholesky(window), np.zeros(6), 0.0)
    values = np.random.default_rng(0).normal(size=(14, 2))
    gaps = np.isnan(sampled(values, 0.5))
    expected, _ = conditional(covariance, values.ravel(), gaps.ravel())
    np.testing.assert_allclose(chained(model, values, gaps, chains, [])[gaps], expected, atol=1e-6)


ARRANGEMENTS = {
    "stacked": lambda x: x,
    "shuffled": lambda x: x.sample(frac=1, random_state=0),
    "by year": lambda x: x.sort_values("year", kind="stable"),
    "numbered": lambda x: x.assign(place=pd.factorize(x["place"])[0] * 5 % 13),
    "with no times": lambda x: x.drop(columns="year"),
    "with a bad date": lambda x: x.assign(
        year=(x["year"].astype(str) + "-01-01").mask(x.index == 7, "soon")
    ),
    "with dates": lambda x: x.assign(year=pd.to_datetime(x["year"].astype(str), format="%Y"))[::-1],
}


@pytest.mark.parametrize("group", [None, "place"])
@pytest.mark.parametrize("name", ARRANGEMENTS)
def test_one_unit_does_not_leak_into_the_next(name, group):
    frame, truth = panel()
    assert miss(ARRANGEMENTS[name](frame), truth, ordered=True, group=group) < 1.3


def test_units_of_two_rows():
    frame, truth = panel(200, 2)
    frame.loc[frame.index % 8 > 0, "level"] = truth
    assert miss(frame, truth, ordered=True, group="place") < 1.6


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%Y-%m", "period", None])
def test_rows_follow_their_dates(form):
    frame, truth = panel(1, 100)
    dates = pd.Series(pd.date_range("2001-01-31", periods=100, freq="ME"))
    dates = dates.dt.to_period() if form == "period" else dates.dt.strftime(form) if form else dates
    shuffled = frame[["level"]].assign(seen=dates).sample(frac=1, random_state=0)
    assert miss(shuffled, truth, ordered=True) < 1.1


def test_a_date_that_is_not_the_order_is_left_alone():
    frame, truth = panel(1, 200)
    born = np.random.default_rng(0).permutation(pd.date_range("1950", periods=200))
    assert miss(frame[["level"]].assign(born=born, time=born.argsort()), truth, ordered=True) < 1.1


def test_a_measurement_that_is_named_like_a_time_is_not_the_order():
    _, truth = panel(1, 200)
    series = truth.mask(truth.index % 20 == 5).to_frame("visits")
    assert np.abs(LowRankImputer(ordered=True).fit_transform(series)[:, 0] - truth).max() < 2.5


def test_a_pause_breaks_the_chain():
    frame, truth = panel(12, 20)
    frame = frame[["level"]].assign(day=frame.index + 1000 * (frame.index // 20))
    assert miss(frame, truth, ordered=True) < 1.5


def test_numbered_subjects_are_noticed_and_new_ones_are_grouped():
    frame, truth = panel(150, 5)
    frame["place"] = np.repeat(np.random.default_rng(0).permutation(1000)[:150], 5)
    assert miss(frame, truth) < 2
    assert miss(frame[500:], truth, frame[:500], group="place") < 2
    array = LowRankImputer(group=2).fit_transform(frame.to_numpy())
    assert np.std((array[:, 0] - truth)[frame["level"].isna()]) < 2


@pytest.mark.parametrize("ordered", [False, True])
def test_long_runs_stay_empty(ordered):
    frame, truth = panel(2, 40)
    frame["level"] = truth.mask(truth.index.isin([5, 6, 7, 20, 21, 22, 23, 38, 39, 40, 41]))
    imputer = LowRankImputer(ordered=ordered, group="place", max_gap=3).fit(frame)
    empty = [20, 21, 22, 23] + [38, 39, 40, 41] * (not ordered)
    for table in imputer.transform(frame), *imputer.sample(frame, 1):
        assert np.flatnonzero(table["level"].isna()).tolist() == empty


@pytest.mark.parametrize("is_related", [False, True])
def test_only_its_row_takes_a_long_run_out_of_the_range_of_its_column(is_related):
    slopes = [is_related, 2]
    table = np.arange(600.0)[:, None] * slopes + np.random.default_rng(0).normal(size=(600, 2))
    table[400:, 1] = np.nan
    imputer = LowRankImputer(ordered=True).fit(table)
    for found in imputer.transform(table), *imputer.sample(table, 1):
        assert found[:, 1].max() == pytest.approx(1198 if is_related else 798, rel=0.02)


def test_the_command_says_what_it_took_for_units_and_times(command, tmp_path):
    frame, truth = panel()
    frame.loc[45:50, "level"] = np.nan
    frame.round(2).sample(frac=1, random_state=0).to_csv(path := tmp_path / "t.csv", index=False)
    for flags in ([], ["--group", "place"]):
        words = "impute", path, "--ordered", "--max-gap", 5, "-o", tmp_path / "f.csv"
        code, out, err = command(*words, *flags)
        assert (code, err) == (0, "")
        assert all(x in out for x in ("names of 12 units", "order of the rows", "runs of over 5"))
        filled = pd.read_csv(tmp_path / "f.csv").set_index(
            frame.sample(frac=1, random_state=0).index
        )
        assert filled.loc[range(45, 51), "level"].isna().all()
        assert (filled["level"] - truth).abs().max() < 3.5

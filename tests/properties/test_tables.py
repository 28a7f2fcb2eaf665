"""The imputer and the components are held to their properties, on tables drawn from seeds."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn.datasets
import sklearn.decomposition

import gnlr
from bench.rivals.iterative_imputer import IterativeImputer
from gnlr.sklearn import NMF, PCA, LowRankImputer

every_seed = pytest.mark.parametrize("seed", range(3))


def rms(errors):
    return np.sqrt(np.mean(np.asarray(errors, float) ** 2))


def drawn(seed, rows=300, columns=6):
    """Give a whole frame, and a copy of it that has gaps."""
    rng = np.random.default_rng(seed)
    signal = rng.normal(size=(rows, 2)) @ rng.normal(size=(2, columns))
    whole = pd.DataFrame(9 + 0.5 * signal + rng.normal(0, 0.2, signal.shape)).add_prefix("m")
    return whole, whole.mask((rng.random(whole.shape) < 0.15) & (whole.index != 7)[:, None])


def filled(table, **settings):
    return LowRankImputer(**settings).set_output(transform="pandas").fit_transform(table)


def with_an_id(table):
    ids = pd.array(1000 + np.random.default_rng(0).permutation(len(table)), "Int64")
    return table.assign(patient_id=ids)


CHANGES = {
    "a lost point": lambda table: table.assign(m2=table.m2.where(table.index != 7, 100 * table.m2)),
    "an id": with_an_id,
    "an axis": lambda table: table.assign(nm=400.0 + 5 * table.index),
    "an empty column": lambda table: table.assign(empty=np.nan),
    "a constant": lambda table: table.assign(year=2024),
}


# The imputer


@every_seed
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.filterwarnings("ignore:these columns have no values")
def test_fills_hardly_change(seed, change):
    whole, given = drawn(seed)
    changed = CHANGES[change](given)
    fills = filled(changed)
    errors = [
        (each[whole.columns] - whole)[given.isna()].fillna(0) for each in (fills, filled(given))
    ]
    assert rms(errors[0]) < 1.05 * rms(errors[1])
    assert fills.where(changed.notna()).astype(float).equals(changed.astype(float))


@every_seed
def test_fills_follow_the_unit_and_origin_of_a_column(seed):
    _, given = drawn(seed)
    fills = filled(given.assign(m1=1000 * given.m1 - 5e4))
    np.testing.assert_allclose(fills.assign(m1=(fills.m1 + 5e4) / 1000), filled(given), atol=0.02)


@every_seed
def test_no_column_is_filled_worse_than_by_its_median(seed):
    whole, given = drawn(seed)
    rng = np.random.default_rng(seed + 9)
    whole = whole.assign(noise=rng.normal(size=300), skewed=np.exp(3 * (whole.m0 - 9)))
    given = whole.mask(rng.random(whole.shape) < 0.2)
    own, rival = (
        ((each - whole) ** 2).mean() for each in (filled(given), given.fillna(given.median()))
    )
    assert (own**0.5 < 1.05 * rival**0.5).all()


def test_ids_and_empty_columns_are_not_made_up():
    table = with_an_id(drawn(0)[1]).assign(empty=np.nan)
    table.loc[:9, "patient_id"] = None
    with pytest.warns(UserWarning, match="no values, and stay empty"):
        fills = filled(table)
    assert fills.isna().sum().tolist() == [0] * 6 + [10, 300]


@pytest.mark.parametrize("kind", ["durations", "dates", "text"])
def test_times_inform_the_fills(kind):
    rng = np.random.default_rng(0)
    days = rng.permutation(3000)[:300]
    truth = days / 300 + rng.normal(0, 0.3, 300)
    times = pd.to_timedelta(days, "D")
    if kind != "durations":
        times = pd.Timestamp("2010-01-01") + times
    table = pd.DataFrame({"when": times.astype(str) if kind == "text" else times, "size": truth})
    table.loc[:59, "size"] = np.nan
    imputer = pickle.loads(pickle.dumps(LowRankImputer().fit(table[30:])))
    assert rms(imputer.transform(table[:60])["size"] - truth[:60]) < 0.4


@pytest.mark.parametrize("floor", [0, 1, 300])
def test_a_series_is_no_worse_than_straight_lines_on_any_floor(floor):
    rng = np.random.default_rng(1)
    steps = np.arange(960)
    sun = np.maximum(np.sin(steps * np.pi / 48), 0) ** 2 * rng.uniform(2000, 6000, 10).repeat(96)
    truth = sun + floor * rng.uniform(0.9, 1.1, 960)
    hidden = np.isin(steps, rng.integers(5, 940, (25, 1)) + np.arange(6))
    table = np.c_[np.where(hidden, np.nan, truth), np.cumsum(rng.normal(size=(960, 2)), axis=0)]
    fills = LowRankImputer(ordered=True).fit_transform(table)[:, 0]
    assert rms(fills - truth) < rms(np.interp(steps, steps[~hidden], truth[~hidden]) - truth)


@every_seed
def test_uneven_times_are_respected(seed):
    rng = np.random.default_rng(seed)
    days = np.cumsum(rng.choice([1, 1, 9], 200))
    truth = np.sin(days / 25) + rng.normal(0, 0.01, 200)
    hidden = np.arange(200) % 7 == 3
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")
    table = pd.DataFrame({"date": dates, "level": np.where(hidden, np.nan, truth)})
    lines = np.interp(days, days[~hidden], truth[~hidden])
    assert rms(filled(table, ordered=True).level - truth) < 1.2 * rms(lines - truth)


def test_a_long_run_follows_the_rest_of_its_row_beyond_the_old_range():
    table = np.arange(200)[:, None] * [2.0, 1.0] + np.random.default_rng(0).normal(size=(200, 2))
    table[170:, 1] = np.nan
    assert LowRankImputer(ordered=True).fit_transform(table)[-1, 1] == pytest.approx(199, abs=4)


@every_seed
def test_a_column_that_is_mostly_below_a_limit(seed):
    rng = np.random.default_rng(seed)
    level = rng.normal(size=500)
    lead = np.exp(level)
    cells = [f"{x:.3f}" if x > 2.2 else "<2.2" for x in lead]
    table = pd.DataFrame({"lead": cells, "zinc": np.exp(level + rng.normal(0, 0.2, 500))})
    imputer = LowRankImputer().fit(table)
    for each in (imputer.transform(table), *imputer.sample(table, 1)):
        assert each.lead[lead < 2.2].mean() == pytest.approx(lead[lead < 2.2].mean(), rel=0.2)


def test_a_pickle_holds_no_record_and_still_draws_for_new_rows():
    whole, _ = drawn(0)
    whole["curved"] = (whole.m0 - 9) ** 2  # for which it keeps donors
    imputer = LowRankImputer().fit(whole)
    content = pickle.dumps(imputer)
    assert not any(row[1:3].tobytes() in content for row in whole.to_numpy())

    donors = pickle.loads(content)._model["fields"]["donors"]["fields"]
    standard = (whole - whole.mean()) / whole.std(ddof=0)
    assert np.nanstd(donors["guesses"] + donors["errors"] - standard) > 0.05

    new = whole[:2].assign(m1=np.nan) + 1e-3
    before, after = (np.array(x.sample(new, 20)) for x in (imputer, pickle.loads(content)))
    np.testing.assert_array_equal(before, after)
    assert rms(after.mean(axis=0)[:, 1] - whole.m1[:2]) < 0.5
    with pytest.raises(gnlr.InputError, match="ask for fewer"):
        imputer.sample(whole, 10**9)


# The components


@every_seed
@pytest.mark.parametrize("change", ["an id", "an empty column", "a constant"])
@pytest.mark.parametrize("estimator", [PCA, NMF])
def test_components_hardly_change(seed, change, estimator):
    if estimator is NMF and change == "a constant":
        return  # which is a part like any other
    _, given = drawn(seed)
    changed = CHANGES[change](given)
    found, expected = (estimator(2).fit(each) for each in (changed, given))
    np.testing.assert_allclose(found.components_[:, :6], expected.components_, atol=0.01)
    np.testing.assert_allclose(found.transform(changed), expected.transform(given), atol=0.05)


@pytest.mark.parametrize("change", CHANGES)
def test_the_command_finds_the_same_components(change, command, tmp_path):
    whole, _ = drawn(0)
    changed = CHANGES[change](whole)
    changed[sorted(changed, reverse=change == "an axis")].to_csv(tmp_path / "t.csv", index=False)
    assert command("components", tmp_path / "t.csv", "-o", tmp_path)[0] == 0
    found = pd.read_csv(tmp_path / "loadings.csv", index_col=0).loc[whole.columns]
    np.testing.assert_allclose(
        found.T, sklearn.decomposition.PCA(2).fit(whole).components_, atol=0.02
    )


def by_shuffling(table):
    table = (table - table.mean(axis=0)) / table.std(axis=0)
    rng = np.random.default_rng(0)
    shuffled = [np.linalg.svdvals(rng.permuted(table, axis=0)) for _ in range(40)]
    return np.argmin(np.linalg.svdvals(table) > np.quantile(shuffled, 0.95, axis=0))


@pytest.mark.parametrize("name", ["iris", "wine", "breast_cancer", "diabetes", "digits"])
def test_the_count_agrees_with_shuffled_columns_on_real_tables(name):
    table = getattr(sklearn.datasets, f"load_{name}")().data
    table = table[:, table.std(axis=0) > 0]
    assert abs(PCA(scale=True).fit(table).n_components_ - by_shuffling(table)) <= 1


@every_seed
@pytest.mark.parametrize("gaps", [0, 0.1])
def test_the_count_on_small_scaled_and_slowly_decaying_tables(seed, gaps):
    rng = np.random.default_rng(seed)

    def count(table, **settings):
        return (
            PCA(**settings)
            .fit(np.where(rng.random(table.shape) < gaps, np.nan, table))
            .n_components_
        )

    loadings = np.eye(3)[np.arange(12) % 3].T * rng.uniform(0.6, 0.95, 12)
    noise = rng.normal(size=(300, 12)) * np.sqrt(1 - np.sum(loadings**2, axis=0))
    survey = rng.normal(size=(300, 3)) @ loadings + noise
    assert count(survey * 10.0 ** rng.integers(-3, 4, 12), scale=True) == 3
    assert count(rng.normal(size=(3, 800)).repeat(3, axis=0) + rng.normal(0, 0.5, (9, 800))) == 2
    assert count(rng.normal(size=(200, 30))) == 1
    modes = np.cos(np.pi * np.arange(1, 61)[:, None] * np.linspace(0, 1, 400))
    assert 3 <= count(rng.normal(size=(50, 60)) * np.arange(1, 61) ** -0.8 @ modes) <= 10


def test_whitening_is_that_of_scikit_learn():
    whole, _ = drawn(0)
    own, peer = PCA(3, whiten=True).fit(whole), sklearn.decomposition.PCA(3, whiten=True).fit(whole)
    scores = peer.transform(whole)
    np.testing.assert_allclose(own.transform(whole), scores, atol=1e-8)
    np.testing.assert_allclose(own.inverse_transform(scores), peer.inverse_transform(scores))


@pytest.mark.parametrize(("unit", "origin"), [(1e30, 0), (1e-25, 0), (1, 1e4)])
@pytest.mark.parametrize("shape", [(300, 6), (6, 300)])
def test_shares_are_right_in_single_precision(unit, origin, shape):
    table = drawn(0, *shape)[0].to_numpy()
    found = PCA(2).fit(np.float32(unit * table + origin)).explained_variance_ratio_
    np.testing.assert_allclose(found, PCA(2).fit(table).explained_variance_ratio_, rtol=1e-3)


@pytest.mark.parametrize("gaps", [0, 0.2])
def test_parts_of_spectra_whose_noise_dips_below_zero(gaps):
    rng = np.random.default_rng(0)
    bands = np.exp(-(((np.arange(120) - np.array([[25], [60], [95]])) / 6) ** 2))
    truth = 100 * rng.random((80, 3)) @ bands
    table = np.where(rng.random(truth.shape) < gaps, np.nan, truth + rng.normal(size=truth.shape))
    nmf = NMF()
    assert rms(nmf.fit_transform(table) @ nmf.components_ - truth) < 0.4
    assert nmf.n_components_ == 3


@every_seed
def test_large_amounts_are_not_spoilt_by_the_logarithms_of_small_ones(seed):
    rng = np.random.default_rng(seed)
    sums = rng.gamma(0.3, size=(3000, 3)) @ rng.gamma(1.0, size=(3, 10))
    whole = abs(sums + rng.normal(0, 0.05, sums.shape))
    gappy = np.where(rng.random(whole.shape) < 0.1, np.nan, whole)
    regressions = IterativeImputer(max_iter=30, tol=0.01).fit_transform(gappy)
    assert rms(filled(gappy) - whole) < 1.1 * rms(regressions - whole)

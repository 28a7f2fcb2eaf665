"""Multiple imputation, and gaps whose values are known to be low or high."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

from bench.tasks.draws import studies
from gnlr.sklearn import LowRankImputer
from gnlr.tabular.imputation import censoring
from gnlr.tabular.imputation.normal import NormalModel
from gnlr.tabular.imputation.ordered import chained
from gnlr.tabular.imputation.tilting import Tilting
from tests.problems import sampled


def drawn(table, n=1, **settings):
    return LowRankImputer(**settings).fit(table).sample(table, n)


def alike(rows, columns=3, seed=0, noise=0.4):
    rng = np.random.default_rng(seed)
    return 0.9 * rng.normal(size=(rows, 1)) + noise * rng.normal(size=(rows, columns))


def slope(table):
    return np.linalg.lstsq(np.c_[table[:, 1:3], np.ones(len(table))], table[:, 0])[0][0]


@pytest.mark.parametrize("name", studies(None))
def test_a_regression_is_not_biased_by_gaps_that_depend_on_another_column(name):
    study, rng = studies(None)[name], np.random.default_rng(0)
    table = study.make(rng, 4000)
    frame, cause = pd.DataFrame(table.copy()), stats.rankdata(table[:, 1 - study.gappy]) / 4000
    frame.loc[rng.random(4000) < 0.1 + 0.6 * cause, study.gappy] = np.nan
    frame = frame.astype({1: "category"} if name == "category" else {})
    found = [slope(study.analysed(x.to_numpy(float))) for x in drawn(frame, 2, **study.settings)]
    best = frame.dropna().to_numpy() if name == "skewed outcome" else table
    assert np.mean(found) == pytest.approx(slope(study.analysed(best)), rel=0.05)


def test_tables_differ_as_much_as_the_posterior_of_a_mean_has_it():
    """With the model fixed, the variance would be two fifths of this."""
    column = np.random.default_rng(0).normal(size=(100, 1))
    column[40:] = np.nan
    means = np.mean(drawn(column, 200), axis=1)
    assert means.var() == pytest.approx(np.nanvar(column) * 0.6 / 40, rel=0.25)


def test_the_gaps_of_one_row_are_drawn_jointly(backend):
    table = alike(600, noise=0.1)
    table[:200, :2] = np.nan
    table[:, 2] = np.random.default_rng(1).normal(size=600)
    (found,) = drawn(table, device=backend)
    assert np.corrcoef(found[:200, :2].T)[0, 1] > 0.95
    assert found[:200, 0].std() == pytest.approx(0.9, rel=0.2)


def test_a_chain_is_drawn_with_the_covariance_of_the_dense_formula():
    steps, rng = np.arange(8), np.random.default_rng(0)
    covariance = 0.8 ** abs(steps[:, None] - steps)
    root = np.linalg.cholesky(covariance[np.ix_(*2 * [[1, 0, 2]])])
    model = NormalModel(np.zeros(3), np.ones(3), root, np.zeros(3), 0.0)
    gaps, chains = np.tile((steps % 7 > 0)[:, None], (5000, 1)), np.repeat(np.arange(5000), 8)
    found = chained(model, np.zeros(gaps.shape), gaps, chains, [], rng).reshape(-1, 8)
    expected = np.linalg.inv(np.linalg.inv(covariance)[1:-1, 1:-1])
    np.testing.assert_allclose(np.cov(found[:, 1:-1].T), expected, atol=0.04)


def test_tilting_recovers_a_log_normal_regression():
    rng = np.random.default_rng(0)
    design = np.c_[rng.normal(size=9000), np.ones(9000)]
    tilting = Tilting(0.8 * design[:, 0] + 0.6 * rng.normal(size=9000), 0.7, 2)
    tilting.fit(design, np.ones(9000))
    found = tilting.drawn(np.ones((5000, 2)), rng)
    assert (found.mean(), found.std()) == pytest.approx((0.8, 0.6), abs=0.04)


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("library", [pd, pl])
def test_draws_are_what_their_columns_can_have(library, ordered):
    z = alike(300, 5)
    truth = np.c_[(3 * z[:, 0]).round().clip(-2, 2), z[:, 1].clip(0), np.exp(3 * z[:, 2])]
    gappy = sampled(np.c_[truth, (50 * z[:, 3]).round()], 0.7)
    kind = [None if k % 4 == 0 else "ab"[int(x > 0)] for k, x in enumerate(z[:, 4])]
    frame = library.DataFrame(dict(zip("wxyz", gappy.T, strict=True)) | {"kind": kind})
    first, second = drawn(frame, 2, ordered=ordered, fill_categories=True)
    assert isinstance(first, library.DataFrame)
    numbers = np.column_stack([first[name] for name in "wxyz"])
    np.testing.assert_array_equal(numbers[~np.isnan(gappy)], gappy[~np.isnan(gappy)])
    answer, rain, size, whole = numbers.T
    assert (set(answer), set(first["kind"]), set(whole % 1)) == ({-2, -1, 0, 1, 2}, {"a", "b"}, {0})
    assert (rain.min(), size.min() > 0) == (0, True)
    assert np.mean(rain == 0) == pytest.approx(np.mean(truth[:, 1] == 0), abs=0.06)
    assert list(first["kind"]) != list(second["kind"])


def test_draws_follow_the_seed_and_the_units():
    table = sampled(np.exp(alike(100)), 0.8)
    np.testing.assert_array_equal(drawn(table, 2)[0], (found := drawn(table)[0]))
    np.testing.assert_allclose(drawn(table * 1e-200)[0], found * 1e-200)
    assert (drawn(table, seed=1)[0] != found).any()


def test_a_new_row_is_drawn_from_what_the_fit_saw():
    imputer = pickle.loads(pickle.dumps(LowRankImputer().fit(sampled(alike(2000, 2), 0.8))))
    known = np.linspace(-1.5, 1.5, 100)
    found = np.array(imputer.sample(np.c_[known, np.nan * known], 4))[..., 1]
    errors = found - 0.835 * known
    assert (np.mean(errors * known), errors.std()) == pytest.approx((0, 0.542), abs=0.07)


def test_draws_of_a_wide_table_are_as_far_from_each_other_as_from_the_truth():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(20, 2)) @ rng.normal(size=(2, 300)) + rng.normal(0, 0.5, (20, 300))
    first, second = drawn(gappy := sampled(truth, 0.8), 2)
    assert np.std(first - second) == pytest.approx(np.std(first - truth), rel=0.15)
    assert np.std((first - truth)[np.isnan(gappy)]) < 1.1


@pytest.mark.filterwarnings("ignore:these columns have no values")
@pytest.mark.parametrize("settings", [{}, {"ordered": True}, {"bounds": {0: (None, 0)}}])
@pytest.mark.parametrize("table", [[[1, None]], [[1], [None], [2]], [[None, 5], [2, 5], [3, None]]])
def test_tiny_tables(table, settings):
    imputer = LowRankImputer(**settings).fit(table)
    has_values = np.isfinite(np.array(table, float)).any(axis=0)
    assert (np.isfinite([imputer.transform(table), *imputer.sample(table, 1)]) == has_values).all()


def test_the_truncated_normal_is_that_of_scipy():
    low, high = np.array([[-np.inf, -1, 30, -np.inf, -np.inf], [0.5, 2, np.inf, -40, np.inf]])
    normal = stats.truncnorm(low, high)
    np.testing.assert_allclose(censoring._mean(low, high), normal.mean(), atol=1e-9)
    np.testing.assert_allclose(censoring._quantile(low, high, 0.5), normal.median(), atol=1e-9)


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("shape", [np.exp, np.negative, lambda z: 1e6 * (z + 10)])
def test_gaps_below_a_limit_of_detection(shape, ordered):
    truth = shape(z := alike(600, 4))
    low = truth[:, :2] < (limits := np.quantile(truth[:, :2], 0.3, axis=0))
    gappy = np.c_[np.where(low, np.nan, truth[:, :2]), sampled(truth[:, 2:], 0.9)]
    bounds = {k: (None, limit) for k, limit in enumerate(limits)}
    imputer, hidden = LowRankImputer(ordered=ordered, bounds=bounds).fit(gappy), truth[:, :2][low]
    filled, (draw,) = imputer.transform(gappy), imputer.sample(gappy, 1)
    for table in filled, draw:
        assert (table[:, :2] <= limits)[low].all()
        assert abs(table[:, :2][low].mean() - hidden.mean()) < 0.25 * hidden.std()
    # The best guess from the true model, and the true values of all the other cells.
    means = (z.sum(axis=1, keepdims=True) - z)[:, :2, None] / (3 + 0.16 / 0.81)
    values = shape(means + 0.458 * stats.norm.ppf(np.linspace(1e-4, 1 - 1e-4, 999)))
    best = np.mean(np.ma.masked_where(values > limits[:, None], values), axis=2)
    assert np.std(filled[:, :2][low] - hidden) < 1.15 * np.std(best[low] - hidden)
    assert draw[:, :2][low].std() == pytest.approx(hidden.std(), rel=0.25)
    if not ordered:
        np.testing.assert_allclose(imputer.transform(gappy[:9]), filled[:9])


def test_a_single_column_that_is_cut_off_above():
    truth = 10 + alike(1000, 1)
    filled = LowRankImputer(bounds={0: (10.5, None)}).fit_transform(
        np.where(truth > 10.5, np.nan, truth)
    )
    assert filled[truth > 10.5].mean() == pytest.approx(truth[truth > 10.5].mean(), abs=0.12)


def test_bounds_that_rule_out_nothing_change_nothing():
    table = sampled(alike(100), 0.8)
    bounded = LowRankImputer(bounds={1: (-50, 50)}).fit_transform(table)
    np.testing.assert_allclose(bounded, LowRankImputer().fit_transform(table))


@pytest.mark.parametrize("library", [pd, pl])
def test_cells_that_are_limits_in_a_frame(library):
    lead, zinc = np.exp(alike(300, 2)).T
    frame = library.DataFrame(
        {"lead": ["< 0.5" if x < 0.5 else f"{x:.2f}" for x in lead], "z": zinc}
    )
    filled = LowRankImputer().fit_transform(frame)["lead"].to_numpy()[lead < 0.5]
    assert 0 < filled.min() <= filled.max() <= 0.5
    assert filled.mean() == pytest.approx(lead[lead < 0.5].mean(), rel=0.1)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"bounds": {"c": (0, 1)}}, "bounds has 'c', which is not one of 'a', 'kind'"),
        ({"bounds": {"a": (1, 0)}}, "must be a low and a higher one"),
        ({"bounds": {"a": 1}}, "must be a low and a higher one"),
        ({"bounds": {"kind": (0, 1)}}, "not a numeric column"),
        ({"bounds": (0, 1)}, "bounds must be a dict"),
        ({"group": "c"}, "group has 'c'"),
        ({"group": ["a", "kind"]}, "must name one column"),
        ({"group": "a"}, "every row must name its unit"),
        ({"max_gap": -1}, "max_gap must be"),
    ],
)
def test_bad_settings(settings, words):
    with pytest.raises(ValueError, match=words):
        LowRankImputer(**settings).fit(pd.DataFrame({"a": [1, 2, None], "kind": list("xxy")}))


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
def test_the_command_stacks_its_draws(command, tmp_path, suffix):
    lead, zinc = np.exp(alike(100, 2)).T
    cells = [
        ("<0,5" if a < 0.5 else f"{a:.2f}", f"{b:.1f}") for a, b in zip(lead, zinc, strict=True)
    ]
    lines = [f"s{k};{a};{b if float(b) < 3 else ''}" for k, (a, b) in enumerate(cells)]
    text = "\n".join(["id;lead;zinc", ";mg;mg", *lines]).replace(".", ",")
    (path := tmp_path / "t.csv").write_text(text)
    flags = "--draws", 3, "--bounds", "zinc=2.95:", "-o", (output := tmp_path / f"o.{suffix}")
    code, out, err = command("impute", path, *flags)
    assert (code, err, "such as '<0,5' are fitted as censored" in out) == (0, "", True)
    found = {
        "csv": lambda: pd.read_csv(output, sep=";", decimal=","),
        "parquet": lambda: pd.DataFrame(pl.read_parquet(output).to_dict(as_series=False)),
        "xlsx": lambda: pd.read_excel(output),
    }[suffix]()
    assert found["draw"].tolist() == np.repeat([1, 2, 3], 100).tolist()
    assert found["id"].tolist() == [f"s{k}" for k in range(100)] * 3
    leads, zincs = (found[name].to_numpy().reshape(3, -1) for name in ("lead", "zinc"))
    assert 0 < leads[:, lead < 0.5].min() < leads[:, lead < 0.5].max() <= 0.5
    assert zincs[:, zinc >= 2.95].min() >= 2.95
    assert np.ptp(leads, axis=0)[lead >= 0.5].max() == 0

    output = tmp_path / "f.csv"
    assert command("impute", path, "-o", output)[0] == 0
    assert output.read_text().count("<0,5") == np.sum(lead < 0.5)
    assert command("impute", path, "-o", output, "--bounds", "lead=0:")[0] == 0
    assert "<" not in output.read_text()
    assert "COLUMN=LOW:HIGH" in command("impute", path, "-o", output, "--bounds", "lead<1")[2]

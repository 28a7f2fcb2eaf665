"""`LowRankImputer` and `gnlr impute`."""

import csv

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import parametrize_with_checks

from gnlr.sklearn import LowRankImputer
from tests.problems import low_rank, sampled

SCALES = 10.0 ** np.linspace(-8, 8, 12)
SCORES = low_rank(300, 12, 2)
TRUTH, TABLE = (SCORES + 5) * SCALES, (sampled(SCORES, 0.8, noise=0.02) + 5) * SCALES


@parametrize_with_checks(
    [LowRankImputer(), LowRankImputer(add_indicator=True, fill_categories=True)]
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_a_refused_fit_leaves_the_imputer_unfitted():
    imputer = LowRankImputer(rank=0)
    with pytest.raises(ValueError, match="rank"):
        imputer.fit(np.eye(3))
    with pytest.raises(NotFittedError):
        imputer.transform(np.eye(3))


def test_new_rows_with_columns_of_any_scale():
    filled = LowRankImputer().fit(TABLE[:200]).transform(TABLE[200:])
    assert np.std((filled - TRUTH[200:]) / SCALES, axis=0).max() < 0.05
    known = ~np.isnan(TABLE[200:])
    np.testing.assert_array_equal(filled[known], TABLE[200:][known])


def test_gaps_get_the_conditional_means_of_a_normal_distribution(backend):
    rng = np.random.default_rng(0)
    covariance = np.array([[1, 0.8, 0.3], [0.8, 1, -0.2], [0.3, -0.2, 1]])
    table = sampled(rng.multivariate_normal(np.zeros(3), covariance, 1000), 0.8)
    guess = LowRankImputer(device=backend).fit(table).transform([[1, np.nan, -1]])[0, 1]
    seen = np.ix_([0, 2], [0, 2])
    assert guess == pytest.approx(
        covariance[1, ::2] @ np.linalg.solve(covariance[seen], [1, -1]), abs=0.06
    )


def test_a_pipeline_keeps_names_and_copes_with_empty_and_constant_columns():
    frame = pd.DataFrame(TABLE[:, 4:9], columns=list("abcde")).assign(empty=np.nan, same=0.1)
    frame.iloc[0] = np.nan
    emptied = FunctionTransformer(lambda table: table.drop(columns="empty"))
    imputer = LowRankImputer().set_output(transform="pandas")
    pipeline = make_pipeline(imputer, emptied, LinearRegression())
    with pytest.warns(UserWarning, match="stay empty: empty"):
        assert pipeline.fit(frame, SCORES[:, 0]).score(frame, SCORES[:, 0]) > 0.9
    filled = pipeline[0].transform(frame)
    assert list(filled) == list(frame)
    assert filled["empty"].isna().all()
    excess = abs(filled.iloc[0] - frame.mean()) - 2 * frame.sem()  # in the row with no values
    assert (excess.drop("empty") <= 1e-15).all()


@pytest.fixture
def table(tmp_path):
    rows = [["Survey"], ["id", "town", "zip", *"abcd"]]
    for k, row in enumerate(sampled(SCORES[:80, :4], 0.9)):
        numbers = ["NA" if np.isnan(value) else f"{value:.4f}".replace(".", ",") for value in row]
        rows.append([str(k), [" Köln; alt", "", "NA"][k % 3], f"{k:05}", *numbers])
    with (tmp_path / "t.csv").open("w", newline="") as file:
        csv.writer(file, delimiter=";").writerows(rows)
    return rows


def test_the_command_fills_numbers_and_leaves_all_else(command, tmp_path, table):
    code, out, err = command("impute", tmp_path / "t.csv", "-o", tmp_path / "f.csv")
    assert (code, err, "in 4 numeric columns" in out) == (0, "", True)
    filled, misses = (
        list(csv.reader((tmp_path / "f.csv").read_text().splitlines(), delimiter=";")),
        [],
    )
    for k, (before, after) in enumerate(zip(table, filled, strict=True)):
        for j, (old, new) in enumerate(zip(before, after, strict=True)):
            if old == "NA" and j >= 3:
                misses.append(float(new.replace(",", ".")) - SCORES[k - 2, j - 3])
            else:
                assert new == old
    assert np.median(np.abs(misses)) < 0.05


def test_the_command_writes_and_reads_typed_formats(command, tmp_path, table):
    for source, target in (("t.csv", "f.parquet"), ("f.parquet", "f.xlsx")):
        assert command("impute", tmp_path / source, "-o", tmp_path / target)[0] == 0
    frame = pl.read_parquet(tmp_path / "f.parquet")
    assert (frame["zip"][7], frame["a"].is_finite().all()) == ("00007", True)
    assert (
        next(openpyxl.load_workbook(tmp_path / "f.xlsx").active.iter_rows(9, values_only=True))[2]
        == "00007"
    )


def test_the_command_places_a_bad_number_and_spares_its_input(command, tmp_path, table):
    path = tmp_path / "t.csv"
    assert "over the input" in command("impute", path, "-o", path)[2]
    path.write_text(path.read_text() + "80;x;1;oops;1;1;1\n")
    assert "line 83, column 4 ('a'): 'oops'" in command("impute", path, "-o", tmp_path / "f.csv")[2]

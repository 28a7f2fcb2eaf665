"""What the imputer makes of scales, types and markers, in a frame and in a file."""

import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow
import pytest

import gnlr
from gnlr.sklearn import LowRankImputer
from tests.applications.test_impute_draws import alike
from tests.applications.test_impute_mixed import LINE, impute
from tests.problems import sampled


@pytest.mark.parametrize("spread", [1.5, 3, 12])
def test_values_that_span_orders_of_magnitude(spread):
    logs = spread * alike(150, 8, noise=0.3 / spread)
    gaps = np.isnan(gappy := sampled(logs, 0.8))
    by_hand, found = impute(gappy), np.log(impute(np.exp(gappy)))
    assert np.std((found - logs)[gaps]) < 1.08 * np.std((by_hand - logs)[gaps])


def test_counts_with_zeros_among_them():
    counts = np.random.default_rng(0).poisson(np.exp(3 + 2 * alike(300, 6, noise=0.15)))
    gaps = np.isnan(gappy := sampled(counts.astype(float), 0.8))
    by_hand, found = impute(np.log1p(gappy)), np.log1p(impute(gappy))
    errors = [np.std((each - np.log1p(counts))[gaps]) for each in (found, by_hand)]
    assert errors[0] < 1.08 * errors[1]


def test_a_sum_of_such_values_stays_exact():
    parts = np.exp(1.5 * np.random.default_rng(0).normal(size=(300, 3)))
    total = np.where(np.arange(300) % 5, parts.sum(axis=1), np.nan)
    assert np.median(abs(impute(np.c_[parts, total])[::5, 3] / parts[::5].sum(axis=1) - 1)) < 1e-3


def test_categories_that_are_numbers():
    job = np.arange(240) % 3
    pay = np.array([0, 9, 4])[job] + alike(240, 1)[:, 0] / 4
    frame = pd.DataFrame(
        {"job": pd.Series(job + 1, dtype="Int64").mask(np.arange(240) < 20), "pay": pay}
    )
    frame = frame.astype({"job": "category"})
    np.testing.assert_array_equal(impute(frame), np.c_[job + 1, pay])
    filled = LowRankImputer().set_output(transform="pandas").fit_transform(frame)
    assert (filled["job"].dtype, filled["job"].tolist()) == (frame["job"].dtype, list(job + 1))


def test_columns_that_gaps_have_made_objects():
    age = np.arange(20.0, 60)
    smoker, income = pd.Series(age > 40, dtype=object), pd.Series(2 * age).astype(str)
    smoker[[2, 37]], income[[5, 6]] = np.nan, ["?", "***"]
    filled = impute(pd.DataFrame({"town": ["n", "s"] * 20, "age": age, "s": smoker, "i": income}))
    assert list(map(repr, filled["s"][[2, 37]])) == ["False", "True"]
    np.testing.assert_allclose(filled["i"], 2 * age, atol=0.1)


def test_decimals_sparse_columns_and_lazy_frames():
    x = [*range(20), None, *range(21, 30)]
    exact = [None if k == 9 else Decimal(k) / Decimal("0.5") + Decimal("0.25") for k in range(30)]
    frame = pd.DataFrame({"x": pd.arrays.SparseArray(np.array(x, float)), "y": exact, "t": "a"})
    filled = impute(frame)
    numbers = impute(np.array([x, exact], float).T)
    assert (filled["y"][9], filled["x"][20]) == (Decimal(f"{numbers[9, 1]:.2f}"), numbers[20, 0])
    assert list(filled.dtypes) == list(frame.dtypes)
    arrow = frame.astype({"y": pd.ArrowDtype(pyarrow.decimal128(9, 2))})
    assert impute(arrow)["y"].tolist() == filled["y"].tolist()
    lazy = impute(pl.LazyFrame({"x": x, "y": exact, "t": ["a"] * 30}))
    assert abs(lazy["y"][9] - filled["y"][9]) <= Decimal("0.01")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({(3, "a"): "n.d."}, "'a' has numbers, but also 1 cells such as 'n.d.'"),
        (
            {(k, "a"): f"{k},5" for k in range(30)},
            "30 cells such as '0,5', so it is taken for text",
        ),
        ({(29, "name"): "Total", (29, "a"): 406}, "row at position 29 sums up"),
    ],
)
def test_python_warns_as_the_command_does(change, words):
    frame = pd.DataFrame({"name": list(map("r{}".format, range(30))), "a": range(30)}, dtype=object)
    for cell, value in change.items():
        frame.loc[cell] = value
    with pytest.warns(UserWarning, match=words):
        impute(frame.assign(b=[None, *range(29)]))


@pytest.mark.parametrize(
    ("last", "is_kept"), [("Max,5,", False), ("Min,,", False), ("Max,12,", True)]
)
def test_a_record_named_max_is_no_total(run, last, is_kept):
    written, report = run("\n".join(["name,a,b", *LINE, last]))
    assert written.strip().endswith(",") == ("a total" in report) == is_kept


@pytest.mark.parametrize(
    "axis", [[2019, 2020, 2021], range(400, 414, 2), np.round(np.arange(1.0, 12) ** 1.3, 2)]
)
@pytest.mark.parametrize("labels", [["land", "code"], ["Country Name", "Code", "Series"]])
def test_a_header_of_numbers_after_several_labels(run, tmp_path, axis, labels):
    values = sampled(40 + alike(20, len(axis)), 0.9).round(1)
    values[:, -1] = np.nan
    names = {label: [f"{label[0]}{k}" for k in range(20)] for label in labels}
    frame = pd.DataFrame(names).join(pd.DataFrame(values, columns=axis))
    written, report = run(frame.to_csv(index=False))
    assert "has no values, and stays empty" in report
    for line in written.splitlines()[1:]:
        *numbers, last = line.split(",")[len(labels) :]
        assert (last, np.allclose(np.array(numbers, float), 40, atol=4)) == ("", True)
    with pytest.warns(UserWarning, match="text columns"):
        assert len(gnlr.read(tmp_path / "t.csv", layout="wide")) == np.isfinite(values).sum()


def test_markers_by_column(run, command, tmp_path):
    text = "sugar,weight,ill\n" + "".join(f"{(80 + k) * (k != 5)},{k},{k % 2}\n" for k in range(30))
    assert "the column 'ill' is constant" in run(text, "--missing", "0")[1]
    assert run(text, "--missing", "sugar=0")[0] == text.replace("\n0,5", "\n85,5")
    assert len(gnlr.read(tmp_path / "t.csv", layout="wide", missing="sugar=0")) == 89
    words = "impute", tmp_path / "t.csv", "-o", tmp_path / "f.csv", "--missing", "suger=0"
    assert "missing has 'suger'" in command(*words)[2]


@pytest.mark.parametrize("marker", ["***", "..", ":", "—"])
def test_punctuation_marks_a_gap(run, tmp_path, marker):
    written, report = run("\n".join(["name,a,b", f"s1,1,{marker}", *LINE]))
    assert "s1,1,2.0" in written
    assert f"such as {marker!r} are taken for gaps" in report
    with pytest.warns(UserWarning, match="are gaps"):
        assert len(gnlr.read(tmp_path / "t.csv", layout="wide")) == 23


def test_a_workbook_keeps_all_but_its_gaps(command, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["key", "=1+1"])
    sheet = book.create_sheet("Data")
    sheet.append([])
    sheet.append([None, "name", "a", "b"])
    for k in range(20):
        sheet.append([None, f"two\nlines {k}", None if k == 4 else k, "NA" if k == 9 else k / 2])
    sheet["C7"].number_format = "0.00"
    book.save(source := tmp_path / "t.xlsx")
    path = tmp_path / "f.xlsx"
    assert command("impute", source, "--sheet", "Data", "-o", path)[0] == 0
    sheet = openpyxl.load_workbook(path)["Data"]
    assert [row[2:] for row in sheet.values][2:] == [(k, k / 2) for k in range(20)]
    assert sheet["C7"].number_format == "0.00"
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(path) as new:
        changed = [name for name in old.namelist() if old.read(name) != new.read(name)]
    assert changed == ["xl/worksheets/sheet2.xml", "xl/workbook.xml"]


def test_a_filled_category_is_no_formula(run):
    lines = [f"{k % 2},{'' if k == 3 else ['a', '=1+1'][k % 2]}" for k in range(20)]
    written, _ = run("\n".join(["x,kind", *lines]), "--fill-categories")
    assert written.splitlines()[2:5] == ["1,'=1+1", "0,a", "1,'=1+1"]


def test_python_refuses_a_marker_as_the_command_does():
    frame = pd.DataFrame({"a": [-999, -999, *range(28)], "b": [None, *range(29)]})
    with pytest.raises(gnlr.InputError, match=r"value -999 again and again, .* in 'a'"):
        impute(frame)

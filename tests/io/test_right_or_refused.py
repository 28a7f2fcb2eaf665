"""A file as people save it gives what a clean one does, and nothing is lost or left behind."""

import fcntl
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import xlsxwriter

import gnlr

RNG = np.random.default_rng(0)
TABLE = (
    10 + RNG.normal(size=(60, 1)) @ RNG.normal(size=(1, 4)) + RNG.normal(0, 0.1, (60, 4))
).round(2)
BODY = "".join(",".join(map(str, row)) + "\n" for row in TABLE)
COUNTS = scipy.sparse.csr_array(RNG.poisson(0.8, (30, 12)).astype(np.float32))


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def components(command):
    def run(name, text=None):
        if text is not None:
            Path(name).write_text(text)
        code, _, err = command("components", name, "--rank", 1, "-o", "out")
        assert code == 0, err
        return [pd.read_csv(f"out/{each}.csv", index_col=0) for each in ("scores", "loadings")]

    return run


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("gdp,gdp,pop,pop\n2019,2020,2019,2020\n" + BODY, "gdp 2019"),
        ("A,A,B,B\nlead,zinc,lead,zinc\n" + BODY, "A lead"),
        ("A,A,B,B\n" + BODY, "A (1)"),
        ("a,b,c,d\nkg,cm,mg/L,s\n" + BODY, "a"),
        ("a,b,c,d,e\n" + BODY.replace("\n", ",\n"), "a"),
        ("a,b,c,d\n" + "".join(f"${line}%\n" for line in BODY.split()), "a"),
    ],
    ids=range(6),
)
def test_headers_and_signs_change_no_score(components, text, names):
    expected, _ = components("clean.csv", "a,b,c,d\n" + BODY)
    scores, loadings = components("saved.csv", text)
    pd.testing.assert_frame_equal(scores, expected)
    assert (loadings.index[0], loadings.index.is_unique) == (names, True)


def test_a_separator_that_ends_each_line_leaves_the_header_a_header(components):
    lines = (f"S{k},east,2024-03-01,{line},\n" for k, line in enumerate(BODY.split()))
    _, loadings = components("t.csv", "sample,clinic,date,a,b,c,d,\n" + "".join(lines))
    assert loadings.index.tolist() == list("abcd")


def test_a_header_of_wavelengths_is_no_spectrum(components):
    spectra = pd.DataFrame(RNG.random((20, 12)).round(3), columns=range(400, 460, 5))
    scores, loadings = components("t.csv", spectra.to_csv(index=False))
    assert (len(scores), loadings.index[0]) == (20, 400)


def test_a_limit_among_components_is_censored(components):
    cells = pd.DataFrame(TABLE, columns=list("abcd"))
    expected, _ = components("clean.csv", cells.to_csv(index=False))
    limit = cells.a.quantile(0.2).round(2)
    cells["a"] = cells.a.astype(str).where(cells.a >= limit, f"<{limit}")
    np.testing.assert_allclose(
        components("t.csv", cells.to_csv(index=False))[0], expected, atol=0.2
    )


def anndata(root, matrix):
    if isinstance(matrix, np.ndarray):
        root["X"] = matrix
    else:
        group = root.create_group("X")
        group.attrs.update({"encoding-type": f"{matrix.format}_matrix", "shape": matrix.shape})
        group.update({name: getattr(matrix, name) for name in ("data", "indices", "indptr")})
    for name, stem, size in (("obs", "cell", 30), ("var", "gene", 12)):
        root.create_group(name).attrs["_index"] = "names"
        root[name]["names"] = [f"{stem}{k}" for k in range(size)]


def ten_x(root, matrix):
    group = root.create_group("matrix")
    group.update({name: getattr(matrix, name) for name in ("data", "indices", "indptr")})
    group["shape"] = matrix.shape[::-1]
    group["barcodes"] = np.array([f"cell{k}" for k in range(30)], "S")
    group["features/id"] = np.array([f"gene{k}" for k in range(12)], "S")


@pytest.mark.parametrize(
    ("write", "matrix"),
    [(anndata, COUNTS), (anndata, COUNTS.tocsc()), (anndata, COUNTS.toarray()), (ten_x, COUNTS)],
)
def test_cells_in_hdf5_are_the_records(components, write, matrix):
    with h5py.File("cells.h5", "w") as root:
        write(root, matrix)
    scores, loadings = components("cells.h5")
    centred = COUNTS.toarray() - COUNTS.toarray().mean(axis=0)
    assert np.linalg.norm(scores) == pytest.approx(np.linalg.norm(centred, 2), rel=1e-5)
    assert (scores.index[29], loadings.index[11]) == ("cell29", "gene11")
    cells = gnlr.read("cells.h5")
    assert cells.values[cells.rows == "cell3"].sum() == COUNTS[[3]].sum()


def test_other_hdf5_and_netcdf_files_are_named():
    with h5py.File("other.h5", "w") as root:
        root["temperature"] = TABLE
    with scipy.io.netcdf_file("other.nc", "w") as file:
        file.createDimension("time", 3)
    for name, cause in (("other.h5", "HDF5 or netCDF with temperature"), ("other.nc", "is netCDF")):
        with pytest.raises(gnlr.InputError, match=cause):
            gnlr.read(name)


@pytest.mark.parametrize(
    ("row", "col"),
    [("auth0|{}c", "sku-{}"), ("{}", "sku|{}"), ("{}", "shop::{}"), ("a|{}", "b|{}")],
)
def test_pairs_with_no_header_are_not_split_inside_their_ids(row, col):
    pairs = {(row.format(k % 17), col.format(900 + k % 23)) for k in range(90)}
    Path("events.csv").write_text("".join(f"{a},{b}\n" for a, b in sorted(pairs)))
    cells = gnlr.read("events.csv")
    assert set(zip(map(str, cells.rows), cells.cols, strict=True)) == pairs


def test_a_title_above_baskets_is_no_basket():
    baskets = (",".join(f"good{(k + j) % 9}" for j in range(2 + k % 4)) for k in range(40))
    Path("baskets.csv").write_text("\n".join(["Sold in March", "", *baskets]))
    assert gnlr.read("baskets.csv").shape == (40, 9)


def test_triplets_that_numpy_saved():
    cells = COUNTS.tocoo()
    np.savetxt("cells.txt", np.c_[cells.row, cells.col, cells.data])
    found = gnlr.read("cells.txt")
    assert (found.rows.tolist(), found.cols.tolist()) == (cells.row.tolist(), cells.col.tolist())


def test_a_row_of_totals_is_left_out():
    frame = pd.DataFrame(TABLE, [f"s{k}" for k in range(60)]).add_prefix("m")
    frame.loc["Total"] = frame.sum()
    with pytest.warns(UserWarning, match="1 rows of .* sum up the others"):
        assert gnlr.read(frame, layout="wide").shape == (60, 4)


def test_dots_that_may_set_off_thousands():
    Path("t.csv").write_text("name;a;b;c;d\nx;1.123;5;6;7\ny;987;5;6;7\n")
    with pytest.raises(gnlr.InputError, match="pass decimal"):
        gnlr.read("t.csv")
    assert gnlr.read("t.csv", decimal=",").values.max() == 1123


@pytest.mark.parametrize("form", ["%Y%m%d%H%M%S", "%Y%m%d%H%M", "%Y%m%d%H"])
def test_dates_with_a_clock_and_no_punctuation(form):
    dates = pd.date_range("2024-01-30 12:00", periods=6, freq="11h")
    found = gnlr.Observations(range(6), range(6), times=dates.strftime(form).astype(int)).times
    assert found.tolist() == [each.timestamp() for each in dates]


def test_a_matlab_file_with_other_variables_says_which_is_read():
    scipy.io.savemat("t.mat", {"X": TABLE, "labels": np.arange(60)})
    with pytest.warns(UserWarning, match="the matrix X of t.mat is read, and not labels"):
        gnlr.read("t.mat")


def test_fills_are_spelled_as_their_columns_are_and_no_formula_is_written(command):
    lines = [f"{k},{2 * k}.50 €,{'-ve' if k < 20 else '+ve'},plain" for k in range(40)]
    lines[5:7] = "5,,,=1+1", "6,12.50 €,-ve,+44 20"
    Path("t.csv").write_text("\n".join(["dose,price,result,remark", *lines]))
    command("impute", "t.csv", "--fill-categories", "-o", "filled.csv")
    first, second = pd.read_csv("filled.csv")[5:7].itertuples()
    assert (first.result, first.remark, second.remark) == ("-ve", "'=1+1", "+44 20")
    assert float(first.price.removesuffix(" €")) == pytest.approx(10.5, abs=2)


def test_a_formula_that_gave_a_gap_is_all_that_changes(command):
    with xlsxwriter.Workbook("plain.xlsx") as book:
        sheet = book.add_worksheet("data")
        book.add_worksheet("notes").write(0, 0, "how it was measured")
        sheet.write_row(0, 0, ["a", "b", "twice"])
        for k in range(1, 30):
            sheet.write_row(k, 0, [k, k % 3])
            sheet.write_formula(k, 2, f"=2*A{k + 1}", None, "#N/A" if k == 5 else 2 * k)
    with zipfile.ZipFile("plain.xlsx") as old, zipfile.ZipFile("book.xlsx", "w") as new:
        for name in old.namelist():  # as Excel saves a formula that was filled down
            content = old.read(name).replace(b"<f>2*A6", b'<f t="shared" ref="C6:C7" si="0">2*A6')
            new.writestr(name, content.replace(b"<f>2*A7</f>", b'<f t="shared" si="0"/>'))
    assert command("impute", "book.xlsx", "--sheet", "data", "-o", "filled.xlsx")[0] == 0
    filled = openpyxl.load_workbook("filled.xlsx")
    assert filled.sheetnames == ["data", "notes"]
    assert [filled["data"][f"C{k}"].value for k in (5, 6, 7)] == ["=2*A5", 10, "=2*A7"]


def test_too_many_draws_for_a_workbook_are_refused_at_once(command):
    Path("t.csv").write_text("a,b,c,d\n" + BODY)
    assert "holds at most" in command("impute", "t.csv", "--draws", 10**5, "-o", "d.xlsx")[2]


def test_scores_and_loadings_are_replaced_together(components, command):
    components("t.csv", "a,b,c,d\n" + BODY)
    before = {path: path.read_bytes() for path in Path("out").iterdir()}
    with mock.patch("os.fsync", side_effect=[None, OSError(28, "No space left on device")]):
        code, _, err = command("components", "t.csv", "--rank", 2, "-o", "out")
    assert (code, len(err.splitlines())) == (2, 1)
    assert {path: path.read_bytes() for path in Path("out").iterdir()} == before


def test_a_save_removes_the_drafts_of_killed_ones_and_no_other():
    dead, alive = (Path(f".{digit * 32}.partial") for digit in "01")
    dead.write_bytes(b"PK")
    alive.write_bytes(b"PK")
    with alive.open("r+b") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        gnlr.complete(TABLE, 1).save("model.npz")
    assert (dead.exists(), alive.exists()) == (False, True)


def test_no_call_touches_the_filters_of_warnings():
    gnlr.complete(TABLE, 1).save("model.npz")
    with ThreadPoolExecutor(4) as pool:
        assert len(list(pool.map(gnlr.load, ["model.npz"] * 8))) == 8
    sources = Path(gnlr.__file__).parent.rglob("*.py")
    changers = {path.parent.name for path in sources if "catch_warnings" in path.read_text()}
    assert changers == {"cli"}  # which owns its process


def test_a_line_of_units_that_are_all_dashes_is_no_record(command):
    Path("t.csv").write_text("a,b,c,d\n-,-,-,-\n" + BODY)
    command("components", "t.csv")
    assert len(pd.read_csv("components/scores.csv")) == len(TABLE)

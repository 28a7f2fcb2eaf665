"""Every format but delimited text, against the library that writes it."""

import gzip
import io
import types
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import psutil
import pytest
import scipy.io
import scipy.sparse

import gnlr
from tests.data.test_observations import cells

TRIPLETS = {
    "Rating": [2.5, 0, 4],
    "note": ["x", None, "z"],
    "item": ["007", "7", "007"],
    "user": [1, 1, 2**62 + 1],
}
CELLS = [(1, "007", 2.5), (1, "7", 0), (2**62 + 1, "007", 4)]
MATRIX = np.array([[1.5, np.nan, 0], [np.nan, 2.5, 3]])
MATRIX_CELLS = [(0, 0, 1.5), (0, 2, 0), (1, 1, 2.5), (1, 2, 3)]


@pytest.mark.parametrize(
    "make",
    [
        pd.DataFrame,
        pl.DataFrame,
        pl.LazyFrame,
        lambda data: pd.DataFrame(data).convert_dtypes(),
        lambda data: pd.DataFrame(data).astype({"item": "category"}),
        lambda data: pd.DataFrame(data).set_index(["user", "item"]),
        lambda data: pd.DataFrame(data, index=[9, 3, 5]),
    ],
)
def test_frames_of_triplets(make):
    assert cells(gnlr.read(make(TRIPLETS))) == CELLS


def test_wide_frames():
    pivot = pd.DataFrame(TRIPLETS).pivot_table(index="user", columns="item", values="Rating")
    assert cells(gnlr.read(pivot)) == CELLS
    assert cells(gnlr.read(pd.DataFrame(MATRIX))) == MATRIX_CELLS
    named = gnlr.read(pd.DataFrame(MATRIX, ["y", "x"], ["a", "b", "c"]))
    assert cells(named) == [("x", "b", 2.5), ("x", "c", 3), ("y", "a", 1.5), ("y", "c", 0)]


def test_a_bad_cell_of_a_frame_is_placed():
    with pytest.raises(gnlr.InputError, match=r"row 2, column 1 \('Rating'\): 'good'"):
        gnlr.read(pd.DataFrame(TRIPLETS | {"Rating": [1, "good", 2]}))
    with pytest.warns(UserWarning, match="1 records .* lack an id, as row 3 does"):
        gnlr.read(pl.DataFrame(TRIPLETS | {"user": [1, 2, None]}))


def test_parquet(tmp_path):
    pl.DataFrame(TRIPLETS).write_parquet(tmp_path / "r")
    assert cells(gnlr.read(tmp_path / "r")) == CELLS
    (tmp_path / "r").write_bytes((tmp_path / "r").read_bytes()[:-20])
    with pytest.raises(gnlr.InputError, match="damaged Parquet"):
        gnlr.read(tmp_path / "r")


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_workbooks(tmp_path):
    rows = [
        ["Our ratings"],
        [],
        [None, "user", "item", "rating"],
        [None, 1.0, "007", 2.5],
        [],
        [None, 1, "7", 0],
    ]
    assert cells(gnlr.read(workbook(tmp_path / "r.xlsx", one=rows))) == CELLS[:2]
    both = workbook(tmp_path / "r.xlsx", one=rows, two=[[1, 2, 3], [1, 3, "=1+1"]])
    assert cells(gnlr.read(both, sheet="one")) == CELLS[:2]
    with pytest.raises(gnlr.InputError, match="'one', 'two'; choose one with sheet"):
        gnlr.read(both)
    with pytest.raises(gnlr.InputError, match="line 2: a formula has no saved value"):
        gnlr.read(both, sheet="two")


def test_numpy_files(tmp_path):
    path, (rows, cols, values) = tmp_path / "a.npz", map(np.array, zip(*MATRIX_CELLS, strict=True))
    for save in (
        lambda: np.savez(path, MATRIX),
        lambda: np.savez_compressed(path, values=values, rows=rows, cols=cols),
        lambda: scipy.sparse.save_npz(path, scipy.sparse.csr_array((values, (rows, cols)))),
    ):
        save()
        assert cells(gnlr.read(path)) == MATRIX_CELLS
    np.save(path := tmp_path / "a.npy", np.nan_to_num(MATRIX, nan=-1))
    assert cells(gnlr.read(path, missing=-1)) == MATRIX_CELLS
    np.save(path, [*MATRIX_CELLS, (2, 0, 7)])
    with pytest.raises(gnlr.InputError, match="layout='wide' or 'triplets'"):
        gnlr.read(path)
    assert cells(gnlr.read(path, layout="triplets")) == [*MATRIX_CELLS, (2, 0, 7)]
    assert gnlr.read(path, layout="wide").shape == (5, 3)


def test_every_kind_of_matrix_market(real_data):
    paths = sorted((real_data / "matrix-market").glob("*.mtx*"))
    assert len(paths) > 20
    for path in paths:
        data, expected = gnlr.read(path), scipy.io.mmread(path, spmatrix=False)
        dense = np.zeros(data.shape, data.values.dtype)
        dense[data.rows, data.cols] = data.values
        np.testing.assert_array_equal(dense, scipy.sparse.coo_array(expected).toarray(), path.name)
        assert len(data) == expected.size


def npy_claiming(shape):
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        file, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    return file.getvalue() + bytes(8)


def zipped(name, content):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, content)
    return file.getvalue()


BANNER = b"%%MatrixMarket matrix coordinate real general\n"
LONG = b"1,1,1\n" * 4_000_000


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: BANNER + b"5 5 99999999999\n1 1 1\n", "claims 99,999,999,999 entries"),
        (lambda: BANNER + b"99999999999 5 1\n1 1 1\n", "at most 2,147,483,647 rows"),
        (lambda: BANNER + b"2000000000 2000000000 1\n1 1 1\n", "GB of memory"),
        (lambda: BANNER + b"2 2 2\n1 1 1\n3 1 1\n", "Line 4"),
        (lambda: BANNER.replace(b"coordinate", b"array") + b"90000 90000\n1\n", "claims"),
        (lambda: npy_claiming((10**6, 10**6)), "claims the shape"),
        (lambda: zipped("a.npy", npy_claiming((10**6, 10**6))), "claims the shape"),
        (lambda: zipped("ratings.csv", LONG), "once expanded, needs about 0.02 GB"),
        (lambda: gzip.compress(LONG, 1), "once expanded"),
        (lambda: zipped("xl/workbook.xml", LONG), "once expanded"),
        (lambda: zipped("xl/workbook.xml", "<a>"), "damaged workbook"),
    ],
)
def test_absurd_and_damaged_files_are_refused(tmp_path, monkeypatch, make, cause):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: types.SimpleNamespace(available=10**7))
    (tmp_path / "data").write_bytes(make())
    with pytest.raises(gnlr.InputError, match=cause):
        gnlr.read(tmp_path / "data")


def test_pickles_are_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[print]], object))
    with pytest.raises(gnlr.InputError, match="Object arrays"):
        gnlr.read(tmp_path / "a.npy")

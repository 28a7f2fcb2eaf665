"""What frames, Parquet and other libraries' arrays carry besides their values."""

import zipfile
from decimal import Decimal

import av
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import xarray

import gnlr
from gnlr.applications.video.frames import each_frame
from gnlr.data.feature_codes import learn_codes
from gnlr.io.feature_tables import read_features
from tests.data.test_observations import cells

RATINGS = pd.DataFrame({"user": [1, 1, 2, 3], "item": list("abab"), "rating": [4.5, 3, 3, 1]})
WIDE = pd.DataFrame(np.arange(15.0).reshape(3, 5) + 0.5, columns=list("vwxyz"))


@pytest.mark.parametrize(
    "frame",
    [
        RATINGS[["user", "item"]].iloc[[0, 1, 3]],
        RATINGS.set_index(["user", "item"]),
        RATINGS.set_axis(["p", "q", "r"], axis=1).set_index("p"),
        WIDE,
        WIDE[1:],
        WIDE.set_axis([7, 3, 5]),
        WIDE.set_axis(["n", "e", "s"]),
        WIDE.set_axis(pd.Index([7, 3, 5], name="site")),
    ],
)
def test_parquet_from_pandas_is_the_frame_itself(tmp_path, frame):
    frame.to_parquet(tmp_path / "f")
    assert cells(gnlr.read(tmp_path / "f")) == cells(gnlr.read(frame))


@pytest.mark.parametrize("keys", [["rating"], ["user"], ["item", "rating"], ["year"]])
def test_the_keys_of_partitions_are_columns(tmp_path, keys):
    frame = RATINGS.assign(item=["a/b", "c d", "a/b", "c d"], year=[2020, 2021, 2020, 2020])
    frame.to_parquet(tmp_path / "f", partition_cols=keys)
    assert cells(gnlr.read(tmp_path / "f")) == cells(gnlr.read(frame))


def test_such_a_key_of_text_files_is_refused(tmp_path):
    (tmp_path / "rating=5").mkdir()
    (tmp_path / "rating=5/a.csv").write_text("user,item\n1,2\n")
    with pytest.raises(gnlr.InputError, match="'rating' in a folder's name"):
        gnlr.read(tmp_path)


def test_decimal_ids(tmp_path):
    for ids in ([1, 2], [1, 10**30]):
        users = pl.Series(list(map(Decimal, ids)), dtype=pl.Decimal(38, 0))
        pl.DataFrame({"user": users, "item": 1, "rating": 2.0}).write_parquet(tmp_path / "f")
        found = gnlr.read(tmp_path / "f").row_ids.tolist()
        assert found == gnlr.Observations(users.to_list(), [1, 1]).row_ids.tolist()
        assert list(map(int, found)) == ids


def test_the_padding_of_a_bsr_matrix_is_no_data():
    matrix = np.kron([[1, 0], [2, 3]], [[1, 1], [0, 1.0]])
    options = {"rank": 1, "method": "als", "tol": 0, "max_iter": 2}
    with pytest.warns(UserWarning, match="3 zeros .* padding"):
        model = gnlr.complete(scipy.sparse.bsr_array(matrix, blocksize=(2, 2)), **options)
    expected = gnlr.complete(scipy.sparse.csr_array(matrix), **options)
    np.testing.assert_array_equal(model.to_dense(), expected.to_dense())


def test_the_coordinates_of_an_xarray_are_its_ids():
    values = np.outer([1, 2, 3.0], [1, 2, 4])
    gappy = np.where(np.eye(3) * values > 10, np.nan, values)
    coordinates = {"user": [30, 10, 20], "item": ["z", "x", "y"]}
    model = gnlr.complete(xarray.DataArray(gappy, coordinates), 1, method="gn")
    assert model.predict([20, 30], ["y", "x"]) == pytest.approx([12, 2], rel=1e-3)
    np.testing.assert_allclose(model.to_frame(), values, rtol=1e-3)


@pytest.mark.parametrize("name", ["rows", "cols", "times"])
def test_masked_ids_and_times_are_refused(name):
    given = {"rows": [1, 2], "cols": [1, 2], name: np.ma.array([5, 6], mask=[0, 1])}
    with pytest.raises(gnlr.InputError, match=r"masked|missing"):
        gnlr.Observations(values=[1, 2], **given)


def test_a_formula_that_gives_no_text_is_a_gap(tmp_path):
    book = openpyxl.Workbook()
    for row in (["id", *"abcde"], ["r", 1.5, '=""', 3, 4, 5]):
        book.active.append(row)
    book.save(tmp_path / "unsaved.xlsx")
    with (
        zipfile.ZipFile(tmp_path / "unsaved.xlsx") as old,
        zipfile.ZipFile(tmp_path / "f", "w") as new,
    ):
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'<c r="C2">', b'<c r="C2" t="str">'))
    assert gnlr.read(tmp_path / "f").values.tolist() == [1.5, 3, 4, 5]
    with pytest.raises(gnlr.InputError, match="no saved value"):
        gnlr.read(tmp_path / "unsaved.xlsx")


@pytest.mark.parametrize("bits", [12, 16])
def test_pictures_of_16_bits_keep_their_contrast(tmp_path, bits):
    ramp = np.tile(np.linspace(0, 2**bits - 1, 256), (4, 1))
    for number, share in enumerate((0.25, 1)):
        codec = av.CodecContext.create("png", "w")
        codec.height, codec.width, codec.pix_fmt = 4, 256, "gray16be"
        frame = av.VideoFrame.from_ndarray((share * ramp).astype(np.uint16), format="gray16be")
        (tmp_path / f"{number}.png").write_bytes(b"".join(map(bytes, codec.encode(frame))))
    dark, bright = each_frame(tmp_path, 1)
    np.testing.assert_allclose(
        [4 * dark[0, :, 0].astype(int), bright[0, :, 0]], [range(256)] * 2, atol=3
    )


def test_times_in_mixed_units_and_serial_days(tmp_path):
    times = [1_700_000_000, 1_690_000_000_000, 1_710_000_000_000_000]
    with pytest.warns(UserWarning, match="mix units"):
        assert gnlr.Observations([1, 2, 3], [1] * 3, times=times).times.tolist() == [
            1.7e9,
            1.69e9,
            1.71e9,
        ]
    assert gnlr.Observations([1, 2], [1, 1], times=[5e9, 1.7e12]).times.tolist() == [5e6, 1.7e9]
    for user in ("1", '"a b"'):
        (tmp_path / "f").write_text(
            f"user,item,rating,date\n{user},1,3,45396\n{user},2,4,45500.5\n"
        )
        found = gnlr.read(tmp_path / "f", time=True).times.astype("datetime64[s]")
        assert list(map(str, found)) == ["2024-04-14T00:00:00", "2024-07-27T12:00:00"]
    with pytest.raises(gnlr.InputError, match="seconds or a spreadsheet's days"):
        gnlr.Observations([1, 2], [1, 1], times=[45396, 45500])


@pytest.mark.parametrize("form", ["1.{:03},5", "1,{:03}.5", "€ 1 {:03},50", "$1,{:03}.50"])
def test_amounts_among_features_are_numbers(tmp_path, form):
    frame = pd.DataFrame({"item": range(7), "price": [form.format(9 * k) for k in range(7)]})
    frame.to_csv(tmp_path / "f", sep=";", index=False)
    for source in frame, tmp_path / "f":
        (code,) = learn_codes(read_features("features", source, np.arange(7)), has_titles=True)
        assert (code.kind, code.levels) == ("number", [1000.5 + 9 * k for k in range(7)])

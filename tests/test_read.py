import gzip
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gnlr
from gnlr.backend.native import Native
from gnlr.io import files, text
from gnlr.io.read import as_observations
from tests.test_observations import cells

CELLS = [(1, 31, 2.5), (1, 1029, 0.0), (20, 31, 4.0)]
CSV = "userId,movieId,rating,timestamp\n1,31,2.5,126\n1,1029,0,127\n20,31,4.0,128\n"
DAT = "1::31::2.5::126\n1::1029::0::127\n20::31::4::128\n"


@pytest.fixture(params=[2 << 20, 16], ids=["one block", "many blocks"])
def read(request, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_BLOCK_BYTES", request.param)
    monkeypatch.setattr(text, "_SNIFFED_LINES", 4)

    def read(content, **options):
        path = tmp_path / "ratings"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return gnlr.read(path, **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        CSV,
        DAT,
        DAT.replace("::", "\t"),
        DAT.replace("::", ",").rstrip(),
        DAT.replace("::", "   ").replace("\n", " \n "),
        CSV.replace("\n", "\r\n"),
        CSV.replace("\n", "\r"),
        CSV.replace("\n", "\n\n") + ",,,\n",
        CSV.replace(",", " , "),
        CSV.replace(",", ";").replace(".", ","),
        CSV.replace("userId,movieId,rating", "who,what,how"),
        "My ratings,,,\n\n" + CSV,
        "# made by hand\n" + DAT,
        CSV.encode("utf-8-sig"),
        CSV.encode("utf-16"),
        gzip.compress(CSV.encode(), mtime=0),
        'Rating,note,Movie ID,user\n2.5,"a,\nb",31,"1"\n0,,1029,1\n4e0,,31,20\n',
        ",a,b,c\n0,1,31,2.5\n1,1,1029,0\n2,20,31,4\n",
    ],
)
def test_every_layout_gives_the_same_cells(read, content):
    assert cells(read(content)) == CELLS


@pytest.mark.parametrize(
    ("name", "content"), [("ratings.csv", CSV), ("ratings.dat", DAT), ("u.data", DAT)]
)
def test_zip_and_folder_as_downloaded(tmp_path, name, content):
    with zipfile.ZipFile(tmp_path / "ml.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("ml/movies.csv", "movieId,title,genres\n31,A,B\n")
        archive.writestr(f"ml/{name}", content)
        archive.extractall(tmp_path / "unpacked")
    for path in ("ml.zip", "unpacked", "unpacked/ml"):
        assert cells(gnlr.read(tmp_path / path)) == CELLS


@pytest.mark.parametrize(
    "ids",
    [["007", "7"], ["7", "Zoë"], [-3, 1234567890123456789], [5, 2**64 - 1], ["1" * 25, "2"]],
)
def test_ids_come_back_as_written(read, ids):
    assert read(f"user,item,rating\n{ids[1]},1,3\n{ids[0]},1,4\n").row_ids.tolist() == ids


def test_values_keep_their_digits_but_fit_in_single_precision(read):
    data = read("1,1,0.1\n1,2,123456789.125\n2,1,3\n")
    assert data.values.tolist() == [0.1, 123456789.125, 3]
    assert gnlr.complete(data, 1, method="als").result.U.dtype == np.float32


def test_missing_values_are_left_out_with_a_warning(read):
    with pytest.warns(UserWarning, match="3 records"):
        assert cells(read("5,1,NA\n" + "1,31,2.5\n5,2,\n5,3,nan\n")) == CELLS[:1]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("user,item,rating\n", "empty"),
        ("just words\n", "separated by"),
        (CSV + "3,4,five,1\n", "line 5, column 3: 'five' is not a finite number"),
        (CSV + "\n3,4,inf,1\n", "line 6, column 3: 'inf'"),
        ("1,2,x\n3,4,5\n", "line 1, column 3"),
        (CSV + ",4,5,1\n", "line 5, column 1"),
        (CSV + "3,4,4,5,1\n", "line 5, column 5"),
        ("1;2;1,234\n", "decimal comma or a thousands separator"),
        ("Zoë,1,2\n".encode("latin-1"), "not UTF-8"),
        ("1,2,3,4,5,6\n" * 3, "cannot tell which of its 6 columns"),
        (CSV + '3,"4,5,1\n6,7,8,9\n', "line 5"),
        (b"\x00\x01\x02", "not text"),
        (gzip.compress(CSV.encode(), mtime=0)[:-12], "cannot read"),
        (b"PK\x03\x04 and no more", "cannot read"),
    ],
)
def test_bad_files(read, content, cause):
    with pytest.raises(gnlr.InputError, match=cause):
        read(content)


def test_bad_paths(tmp_path):
    with pytest.raises(gnlr.InputError, match="No such file"):
        gnlr.read(tmp_path / "absent.csv")
    with pytest.raises(gnlr.InputError, match="no files"):
        gnlr.read(tmp_path)


@given(
    st.lists(
        st.tuples(st.integers(0, 10**9 - 1), st.integers(0, 999), st.decimals(-1e6, 1e6, places=8)),
        min_size=1,
    ),
    st.sampled_from([",", "::"]),
    st.sampled_from([1, 20_000]),
)
def test_the_plain_parser_agrees_with_python(records, separator, copies):
    lines = [
        separator.join([f"{value:f}", "x1", str(row), str(col)]) for row, col, value in records
    ]
    copies = max(1, copies // len(records))
    parsed = Native(2).parse_triplets(
        ("\n".join(lines) + "\n").encode() * copies, separator, "v-rc"
    )
    for got, expected in zip(parsed, zip(*records, strict=True), strict=True):
        assert got.tolist() == [float(number) for number in expected] * copies


@pytest.mark.parametrize(
    "line",
    [
        "01,2,3",
        "1,2,3e1",
        "1,2",
        "1,2,3,4",
        '"1",2,3',
        "1234567890,2,3",
        "",
        "1,2,.",
        "1,2,3\r4,5,6",
    ],
)
def test_the_plain_parser_gives_up_at_anything_else(line):
    assert Native(1).parse_triplets(f"1,2,3\n{line}\n5,6,7.25\n".encode(), ",", "rcv") is None


@pytest.mark.parametrize("library", [pd, pl])
def test_data_frames(library):
    frame = library.DataFrame({"rating": [1.0, 2.0], "item": ["b", "a"], "user": [5, 5]})
    assert cells(as_observations(frame)) == [(5, "a", 2), (5, "b", 1)]

import bz2
import csv
import gzip
import io
import lzma
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gnlr
from gnlr.io.formats.text import decoding, delimited
from gnlr.io.formats.text.splitting import split_records
from gnlr.io.options import ReadOptions
from gnlr.io.sources import read_fields
from gnlr.io.tables import column
from tests.data.test_observations import cells

CELLS = [(1, 31, 2.5), (1, 1029, 0.0), (20, 31, 4.0)]
CSV = "userId,movieId,rating,timestamp\n1,31,2.5,126\n1,1029,0,127\n20,31,4.0,128\n"
DAT = "1::31::2.5::126\n1::1029::0::127\n20::31::4::128\n"


@pytest.fixture(params=[2 << 20, 16], ids=["one block", "many blocks"])
def read(request, tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "_BLOCK_BYTES", request.param)
    monkeypatch.setattr(delimited, "_SNIFFED_LINES", 4)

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
        gzip.compress(CSV.encode(), mtime=0),
        bz2.compress(CSV.encode()),
        lzma.compress(CSV.encode()),
        "1.0,31.0,2.5\n1.0,1029.0,0.0\n20.0,31.0,4.0\n",
        CSV.replace("\n", ",\n"),
        CSV.replace("126\n", "126\r\n").replace("127\n", "127\r"),
        '"USER" "Item" "Rating"\n"1" "31" 2.5\n"1" "1029" 0\n"20" "31" 4\n',
        "userId,31,1029,7\n1,2.5,0,\n20,4,NA,#N/A\n",
        ";7;1029;31\n\n20;;;4\n1;-;0;2,5\n;;;\n",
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


def test_values_keep_their_digits_and_fit_in_a_precision_that_holds_them(read):
    data = read("1,1,0.1\n1,2,123456789.125\n2,1,3\n")
    assert data.values.tolist() == [0.1, 123456789.125, 3]
    assert gnlr.complete(data, 1, method="als").result.U.dtype == np.float64
    short = read("1,1,0.1\n1,2,123.125\n2,1,3\n")
    assert gnlr.complete(short, 1, method="als").result.U.dtype == np.float32


def test_missing_values_are_left_out_with_a_warning(read):
    with pytest.warns(UserWarning, match="3 records"):
        assert cells(read("5,1,NA\n" + "1,31,2.5\n5,2,\n5,3,nan\n")) == CELLS[:1]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("user,item,rating\n", "empty"),
        ("words\n", "separated by"),
        (CSV + "3,4,five,1\n", r"line 5, column 3 \('rating'\): 'five' is not a finite number"),
        (CSV + "\n3,4,inf,1\n", "line 6, column 3 .*'inf'"),
        ("1,2,x\n3,4,5\n", "line 1, column 3"),
        (",4,5\n1,2,3\n,2,3\n", "line 1: '' is no id"),
        (CSV + "3,4,4,5,1\n", "line 5, column 5"),
        ("1;2;1,234\n", "set off thousands; pass decimal"),
        ("a,b,c,d,e\n1.5,2,3,4,5\n1.5,2,x,4,5\n1,2,3,4,5\n", "line 3, column 3 .* pass missing"),
        ("1.5,2,3,4,5\n1.5,2,3,4,5\n1.5,2\n", "line 3.* fewer than 5 fields"),
        ("x,1,2,3,4\ny,5,3,1,2\n", "pass header=True or header=False"),
        ("2.5,99,1.5\n-3.5,0.5,99\n" * 2, "value 99 again and again.* pass missing=99"),
        (b"\xd0\xcf\x11\xe0", "old or encrypted Excel"),
        ("1,2,3,4,5,6\n" * 3, "6 columns may be a matrix, or triplets.*layout='wide'"),
        (CSV + '3,"4,5,1\n6,7,8,9\n', "line 5"),
        (b"\x00\x01\x02", "not text"),
        (gzip.compress(CSV.encode(), mtime=0)[:-12], "cannot read"),
        (b"PK\x03\x04 and no more", "cannot read"),
    ],
)
def test_bad_files(read, content, cause):
    with pytest.raises(gnlr.InputError, match=cause):
        read(content)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("2.5,x,1,31,7\n0,y,1,1029,7\n4,z,20,31,7\n", {"columns": [2, 3, 0]}),
        ("a,b,c,d,e\n2.5,x,1,31,7\n0,y,1,1029,7\n4,z,20,31,7\n", {"columns": ["C", "d", "a"]}),
        ("9,1,31,2.5\n9,1,1029,0\n9,20,31,4\n", {"skip": 0}),
        ("1,31,2.5,0,0\n1,1029,0,0,0\n20,31,4,0,0\n", {"layout": "triplets"}),
        ("1;31;2,500\n1;1029;0\n20;31;4,000\n", {"decimal": ","}),
        ("0,31,1029\n1,2.5,0\n20,4,-1\n", {"header": True, "row_labels": True, "missing": -1}),
        (CSV.encode("cp037"), {"encoding": "cp037"}),
        (CSV.encode("utf-16"), {"encoding": "utf-16"}),
        (CSV.encode("utf-16-be"), {"encoding": "utf-16-be"}),
        (CSV.encode("utf-8-sig"), {"encoding": "utf-8"}),
    ],
)
def test_options_settle_what_the_file_cannot(read, content, options):
    assert cells(read(content, **options)) == CELLS


def test_a_missing_marker_in_triplets(read):
    with pytest.warns(UserWarning, match="2 records"):
        assert cells(read(DAT + "5::5::99::1\n6::6::gone::1\n", missing=[99, "Gone"])) == CELLS


def test_thousands_follow_the_decimal_mark_that_the_file_shows(read):
    assert read("1;1;2,5\n1;2;1.234\n1;3;1.234,5\n1;4;1,234\n").values.tolist() == [
        2.5,
        1234,
        1234.5,
        1.234,
    ]
    assert read('1,1,2.5\n1,2,"1,234"\n1,3,"1,234.5"\n').values.tolist() == [2.5, 1234, 1234.5]


def test_a_legacy_code_page_is_refused_unless_it_is_named(read):
    for encoding in ("cp1252", "utf-16", "utf-16-le", "utf-32"):
        content = ("a,1,2\n" * 9 + "Zoë€,1,2\n").encode(encoding)
        with pytest.raises(gnlr.InputError, match=r"not text in UTF-8.*--encoding"):
            read(content)
    assert read("Юля,1,2\n".encode("cp1251"), encoding="cp1251").row_ids.tolist() == ["Юля"]


def test_text_columns_of_a_wide_table_are_its_labels_or_are_left_out(read):
    with pytest.warns(UserWarning, match="'remarks' are left out") as caught:
        data = read("a,b,remarks,name\n1.5,,fine,x\n2.5,3,,y\n")
    assert cells(data) == [("x", "a", 1.5), ("y", "a", 2.5), ("y", "b", 3)]
    assert caught[0].filename == __file__


def test_a_last_row_of_totals_is_not_taken_for_data_in_silence(read):
    with pytest.warns(UserWarning, match="sum up the others, and are left out"):
        table = read("id,a,b,c,d\nx,1,2,3,4\ny,1,2,3,4\nTotal,2,4,6,8\n")
    assert table.row_ids.tolist() == ["x", "y"]


def test_a_wide_table_keeps_its_empty_rows_and_columns(read):
    data = read("1.5,,3\n,,\n\n0,,2.5\n,,\n", layout="wide")
    assert (data.shape, cells(data)) == ((3, 3), [(0, 0, 1.5), (0, 2, 3), (2, 0, 0), (2, 2, 2.5)])
    data = read("country,2001,2002,2003,2004\n007,1,2,,\nChad,,,,\n")
    assert (data.row_ids.tolist(), data.col_ids.tolist()) == (
        ["007", "Chad"],
        [2001, 2002, 2003, 2004],
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"columns": ["userId", "film", "rating"]}, "columns has 'film'.*'movieId'"),
        ({"columns": [0, 0, 2]}, "different ones"),
        ({"skip": 4}, "position from 0 to 3"),
        ({"layout": "long"}, "layout must be"),
        ({"encoding": "klingon"}, "encoding must name"),
        ({"duplicates": "most"}, "duplicates must be"),
    ],
)
def test_bad_options(read, options, cause):
    with pytest.raises(gnlr.InputError, match=cause):
        read(CSV, **options)


def test_jesters_own_file(real_data):
    path = real_data / "jester-1/jester-data-1.csv"
    with pytest.raises(gnlr.InputError, match="pass missing=99"):
        gnlr.read(path)
    data, table = gnlr.read(path, missing=99, skip=0), np.loadtxt(path, delimiter=",")
    assert (data.shape, len(data)) == ((24_983, 100), table[:, 0].sum())
    np.testing.assert_array_equal(data.values, table[:, 1:][table[:, 1:] != 99])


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
def test_numbers_are_those_that_python_reads(tmp_path_factory, records, separator, copies):
    path = tmp_path_factory.mktemp("numbers") / "f"
    lines = [
        separator.join([f"{value:f}", "x1", str(row), str(col)]) for row, col, value in records
    ]
    copies = max(1, copies // len(records))
    path.write_text(("\n".join(lines) + "\n") * copies)
    parsed = read_fields(path, 3, ReadOptions(columns=[2, 3, 0], decimal=".", header=False))
    for got, expected in zip(parsed, zip(*records, strict=True), strict=True):
        assert got.tolist() == [float(number) for number in expected] * copies


IDS = ["7", "007", "-0", "0x1F", "+7", "12345678901", "é", "a b", "a,b", 'a"b', "a\nb", "-3", "0"]
IDS += ['a, "b", c', 'a, "']


@given(
    st.lists(st.sampled_from(IDS), min_size=1),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from([30, 1 << 20]),
)
def test_ids_come_back_as_written_whatever_the_blocks(tmp_path_factory, ids, quoting, block):
    path = tmp_path_factory.mktemp("ids") / "f"
    with path.open("w", encoding="utf-8", newline="") as file:
        records = [(id, k, 1) for k, id in enumerate(ids)]
        csv.writer(file, quoting=quoting).writerows([("user", "item", "rating"), *records])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(decoding, "_BLOCK_BYTES", block)
        patch.setattr(column, "_FEWEST_UNIFIED", 2)
        patch.setattr(delimited, "_SNIFFED_LINES", 2)
        rows, cols, _ = read_fields(path, 3)
    assert list(map(str, rows.tolist())) == ids
    assert cols.tolist() == list(range(len(ids)))


@pytest.mark.parametrize("separator", [",", ", ", ";", "\t", "|", "::", " "])
def test_nothing_inside_a_quoted_cell_is_changed(read, separator):
    title = f'Good{separator} "Bad"{separator}Ugly'
    quoted = '"' + title.replace('"', '""') + '"'
    records = [(str(user), quoted if user == 5 else '"Heat"', "4") for user in range(20)]
    content = "".join(separator.join(record) + "\n" for record in records)
    assert read(content).col_ids.tolist() == [title, "Heat"]


@given(st.lists(st.lists(st.sampled_from(["", "1", "a b", 'x"y', "p,q", "m\nn"]), max_size=5)))
def test_records_of_any_lengths_are_split_as_python_splits_them(records):
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows([["a", "b", "c"], *records])
    columns, spans = split_records(text.getvalue().encode(), ",", 3, range(3))
    for field in range(4):
        expected = ["".join(record[field : field + 1]) for record in records]
        assert columns[field].to_pylist()[1:] == expected if field in columns else not any(expected)
    lines = [1 + "".join(record).count("\n") for record in records]
    assert set(lines) <= {1} if spans is None else spans.tolist()[1:] == lines


@pytest.mark.parametrize("last", ['9,9,"4', '"9,9,4\n8,8,3', '"9,9,4\n8,8,3\n"7,7,1'])
def test_a_quotation_mark_that_is_never_closed_swallows_no_record(read, last):
    with pytest.raises(gnlr.InputError, match="line 8: a quotation mark"):
        read("user,item,rating\n" + "".join(f"{k},1,2\n" for k in range(6)) + last + "\n")

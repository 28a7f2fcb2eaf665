"""Pairs with no values, and lists."""

import numpy as np
import polars as pl
import pytest

import gnlr


def cells(data):
    return list(zip(data.rows.tolist(), data.cols.tolist(), data.values.tolist(), strict=True))


@pytest.fixture
def read(tmp_path):
    def read_text(text, **options):
        (tmp_path / "f.txt").write_bytes(text.encode())
        return cells(gnlr.read(tmp_path / "f.txt", **options))

    return read_text


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("1,7\n2,8\n1,7\n", {}),
        ("1 7\r\n2 8\r\n1 7", {}),
        ("\ufeffbook_id;user_id\n7;1\n8;2\n7;1\n", {}),
        (",user,item\n0,1,7\n1,2,8\n2,1,7\n", {}),
        ("user,item,timestamp\n1,7,1500000000\n2,8,1500000001\n1,7,1500000002\n", {}),
        ("1\t7\t1500000000123\n2\t8\t1500000001123\n1\t7\t1500000002123\n", {}),
        ("who,what,day\n1,7,2020-01-05\n2,8,2020-01-06 10:00\n1,7,2021-01-05\n", {}),
        ("user,item,kind\n1,7,view\n2,8,buy\n1,7,buy\n", {"columns": ["user", "item"]}),
        ("1 7 7\n3\n\n2 8 \n", {"layout": "lists"}),
        ("user,items\r\n1,7,7\r\n2,8,\r\n", {"layout": "lists"}),
        ("# basket\n1: 7\n2: 8\n1: 7\n", {"layout": "lists"}),
        ('1\t"7"\t7\n2\t8\t\n', {"layout": "lists"}),
    ],
)
def test_repeated_events_add_up(read, text, options):
    assert read(text, **options) == [(1, 7, 2), (2, 8, 1)]


def test_ids_may_have_blanks(read):
    expected = [("Ada L", "Heat", 1), ("Ada L", "Toy Story 2", 1), ("Bo", "Heat", 1)]
    assert read("user,item\nAda L,Toy Story 2\nAda L,Heat\nBo,Heat\n") == expected
    assert read('Ada L, Toy Story 2,"Heat"\nBo,Heat\n', layout="lists") == expected
    assert read("1 7 3,5\n2 8 4,5\n") == [(1, 7, 3.5), (2, 8, 4.5)]


def test_a_time_is_a_value_if_the_user_says_so(read):
    assert read("1,7,1500000000\n", columns=[0, 1, 2]) == [(1, 7, 1.5e9)]
    assert read("user,item,time\n1,7,35\n") == [(1, 7, 35)]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("user,rating\n1,4\n2,5\n", {}, "cannot tell which"),
        ("1,4.5\n2,3.5\n", {}, "cannot tell which"),
        ("1,7\n1,7\n", {"duplicates": "error"}, "repeat an earlier cell"),
        ('1,"[7, 8]"\n', {"layout": "lists"}, "a list and no id"),
        ("1\n2\n", {"layout": "lists"}, "empty"),
    ],
)
def test_refusals(read, text, options, message):
    with pytest.raises(gnlr.InputError, match=message):
        read(text, **options)


def test_long_files_frames_and_parts(tmp_path):
    rows, cols = np.random.default_rng(0).integers(100_000, size=(2, 400_000))
    frame, expected = (
        pl.DataFrame({"user": rows, "item": cols}),
        cells(gnlr.Observations(rows, cols)),
    )
    assert sum(value for *_, value in expected) == len(rows)
    (tmp_path / "parts").mkdir()
    frame[:1000].write_parquet(tmp_path / "parts/1.parquet")
    frame[1000:].write_csv(tmp_path / "parts/2.csv")
    lists = frame.group_by("user").agg(pl.col("item").cast(str).str.join(" "))
    (tmp_path / "lists").write_text("".join(f"{row} {ids}\n" for row, ids in lists.iter_rows()))
    assert cells(gnlr.read(frame)) == cells(gnlr.read(tmp_path / "parts")) == expected
    assert cells(gnlr.read(tmp_path / "lists", layout="lists")) == expected
    (tmp_path / "parts/3.csv").write_text("1,2,3\n")
    with pytest.raises(gnlr.InputError, match=r"has no values and .* has values"):
        gnlr.read(tmp_path / "parts")


def test_values_can_be_summed():
    data = gnlr.Observations([1, 2, 1], [7, 8, 7], [1.5, 4, 2], duplicates="sum")
    assert cells(data) == [(1, 7, 3.5), (2, 8, 4)]

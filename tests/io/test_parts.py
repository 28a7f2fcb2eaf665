"""Folders of parts."""

import gzip
import types

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gnlr
from gnlr.data.ids import united
from gnlr.parallel.read import own_parts


def folder_of(tmp_path, files):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    return tmp_path


def cells(observations):
    fields = observations.rows, observations.cols, observations.values
    return list(zip(*(field.tolist() for field in fields), strict=True))


def test_parts_of_any_format_are_one_table_in_natural_order(tmp_path):
    files = {"p2.csv": "user,item,rating\n1,1,2\n", "p10.csv": "rating;user;item\n5;1;1\n"}
    files |= {"year=1/p.csv": "2,1,3\n", "p3.csv": "", "p4.csv": "user,item,rating\n"}
    folder_of(tmp_path, files | {"_SUCCESS": "done", ".p2.csv.crc": "x", "README.md": "Ratings"})
    pl.DataFrame({"user": [3], "item": [2], "rating": [1.5]}).write_parquet(tmp_path / "p5.parquet")
    (tmp_path / "p6.csv.gz").write_bytes(gzip.compress(b"4,2,1\n"))
    with pytest.warns(UserWarning, match="1 entries repeat"):
        assert cells(gnlr.read(tmp_path)) == [(1, 1, 5), (2, 1, 3), (3, 2, 1.5), (4, 2, 1)]


@pytest.mark.parametrize("other", ["ada", "007", str(2**64 - 1), str(2**70)])
def test_ids_are_as_in_one_file(tmp_path, other):
    lines = f"{2**60 + 1},1,2\n", f"{other},1,3\n"
    folder_of(tmp_path, {"parts/a": lines[0], "parts/b": lines[1], "whole": "".join(lines)})
    assert cells(gnlr.read(tmp_path / "parts")) == cells(gnlr.read(tmp_path / "whole"))


def test_processes_unite_ids_of_any_kinds():
    large, negative = np.array([2**64 - 1], np.uint64), np.array([-1])
    assert united([np.array([5, 7]), large, np.array([5])]).tolist() == [5, 7, 2**64 - 1]
    assert united([negative, large]).tolist() == ["-1", str(2**64 - 1)]
    assert united([np.array([9, 10]), np.array(["9", "a"])]).tolist() == ["10", "9", "a"]


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"train.csv": "1,1,2\n", "test.csv": "1,2,3\n"}, "cannot tell which file"),
        ({"a/ratings.csv": "1,1,2\n", "b/ratings.csv": "1,2,3\n"}, "cannot tell which file"),
        ({"a": "user,item,rating\n1,1,2\n", "b": "movieId,imdb,tmdb\n1,2,3\n"}, "same columns"),
        ({"a": "1,1,2\n", "b": "0.5,1.5,2\n2.5,0.5,1\n"}, "b is a matrix"),
        ({"a": "1,1,2\n", "b": "1,2,3\n1,3,x\n"}, "b, line 2, column 3"),
        ({"a": "", "b": "user,item,rating\n"}, "is empty"),
        ({}, "no files"),
    ],
)
def test_what_are_not_parts_of_one_table_is_refused(tmp_path, files, cause):
    with pytest.raises(gnlr.InputError, match=cause):
        gnlr.read(folder_of(tmp_path, files))


@given(st.lists(st.integers(0, 1000), min_size=1, max_size=8), st.integers(1, 7))
def test_the_processes_parts_cover_each_file_once_and_in_order(tmp_path_factory, sizes, processes):
    folder = folder_of(tmp_path_factory.mktemp("p"), {str(k): "x" * n for k, n in enumerate(sizes)})
    files, parts = sorted(folder.iterdir()), []
    for index in range(processes):
        parts += own_parts(files, types.SimpleNamespace(size=processes, rank=index, poll=None))
    assert [part.path for part in parts if part.start == 0] == files
    assert [part.stop for part in parts] == [part.start or np.inf for part in parts[1:]] + [np.inf]

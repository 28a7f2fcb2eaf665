"""Long and odd ids, outputs that are no plain files, and models that are damaged."""

import os
import pickle
import subprocess
import sys
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import openpyxl
import polars as pl
import pyarrow as pa
import pytest

import gnlr
from gnlr.backend import host_backend
from gnlr.completion.model import factorization_of
from gnlr.io.formats.spreadsheet import Sheet
from gnlr.io.write import write_table

QUICKLY = {"tol": 0, "max_iter": 2}
pytestmark = pytest.mark.filterwarnings("ignore:.*no better than")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def model_of(*items):
    rows, cols = np.repeat(range(4), len(items)), [*items] * 4
    model = gnlr.complete(
        gnlr.Observations(rows, cols, np.arange(len(rows)) ** 2 % 5), 1, **QUICKLY
    )
    model.save("m.npz")
    return model


def shell(line):
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    return subprocess.run(
        line, shell=True, capture_output=True, text=True, env=os.environ | {"PATH": path}
    )


@pytest.mark.parametrize("quote", ["", '"'])
def test_one_long_text_costs_only_its_length(quote):
    def name(k):
        return f"p{k}" + "x" * 20_000 * (k == 7)

    lines = (f"{k % 97},{quote}{name(k % 2000)}{quote},{k % 5}\n" for k in range(4000))
    Path("r.csv").write_text("user,item,rating\n" + "".join(lines))
    Path("f.csv").write_text(
        "item,kind\n" + "".join(f"{name(k)},{name(k % 50)}\n" for k in range(2000))
    )
    gnlr.complete(
        gnlr.read("r.csv"), 1, col_features="f.csv", **QUICKLY
    )  # which imports what it needs
    tracemalloc.start()
    model = gnlr.complete("r.csv", 1, col_features="f.csv", **QUICKLY)
    model.save("m.npz")
    lists, _ = gnlr.load("m.npz").recommend([1, 2], 2000, keep_seen=True)
    peak, _ = tracemalloc.get_traced_memory()[1], tracemalloc.stop()
    assert sorted(lists[0]) == sorted(map(name, range(2000)))
    assert (peak < 40e6, Path("m.npz").stat().st_size < 0.4e6) == (True, True)  # padded, 160e6


@pytest.mark.parametrize("odd", ["é" * 5000, "i1\0", "\0"])
def test_an_odd_id_works_in_every_query(odd, command):
    items = [odd, *(f"i{k}" for k in range(9))]
    model, plain = model_of(*items), gnlr.load("m.npz", mmap=True)
    for each in model, plain, gnlr.load("m.npz"), pickle.loads(pickle.dumps(model)):
        assert each.col_ids.tolist() == sorted(items)
        assert each.predict(1, odd) == model.to_dense()[1, sorted(items).index(odd)]
        assert each.recommend(1, among=[odd, "i1"], exclude=["i1"], keep_seen=True)[0].tolist() == [
            odd
        ]
    assert (
        odd
        not in model.similar_cols(odd)[0].tolist()
        + model.recommend_for([odd], values=[3])[0].tolist()
    )
    assert model.without(cols=[odd]).col_ids.tolist() == items[1:]
    assert model.to_frame().columns.tolist() == sorted(items)
    larger = model_of(*items[1:]).fold_in(gnlr.Observations([1, 2], [odd, odd], [1, 2]))
    assert larger.col_ids.tolist() == sorted(items)
    larger.save("m.npz")
    assert command("recommend", "m.npz", 1, "--keep-seen", "-o", "o.parquet")[0] == 0
    assert sorted(pl.read_parquet("o.parquet")["col"]) == sorted(items)


def test_ids_that_were_disarmed_are_known_again(command):
    items = "-abc_123", "+4420x", "@bob", "=1", "plain"
    model = model_of(*items)
    words = "recommend", "m.npz", 1, "--keep-seen"
    command(*words, "-o", "sent.csv")
    assert command(*words, "--exclude", "sent.csv")[1:] == ("row,col,score\n", "")
    assert command("predict", "m.npz", "sent.csv")[2] == ""
    assert model.fold_in(gnlr.Observations([9], ["'@bob"], [1])).to_dense().shape == (5, 5)


def test_titles_are_found_wherever_the_ids_stand(command):
    model_of("a", "b")
    Path("l.csv").write_text("year,title,item\n1,The A,a\n2,The B,b\n")
    words = "recommend", "m.npz", 1, "--keep-seen", "--labels", "l.csv"
    assert sorted(x.split(",")[-1] for x in command(*words)[1].splitlines()) == [
        "The A",
        "The B",
        "title",
    ]
    Path("l.csv").write_text("item,title\nc,The C\n")
    assert "no column of l.csv has an id of the model" in command(*words)[2]


def test_listed_ids_that_have_been_floats(command):
    model_of(7, 8)
    Path("l.csv").write_text("item\n7.0\n")
    out = command("recommend", "m.npz", 1, "--keep-seen", "--exclude", "l.csv")[1]
    assert [line.split(",")[1] for line in out.splitlines()] == ["col", "8"]


def test_a_workbook_loses_nothing():
    texts = ["a\x0bb", "a\uffffb", "=1+1", "_x000B_", "<r>x</r>", "http://a.example"]
    write_table(
        ["id", "text"],
        [pa.array([2**63 - 1 - k for k in range(6)]), pa.array(texts)],
        Path("o.xlsx"),
    )
    rows = Sheet("o.xlsx", Path("o.xlsx").read_bytes(), None).rows[1:]
    assert rows == [[str(2**63 - 1 - k), text] for k, text in enumerate(texts)]
    assert {cell.data_type for row in openpyxl.load_workbook("o.xlsx").active for cell in row} == {
        "s"
    }
    for column, words in (
        (["L" * 40_000], "32,767 letters"),
        (np.zeros(1 << 20), "1,048,576 rows"),
    ):
        with pytest.raises(gnlr.InputError, match=words):
            write_table(["x"], [pa.array(column)], Path("new.xlsx"))
    assert os.listdir() == ["o.xlsx"]  # noqa: PTH208


def test_standard_output_as_the_output():
    Path("log").write_text("earlier\n")
    Path("t.csv").write_text("a,b\n1,2\n2,\n3,6\n")
    done = shell("gnlr impute t.csv -o /dev/stdout >> log")
    assert Path("log").read_text() == "earlier\na,b\n1,2\n2,4\n3,6\n"
    assert "filled 1 cells" in done.stderr


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("gnlr recommend m.npz --all --keep-seen >/dev/full", "No space left"),
        ("gnlr recommend m.npz 1 >&-", "is closed"),
        ("ulimit -f 1; gnlr recommend m.npz --all --keep-seen -n 999 -o o.parquet", "too large"),
        ("ulimit -f 1; gnlr recommend m.npz --all --keep-seen -n 999 -o o.xlsx", "too large"),
    ],
)
def test_a_failure_to_write_is_one_line(line, words):
    model_of(*range(300))
    done = shell(line)
    assert (done.returncode, done.stderr.count("\n"), words in done.stderr) == (2, 1, True)


@pytest.mark.parametrize("output", ["a" * 300, "none/m.npz", "/proc/m.npz", "loop"])
def test_an_output_is_refused_before_the_data_is_read(command, output):
    Path("loop").symlink_to("loop")
    code, _, err = command("fit", "no such data", "-o", output)
    assert (code, err.count("cannot write")) == (2, 1)


def test_an_empty_list_of_ids(command):
    model_of("a", "b")
    Path("none.csv").write_text("user\n")
    assert command("recommend", "m.npz", "--ids", "none.csv")[::2] == (
        2,
        "gnlr: error: none.csv has no ids\n",
    )


def test_a_file_keeps_its_mode():
    model = model_of("a", "b")
    for mode in (0o600, 0o664):
        Path("m.npz").chmod(mode)
        model.save("m.npz")
        assert Path("m.npz").stat().st_mode & 0o777 == mode


def test_a_model_that_could_not_be_loaded_is_not_saved():
    parts = factorization_of(model_of("a", "b"))
    with pytest.raises(gnlr.InputError, match="'average' is not finite"):
        gnlr.Model(host_backend(), replace(parts, average=np.inf)).save("m.npz")
    assert gnlr.load("m.npz").to_dense().shape == (4, 2)


def test_no_flipped_bit_changes_an_answer():
    model, rng = model_of(*range(2000)), np.random.default_rng(0)
    content = Path("m.npz").read_bytes()
    header = content.index(b"\x93NUMPY", content.index(b"V.npy"))
    listing = content.index(b"PK\1\2")
    places = [(header + k, bit) for k in (6, 8, 9) for bit in range(8)]
    places += [(header + k, k % 8) for k in range(10, 80)]
    places += [(listing + 32, 7), (listing + 33, 2), (content.rindex(b"PK\1\2", 0, -300) + 33, 2)]
    places += zip(rng.integers(listing, len(content), 100), rng.integers(8, size=100), strict=True)
    for place, bit in places:
        damaged = bytearray(content)
        damaged[place] ^= 1 << int(bit)
        Path("bad.npz").write_bytes(damaged)
        try:
            loaded = gnlr.load("bad.npz")
        except gnlr.InputError:
            continue
        assert pickle.dumps(loaded) == pickle.dumps(gnlr.load("m.npz"))
        assert loaded.predict(1, 5) == model.predict(1, 5)

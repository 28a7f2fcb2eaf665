"""The commands, on events."""

import io
import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import gnlr
from tests.problems import clicks

GIVEN = "--rank", 5, "--reg", 2, "--unseen-weight", 0.3, "--popularity", 0.1


@pytest.fixture
def model(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    lines = [f"{row},b{col}\n" for row, col in np.argwhere(clicks())]
    Path("test.csv").write_text("user,book\n" + "".join(lines[::7]))
    del lines[::7]
    Path("train.csv").write_text("user,book\n" + "".join(lines))
    code, _, err = command("fit", "train.csv", "-o", "m.npz", *GIVEN)
    assert (code, "read as implicit feedback" in err) == (0, True)
    return gnlr.load("m.npz")


def table(result):
    code, out, err = result
    assert (code, err) == (0, "")
    return pl.read_csv(io.StringIO(out))


def test_fit_and_evaluate_print_the_same_figures(command, model):
    expected = gnlr.evaluate(model, "test.csv", n=5)
    assert json.loads(command("evaluate", "m.npz", "test.csv", "-n", 5, "--json")[1]) == expected
    words = "fit", "train.csv", "--test", "test.csv", "-n", 5, "--implicit", *GIVEN
    report = json.loads(command(*words, "--json")[1])
    assert {key: report[key] for key in expected} == expected
    assert (report["columns"], report["feedback"]) == (["user", "book", None], "implicit")
    assert report["settings"] == vars(model.settings)
    line = f"{expected['ndcg']:.4f}, where popularity has {expected['baseline']['ndcg']:.4f}"
    assert line in command(*words, "--plot", "p.png")[1]
    assert line in command("evaluate", "m.npz", "test.csv", "-n", 5)[1]
    assert "recall@10" in command("fit", "train.csv", "--holdout", 0.2, "--init", "m.npz")[1]


def test_a_file_of_ones_names_the_flag(command, model):
    pl.read_csv("train.csv").with_columns(bought=1).write_csv("ones.csv")
    assert "pass --implicit" in command("fit", "ones.csv")[2]
    assert command("fit", "ones.csv", "--implicit", "-o", "ones.npz", *GIVEN)[2] == ""
    np.testing.assert_array_equal(gnlr.load("ones.npz").to_dense(), model.to_dense())
    assert "go with --implicit" in command("fit", "ones.csv", *GIVEN)[2]
    assert "no column of values" in command("fit", "ones.csv", "--test", "test.csv")[2]


@pytest.mark.parametrize("name", ["all.csv", "all.parquet"])
def test_everyone_is_served_in_pieces(command, model, monkeypatch, name):
    monkeypatch.setattr("gnlr.cli.query._LINES_AT_ONCE", 35)
    assert command("recommend", "m.npz", "--all", "-n", 3, "-o", name) == (0, "", "")
    written = (pl.read_csv if name.endswith("csv") else pl.read_parquet)(name)
    assert written["row"].to_list() == np.repeat(model.row_ids, 3).tolist()
    assert written["col"].to_list() == np.concat(model.recommend(model.row_ids, 3)[0]).tolist()


@pytest.mark.parametrize(
    "text",
    ["b1\nb2\n\nb3\n", "\ufeffitem_id\r\nb1\r\nb2\r\nb3", 'id,title\nb1,"A, B"\nb2,C\nb3,D\n'],
)
def test_files_of_ids(command, model, text):
    Path("stock").write_bytes(text.encode())
    Path("banned").write_text("user,item\n4,b2\n9,b1\n")
    Path("users").write_text("who\n4\n5\n")
    words = "--ids", "users", "--among", "stock", "--exclude", "banned", "--keep-seen"
    found = table(command("recommend", "m.npz", *words)).select("row", "col").rows()
    assert sorted(found) == [(4, "b1"), (4, "b3"), (5, "b1"), (5, "b2"), (5, "b3")]


def test_refusals(command, model):
    Path("line").write_text("1,2,3\n")
    assert "one id on each line" in command("recommend", "m.npz", "--ids", "line")[2]
    assert "or --all" in command("recommend", "m.npz")[2]
    assert "or --all" in command("recommend", "m.npz", 1, "--all")[2]


def test_similar(command, model):
    Path("titles.csv").write_text("id,title\n" + "".join(f"b{k},Book {k}\n" for k in range(60)))
    found = table(command("similar", "m.npz", "b1", "-n", 4, "--labels", "titles.csv"))
    assert found["similar"].to_list() == model.similar_cols("b1", 4)[0].tolist()
    assert found["title"].to_list() == [f"Book {id[1:]}" for id in found["similar"]]
    found = table(command("similar", "m.npz", 3, "--rows"))
    assert found["similar"].to_list() == model.similar_rows(3)[0].tolist()


def test_fold_in(command, model):
    Path("new.csv").write_text("user,book\n500,b1\n500,b5\n500,b5\n1,new\n")
    code, out, _ = command("fold-in", "m.npz", "new.csv", "-o", "larger.npz")
    assert (code, "1 rows and 1 columns" in out) == (0, True)
    expected = model.fold_in("new.csv").to_dense()
    np.testing.assert_array_equal(gnlr.load("larger.npz").to_dense(), expected)

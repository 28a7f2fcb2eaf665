"""The commands, on events."""

import io
import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import scipy.stats

import gnlr
from tests.problems import clicks, news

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
    printed = json.loads(command("evaluate", "m.npz", "test.csv", "-n", 5, "--json")[1])
    error = scipy.stats.sem(gnlr.evaluate(model, "test.csv", n=5, per_row=True)["rows"]["ndcg"])
    assert printed.pop("standard_errors")["ndcg"] == pytest.approx(error)
    assert printed == expected
    words = "fit", "train.csv", "--test", "test.csv", "-n", 5, "--implicit", *GIVEN
    report = json.loads(command(*words, "--json")[1])
    assert {key: report[key] for key in expected} == expected
    assert (report["columns"], report["feedback"]) == (["user", "book", None], "implicit")
    assert report["settings"] == vars(model.settings)
    own, rival = expected["ndcg"], expected["baseline"]["ndcg"]
    line = f"{own:.4f} ± {error:.4f}, where popularity has {rival:.4f}"
    assert line in command(*words, "--plot", "p.png")[1]
    assert line in command("evaluate", "m.npz", "test.csv", "-n", 5)[1]
    assert line in (both := command("evaluate", "m.npz", "test.csv", "-n", "5,20")[1])
    assert "MRR@20" in both
    assert "recall@10" in command("fit", "train.csv", "--holdout", 0.2, "--init", "m.npz")[1]


def test_a_file_of_ones_is_of_events(command, model):
    pl.read_csv("train.csv").with_columns(bought=1).write_csv("ones.csv")
    assert "read as implicit feedback" in command("fit", "ones.csv")[2]
    assert command("fit", "ones.csv", "--implicit", "-o", "ones.npz", *GIVEN)[2] == ""
    np.testing.assert_array_equal(gnlr.load("ones.npz").to_dense(), model.to_dense())
    pl.read_csv("train.csv").with_columns(bought=2).write_csv("twos.csv")
    assert "go with --implicit" in command("fit", "twos.csv", *GIVEN)[2]
    assert "no column of values" in command("fit", "twos.csv", "--test", "test.csv")[2]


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
    Path("more.csv").write_text("user,book\n2,b0\n3,new\n")
    assert (
        "updated   2 rows and 1 columns"
        in command("fold-in", "larger.npz", "more.csv", "-o", "l")[1]
    )


def test_a_visitor(command, model):
    Path("stock").write_text("b3\nb7\nb9\n")
    found = table(
        command("recommend", "m.npz", "--for", "b1", "b5", "--values", "1,4", "--among", "stock")
    )
    ids, scores = model.recommend_for(["b1", "b5"], values=[1, 4], among=["b3", "b7", "b9"])
    assert found["col"].to_list() == ids.tolist()
    np.testing.assert_allclose(found["score"], scores, rtol=1e-6)
    assert "does not go with" in command("recommend", "m.npz", "--for", "b1", "--at", 5)[2]
    again = command("recommend", "m.npz", "--for", "b1", "--keep-seen", "-n", 99)
    assert "b1" in table(again)["col"]
    assert "goes with --for" in command("recommend", "m.npz", 1, "--values", 1)[2]


def test_embeddings_and_the_types_of_ids(command, model):
    for flags, (ids, vectors) in zip((["--rows"], []), model.embeddings(), strict=True):
        assert command("embeddings", "m.npz", "-o", "e.parquet", *flags) == (0, "", "")
        written = pl.read_parquet("e.parquet")
        assert written["id"].to_list() == ids.tolist()
        np.testing.assert_array_equal(written["vector"].to_numpy(), vectors)
    command("embeddings", "m.npz", "-o", "e.csv")
    np.testing.assert_allclose(pl.read_csv("e.csv").drop("id"), vectors, atol=1e-6)
    command("recommend", "m.npz", 4, 5, "-n", 1, "-o", "r.parquet")
    assert pl.read_parquet("r.parquet")["row"].to_list() == [4, 5]
    model.fold_in(gnlr.Observations(["guest"], ["b1"])).save("mixed.npz")
    assert command("recommend", "mixed.npz", "--all", "-n", 1)[1].count("\n") == 1 + 151


def test_forget(command, model):
    code, out, err = command("forget", "m.npz", 4, 5, 999, "-o", "m.npz")
    assert (code, out, "1 of 3 row ids" in err) == (2, "", True)
    assert "2 rows and 0 columns" in command("forget", "m.npz", 4, 5, "-o", "m.npz")[1]
    command("forget", "m.npz", "b1", "--cols", "-o", "m.npz")
    assert repr(gnlr.load("m.npz")) == "<Model: 148 × 59, rank 5>"


def test_a_log_is_judged_on_its_future(command, model):
    log = pl.DataFrame(news()).select(user="rows", item="cols", time=pl.col("times").cast(int))
    log.sample(fraction=1, shuffle=True, seed=0).write_csv("log.csv")
    words = "fit", "log.csv", "--rank", 8, "--holdout-from", log["time"].quantile(0.97), "--json"
    (_, out, err), timed = command(*words, "--no-time"), json.loads(command(*words, "-o", "t")[1])
    assert "no better than recent popularity; leave out --no-time" in err
    assert json.loads(out)["baseline"] == timed["baseline"]
    assert timed["ndcg"] > timed["baseline"]["ndcg"] > 2 * json.loads(out)["ndcg"]
    assert "trend" in timed["terms"]
    early = table(command("recommend", "t", 3, "--at", log["time"].quantile(0.3)))
    assert early["col"].max() < table(command("recommend", "t", 3))["col"].min()
    last = command("fit", "log.csv", *GIVEN, "--neighbours", 0, "--time", "--holdout-by", "last")
    assert "where recent popularity has" in last[1]
    assert "not both" in command("fit", "log.csv", "--holdout-by", "last", "--holdout", 0.1)[2]
    assert "one part empty" in command("fit", "log.csv", "--holdout-from", "1999-01-01")[2]


@pytest.mark.parametrize("name", ["kinds.csv", "kinds.parquet"])
@pytest.mark.parametrize("kinds", [("View", "cart", "remove"), ("1", "2", "3")])
def test_kinds_of_event(command, model, name, kinds):
    events, weights = pl.read_csv("train.csv"), np.array([1, 3.5, 0])
    which = np.arange(len(events)) % 7 % 3
    log = events.select(pl.col("user") + 10, kind=np.array(kinds)[which], book="book", price=2.5)
    (log.write_csv if name.endswith("csv") else log.write_parquet)(name)
    given = [f"{kind.lower()}={weight}" for kind, weight in zip(kinds, weights, strict=True)]
    assert command("fit", name, "--event-weights", ",".join(given), *GIVEN, "-o", "k")[::2] == (
        0,
        "",
    )
    counts = gnlr.Observations(log["user"], log["book"], weights[which])
    expected = gnlr.complete(counts, method=model.settings).to_dense()
    np.testing.assert_allclose(gnlr.load("k").to_dense(), expected, atol=1e-5)
    assert (
        f"'{kinds[2]}' is a kind with no weight"
        in command("fit", name, "--event-weights", ",".join(given[:2]))[2]
    )
    assert "no column has such kinds" in command("fit", name, "--event-weights", "like=1")[2]
    assert "each kind once" in command("fit", name, "--event-weights", "view=-1")[2]

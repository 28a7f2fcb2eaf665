"""The commands, with times and features."""

import io
import json

import numpy as np
import polars as pl
import pytest

import gnlr
from tests.problems import films, sittings


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = pl.DataFrame(sittings()).with_columns(pl.col("times").cast(int))
    table.write_csv("all.csv")
    table[:5].drop("values").write_csv("pairs.csv")
    pl.DataFrame(films()[1])[:60].write_csv("films.csv")
    pl.DataFrame(films()[1])[60:].write_csv("new.csv")


def test_times_are_mentioned_or_used(command):
    assert "'times' has times, which --time would use" in command("fit", "all.csv", "--rank", 3)[2]
    code, out, err = command(
        "fit", "all.csv", "--rank", 3, "--time", "--test", "all.csv", "-o", "m", "--json"
    )
    assert (code, err) == (0, "")
    model, (rows, cols, times) = gnlr.load("m"), pl.read_csv("pairs.csv")
    figures = json.loads(command("evaluate", "m", "all.csv", "--json")[1])
    del figures["standard_errors"]
    assert figures == gnlr.evaluate(model, gnlr.read("all.csv", time=True))
    assert json.loads(out)["test_rmse"] == json.loads(out)["train_rmse"] == figures["rmse"] < 0.3
    for flags in ((), ("--time-column", "times")):
        printed = pl.read_csv(io.StringIO(command("predict", "m", "pairs.csv", *flags)[1]))
        np.testing.assert_allclose(
            printed["prediction"], model.predict(rows, cols, times=times), 1e-6
        )


@pytest.mark.parametrize("flags", [(), ("--time",), ("--method", "gn", "--reg", 1)])
def test_the_training_error_of_long_data_comes_from_the_residual(command, monkeypatch, flags):
    monkeypatch.setattr("gnlr.cli.report._LONG", 0)
    out = command("fit", "all.csv", "--rank", 3, "--test", "all.csv", "--json", *flags)[1]
    assert json.loads(out)["train_rmse"] == pytest.approx(json.loads(out)["test_rmse"], rel=1e-4)


@pytest.mark.parametrize("flags", [("--time",), ("--method", "als")])
def test_the_latest_are_held_out(command, flags):
    words = "all.csv", "--rank", 2, "--holdout", 0.1, "--holdout-by", "time", "--json"
    rest, held_out = gnlr.read("all.csv", time=True).split(0.1, by="time")
    expected = np.mean((held_out.values - rest.values.mean()) ** 2) ** 0.5
    assert json.loads(command("fit", *words, *flags)[1])["baseline_rmse"] == pytest.approx(expected)


def test_features(command):
    assert command("fit", "all.csv", "--time", "--col-features", "films.csv", "-o", "m")[::2] == (
        0,
        "",
    )
    assert (
        "0 rows and 30 columns"
        in command("fold-in", "m", "--col-features", "new.csv", "-o", "n")[1]
    )
    expected = gnlr.complete(gnlr.read("all.csv", time=True), col_features="films.csv")
    np.testing.assert_array_equal(
        gnlr.load("n").to_dense(), expected.fold_in(col_features="new.csv").to_dense()
    )
    assert (
        "without --row-features"
        in command("fold-in", "m", "--row-features", "new.csv", "-o", "n")[2]
    )


def test_one_encoding_serves_the_ratings_the_features_and_the_labels(command, tmp_path):
    ratings, films, model = (tmp_path / name for name in ("r.csv", "films.csv", "m.npz"))
    lines = [f"Юля{i},{j},{1 + (i + 1) * (j % 3) % 5}\n" for i in range(9) for j in range(i, i + 6)]
    ratings.write_text("user,item,rating\n" + "".join(lines), "cp1251")
    films.write_text("item,title\n" + "".join(f"{j},Фильм {j % 3}\n" for j in range(14)), "cp1251")
    fit = "fit", ratings, "--rank", 2, "--col-features", films, "-o", model
    recommend = "recommend", model, "Юля1", "--labels", films
    for words in (fit, recommend):
        code, _, err = command(*words)
        assert (code, "not text in UTF-8" in err, "--encoding" in err) == (2, True, True)
        code, out, _ = command(*words, "--encoding", "cp1251")
        assert code == 0
    assert ("Юля1" in out, "Фильм" in out) == (True, True)

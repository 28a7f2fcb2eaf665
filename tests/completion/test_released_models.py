"""What a release saved opens, whole, in every later one. Never write the files in released/ again.

Each was fitted to small synthetic data, and answers.json has what it then said.
"""

import json
import pickle
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import gnlr

FOLDER = Path(__file__).parents[1] / "released"
ANSWERS = json.loads((FOLDER / "answers.json").read_text())
FILES = sorted(file.name for file in FOLDER.glob("*.npz"))


def possible(model, values):
    return np.mod(values, 2) if model.likelihood == "binary" else values


def answers(model):
    row, col, result = model.row_ids[1], model.col_ids, model.result
    said = {"dense": abs(model.to_dense()[1]), "objective": result.history.objective}
    if {"row_ridge", "unseen_weight"} & model._arrays().keys():
        newcomer = gnlr.Observations([7, 7], col[[2, 0]], possible(model, [4.0, 1.0]))
        others = model.without(7) if 7 in model.row_ids else model  # or its cells would be added to
        said["folded in"] = others.fold_in(newcomer).predict(7, col)
    if not np.iscomplexobj(result.U):
        said["scores"] = model.recommend(row, n=3)[1]
    if "row_variance" in model._arrays():
        said["std"] = model.predict(row, col, return_std=True)[1]
    if "time_origin" in model._arrays():
        said["timed"] = model.predict(row, "d", times=[0, 1e6, 9e9])
        newcomer = pl.DataFrame({"id": ["z"], "kind": ["x"], "size": [3]})
        said["by features"] = model.fold_in(col_features=newcomer).predict(model.row_ids, "z")
    return said


def further_answers(model):
    """Those that are on record from release 1.1.0 on."""
    rows, cols, saved, said = model.row_ids, model.col_ids, model._arrays(), {}
    if np.iscomplexobj(model.result.U):
        return said
    with pytest.warns(UserWarning, match="not in the model"):
        said["unknown"] = model.predict([-5, rows[0], -5], [cols[1], "?", "?"])
    said["similar"] = model.similar_cols(cols[0], 3)[1]
    if {"row_ridge", "unseen_weight"} & saved.keys():
        larger = model.fold_in(
            gnlr.Observations(rows[:4], ["new"] * 4, possible(model, [1.0, 3, 2, 5]))
        )
        said["new column"] = larger.predict(rows, "new", return_std="noise" in saved)
    if "row_feature_codes" in saved:
        newcomer = pl.DataFrame({"id": [900], "age": [30]})
        said["new row"] = model.fold_in(row_features=newcomer).predict(900, cols)
    return said


def check(model, name):
    got = answers(model) | ({} if name[1] == "-" else further_answers(model))
    assert got.keys() == ANSWERS[name].keys()
    for key, expected in ANSWERS[name].items():
        np.testing.assert_allclose(got[key], expected, rtol=1e-4, err_msg=key)


def test_every_format_version_has_a_file():
    versions = {int(np.load(FOLDER / name)["format_version"]) for name in FILES}
    assert versions == set(range(1, gnlr.io.formats.archive.FORMAT_VERSION + 1))


@pytest.mark.parametrize("name", FILES)
def test_a_file_gives_the_answers_that_it_gave(name):
    check(gnlr.load(FOLDER / name), name)


@pytest.mark.parametrize("name", FILES)
def test_a_file_means_what_the_manual_says(name):
    model, saved = gnlr.load(FOLDER / name), dict(np.load(FOLDER / name))
    entries = saved["mean"] + saved["U"] @ saved["V"].conj().T
    if "row_bias" in saved:
        entries += saved["row_bias"][:, None] + saved["col_bias"]
    if "link" in saved:
        *_, lowest, highest, offset, slope = saved["link"]
        entries = offset + slope * np.sinh(entries.clip(lowest, highest))
    if "col_units" in saved:
        entries = saved["col_units"][0] + saved["col_units"][1] * entries
    if "binary" in saved:
        entries = 1 / (1 + np.exp(-entries / np.sqrt(1 + np.pi * saved["binary"][2] / 8)))
    if "counts" in saved:
        entries = np.exp(np.minimum(entries + saved["counts"][3] / 2, saved["counts"][1]))
    got = model.predict(saved["row_ids"][:, None], saved["col_ids"])
    np.testing.assert_allclose(got, entries, rtol=1e-5)
    result = model.result
    assert (result.status, result.converged) == (saved["status"], saved["converged"])
    assert (result.backend, result.certificate) == (saved["backend"], saved.get("certificate"))
    np.testing.assert_array_equal(result.history.seconds, saved["seconds"])


@pytest.mark.parametrize("name", FILES)
def test_saving_it_again_loses_nothing(name, tmp_path):
    gnlr.load(FOLDER / name).save(tmp_path / name)
    check(gnlr.load(tmp_path / name), name)


@pytest.mark.parametrize(
    "name", [name[:-4] for name in FILES if (FOLDER / name).with_suffix(".pickle").exists()]
)
def test_a_pickled_model(name):
    check(pickle.loads((FOLDER / f"{name}.pickle").read_bytes()), f"{name}.npz")


@pytest.mark.parametrize("name", ["2-imputer.pickle", "1.1.0-imputer.pickle"])
def test_a_pickled_imputer_of_mixed_columns(name):
    imputer = pickle.loads((FOLDER / name).read_bytes())
    filled = imputer.transform([["odd", None, 2.0], [None, 0.5, None], ["even", 0.1, 1.5]])
    np.testing.assert_allclose(filled[:, 1:].astype(float), ANSWERS[name])
    assert filled[:, 0].tolist() == ["odd", "odd", "even"]


@pytest.mark.parametrize("name", ["1.1.0-ordered-imputer.pickle", "format-3-imputer.pickle"])
def test_a_pickled_imputer_of_ordered_rows(name):
    imputer = pickle.loads((FOLDER / name).read_bytes())
    table = [["odd", *row] for row in ([None, 2.0], [0.5, None], [None, None], [0.1, 1.5])]
    np.testing.assert_allclose(imputer.transform(table)[:, 1:].astype(float), ANSWERS[name])
    assert np.isfinite(imputer.sample(table, 1)[0][:, 1:].astype(float)).all()


def test_a_pickled_imputer():
    imputer = pickle.loads((FOLDER / "1-imputer.pickle").read_bytes())
    filled = imputer.transform([[4.0, 1.0] + [np.nan] * 7])
    np.testing.assert_allclose(filled[0], ANSWERS["1-imputer.pickle"])


def test_pickled_components():
    estimators = pickle.loads((FOLDER / (name := "format-3-components.pickle")).read_bytes())
    scores = [each.transform([[4.0, 1, 9, 2] + [np.nan] * 5])[0] for each in estimators]
    np.testing.assert_allclose(scores, ANSWERS[name], rtol=1e-4)


def test_the_other_things_that_release_1_pickled():
    data, methods, result = pickle.loads((FOLDER / "1-others.pickle").read_bytes())
    assert (data.rows.tolist(), data.cols.tolist()) == (["a", "b"], [7, 3])
    assert (data.values.tolist(), data.weights.tolist(), data.shape) == ([2, 1], [4, 3], (2, 2))
    names = "VB", "ALS", "GN", "ADMMGN", "RCADMM", "AMA", "VarPro"
    assert methods == [getattr(gnlr.solvers, name)() for name in names]
    assert result.converged
    assert pickle.loads(pickle.dumps(data)).values.tolist() == [2, 1]


def test_the_things_that_release_1_2_pickled():
    things = pickle.loads((FOLDER / "1.2.0-others.pickle").read_bytes())
    for name, model in things["models"].items():
        check(model, name)
    assert things["settings"] == gnlr.solvers.IALS(
        rank=2, reg=1, unseen_weight=0.2, popularity=0, neighbours=0.5
    )
    repeated = things["repeated"]
    assert (repeated.values.tolist(), repeated.split(at=25)[1].cols.tolist()) == ([2, 1], [7])
    rows, cols = things["embeddings"]
    assert (rows.ids.tolist(), rows.vectors @ cols.vectors.T) == ([0], pytest.approx(3))


def test_the_other_things_that_release_1_1_pickled():
    things = pickle.loads((FOLDER / "1.1.0-others.pickle").read_bytes())
    timed, pairs = things["timed"], things["pairs"]
    assert (timed.rows.tolist(), timed.times.tolist()) == (["a", "b"], [20, 10])
    assert gnlr.complete(timed, 1).predict("a", 7, times=20) == pytest.approx(2, abs=0.6)
    assert gnlr.complete(pairs, feedback="implicit").recommend(1, n=1)[0].tolist() == ["c"]
    assert things["methods"] == [getattr(gnlr.solvers, name)() for name in gnlr.solvers.__all__]
    assert things["settings"] == gnlr.solvers.IALS(rank=2, reg=1, unseen_weight=0.2, popularity=0)
    assert things["loss"] == gnlr.losses.Huber(2)
    for operator in things["operators"]:
        assert len(operator.forward(np.eye(2))) == operator.size
    assert things["parts"].sparse[2, 3] == pytest.approx(9, abs=0.01)
    assert things["state"].fidelity([1, 1]) == pytest.approx(1)
    assert things["state"].result.converged

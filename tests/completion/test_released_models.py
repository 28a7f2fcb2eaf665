"""What a release saved opens, whole, in every later one. Never write the files in released/ again.

Each was fitted to small synthetic data, and answers.json has what it then said.
"""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import gnlr
from gnlr.sklearn import PCA, LowRankImputer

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
    assert versions == set(range(1, gnlr.storage.archive.FORMAT_VERSION + 1))


@pytest.mark.parametrize("name", FILES)
def test_a_file_gives_the_answers_that_it_gave(name):
    check(gnlr.load(FOLDER / name), name)


@pytest.mark.parametrize("name", FILES)
def test_a_file_means_what_the_manual_says(name):
    model, saved = gnlr.load(FOLDER / name), dict(np.load(FOLDER / name))
    entries = saved["mean"] + saved["U"] @ saved["V"].conj().T
    if "row_bias" in saved:
        entries += saved["row_bias"][:, None] + saved["col_bias"]
    if "row_ambiguity" in saved:
        differences = np.einsum("ifk,jfk->fij", saved["row_ambiguity"], saved["col_ambiguity"])
        entries += differences.sum(axis=0) / (len(differences) + 1)
    if "link" in saved:
        *_, lowest, highest, offset, slope = saved["link"]
        entries = offset + slope * np.sinh(entries.clip(lowest, highest))
    if "col_units" in saved:
        entries = saved["col_units"][0] + saved["col_units"][1] * entries
    if "binary" in saved:
        entries = 1 / (1 + np.exp(-entries / np.sqrt(1 + np.pi * saved["binary"][2] / 8)))
    if "counts" in saved:
        entries = np.exp(np.minimum(entries + saved["counts"][3] / 2, saved["counts"][1]))
    if "bounds" in saved:
        entries = entries.clip(
            *np.where(saved["is_bounded"], saved["bounds"], [[-np.inf], [np.inf]])
        )
    got = model.predict(saved["row_ids"][:, None], saved["col_ids"])
    np.testing.assert_allclose(got, entries, rtol=1e-5, atol=1e-7)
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


def test_the_models_that_release_1_2_pickled():
    for name, model in pickle.loads((FOLDER / "1.2.0-models.pickle").read_bytes()).items():
        check(model, name)


@pytest.mark.parametrize("times_pickled", [1, 2])
@pytest.mark.parametrize("release", ["1.2.0", "2.0.0"])
def test_the_estimators_that_a_release_pickled(release, times_pickled):
    estimators = pickle.loads((FOLDER / f"{release}-estimators.pickle").read_bytes())
    if times_pickled == 2:
        estimators = pickle.loads(pickle.dumps(estimators))
    said = json.loads((FOLDER / f"{release}-estimators.json").read_text())
    table = pd.DataFrame(**said["table"])
    filled = estimators["imputer"].transform(table)
    expected = pd.DataFrame(said["imputer"], columns=filled.columns)
    pd.testing.assert_frame_equal(filled, expected, check_dtype=False)
    for name in ("pca", "nmf"):
        scores = estimators[name].transform(table[["x", "y", "z"]].abs())
        np.testing.assert_allclose(scores, said[name], rtol=1e-4, atol=1e-8)
    assert estimators["unfitted"].get_params() == PCA(3, seed=4).get_params()


@pytest.mark.parametrize("name", sorted(file.name for file in FOLDER.glob("*imputer.pickle")))
def test_an_old_imputer_has_every_parameter_and_can_be_fitted_again(name):
    imputer = pickle.loads((FOLDER / name).read_bytes())
    assert vars(imputer).keys() >= LowRankImputer().get_params().keys()
    assert np.isfinite(imputer.fit_transform([[1, 2], [2, 4.1], [3, np.nan], [4, 8]])).all()


def test_what_a_newer_release_pickled_is_refused():
    with pytest.raises(gnlr.InputError, match="newer gnlr"):
        PCA().__setstate__(PCA().__getstate__() | {"_state_version": 99})
    restore, (arrays,) = gnlr.load(FOLDER / "1-als.npz").__reduce__()
    with pytest.raises(gnlr.InputError, match="newer gnlr"):
        restore(arrays | {"format_version": np.array(99)})

"""PCA and NMF, against scikit-learn's where there are no gaps and against the truth elsewhere."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.io
import scipy.optimize
import scipy.sparse
import scipy.stats
from scipy.linalg import subspace_angles
from sklearn import datasets, decomposition
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import gnlr
from bench.tasks.components import gene_counts, spectra
from gnlr.sklearn import NMF, PCA
from tests.problems import low_rank, sampled

DIGITS, LABELS = datasets.load_digits(return_X_y=True)
IRIS = datasets.load_iris(as_frame=True).data
ATTRIBUTES = "components_ explained_variance_ explained_variance_ratio_ singular_values_ mean_"
forms = pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])


def least_cosine(found, pure):
    cosines = found @ (pure / np.linalg.norm(pure, axis=1, keepdims=True)).T
    return cosines[scipy.optimize.linear_sum_assignment(-cosines)].min()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("estimator", [PCA(2), NMF(2), NMF(2, likelihood="counts")], ids=repr)
def test_scikit_learns_checks(estimator):
    check_estimator(estimator)


@forms
@pytest.mark.parametrize(
    ("table", "count"), [(DIGITS, 5), (DIGITS, 0.9), (DIGITS[:30], 7), (IRIS.values, None)]
)
def test_with_no_gaps_it_is_scikit_learns_pca(form, table, count):
    ours, theirs = (
        PCA(count).fit(form(table)),
        decomposition.PCA(count, svd_solver="full").fit(table),
    )
    for name in [*ATTRIBUTES.split(), "noise_variance_", "n_components_", "n_samples_"]:
        np.testing.assert_allclose(
            getattr(ours, name), getattr(theirs, name), atol=1e-6, err_msg=name
        )
    for name in ("transform", "score_samples"):
        np.testing.assert_allclose(
            getattr(ours, name)(form(table)), getattr(theirs, name)(table), atol=1e-5
        )
    scores = theirs.transform(table)
    np.testing.assert_allclose(
        ours.inverse_transform(scores), theirs.inverse_transform(scores), atol=1e-5
    )
    np.testing.assert_allclose(ours.get_precision(), theirs.get_precision(), atol=1e-6)


@forms
@pytest.mark.parametrize("unit", [1e-120, 1.0, 1e120])
def test_scaling_is_that_of_a_standard_scaler(form, unit):
    expected = decomposition.PCA(2).fit_transform(scipy.stats.zscore(IRIS.values))
    pca = PCA(2, scale=True).fit(table := form(IRIS.values * unit ** np.array([1, 0, -1, 1])))
    np.testing.assert_allclose(pca.transform(table), expected, atol=1e-7)


def test_the_shares_of_a_tiny_table_do_not_hang_on_the_seed():
    table = [[1.5, 2.25, 3], [2.5, np.nan, 5], [4, 7.5, 1], [3, 1.25, 2], [6, 3, 8.5]]
    shares = [PCA(1, seed=seed).fit(table).explained_variance_ratio_[0] for seed in range(4)]
    assert np.ptp(shares) < 0.01


def test_the_components_of_digits_with_gaps():
    gappy, truth = sampled(DIGITS, 0.7), decomposition.PCA(5).fit(DIGITS)
    pca = pickle.loads(pickle.dumps(PCA(5).fit(gappy)))
    assert np.cos(subspace_angles(pca.components_.T, truth.components_.T)).min() > 0.98
    np.testing.assert_allclose(
        pca.explained_variance_ratio_, truth.explained_variance_ratio_, atol=0.005
    )
    for each, bound in ((pca, 0.2), (PCA(5).fit(DIGITS), 0.33)):
        scores = each.transform(DIGITS)
        assert np.std(each.transform(gappy) - scores) < bound * np.std(scores)
    assert abs(pca.transform(np.full((1, 64), np.nan))).max() < 0.5
    known = np.flatnonzero(~np.isnan(gappy[0]))
    normal = scipy.stats.multivariate_normal(
        pca.mean_[known], pca.get_covariance()[np.ix_(known, known)]
    )
    assert pca.score(gappy[:1]) == pytest.approx(normal.logpdf(gappy[0, known]))


@pytest.mark.parametrize(
    ("shape", "rank", "noise"),
    [((300, 20), 3, 0.3), ((60, 200), 5, 0.3), ((400, 90), 20, 0.1), ((100, 8), 2, 0)],
)
@pytest.mark.parametrize("kind", ["whole", "gaps", "sparse", "uneven"])
def test_auto_finds_a_planted_number(shape, rank, noise, kind):
    levels = noise * (np.linspace(0.3, 1.5, shape[1]) if kind == "uneven" else 1)
    table = 5 + low_rank(*shape, rank) + np.random.default_rng(1).normal(size=shape) * levels
    table = sampled(table, 0.8) if kind == "gaps" else table
    assert (
        PCA().fit(scipy.sparse.csr_array(table) if kind == "sparse" else table).n_components_
        == rank
    )


@pytest.mark.parametrize(("shape", "parts"), [((200, 120), 3), ((300, 200), 6)])
@pytest.mark.parametrize("share", [0.6, 1])
def test_the_parts_of_spectra_and_their_number(shape, parts, share):
    table, pure = spectra(*shape, parts, seed=parts)
    nmf = NMF()
    scores = nmf.fit_transform(gappy := sampled(table, share))
    assert (nmf.n_components_, scores.min() >= 0, nmf.components_.min() >= 0) == (parts, True, True)
    assert least_cosine(nmf.components_, pure) > 0.98
    assert np.std(nmf.inverse_transform(scores) - table) < 0.06 * table.std()
    errors = (nmf.inverse_transform(scores) - gappy)[~np.isnan(gappy)]
    assert nmf.reconstruction_err_ == pytest.approx(np.linalg.norm(errors), 1e-3)
    again = pickle.loads(pickle.dumps(nmf)).transform(sampled(table, 0.5, seed=1))
    assert np.std(again - scores) < 0.05 * scores.std()


def test_the_parts_of_counts_with_gaps():
    rng = np.random.default_rng(0)
    pure = rng.gamma(0.3, size=(4, 80))
    counts = sampled(1.0 * rng.poisson(3 * rng.gamma(0.7, size=(300, 4)) @ pure), 0.6)
    nmf = NMF(likelihood="counts").fit(counts)
    assert (nmf.n_components_, least_cosine(nmf.components_, pure) > 0.98) == (4, True)


@forms
@pytest.mark.parametrize("likelihood", ["normal", "counts"])
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_with_no_gaps_it_reaches_scikit_learns_error(form, likelihood):
    table = form(np.float64(gene_counts(300, 400, 5).toarray()))
    given = {"beta_loss": "kullback-leibler", "solver": "mu"} if likelihood == "counts" else {}
    ours, theirs = NMF(5, likelihood=likelihood), decomposition.NMF(5, random_state=0, **given)
    scores = ours.fit_transform(table)
    assert 0.95 < ours.reconstruction_err_ / theirs.fit(table).reconstruction_err_ < 1.001
    assert np.std(ours.transform(table) - scores) < 0.02 * scores.std()


@pytest.mark.parametrize("likelihood", ["normal", "counts"])
def test_every_backend_gives_the_same_parts(backend, likelihood):
    table = np.float64(gene_counts(20, 30, 2).toarray() + 1)
    own, usual = (
        NMF(2, likelihood=likelihood, tol=0, max_iter=3, device=x).fit(table)
        for x in (backend, "cpu")
    )
    np.testing.assert_allclose(own.components_, usual.components_, atol=1e-3)


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_parts_in_any_unit(unit):
    np.testing.assert_allclose(
        NMF(2).fit_transform(IRIS * unit) / unit, NMF(2).fit_transform(IRIS), atol=1e-3
    )


@pytest.mark.parametrize("kind", [PCA, NMF])
@pytest.mark.parametrize(
    "table",
    [
        np.zeros((5, 3)),
        np.ones((5, 3)),
        [[1], [2], [4]],
        np.eye(2),
        [[1, np.nan], [2, 2], [np.nan] * 2],
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_degenerate_tables_give_finite_scores(kind, table):
    assert np.isfinite(kind().fit_transform(table)).all()


@pytest.mark.parametrize("kind", [PCA, NMF])
def test_in_a_pipeline_with_names(kind):
    gappy = pd.DataFrame(sampled(DIGITS[:400], 0.8) / 16).add_prefix("pixel")
    pipeline = make_pipeline(
        kind(12), StandardScaler(), LogisticRegression(max_iter=999)
    ).set_output(transform="pandas")
    assert pipeline.fit(gappy, LABELS[:400]).score(gappy, LABELS[:400]) > 0.88
    assert pipeline[0].transform(gappy[5:9]).columns[-1] == f"{kind.__name__.lower()}11"
    with pytest.raises(ValueError, match="feature names should match"):
        pipeline.predict(gappy.iloc[:, ::-1])


@pytest.mark.parametrize(
    ("estimator", "table", "message"),
    [
        (NMF(), [[1, np.nan], [-2, 3]], "Negative values in data, such as -2"),
        (NMF(likelihood="log"), np.eye(2), "likelihood must be one of"),
        (NMF(0), np.eye(2), "n_components"),
        (PCA(3), np.eye(2), "from 1 to 2"),
        (PCA(), [[np.nan, np.nan]] * 2, "the table has no values"),
    ],
    ids=str,
)
def test_refusals(estimator, table, message):
    with pytest.raises(gnlr.InputError, match=message):
        estimator.fit(table)


@pytest.mark.parametrize("flags", [["--scale"], ["--nonnegative"]])
def test_the_command(command, tmp_path, monkeypatch, flags):
    monkeypatch.chdir(tmp_path)
    gappy = pd.DataFrame(sampled(IRIS.values, 0.9), columns=["a", "b", "$c^", "d"])
    gappy.assign(kind=["x", "y"] * 75).to_csv("t.csv", index=False)
    code, out, err = command("components", "t.csv", "--rank", 2, "--plot", "p.png", *flags)
    assert (code, err, "150 rows × 4 numeric columns" in out) == (0, "", True)
    estimator = PCA(2, scale=True) if flags == ["--scale"] else NMF(2)
    scores, loadings = (pl.read_csv(f"components/{name}.csv") for name in ("scores", "loadings"))
    np.testing.assert_allclose(scores.drop("kind"), estimator.fit_transform(gappy), atol=1e-6)
    np.testing.assert_allclose(loadings.drop("column"), estimator.components_.T, atol=1e-6)
    assert (loadings["column"].to_list(), (tmp_path / "p.png").exists()) == ([*gappy], True)
    assert "goes with --nonnegative" in command("components", "t.csv", "--likelihood", "counts")[2]


@pytest.mark.parametrize(
    ("first", "said"),
    [
        ("kg,cm,m,s", "line 2: units, left out"),
        ("<4,3,1,0", "censored"),
        ("***,3,1,0", "for gaps"),
    ],
)
def test_the_command_names_what_it_does_not_take_as_written(command, tmp_path, first, said):
    (tmp_path / "t.csv").write_text(f"a,b,c,d\n{first}\n{IRIS.to_csv(index=False, header=False)}")
    code, _, err = command("components", tmp_path / "t.csv", "--rank", 2, "-o", tmp_path / "out")
    assert (code, said in err, err.count("warning")) == (0, True, 1), err


def test_the_command_on_a_sparse_matrix(command, tmp_path):
    scipy.io.mmwrite(tmp_path / "m.mtx", matrix := gene_counts(100, 50, 3))
    assert command("components", tmp_path / "m.mtx", "--rank", 2, "-o", tmp_path)[0] == 0
    found = pl.read_csv(tmp_path / "scores.csv").drop("row")
    np.testing.assert_allclose(
        found, decomposition.PCA(2).fit_transform(matrix.toarray()), atol=1e-3
    )

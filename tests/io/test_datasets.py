import functools
import gc
import hashlib
import http.server
import json
import threading
import warnings
import zipfile

import numpy as np
import pytest

import gnlr
from gnlr.datasets import catalogue as datasets
from gnlr.datasets.synthetic import PROFILES, synthetic_ratings


@pytest.fixture
def served(tmp_path, monkeypatch):
    """The hash of a small ml-20m.zip, which a server on loopback offers in place of GroupLens."""
    (tmp_path / "site").mkdir()
    with zipfile.ZipFile(tmp_path / "site/ml-20m.zip", "w") as archive:
        archive.writestr("ml-20m/ratings.csv", "userId,movieId,rating,timestamp\n1,2,3.5,9\n")
        archive.writestr("ml-20m/README.txt", "terms")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "site")
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        monkeypatch.setattr(datasets, "GROUPLENS", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield hashlib.md5((tmp_path / "site/ml-20m.zip").read_bytes()).hexdigest()
        server.shutdown()
    with warnings.catch_warnings(action="ignore", category=ResourceWarning):
        gc.collect()  # pooch leaves a refused connection open


def test_a_download_is_unpacked_and_its_terms_mentioned(command, served, tmp_path, monkeypatch):
    monkeypatch.setitem(datasets.MOVIELENS_MD5, "ml-20m", served)
    code, out, err = command("data", "ml-20m", "-o", tmp_path / "data")
    assert (code, gnlr.read(out.strip()).values.tolist()) == (0, [3.5])
    assert "terms" in err
    assert (tmp_path / "data/ml-20m/README.txt").exists()


@pytest.mark.parametrize(("name", "cause"), [("ml-20m", "MD5"), ("ml-1m", "cannot download")])
def test_a_failed_download_leaves_no_file(command, served, tmp_path, name, cause):
    code, _, err = command("data", name, "-o", tmp_path / "data")
    assert code == 2
    assert cause in err
    assert not [path for path in (tmp_path / "data").rglob("*") if path.is_file()]


def test_synthetic_ratings_are_seeded_and_have_structure_to_find(command, tmp_path):
    profile = PROFILES["synthetic-1m"]
    data = gnlr.read(command("data", "synthetic-1m", "-o", tmp_path)[1].strip(), duplicates="error")
    assert data.shape == (profile.users, profile.items)
    assert dict(zip(*np.unique_counts(data.values), strict=True)) == profile.histogram
    np.testing.assert_array_equal(data.values, synthetic_ratings(profile)[2])

    rest, held_out = data.split(0.1)
    model = gnlr.complete(rest)
    rmse = np.std(model.predict(held_out.rows, held_out.cols) - held_out.values)
    assert 0.7 < rmse / data.values.std() < 0.8


def test_synthetic_20m_has_the_published_statistics(real_data):
    published = json.loads((real_data / "ml-20m-stats.json").read_text())
    users, items, stars = synthetic_ratings(PROFILES["synthetic-20m"])
    histogram = {str(star): count for star, count in zip(*np.unique_counts(stars), strict=True)}
    assert histogram == published["rating_histogram"]
    for ids, size, name in ((users, "n_users", "user"), (items, "n_rated_movies", "movie")):
        counts, wanted = np.sort(np.bincount(ids)[1:]), published[f"ratings_per_{name}"]
        gini = np.linspace(-1, 1, len(counts)) @ counts / counts.sum()
        measured = [
            *np.quantile(counts, [0, 0.25, 0.5, 0.75, 1]),
            counts.mean(),
            counts.std(),
            gini,
        ]
        assert len(counts) == published[size]
        np.testing.assert_allclose(measured, list(wanted.values()), rtol=0.06)

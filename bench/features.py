"""Time every public feature beside its fastest peer or a floor, and sort by the gap.

The inputs are synthetic, and have served only to find what is slow. A floor is the least work that
any answer needs, so a gap to one is not a loss to anybody.
"""

import re
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse
import scipy.sparse.linalg
from sklearn import decomposition

import gnlr
from bench.harness import Row, arguments, report, timed
from bench.rivals.iterative_imputer import IterativeImputer
from gnlr.sklearn import NMF, PCA, LowRankImputer

_SECONDS = 1.0  # for which a quick call is repeated
_MOST_REPEATS = 30

Work = Callable[[], Any]


class Race(NamedTuple):
    feature: str
    size: str
    own: Work
    rival: str
    other: Work
    error: Callable[[Any], float] | None = None  # of either one's answer


def main() -> None:
    parser = arguments(__doc__, ratings=False, device="cpu", threads=None)
    parser.add_argument("--only", default="", help="a pattern for the groups of features")
    parser.add_argument("--tiny", action="store_true", help="leave out the large inputs")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    groups = _components, _imputer, _svd, _ratings, _events, _measurements, _commands
    rows = [
        _row(race)
        for group in groups
        if re.search(options.only, group.__name__)
        for is_large in (False, True)[: 2 - options.tiny]
        for race in group(np.random.default_rng(2027), is_large)
    ]
    rows.sort(key=lambda row: -row["gap"])
    report(options, "features", {"gnlr's seconds over its rival's": rows})


def _row(race: Race) -> Row:
    (answer, own), (other_answer, other) = map(_fastest, (race.own, race.other))
    row = {"feature": race.feature, "size": race.size, "seconds": own, "rival": race.rival}
    errors = race.error and race.error(answer) / race.error(other_answer)
    return row | {"gap": own / other, "error over the rival's": errors and float(errors)}


def _fastest(work: Work) -> tuple[Any, float]:
    answer, first = timed(work)
    repeats = min(int(_SECONDS / first) + (first < 3 * _SECONDS), _MOST_REPEATS)
    return answer, min([first, *(timed(work)[1] for _ in range(repeats))])


def _size(*sides: int) -> str:
    return " × ".join(f"{side:,}" for side in sides)


def _table(rng: np.random.Generator, rows: int, columns: int, rank: int) -> np.ndarray:
    """It is a sum of parts, and is never negative."""
    parts = rng.gamma(0.6, size=(rows, rank)) @ rng.gamma(0.6, size=(rank, columns))
    return abs(parts + rng.normal(0, 0.1, parts.shape))


def _components(rng: np.random.Generator, is_large: bool) -> Iterator[Race]:
    for shape in [(100_000, 100), (20_000, 1000), (300, 20_000)] if is_large else [(500, 20)]:
        yield from _principal_components(_table(rng, *shape, 10))

    rows, columns, rank = (5000, 500, 10) if is_large else (100, 30, 4)
    X = _table(rng, rows, columns, rank)

    def error(nmf: Any) -> float:
        return nmf.reconstruction_err_

    both = (lambda: NMF(rank).fit(X)), "scikit-learn", lambda: decomposition.NMF(rank).fit(X)
    yield Race("NMF", _size(rows, columns), *both, error)


def _principal_components(X: np.ndarray) -> Iterator[Race]:
    own = PCA(10).fit(X)
    peer = decomposition.PCA(10).fit(X)
    size = _size(*X.shape)
    yield Race("PCA", size, lambda: own.fit(X), "scikit-learn", lambda: peer.fit(X))
    yield Race("PCA, with its count", size, lambda: PCA().fit(X), "PCA(10)", lambda: own.fit(X))
    both = (lambda: own.transform(X)), "scikit-learn", lambda: peer.transform(X)
    yield Race("PCA.transform", size, *both)


def _imputer(rng: np.random.Generator, is_large: bool) -> Iterator[Race]:
    truth = _table(rng, *((30_000, 30) if is_large else (60, 5)), 3)
    X = np.where(rng.random(truth.shape) < 0.15, np.nan, truth)
    size = _size(*X.shape)
    yield Race(
        "LowRankImputer",
        size,
        lambda: LowRankImputer().fit_transform(X),
        "IterativeImputer",
        lambda: IterativeImputer().fit_transform(X),
        lambda filled: np.linalg.norm(filled - truth),
    )
    imputer = LowRankImputer().fit(X)
    drawing = IterativeImputer(sample_posterior=True)
    both = (lambda: imputer.sample(X, 1)), "IterativeImputer", lambda: drawing.fit_transform(X)
    yield Race("LowRankImputer.sample", size, *both)


def _svd(rng: np.random.Generator, is_large: bool) -> Iterator[Race]:
    events = _cells(rng, 1_000_000 if is_large else 3000)
    sparse = scipy.sparse.csr_array((events.rating, (events.user, events.item)))
    dense = _table(rng, *((6000, 2000) if is_large else (80, 50)), 20)
    for name, matrix in (("svd, sparse", sparse), ("svd, dense", dense)):
        svds = partial(scipy.sparse.linalg.svds, matrix, 10, tol=1e-3)
        ways = [partial(svds, solver=solver) for solver in ("arpack", "propack")]
        best = min(ways, key=lambda way: _fastest(way)[1])
        yield Race(name, _size(*matrix.shape), partial(gnlr.svd, matrix, 10), "SciPy's best", best)


def _cells(rng: np.random.Generator, count: int) -> pd.DataFrame:
    """Each user keeps to one of twenty shelves, and rates by taste."""
    users, items = int(7 * count**0.55), int(3 * count**0.55)
    fame = (np.arange(items // 20) + 3.0) ** -0.7
    rows = rng.integers(users, size=count)
    shelves = np.where(rng.random(count) < 0.6, rows, rng.integers(20, size=count)) % 20
    columns = 20 * rng.choice(len(fame), count, p=fame / fame.sum()) + shelves
    tastes = np.vecdot(rng.normal(size=(users, 4))[rows], rng.normal(size=(items, 4))[columns])
    stars = np.clip(np.round(3.5 + 0.4 * tastes + rng.normal(0, 0.7, count)), 1, 5)
    frame = pd.DataFrame({"user": rows, "item": columns, "rating": stars})
    return frame.drop_duplicates(["user", "item"])


def _ratings(rng: np.random.Generator, is_large: bool) -> Iterator[Race]:
    cells = _cells(rng, 2_000_000 if is_large else 8000)
    size = _size(len(cells))
    text = cells.assign(user="u" + cells.user.astype(str), item="i" + cells.item.astype(str))
    model, of_text = gnlr.complete(cells), gnlr.complete(text)

    def predicted(**settings: Any) -> Any:
        return model.predict(cells.user, cells.item, **settings)

    both = (lambda: gnlr.complete(text)), "with integers", lambda: gnlr.complete(cells)
    yield Race("complete, with text ids", size, *both)
    both = (lambda: of_text.predict(text.user, text.item)), "with integers", predicted
    yield Race("predict, with text ids", size, *both)
    both = (lambda: predicted(return_std=True)), "without", predicted
    yield Race("predict, with deviations", size, *both)

    U, V = model.result.U, model.result.V
    at = np.searchsorted(model.row_ids, cells.user), np.searchsorted(model.col_ids, cells.item)
    yield Race("predict", size, predicted, "NumPy", lambda: np.vecdot(U[at[0]], V[at[1]]))
    some = model.row_ids[:2000]
    both = (lambda: model.recommend(some)), "NumPy", lambda: np.argpartition(U[:2000] @ V.T, -10)
    yield Race("recommend", size, *both)
    batch = cells[:: len(cells) // 200].assign(rating=2.5)
    both = (lambda: model.fold_in(batch)), "a new fit", lambda: gnlr.complete(cells)
    yield Race("fold_in", size, *both)
    if not is_large:
        tables = [_table(rng, *shape, 3) for shape in ((20, 10), (300, 100))]
        tiny, small = (np.where(rng.random(X.shape) < 0.3, np.nan, X) for X in tables)
        both = (lambda: gnlr.complete(tiny)), "300 × 100", lambda: gnlr.complete(small)
        yield Race("complete", "20 × 10", *both)


def _events(rng: np.random.Generator, is_large: bool) -> Iterator[Race]:
    from implicit.cpu.als import AlternatingLeastSquares
    from threadpoolctl import threadpool_limits

    pairs = _cells(rng, 1_100_000 if is_large else 110_000)[["user", "item"]]
    matrix = scipy.sparse.csr_matrix((np.ones(len(pairs), np.float32), (pairs.user, pairs.item)))

    def peer() -> None:
        with threadpool_limits(1, "blas"):
            AlternatingLeastSquares(64).fit(matrix, show_progress=False)

    both = (lambda: gnlr.complete(pairs)), "one fit of implicit", peer
    yield Race("complete, of events, with its search", _size(len(pairs)), *both)


def _measurements(rng: np.random.Generator, is_large: bool) -> Iterator[Race]:
    """No peer chooses a rank, so the floor is the same call, told the rank."""
    side = 600 if is_large else 40
    truth = rng.normal(size=(side, 3)) @ rng.normal(size=(3, side))
    rows, cols = np.nonzero(rng.random(truth.shape) < 25 / side)
    operator = gnlr.operators.Sampling(rows, cols, truth.shape)
    b = truth[rows, cols] + rng.normal(0, 0.05, len(rows))
    both = (lambda: gnlr.solve(operator, b)), "told", lambda: gnlr.solve(operator, b, 3, reg=0)
    yield Race("solve", _size(side, side), *both)
    spoilt = truth + 10 * (rng.random(truth.shape) < 0.05)
    both = (lambda: gnlr.robust_pca(spoilt)), "told", lambda: gnlr.robust_pca(spoilt, 3)
    yield Race("robust_pca", _size(side, side), *both)


def _commands(rng: np.random.Generator, is_large: bool) -> Iterator[Race]:
    """The floor is a Python that only reads the same file with pandas."""

    def run(*words: Any) -> Work:
        line = [sys.executable, *map(str, words)]
        return lambda: subprocess.run(line, cwd=folder, check=True, capture_output=True)

    with tempfile.TemporaryDirectory() as folder:
        cells = _cells(rng, 2_000_000 if is_large else 8000)
        cells.to_csv(Path(folder, "cells.csv"), index=False)
        table = pd.DataFrame(_table(rng, *((50_000, 20) if is_large else (60, 5)), 3)).round(3)
        table = table.mask(rng.random(table.shape) < 0.1).add_prefix("m")
        table.to_csv(Path(folder, "table.csv"), index=False)
        for file, line in (
            ("cells.csv", "fit cells.csv -o m.npz"),
            ("cells.csv", "predict m.npz cells.csv -o out.csv"),
            ("cells.csv", "evaluate m.npz cells.csv"),
            ("cells.csv", "recommend m.npz --all -o out.csv"),
            ("cells.csv", "fold-in m.npz cells.csv -o n.npz"),
            ("table.csv", "impute table.csv -o out.csv"),
            ("table.csv", "components table.csv"),
        ):
            size = _size(len(cells)) if file == "cells.csv" else _size(*table.shape)
            floor = run("-c", f"import pandas; pandas.read_csv({file!r})")
            words = line.split()
            yield Race(f"gnlr {words[0]}", size, run("-m", "gnlr", *words), "reading it", floor)


if __name__ == "__main__":
    main()

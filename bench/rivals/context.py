"""The race with times and features: gnlr with and without them, myFM and cmfrec."""

import argparse
import warnings
from typing import Any

import numpy as np
import scipy.sparse

import gnlr
from bench.harness import Row, isolated, timed
from gnlr.data.feature_codes import encoded, learn_codes
from gnlr.data.ids import locate
from gnlr.io.feature_tables import read_features

PEERS = "myfm", "cmfrec"
_DRAWS = 300
_PENALTIES, _FEATURE_WEIGHTS = (10.0, 30.0), (0.5, 3.0, 15.0)


def race(options: argparse.Namespace) -> list[Row]:
    def run(name: str, function: Any, **settings: Any) -> Row:
        row, peak = isolated(options.threads, _judged, function, options, settings)
        return {"contender": name} | row | {"peak GB": peak}

    has_features = bool(options.row_features or options.col_features)
    rows = [
        run("gnlr" + ", time" * time + ", features" * features, _gnlr, time=time, features=features)
        for features in (False, True)[: 1 + has_features]
        for time in (False, True)[: 1 + options.time]
    ]
    if "myfm" in options.peers:
        rows.append(run("myFM", _myfm))
    if "cmfrec" in options.peers:
        grid = (
            {"lambda_": a, "w_user": b, "w_item": b} for a in _PENALTIES for b in _FEATURE_WEIGHTS
        )
        rows.append(
            min((run("cmfrec, tuned", _cmfrec, **s) for s in grid), key=lambda r: r["RMSE"])
        )
    return rows


def _judged(function: Any, options: argparse.Namespace, settings: Row) -> Row:
    warnings.simplefilter("ignore", UserWarning)
    train, test = _split(options)
    runs = [
        function(train, test, options, **settings)
        for _ in range(options.repeats if function is _gnlr else 1)
    ]
    errors = np.clip(runs[0][1], train.values.min(), train.values.max()) - test.values
    return {"RMSE": float(np.mean(errors**2) ** 0.5), "seconds": min(run[0] for run in runs)}


def _split(options: argparse.Namespace) -> list[gnlr.Observations]:
    time = options.time or options.hold_out == "latest"
    parts = [gnlr.read(path, time=time) for path in (options.ratings, options.test) if path]
    if options.hold_out == "random" and options.test:
        return parts
    names = ["rows", "cols", "values", *["times"] * time]
    whole = gnlr.Observations(**{k: np.concat([getattr(p, k) for p in parts]) for k in names})
    if options.hold_out != "columns":
        return list(whole.split(0.1, by="time" if options.hold_out == "latest" else "random"))
    chosen = np.random.default_rng(0).choice(whole.col_ids, whole.shape[1] // 10, replace=False)
    is_new = np.isin(whole.cols, chosen)
    return [
        gnlr.Observations(**{k: getattr(whole, k)[m] for k in names}) for m in (~is_new, is_new)
    ]


def _gnlr(
    train: Any, test: Any, options: Any, time: bool, features: bool
) -> tuple[float, np.ndarray]:
    times = train.times if time else None
    data = gnlr.Observations(train.rows, train.cols, train.values.astype(np.float32), times=times)
    given = {k: getattr(options, k) for k in ("row_features", "col_features") if features}
    model, seconds = timed(
        lambda: gnlr.complete(data, options.rank, device=options.device, **given)
    )
    return seconds, model.predict(test.rows, test.cols, times=test.times if time else None)


def _sides(train: Any, test: Any, options: Any) -> list[tuple[np.ndarray, np.ndarray, int, Any]]:
    """For rows and for columns: the positions in both parts, their number, and gnlr's encoding."""
    sides = []
    for name, path in (("rows", options.row_features), ("cols", options.col_features)):
        ids, positions = np.unique_inverse(np.r_[getattr(train, name), getattr(test, name)])
        matrix = None
        if path:
            table = read_features(name, path, ids)
            order = np.argsort(table.ids)
            places = locate(table.ids[order], ids)
            matrix = encoded(learn_codes(table, has_titles=name == "cols"), table)[0]
            matrix = matrix[np.where(places < 0, -1, order[places])]
            matrix = matrix[:, (matrix != 0).sum(axis=0) >= 10]  # rarer ones only slow them
        sides.append((positions[: len(train)], positions[len(train) :], len(ids), matrix))
    return sides


def _myfm(train: Any, test: Any, options: Any) -> tuple[float, np.ndarray]:
    """With who rated what, the day, and the features."""
    import myfm

    def ones(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> Any:
        return scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)

    sides = _sides(train, test, options)
    rated = ones(sides[0][0], sides[1][0], (sides[0][2], sides[1][2]))
    days = (
        np.r_[train.times, test.times] // 86_400
        if options.time
        else np.zeros(len(train) + len(test))
    )
    distinct, days = np.unique_inverse(days)
    X = scipy.sparse.csr_matrix(ones(np.arange(len(days)), days, (len(days), len(distinct))))
    groups, blocks = [len(distinct)], ([], [])
    for (*positions, count, features), met in zip(sides, (rated, rated.T), strict=True):
        parts = [
            scipy.sparse.eye_array(count),
            met / np.maximum(met.sum(axis=1), 1)[:, None] ** 0.5,
        ]
        parts += [] if features is None else [features]
        groups += [part.shape[1] for part in parts]
        table = scipy.sparse.csr_matrix(scipy.sparse.hstack(parts))
        for found, each in zip(blocks, positions, strict=True):
            found.append(myfm.RelationBlock(each, table))
    model = myfm.MyFMRegressor(rank=min(options.rank, 10 if len(train) < 500_000 else 32))
    settings = {
        "X_rel": blocks[0],
        "group_shapes": groups,
        "n_iter": _DRAWS,
        "n_kept_samples": _DRAWS - 5,
    }
    _, seconds = timed(lambda: model.fit(X[: len(train)], train.values, **settings))
    return seconds, model.predict(X[len(train) :], blocks[1])


def _cmfrec(train: Any, test: Any, options: Any, **settings: Any) -> tuple[float, np.ndarray]:
    """It has no use for times. Ids with no ratings are fitted from their features."""
    import cmfrec

    (rows, test_rows, height, U), (cols, test_cols, width, items) = _sides(train, test, options)
    X = scipy.sparse.coo_matrix((train.values, (rows, cols)), (height, width))
    features = {k: m.toarray() for k, m in (("U", U), ("I", items)) if m is not None}
    model = cmfrec.CMF(
        options.rank, nthreads=options.threads, precompute_for_predictions=False, **settings
    )
    _, seconds = timed(lambda: model.fit(X, **features))
    return seconds, model.predict(test_rows, test_cols)

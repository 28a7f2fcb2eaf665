"""Run the two standard protocols on a download of MovieLens, beside the published figures.

    python -m bench.movielens ml-20m.zip

Ratings are judged by the RMSE of a random tenth. Lists are judged as in Liang and others (2018):
a rating of 4 or more is an event, users with fewer than five go, and some users are held out. A
model is shown four fifths of each such user's events, and must list the rest.
"""

import argparse
import time
import warnings

import numpy as np
import scipy.linalg
import scipy.sparse

import gnlr
from bench.harness import Row, arguments, placement, report
from gnlr.backend import HOST, Pattern
from gnlr.holdout import first_of_each_row
from gnlr.ranking import measures

_LIKED = 3.5  # and above
_FEWEST_EVENTS = 5
_HELD_OUT_USERS = 10_000  # for the test, and as many again for validation
_MOST_HELD_OUT = 0.15  # the share of the users, in a smaller set
_SHOWN = 0.8
_LENGTHS = 20, 50, 100
_PENALTIES = 50, 100, 200, 500, 1000, 2000  # that EASE is tuned over
_USERS_AT_ONCE = 1000

# These are for MovieLens-20M, as they are commonly quoted. We have not seen the papers themselves.
_PUBLISHED = {
    "EASE (Steck 2019)": (0.391, 0.521, 0.420),
    "RecVAE (Shenbin and others 2020)": (0.414, 0.553, 0.442),
}


def main() -> None:
    parser = arguments(__doc__, test=None)
    parser.add_argument("--ease", action="store_true", help="also tune EASE, with 8 × items² bytes")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", ".*(not in the model|count as missed)")
    ratings = gnlr.read(options.ratings)
    tables = {
        "A random tenth of the ratings": _errors(ratings, options),
        "Held-out users": _lists(ratings, options),
    }
    report(options, "movielens", tables)


def _errors(ratings: gnlr.Observations, options: argparse.Namespace) -> list[Row]:
    training, held_out = ratings.split(0.1, options.seed)
    rows = []
    for name, rank in (("gnlr", None), ("gnlr, with rank='auto'", "auto")):
        started = time.perf_counter()
        model = gnlr.complete(training, rank, **placement(options))
        seconds = time.perf_counter() - started
        errors = model.predict(held_out.rows, held_out.cols) - held_out.values
        rows.append({"method": name, "RMSE": float(np.mean(errors**2)) ** 0.5, "seconds": seconds})
    return rows


def _lists(ratings: gnlr.Observations, options: argparse.Namespace) -> list[Row]:
    training, validation, test = held_out_users(ratings, options.seed)
    started = time.perf_counter()
    model = gnlr.complete(_as_observations(training), **placement(options))
    seconds = time.perf_counter() - started
    newcomers = _as_observations(test, first_user=training.shape[0])
    figures = gnlr.evaluate(model, newcomers, n=_LENGTHS, fold_in=_SHOWN)
    rows = [_row("gnlr", figures, seconds), _row("popularity", figures["baseline"])]
    if options.ease:
        rows.append(_tuned_ease(training, validation, test))
    for name, (first, second, third) in _PUBLISHED.items():
        quoted = {"capped_recall": [first, second], "ndcg": [third]}
        rows.append(_row(f"{name}, as published for MovieLens-20M", quoted))
    return rows


def held_out_users(ratings: gnlr.Observations, seed: int) -> list[scipy.sparse.csr_array]:
    """Give the events of those for training, validation and the test, in the first one's items."""
    is_liked = ratings.values > _LIKED
    at = (np.unique_inverse(ids[is_liked]).inverse_indices for ids in (ratings.rows, ratings.cols))
    events = scipy.sparse.csr_array((np.ones(is_liked.sum(), np.float32), tuple(at)))
    users = np.random.default_rng(seed).permutation(np.flatnonzero(events.sum(1) >= _FEWEST_EVENTS))
    count = min(_HELD_OUT_USERS, int(_MOST_HELD_OUT * len(users)))
    parts = [events[each] for each in np.split(users, [len(users) - 2 * count, len(users) - count])]
    parts = [each[:, np.flatnonzero(parts[0].sum(0))].sorted_indices() for each in parts]
    return [parts[0], *(each[each.sum(1) >= _FEWEST_EVENTS] for each in parts[1:])]


def _as_observations(events: scipy.sparse.csr_array, first_user: int = 0) -> gnlr.Observations:
    users, items = events.nonzero()
    return gnlr.Observations(first_user + users, items)


def _row(name: str, figures: Row, seconds: float | None = None) -> Row:
    recalls = dict(zip(("Recall@20", "Recall@50"), figures["capped_recall"], strict=False))
    return {"method": name} | recalls | {"NDCG@100": figures["ndcg"][-1], "seconds": seconds}


def _tuned_ease(*parts: scipy.sparse.csr_array) -> Row:
    """Each item is regressed on the others, with the ridge that suits the validation users."""
    training, validation, test = parts
    started = time.perf_counter()
    gram = (training.T @ training).toarray()

    def weights(penalty: float) -> np.ndarray:
        inverse = scipy.linalg.inv(gram + np.diag(np.full(len(gram), penalty, np.float32)))
        return -inverse / np.diag(inverse)  # whose diagonal bears only on items that are left out

    best = max(_PENALTIES, key=lambda each: _judged(weights(each), validation)["ndcg"][-1])
    fitted = weights(best)
    return _row(f"EASE, tuned to {best}", _judged(fitted, test), time.perf_counter() - started)


def _judged(weights: np.ndarray, events: scipy.sparse.csr_array) -> Row:
    """It is shown the very events that `gnlr.evaluate` folds in."""
    pattern = Pattern(events.indptr, events.indices, events.shape)
    shown = events.copy()
    shown.data *= first_of_each_row(HOST, pattern, None, _SHOWN)
    wanted = events - shown
    hits = []
    for start in range(0, events.shape[0], _USERS_AT_ONCE):
        part = slice(start, start + _USERS_AT_ONCE)
        scores = np.where(shown[part].toarray(), -np.inf, shown[part] @ weights)
        lists = np.argsort(-scores, axis=1)[:, : max(_LENGTHS)]
        hits.append(np.take_along_axis(wanted[part].toarray(), lists, axis=1))
    by_length = [measures(np.concat(hits), wanted.sum(1).astype(int), n) for n in _LENGTHS]
    return {name: [each[name].mean() for each in by_length] for name in by_length[0]}


if __name__ == "__main__":
    main()

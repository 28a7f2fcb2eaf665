"""Yes-or-no values beside myFM, and counts beside pyttb."""

import argparse
import contextlib
import io
import itertools
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from scipy.special import xlogy
from sklearn.datasets import load_digits

import gnlr
from bench.harness import Row, arguments, placement, read_split, report, timed

_LIKED, _DRAWS = 4, 200  # stars; of myFM's sampler
_PENALTIES = 0.02, 0.1, 0.4


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--ranks", nargs="*", type=int, default=[4, 8, 16], help="for the peers")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", ".*not in the model")
    tables = {
        f"Ratings of {_LIKED} or more, as yes": _likes(options),
        "The counts of ink in the digits, with a fifth hidden": _digits(options),
    }
    report(options, "likelihoods", tables)


def _own(options: argparse.Namespace, data: Any, at: Any, **settings: Any) -> np.ndarray:
    settings |= placement(options)
    return gnlr.complete(data, **settings).predict(*at)


def _race(
    contenders: dict[str, Callable[[], np.ndarray]], measure: str, error: Callable[..., float]
) -> list[Row]:
    runs = {name: timed(run) for name, run in contenders.items()}
    return [{"contender": k, measure: error(x), "seconds": s} for k, (x, s) in runs.items()]


def _likes(options: argparse.Namespace) -> list[Row]:
    split = read_split(options.ratings, options.test)
    train, test = ((*cells[:2], 1.0 * (cells[2] >= _LIKED)) for cells in (split.train, split.test))
    own = partial(_own, options, gnlr.Observations(*train, shape=split.shape), test[:2])

    def log_loss(chances: np.ndarray) -> float:
        chances = np.clip(chances, 0.001, 0.999)
        return -float(np.mean(np.log(np.where(test[2] > 0, chances, 1 - chances))))

    contenders = {"gnlr": own, "gnlr, as normal values": partial(own, likelihood="normal")}
    for rank in options.ranks:
        contenders[f"myFM, rank {rank}"] = partial(_myfm, train, test, split.shape, rank)
    return _race(contenders, "log loss", log_loss)


def _myfm(train: Any, test: Any, shape: tuple[int, int], rank: int) -> np.ndarray:
    """Gibbs sampling with a probit link. As gnlr is, it is told who rated what."""
    import myfm

    rated = scipy.sparse.csr_array((np.ones(len(train[0])), train[:2]), shape)
    tables = [
        scipy.sparse.hstack([scipy.sparse.eye_array(met.shape[0]), met / counts[:, None] ** 0.5])
        for met in (rated, rated.T)
        for counts in [np.maximum(met.sum(axis=1), 1)]
    ]
    fitted, asked = (
        [myfm.RelationBlock(cells[k], scipy.sparse.csr_matrix(tables[k])) for k in (0, 1)]
        for cells in (train, test)
    )
    model, groups = myfm.MyFMClassifier(rank), [*shape, *shape[::-1]]
    with contextlib.redirect_stderr(io.StringIO()):
        model.fit(None, train[2], fitted, n_iter=_DRAWS, group_shapes=groups)
    return model.predict_proba(None, asked)


def _digits(options: argparse.Namespace) -> list[Row]:
    counts = load_digits().data
    hidden = np.random.default_rng(0).random(counts.shape) < 0.2
    own = partial(_own, options, np.where(hidden, np.nan, counts), np.nonzero(hidden))

    def deviance(rates: np.ndarray) -> float:
        truth, rates = counts[hidden], np.clip(rates, 0.001, counts.max())
        return 2 * float(np.mean(xlogy(truth, truth / rates) - truth + rates))

    contenders = {"gnlr": partial(own, likelihood="counts"), "gnlr, as normal values": own}
    for rank, penalty in itertools.product(options.ranks, _PENALTIES):
        name = f"pyttb, rank {rank}, penalty {penalty}"
        contenders[name] = partial(_pyttb, counts, hidden, rank, penalty)
    return _race(contenders, "deviance", deviance)


def _pyttb(counts: np.ndarray, hidden: np.ndarray, rank: int, penalty: float) -> np.ndarray:
    """Generalised CP by L-BFGS, with Poisson's loss. A small penalty on the scores helps it."""
    import pyttb
    from pyttb.gcp.optimizers import LBFGSB

    def loss(counts: np.ndarray, scores: np.ndarray) -> np.ndarray:
        rates = np.exp(np.minimum(scores, 5)) * (1 + np.maximum(scores - 5, 0))  # lest it overflow
        return ~hidden * (rates - counts * scores) + penalty / 2 * scores**2

    def slope(counts: np.ndarray, scores: np.ndarray) -> np.ndarray:
        return ~hidden * (np.exp(np.minimum(scores, 5)) - counts) + penalty * scores

    start = [0.1 * np.random.default_rng(n).normal(size=(rank, n)).T for n in counts.shape]
    given = pyttb.tensor(counts * ~hidden), rank, (loss, slope, -np.inf), LBFGSB(maxiter=300)
    scores = pyttb.gcp_opt(*given, init=pyttb.ktensor(start), printitn=0)[0].full().data
    return np.exp(scores[hidden])


if __name__ == "__main__":
    main()

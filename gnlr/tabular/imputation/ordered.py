"""Rows that follow one another in time.

The normal model is fitted to windows of three rows. It then says how a row follows from the two
before it, and that Markov chain gives all the gaps together, however long they run. A window has
a row's numbers and codes, and then the numbers of the rows before and after it.
"""

import numpy as np

from gnlr.tabular.imputation.normal import NormalModel

MARGIN = 500  # rows on each side of a stretch that is solved by itself
LONGEST_SHORT_RUN = 6  # of gaps, in which a fill may follow a trend out of its column's range
_RIDGE = 1e-9
_STEADY = 0.05  # the share of steps at which a code changes, below which it describes the unit
# What the window that is centred on a row adds to its chain.
_NOTHING, _ALONE, _PAIR, _OPENING, _FOLLOWING = range(5)


def windows(values: np.ndarray, codes: np.ndarray, chains: np.ndarray | None) -> np.ndarray:
    """Beyond the ends of its chain, a window has gaps. With no chains it is only the row."""
    if chains is None:
        return np.hstack([values, codes]) if codes.size else values
    before, after = np.full((2, *values.shape), np.nan)
    linked = chains[1:] == chains[:-1]
    before[1:][linked] = values[:-1][linked]
    after[:-1][linked] = values[1:][linked]
    return np.hstack([values, codes, before, after])


def steady_codes(categories: list[np.ndarray], widths: list[int], chains: np.ndarray) -> np.ndarray:
    """Whether each code is of a category that hardly changes along a chain, as a country's name."""
    linked = chains[1:] == chains[:-1]
    changes = [np.count_nonzero((each[1:] != each[:-1]) & linked) for each in categories]
    return np.repeat(np.less(changes, _STEADY * linked.sum()), np.array(widths, int))


def run_lengths(gaps: np.ndarray, chains: np.ndarray | None) -> np.ndarray:
    """Of the run of gaps that each cell is in, down its column. A known cell has 0."""
    starts = gaps.copy()
    starts[1:] &= ~gaps[:-1] | (False if chains is None else (chains[1:] != chains[:-1])[:, None])
    runs = np.cumsum(starts.T[gaps.T])
    lengths = np.zeros(gaps.shape, int)
    lengths.T[gaps.T] = np.bincount(runs)[runs]
    return lengths


def chained(
    model: NormalModel,
    filled: np.ndarray,
    gaps: np.ndarray,
    chains: np.ndarray,
    steady: np.ndarray,
    rng: np.random.Generator | None = None,
) -> np.ndarray:
    """The likeliest values for the gaps in the numbers or, with `rng`, a draw of them all.

    `filled` has each row's numbers and codes, with any first guess in the gaps.
    """
    from scipy.linalg import cho_solve_banded, cholesky_banded, lapack

    numeric = gaps.shape[1]
    width = filled.shape[1]
    rows, columns = np.nonzero(gaps)
    values = filled[:, :numeric].copy()
    if not len(rows) or model.loadings is None:
        return values
    kinds = _kinds(chains)
    forms = _forms(model, numeric, steady)
    slots = [slice(start, start + numeric) for start in (width, 0, width + numeric)]  # in time
    centres = model.centres.copy()
    centres[model.spreads > 0] += model.spreads[model.spreads > 0] * model.mean
    pulls = np.nan_to_num(windows(values, filled[:, numeric:], chains) - centres)
    for kind, form in enumerate(forms):
        pulls[kinds == kind] = pulls[kinds == kind] @ form
    gradient = np.sum([np.roll(pulls[:, slot], k - 1, axis=0) for k, slot in enumerate(slots)], 0)

    # A row is in three windows, whose kinds fix its precision with itself and the two after it.
    threes = np.column_stack([np.roll(kinds, step - 1) for step in range(3)])
    threes, which = np.unique(threes, axis=0, return_inverse=True)
    blocks = np.zeros((len(threes), numeric, 4, numeric))
    for step, slot in enumerate(slots):
        for apart, later in enumerate(slots[step:]):
            blocks[:, :, apart] += forms[:, slot, later][threes[:, step]]
    factor = cholesky_banded(_band(blocks, which, rows, columns), True, True, False)
    values[gaps] -= cho_solve_banded((factor, True), gradient[gaps], check_finite=False)
    if rng is not None:
        values[gaps] += lapack.dtbtrs(factor, rng.standard_normal(len(rows)), "L", "T")[0]
    return values


def _kinds(chains: np.ndarray) -> np.ndarray:
    padded = np.pad(chains, 2, constant_values=-1)
    second_before, before, _, after, second_after = (
        padded[k : k + len(chains)] == chains for k in range(5)
    )
    inner = np.where(second_before, _FOLLOWING, _OPENING)
    return np.select(
        [before & after, before | second_after, after], [inner, _NOTHING, _PAIR], _ALONE
    )


def _forms(model: NormalModel, numeric: int, steady: np.ndarray) -> np.ndarray:
    """The precision that each kind of window adds.

    A steady code is given, and not predicted anew at each step, which would count it many times.
    """
    correlations = model.correlations()
    places = np.arange(len(correlations))
    width = len(correlations) - 2 * numeric
    own = places < width
    after = places >= width + numeric
    past = ~after
    past[numeric:width] = steady
    forms = np.zeros((5, *correlations.shape))
    for kind, part in (
        (_ALONE, own),
        (_PAIR, own | after),
        (_OPENING, own | ~own),
        (_FOLLOWING, past),
    ):
        forms[kind][np.ix_(part, part)] = np.linalg.inv(correlations[np.ix_(part, part)])
    forms[_FOLLOWING] = forms[_OPENING] - forms[_FOLLOWING]
    units = 1 / np.where(model.spreads > 0, model.spreads, np.inf)
    return forms * np.outer(units, units)


def _band(
    blocks: np.ndarray, which: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """The gaps' precision, in LAPACK's lower band form."""
    numeric = blocks.shape[1]
    reach = (np.searchsorted(rows, rows + 2, side="right") - np.arange(len(rows))).max()
    cells = np.pad(rows * numeric + columns, (0, reach), constant_values=(rows[-1] + 3) * numeric)
    places = np.lib.stride_tricks.sliding_window_view(cells, reach)[:-1] - numeric * rows[:, None]
    np.minimum(places, 3 * numeric, out=places)  # where each block has zeros
    places += 4 * numeric * (which[rows] * numeric + columns)[:, None]
    band = blocks.take(places).T
    band[0] += _RIDGE * (1 + band[0])
    return band

"""Completing a matrix from some of its entries."""

from collections.abc import Callable
from typing import Any

from gnlr.backend import takes_any_array
from gnlr.completion.fitting import fitted_model
from gnlr.completion.model import Model
from gnlr.completion.plan import Arguments
from gnlr.completion.team import Team
from gnlr.docstrings import documented
from gnlr.files import PathLike
from gnlr.losses import Loss
from gnlr.solvers.loop import Method
from gnlr.solvers.result import Result


@documented
@takes_any_array
def complete(
    data: Any,
    rank: int | str | None = None,
    *,
    feedback: str | None = None,
    likelihood: str | None = None,
    nonnegative: bool = False,
    row_features: Any = None,
    col_features: Any = None,
    method: str | Method | None = None,
    loss: str | Loss = "squared",
    reg: float | None = None,
    biases: bool | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    init: str | Model | Result | tuple[Any, Any] | None = None,
    seed: int = 0,
    device: str = "auto",
    dtype: Any = None,
    threads: int | None = None,
    callback: Callable[[Model], Any] | None = None,
    progress: bool = False,
    checkpoint: PathLike | None = None,
    comm: Any = None,
) -> Model:
    """Fit a low-rank model to the observed cells of a matrix. The defaults need no tuning.

    It warns, with counts, if the cells cannot determine the answer: if there is no penalty and
    they are fewer than the degrees of freedom, or if they fall into groups that share no row
    or column. It also warns of a fit that is no better than the mean. The answer
    does not depend on the number of threads.

    Parameters
    ----------
    data : Observations, path, data frame, sparse matrix or array
        A frame has the columns (row, column, value). In a SciPy or CuPy sparse matrix, stored
        zeros are observed. In a dense or masked array, NaN is missing. Ids are then positions.
        If Observations have times, "vb" uses them, and the other methods refuse them.
    rank : int or "auto", optional
        By default it is that of `init` or `method`, or else 32 for explicit feedback and chosen
        from the data for implicit. It is lowered, with a warning, to the smaller side. For "vb"
        it is only an upper limit: on exact data the components that are not needed are dropped.
        With "auto" it grows for as long as that helps on cells that are held out.
    feedback : {"explicit", "implicit"}, optional
        Explicit values, such as ratings, are to be predicted. Implicit ones count events, such as
        clicks, and the model ranks the columns that a row has not met. Repeated events add up,
        a zero is no event, and the fit is in float32 unless `dtype` says otherwise. By default
        it is that of `init` or `method`, or else implicit if the data is pairs with no values.
    likelihood : {"normal", "log", "binary", "counts"}, optional
        How the values vary about the model. "normal" lets each row and column have its own noise,
        and its own unit. "log" is for heavy tails. "binary" takes 0 and 1, Booleans, or ±1.
        "counts" are Poisson, with any overdispersion learned. All but the first need "vb". By
        default, that takes "binary" if the values are just 0 and 1, and else one of the first two.
    nonnegative : bool, default False
        Whether both factors must be at least 0, so that the values are sums of parts. There are
        then no biases, the method is "als", and the likelihood is "normal" or "counts".
    row_features, col_features : path, data frame or matrix, optional
        What is known of the ids, for "vb" or implicit feedback. In a table, the first column or a
        named index has the ids, and the others may be numbers, dates, categories or lists such as
        "Action|Comedy". The rows of a dense or sparse matrix are positions. An id with features
        but no cells joins the model.
    method : str or settings from gnlr.solvers, optional
        "vb", which is the default, "als", "gn", "admm-gn", "rc-admm", "ama" or "varpro". Implicit
        feedback has only "ials".
    loss : str or Loss, default "squared"
        "squared", "huber", "logistic" or "l1". "vb" takes the first two.
    reg : float, optional
        The penalty reg/2 (‖U‖² + ‖V‖²), on biases too. By default "vb" learns it, and refuses 0.
        "als" takes σ√count for each row and column, where σ is the spread of the data. "ials"
        searches for it. The others have none.
    biases : bool, optional
        Whether to fit a mean, and a bias for each row and column. By default they are on for
        "vb" and "als" with real data.
    {stopping}
    {init}
        A Model is matched to the data by id, and brings its rank, feedback, biases, settings and
        `nonnegative`. Implicit feedback starts at random or from a Model.
    {machine}
    {dtype}
    {watching}
    checkpoint : path, optional
        A file to save to after every third iteration, and to resume from if it exists.
    comm : mpi4py communicator, optional
        Its processes share the fit. Each gives its own data, or None, or all give the same path.

    Returns
    -------
    Model

    Raises
    ------
    {errors}

    Examples
    --------
    >>> model = gnlr.complete([[1, 2, 3], [2, 4, 6], [3, 6, np.nan]], 1, method="gn")
    >>> print(model.predict(2, 2).round(3))
    9.0
    >>> clicks = gnlr.Observations([1, 1, 2, 2, 2, 3], ["a", "b", "a", "b", "c", "d"])
    >>> print(gnlr.complete(clicks).recommend(1, n=1)[0])
    ['c']
    """
    arguments = Arguments(**{name: x for name, x in locals().items() if name in Arguments._fields})
    return fitted_model(team_for(comm), data, arguments)


def team_for(comm: Any) -> Team:
    if comm is None:
        return Team()
    from gnlr.parallel.team import MpiTeam

    return MpiTeam(comm)

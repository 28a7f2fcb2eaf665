"""The data of a fit, and where the work is done."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from gnlr.backend import Array, Backend, Pattern, on_host
from gnlr.completion.config import Config
from gnlr.completion.context.centre import uncentred
from gnlr.completion.context.features import NAMES, Features, Sides, learned_rule
from gnlr.completion.model import Model
from gnlr.completion.model_format import Contents
from gnlr.completion.queries.fold_in import fold_in
from gnlr.data.cells import Cells
from gnlr.data.ids import locate
from gnlr.errors import InputError
from gnlr.solvers.problem import Factors


class Placed(NamedTuple):
    backend: Backend
    home: Backend  # where the cells lie
    cells: Cells
    row_ids: Array  # of the model, which has more rows than the cells if others share the fit
    seen: Pattern | None = None  # and then it has these cells
    features: Sides = None, None

    @property
    def described(self) -> dict[str, Features | None]:
        """As `Plan.described`."""
        return dict(zip(NAMES, self.features, strict=True))

    def with_features(self, config: Config) -> "Placed":
        rows, columns = (
            None if source is None else Features(side, source, ids)
            for side, (source, ids) in enumerate(zip(config.features, self.ids, strict=True))
        )
        return self._replace(features=(rows, columns))

    @property
    def ids(self) -> tuple[Array, Array]:
        return self.row_ids, self.cells.col_ids

    def finished(
        self, model: Contents, counts: Factors, priors: Sequence[Array] = (None, None)
    ) -> Model:
        """The model, with what the features say.

        `counts` are of the cells of all the ids. `priors` are the fit's own coefficients.
        """
        backend = self.backend.local
        if not any(self.features):
            return Model(backend, model)
        stretch = backend.asarray(model.units.stretch(model.rank, model.biased), counts.U.dtype)
        sides = zip(self.features, self.ids, model.factors, counts, priors, strict=True)
        rows, columns = (
            None
            if given is None
            else learned_rule(backend, given, ids, X / stretch, n, model.biased, prior)
            for given, ids, X, n, prior in sides
        )
        model, sizes = replace(model, features=(rows, columns)), [on_host(n)[:, 0] for n in counts]
        return Model(backend, fold_in(backend, model, sizes, None, self.features))

    def factors_from(self, model: Contents) -> Factors:
        """An earlier model's, matched to this data by id. Rows that are new to it are zero."""
        backend, xp, factors = self.backend, self.backend.xp, []
        known_ids, wanted_ids = (model.row_ids, model.col_ids), self.ids
        for side, (known, wanted) in enumerate(zip(known_ids, wanted_ids, strict=True)):
            factor = uncentred(
                backend.local, side, backend.asarray(model.factors[side]), model.centre
            )
            positions = backend.asarray(locate(known, wanted))
            if not xp.any(positions >= 0):
                raise InputError("init has no row ids, or no column ids, in common with the data")
            factors.append(xp.where(positions[:, None] < 0, 0, factor[positions]))
        return Factors(*factors)

"""The data of a fit, and where the work is done."""

from typing import NamedTuple

from gnlr.backend import Array, Backend, Pattern
from gnlr.completion.model_format import Contents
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

    def factors_from(self, model: Contents) -> Factors:
        """An earlier model's, matched to this data by id. Rows that are new to it are zero."""
        backend, xp, factors = self.backend, self.backend.xp, []
        known_ids, wanted_ids = (model.row_ids, model.col_ids), (self.row_ids, self.cells.col_ids)
        for factor, known, wanted in zip(model.factors, known_ids, wanted_ids, strict=True):
            positions = backend.asarray(locate(known, wanted))
            if not xp.any(positions >= 0):
                raise InputError("init has no row ids, or no column ids, in common with the data")
            factors.append(xp.where(positions[:, None] < 0, 0, backend.asarray(factor)[positions]))
        return Factors(*factors)

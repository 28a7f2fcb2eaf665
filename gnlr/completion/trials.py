"""What a choice may try."""

from typing import Protocol

import numpy as np

from gnlr.completion.factorization import Factorization, Likelihood
from gnlr.data.cells import Cells


class Trials(Protocol):
    seed: int

    def fitted(
        self, likelihood: Likelihood, cells: Cells, rank: int | None = None
    ) -> Factorization:
        """Without a rank, it is a few sweeps on the cells alone. With one, it is a whole fit."""

    def scores(self, model: Factorization, cells: Cells) -> np.ndarray: ...

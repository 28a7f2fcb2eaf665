"""The trial fits by which a likelihood or a rank is chosen."""

from typing import Protocol

import numpy as np

from gnlr.completion.factorization import Factorization, Likelihood
from gnlr.data.cells import Cells


class Trials(Protocol):
    seed: int

    def trial(self, likelihood: Likelihood, cells: Cells, rank: int | None = None) -> Factorization:
        """Fit the cells: with no rank, by a few sweeps on them alone, and with one, in full."""

    def scores(self, model: Factorization, cells: Cells) -> np.ndarray: ...

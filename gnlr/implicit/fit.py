"""Everything that a fit to events chooses: the settings of its factors, and its terms."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from gnlr.backend import Array, host_backend, on_host
from gnlr.completion.factorization import Factorization
from gnlr.data.cells import Cells
from gnlr.data.history import History
from gnlr.implicit.future import held_out_in_time
from gnlr.implicit.half_life import chosen_half_life
from gnlr.implicit.ials import IALSSolver, IALSState, Weighting
from gnlr.implicit.search import Search, SearchState, first_guess
from gnlr.implicit.weighing import FIRST_GUESS, HeldOut, Weights, chosen_weights
from gnlr.patterns import cells_of_rows, gathered, has_cells
from gnlr.solvers.driver.checkpoint import Checkpoint
from gnlr.solvers.driver.run import Controls
from gnlr.solvers.problem import Problem


def history_of(cells: Cells) -> History:
    history = History.of(cells)
    return replace(history, half_life=cells.backend.broadcast_object(chosen_half_life(history)))


class EventChoices:
    """Every process has all the events, and weighs the terms alike."""

    def __init__(
        self,
        solver: IALSSolver,
        problem: Problem,
        cells: Cells,
        controls: Controls,
        checkpoint: Checkpoint | None,
    ) -> None:
        self._solver = solver
        self._problem = problem
        self._cells = cells
        self._controls = controls
        self._checkpoint = checkpoint
        given = solver.settings
        self._history = None if cells.times is None else history_of(cells)
        self._is_open = any(getattr(given, name) is None for name in ("rank", *Weighting._fields))
        self._found: SearchState | None = None
        if self._is_open and not (checkpoint and checkpoint.saved_stage() == "fit"):
            self._found = self._search.run(controls, checkpoint)
        weights = checkpoint.chosen("weights", self._weights) if checkpoint else self._weights()
        self._terms = Weights(*weights).terms(self._history)

    def first_state(self) -> IALSState:
        """Where the fit proper starts. The search is let go of."""
        found = self._found
        self._found = None
        state = found and self._search.first_state(found)
        for name in ("_search", "_held_out_in_time"):
            vars(self).pop(name, None)
        return state or first_guess(self._solver, self._problem, self._controls.seed)

    def finished(self, model: Factorization) -> Factorization:
        return replace(model, terms=(*model.terms, *self._terms), history=self._history)

    def _weights(self) -> Weights:
        neighbours = self._solver.settings.neighbours
        if self._history is None and neighbours is not None:
            return Weights(float(neighbours))
        search = self._search
        if not search.is_informed:
            return (FIRST_GUESS if self._history else Weights())._replace(
                neighbours=neighbours or 0.0
            )
        backend = self._problem.backend
        factors = search.judged_factors(self._found)
        factors = factors.map(lambda own: backend.local.asarray(backend.allgather(own), np.float32))
        held_out = self._held_out_in_time if self._history else self._held_out_at_random()
        weights = chosen_weights(backend.local, held_out, factors, neighbours)
        return backend.broadcast_object(weights)

    @cached_property
    def _search(self) -> Search:
        hidden = self._history and self._cells_of_the_future()
        return Search(self._solver, self._problem, self._controls.seed, hidden)

    @cached_property
    def _held_out_in_time(self) -> Any:
        assert self._history is not None
        return held_out_in_time(self._history, self._controls.seed)

    def _cells_of_the_future(self) -> Array:
        """A mask of this process's."""
        at = (on_host(self._cells.positions(side))[:] for side in (0, 1))
        return self._problem.backend.asarray(~has_cells(self._held_out_in_time.seen, *at))

    def _held_out_at_random(self) -> HeldOut:
        host = self._cells.shared(host_backend())
        seen, wanted = (gathered(host, own) for own in self._search.parts)
        rows = np.flatnonzero((seen.counts > 0) & (wanted.counts > 0))
        return HeldOut(seen, rows, cells_of_rows(wanted, rows), np.zeros_like(rows))

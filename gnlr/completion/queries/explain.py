"""Which of a row's own cells made a score what it is, after Hu, Koren and Volinsky (2008).

A row is A⁻¹ Σ rⱼ fⱼ over its cells, where fⱼ is the column's vector and rⱼ is what the cell said.
So a score is the sum of rⱼ fᵀA⁻¹fⱼ. The model keeps no values, so the rⱼ are those that are nearest
to a first guess, among all that give the row.
"""

import numpy as np

from gnlr.backend import on_host
from gnlr.completion.queries.entries import Entries
from gnlr.completion.queries.new_rows import rule_of
from gnlr.patterns import cells_of_rows

_DAMPING = 1e-3  # lest a fit that is not quite finished be blamed on cells that say little
_LEAST_RIDGE = 1e-9


def contributions(entries: Entries, row: int, column: int) -> tuple[np.ndarray, np.ndarray]:
    """The row's columns, and what each adds to the score that an unknown row would have."""
    backend = entries.backend
    model = entries.model
    rule = rule_of(entries.model, "explain")
    own = cells_of_rows(model.seen, np.array([row])).indices
    at = backend.asarray(np.append(own, [column]))
    rows = backend.asarray(np.array([row]))
    F = on_host(model.as_solved(backend, 1, model.factors.V[at]))
    u = model.factors.U[rows]
    x = on_host(model.as_solved(backend, 0, u) - model.as_solved(backend, 0, 0 * u))[0]
    ridge = on_host(rule.ridges[0])[0] * (len(own) ** 0.5 if rule.by_count else 1.0)
    F[:, model.rank :] = 1
    F, asked = F[:-1], F[-1]
    guess = F @ x
    if entries.all_cells:
        axes = on_host(entries.all_cells.axes)
        ridge = on_host(entries.all_cells.ridge)[0]
        targets = on_host(entries.all_cells.targets[at[:-1]])
        F = targets * F @ axes
        asked = asked @ axes
        x = x @ axes
        guess = targets[:, 0]
    gram = F.T @ F
    A = gram + np.diag(np.maximum(ridge, _LEAST_RIDGE * (gram.max(initial=0) or 1.0)))
    said = guess + F @ np.linalg.solve(gram + _DAMPING * A, A @ x - F.T @ guess)
    unit = float(entries.units(rows, at[-1:])[0])
    return own, unit * said * (F @ np.linalg.solve(A, asked))

"""The methods, as frozen settings. Pass one as `method` where its name would go."""

from typing import Any

from gnlr.completion.vb.solver import VB, VBSolver
from gnlr.errors import InputError, one_of
from gnlr.implicit.ials import IALS, IALSSolver
from gnlr.solvers.admm_gn import ADMMGN, ADMMGNSolver
from gnlr.solvers.als import ALS, ALSSolver
from gnlr.solvers.ama import AMA, AMASolver
from gnlr.solvers.gn import GN, GNSolver
from gnlr.solvers.hals import HALSSolver
from gnlr.solvers.loop import Method, Solver
from gnlr.solvers.problem import Problem
from gnlr.solvers.rc_admm import RCADMM, RCADMMSolver
from gnlr.solvers.varpro import VarPro, VarProSolver

__all__ = ["ADMMGN", "ALS", "AMA", "GN", "IALS", "RCADMM", "VB", "VarPro"]

_SOLVERS: dict[type[Method], type[Solver[Any, Any]]] = {
    VB: VBSolver,
    ALS: ALSSolver,
    GN: GNSolver,
    ADMMGN: ADMMGNSolver,
    RCADMM: RCADMMSolver,
    AMA: AMASolver,
    VarPro: VarProSolver,
    IALS: IALSSolver,
}
METHODS = {solver.traits.name: method for method, solver in _SOLVERS.items()}


def solver_for(method: str | Method, nonnegative: bool = False) -> Solver[Any, Any]:
    """The solver of a method that is given by its name or by its settings."""
    if not isinstance(method, tuple(_SOLVERS)):
        method = METHODS[one_of("method", method, METHODS)]()
    solver = next(kind(method) for known, kind in _SOLVERS.items() if isinstance(method, known))
    if not nonnegative:
        return solver
    if not isinstance(solver, ALSSolver):
        raise InputError(f"{solver.traits.name} cannot handle nonnegative; use the method 'als'")
    return HALSSolver(solver.settings)


def check_pairing(solver: Solver[Any, Any], problem: Problem) -> None:
    """Refuse, by name, whatever the problem and the learners need and the solver lacks."""
    needs = [(capability, capability.value) for capability in problem.required_capabilities]
    needs += [(learner.capability, learner.name) for learner in solver.learners]
    causes = {name for capability, name in needs if capability not in solver.capabilities}
    if not causes:
        return

    required = {capability for capability, _ in needs}
    able = [repr(name) for name in METHODS if required <= solver_for(name).capabilities]
    if isinstance(solver, HALSSolver):
        advice = "leave out nonnegative"
    elif able:
        advice = f"use the method {' or '.join(able)}"
    else:
        advice = "no method takes all of this"
    optional = sorted(causes & {learner.name for learner in solver.learners})
    if optional:
        advice += f", or leave out the {' and '.join(optional)}"

    has_default_settings = solver.settings == type(solver.settings)()
    name = solver.traits.name if has_default_settings else repr(solver.settings)
    raise InputError(f"{name} cannot handle {' or '.join(sorted(causes))}; {advice}")

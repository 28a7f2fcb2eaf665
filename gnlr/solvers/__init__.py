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
    if nonnegative:
        solver = solver_for(method)
        if not isinstance(solver, ALSSolver):
            raise InputError(
                f"{solver.traits.name} cannot handle nonnegative; use the method 'als'"
            )
        return HALSSolver(solver.settings)
    for kind, its_solver in _SOLVERS.items():
        if isinstance(method, kind):
            return its_solver(method)
    return solver_for(METHODS[one_of("method", method, METHODS)]())


def check_pairing(solver: Solver[Any, Any], problem: Problem) -> None:
    """Refuse by name what the method does not list."""
    asked = [(demand, demand.value) for demand in problem.demands]
    asked += [(learner.demand, learner.name) for learner in solver.learners]
    causes = {name for demand, name in asked if demand not in solver.abilities}
    if causes:
        able = [repr(name) for name in METHODS if dict(asked).keys() <= solver_for(name).abilities]
        settings = solver.settings
        named = solver.traits.name if settings == type(settings)() else repr(settings)
        advice = f"use the method {' or '.join(able)}" if able else "no method takes all of this"
        if isinstance(solver, HALSSolver):
            advice = "leave out nonnegative"
        optional = sorted(causes & {learner.name for learner in solver.learners})
        advice += f", or leave out the {' and '.join(optional)}" * bool(optional)
        raise InputError(f"{named} cannot handle {' or '.join(sorted(causes))}; {advice}")

"""The methods, as frozen settings. Pass one as `method` where its name would go."""

from typing import Any

from gnlr.errors import InputError, one_of
from gnlr.solvers.implicit.ials import IALS
from gnlr.solvers.loop import Method, Solver
from gnlr.solvers.methods.admm_gn import ADMMGN, ADMMGNSolver
from gnlr.solvers.methods.als import ALS, ALSSolver
from gnlr.solvers.methods.ama import AMA, AMASolver
from gnlr.solvers.methods.gn import GN, GNSolver
from gnlr.solvers.methods.rc_admm import RCADMM, RCADMMSolver
from gnlr.solvers.methods.varpro import VarPro, VarProSolver
from gnlr.solvers.methods.vb import VB, VBSolver
from gnlr.solvers.problem import Demand, Problem

__all__ = ["ADMMGN", "ALS", "AMA", "GN", "IALS", "RCADMM", "VB", "VarPro"]

_SOLVERS: dict[type[Method], type[Solver[Any, Any]]] = {
    VB: VBSolver,
    ALS: ALSSolver,
    GN: GNSolver,
    ADMMGN: ADMMGNSolver,
    RCADMM: RCADMMSolver,
    AMA: AMASolver,
    VarPro: VarProSolver,
}
METHODS = {solver.traits.name: method for method, solver in _SOLVERS.items()}


def solver_for(method: str | Method) -> Solver[Any, Any]:
    if isinstance(method, IALS) or method == "ials":
        raise InputError("the method 'ials' is for events; pass feedback='implicit' to complete")
    for kind, solver in _SOLVERS.items():
        if isinstance(method, kind):
            return solver(method)
    return solver_for(METHODS[one_of("method", method, METHODS)]())


def check_pairing(solver: Solver[Any, Any], problem: Problem) -> None:
    if lacking := problem.demands - solver.abilities:
        able = [name for name in METHODS if problem.demands <= solver_for(name).abilities]
        causes, settings = " or ".join(sorted(demand.value for demand in lacking)), solver.settings
        named = solver.traits.name if settings == type(settings)() else repr(settings)
        advice = f"use the method {' or '.join(map(repr, able))}" if able else "no method can"
        advice += ", or leave the times out of the data" * (Demand.TIMES in lacking)
        raise InputError(f"{named} cannot handle {causes}; {advice}")

"""The methods, as frozen settings. Pass one as `method` where its name would go."""

from typing import Any

from gnlr.errors import InputError, one_of
from gnlr.solvers.loop import Method
from gnlr.solvers.methods.admm_gn import ADMMGN
from gnlr.solvers.methods.als import ALS
from gnlr.solvers.methods.ama import AMA
from gnlr.solvers.methods.gn import GN
from gnlr.solvers.methods.rc_admm import RCADMM
from gnlr.solvers.methods.varpro import VarPro
from gnlr.solvers.methods.vb import VB
from gnlr.solvers.problem import Problem

__all__ = ["ADMMGN", "ALS", "AMA", "GN", "RCADMM", "VB", "VarPro"]

METHODS: dict[str, type[Method[Any]]] = {
    method._name: method for method in (VB, ALS, GN, ADMMGN, RCADMM, AMA, VarPro)
}


def as_method(method: str | Method[Any]) -> Method[Any]:
    return method if isinstance(method, Method) else METHODS[one_of("method", method, METHODS)]()


def check_pairing(method: Method[Any], problem: Problem) -> None:
    if lacking := problem.demands - method._abilities:
        able = [name for name, each in METHODS.items() if problem.demands <= each()._abilities]
        causes = " or ".join(sorted(demand.value for demand in lacking))
        named = method._name if method == type(method)() else repr(method)
        advice = f"use the method {' or '.join(map(repr, able))}" if able else "no method can"
        raise InputError(f"{named} cannot handle {causes}; {advice}")

"""The modules that pickles of earlier releases name, which now go by other names.

`pickle` imports gnlr before any of them, and so finds them ready in `sys.modules`.
"""

import importlib
import sys
import types

_METHODS = "admm_gn", "als", "ama", "gn", "rc_admm", "varpro", "vb"
_MOVED = {
    "gnlr.observations": "gnlr.data.observations",
    "gnlr.tasks.model": "gnlr.completion.model",
    "gnlr.tasks.robust_pca": "gnlr.applications.robust_pca",
    "gnlr.tasks.tomography": "gnlr.applications.tomography",
    "gnlr.solvers.implicit.ials": "gnlr.solvers.methods.ials",
    **{f"gnlr.solvers.{name}": f"gnlr.solvers.methods.{name}" for name in _METHODS},
}


def answer_to_old_names() -> None:
    sys.modules.update({x: types.ModuleType(x) for x in ("gnlr.tasks", "gnlr.solvers.implicit")})
    sys.modules.update({old: importlib.import_module(new) for old, new in _MOVED.items()})

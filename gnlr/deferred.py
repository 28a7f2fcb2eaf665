"""The only way to Polars, which is imported on first use, and never used where it would hang.

Plain ratings never need it, and so save 0.2 s and 30 MB.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from gnlr.forks import require_polars

__all__ = ["is_polars", "pl"]


class _Polars:
    def __getattr__(self, name: str) -> Any:
        require_polars()
        return getattr(importlib.import_module("polars"), name)


if TYPE_CHECKING:
    import polars as pl
else:
    pl = _Polars()


def is_polars(given: Any, *kinds: str) -> bool:
    """Whether it is of one of Polars' classes, which is safe to ask anywhere."""
    return any(isinstance(given, getattr(sys.modules.get("polars"), kind, ())) for kind in kinds)

"""The imputer's model as dicts, lists and arrays, so that a pickle names no private class.

To rename one of these classes or their fields takes a step in `storage.migrations`.
"""

from typing import Any

from gnlr.tabular.imputation.categories import Coding, Labels
from gnlr.tabular.imputation.clocks import Clock
from gnlr.tabular.imputation.marginals import Marginals
from gnlr.tabular.imputation.model import TableModel
from gnlr.tabular.imputation.neighbours import Donors
from gnlr.tabular.imputation.normal import NormalModel
from gnlr.tabular.imputation.panel import Panel
from gnlr.tabular.imputation.scales import Scales
from gnlr.tabular.imputation.slips import Fences
from gnlr.tabular.imputation.table import Bounds, MixedTable

_PARTS = (
    Bounds,
    Clock,
    Coding,
    Donors,
    Fences,
    Labels,
    Marginals,
    MixedTable,
    NormalModel,
    Panel,
    Scales,
)
_KINDS: dict[str, Any] = {kind.__name__: kind for kind in (TableModel, *_PARTS)}


def as_plain(part: Any) -> Any:
    if isinstance(part, (TableModel, *_PARTS)):
        fields = {k: x if k == "levels" else as_plain(x) for k, x in part._asdict().items()}
        return {"kind": type(part).__name__, "fields": fields}
    return list(map(as_plain, part)) if isinstance(part, list) else part


def from_plain(part: Any) -> Any:
    if isinstance(part, dict):
        fields = {k: x if k == "levels" else from_plain(x) for k, x in part["fields"].items()}
        return _KINDS[part["kind"]](**fields)
    return list(map(from_plain, part)) if isinstance(part, list) else part

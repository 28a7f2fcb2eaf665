"""The imputer's model as dicts, lists and arrays, so that a pickle names no private class."""

from typing import Any

import numpy as np

from gnlr.applications.imputation.categories import Coding, Labels
from gnlr.applications.imputation.marginals import Marginal, Marginals, side_by_side
from gnlr.applications.imputation.model import TableModel
from gnlr.applications.imputation.neighbours import Donors
from gnlr.applications.imputation.normal import NormalModel
from gnlr.applications.imputation.panel import Panel
from gnlr.applications.imputation.scales import Scales, plain_scales
from gnlr.applications.imputation.table import Bounds, MixedTable

_KINDS = Bounds, Coding, Donors, Labels, Marginals, MixedTable, NormalModel, Panel, Scales


def as_plain(part: Any) -> Any:
    if isinstance(part, (*_KINDS, TableModel)):
        fields = {k: x if k == "levels" else as_plain(x) for k, x in part._asdict().items()}
        return {"kind": type(part).__name__, "fields": fields}
    return list(map(as_plain, part)) if isinstance(part, list) else part


def from_plain(part: Any) -> Any:
    if isinstance(part, dict):
        fields = {k: x if k == "levels" else from_plain(x) for k, x in part["fields"].items()}
        return _MAKERS[part["kind"]](**fields)
    return list(map(from_plain, part)) if isinstance(part, list) else part


def _marginal(knots: np.ndarray, **fields: Any) -> Marginal:
    """Release 1.1.0 kept one for each column."""
    return Marginal(knots, seen=(knots[0], knots[-1]), **fields)


def _model(**fields: Any) -> TableModel:
    if "ordered" in fields:  # from release 1.1.0
        fields["panel"] = Panel(fields.pop("ordered"))
        fields["scales"] = plain_scales(*fields["scales"][:2])
        fields["marginals"] = side_by_side(fields["marginals"])
        fields["steady"] = np.zeros(sum(each.codes.shape[1] for each in fields["codings"]), bool)
    return TableModel(**fields)


_MAKERS: dict[str, Any] = {kind.__name__: kind for kind in _KINDS}
_MAKERS |= {"Marginal": _marginal, "TableModel": _model}

"""What `gnlr impute` prints."""

import numpy as np

from gnlr.io.records.reading import MOST_NOTES, Records
from gnlr.io.records.writing import Fills
from gnlr.tabular.imputation.categories import is_category
from gnlr.tabular.imputation.marginals import kind_of
from gnlr.tabular.imputation.model import TableModel
from gnlr.tabular.imputation.ordered import run_lengths
from gnlr.tabular.imputation.scales import Scales
from gnlr.tabular.imputation.table import MixedTable

MOST_LISTED = 200  # columns, beyond which only those with a note are


def report_lines(
    records: Records, given: MixedTable, model: TableModel, fills: Fills, errors: np.ndarray | None
) -> list[str]:
    """`errors` are those of `expected_errors`, end to end."""
    width = len(records.table.layout.names)
    numeric = len(records.numeric)
    columns = {field: k for k, field in enumerate(records.numeric + records.textual)}
    counts = np.bincount(fills.fields, minlength=width)
    noted = sorted(records.notes)[:MOST_NOTES]
    table = [("column", "taken for", "filled", "error on held-out cells" * (errors is not None))]
    for field in range(width) if len(columns) <= MOST_LISTED else noted:
        kind = "skipped, as asked"
        error = ""
        k = columns.get(field)
        if k is not None:
            kind = _kind(given, model, k)
            if counts[field] and errors is not None:
                error = _error(model.scales, k, errors[k])
            else:
                error = ""
        table.append((records.name(field)[:30], kind, f"{counts[field]:,}", error))
    widths = [max(len(row[k]) for row in table) for k in range(3)]
    lines = ["{0:{4}}  {1:{5}}  {2:>{6}}  {3}".format(*row, *widths) for row in table if table[1:]]
    lines += [f"note   {note}" for note in records.told_notes()]
    if model.max_gap is not None:
        rows, _ = model.panel.arranged(given)
        left = np.sum(run_lengths(np.isnan(rows.numbers), rows.chains) > model.max_gap)
        lines.append(f"left   {left:,} cells empty, in runs of over {model.max_gap}")
    lines += [f"kept   {aside}" for aside in records.named_non_data_rows()]
    numbers, levels = (counts[fields].sum() for fields in (records.numeric, records.textual))
    others = f", and {levels:,} categories" * bool(levels)
    return [*lines, f"filled {numbers:,} cells in {numeric:,} numeric columns{others}"]


def _kind(given: MixedTable, model: TableModel, column: int) -> str:
    if column == model.panel.unit:
        return f"the names of {len(given.labels(column).levels):,} units"
    if column in model.panel.times:
        return "the order of the rows"
    if column < given.numbers.shape[1]:
        values = given.numbers[:, column]
        is_log = model.scales.is_log[column]
        if is_log:
            return "numbers on a log scale"
        return kind_of(values[~np.isnan(values)])
    text = given.labels(column)
    if not text.levels:
        return "empty"
    if is_category(text):
        return f"{len(text.levels):,} categories"
    return "ids or free text, unused"


def _error(scales: Scales, column: int, error: float) -> str:
    if np.isnan(error):
        return "unknown: too few cells to hold out"
    if column >= len(scales.spreads):
        return f"{error:.0%} wrong"
    sign = "±"
    sizes = [error, scales.spreads[column]]
    if scales.is_log[column]:
        sign = "×"
        sizes = np.exp(sizes).tolist()
    return f"{sign}{sizes[0]:.3g}, where the column varies by {sign}{sizes[1]:.3g}"

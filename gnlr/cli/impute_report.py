"""What `gnlr impute` prints."""

import numpy as np

from gnlr.applications.imputation.categories import Labels, is_category
from gnlr.applications.imputation.marginals import kind_of
from gnlr.applications.imputation.model import MixedTable
from gnlr.io.records.reading import Records
from gnlr.io.records.writing import Fill

_MOST_LISTED = 200  # columns, beyond which only those with a note are


def report_lines(
    records: Records, given: MixedTable, fills: dict[int, Fill], rmse: np.ndarray, wrong: np.ndarray
) -> list[str]:
    found = dict.fromkeys(range(len(records.table.layout.names)), ("skipped, as asked", ""))
    for field, values, error in zip(records.numeric, given.numbers.T, rmse, strict=True):
        known = values[~np.isnan(values)]
        spread = np.std(known / (size := abs(known).max() or 1)) * size
        found[field] = kind_of(known), f"±{error:.3g}, where the column varies by ±{spread:.3g}"
        if np.isnan(error):
            found[field] = found[field][0], "unknown: too few cells to hold out"
    for field, text, share in zip(records.textual, given.texts, wrong, strict=True):
        found[field] = _kind_of_text(text), "unknown" if np.isnan(share) else f"{share:.0%} wrong"
    table = [("column", "taken for", "filled", "error on held-out cells")] + [
        (
            records.name(k)[:30],
            kind,
            f"{len(fills[k].rows):,}" if k in fills else "0",
            error * (k in fills),
        )
        for k, (kind, error) in found.items()
        if len(found) <= _MOST_LISTED or k in records.notes
    ]
    widths = [max(len(row[k]) for row in table) for k in range(3)]
    lines = ["{0:{4}}  {1:{5}}  {2:>{6}}  {3}".format(*row, *widths) for row in table]
    lines += [f"note   {records.name(k)!r}: {note}" for k, note in sorted(records.notes.items())]
    for kind in dict.fromkeys(records.asides.values()):
        numbers = [records.table.lines[row] for row, x in records.asides.items() if x == kind]
        place = "line" if records.table.is_text else "row"
        more = f" and {len(numbers) - 1:,} more" * (len(numbers) > 1)
        lines.append(f"kept   {place} {numbers[0]}{more}: {kind}, left out of the fit")
    counts = [
        sum(len(fills[k].rows) for k in fills.keys() & set(x))
        for x in (records.numeric, records.textual)
    ]
    others = f", and {counts[1]:,} categories" * bool(counts[1])
    return [
        *lines,
        f"filled {counts[0]:,} cells in {len(records.numeric):,} numeric columns{others}",
    ]


def _kind_of_text(text: Labels) -> str:
    if not text.levels:
        return "empty"
    return f"{len(text.levels):,} categories" if is_category(text) else "ids or free text, unused"

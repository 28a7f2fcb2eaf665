"""Rows are picked from cells that lie with other processes, where each fetch is dear."""

import numpy as np
import pytest

from gnlr.backend import Pattern
from gnlr.patterns import cells_of_rows


class Remote:
    """Like a vector that is spread over processes, it gives only slices."""

    def __init__(self, numbers):
        self.numbers = numbers
        self.shape = numbers.shape
        self.fetched = []

    def __getitem__(self, part):
        assert isinstance(part, slice)
        self.fetched.append(len(self.numbers[part]))
        return self.numbers[part]


@pytest.mark.parametrize("rows", [[7, -1, 3], range(0, 1000, 2)])
def test_a_few_rows_fetch_few_cells_and_many_rows_make_few_fetches(rows):
    columns = np.random.default_rng(0).integers(500, size=(1000, 100), dtype=np.int32)
    remote = Remote(columns.ravel())
    pattern = Pattern(100 * np.arange(1001), remote, (1000, 500))
    found = cells_of_rows(pattern, np.array(rows))
    assert found.indices.tolist() == [j for row in rows if row >= 0 for j in columns[row]]
    assert len(remote.fetched) <= 4
    assert sum(remote.fetched) <= 200 * len(rows)

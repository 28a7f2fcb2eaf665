import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gnlr import InputError, Observations
from gnlr.operators import Sampling


def cells(data):
    return list(zip(data.rows.tolist(), data.cols.tolist(), data.values.tolist(), strict=True))


ID_KINDS = [
    st.integers(0, 9),
    st.integers(-(2**63), 2**63 - 1),
    st.integers(0, 2**64 - 1),
    st.text("ab0é字 ", min_size=1, max_size=3),
]


@given(st.data())
def test_cells_come_back_as_given_whatever_their_order(data):
    row_ids, col_ids = (data.draw(st.sampled_from(ID_KINDS)) for _ in range(2))
    table = data.draw(st.dictionaries(st.tuples(row_ids, col_ids), st.floats(-9, 9), min_size=1))
    rows, cols = zip(*table, strict=True)
    observations = Observations(rows, cols, list(table.values()))
    assert cells(observations) == sorted((*cell, value) for cell, value in table.items())
    assert observations.shape == (len(set(rows)), len(set(cols)))
    assert observations.row_ids.tolist() == sorted(set(rows))


def test_with_a_shape_ids_are_positions():
    data = Observations([2, 0], [1, 3], [5, 0], shape=(4, 5))
    assert (data.shape, len(data), data.col_ids.tolist()) == ((4, 5), 2, [0, 1, 2, 3, 4])
    assert cells(data) == [(0, 3, 0), (2, 1, 5)]


def test_inputs_are_neither_changed_nor_shared():
    rows, cols, values = np.array([0, 1], np.int32), np.array([0, 1], np.int32), np.array([1.0, 2])
    data = Observations(rows, cols, values, shape=(2, 2))
    rows[:], cols[:], values[:], data.values[:], data.row_ids[:] = 0, 0, 0, 0, 0
    assert cells(data) == [(0, 0, 1), (1, 1, 2)]


@pytest.mark.parametrize(
    ("rule", "weights", "value", "weight"),
    [("last", None, 6, None), ("mean", None, 3, None), ("mean", [1, 1, 2, 1], 2.75, 4)],
)
def test_repeated_cells(rule, weights, value, weight):
    with pytest.warns(UserWarning, match=r"2 entries repeat .*\(7, 'x'\)"):
        data = Observations(
            [7, 1, 7, 7], list("xxxx"), [1, 9, 2, 6], weights=weights, duplicates=rule
        )
    assert cells(data) == [(1, "x", 9), (7, "x", value)]
    assert weight is None or data.weights.tolist() == [1, weight]


def test_split_parts_the_cells_and_keeps_the_ids():
    rows, cols = np.divmod(np.arange(200), 20)
    data = Observations(rows * 3, cols, np.arange(200), weights=np.arange(200) + 1)
    rest, held_out = data.split(0.25, seed=3)
    assert (len(rest), len(held_out), held_out.shape) == (150, 50, data.shape)
    assert sorted(cells(rest) + cells(held_out)) == cells(data)
    np.testing.assert_array_equal(held_out.weights, held_out.values + 1)
    assert cells(data.split(0.25, seed=3)[1]) == cells(held_out) != cells(data.split(0.25)[1])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"rows": [], "cols": [], "values": []}, "empty"),
        ({"values": [1, np.inf]}, "finite.*inf at position 1"),
        ({"values": [np.nan, 1]}, "finite"),
        ({"values": ["a", "b"]}, "numbers"),
        ({"values": np.ma.masked_equal([1, 2], 2)}, "masked"),
        ({"values": 3}, "sequence"),
        ({"cols": [1]}, "lengths differ: rows has 2, cols has 1"),
        ({"weights": [1]}, "lengths differ"),
        ({"weights": [1, -2]}, "negative"),
        ({"weights": [0, 0]}, "zero"),
        ({"rows": [0.5, 1]}, "integers or text"),
        ({"rows": [np.nan, 1]}, "integers or text"),
        ({"rows": ["a", None]}, "missing"),
        ({"rows": [[0], [1]]}, "one-dimensional"),
        ({"shape": (1, 5)}, "position 1, outside 0 to 0"),
        ({"rows": [-1, 0], "shape": (5, 5)}, "position -1"),
        ({"shape": (2, 2**31)}, "at most"),
        ({"shape": 5}, "shape"),
        ({"duplicates": "most"}, "duplicates must be one of"),
        ({"rows": [1, 1], "cols": [2, 2], "duplicates": "error"}, "repeat"),
    ],
)
def test_bad_cells(change, cause):
    with pytest.raises(InputError, match=cause):
        Observations(**{"rows": [0, 1], "cols": [0, 1], "values": [1, 2]} | change)


@pytest.mark.parametrize("fraction", [0, 1, 0.01, "half"])
def test_bad_fractions(fraction):
    with pytest.raises(InputError, match=r"fraction|empty"):
        Observations([0, 1], [0, 1], [1, 2]).split(fraction)


def test_sampling_picks_entries_and_its_adjoint_adds_them_back():
    operator = Sampling([1, 0, 1], [2, 0, 2], (2, 3))
    assert operator.forward(np.arange(6.0).reshape(2, 3)).tolist() == [5, 0, 5]
    assert operator.adjoint(np.array([1.0, 2, 4])).tolist() == [[2, 0, 0], [0, 0, 5]]


@pytest.mark.filterwarnings("ignore:.*repeat an earlier cell")
@pytest.mark.parametrize("order", ["sorted", "by row", "by column", "shuffled", "one row astray"])
@pytest.mark.parametrize("shape", [None, (900, 70)])
def test_arrays_in_any_order_give_the_same_cells(order, shape):
    rng = np.random.default_rng(0)
    rows, cols, values = 3 * rng.integers(300, size=70_001), *rng.integers(70, size=(2, 70_001))
    keys = {"sorted": (cols, rows), "by column": (cols,), "shuffled": (rng.random(70_001),)}
    places = np.lexsort(keys.get(order, (rows,)))
    if order == "one row astray":  # and too short for a sample to show
        places[[1, -2]] = places[[-2, 1]]
    given = [field[places] for field in (rows, cols, values)]
    table = {(i, j): value for i, j, value in zip(*given, strict=True)}
    assert cells(Observations(*given, shape=shape)) == sorted((*k, v) for k, v in table.items())

"""The small array helpers that every backend shares."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gnlr.backend import sorted_set
from gnlr.backend.cpu.host import Host


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("code", "?bqefdgFDG")
def test_complex_types_of_every_width_and_byte_order(code, order):
    array = np.zeros(1, np.dtype(code).newbyteorder(order))
    assert Host().is_complex(array) == np.iscomplexobj(array)


@pytest.mark.parametrize(
    ("each", "dtype"),
    [(st.integers(-3, 3), np.int32), (st.integers(2**64 - 4, 2**64 - 1), np.uint64)]
    + [(st.text("aé1", max_size=2), kind) for kind in (str, object)],
)
@given(data=st.data())
def test_a_sorted_set_is_that_of_python(each, dtype, data):
    values = data.draw(st.lists(each))
    found = sorted_set(array := np.array(values, dtype))
    assert (found.tolist(), found.dtype) == (sorted(set(values)), array.dtype)

"""The small array helpers that every backend shares."""

import numpy as np
import pytest

from gnlr.backend.cpu.reference import Reference


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("code", "?bqefdgFDG")
def test_complex_types_of_every_width_and_byte_order(code, order):
    array = np.zeros(1, np.dtype(code).newbyteorder(order))
    assert Reference().is_complex(array) == np.iscomplexobj(array)

"""Every entrance answers in the library and on the device of its data.

frameworks.py crosses the same entrances with PyTorch and JAX.
"""

import array_api_strict as strict
import numpy as np
import pytest

from gnlr.backend.portable.array import DeviceArray
from tests.backend.entrances import ENTRANCES, ON_THE_HOST, check

DEVICES = {repr(x).split("'")[1]: x for x in strict.__array_namespace_info__().devices()}


@pytest.mark.parametrize("name", ENTRANCES)
@pytest.mark.parametrize("device", ["CPU_DEVICE", "device1", "no_float64"])
def test_the_strict_library(name, device, monkeypatch):
    if device not in DEVICES:
        pytest.skip("needs a later array-api-strict")
    products = []
    multiply = DeviceArray.__mul__
    monkeypatch.setattr(DeviceArray, "__mul__", lambda *x: products.append(1) or multiply(*x))
    check(
        name,
        lambda array: strict.asarray(array, device=DEVICES[device]),
        lambda array: np.asarray(array.to_device(DEVICES["CPU_DEVICE"])),
        lambda array: array.device == DEVICES[device],
    )
    if name != "building_blocks":
        assert bool(products) == (device != "CPU_DEVICE" and name not in ON_THE_HOST)


@pytest.mark.parametrize("name", ENTRANCES)
def test_cupy(name, card):
    check(name, card.asarray, card.to_host, lambda array: isinstance(array, card.xp.ndarray))

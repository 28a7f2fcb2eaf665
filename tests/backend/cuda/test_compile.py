"""Every kernel compiles with NVRTC, as CuPy will compile it, and keeps to its registers."""

import importlib.util
import re

import numpy as np
import pytest

from bench.launches import resources
from gnlr.backend.cuda import program
from tests.conftest import needs


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("architecture", ["sm_75", "sm_80", "sm_90", "sm_120"])
def test_kernels_compile_with_no_spills(architecture, dtype):
    needs("cuda-core", importlib.util.find_spec("cuda") and importlib.util.find_spec("cuda.core"))
    for kernel, used in resources(architecture, dtype).items():
        assert used["spilled_bytes"] == 0, kernel
        # 512 threads, the largest block, must fit in 65,536 registers.
        assert 0 < used["registers"] <= 128, kernel


def test_every_kernel_in_the_source_is_listed():
    assert sorted(
        re.findall(r"__global__ void\s+(?:__launch_bounds__\S+\s+)?(\w+)", program.source())
    ) == sorted(program.KERNELS)

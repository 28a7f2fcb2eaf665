"""Every kernel compiles with NVRTC, as CuPy will compile it, and keeps to its registers."""

import importlib.util
import re

import numpy as np
import pytest

from gnlr.backend.cuda import program
from tests.backend.cuda.nvrtc import instance_of, resources
from tests.conftest import needs


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("architecture", ["sm_75", "sm_80", "sm_90", "sm_120"])
def test_kernels_compile_with_no_spills(architecture, dtype):
    needs("cuda-core", importlib.util.find_spec("cuda") and importlib.util.find_spec("cuda.core"))
    # Each of these ranks is the highest of a layout that is short of registers.
    widest = {np.float32: (512, 1024), np.float64: (256, 1024)}[dtype]
    names = {instance_of(kernel, 0, dtype) for kernel in program.KERNELS}
    names |= {instance_of(kernel, 128, dtype, flag=True) for kernel in program.GATHERING}
    names |= {instance_of("refine_rows", rank, dtype, True, True) for rank in (32, 128, *widest)}
    names |= {instance_of("refine_rows", rank, dtype, True) for rank in (32, 256)}
    for name, used in resources(architecture, sorted(names)).items():
        assert used["spilled_bytes"] == 0, name
        # Only double precision, or a very wide row, may cost a processor its second block.
        assert (
            0 < used["registers"] <= (255 if re.search("rows<double|, 32, 32,", name) else 128)
        ), name


def test_every_kernel_in_the_source_is_listed():
    assert sorted(
        re.findall(
            r"__global__ void\s+(?:__launch_bounds__.*?\)(?: >.*?\))?\s+)?(\w+)", program.source()
        )
    ) == sorted(program.KERNELS + program.GATHERING)

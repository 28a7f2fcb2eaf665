"""Every kernel compiles with NVRTC, as CuPy will compile it, and keeps to its registers."""

import importlib.util
import io
import re

import numpy as np
import pytest

from gnlr.backend.cuda import program
from tests.conftest import needs

NAMES = [name for dtype in (np.float32, np.float64) for name in program.instances(dtype)]


@pytest.mark.parametrize("architecture", ["sm_75", "sm_80", "sm_90", "sm_120"])
def test_kernels_compile_with_no_spills(architecture):
    needs("cuda-core", importlib.util.find_spec("cuda") and importlib.util.find_spec("cuda.core"))
    from cuda.core import Program, ProgramOptions

    # CuPy always adds -ftz. Without the cache, ptxas runs and reports every time.
    options = ProgramOptions(
        arch=architecture, std="c++17", ftz=True, ptxas_options="-v", no_cache=True
    )
    log = io.StringIO()
    Program(program.source(), "c++", options).compile("cubin", name_expressions=NAMES, logs=log)
    report = log.getvalue()
    assert "warning" not in report
    frames = re.findall(
        r"(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill", report
    )
    assert len(frames) >= len(NAMES)
    assert set(frames) == {("0", "0", "0")}
    # 256 threads, the largest block, must fit in 65,536 registers, with room for a second block.
    assert max(map(int, re.findall(r"Used (\d+) registers", report))) <= 128


def test_every_kernel_in_the_source_is_listed():
    assert sorted(re.findall(r"__global__ void\s+(\w+)", program.source())) == sorted(
        program.KERNELS
    )

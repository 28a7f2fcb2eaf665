"""What NVRTC makes of the kernels: how many registers each takes, and whether it spills."""

import io
import re

import numpy as np

from gnlr.backend.cuda import program
from gnlr.backend.cuda.layout import Layout


def resources(architecture, names):
    """What ptxas says of each instance. The options are CuPy's."""
    from cuda.core import Program, ProgramOptions

    settings = ProgramOptions(
        arch=architecture,
        std="c++17",
        ftz=True,
        device_as_default_execution_space=True,
        ptxas_options="-v",
        no_cache=True,
    )
    log = io.StringIO()
    made = Program(program.source(), "c++", settings).compile(
        "cubin", name_expressions=names, logs=log
    )
    if "warning" in log.getvalue():
        raise RuntimeError(log.getvalue())
    parts = dict(
        part.split("'", 1) for part in log.getvalue().split("Compiling entry function '")[1:]
    )
    numbers = {
        "registers": r"Used (\d+) registers",
        "shared_bytes": r"(\d+) bytes smem",
        "spilled_bytes": r"(\d+) bytes (?:stack frame|spill)",
    }
    told = {name: parts[made.symbol_mapping[name].decode()] for name in names}
    return {
        name: {key: sum(map(int, re.findall(text, part))) for key, text in numbers.items()}
        for name, part in told.items()
    }


def instance_of(
    kernel: str,
    rank: int,
    dtype: type = np.float32,
    half_precision: bool = False,
    flag: bool = False,
) -> str:
    """`flag` asks for the sweep with weights, or for the sampled product's line."""
    if kernel not in program.GATHERING:
        return program.instance(kernel, dtype)
    layout = Layout.of(rank, dtype, half_precision, in_panels=kernel != "refine_rows")
    return program.instance(
        kernel, dtype, layout.variant(*[flag] * (kernel != "multiply_segments"))
    )

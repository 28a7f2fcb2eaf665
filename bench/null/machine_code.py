"""What NVRTC makes of the kernels: their registers, and their gathering instructions."""

import importlib.util
import io
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from bench.harness import Row
from gnlr.backend.cuda import program
from gnlr.backend.cuda.layout import Layout

_INSTRUCTION = re.compile(r"^\s+/\*[0-9a-f]{4,}\*/\s+(.*?);|^(\.L_x_\d+):", re.MULTILINE)


def compiled(architecture: str, names: list[str]) -> tuple[bytes, dict[str, Row]]:
    """The cubin, and what ptxas says of each instance. The options are CuPy's."""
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
    return bytes(made.code), {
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


def gather_instructions(
    kernel: str, rank: int, half_precision: bool = False, architecture: str = "sm_86"
) -> float:
    """For each entry, over all the kernel's passes. An instruction is that of a whole warp.

    A gathering loop is an innermost one with loads of 128 bits, whose bytes show how many entries
    it takes at once. The loop around it takes 32, and its other instructions count for those.
    """
    code = _disassembled(
        compiled(architecture, [instance_of(kernel, rank, half_precision=half_precision)])[0]
    )
    layout = Layout.of(rank, np.float32, half_precision)
    row_bytes = layout.padded * (2 if layout.halved else 4)
    loops, total = _loops(code), 0.0
    for inner in loops:
        loads = sum(bool(re.search(r"\bLDG\S*\.128", code[k][1])) for k in inner)
        if loads and not any(set(each) < set(inner) for each in loops):
            outer = min((each for each in loops if set(inner) < set(each)), key=len)
            entries = loads * 16 * program.WARP / row_bytes
            total += len(inner) / entries + (len(outer) - len(inner)) / program.WARP
    return total


def _disassembled(cubin: bytes) -> list[tuple[list[str], str]]:
    """Each instruction, with the labels that stand before it."""
    folders = map(Path, importlib.util.find_spec("nvidia").submodule_search_locations)
    tool = next((file for folder in folders for file in folder.rglob("nvdisasm")), "nvdisasm")
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        Path(file.name).write_bytes(cubin)
        text = subprocess.check_output([tool, "--print-code", file.name], text=True)
    code, labels = [], []
    for instruction, label in _INSTRUCTION.findall(text):
        if label:
            labels.append(label)
        else:
            code.append((labels, instruction))
            labels = []
    return code


def _loops(code: list[tuple[list[str], str]]) -> list[range]:
    """From each label to the last branch back to it."""
    places = {label: k for k, (labels, _) in enumerate(code) for label in labels}
    ends = {
        places[target]: k
        for k, (_, instruction) in enumerate(code)
        for target in re.findall(r"\bBRA\b.*`\((\.L_x_\d+)\)", instruction)
        if places[target] < k
    }
    return [range(start, end + 1) for start, end in ends.items()]

"""The .cu files run clean under the sanitizers, and the emulator would notice if they did not."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from gnlr.backend.check import failures, self_check
from gnlr.backend.cuda import program
from gnlr.backend.cuda.backend import Cuda

ROOT = Path(__file__).parents[3]


def sanitized(*words):
    """Python in a process that has the address sanitizer, which the emulator then builds with."""
    libraries = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    settings = {"LD_PRELOAD": " ".join(libraries), "ASAN_OPTIONS": "detect_leaks=0"}
    return subprocess.run(
        [sys.executable, *words],
        cwd=ROOT,
        env=os.environ | settings,
        capture_output=True,
        text=True,
    )


@pytest.mark.parametrize(
    ("file", "left_out"),
    [
        ("test_kernels.py", ["-2-", "-10-", "-16-", "-17-", "-65-", "-130-"]),
        (
            "test_row_steps.py",
            ["-16-", "-31-", "-64-", "-100-", "(refine_rows and not vb and not -33-)"],
        ),
    ],
    ids=["kernels", "row steps"],
)
def test_the_kernel_tests_pass_under_the_sanitizers(stand_in, file, left_out):
    chosen = f"stand-in and not ({' or '.join(left_out)})"
    done = sanitized("-m", "pytest", "-xs", f"tests/backend/{file}", "-k", chosen)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    assert "skipped" not in done.stdout


def check_with(right, wrong):
    """The kernels that fail the self-check once this bug is planted."""
    source = program.source()
    assert source.count(right) == 1
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(program, "source", lambda: source.replace(right, wrong))
        return failures(self_check(Cuda()))


@pytest.mark.parametrize(
    ("right", "wrong", "kernel"),
    [
        ("__syncthreads(); // the stage is full", "", "solve_rows"),
        ("__syncthreads(); // the triangle is whole", "", "solve_rows"),
        ("__syncwarp(); // the operand is ready", "", "refine_rows"),
        ("segment < end; ++segment", "segment < end - 1; ++segment", "refine_rows"),
        ("value += of_warps[warp];", "value = 0;", "moments"),
        ("s < end; ++s", "s < end - 1; ++s", "sparse_product"),
    ],
)
def test_a_dropped_barrier_or_a_short_loop_is_caught(stand_in, right, wrong, kernel):
    assert kernel in check_with(right, wrong)


def test_warps_that_disagree_for_want_of_a_barrier_are_caught(stand_in):
    with pytest.raises(RuntimeError, match="diverged"):
        check_with("__syncthreads(); // every warp has named its leader", "")


def test_a_barrier_that_some_threads_miss_is_caught(stand_in):
    barrier = "__syncthreads(); // the stage is full"
    with pytest.raises(RuntimeError, match="diverged"):
        check_with(barrier, f"if (down * kTile < side) {barrier}")


@pytest.mark.parametrize(
    ("right", "wrong", "report"),
    [
        ("(first + 4, length); ++e", "(first + 4, length + 1); ++e", "heap-buffer-overflow"),
        ("kMostWarps = 32", "kMostWarps = 3", "insufficient space"),
    ],
)
def test_an_overrun_by_one_is_caught(stand_in, right, wrong, report):
    script = (
        "from tests.backend.cuda import stand_in, test_emulated\n"
        f"with stand_in.installed(): test_emulated.check_with({right!r}, {wrong!r})"
    )
    done = sanitized("-c", script)
    assert done.returncode != 0
    assert report in done.stderr


def test_a_launch_is_checked_against_the_signature(stand_in):
    launch, x = (
        program.Program(stand_in, np.float32, Cuda().trace).launch,
        stand_in.zeros(4, np.float32),
    )
    right = [x, x, None, np.float32(1), np.int64(4), x, x]
    launch("hadamard_update", (1,), 32, *right)
    mistakes = [(3, 1.0), (4, np.int32(4)), (0, x[::2]), (0, x.astype("d")), (0, np.zeros(4, "f"))]
    for position, wrong in mistakes:
        with pytest.raises(TypeError):
            launch("hadamard_update", (1,), 32, *right[:position], wrong, *right[position + 1 :])
    with pytest.raises(TypeError, match="takes 7 arguments"):
        launch("hadamard_update", (1,), 32, *right[1:])

"""Arrays of other libraries."""

import importlib.util
import subprocess
import sys
from pathlib import Path

from tests.conftest import needs


def test_torch_and_jax():
    needs("PyTorch and JAX", all(map(importlib.util.find_spec, ("torch", "jax"))))
    command = [sys.executable, "-m", "pytest", "--quiet", "tests/backend/frameworks.py"]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:]

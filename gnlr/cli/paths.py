"""Checking where output will go, before any work is done."""

import os
from pathlib import Path

from gnlr.errors import InputError


def check_output(output: Path | None, *inputs: Path | None) -> None:
    if output is None:
        return
    if output.is_dir():
        raise InputError(f"cannot write {output}: it is a folder")
    if not os.access(output if output.exists() else output.parent, os.W_OK):
        raise InputError(f"cannot write {output}: its folder is missing or not writable")
    for path in inputs:
        if path is not None and path.exists() and output.exists() and output.samefile(path):
            raise InputError(f"will not write over the input {path}; choose another output")

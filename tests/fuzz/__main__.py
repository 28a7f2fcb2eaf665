"""python -m tests.fuzz TARGET FOLDER [libFuzzer's flags]

It goes on past a finding. Each new kind is printed, and its input is kept in the folder.
"""

import contextlib
import gc
import importlib
import pkgutil
import sys
import traceback
import warnings
from pathlib import Path
from types import FunctionType

import atheris

import gnlr.data
import gnlr.io
from gnlr import InputError
from tests.fuzz.targets import TARGETS, seeds


def instrument(*packages):
    """Functions are traced one by one: an editable install's loader defeats the import hook."""
    for package in packages:
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            importlib.import_module(module.name)
    for found in gc.get_objects():
        if type(found) is FunctionType and str(found.__module__).startswith("gnlr."):
            atheris.instrument_func(found)


instrument(gnlr.io, gnlr.data)
name, folder = sys.argv[1], Path(sys.argv[2], sys.argv[1])
(corpus := folder / "corpus").mkdir(parents=True, exist_ok=True)
warnings.simplefilter("ignore")
for number, seed in enumerate(seeds(TARGETS[name], folder)):
    (corpus / f"seed-{number}").write_bytes(seed)
found = set()


def run(data):
    try:
        with contextlib.suppress(InputError):
            TARGETS[name](data or b"\0", folder)
    except BaseException as error:  # a panic of Polars is no Exception
        frames = [
            x
            for x in traceback.extract_tb(error.__traceback__)
            if "site-packages" not in x.filename
        ]
        kind = f"{type(error).__name__}-{Path(frames[-1].filename).stem}-{frames[-1].lineno}"
        if kind not in found:
            found.add(kind)
            (folder / f"finding-{kind}").write_bytes(data)
            print("FINDING", kind, repr(str(error)[:200]), data[:300], flush=True)


atheris.Setup([sys.argv[0], str(corpus), f"-artifact_prefix={folder}/finding-", *sys.argv[3:]], run)
atheris.Fuzz()

"""Every public name describes each argument and what it gives, and its example runs."""

import dataclasses
import doctest
import inspect
import re
from pathlib import Path

import numpy as np
import pytest

import gnlr
from gnlr.solvers.loop import Method
from tests.public_names import MODULES, ONLY_RETURNED


def public():
    things = [getattr(module, name) for module in MODULES for name in module.__all__]
    for thing in dict.fromkeys([*filter(callable, things), *ONLY_RETURNED]):
        yield thing
        for name, member in vars(thing).items() if inspect.isclass(thing) else ():
            inherited = any(hasattr(base, name) for base in thing.__bases__)
            if not name.startswith("_") and inspect.isfunction(member) and not inherited:
                yield member


every_name = pytest.mark.parametrize("thing", list(public()), ids=lambda thing: thing.__qualname__)


def entries(text, title):
    section = re.search(rf"^{title}\n-+\n(.*?)(?:\n\n|\Z)", text, re.DOTALL | re.MULTILINE)
    lines = [] if section is None else section[1].splitlines()
    return [name for line in lines if line[0] != " " for name in line.split(" : ")[0].split(", ")]


@every_name
def test_every_argument_and_result_is_described(thing):
    text = inspect.getdoc(thing)
    if thing in ONLY_RETURNED:
        fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
        assert entries(text, "Attributes") == [field.name for field in fields]
    elif not (inspect.isclass(thing) and issubclass(thing, Exception)):
        signature = inspect.signature(thing)
        assert set(entries(text, "Parameters")) == signature.parameters.keys() - {"self"}
        if inspect.isfunction(thing) and signature.return_annotation is not None:
            assert entries(text, "Returns")
    if inspect.isclass(thing):
        assert all(each.__doc__ for each in vars(thing).values() if isinstance(each, property))


@every_name
def test_the_example_runs(thing, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, report = {"gnlr": gnlr, "np": np, "Path": Path}, []
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(thing), names, "", None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert failed == 0, "".join(report)
    has_a_sibling_example = inspect.isclass(thing) and issubclass(thing, Method | gnlr.losses.Loss)
    assert attempted or has_a_sibling_example

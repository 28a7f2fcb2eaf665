"""What is released keeps working. interface.txt may gain names, arguments and flags, and lose none.

python -m tests.test_interface prints the present list.
"""

import ast
import dataclasses
import inspect
import re
from pathlib import Path

import pytest
import typer

import gnlr
from gnlr.applications.robust_pca import Parts
from gnlr.applications.tomography import QuantumState
from gnlr.cli import app

MODULES = gnlr, gnlr.losses, gnlr.operators, gnlr.sklearn, gnlr.solvers
ONLY_RETURNED = gnlr.Model, gnlr.Result, Parts, QuantumState  # their constructors are not public


def signature(function):
    given = inspect.signature(function)
    plain = [p.replace(annotation=p.empty) for p in given.parameters.values() if p.name != "self"]
    return str(inspect.Signature(plain))


def described(name, thing):
    if not inspect.isclass(thing):
        yield name + (signature(thing) if callable(thing) else "")
    elif issubclass(thing, Exception):
        yield f"{name} is a {thing.__base__.__name__}"
    else:
        yield name + ("" if thing in ONLY_RETURNED else signature(thing))
        fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
        members = {field.name for field in fields}
        members.update(*(vars(c) for c in thing.__mro__ if c.__module__.startswith("gnlr")))
        for member in sorted(members):
            if not member.startswith("_"):
                yield from described(f"{name}.{member}", getattr(thing, member, None))


def flags(name, command):
    for each in command.params:
        spelled = " ".join([*each.opts, *each.secondary_opts])
        count = "..." if each.nargs == -1 or each.multiple else f" ×{each.nargs}" * (each.nargs > 1)
        yield f"{name} {spelled}{count}" + ("" if each.required else f" = {each.default}")
    for word, inner in getattr(command, "commands", {}).items():
        yield f"{name} {word}"
        yield from flags(f"{name} {word}", inner)


def interface():
    for module in MODULES:
        for name in sorted(module.__all__):
            yield from described(f"{module.__name__}.{name}", getattr(module, name))
    yield from described("robust_pca()", Parts)
    yield from described("tomography()", QuantumState)
    yield from flags("gnlr", typer.main.get_command(app))


def test_the_public_interface_is_the_released_one():
    released = Path(__file__).with_name("interface.txt").read_text(encoding="utf-8")
    assert list(interface()) == released.splitlines()


def parsed(line):
    """A name, and the parameters or spellings that it has."""
    if line.startswith("gnlr "):
        words = line.split(" = ")[0].split()
        return " ".join(words[:3]), set(words)
    name, parameters = re.fullmatch(r"((?:\(\)\.|[\w. ])+)(\(.*\))?", line).groups()
    return name, ast.parse(f"def f{parameters or '()'}: pass").body[0].args


def names(parameters):
    return [each.arg for each in parameters]


@pytest.mark.parametrize("release", ["1.0.0", "1.1.0", "1.2.0"])
def test_every_call_that_a_release_took_is_still_taken(release):
    present = dict(map(parsed, interface()))
    released = Path(__file__).with_name("released") / f"interface-{release}.txt"
    for name, old in map(parsed, released.read_text(encoding="utf-8").splitlines()):
        new = present[name]
        if isinstance(old, set):
            assert old <= new
            continue
        assert names(new.args[: len(old.args)]) == names(old.args), name
        assert set(names(old.kwonlyargs)) <= set(names(new.args + new.kwonlyargs)), name
        assert len(new.args) - len(new.defaults) <= len(old.args) - len(old.defaults), name
        assert None not in new.kw_defaults, name


def test_the_version_is_one_number(command):
    assert command("--version") == (0, f"gnlr {gnlr.__version__}\n", "")


if __name__ == "__main__":
    print(*interface(), sep="\n")

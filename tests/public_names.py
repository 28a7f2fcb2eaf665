"""Every public name with its arguments, and every command with its flags."""

import dataclasses
import inspect

import typer

import gnlr
from gnlr.applications.robust_pca import Parts
from gnlr.applications.tomography.fit import QuantumState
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

"""The arguments that many public functions share, described once."""

import inspect
from typing import TypeVar

Documented = TypeVar("Documented")

_SHARED = {
    "{stopping}": """\
tol : float, optional
    The run ends once the method's own measure of change, which has no unit, is this small.
    Each method has its default. With 0 it runs all `max_iter` iterations.
max_iter : int, optional
    The most iterations. A run that diverges or runs out warns, and says so in its status.""",
    "{init}": """\
init : {"spectral", "random"}, an earlier answer, or (U, V), optional
    Where to start. The default is "spectral". An earlier answer must have the same rank.""",
    "{machine}": """\
seed : int, default 0
    The same seed gives the same answer.
device : {"auto", "cpu", "cuda"}, default "auto"
    "auto" takes the device that the data lies on, or else a GPU that passes a self-check, unless
    the problem is small. Arrays come back in the library and on the device of the data.
threads : int, optional
    By default OMP_NUM_THREADS, or else one for each core that a container's quota allows.""",
    "{dtype}": """\
dtype : {float32, float64, complex64, complex128}, optional
    By default that of floating input. Files and integers get single precision.""",
    "{watching}": """\
callback : callable, optional
    It is called after each iteration with the answer so far. Returning True stops the run.
progress : bool, default False
    Whether to show a bar on standard error.""",
    "{similar}": """\
A score is the cosine of the two factors, times c² / (c² + 25) for a neighbour that has c cells.
That holds back rare ids, whose factors are mostly chance. One that is known only by its features
counts as if it had 5.

Parameters
----------
ids : id, or list of them
    An unknown one gets an empty list, with a warning.
n : int, default 10
    How many for each.
among : list of ids, or a list for each, optional
    The only neighbours to choose from.

Returns
-------
ids, scores : lists of arrays
    As from `recommend`, and without the id itself.

Raises
------
InputError
    If the model is complex, or `n` is not a positive whole number.""",
    "{errors}": """\
InputError
    If the data or an argument cannot be used, or the fit needs more memory than is free.
DeviceError
    If the GPU that was asked for cannot be used.""",
}


def documented(thing: Documented) -> Documented:
    """Puts the shared descriptions in place of their names in a docstring."""
    if thing.__doc__:  # python -OO drops them
        thing.__doc__ = expanded(inspect.cleandoc(thing.__doc__))
    return thing


def expanded(text: str) -> str:
    return "\n".join(_SHARED.get(line, line) for line in text.splitlines())

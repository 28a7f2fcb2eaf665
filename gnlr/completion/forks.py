"""Keeping a model that was fitted on a GPU usable in a forked process."""

import os
import pickle
import weakref
from typing import Any

# Each model on a GPU and, once there has been a fork, its twin on the CPU.
_twins: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def survive_forks(model: Any) -> None:
    """A forked process may not touch its parent's GPU, even to copy from it."""
    _twins[model] = None


def _make_twins() -> None:
    for model, twin in list(_twins.items()):
        _twins[model] = twin or pickle.loads(pickle.dumps(model))


def _become_twins() -> None:
    for model, twin in list(_twins.items()):
        vars(model).update(vars(twin))
    _twins.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_make_twins, after_in_child=_become_twins)

"""Keeping a user's subclass from being served by its parent's fast paths."""

from collections.abc import Sequence


def drop_stale_short_cuts(
    cls: type, base: type, methods: Sequence[str], short_cuts: Sequence[str]
) -> None:
    """Go back to the base's `short_cuts` if they were written for other `methods` than cls has.

    The class that wrote them is the nearest one to define the first.
    """
    author = next(parent for parent in cls.__mro__ if short_cuts[0] in vars(parent))
    changed = any(getattr(cls, name) is not getattr(author, name) for name in methods)
    if changed and author is not base:
        for name in short_cuts:
            setattr(cls, name, vars(base)[name])

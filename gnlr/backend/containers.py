"""The limits that Linux's control groups put on a process."""

import contextlib
import functools
import math
from collections.abc import Iterator
from pathlib import Path

_MEMBERSHIP = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def control_groups(controller: str) -> Iterator[tuple[str, Path]]:
    """The folders of the process's group and of each that it lies in.

    Each comes with the controller's name in the first version, or "" in the second.
    """
    lines = _MEMBERSHIP.read_text().splitlines() if _MEMBERSHIP.exists() else []
    for _, kinds, name in (line.split(":", 2) for line in lines):
        if not kinds or controller in kinds.split(","):
            group = Path(name.lstrip("/"))
            for each in (group, *group.parents):
                yield controller * bool(kinds), _GROUPS / kinds / each


@functools.cache
def cpu_quota() -> float:
    """In cores, rounded up."""
    quotas = [math.inf]
    for kind, folder in control_groups("cpu"):
        names = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if kind else ("cpu.max",)
        with contextlib.suppress(OSError, ValueError):  # no such file, or the quota is "max"
            quota, period = map(int, " ".join((folder / x).read_text() for x in names).split())
            quotas += [math.ceil(quota / period)] * (quota > 0)
    return min(quotas)

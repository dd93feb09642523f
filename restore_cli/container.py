"""The cores and memory that this process may use: the machine's, or less in a container.

Docker, Kubernetes, systemd and Slurm all set their limits through Linux control groups (cgroups). A
group is subject to its own limit and to those of all its ancestors.
"""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

MEMBERSHIP = Path("/proc/self/cgroup")
HIERARCHIES = Path("/sys/fs/cgroup")


def _groups(controller: str) -> Iterator[Path]:
    """Yield this process's cgroups and their ancestors, in both the v1 and the v2 hierarchy.

    A container may see its own group as the root, in which case the deeper folders do not exist.
    """
    try:
        lines = MEMBERSHIP.read_text(errors="surrogateescape").splitlines()
    except OSError:
        return
    for line in lines:
        controllers, _, name = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            root, group = HIERARCHIES / (controllers and controller), Path(name.lstrip("/"))
            yield from (root / each for each in (group, *group.parents))


def _numbers(group: Path, *names: str) -> list[int]:
    """Read a limit from these files. The list is empty for no limit (-1 in v1, `max` in v2)."""
    with suppress(OSError, ValueError):
        numbers = [int(word) for name in names for word in (group / name).read_text().split()]
        if min(numbers) > 0:
            return numbers
    return []


@cache
def _quota() -> float:
    """Return the CPU quota in cores, or infinity if there is none."""
    found = (
        _numbers(group, "cpu.max") or _numbers(group, "cpu.cfs_quota_us", "cpu.cfs_period_us")
        for group in _groups("cpu")
    )
    return min((each[0] / each[1] for each in found if len(each) == 2), default=math.inf)


def cores() -> int:
    """Return the number of cores that this process may use. A fractional quota is rounded up."""
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(visible or 1, _quota()))


def _physical_memory() -> int:
    if sys.platform == "win32":
        import psutil

        return int(psutil.virtual_memory().total)
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


@cache
def memory() -> int:
    """Return the bytes of memory that this process may use."""
    names = "memory.max", "memory.high", "memory.limit_in_bytes"
    limits = [n for group in _groups("memory") for name in names for n in _numbers(group, name)]
    return min([_physical_memory(), *limits])

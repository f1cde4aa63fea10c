"""The memory and the cores that this process may use, which may be far fewer than the machine's."""

import contextlib
import ctypes
import functools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

_USUAL_MEMORY = 2**34  # bytes, where the system does not tell
_GROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _numbers(path: Path) -> list[float]:
    """Those in a file, or none if it has any other word, such as "max"."""
    try:
        return [float(word) for word in path.read_text().split()]
    except (OSError, ValueError):
        return []


def _folders(controller: str) -> Iterator[Path]:
    """Of this process's control group and those above it, in both versions."""
    with contextlib.suppress(OSError, ValueError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(path.lstrip("/"))
                yield from (_GROUPS / controllers / one for one in (own, *own.parents))


@functools.cache
def _group_memory() -> float:
    names = "memory.max", "memory.high", "memory.limit_in_bytes"
    limits = (_numbers(folder / name) for folder in _folders("memory") for name in names)
    return min((limit[0] for limit in limits if limit), default=math.inf)


@functools.cache
def _group_cores() -> float:
    names = "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"
    pairs = ([x for name in names for x in _numbers(folder / name)] for folder in _folders("cpu"))
    return min(
        (one[0] / one[1] for one in pairs if len(one) == 2 and min(one) > 0), default=math.inf
    )


def _slurm_memory() -> float:
    """Not every cluster puts a job into a control group. 0 stands for the whole node."""
    if "SLURM_MEM_PER_NODE" not in os.environ and "SLURM_MEM_PER_CPU" not in os.environ:
        return math.inf
    each_node, each_core, cores = (
        int(value) if (value := os.environ.get(f"SLURM_{name}", "")).isdecimal() else 0
        for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    return 2**20 * (each_node or each_core * (cores or 1)) or math.inf


def _address_space() -> float:
    """What ``ulimit -v`` and ``ulimit -d`` leave. Libraries map a gigabyte before any work."""
    if sys.platform == "win32":
        return math.inf
    import resource

    left = math.inf
    for kind, field in (resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            pages = sum(_numbers(Path("/proc/self/statm"))[field : field + 1])
            left = min(left, max(limit - pages * resource.getpagesize(), 2))
    return left


@functools.cache
def _physical_memory() -> float:
    try:
        if sys.platform == "win32":
            status = (ctypes.c_uint64 * 8)(64)  # a MEMORYSTATUSEX, which starts with its own size
            ctypes.windll.kernel32.GlobalMemoryStatusEx(status)
            return status[1] or _USUAL_MEMORY
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, OSError, ValueError):
        return _USUAL_MEMORY


def memory() -> float:
    return min(_physical_memory(), _group_memory(), _slurm_memory(), _address_space())


def cores() -> int:
    own = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(own, _group_cores()))

"""Refusing work that cannot fit in the memory that this process may use."""

import ctypes
import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path, PurePosixPath

from linfit._base.errors import LinfitError

_TRIFLE = 1e7  # bytes that are not worth a look at the limits


def installed_bytes() -> float:
    """The least of physical memory, the control groups' limits, and what `ulimit` still leaves."""
    return min(_machine_bytes(), _left_by_ulimit())


@cache
def _machine_bytes() -> float:
    if sys.platform == "win32":
        kilobytes = ctypes.c_ulonglong()
        found = ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes))
        return 1024.0 * kilobytes.value if found else math.inf
    return min(float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")), control_group_limit(Path("/")))


def control_group_limit(root: Path) -> float:
    """The lowest limit of this process's group and its ancestors, in either version of control groups."""
    groups = {"memory.max": PurePosixPath("/"), "memory.limit_in_bytes": PurePosixPath("/")}
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers:
                groups["memory.max"] = PurePosixPath(path)
            elif "memory" in controllers.split(","):
                groups["memory.limit_in_bytes"] = PurePosixPath(path)
    lowest = math.inf
    for name, group in groups.items():
        # Inside a container the group's own folder may be mounted as the top one.
        for mount in ("", "unified", "memory"):
            for folder in (group, *group.parents):
                with suppress(OSError, ValueError):
                    limit = (root / "sys/fs/cgroup" / mount / folder.relative_to("/") / name).read_text()
                    lowest = min(lowest, float(limit))
    return lowest


def _left_by_ulimit() -> float:
    if sys.platform == "win32":
        return math.inf
    import resource

    left = math.inf
    for kind, column in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            with suppress(OSError):
                limit -= int(Path("/proc/self/statm").read_text().split()[column]) * resource.getpagesize()
            left = min(left, max(limit, 0))
    return left


def require(needed: float, cause: str) -> None:
    """Raise if `needed` bytes are more than this process may use. `cause` names the term and the remedy."""
    if needed > _TRIFLE and needed > (available := installed_bytes()):
        raise LinfitError(
            f"This model needs about {needed / 1e9:,.1f} GB of memory, and this process may use "
            f"{available / 1e9:,.1f} GB. {cause}"
        )


@contextmanager
def shortage_explained(remedy: str) -> Iterator[None]:
    """For what the estimate of `require` missed."""
    try:
        yield
    except MemoryError:
        raise LinfitError(f"Memory ran out, of the {installed_bytes() / 1e9:,.1f} GB at hand. {remedy}") from None

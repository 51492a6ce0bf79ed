"""Refusing work that cannot fit in this machine's memory."""

import ctypes
import os
import sys
from functools import cache
from pathlib import Path

from linfit._base.errors import LinfitError


@cache
def installed_bytes() -> float:
    """Physical memory, or a container's limit if that is lower."""
    if sys.platform == "win32":
        kilobytes = ctypes.c_ulonglong()
        found = ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes))
        return 1024.0 * kilobytes.value if found else float("inf")
    physical = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    try:
        return min(physical, float(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return physical


def require(needed: float, cause: str) -> None:
    """Raise if `needed` bytes exceed the machine's memory. `cause` names the term and the remedy."""
    if needed > installed_bytes():
        raise LinfitError(
            f"This model needs about {needed / 1e9:,.1f} GB of memory, and the machine has "
            f"{installed_bytes() / 1e9:,.1f} GB. {cause}"
        )

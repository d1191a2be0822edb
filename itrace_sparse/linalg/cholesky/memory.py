"""How large a factor may be."""

import contextlib
import math
import os
from pathlib import Path

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_memory() -> float:
    """The machine's memory, its container's, or what a limit on this process's address space leaves."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_bytes()))
    with contextlib.suppress(ImportError):
        import resource

        if (addresses := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            limits.append(max(addresses - _addresses_in_use(), 1))
    return min(limit for limit in limits if limit > 0)


def _addresses_in_use() -> int:
    """The libraries alone take hundreds of megabytes. Only Linux tells."""
    try:
        return int(Path("/proc/self/statm").read_bytes().split()[0]) * os.sysconf("SC_PAGE_SIZE")
    except OSError:
        return 0


def refusal(rows: int, entries: int, needed: float) -> MemoryError:
    limit = available_memory()
    total = f", and this process may take {limit / 1e6:,.0f} MB" if limit < math.inf else ""
    return MemoryError(
        f"The Cholesky factor of this matrix does not fit in memory. With {rows:,} rows and {entries:,} "
        f"entries it needs at least {needed / 1e6:,.0f} MB{total}. "
        "Use preconditioner='amg', or 'auto', which takes what fits."
    )

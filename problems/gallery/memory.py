"""The memory that the machine has and that the process took."""

import contextlib
import math
import os
import re
from pathlib import Path

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes() -> float:
    """The lowest of the limits that this system reveals."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError):
        limits += [
            1024 * int(k) for k in re.findall(r"MemAvailable:\s*(\d+)", Path("/proc/meminfo").read_text())
        ]
    for path in _CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # "max" means no limit
            limits.append(int(Path(path).read_text()))
    return min(limits)


def peak_bytes() -> int | None:
    """The most memory that this process has held, where the system tells."""
    with contextlib.suppress(OSError, IndexError):
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    return None


def require_memory(name: str, grid: int, dimension: int, bytes_per_node: int) -> None:
    needed, available = bytes_per_node * grid**dimension, available_bytes()
    if needed > available:
        largest = int((available / bytes_per_node) ** (1 / dimension))
        raise MemoryError(
            f"{name} on a grid of {grid} needs about {needed // 10**9 + 1:,} GB of memory, but "
            f"{available / 1e9:.1f} GB are available. Choose a grid of {largest} or less."
        )

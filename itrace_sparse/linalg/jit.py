"""The one place where numba is configured.

A kernel may call only kernels of its own file: numba's cache does not notice edits in other files.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numba

Kernel: TypeAlias = Callable[..., Any]


def _compile(function: Kernel, **options: Any) -> Kernel:
    options.update(nogil=True, error_model="numpy")
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable cache directory
        return numba.njit(**options)(function)


def jit(function: Kernel) -> Kernel:
    """Compile with strict IEEE arithmetic."""
    return _compile(function)


def jit_sums(function: Kernel) -> Kernel:
    """Compile with freedom to vectorise sums. Unlike full fastmath, NaN and inf still propagate."""
    return _compile(function, fastmath={"reassoc", "contract"})

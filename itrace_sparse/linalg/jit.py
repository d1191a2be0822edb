"""The one place where numba is configured.

A kernel may call only kernels of its own file: numba's cache does not notice edits in other files.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import numba

Kernel: TypeAlias = Callable[..., Any]


# numba loads its whole compiler before it reads a cached kernel, which takes longer than importing it.
# A cached kernel needs only the runtime. That rests on internals, so other releases take the usual way.
_KNOWN_INTERNALS = numba.__version__.startswith("0.68.")


def _load_without_compiler(cache: Any, signature: Any, context: Any) -> Any:
    from numba.core.runtime import rtsys

    rtsys.initialize(context)
    with contextlib.suppress(OSError):
        return cache._load_overload(signature, context)


def _compile(function: Kernel, **options: Any) -> Kernel:
    options.update(nogil=True, error_model="numpy")
    try:
        kernel: Any = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable cache directory
        return numba.njit(**options)(function)
    if _KNOWN_INTERNALS and hasattr(kernel, "_cache"):
        kernel._cache.load_overload = functools.partial(_load_without_compiler, kernel._cache)
    return kernel


def jit(function: Kernel) -> Kernel:
    """Compile with strict IEEE arithmetic."""
    return _compile(function)


def jit_sums(function: Kernel) -> Kernel:
    """Compile with freedom to vectorise sums. Unlike full fastmath, NaN and inf still propagate."""
    return _compile(function, fastmath={"reassoc", "contract"})

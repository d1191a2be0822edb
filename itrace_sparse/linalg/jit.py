"""The one place where numba is configured.

A kernel may call only kernels of its own file: numba's cache does not notice edits in other files.
"""

import contextlib
from collections.abc import Callable
from typing import Any, TypeAlias

import numba

Kernel: TypeAlias = Callable[..., Any]


class _OptionalCache:
    """One kernel's cache, whose faults cost a compilation and not the solve. numba lets them propagate."""

    def __init__(self, cache: Any) -> None:
        self._inner = cache

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    def load_overload(self, *arguments: Any, **keywords: Any) -> Any:
        return self._attempt(self._inner.load_overload, *arguments, **keywords)

    def save_overload(self, *arguments: Any, **keywords: Any) -> None:
        self._attempt(self._inner.save_overload, *arguments, **keywords)

    def _attempt(self, action: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        try:
            return action(*arguments, **keywords)
        except Exception:  # a damaged pickle can raise anything
            # Empty the index, which is damaged or may name a file that still holds older code.
            with contextlib.suppress(Exception):
                self._inner.flush()
            return None


def _compile(function: Kernel, **options: Any) -> Kernel:
    options.update(nogil=True, error_model="numpy")
    try:
        kernel: Any = numba.njit(cache=True, **options)(function)
    except (RuntimeError, OSError):  # no writable cache directory
        return numba.njit(**options)(function)
    # numba has no public hook for this. A release that keeps its cache elsewhere is left as it is.
    cache = getattr(kernel, "_cache", None)
    if hasattr(cache, "load_overload") and hasattr(cache, "save_overload"):
        kernel._cache = _OptionalCache(cache)
    return kernel


def jit(function: Kernel) -> Kernel:
    """Compile with strict IEEE arithmetic."""
    return _compile(function)


def jit_sums(function: Kernel) -> Kernel:
    """Compile with freedom to vectorise sums. Unlike full fastmath, NaN and inf still propagate."""
    return _compile(function, fastmath={"reassoc", "contract"})

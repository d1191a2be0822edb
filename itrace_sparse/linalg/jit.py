"""The one place where numba is configured.

A kernel may call only kernels of its own file: numba's cache does not notice edits in other files.
"""

import contextlib
import functools
import inspect
import math
import os
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeAlias

import numba
import numpy as np
from numba.core import event
from numba.core.codegen import get_host_cpu_features
from numba.core.compiler_lock import global_compiler_lock as _lock
from numba.core.errors import NumbaError
from numba.extending import overload

Kernel: TypeAlias = Callable[..., Any]

# A kernel is interpreted for at most about as long as the simplest takes to compile.
_INTERPRETED_SECONDS = 0.1
_SECONDS_PER_ENTRY = 2e-7  # of its arguments, roughly
_ALLOCATORS = {"empty", "empty_like", "full", "ones", "zeros"}
_PIPELINE: dict[str, Any] = {}
if numba.version_info.short == (0, 68):  # it builds on numba's internals, so only on those that were tested
    from .compiler import LeanCompiler

    _PIPELINE["pipeline_class"] = LeanCompiler


class _Thread(threading.local):
    interpreting = False
    eager = False


_thread = _Thread()

if hasattr(os, "register_at_fork"):  # a child forked while another thread compiles would wait for ever
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


class _Runner:
    """Runs one kernel: in the interpreter while its allowance lasts, and from then on compiled."""

    def __init__(self, function: Kernel, late: bool, options: dict[str, Any]) -> None:
        self._function, self._options = function, options
        self._spent = 0.0 if late else math.inf  # seconds in the interpreter
        self.run: Kernel = self._run_early
        self._compiled: Any = None  # a cached_property would hold a lock, which a fork can inherit
        self._found: bool | None = None

    def _dispatcher(self, cache: bool) -> Any:
        # Compiling without an entry from C, and without counting references, saves a third of the time.
        # The last resort has no cache, and asks for nothing that numba has not documented.
        lean: dict[str, Any] = (
            {**_PIPELINE, "no_cfunc_wrapper": True, "_nrt": _allocates(self._function)} if cache else {}
        )
        return numba.njit(cache=cache, nogil=True, **lean, **self._options)(self._function)

    @property
    def compiled(self) -> Any:
        if self._compiled is None:
            try:
                self._compiled = self._dispatcher(cache=True)
            except (RuntimeError, OSError):  # no writable cache directory
                self._compiled = self._dispatcher(cache=False)
        return self._compiled

    @property
    def _seems_cached(self) -> bool:
        """A guess from the names of numba's files. A wrong one costs only time."""
        if self._found is None:
            name = f"{Path(self._function.__code__.co_filename).stem}.{self._function.__name__}-*"
            self._found = False
            with contextlib.suppress(AttributeError, TypeError, OSError):
                self._found = any(Path(self.compiled.stats.cache_path).glob(name))
        return self._found

    def _run_early(self, *arguments: Any) -> Any:
        if _thread.interpreting:  # called by another kernel
            return self._function(*arguments)
        expected = self._spent + _SECONDS_PER_ENTRY * _entries(arguments)
        if expected >= _INTERPRETED_SECONDS or _thread.eager or self._seems_cached:
            self.run = self.compiled
            return self.run(*arguments)
        started, _thread.interpreting = time.perf_counter(), True
        try:
            with np.errstate(all="ignore"):  # numpy's floats then overflow and divide as compiled ones do
                return _plain(self._function(*(np.float64(a) if type(a) is float else a for a in arguments)))
        finally:
            _thread.interpreting = False
            self._spent += time.perf_counter() - started

    def recover(self, error: Exception, arguments: tuple[Any, ...]) -> Any:
        """Let a fault of the cache cost a compilation and not the solve. numba lets them propagate."""
        modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__))
        if isinstance(error, NumbaError) or not any(name.startswith("numba.core.") for name in modules):
            raise error  # the kernel is at fault, and may have begun to write
        # This empties the index, which is damaged or may name a file that still holds older code.
        with contextlib.suppress(Exception):
            self._dispatcher(cache=True).recompile()
        try:
            self.compiled.compile(tuple(map(numba.typeof, arguments)))
        except Exception:  # a damaged pickle can raise anything
            self.run = self._compiled = self._dispatcher(cache=False)
        return self.run(*arguments)


def _allocates(function: Kernel) -> bool:
    """Whether it names an allocator, or calls a kernel that does."""
    scope = inspect.getclosurevars(function)
    named = (*scope.globals.values(), *scope.nonlocals.values())
    called = (kernel.__wrapped__ for kernel in named if hasattr(kernel, "__wrapped__"))
    return not _ALLOCATORS.isdisjoint(function.__code__.co_names) or any(map(_allocates, called))


def _entries(argument: Any) -> int:
    return sum(map(_entries, argument)) if isinstance(argument, tuple) else getattr(argument, "size", 0)


def _plain(result: Any) -> Any:
    """With Python's own numbers, as compiled code returns them."""
    if isinstance(result, tuple):
        return tuple(map(_plain, result))
    return result.item() if isinstance(result, np.generic) else result


def _kernel(function: Kernel, late: bool = False, fastmath: Any = False) -> Kernel:
    options: Any = {"error_model": "numpy", "fastmath": fastmath}
    runner = _Runner(function, late, options)

    @functools.wraps(function)
    def kernel(*arguments: Any) -> Any:
        try:
            return runner.run(*arguments)
        except Exception as error:
            return runner.recover(error, arguments)

    # Called from another kernel, it is compiled into that, with no entry from Python and no cache of its own.
    overload(kernel, jit_options=options | _PIPELINE, strict=False)(lambda *types: function)
    return kernel


def jit(function: Kernel) -> Kernel:
    """Compile with strict IEEE arithmetic."""
    return _kernel(function)


def jit_sums(function: Kernel) -> Kernel:
    """Compile with freedom to vectorise sums. Unlike full fastmath, NaN and inf still propagate."""
    return _kernel(function, fastmath={"reassoc", "contract"})


def jit_late(function: Kernel) -> Kernel:
    """Like `jit`, but interpreted until it has enough work to be worth compiling.

    It must give the same bits either way. So it may not call `jit_sums` kernels or round in single
    precision, and of the functions that round it may use only `np.sqrt`.
    """
    return _kernel(function, late=True)


def irregular(function: Kernel) -> Kernel:
    """Goes beneath `jit` on short or indirect loops, which gain nothing from being vectorised or unrolled."""
    function.__dict__["irregular"] = True
    return function


def c_function(function: Kernel, signature: Any) -> Any:
    """Compile for calls through the result's `address`."""
    try:
        return numba.cfunc(signature, cache=True, error_model="numpy")(function)
    except Exception:  # the cache is damaged, or cannot be written
        return numba.cfunc(signature, error_model="numpy")(function)


def processor_features() -> set[str]:
    """Those that compiled code may use, by LLVM's names."""
    features = getattr(numba.config, "CPU_FEATURES", None)
    features = get_host_cpu_features() if features is None else features
    return {feature[1:] for feature in features.split(",") if feature.startswith("+")}


@contextlib.contextmanager
def compiling_at_once() -> Iterator[None]:
    """Interpret nothing in this thread, so that a small solve can warm up for one that is timed."""
    earlier, _thread.eager = _thread.eager, True
    try:
        yield
    finally:
        _thread.eager = earlier


@contextlib.contextmanager
def compilation_clock() -> Iterator[Callable[[], float]]:
    """Yields a function that tells for how many seconds numba has compiled or loaded code since."""
    timer = event.TimingListener()
    with event.install_listener("numba:compiler_lock", timer):
        yield lambda: timer.duration if timer.done else 0.0

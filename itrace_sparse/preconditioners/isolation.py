"""Running pyamg's set-ups so that they repeat, print nothing, and leave no global state changed."""

import ctypes
import os
import re
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from typing import Any

import numpy as np

_COMPLAINT = re.compile(rb"(Inner|Outer) denominator was zero.*\n")


class _Muted:
    """Drops what the thread that made it writes, and passes on the rest."""

    def __init__(self, stream: Any) -> None:
        self._stream, self._thread = stream, threading.get_ident()

    def write(self, text: str) -> int:
        if self._stream is not None and threading.get_ident() != self._thread:
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        if self._stream is not None:
            self._stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextmanager
def _without_complaints() -> Iterator[None]:
    """Classical interpolation prints from C++. Hold back the process's output, and pass on all but that."""
    with ExitStack() as stack:
        with suppress(OSError):  # there may be no standard output, or no room for a file
            real = stack.enter_context(os.fdopen(os.dup(1), "wb"))
            held = stack.enter_context(tempfile.TemporaryFile())

            def release() -> None:
                if os.name == "posix":
                    ctypes.CDLL(None).fflush(None)
                os.dup2(real.fileno(), 1)
                held.seek(0)
                real.write(_COMPLAINT.sub(b"", held.read()))

            stack.callback(release)
            os.dup2(held.fileno(), 1)
        yield


_turn = threading.RLock()


if hasattr(os, "register_at_fork"):  # a child forked in another thread's build would keep its redirections
    os.register_at_fork(before=_turn.acquire, after_in_parent=_turn.release, after_in_child=_turn.release)


@contextmanager
def isolated() -> Iterator[None]:
    """pyamg draws from numpy's global generator, warns and prints. That is shared, so builds take turns."""
    with _turn, warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        state = np.random.get_state(legacy=False)  # noqa: NPY002
        try:
            np.random.seed(0)  # noqa: NPY002
            with _without_complaints(), redirect_stdout(_Muted(sys.stdout)):
                yield
        finally:
            np.random.set_state(state)  # noqa: NPY002

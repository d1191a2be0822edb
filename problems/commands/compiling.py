"""Saying why a first run is slow."""

import contextlib
import sys
from typing import Any

from numba.core import event


class _Notice(event.Listener):
    given = False

    def on_start(self, _: Any) -> None:
        if not self.given:
            self.given = True
            with contextlib.suppress(OSError, ValueError):  # a lost reader is not worth a run
                print("itrace-sparse: compiling kernels, to be cached for later runs", file=sys.stderr)

    def on_end(self, _: Any) -> None:
        pass


def announced(wanted: bool) -> contextlib.AbstractContextManager[Any]:
    """Inside, the first compilation is reported on standard error. Loading from the cache is not."""
    return event.install_listener("numba:compile", _Notice()) if wanted else contextlib.nullcontext()

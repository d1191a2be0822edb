"""Benchmarks for airspeed velocity. Every `setup` runs its code once, so that compilation is not timed."""

import contextlib

# A small warm-up must compile what the timed call needs. Older commits always did.
_for_the_process = contextlib.ExitStack()
with contextlib.suppress(ImportError):
    from itrace_sparse.linalg.jit import compiling_at_once

    _for_the_process.enter_context(compiling_at_once())

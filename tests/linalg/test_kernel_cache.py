"""A faulty cache costs a compilation, and nothing else."""

import errno
import os
import runpy
import signal
import sys
import threading
import time

import numba
import numpy as np
import pytest
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock

SOURCE = """
from itrace_sparse.linalg.jit import jit

@jit
def inner(x):
    return 2 * x

@jit
def outer(x):
    return inner(x) + 1

@jit
def fail(calls):
    calls[0] += 1
    raise MemoryError
"""


@pytest.fixture
def fresh_kernel(tmp_path, monkeypatch):
    """Each call defines the kernel anew, as another process would."""
    (tmp_path / "kernels.py").write_text(SOURCE)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setitem(sys.modules, "cached_kernels", sys.modules[__name__])
    return lambda name="outer": runpy.run_path(str(tmp_path / "kernels.py"), run_name="cached_kernels")[name]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("share", [0, 0.5])
def test_a_damaged_file_is_replaced(fresh_kernel, tmp_path, suffix, share):
    assert fresh_kernel()(1) == 3
    files = list(tmp_path.rglob(f"*.{suffix}"))
    assert files
    for file in files:
        os.truncate(file, int(share * file.stat().st_size))
    assert fresh_kernel()(2) == 5
    with event.install_recorder("numba:compile") as compilations:
        assert fresh_kernel()(3) == 7
    assert not compilations.buffer


@pytest.mark.parametrize("damaged", [False, True])
def test_a_full_disk(fresh_kernel, tmp_path, monkeypatch, damaged):
    if damaged:
        fresh_kernel()(1)
        os.truncate(next(tmp_path.rglob("*.nbi")), 10)

    def fail(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "replace", fail)
    assert fresh_kernel()(1) == 3


def test_no_folder_can_be_written(fresh_kernel, monkeypatch):
    def fail(*arguments, **keywords):
        raise PermissionError

    monkeypatch.setattr(os, "makedirs", fail)
    assert fresh_kernel()(1) == 3


def test_a_kernel_that_fails_is_not_run_again(fresh_kernel):
    calls = np.zeros(1)
    with pytest.raises(MemoryError):
        fresh_kernel("fail")(calls)
    assert calls[0] == 1


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_child_forked_while_another_thread_compiles(fresh_kernel):
    inside = threading.Event()

    def compile_slowly():
        with global_compiler_lock:
            inside.set()
            time.sleep(0.2)

    (thread := threading.Thread(target=compile_slowly)).start()
    inside.wait()
    if (child := os.fork()) == 0:
        try:
            signal.alarm(60)
            os._exit(fresh_kernel()(1) != 3)
        finally:
            os._exit(2)
    thread.join()
    assert os.waitpid(child, 0)[1] == 0

"""A faulty cache costs a compilation, and nothing else."""

import errno
import os
import runpy
import sys

import numba
import pytest

SOURCE = """
from itrace_sparse.linalg.jit import jit

@jit
def inner(x):
    return 2 * x

@jit
def outer(x):
    return inner(x) + 1
"""


@pytest.fixture
def fresh_kernel(tmp_path, monkeypatch):
    """Each call defines the kernel anew, as another process would."""
    (tmp_path / "kernels.py").write_text(SOURCE)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setitem(sys.modules, "cached_kernels", sys.modules[__name__])
    return lambda: runpy.run_path(str(tmp_path / "kernels.py"), run_name="cached_kernels")["outer"]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("share", [0, 0.5])
def test_a_damaged_file_is_replaced(fresh_kernel, tmp_path, suffix, share):
    assert fresh_kernel()(1) == 3
    files = list(tmp_path.rglob(f"*.{suffix}"))
    assert files
    for file in files:
        os.truncate(file, int(share * file.stat().st_size))
    assert fresh_kernel()(2) == 5
    healed = fresh_kernel()
    assert healed(3) == 7
    assert healed.stats.cache_hits


def test_a_full_disk(fresh_kernel, monkeypatch):
    def fail(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "replace", fail)
    assert fresh_kernel()(1) == 3

"""The lean compiler gives what the interpreter gives."""

import gc
import sys

import numba
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from itrace_sparse.linalg import jit
from itrace_sparse.linalg.prefetch import prefetch

pytestmark = pytest.mark.skipif(numba.version_info.short != (0, 68), reason="numba's own compiler is used")


def compiled(function):
    return numba.njit(_nrt=jit._allocates(function), **jit._PIPELINE)(function)


@pytest.fixture
def no_way_out(monkeypatch):
    """Or a fault would show only as a slow compilation."""
    from itrace_sparse.linalg import compiler

    monkeypatch.setattr(compiler, "_StandardCompiler", None)


def indexing(table, strided, picks, narrow, out):
    for k in range(picks.size):
        prefetch(table, k * 10**12)
        out[k] = table[picks[k], -1, k % 4] + table[np.uint8(1), picks[k], np.uint32(2)] + strided[picks[k]]
        narrow[picks[k]] = 7.9 * k
        table[-1, picks[k], 0] += out[k - 1] ** 2
        out[k] += table[1][2, picks[k]] + out[1:][-2]


def ranges(low, high, out):
    count, last = 0, -99
    for i in range(low, high):
        for j in range(high, i, -2):
            out[count], count = j, count + 1
        if i == 5:
            break
        last = i
    steps = range(np.uint64(abs(low)), np.uint64(abs(high)), np.uint64(3))
    for m in steps:
        out[count], count = m, count + 1
    for m in range(np.uint64(abs(low)), np.uint64(abs(high))):
        out[count], count = m, count + 1
    low += 1
    return count, last, low


def allocating(given, count):
    kept, spare = np.zeros(count), given[1:]
    if count > 3:
        kept[0] = spare[0]
    for i in range(count):
        fresh = np.ones(i + 1)
        kept[i] = fresh[-1] + given[i:][0]
    return kept if count > 2 else given


def test_indices_of_either_sign_and_any_width(no_way_out):
    def arguments():
        table, picks = np.arange(36.0).reshape(3, 3, 4), np.array([0, -1, 2, -3, 1], np.int32)
        return table, np.arange(9.0)[::3], picks, np.zeros(3, np.int16), np.ones(5)

    indexing(*(expected := arguments()))
    compiled(indexing)(*(found := arguments()))
    for one, other in zip(found, expected, strict=True):
        assert_array_equal(one, other)


def test_ranges_that_are_empty_fall_or_are_left(no_way_out):
    kernel = compiled(ranges)
    for limits in ((0, 0), (4, 1), (-3, 2), (1, 9)):
        expected, found = np.zeros((2, 60))
        assert kernel(*limits, found) == ranges(*limits, expected)
        assert_array_equal(found, expected)


def test_references_are_counted_rightly(no_way_out):
    kernel, given = compiled(allocating), np.arange(4.0)
    kernel(given, 1)
    gc.collect()
    references = sys.getrefcount(given)
    assert_array_equal(kernel(given, 4), given + 1)
    assert_array_equal(kernel(given, 2), given)
    assert sys.getrefcount(given) == references


@pytest.mark.parametrize("collecting", [True, False])
def test_a_fault_leaves_the_work_to_numba_and_the_collector_as_it_was(collecting, monkeypatch):
    monkeypatch.setattr("itrace_sparse.linalg.compiler._Lower._address", None)
    (gc.enable if collecting else gc.disable)()
    try:
        assert compiled(lambda u: u[-1])(np.arange(3.0)) == 2
        assert gc.isenabled() == collecting
    finally:
        gc.enable()

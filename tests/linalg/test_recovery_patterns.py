"""The pattern of a Jacobian is found from residuals alone."""

import numpy as np
import pytest
import scipy.sparse

from itrace_sparse.linalg.recovery import extend_pattern, find_pattern
from itrace_sparse.linalg.recovery.accuracy import misfits


class Changes:
    def __init__(self, residuals, x, scale=1.0):
        self._residuals, self._x, self._scale, self._base = residuals, x, scale, residuals(x)
        self.shape, self.count = (self._base.size, x.size), 0

    def __call__(self, move):
        assert 0 <= move.min() <= move.max() <= 0.02
        self.count += 1
        moved = self._residuals(self._x + self._scale * move)
        return None if moved is None else moved - self._base


def graph(nodes=400, shared=0, shuffle=False):
    """The columns of each row: those of two nodes with four variables each, and the shared ones."""
    random = np.random.default_rng(0)
    first = np.arange(2 * nodes) % nodes
    ends = np.column_stack([first, (first + np.where(np.arange(2 * nodes) < nodes, 1, 20)) % nodes])
    columns = (4 * ends[:, :, None] + np.arange(4)).reshape(-1, 8).repeat(2, axis=0)
    columns = np.hstack([columns, np.tile(4 * nodes + np.arange(shared), (len(columns), 1))])
    return random.permutation(4 * nodes + shared)[columns] if shuffle else columns


def pattern_of(columns):
    rows = np.arange(len(columns)).repeat(columns.shape[1])
    return scipy.sparse.csr_array((np.ones(rows.size, bool), (rows, columns.ravel())))


def smooth(columns):
    return lambda x: np.sin(x[columns] @ np.linspace(1, 2, columns.shape[1]))


@pytest.mark.parametrize(("shared", "shuffle", "most"), [(0, False, 110), (3, False, 135), (0, True, 190)])
def test_the_exact_pattern(shared, shuffle, most):
    columns = graph(shared=shared, shuffle=shuffle)
    change = Changes(smooth(columns), np.zeros(1600 + shared))
    found = find_pattern(change, change.shape, 300)
    assert found.has_canonical_format
    assert not (found != pattern_of(columns)).nnz
    assert change.count <= most


def test_entries_that_vanish_at_the_start_or_are_tiny():
    columns = graph()[:, [0, 1, 4, 5]]
    u = columns.T
    change = Changes(lambda x: 1 + x[u[0]] * x[u[1]] * x[u[2]] + 1e-10 * x[u[3]], np.zeros(1598))
    assert not (find_pattern(change, change.shape, 300) != pattern_of(columns)).nnz


def test_single_precision():
    columns = graph()
    change = Changes(lambda x: smooth(columns)(x).astype(np.float32), np.zeros(1600))
    assert not (find_pattern(change, change.shape, 300) != pattern_of(columns)).nnz


def test_held_variables_and_constant_rows_are_empty():
    columns, free, live = graph(), np.arange(1600) >= 100, np.arange(1600) % 5 > 0
    change = Changes(lambda x: live * smooth(columns)(x), np.zeros(1600), scale=-1.0 * free)
    expected = pattern_of(columns).toarray() & free & live[:, None]
    assert np.array_equal(find_pattern(change, change.shape, 300).toarray(), expected)
    assert find_pattern(lambda move: np.zeros(50), (50, 70), 300).nnz == 0


@pytest.mark.parametrize("size", [3, 7, 33])
def test_few_variables(size):
    change = Changes(np.exp, np.zeros(size))
    assert np.array_equal(find_pattern(change, change.shape, 50).toarray(), np.eye(size))


def test_a_failure_shortens_the_moves():
    columns = graph()
    change = Changes(lambda x: smooth(columns)(x) if x.max() < 1e-3 else None, np.zeros(1600))
    assert not (find_pattern(change, change.shape, 300) != pattern_of(columns)).nnz
    for failure in (None, np.full(10, np.nan)):
        assert find_pattern(lambda move, failure=failure: failure, (10, 10), np.inf) is None


def test_a_dense_jacobian_is_given_up_in_three_calls():
    change = Changes(lambda x: x / np.linalg.norm(x), np.ones(500))
    assert find_pattern(change, change.shape, np.inf) is None
    assert change.count == 3


def test_a_dense_row_is_given_up():
    change = Changes(lambda x: np.append(np.diff(x), x.sum()), np.zeros(3000))
    assert find_pattern(change, change.shape, 300) is None
    assert change.count <= 300


@pytest.mark.parametrize(("most_calls", "most_bytes"), [(0, np.inf), (10, np.inf), (60, np.inf), (300, 1e4)])
def test_no_budget_is_overdrawn(most_calls, most_bytes):
    change = Changes(smooth(graph()), np.zeros(1600))
    assert find_pattern(change, change.shape, most_calls, most_bytes) is None
    assert change.count <= most_calls


def test_a_branch_that_opens_later_extends_the_pattern():
    def residuals(x):
        return x + np.maximum(np.roll(x, 300) - 1, 0)

    change = Changes(residuals, np.zeros(1000))
    pattern = find_pattern(change, change.shape, 300)
    assert pattern.nnz == 1000
    x, probe = 2.0 * (np.arange(1000) < 50), np.random.default_rng(0).uniform(1, 2, 1000)
    change = Changes(residuals, x)
    rows = misfits(pattern.astype(float), probe, change(1e-3 * probe) / 1e-3) > 1e-6
    extended = extend_pattern(change, pattern, rows, 300)
    expected = np.eye(1000, dtype=bool)
    expected[300 + np.arange(50), np.arange(50)] = True
    assert np.array_equal(extended.toarray(), expected)
    assert change.count <= 55
    assert extend_pattern(change, pattern, [], 0).nnz == 1000
    assert extend_pattern(change, pattern, rows, 3) is None

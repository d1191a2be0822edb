"""Columns of a sparse Jacobian that have the same rows, as those of a pose or of a point do."""

from typing import Any

import numpy as np
import scipy.sparse

from ..arrays import Vector

_WIDEST = 16
_MOSTLY = 0.9
_NEARLY_DEPENDENT = 1e-8  # an eigenvalue of a group's block of JᵀJ, which has then lost half its digits


def fingerprints(jacobian: Any) -> Vector:
    """A number for each column, which those of a group share."""
    pattern = scipy.sparse.csr_array(
        (np.ones(jacobian.nnz), jacobian.indices, jacobian.indptr), jacobian.shape
    )
    return pattern.T @ np.random.default_rng(0).uniform(1, 2, jacobian.shape[0])


def block_size(marks: Vector) -> int:
    """The most columns in a row that nearly always belong to one group."""
    joined = np.append(False, marks[1:] == marks[:-1])
    sizes = (size for size in range(_WIDEST, 1, -1) if marks.size % size == 0)
    return next((size for size in sizes if joined.reshape(-1, size)[:, 1:].all(axis=1).mean() > _MOSTLY), 1)


def principal_axes(normal: Any, marks: Vector, absent: Any) -> Any:
    """An orthogonal matrix that turns each nearly dependent group to its axes, or None if there is none.

    The depth of a distant point becomes a column of its own, and scaling that column restores its digits.
    """
    free = np.flatnonzero(~absent)
    free = free[np.argsort(marks[free], kind="stable")]
    _, firsts, sizes = np.unique(marks[free], return_index=True, return_counts=True)
    parts, plain = [], np.ones(marks.size, bool)
    for size in np.unique(sizes[(sizes > 1) & (sizes <= _WIDEST)]).tolist():
        members = free[firsts[sizes == size, np.newaxis] + np.arange(size)]
        rows, columns = np.repeat(members, size, axis=1), np.tile(members, size)
        values, axes = np.linalg.eigh(normal[rows.ravel(), columns.ravel()].reshape(-1, size, size))
        weak = values[:, 0] < _NEARLY_DEPENDENT
        parts.append((axes[weak].ravel(), rows[weak].ravel(), columns[weak].ravel()))
        plain[members[weak]] = False
    if plain.all():
        return None
    rest = np.flatnonzero(plain)
    entries, rows, columns = map(np.concatenate, zip(*parts, (np.ones(rest.size), rest, rest), strict=True))
    return scipy.sparse.csr_array((entries, (rows, columns)), normal.shape)

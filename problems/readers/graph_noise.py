"""From the noise of a measurement, as a file gives it, to the triangular W whose WᵀW is its information."""

import contextlib
import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from itrace_sparse.arrays import Vector

from .graph_tags import TAGS, Noise
from .text import fault

_TORO_TO_ROWS = [0, 1, 4, 2, 5, 3]
_ROUNDING = 1e-5  # how far below zero six printed digits can put an eigenvalue, with a unit diagonal
_NEGLIGIBLE = 1e-12


def weights(name: str, entries: Vector, lines: list[int], path: Path) -> Vector:
    """A W for each row of `entries`, which are those of all the lines with this tag."""
    noise = TAGS[name].noise
    if not entries.size:  # TORO's 3-D edges may come without information
        return np.tile(np.eye(6), (len(lines), 1, 1))
    if noise is Noise.DEVIATIONS:
        roots, valid = _of_deviations(entries)
        problem = "a standard deviation is not positive. Give bearing, range, and a deviation for each."
    elif noise is Noise.INFORMATION:
        roots, valid = _of_information(entries)
        problem = "the information matrix is not positive semidefinite. Give its upper triangle, row by row."
    elif noise is Noise.COVARIANCE:
        roots, valid = _of_covariance(entries)
        if not valid.all() and entries.shape[1] == 6:
            other, fits = _of_covariance(entries[:, _TORO_TO_ROWS])
            if fits.all():  # GTSAM takes either order
                return other
        problem = "the covariance matrix is not positive definite. Give its upper triangle, row by row."
    else:
        roots, valid = _of_information(entries[:, _TORO_TO_ROWS])
        if not valid.all():
            other, fits = _of_covariance(entries)
            if fits.all():
                doubt = (
                    f"{name}'s matrix is not in TORO's order, so all are read as GTSAM reads them: as "
                    "covariances, row by row. If they are information matrices, change the tag to EDGE_SE2."
                )
                warnings.warn(str(fault(path, lines[valid.argmin()], doubt)), stacklevel=5)
                return other
        problem = (
            "the information matrix is not positive semidefinite. "
            "Give it in TORO's order: xx, xy, yy, θθ, xθ, yθ."
        )
    if not valid.all():
        raise fault(path, lines[valid.argmin()], problem)
    return roots


def _symmetric(triangles: Vector) -> Vector:
    size = math.isqrt(2 * triangles.shape[1])
    matrices = np.empty((len(triangles), size, size))
    rows, columns = np.triu_indices(size)
    matrices[:, rows, columns] = matrices[:, columns, rows] = triangles
    return matrices


def _spectra(matrices: Vector) -> tuple[Vector, Vector, Vector]:
    """Scales that give each matrix a unit diagonal, so that units do not matter, and then its eigenpairs."""
    floor = _NEGLIGIBLE * np.abs(matrices).max(axis=(1, 2))[:, np.newaxis]
    scales = np.sqrt(np.maximum(np.diagonal(matrices, axis1=1, axis2=2), floor))[:, np.newaxis]
    divisors = np.where(scales > 0, scales, 1.0)
    values, vectors = np.linalg.eigh(matrices / divisors / divisors.transpose(0, 2, 1))
    return divisors, values[:, :, np.newaxis], vectors.transpose(0, 2, 1)


def _of_information(triangles: Vector) -> tuple[Any, Any]:
    """The roots, and which of them are valid. So too below."""
    information = _symmetric(triangles)
    with contextlib.suppress(np.linalg.LinAlgError):
        return np.linalg.cholesky(information).transpose(0, 2, 1), np.ones(len(triangles), dtype=bool)
    scales, values, vectors = _spectra(information)
    roots = np.sqrt(np.where(values > _NEGLIGIBLE, values, 0.0)) * vectors * scales
    # Exact zeros, since a solver that scales its columns would take rounding errors for measurements.
    roots *= information.any(axis=1, keepdims=True)
    return np.linalg.qr(roots[:, ::-1], mode="r"), values[:, 0, 0] >= -_ROUNDING


def _of_covariance(triangles: Vector) -> tuple[Any, Any]:
    scales, values, vectors = _spectra(_symmetric(triangles))
    roots = vectors / scales / np.sqrt(np.maximum(values, _NEGLIGIBLE))
    return np.linalg.qr(roots, mode="r"), values[:, 0, 0] > _NEGLIGIBLE


def _of_deviations(deviations: Vector) -> tuple[Vector, Any]:
    positive = deviations >= np.finfo(float).tiny
    return np.eye(2) / np.where(positive, deviations, 1.0)[:, np.newaxis], positive.all(axis=1)

"""Dense truths for covariances, and small problems that have them."""

from types import SimpleNamespace

import numpy as np
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from scipy.optimize import OptimizeResult


def dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)


def solved(jacobian, **entries):
    """The result of a linear fit whose solution is zero."""
    rows, size = jacobian.shape
    zeros = {"x": np.zeros(size), "grad": np.zeros(size), "fun": np.zeros(rows)}
    exact = {"jac": jacobian, "_jac_error": np.finfo(float).eps, "weights": np.ones(rows)}
    return OptimizeResult(zeros | exact | {"cost": 0.0, "success": True} | entries)


def by_singular_values(jacobian):
    """A generalised inverse of JᵀJ, and the unknowns that its null space moves."""
    jacobian = dense(jacobian)
    norms = np.linalg.norm(jacobian, axis=0)
    norms[norms == 0] = 1.0
    _, values, vectors = np.linalg.svd(np.linalg.qr(jacobian / norms, mode="r"))
    rank = np.count_nonzero(values > 1e-13 * values[0])
    root = vectors[:rank] / values[:rank, np.newaxis] / norms
    return root.T @ root, np.linalg.norm(vectors[rank:], axis=0) > 1e-6


def assert_close(found, truth, tolerance):
    """Relative to the deviations, so that small variances count as much as large ones."""
    roots = np.sqrt(np.diagonal(truth, axis1=-2, axis2=-1))
    roots = np.where(roots > 0, roots, 1.0)
    assert (np.abs(found - truth) / roots[..., np.newaxis] / roots[..., np.newaxis, :]).max() <= tolerance


def assert_matches(covariance, truth, undetermined=None, tolerance=1e-8):
    """In its mask, variances, blocks and products."""
    undetermined = np.zeros(len(truth), bool) if undetermined is None else undetermined
    assert_array_equal(covariance.undetermined.ravel(), undetermined)
    assert_array_equal(covariance.variances.ravel() == np.inf, undetermined)
    if not (known := np.flatnonzero(~undetermined)).size:
        return
    assert_close(covariance.variances.ravel()[known, None, None], truth[known, known, None, None], tolerance)
    indices = np.random.default_rng(0).choice(known, (20, 4))
    assert_close(covariance.blocks(indices), truth[indices[:, :, None], indices[:, None]], tolerance)
    some = np.unique(indices[:4])
    assert_close((covariance @ np.eye(len(truth))[:, some])[some], truth[np.ix_(some, some)], tolerance)


def assert_sampled(covariance, truth, count=2000):
    """The variances of random combinations, and of the stiffest and softest, within five standard errors."""
    samples = covariance.sample(count, np.random.default_rng(0)).reshape(count, -1)
    values, vectors = np.linalg.eigh(truth)
    vectors = vectors[:, values > 1e-12 * values[-1]]
    ends = np.hstack(
        [vectors[:, :5], vectors[:, -5:], np.random.default_rng(1).normal(size=(len(truth), 20))]
    )
    ratios = np.square(samples @ ends).mean(axis=0) / np.einsum("ik,ik->k", ends, truth @ ends)
    assert np.abs(ratios - 1).max() < 5 * np.sqrt(2 / count)


def differences(size):
    return sp.eye_array(size - 1, size, k=1, format="csr") - sp.eye_array(size - 1, size, format="csr")


def network(nodes, width, rng, anchored=True):
    """Measured differences between nodes of `width` unknowns. Without an anchor, all can move together."""
    each, closures = (
        sp.eye_array(nodes, format="csr"),
        rng.permutation(nodes)[: nodes // 2 * 2].reshape(2, -1),
    )
    edges = sp.vstack([differences(nodes), each[closures[0]] - each[closures[1]], each[: int(anchored)]])
    weights = sp.block_diag(list(rng.normal(size=(edges.shape[0], width, width)) + 3 * np.eye(width)))
    return sp.csr_array(weights @ sp.kron(edges, np.eye(width)))


def smoothing(size=150, sensors=40, noise=1e-3):
    """Blurred readings of a curve, under a prior on its roughness."""
    places = np.random.default_rng(0).random((sensors, 1))
    readings = np.exp(-np.abs(np.linspace(0, 1, size) - places) * 8) / (size * noise)
    prior = sp.csr_array(size * differences(size).T @ differences(size) + 5 * sp.eye_array(size) / size)
    return SimpleNamespace(readings=readings, prior=prior, hessian=readings.T @ readings + prior.toarray())


def quadratic(hessian, **attributes):
    """Known by its products, which it counts."""

    def product(v):
        problem.products += 1
        return hessian @ v

    operator = SimpleNamespace(shape=hessian.shape, matvec=product)
    problem = SimpleNamespace(
        fun=lambda x: x @ hessian @ x / 2, jac=lambda x: hessian @ x, hess=lambda x: operator, products=0
    )
    vars(problem).update(attributes)
    return problem

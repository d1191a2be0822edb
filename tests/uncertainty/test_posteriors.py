"""Laplace posteriors, against the dense inverse of the Hessian."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from covariances import assert_matches, assert_sampled, quadratic, smoothing, solved
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, OptimizeWarning
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

import itrace_problems
import itrace_sparse as its
from itrace_sparse.uncertainty import lanczos, priors

CASE = smoothing()
SIZE = len(CASE.hessian)


def actions(matrix):
    return its.Metric(matrix.dot, splu(sp.csc_array(matrix)).solve)


def posterior(hessian, prior, **attributes):
    return its.covariance(quadratic(hessian, **attributes), np.zeros(len(hessian)), prior=prior)


@pytest.fixture
def no_entries(monkeypatch):
    """As for a large prior whose products show no sparse matrix."""
    monkeypatch.setattr(priors, "_from_products", lambda *_: None)


def test_the_inversion_in_fewer_solves_than_a_double_pass():
    problem = itrace_problems.load("inversion", 12)
    x, model = problem.model.truth, problem.model
    linear, prior = model.linearize(problem.state(x), x), model.prior.toarray()
    sensitivity = model._observe @ np.column_stack([linear.solve(linear.control(e)) for e in np.eye(x.size)])
    misfit, before = sensitivity.T @ sensitivity, problem.solves.total
    covariance, truth = its.covariance(problem, x, prior=model.prior), np.linalg.inv(misfit + prior)
    assert_matches(covariance, truth, tolerance=0.01)
    assert_sampled(covariance, truth)

    values, vectors = (part[..., ::-1] for part in scipy.linalg.eigh(misfit, prior))
    assert_allclose(covariance.eigenvalues[:50], values[:50], 1e-6)
    found = covariance.eigenvectors
    assert_allclose(found.T @ prior @ found, np.eye(found.shape[1]), atol=1e-9)
    assert_allclose(misfit @ found[:, :9], prior @ found[:, :9] * values[:9], atol=1e-6 * values[0])
    left = np.cumsum((np.square(vectors) * (values / (1 + values)))[:, ::-1], axis=1)
    least_rank = np.count_nonzero((left / np.diag(truth)[:, np.newaxis]).max(axis=0) > 0.01)
    assert problem.solves.total - before <= 0.7 * 4 * (least_rank + 20)


def test_products_do_not_grow_with_the_mesh():
    counts = []
    for case in (smoothing(100), smoothing(800)):
        its.covariance(problem := quadratic(case.hessian), np.zeros(len(case.hessian)), prior=case.prior)
        counts.append(problem.products)
    assert counts[1] <= counts[0] + 2 < 40


@pytest.mark.parametrize("form", [sp.coo_matrix, sp.csr_array.toarray, aslinearoperator, actions])
def test_every_form_of_the_prior(form):
    covariance, truth = posterior(CASE.hessian, form(CASE.prior)), np.linalg.inv(CASE.hessian)
    assert_matches(covariance, truth, tolerance=0.01)
    assert (np.abs(covariance.variances - np.diag(truth)) <= covariance.variance_errors).all()
    assert_array_equal(covariance.variances, posterior(CASE.hessian, form(CASE.prior)).variances)


def test_a_fit_or_a_matrix_with_its_prior():
    stacked = np.vstack([CASE.readings, scipy.linalg.cholesky(CASE.prior.toarray())])
    for source in (CASE.hessian, solved(stacked), solved(aslinearoperator(stacked))):
        assert_matches(its.covariance(source, prior=CASE.prior), np.linalg.inv(CASE.hessian), tolerance=0.01)


SPECTRA = {
    "no data": np.zeros(0),
    "repeated": np.repeat([1e4, 3.0], 12),
    "steep": 10.0 ** np.arange(10, -6, -1),
    "slow": 30 / np.arange(1, 140),
    "full": np.linspace(1, 9, SIZE),
    "of both signs": np.append(99 / np.arange(1, 30) ** 2, -0.9 / np.arange(1, 30)),
}


@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.parametrize("local", [False, True], ids=["wide", "local"])
def test_awkward_spectra_against_a_diagonal_prior(name, local):
    rng, values = np.random.default_rng(0), SPECTRA[name]
    vectors = np.eye(SIZE, values.size) if local else np.linalg.qr(rng.normal(size=(SIZE, values.size)))[0]
    roots = 10 ** rng.uniform(-3, 3, SIZE)
    hessian = (np.eye(SIZE) + vectors * values @ vectors.T) * np.outer(roots, roots)
    truth = (np.eye(SIZE) - vectors * (values / (1 + values)) @ vectors.T) / np.outer(roots, roots)
    assert_matches(posterior(hessian, roots**2), truth, tolerance=0.01)


def test_a_wide_direction_that_no_variance_shows():
    size = 5000
    operator = aslinearoperator(sp.eye_array(size)) + aslinearoperator(np.ones((size, 1))) @ aslinearoperator(
        np.full((1, size), 3 / size)
    )
    assert its.covariance(operator, prior=1.0) @ np.ones(size) == pytest.approx(0.25)


@pytest.mark.parametrize("form", [sp.csr_array, actions])
def test_held_unknowns_condition_the_prior_too(form, no_entries):
    free, truth = np.arange(SIZE) % 50 != 7, np.zeros((SIZE, SIZE))
    truth[np.ix_(free, free)] = np.linalg.inv(CASE.hessian[np.ix_(free, free)])
    covariance = posterior(CASE.hessian, form(CASE.prior), bounds=Bounds(np.where(free, -9, 0), 9))
    assert_matches(covariance, truth, tolerance=0.01)
    assert not covariance.variances[~free].any()


def test_a_prior_known_only_by_its_actions(no_entries, monkeypatch):
    monkeypatch.setattr(priors, "_MOST_SOLVES", 0)
    covariance, truth = posterior(CASE.hessian, actions(CASE.prior)), np.linalg.inv(CASE.hessian)
    scores = (covariance.variances - np.diag(truth)) / covariance.variance_errors
    assert 0.3 < np.sqrt(np.square(scores).mean()) < 1.5 and np.abs(scores).max() < 5
    assert np.median(covariance.variance_errors / covariance.variances) < 0.07
    assert_sampled(covariance, truth, 200)


def test_inexact_products_are_right_or_say_so():
    class Rounded:
        shape = CASE.hessian.shape

        def __init__(self, noise):
            self.noise, self.rng = noise, np.random.default_rng(0)

        def matvec(self, v):
            image = CASE.readings.T @ (CASE.readings @ v)
            return image * (1 + self.noise * self.rng.normal(size=SIZE)) + CASE.prior @ v

    truth = np.diag(np.linalg.inv(CASE.hessian))
    assert_allclose(its.covariance(Rounded(1e-6), prior=CASE.prior).variances, truth, 0.01)
    with pytest.warns(OptimizeWarning, match="too inexact"):
        its.covariance(Rounded(3e-4), prior=CASE.prior)


@pytest.mark.parametrize("size", [3, 30])
def test_a_weak_prior_is_right_or_says_so(size):
    """Blocks and products are differences from the prior's, even when every direction has been found."""
    readings = np.random.default_rng(0).normal(size=(2 * size, size))
    hessian = readings.T @ readings
    assert_matches(posterior(hessian + 1e-9 * np.eye(size), 1e-9), np.linalg.inv(hessian), tolerance=0.01)
    with pytest.warns(OptimizeWarning, match="so weak a prior"):
        posterior(hessian + 1e-14 * np.eye(size), 1e-14)


def test_the_noise_of_products_is_not_chased():
    size, values, rng = 2000, np.logspace(6, -1, 20), np.random.default_rng(0)
    vectors = np.linalg.qr(rng.normal(size=(size, values.size)))[0]

    def product(v):
        return vectors @ (values * (v @ vectors)) * (1 + 1e-7 * rng.normal(size=size)) + v

    covariance = its.covariance(LinearOperator((size, size), product, dtype=float), prior=1.0)
    assert_allclose(covariance.variances, 1 - np.square(vectors) @ (values / (1 + values)), 0.01)
    assert covariance.eigenvalues.size < 2 * values.size


def test_the_rounding_of_sharp_readings_is_not_chased():
    gains = np.pad(np.logspace(9, -2, 20), (0, 980))
    problem = quadratic(sp.diags_array(1 + gains))
    assert_allclose(its.covariance(problem, np.zeros(1000), prior=1.0).variances, 1 / (1 + gains), 0.01)
    assert problem.products < 40


def test_a_rank_beyond_the_limit_draws_a_warning(monkeypatch):
    monkeypatch.setattr(lanczos, "_MOST_STEPS", 6)
    with pytest.warns(OptimizeWarning, match="more directions than the 6"):
        covariance = posterior(CASE.hessian, CASE.prior)
    assert (covariance.variances - np.diag(np.linalg.inv(CASE.hessian)) <= covariance.variance_errors).all()


@pytest.mark.parametrize(
    ("hessian", "prior", "words"),
    [
        (CASE.readings.T @ CASE.readings, CASE.prior, "does not include this prior"),
        (np.diag([1.0] * 99 + [-0.5]), 1.0, "not positive definite"),
        (np.eye(9) + 9 * np.eye(9, k=1), 1.0, "not symmetric"),
        (np.eye(2), [1.0, 0.0], "prior's precision is not positive"),
        (np.eye(2), np.ones((2, 2)), "prior's precision is not positive"),
        (np.eye(2), np.eye(3), "shape"),
        (np.eye(2), its.Metric(lambda v: v, lambda r: 2 * r), "does not undo"),
    ],
)
def test_refusals(hessian, prior, words):
    with pytest.raises(ValueError, match=words):
        posterior(hessian, prior)

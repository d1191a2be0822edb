"""Covariances of fits, against dense algebra, certified values and curve_fit."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from covariances import (
    assert_close,
    assert_matches,
    assert_sampled,
    by_singular_values,
    differences,
    network,
    solved,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import itrace_problems
import itrace_sparse as its
from itrace_sparse import compat

T = np.linspace(0, 4, 40)
Y = 3 * np.exp(-T) + 0.5 + 0.05 * np.random.default_rng(0).normal(size=T.size)


def decay(t, a, b, c):
    return a * np.exp(-b * t) + c


def decay_jacobian(x):
    return np.column_stack([np.exp(-x[1] * T), -x[0] * T * np.exp(-x[1] * T), np.ones(T.size)])


def test_certified_deviations(public_data):
    paths = sorted((public_data / "nist").glob("*.dat"))
    assert len(paths) == 27
    for path in paths:
        problem = itrace_problems.read_nist(path)
        result = its.least_squares(problem.residuals, problem.starts[1], problem.jacobian)
        deviations = np.sqrt(its.covariance(result, rescale=True).variances)
        # The residuals of Lanczos1 are a thousand roundoffs.
        assert_allclose(deviations, problem.deviations, 1e-2 if problem.name == "Lanczos1" else 1e-5)


@pytest.mark.parametrize("fit", [its.least_squares, compat.least_squares, scipy.optimize.least_squares])
@pytest.mark.parametrize("rescale", [False, True])
def test_as_curve_fit(fit, rescale):
    truth = scipy.optimize.curve_fit(decay, T, Y, absolute_sigma=not rescale)[1]
    result = fit(lambda x: decay(T, *x) - Y, np.ones(3))
    covariance = its.covariance(pickle.loads(pickle.dumps(result)), rescale=rescale)
    assert_matches(covariance, truth, tolerance=1e-4)
    assert_sampled(covariance, truth)


@pytest.mark.parametrize("fit", [its.least_squares, compat.least_squares])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])
def test_robust_weights_count_once(fit, form):
    y = Y + 2.0 * (np.arange(T.size) % 7 == 3)
    options = {"loss": "huber", "f_scale": 0.1}
    result = fit(lambda x: decay(T, *x) - y, np.ones(3), lambda x: form(decay_jacobian(x)), **options)
    jacobian, weights = decay_jacobian(result.x), np.minimum(0.1 / np.abs(result.fun), 1)
    assert_matches(its.covariance(result), np.linalg.inv(jacobian.T * weights @ jacobian))


def test_rejected_outliers_are_as_if_never_there():
    kept = np.arange(T.size) % 7 != 3
    result = its.least_squares(
        lambda x: decay(T, *x) - Y - 9 * ~kept, [3, 1, 0.5], loss=its.Loss("truncated", 0.5)
    )
    truth = scipy.optimize.curve_fit(decay, T[kept], Y[kept])[1]
    assert_matches(its.covariance(result, rescale=True), truth, tolerance=1e-4)


@pytest.mark.parametrize("bounds", [(0.7, 0.7), (0.7, 9.0)], ids=["fixed", "active"])
def test_an_unknown_on_a_bound_is_held(bounds):
    sides = ([-9, -9, bounds[0]], [9, 9, bounds[1]])
    result = its.least_squares(lambda x: decay(T, *x) - Y, np.ones(3), bounds=sides)
    truth = np.pad(scipy.optimize.curve_fit(lambda t, a, b: decay(t, a, b, 0.7), T, Y)[1], (0, 1))
    covariance = its.covariance(result, rescale=True)
    assert_matches(covariance, truth, tolerance=1e-4)
    assert covariance.variances[2] == 0 and not covariance.sample(3, 0)[:, 2].any()


def test_a_bound_that_nothing_presses_on_determines_nothing():
    lower, upper = [-9, -9, -9, 0, 0, 1], [9, 9, 9, 9, 9, 1]
    result = its.least_squares(
        lambda x: decay(T, x[0], x[1], x[2] + x[3]) - Y, [1, 1, 5, 0, 0, 1], bounds=(lower, upper)
    )
    assert result.active_mask[3:].all()
    covariance = its.covariance(result)
    assert covariance.undetermined.tolist() == [False, False, True, True, True, False]
    truth = scipy.optimize.curve_fit(decay, T, Y, absolute_sigma=True)[1]
    assert_close(covariance.blocks([0, 1]), truth[:2, :2], 1e-4)


@pytest.mark.parametrize("jac", ["2-point", "3-point", "cs"])
@pytest.mark.parametrize("options", [{}, {"gtol": 1e-6}], ids=["default", "forward differences"])
@pytest.mark.parametrize("kind", [float, np.float32])
def test_a_curved_gauge_shows_through_differences(jac, options, kind):
    def residuals(x):
        values = decay(T, x[0] * np.exp(x[3]), x[1], x[2]) - Y
        return values if np.iscomplexobj(values) else values.astype(kind)

    covariance = its.covariance(its.least_squares(residuals, np.ones(5), jac, **options), rescale=True)
    assert covariance.undetermined.tolist() == [True, False, False, True, True]
    assert_close(covariance.blocks([1, 2]), scipy.optimize.curve_fit(decay, T, Y)[1][1:, 1:], 1e-2)


def test_a_gauge_shows_through_scipys_differences():
    result = scipy.optimize.least_squares(
        lambda x: x[0] * np.exp(x[2] - x[1] * T) - 3 * np.exp(-T), [1, 2, 1]
    )
    assert its.covariance(result, rescale=True).undetermined.tolist() == [True, False, True]


@pytest.mark.parametrize("size", [1000, 5000])
def test_a_wide_gauge_shows_through_a_rough_jacobian(size):
    """Only differences are measured along the chain. The network beside it is anchored."""
    jacobian = sp.block_diag([differences(size), network(20, 1, np.random.default_rng(0))], "csr")
    noisy = jacobian.copy()
    noisy.data *= 1 + 1e-4 * np.random.default_rng(0).normal(size=noisy.nnz)
    covariance = its.covariance(solved(noisy, _jac_error=3e-4))
    assert_array_equal(covariance.undetermined, np.arange(size + 20) < size)
    assert np.isinf(np.diag((covariance @ np.eye(size + 20, 300))[:300])).all()
    step = np.eye(1, size + 20, 7)[0] - np.eye(1, size + 20, 8)[0]
    assert step @ (covariance @ step) == pytest.approx(1, 0.05)


def test_what_undetermined_unknowns_show():
    covariance = its.covariance(solved(np.array([[2.0, 2, 0, 0], [0, 0, 4, 0]])))
    inf, nan = np.inf, np.nan
    assert_allclose(covariance.blocks([0, 1, 2]), [[inf, nan, nan], [nan, inf, nan], [nan, nan, 1 / 16]])
    assert_array_equal(np.isnan(covariance.sample(1, 0)[0]), [True, True, False, True])
    assert np.array([1, 1, 1, 0]) @ (covariance @ np.array([1, 1, 1, 0])) == pytest.approx(1 / 4 + 1 / 16)
    assert np.diag(covariance @ np.eye(4)) == pytest.approx([inf, inf, 1 / 16, inf])


def test_an_unknown_far_out_on_an_asymptote_is_undetermined():
    x = np.array([3.0, 500.0, 0.5])
    result = solved(decay_jacobian(x), x=x, fun=decay(T, *x) - Y)
    assert its.covariance(result).undetermined.tolist() == [False, True, False]


@pytest.mark.parametrize("sparse", [False, True])
def test_nearly_dependent_columns_keep_their_digits(sparse):
    """The inverse of this triangle is exact in floating point, and JᵀJ has no digit of it."""
    small = 2.0**-32
    triangle, inverse = np.array([[1, 1], [0, small]]), np.array([[1, -1 / small], [0, 1 / small]])
    jacobian = np.linalg.qr(np.random.default_rng(0).normal(size=(9, 2)))[0] @ triangle
    jacobian = sp.block_diag([jacobian] * 200, "csr") if sparse else jacobian
    assert_close(its.covariance(solved(jacobian)).blocks([0, 1]), inverse @ inverse.T, 1e-5)


def test_thousands_of_nearly_dependent_pairs():
    """As the distant points of a bundle are. They are too many for a dense column each."""
    small = 2.0**-26
    jacobian = sp.kron(sp.eye_array(20_000), [[1, 1], [0, small]], "csr")
    jacobian = sp.kron(sp.eye_array(20_000), [[0.6, 0.8], [-0.8, 0.6]], "csr") @ jacobian
    assert_allclose(its.covariance(solved(jacobian)).variances, small**-2, 1e-5)


def test_thousands_of_gauges():
    jacobian = sp.block_diag([sp.kron(sp.eye_array(20_000), differences(3), "csr"), [[2.0]]], "csr")
    variances = its.covariance(solved(jacobian)).variances
    assert np.isinf(variances[:-1]).all() and variances[-1] == pytest.approx(0.25)


def loose_parts(rng):
    parts = [network(3, 2, rng, anchored=False) for _ in range(50)]
    return sp.block_diag([*parts, network(20, 2, rng), sp.csr_array((1, 2))], "csr")


def beam(size=330):
    """Its third differences: the condition number of JᵀJ is 10¹⁵."""
    bends = differences(size - 2) @ differences(size - 1) @ differences(size)
    return sp.vstack([bends, sp.eye_array(3, size)], "csr")


def seen_once(rng):
    """Points with two readings of their three unknowns, and others that are seen from nearly one side."""
    rows = []
    for point in range(110):
        own, cameras = rng.normal(size=(2 if point < 40 else 6, 3)), rng.permutation(5)[:2]
        own[:, 2] = own[:, 0] + (1e-7 if point > 70 else 1.0) * own[:, 2]
        rows.append(np.zeros((len(own), 335)))
        rows[-1][:, 5 + 3 * point : 8 + 3 * point], rows[-1][:, cameras] = own, rng.normal(size=(len(own), 2))
    return sp.csr_array(np.vstack(rows))


JACOBIANS = {
    "a network": lambda rng: network(110, 3, rng),
    "a free network": lambda rng: sp.block_diag([network(100, 3, rng, False), network(9, 3, rng)], "csr"),
    "a long row fixes the gauge": lambda rng: sp.vstack(
        [network(330, 1, rng, False), np.ones((1, 330))], "csr"
    ),
    "loose parts": loose_parts,
    "loose parts and a beam": lambda rng: sp.block_diag([loose_parts(rng), beam(150)], "csr"),
    "a beam": lambda rng: beam(),
    "points": seen_once,
    "wide": lambda rng: np.vstack([rng.normal(size=(5, 400)), np.eye(2, 400)]),
    "nothing": lambda rng: sp.block_diag([sp.csr_array((3, 400)), np.ones((1, 1))], "csr"),
}


@pytest.mark.parametrize("name", JACOBIANS)
def test_sparse_fits_in_any_units_and_order(name):
    rng = np.random.default_rng(0)
    jacobian = JACOBIANS[name](rng)
    size = jacobian.shape[1]
    for changed in (
        jacobian,
        jacobian[:, rng.permutation(size)] @ sp.diags_array(10 ** rng.uniform(-99, 99, size)),
    ):
        truth, undetermined = by_singular_values(changed)
        covariance = its.covariance(solved(changed))
        assert_matches(covariance, truth, undetermined, 1e-5)
        if changed is jacobian and not undetermined.any():
            assert_sampled(covariance, truth, 500)


def test_the_gauge_counts_in_the_degrees_of_freedom():
    jacobian = loose_parts(np.random.default_rng(0))
    result = solved(jacobian, fun=np.ones(rows := jacobian.shape[0]))
    ratio = its.covariance(result, rescale=True).variances[-3] / its.covariance(result).variances[-3]
    assert ratio == pytest.approx(rows / (rows - np.linalg.matrix_rank(jacobian.toarray())))


def test_a_long_drive_without_closures():
    """Its heading's errors add up to soft modes that JᵀJ cannot hold. A recurrence is exact."""
    poses = 8000
    headings = np.cumsum(np.random.default_rng(0).normal(0, 0.02, poses))
    moves, truth = np.tile(np.eye(3), (poses - 1, 1, 1)), np.tile(np.eye(3), (poses, 1, 1))
    moves[:, 0, 2], moves[:, 1, 2] = -np.sin(headings[1:]), np.cos(headings[1:])
    for k, move in enumerate(moves):
        truth[k + 1] += move @ truth[k] @ move.T
    earlier = sp.bsr_array((moves, np.arange(poses - 1), np.r_[0, :poses]), (3 * poses, 3 * poses))
    covariance = its.covariance(solved(sp.csr_array(sp.eye_array(3 * poses) - earlier)))
    assert_close(covariance.blocks(np.arange(3 * poses).reshape(-1, 3)), truth, 1e-6)


def test_many_blocks_off_the_pattern():
    size = 2000
    jacobian = sp.vstack([sp.eye_array(1, size), differences(size)], "csr")  # a random walk
    pairs = np.random.default_rng(0).permutation(size).reshape(-1, 2)
    truth = 1.0 + np.minimum(pairs[:, :, np.newaxis], pairs[:, np.newaxis])
    assert_close(its.covariance(solved(jacobian)).blocks(pairs), truth, 1e-8)


def test_no_dense_square_is_made():
    size = 6000
    jacobian = sp.vstack([differences(size), np.ones((1, size))], "csr")
    its.covariance(solved(jacobian[-400:, -400:])).blocks([[0, 9]])  # so that no compilation is measured
    tracemalloc.start()
    covariance = its.covariance(solved(jacobian))
    samples, variances = covariance.sample(2, 0), covariance.variances
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < size * size / 4
    assert np.isfinite(samples).all()
    nodes = np.arange(size)
    centred_walk = ((size - 1) * (2 * size - 1) / 6 - nodes * nodes[::-1]) / size
    assert_allclose(variances, centred_walk + 1 / size**2, 1e-6)


def test_a_bundle_names_its_gauge_and_keeps_its_lenses():
    problem = itrace_problems.load("bundle", 5)
    jacobian, size = problem.jacobian(problem.x0), problem.x0.size
    free = its.covariance(solved(jacobian))
    lenses = np.arange(45).reshape(5, 9)[:, 6:]
    assert_array_equal(np.flatnonzero(~free.undetermined), lenses.ravel())
    held = np.isin(np.arange(size), [0, 1, 2, 3, 4, 5, 12])
    fixed = its.covariance(solved(jacobian, active_mask=held))
    assert not fixed.undetermined.any()
    assert_close(free.blocks(lenses), fixed.blocks(lenses), 1e-6)


@pytest.mark.parametrize("full", [False, True], ids=["sparse", "dense"])
def test_an_operator_with_faint_columns(full):
    rng = np.random.default_rng(0)
    jacobian = rng.normal(size=(340, 330)) if full else network(110, 3, rng)
    jacobian = jacobian @ sp.diags_array(10 ** rng.uniform(-9, 9, 330))
    assert_matches(its.covariance(solved(aslinearoperator(jacobian))), *by_singular_values(jacobian))


def test_an_operator_that_has_moved_on_is_refused():
    state = np.ones(3)
    operator = LinearOperator(
        (T.size, 3), lambda v: decay_jacobian(state) @ v, lambda u: u @ decay_jacobian(state), dtype=float
    )

    def residuals(x):
        state[:] = x
        return decay(T, *x) - Y

    result = its.least_squares(residuals, np.ones(3), lambda x: operator)
    residuals(result.x + 0.1)
    with pytest.raises(ValueError, match="moved on"):
        its.covariance(result)
    residuals(result.x)
    assert_matches(its.covariance(result), *by_singular_values(decay_jacobian(result.x)))


def test_x_keeps_its_shape():
    covariance = its.covariance(its.least_squares(lambda x: 2 * x - 1, np.zeros((2, 3))))
    assert isinstance(covariance, LinearOperator) and covariance.T.shape == (6, 6)
    assert covariance.variances.shape == covariance.undetermined.shape == (2, 3)
    assert covariance.sample(4, 0).shape == (4, 2, 3) and covariance.sample(0).shape == (0, 2, 3)
    assert_array_equal(covariance.sample(4, 7), covariance.sample(4, np.random.default_rng(7)))
    assert covariance.blocks(np.zeros((0, 2), int)).shape == (0, 2, 2)
    assert_allclose(covariance.blocks([-1, 5]), np.full((2, 2), 0.25))
    assert covariance.eigenvalues is None and covariance.variance_errors is None


def test_a_result_that_is_no_success_draws_a_warning():
    result = its.least_squares(lambda x: decay(T, *x) - Y, [1, 9, 1], maxiter=1)
    with pytest.warns(scipy.optimize.OptimizeWarning, match="not a success.*maxiter") as caught:
        its.covariance(result)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: its.covariance(its.least_squares(lambda x: x * np.nan, [1.0])), ValueError, "no Jacobian"),
        (lambda: its.covariance(solved(np.eye(2), v=[np.ones(1)])), ValueError, "constraints"),
        (lambda: its.covariance(solved(np.eye(2)), rescale=True), ValueError, "more residuals"),
        (
            lambda: its.covariance(its.least_squares(lambda x: x - [-9, 9], 0.0, loss="huber"), rescale=True),
            ValueError,
            "within the scale",
        ),
        (lambda: its.covariance(solved(np.eye(2)), np.zeros(2)), ValueError, "its own x"),
        (lambda: its.covariance(solved(np.diag([1, np.nan]))), ValueError, "not finite in column 1"),
        (lambda: its.covariance(its.minimize(np.cos, [3.0], jac=lambda x: -np.sin(x))), TypeError, "hess"),
        (
            lambda: its.covariance(scipy.optimize.least_squares(lambda x: x - Y, 1, loss="cauchy")),
            ValueError,
            "loss",
        ),
        (lambda: its.covariance(len), TypeError, "source must be"),
        (lambda: its.covariance(np.cos, [3.0]), TypeError, "only a gradient"),
        (lambda: its.covariance(solved(np.eye(2)), rescale=0.05), TypeError, "True or False"),
        (lambda: its.covariance(solved(np.eye(2)), rescale=np.ones(2)), TypeError, "True or False"),
        (lambda: its.covariance(np.eye(2), prior=True), TypeError, "precision"),
        (lambda: its.covariance(np.eye(2)).blocks([[0, 1], [1]]), ValueError, "differ in length"),
        (lambda: its.covariance(solved(np.eye(2))).blocks([[0, 2]]), IndexError, "2 entries"),
        (lambda: its.covariance(solved(np.eye(2))).blocks([True, False]), TypeError, "integers"),
        (lambda: its.covariance(solved(np.eye(2))).sample(-1), ValueError, "count"),
        (lambda: pickle.dumps(its.covariance(solved(np.eye(2)))), TypeError, "Pickle its arrays"),
    ],
)
def test_refusals(call, error, words):
    with pytest.raises(error, match=words):
        call()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("loss", "outliers"),
    [
        (its.Loss("huber", 1.345), 0.0),
        (its.Loss("huber", 1.345), 0.1),
        (its.Loss("cauchy", 2.58), 0.1),
        (its.Loss("tukey", 4.7), 0.1),
        (its.Loss("cauchy", 3.0, block=2), 0.1),
    ],
)
def test_rescale_gives_the_scatter_of_robust_fits(loss, outliers):
    """Each unknown is the location of a sample of its own, so one fit shows how they scatter."""
    size, each, rng = 2000, 60, np.random.default_rng(0)
    wild = np.repeat(rng.random(size * each // loss.block) < outliers, loss.block)
    data = rng.standard_normal(size * each) * np.where(wild, 1e3, 1.0)
    matrix = sp.kron(np.ones((each, 1)), sp.eye_array(size), "csr")
    result = its.least_squares(lambda x: matrix @ x - data, np.zeros(size), matrix, loss=loss)
    variances = its.covariance(result, rescale=True).variances
    assert variances.mean() == pytest.approx(np.square(result.x).mean(), rel=0.08)


@pytest.mark.parametrize(("loss", "scale"), [("cauchy", 1), ("huber", 0.1)])
def test_rescale_says_when_a_loss_biases_it(loss, scale):
    data = np.random.default_rng(0).standard_normal(400)
    result = its.least_squares(lambda x: x - data, 0.0, loss=loss, f_scale=scale)
    with pytest.warns(scipy.optimize.OptimizeWarning, match="rescale is biased"):
        its.covariance(result, rescale=True)
    remedy = its.least_squares(lambda x: x - data, result.x, loss="truncated", f_scale=4)
    assert its.covariance(remedy, rescale=True).variances == pytest.approx(1 / 400, rel=0.1)

"""Fits that are declared linear, against dense solves and LSQR."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.fft import dct
from scipy.optimize import least_squares, lsq_linear
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsqr

import itrace_sparse as its


def blurred(size=1500):
    """An operator with no sparse matrix behind it, the data, and the least cost."""
    gains = np.exp(-np.square(np.fft.rfftfreq(size) / 0.1))

    def blur(v):
        return np.fft.irfft(gains * np.fft.rfft(v), size)

    operator = LinearOperator(
        (2 * size, size),
        lambda v: np.r_[blur(v), 0.03 * v],
        lambda u: blur(u[:size]) + 0.03 * u[size:],
        dtype=float,
    )
    data = np.r_[np.random.default_rng(0).normal(size=size), np.zeros(size)]
    best = np.fft.irfft(gains / (gains**2 + 0.03**2) * np.fft.rfft(data[:size]), size)
    return operator, data, np.square(operator @ best - data).sum() / 2


def fit(matrix, data, **options):
    return its.least_squares(lambda x: matrix @ x - data, np.zeros(matrix.shape[1]), matrix, **options)


@pytest.mark.parametrize(
    "form", [np.asarray, scipy.sparse.csr_array, scipy.sparse.coo_matrix, aslinearoperator]
)
@pytest.mark.parametrize(
    ("rows", "columns", "rank"), [(30, 5, 5), (500, 320, 320), (90, 70, 40), (20, 50, 20)]
)
def test_the_cost_is_that_of_a_dense_solve(form, rows, columns, rank):
    random = np.random.default_rng(0)
    matrix = random.normal(size=(rows, rank)) @ np.linalg.qr(random.normal(size=(columns, rank)))[0].T
    matrix, data = matrix * 10 ** random.uniform(-1, 1, columns), random.normal(size=rows)
    result = fit(form(matrix), data)
    assert result.success
    assert result.method == ("Levenberg-Marquardt" if result.preconditioner == "direct" else "linear solve")
    assert result.nit <= 4
    assert_allclose(matrix @ result.x, matrix @ np.linalg.lstsq(matrix, data)[0], atol=1e-4)


def test_one_krylov_run_does_it():
    operator, data, least = blurred()
    result = fit(operator, data)
    assert (result.success, result.nit) == (True, 1)
    assert result.cost == pytest.approx(least, rel=1e-7)
    fewer = lsqr(operator, data, atol=0, btol=0, iter_lim=int(result.nhev / 1.1))
    assert fewer[3] ** 2 / 2 > result.cost


def test_a_budget_keeps_the_step_so_far():
    operator, data, _ = blurred()
    result = fit(operator, data, maxhev=30)
    assert result.status is its.Status.MAX_PRODUCTS
    assert result.cost <= lsqr(operator, data, iter_lim=27)[3] ** 2 / 2


def test_a_tolerance_is_met_in_one_run():
    operator, data, _ = blurred()
    result = fit(operator, data, gtol=1e-9)
    assert (result.status, result.nit) == (its.Status.SUCCESS, 1)
    assert np.abs(operator.rmatvec(result.fun)).max() <= 1e-9


def test_a_finished_run_resumes_without_another_solve(tmp_path):
    operator, data, _ = blurred()
    first, second = (fit(operator, data, checkpoint=tmp_path / "run") for _ in range(2))
    assert second.success
    assert second.nhev == first.nhev
    assert_array_equal(second.x, first.x)


def scipys_cost(matrix, data, **options):
    tight = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}
    start = np.zeros(matrix.shape[1])
    return least_squares(lambda x: matrix @ x - data, start, lambda x: matrix, **tight, **options).cost


def test_bounds_and_losses_apply():
    random = np.random.default_rng(1)
    matrix, data = random.normal(size=(60, 20)), random.standard_cauchy(60)
    assert fit(matrix, data, bounds=(0, 1)).cost == pytest.approx(
        lsq_linear(matrix, data, (0, 1), "bvls").cost
    )
    undeclared = its.least_squares(lambda x: matrix @ x - data, np.zeros(20), lambda x: matrix, loss="huber")
    assert fit(matrix, data, loss="huber").cost == pytest.approx(undeclared.cost)
    assert undeclared.cost == pytest.approx(scipys_cost(matrix, data, loss="huber"))


@pytest.mark.parametrize("matrix", [np.eye(3), -np.eye(3), np.diag([0.0, 1, 1]), np.zeros((3, 3))])
def test_residuals_that_do_not_follow_the_matrix_are_refused(matrix):
    bend = 0.1 * (matrix == np.eye(3)).all()
    with pytest.raises(ValueError, match="says that the residuals are linear"):
        its.least_squares(lambda x: x + bend * x * x - 1, np.zeros(3), matrix)


@pytest.mark.parametrize(("size", "least"), [(10, 1e-6), (320, 1e-7)])
def test_a_lone_small_singular_value_is_found(size, least):
    random = np.random.default_rng(0)
    left, right = (np.linalg.qr(random.normal(size=(rows, size)))[0] for rows in (size + 100, size))
    matrix, data = (
        left * np.append(np.linspace(1, 2, size - 1), least) @ right,
        random.normal(size=size + 100),
    )
    result = fit(aslinearoperator(matrix), data)
    assert result.cost == pytest.approx(np.square(data - left @ (data @ left)).sum() / 2)


@pytest.mark.parametrize("options", [{}, {"loss": "huber"}, {"bounds": (-0.1, 0.1)}])
def test_an_operator_may_round_to_single_precision(options):
    random = np.random.default_rng(0)
    matrix, data = random.normal(size=(200, 50)).astype(np.float32), random.normal(size=200)
    operator = LinearOperator(
        matrix.shape, *(lambda v, m=m: (m @ v.astype(np.float32)).astype(float) for m in (matrix, matrix.T))
    )
    result = fit(operator, data, **options)
    assert result.success and result.cost == pytest.approx(fit(matrix.astype(float), data, **options).cost)
    assert result.cost == pytest.approx(scipys_cost(matrix.astype(float), data, **options))


def test_an_operator_that_linearises_itself_is_still_a_function():
    class Jacobian(LinearOperator):
        def __call__(self, x):
            self.slopes = np.exp(x)
            return self

        def _matvec(self, v):
            return self.slopes * v

        _rmatvec = _matvec

    assert_allclose(
        its.least_squares(lambda x: np.exp(x) - 2, np.zeros(3), Jacobian(float, (3, 3))).x, np.log(2)
    )


@pytest.mark.parametrize("noise", [0, 1e-5])
@pytest.mark.parametrize("seed", range(3))
def test_a_short_step_does_not_hold_back_a_long_one_along_a_soft_direction(seed, noise):
    random, size = np.random.default_rng(seed), 120
    left, right = (np.linalg.qr(random.normal(size=(rows, size)))[0] for rows in (size + 30, size))
    matrix = left * np.append(np.linspace(1, 2, size - 1), 1e-7) @ right
    data = matrix @ random.normal(size=size) + noise * random.normal(size=size + 30)
    result = fit(aslinearoperator(matrix), data, maxhev=1500)
    assert result.success
    least = np.square(data - left @ (data @ left)).sum() / 2
    assert result.cost == pytest.approx(least, rel=1e-6, abs=1e-24)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("size", [150, 300])
def test_what_the_krylov_run_has_missed_is_found_in_a_few_steps(size, seed):
    random, gains = np.random.default_rng(seed), np.append(np.geomspace(1, 0.1, size - 1), 1e-6)
    matrix = scipy.sparse.diags_array(gains, shape=(size + 20, size)) @ dct(np.eye(size), norm="ortho")
    data = matrix @ random.normal(size=size) + random.normal(size=size + 20)
    result = fit(aslinearoperator(matrix), data, preconditioner=None, x_scale=1.0, maxhev=800)
    assert result.success and result.cost == pytest.approx(data[size:] @ data[size:] / 2)

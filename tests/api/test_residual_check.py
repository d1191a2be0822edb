from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import Bounds
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import itrace_sparse as its

FORMS = {"dense": lambda a: a.toarray(), "sparse": sp.csc_array, "operator": aslinearoperator}
X = np.random.default_rng(0).normal(size=30)


def broyden(x):
    return (3 - np.sin(x)) * x + 1 - np.append(0, x[:-1]) - 2 * np.append(x[1:], 0)


def jacobian(x):
    ones = np.ones(x.size - 1)
    return sp.diags_array([-ones, 3 - np.sin(x) - x * np.cos(x), -2 * ones], offsets=[-1, 0, 1], format="csr")


def entry(row, column, value, size=30):
    return sp.csr_array(([value], ([row], [column])), (size, size))


def places(report):
    return [(found.row, found.column) for found in report.entries]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
@pytest.mark.parametrize("x", [X, 0 * X, 1e-12 * X, 1e3 * X], ids=["plain", "zero", "tiny", "large"])
def test_a_right_jacobian_passes_and_wrong_entries_are_named(form, scale, x):
    def check(error):
        return its.check_derivatives(
            lambda x: scale * broyden(x), x, lambda x: FORMS[form](scale * (jacobian(x) + error))
        )

    assert (report := check(0)).ok, report
    assert (report.entries, report.wrong_rows) == ((), 0)
    report = check(entry(4, 5, 2.0) + entry(4, 20, 0.5) + entry(17, 16, -0.3))
    assert not report.ok
    assert (places(report), report.wrong_rows) == ([(4, 5), (4, 20), (17, 16)], 2)
    assert_allclose(np.array(report.entries)[:, 2:] / scale, [[0, -2], [0.5, 0], [-1.3, -1]], atol=1e-4)
    assert "row 17, column 16: claimed" in str(report)


def test_calls_are_few_on_a_large_problem():
    size = 50_000
    x, fun = np.random.default_rng(1).normal(size=size), Mock(side_effect=broyden)
    for arguments, expected, most in [
        ({"jac": jacobian}, [], 25),
        ({"jac": lambda x: jacobian(x) + entry(7, 31_415, 1e-2, size)}, [(7, 31_415)], 80),
        ({"jac_sparsity": jacobian(x)}, [], 120),
        ({"jac_sparsity": jacobian(x) + entry(9_000, 9_001, 2.0, size)}, [(9_000, 9_001)], 200),
    ]:
        fun.reset_mock()
        report = its.check_derivatives(fun, x, **arguments)
        assert (report.ok, places(report)) == (not expected, expected)
        assert fun.call_count <= most
    fun.reset_mock()
    report = its.check_derivatives(fun, x, lambda x: -jacobian(x))
    assert (report.wrong_rows, len(report.entries)) == (size, 12)
    assert fun.call_count <= 250


def test_rmatvec_is_tested_against_matvec():
    def operator(x):
        return LinearOperator((30, 30), jacobian(x).dot, jacobian(x).dot)

    report = its.check_derivatives(broyden, X, operator)
    assert not report.ok
    assert report.gradient_error < 1e-6 < 1e-3 < report.symmetry_error
    assert "rmatvec is WRONG" in str(report)


def test_an_operator_may_follow_the_last_call_and_buffers_may_be_shared():
    last, buffer = np.empty(30), np.empty(30)

    def fun(x):
        last[:], buffer[:] = x, broyden(x)
        x[:] = np.nan
        return buffer

    def matrix():
        return jacobian(last) + entry(3, 3, 1e-2)

    operator = SimpleNamespace(shape=(30, 30), matvec=lambda v: matrix() @ v, rmatvec=lambda w: w @ matrix())
    assert places(its.check_derivatives(fun, X, lambda x: operator)) == [(3, 3)]


@pytest.mark.parametrize(
    "blur",
    [np.float32, lambda r: r + 1e8, lambda r: (r + 1e8) - 1e8, lambda r: r.round(7)],
    ids=["single", "offset", "cancelled", "rounded"],
)
def test_rounding_is_not_mistaken_for_an_error(blur):
    x = np.random.default_rng(2).normal(size=3000)
    assert (report := its.check_derivatives(lambda x: blur(broyden(x)), x, jacobian)).ok, report
    assert its.check_derivatives(lambda x: blur(broyden(x)), x, jac_sparsity=jacobian(x)).ok
    report = its.check_derivatives(
        lambda x: blur(broyden(x)), x, lambda x: jacobian(x) + entry(8, 9, 1, 3000)
    )
    assert (places(report), report.wrong_rows) == ([(8, 9)], 1)


def test_the_rounding_of_a_transform_is_no_entry():
    x = np.random.default_rng(5).normal(size=2**14)
    assert its.check_derivatives(
        lambda x: np.fft.irfft(np.fft.rfft(x**3)), x, jac_sparsity=sp.eye_array(x.size)
    ).ok


def test_noise_is_neither_passed_nor_blamed_on_an_entry():
    rng = np.random.default_rng(0)
    report = its.check_derivatives(lambda x: broyden(x) + rng.normal(size=30), X, jacobian)
    assert "could not be confirmed" in str(report)
    assert (report.ok, report.entries) == (False, ())


def test_slopes_that_vanish_and_narrow_peaks():
    assert its.check_derivatives(lambda x: np.append(x**3, 5), np.zeros(3), lambda x: np.zeros((4, 3))).ok
    times = np.linspace(995, 1005, 41)

    def peak(x):
        return x[0] * np.exp(-((times - x[1]) ** 2))

    def slopes(x, factor=2):
        return np.column_stack([peak(x) / x[0], factor * (times - x[1]) * peak(x)])

    assert (report := its.check_derivatives(peak, [2, 1000.1], slopes)).ok, report
    assert {j for _, j in places(its.check_derivatives(peak, [2, 1000.1], lambda x: slopes(x, 1)))} == {1}


def test_a_missing_column_is_named():
    pattern = jacobian(X).toarray()
    pattern[:, 7] = 0
    report = its.check_derivatives(broyden, X, jac_sparsity=pattern)
    assert (report.ok, report.wrong_rows) == (False, 3)
    assert_allclose(report.entries, [(i, 7, 0, jacobian(X)[i, 7]) for i in (6, 7, 8)], rtol=1e-5)
    assert "column 7" in str(report)


@pytest.mark.parametrize("options", [{}, {"gtol": 1e-8}, {"ftol": 1e-8, "bounds": (0, 9)}])
def test_a_fit_refuses_an_empty_column_only_if_its_variable_matters(options):
    def residuals(x):
        return np.delete(x**2 - 4, [2, 11])

    pattern, start = np.delete(np.eye(12), [2, 11], axis=0), np.full(12, 9.0)
    expected = np.where(pattern.any(axis=0), 2.0, 9.0)
    assert_allclose(its.least_squares(residuals, start, jac_sparsity=pattern, **options).x, expected)
    pattern[:, 7], expected[7] = 0, 9.0
    with pytest.raises(ValueError, match="Column 7 of jac_sparsity"):
        its.least_squares(residuals, start, jac_sparsity=pattern, **options)
    held = options | {"bounds": (np.where(np.arange(12) == 7, 9, 0), 9)}
    assert_allclose(its.least_squares(residuals, start, jac_sparsity=pattern, **held).x, expected, 1e-4)


@pytest.mark.parametrize("seed", range(15))
def test_any_entry_that_a_random_pattern_lacks_is_found(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(60, 80)) * (rng.random((60, 80)) < 0.06)
    x, pattern = rng.normal(size=80), matrix != 0
    assert its.check_derivatives(lambda x: np.sinh(matrix @ x), x, "3-point", jac_sparsity=pattern).ok
    lacking = rng.permutation(np.argwhere(pattern))[:3]
    pattern[*lacking.T] = False
    report = its.check_derivatives(lambda x: np.sinh(matrix @ x), x, jac_sparsity=pattern)
    assert places(report) == sorted(map(tuple, lacking))
    assert report.wrong_rows == len(set(lacking[:, 0]))


@pytest.mark.parametrize("small", [0.0, 1e-12])
def test_entries_that_vanish_at_x_are_found(small):
    x = np.array([1.0, small, small, small])
    report = its.check_derivatives(lambda x: x + np.eye(4)[0] * x[1:].prod(), x, jac_sparsity=np.eye(4))
    assert places(report) == [(0, 1), (0, 2), (0, 3)]
    assert "not at x" in str(report)


def test_dense_rows_cost_no_calls_and_long_ones_are_owned_up_to():
    x, fun = np.ones(5000), Mock(side_effect=lambda x: np.append(x, [x.sum(), x[1:].sum()]))
    pattern = sp.vstack([sp.eye_array(5000), sp.csr_array(np.triu(np.ones((2, 5000))))])
    report = its.check_derivatives(fun, x, jac_sparsity=pattern)
    assert report.ok
    assert "1 of 5,002 rows were not fully tested" in str(report)
    assert fun.call_count < 50


@pytest.mark.parametrize(
    "bounds", [([0, 1, 2], [1e-3, 5, 2]), Bounds([0, 1, 2], [1e-3, 5, 2]), [(0, 1e-3), (1, 5), (2, 2)]]
)
def test_bounds_and_args(bounds):
    def fun(x, power):
        assert (x >= [0, 1, 2]).all() and (x <= [1e-3, 5, 2]).all()
        return x**power + [x[1], 0, 0]

    for given in ({"jac": lambda x, power: np.diag(power * x ** (power - 1))}, {"jac_sparsity": np.eye(3)}):
        report = its.check_derivatives(fun, [-1, 5, 2], args=(1.5,), bounds=bounds, **given)
        assert_allclose(report.entries, [(0, 1, 0, 1)], atol=1e-5)


def test_two_lists_are_the_sides_for_residuals():
    fun = Mock(side_effect=np.log)
    assert its.check_derivatives(fun, [3.0, 3.0], lambda x: np.diag(1 / x), bounds=([1, 2], [5, 6])).ok
    assert_allclose(fun.call_args.args[0], 3, rtol=0.05)


def test_shaped_unknowns_and_a_domain_that_ends_nearby():
    def fun(x):
        assert x.shape == (2, 2)
        if (x > 1.001).any():
            raise its.EvaluationError
        return x**2

    x = np.array([[1.0, 0.5], [0.3, 0.9]])
    report = its.check_derivatives(fun, x, lambda x: np.diag(2 * x.ravel()), jac_sparsity=np.eye(4))
    assert report.ok, report


def test_telling_f_from_residuals_costs_no_call():
    fun = Mock(side_effect=lambda x: x @ x)
    assert "gradient is right" in str(its.check_derivatives(fun, X, lambda x: 2 * x))
    assert fun.call_count == 3


@pytest.mark.parametrize(
    ("fun", "arguments", "words"),
    [
        (broyden, {"jac_sparsity": np.eye(3)}, "jac_sparsity has shape"),
        (broyden, {"jac": lambda x: np.eye(3)}, r"\(jac\) has shape"),
        (broyden, {"jac": lambda x: entry(2, 2, np.nan)}, "not finite in row 2"),
        (broyden, {"jac_sparsity": np.eye(30), "hess": np.eye(30)}, "no hess"),
        (lambda x: x + np.inf, {"jac": jacobian}, "fun is not finite"),
    ],
)
def test_mistakes_are_refused(fun, arguments, words):
    with pytest.raises(ValueError, match=words):
        its.check_derivatives(fun, X, **arguments)


def test_small_variables_do_not_drown_a_wrong_column():
    units, matrix = np.geomspace(1e-6, 1e6, 12), np.random.default_rng(0).normal(size=(20, 12))
    wrong = np.where(np.arange(12) == 11, 2, 1) * units
    report = its.check_derivatives(
        lambda x: np.sin(matrix @ (units * x)),
        1 / units,
        lambda x: np.cos(matrix @ (units * x))[:, None] * matrix * wrong,
    )
    assert not report.ok
    assert 11 in {entry.column for entry in report.entries}

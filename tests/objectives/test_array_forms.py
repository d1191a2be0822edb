"""The forms in which users hand over arrays, through every route."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from helpers import operator, problem, rosenbrock, square
from numpy.testing import assert_allclose, assert_array_equal
from routes import every_route
from scipy.sparse.linalg import aslinearoperator

import itrace_sparse as its


def wide_indices(matrix):
    matrix = scipy.sparse.csr_array(matrix)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    return matrix


@every_route
def test_hessian_forms(route):
    formats = ("csr", "csc", "coo", "bsr", "dia", "lil", "dok")
    forms = [getattr(scipy.sparse, f"{name}_{kind}") for name in formats for kind in ("array", "matrix")]
    forms += [wide_indices, np.ndarray.tolist, np.float32, np.asfortranarray, lambda m: m.view(np.matrix)]
    if route.uses_products:
        forms += [aslinearoperator, lambda m: operator(3, m.dot)]
    case = square([1.0, 2, 4], centre=3)
    expected = route(case).x
    for form in forms:
        case.hess = lambda x, form=form: form(2 * np.eye(3, dtype=int))
        assert_array_equal(route(case).x, expected)


@every_route
@pytest.mark.parametrize("habit", ["refills", "overwrites", "returns its argument"])
def test_shared_buffers(route, habit):
    clean, buffer = rosenbrock([-1.2, 1, 0.5]), np.empty(3)

    def careless(function):
        def call(x):
            result = function(x.copy())
            if habit == "overwrites":
                x[:] = np.nan
                return result
            target = buffer if habit == "refills" else x
            target[:] = result
            return target if np.ndim(result) else target[:1]

        return call

    def wrapped(wrap):
        def hess(x):
            matrix = clean.hess(x)
            x[:] = np.nan
            return operator(3, wrap(matrix.dot)) if route.uses_products else matrix

        options = {}
        if callable(route.options(3).get("preconditioner")):
            options["preconditioner"] = wrap(lambda r: r * [1, 2, 3])
        if "metric" in route.options(3):
            options["metric"] = its.Metric(wrap(lambda v: v * [1, 2, 4]), wrap(lambda r: r / [1, 2, 4]))
        case, points = problem(wrap(clean.fun), wrap(clean.jac), hess, clean.x0), []
        result = route(case, callback=points.append, **options)
        assert_array_equal(case.x0, clean.x0)
        return np.array([*points, result.jac])

    assert_array_equal(wrapped(careless), wrapped(lambda function: function))


def read_only(array):
    array = np.array(array, float)
    array.flags.writeable = False
    return array


ARRAY_FORMS = [list, read_only, lambda a: np.repeat(a, 2)[::2], np.float32]


@every_route
@pytest.mark.parametrize("form", [*ARRAY_FORMS, lambda a: np.reshape(a, (-1, 1))])
def test_array_forms_of_outputs(route, form):
    clean = rosenbrock()

    def hess(x):
        return operator(2, lambda v: form(clean.hess(x) @ v)) if route.uses_products else clean.hess(x)

    result = route(problem(lambda x: form([clean.fun(x)]), lambda x: form(clean.jac(x)), hess, clean.x0))
    assert result.success
    assert_allclose(result.x, 1, atol=1e-6)
    assert (result.x.shape, result.jac.shape, result.x.dtype, type(result.fun)) == (
        (2,),
        (2,),
        np.float64,
        float,
    )


@every_route
@pytest.mark.parametrize("form", [*ARRAY_FORMS, np.int8, tuple])
def test_array_forms_of_the_start(route, form):
    case = rosenbrock([-1, 2])
    expected = route(case).x
    case.x0 = form([-1, 2])
    assert_array_equal(route(case).x, expected)


@every_route
@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"x0": np.array([1j, 1])}, "x0 is complex"),
        ({"x0": np.array([])}, "x0 is empty"),
        ({"x0": np.array([1, np.nan])}, r"x0\[1\] is NaN"),
        ({"jac": lambda x: np.ones(3)}, r"jac.*\(3,\).*length 2"),
        ({"jac": lambda x: None}, "jac.*NoneType"),
        ({"fun": lambda x: x}, "fun.*one number"),
        ({"fun": lambda x: 1j}, "fun is complex"),
        ({"hess": lambda x: np.eye(3)}, r"Hessian.*\(3, 3\).*\(2, 2\)"),
    ],
)
def test_wrong_forms(route, changes, words):
    case = rosenbrock()
    vars(case).update(changes)
    with pytest.raises((TypeError, ValueError), match=words):
        route(case)

"""Kinds of input that break other solvers, through every front door, method and subspace."""

import gc
import weakref
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from helpers import problem, quadratic, quartic, rosenbrock, separable
from numpy.testing import assert_allclose, assert_array_equal
from routes import every_route, one_door, product_routes, routes
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import itrace_sparse as its

Status = its.Status


def square(x0, centre=0.0):
    return separable(lambda x: (x - centre) ** 2, lambda x: 2 * (x - centre), lambda x: 2, x0)


def hyperbola(x0):
    return separable(
        lambda x: np.hypot(1, x), lambda x: x / np.hypot(1, x), lambda x: np.hypot(1, x) ** -3, x0
    )


def operator(size, matvec):
    return SimpleNamespace(shape=(size, size), matvec=matvec)


def radius(value):
    return {"parameters": its.Parameters(initial_radius=value)}


@every_route
@pytest.mark.parametrize("failure", [np.nan, np.inf, -np.inf, its.EvaluationError])
def test_trial_outside_the_domain(route, failure):
    outside = []

    def fun(x):
        if x[0] > 0:
            return x[0] - np.log(x[0])
        outside.append(x)
        if failure is its.EvaluationError:
            raise failure
        return failure

    def inside(derivative):
        return lambda x: derivative(x) if x[0] > 0 else pytest.fail("a derivative was asked for outside")

    result = route(problem(fun, inside(lambda x: 1 - 1 / x), inside(lambda x: np.diag(x**-2)), 10))
    assert outside
    assert result.success
    assert_allclose(result.x, 1)


@every_route
def test_gradient_that_fails_at_a_trial(route):
    case = square(5.0, centre=1)
    failed, jac = [], case.jac
    case.jac = lambda x: jac(x) if failed or x[0] == 5 else failed.append(x) or [np.nan]
    assert_allclose(route(case).x, 1)


@every_route
@pytest.mark.parametrize("name", ["fun", "jac", "hess"])
@pytest.mark.parametrize("error", [KeyError, KeyboardInterrupt])
def test_other_exceptions_propagate_with_the_last_point(route, name, error):
    case, points = rosenbrock(), []
    original = getattr(case, name)

    def failing(x):
        if len(points) == 4:
            raise error
        return original(x)

    setattr(case, name, failing)
    with pytest.raises(error) as caught:
        route(case, callback=points.append)
    assert_array_equal(caught.value.partial_result.x, points[-1])


@every_route
@pytest.mark.parametrize(("value", "slope", "culprit"), [(np.nan, 0.0, "fun"), (1.0, np.nan, "jac")])
def test_start_that_is_not_finite(route, value, slope, culprit):
    result = route(problem(lambda x: value, lambda x: [slope], lambda x: [[1.0]], 1))
    assert (result.success, result.status) == (False, Status.NOT_FINITE)
    assert culprit in result.message


@every_route
def test_product_that_turns_nan(route):
    case, calls = rosenbrock(), []
    hess = case.hess

    def spoil(result):
        calls.append(1)
        return result * (np.nan if len(calls) > 1 else 1)

    case.hess = lambda x: operator(2, lambda v: spoil(hess(x) @ v)) if route.uses_products else spoil(hess(x))
    result = route(case)
    assert (result.status, len(calls)) == (Status.BAD_HESSIAN, 2)
    assert "not finite" in result.message


@every_route
def test_product_that_is_not_symmetric(route):
    case = square([1.0, 2.0])
    case.hess = lambda x: np.array([[1.0, 10], [-10, 1]])
    result = route(case)
    assert result.status is Status.BAD_HESSIAN
    assert "not symmetric" in result.message
    assert result.nhev <= 4


@every_route
@pytest.mark.parametrize(
    "wrong", [lambda x: -2 * x, lambda x: 2 * (x - 5), lambda x: 2 * x + 1, lambda x: 0 * x - 1]
)
def test_wrong_gradient(route, wrong):
    case = square(1.0)
    case.jac = wrong
    result = route(case)
    if wrong(np.array(-0.5)) == 0 and result.success:  # a first step to the false root lowers f too
        assert_allclose(result.x, -0.5)
        return
    assert result.status is Status.NO_PROGRESS
    assert "check_derivatives" in result.message
    assert result.nfev < 150


@every_route
@pytest.mark.parametrize("factor", [1e20, 1e6])
def test_hessian_far_too_large_is_no_success(route, factor):
    case = square([1.0, 2.0], centre=3)
    case.hess = lambda x: factor * np.eye(2)
    assert not route(case, maxiter=100).success


@every_route
@pytest.mark.parametrize(
    "case",
    [
        separable(lambda x: -x * x, lambda x: -2 * x, lambda x: -2, [1.0, 2.0]),
        problem(lambda x: x[0], lambda x: [1, 0], lambda x: np.zeros((2, 2)), [0, 0]),
        separable(lambda x: -np.log(x), lambda x: -1 / x, lambda x: x**-2, [1.0]),
    ],
)
def test_unbounded(route, case):
    result = route(case)
    assert result.status is Status.UNBOUNDED
    assert result.nit < 100


@every_route
def test_rounding_floor(route):
    cosine = separable(np.cos, lambda x: -np.sin(x), lambda x: -np.cos(x), 3.0)
    for gtol in (1e-14, 0):
        result = route(cosine, gtol=gtol)
        assert result.status is (Status.SUCCESS if gtol else Status.ROUNDING_LIMIT)
        assert_allclose(result.x, np.pi, rtol=4e-15)
    for offset in (1e12, 1e20):
        result = route(rosenbrock(offset=offset))
        assert result.success
        assert_allclose(result.x, 1, atol=1e-6)


@every_route
@pytest.mark.parametrize("noise", ["cancellation", "solver"])
def test_noise_beyond_the_precision_of_f(route, noise):
    case = quartic(3)
    clean, expected = case.fun, route(case).x
    case.fun = {
        "cancellation": lambda x: (clean(x) + 1e7) - 1e7,
        "solver": lambda x: clean(x) * (1 + 1e-9 * np.sin(1e13 * x.sum())),
    }[noise]
    result = route(case, gtol=1e-12)
    assert result.status is Status.SUCCESS
    assert_allclose(result.x, expected, atol=1e-7)


@every_route
def test_units(route):
    usual = route(rosenbrock())
    for scale in (1e-12, 1e12):
        result = route(rosenbrock(scale=scale))
        assert result.success
        assert_allclose(result.x, 1, atol=1e-8)
        assert abs(result.nfev - usual.nfev) <= 3
    far, near = route(square(0.0, centre=1e6)), route(square(0.0, centre=1))
    assert far.success
    assert_allclose(far.x, 1e6)
    assert abs(far.nfev - near.nfev) <= 1


@every_route
def test_steep_start(route):
    case = separable(
        lambda x: x**12 + (x - 1) ** 2, lambda x: 12 * x**11 + 2 * (x - 1), lambda x: 132 * x**10 + 2, 50.0
    )
    result = route(case)
    assert result.success
    assert_allclose(result.x, scipy.optimize.brentq(case.jac, 0, 1))


@every_route
def test_soft_direction_behind_a_stiff_one(route):
    weights, centre = np.array([1e12, 1.0]), np.array([np.pi, 5.0])
    result = route(
        separable(
            lambda x: weights * (x - centre) ** 2,
            lambda x: 2 * weights * (x - centre),
            lambda x: 2 * weights,
            [50, 4],
        )
    )
    assert result.success
    assert_allclose(result.x, centre)


@every_route
def test_offset_variables_are_no_early_success(route):
    assert_allclose(route(square(1e9, centre=1e9 + 5)).x - 1e9, 5, atol=1e-3)


@every_route
def test_degenerate_minimum(route):
    jacobian = np.array([[1.0, 1, 0], [2, 2, 0]])
    case = quadratic(jacobian.T @ jacobian, -jacobian.T @ [3, 5])
    case.x0 = np.array([0.0, 0, 7])
    result = route(case)
    assert result.success
    assert (result.x[:2].sum(), result.x[2]) == (pytest.approx(2.6), 7)


@every_route
def test_tiny_start(route):
    assert_allclose(route(square(1e-9, centre=3)).x, 3)


@every_route
def test_equal_value_after_a_step(route):
    result = route(hyperbola(1.0), **radius(2))
    assert result.success
    assert_allclose(result.x, 0, atol=1e-8)


@every_route
@pytest.mark.parametrize("tolerance", [{}, {"gtol": 0}, {"rtol": 1e-6}])
def test_start_at_the_solution(route, tolerance):
    result = route(square(0.0), **tolerance)
    assert (result.success, result.nit, result.nfev, result.fun, result.optimality) == (True, 0, 1, 0, 0)
    assert result.keys() == route(square(1.0), **tolerance).keys()


@every_route
@pytest.mark.parametrize(
    "make", [rosenbrock, lambda: quartic(0), lambda: quartic(1), lambda: hyperbola([3.0, 1])]
)
@pytest.mark.parametrize("tolerance", [{}, {"gtol": 1e-6}])
def test_restart_from_a_result(route, make, tolerance):
    case = make()
    case.x0 = route(case, **tolerance).x
    result = route(case, **tolerance)
    assert result.success
    # A minimiser at exactly zero has no scale of its own, beside which a step could be negligible.
    assert result.nit == 0 or (np.abs(case.x0).max() < 1e-12 and result.nit <= 6)


@every_route
@pytest.mark.parametrize(
    ("case", "lowest"),
    [
        (separable(np.cos, lambda x: -np.sin(x), lambda x: -np.cos(x), [0, 0]), -2),
        (
            problem(
                lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2,
                lambda x: [2 * x[0], 4 * x[1] * (x[1] ** 2 - 1)],
                lambda x: np.diag([2, 12 * x[1] ** 2 - 4]),
                [1, 0],
            ),
            0,
        ),
    ],
)
def test_saddle(route, case, lowest):
    assert "first-order" in route(case).message
    result = route(case, second_order=True)
    assert result.success
    assert result.fun == pytest.approx(lowest, abs=1e-12)
    assert result.min_curvature > 0.4


def exact_step(route, hessian, gradient, length, **options):
    tight = its.Parameters(
        scale_free=False,
        initial_radius=length,
        initial_sigma=1e9,
        quadratic_residual=1e-14,
        relative_residual=1e-14,
    )
    result = route(quadratic(np.array(hessian, float), gradient), maxiter=1, parameters=tight, **options)
    return result.x, result.history["multiplier"][1], result.fun


trust_regions = routes(lambda route: route.method != "arc" and route.subspace in ("plain", "shifted"))


@trust_regions
def test_breakdown(route):
    identity = {"metric": "euclidean", "preconditioner": np.eye(3)} if route.subspace == "shifted" else {}
    step, multiplier, model = exact_step(route, np.diag([0, -20, 0]), [1, 0, -1], 1.0, **identity)
    if route.uses_products:
        assert_allclose([*step, multiplier], np.array([-1, 0, 1, 2]) / np.sqrt(2))
    else:
        assert_allclose([multiplier, model], [20, -10.05])


@trust_regions
def test_singular_hessian(route):
    step, multiplier, _ = exact_step(route, np.ones((2, 2)), [1, 1], 0.1, metric="euclidean")
    assert_allclose([*step, multiplier], [-0.1 / np.sqrt(2)] * 2 + [10 * np.sqrt(2) - 2])


@routes(lambda route: route.method != "arc" and route.subspace != "plain")
def test_mixed_norms(route):
    weights = np.array([100.0, 1])
    norm = (
        {"preconditioner": np.diag(1 / weights)}
        if route.subspace == "preconditioned"
        else {"metric": weights}
    )
    step, multiplier, _ = exact_step(route, np.eye(2), [10, 1], 0.1, **norm)
    assert weights @ step**2 == pytest.approx(0.01)
    assert_allclose((1 + multiplier * weights) * step, [-10, -1])


@routes(lambda route: route.subspace in ("preconditioned", "shifted"))
@pytest.mark.parametrize("gradient", [[1, 2], [1, 1], [2, 1]])
def test_indefinite_preconditioner(route, gradient):
    result = route(quadratic(np.eye(2), gradient), preconditioner=np.diag([1.0, -1]))
    assert (result.success, result.status) == (False, Status.BAD_PRECONDITIONER)
    assert "not positive definite" in result.message


@routes(lambda route: route.subspace in ("metric", "shifted"))
def test_mesh_dependence(route):
    counts = set()
    for size in (10, 100, 1000):
        widths = np.diff(np.linspace(0, 1, size) ** 3)
        bands = [widths / 6, (np.append(widths, 0) + np.append(0, widths)) / 3, widths / 6]
        mass = scipy.sparse.diags_array(bands, offsets=[-1, 0, 1], format="csr")
        jacobi = {"preconditioner": "jacobi"} if route.subspace == "shifted" else {}
        result = route(quadratic(mass, -mass.sum(axis=1)), metric=mass, gtol=1e-8, **jacobi)
        assert result.success
        counts.add(result.nit)
    assert len(counts) == 1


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

        options = (
            {"preconditioner": wrap(lambda r: r * [1, 2, 3])} if "preconditioner" in route.options(3) else {}
        )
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


@product_routes
@pytest.mark.parametrize("scheme", ["2-point", "3-point"])
def test_differences_of_a_single_precision_gradient(route, scheme):
    clean = rosenbrock()
    result = route(
        problem(lambda x: clean.fun(np.float32(x)), lambda x: clean.jac(np.float32(x)), scheme, clean.x0)
    )
    assert result.success
    assert_allclose(result.x, 1, atol=1e-3)


@product_routes
@pytest.mark.parametrize("x0", [1e-9, 1e-30, 0.0])
def test_differences_from_a_tiny_start(route, x0):
    case = square(x0, centre=3)
    case.hess = "2-point"
    result = route(case)
    assert_allclose(result.x, 3)
    assert result.nit <= 8


@every_route
@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"x0": np.array([1j, 1])}, "x0 is complex"),
        ({"x0": np.array([])}, "x0 is empty"),
        ({"x0": np.array([1, np.nan])}, r"x0\[1\] is NaN"),
        ({"x0": np.ones((2, 1))}, "x0.*(vector|one dimension)"),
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


@product_routes
@pytest.mark.parametrize("scheme", [None, "2-point", "3-point", "cs"])
def test_counters(route, scheme):
    clean, calls = rosenbrock(), []

    def counted(name, function):
        return lambda x: calls.append(name) or function(x)

    def hess(x):
        return LinearOperator((2, 2), counted("product", clean.hess(x).dot), dtype=float)

    result = route(problem(counted("fun", clean.fun), counted("jac", clean.jac), scheme or hess, clean.x0))
    assert (result.nfev, result.njev) == (calls.count("fun"), calls.count("jac"))
    assert scheme or result.nhev == calls.count("product")


class Adjoint:
    """Like an adjoint code, it differentiates wherever it was last evaluated, and only hess puts it back."""

    def __init__(self, clean, matrix=False):
        self.clean, self.x0, self.matrix, self.log = clean, clean.x0, matrix, []

    def fun(self, x):
        self.log.append("fun")
        self.point = x.copy()
        return self.clean.fun(x)

    def jac(self, x):
        assert self.log[-1] == "fun"
        self.log.append("jac")
        return self.clean.jac(self.point)

    def hess(self, x):
        self.log.append("hess")
        self.point = x.copy()
        return (
            self.clean.hess(x) if self.matrix else operator(x.size, lambda v: self.clean.hess(self.point) @ v)
        )


@every_route
@pytest.mark.parametrize("clean", [hyperbola(2.0), hyperbola(np.linspace(2, 9, 12)), quartic(2)])
@pytest.mark.parametrize("options", [{}, {"max_memory": 0}, {"parameters": its.Parameters.paper(3)}])
def test_hidden_point(route, clean, options):
    options = radius(100) | options
    result, expected = route(Adjoint(clean, not route.uses_products), **options), route(clean, **options)
    assert_array_equal(result.history["fun"], expected.history["fun"])
    assert result.success


@product_routes
def test_hidden_point_with_differences(route):
    case = Adjoint(rosenbrock())
    case.hess = "2-point"
    assert_allclose(route(case).x, 1)


@every_route
def test_old_hessians_are_freed(route):
    case, made, most_alive = rosenbrock(np.full(40, -1.0)), [], 0
    dense = case.hess

    def hess(x):
        nonlocal most_alive
        most_alive = max(most_alive, sum(reference() is not None for reference in made))
        matrix = dense(x)
        made.append(weakref.ref(matrix))
        return operator(40, matrix.dot) if route.uses_products else matrix

    case.hess = hess
    gc.disable()
    try:
        assert route(case, maxiter=50).nit == 50
        assert most_alive <= 1
        assert all(reference() is None for reference in made)
    finally:
        gc.enable()


def rescaled(case, scales):
    scales = np.array(scales)
    return problem(
        lambda x: case.fun(x / scales),
        lambda x: case.jac(x / scales) / scales,
        lambda x: case.hess(x / scales) / np.outer(scales, scales),
        case.x0 * scales,
    )


def quartic_bowl(x0):
    return separable(
        lambda x: (x - 1) ** 4 + (x - 1) ** 2,
        lambda x: 4 * (x - 1) ** 3 + 2 * (x - 1),
        lambda x: 12 * (x - 1) ** 2 + 2,
        x0,
    )


@one_door
@pytest.mark.parametrize("hess", ["exact", scipy.optimize.BFGS, scipy.optimize.SR1])
@pytest.mark.parametrize(
    ("case", "scales"),
    [
        (rosenbrock(), [1e6, 1e-6]),
        (rosenbrock(), [1e4, 1e-4]),
        (square([2.0, -1], centre=1), [1e-5, 1]),
        (quartic_bowl([1, 1000]), [1e9, 1e-6]),
        (quartic_bowl(1e15), [1]),
        (square(np.full(200, 2.0), centre=1), [3e6, *np.linspace(1, 2, 199)]),
    ],
)
def test_bad_scaling_may_fail_but_is_never_a_false_success(route, hess, case, scales):
    case = rescaled(case, scales)
    case.hess = case.hess if hess == "exact" else hess()
    result = route(case, maxiter=200)
    assert not result.success or np.allclose(result.x / scales, 1, atol=1e-4)


@one_door
def test_a_start_two_hundred_orders_too_steep(route):
    case = separable(lambda x: np.exp(x) - 2 * x, lambda x: np.exp(x) - 2, np.exp, 500.0)
    assert_allclose(route(case).x, np.log(2))


@one_door
@pytest.mark.parametrize("parameters", [its.Parameters(initial_radius=1), its.Parameters.paper(2)])
def test_a_step_of_one_period_is_no_decrease(route, parameters):
    k = 2 * np.pi
    case = separable(
        lambda x: 100 - 0.05 * np.sin(k * x),
        lambda x: -0.05 * k * np.cos(k * x),
        lambda x: 0.05 * k * k * np.sin(k * x),
        0,
    )
    assert route(case, parameters=parameters, maxiter=1).fun < 100


def test_second_order_sees_a_soft_saddle_and_refuses_quasi_newton():
    case = problem(
        lambda x: 1e10 * x[0] ** 2 + (x[1] ** 2 - 1) ** 2,
        lambda x: [2e10 * x[0], 4 * x[1] * (x[1] ** 2 - 1)],
        lambda x: np.diag([2e10, 12 * x[1] ** 2 - 4]),
        [1, 0],
    )
    assert its.solve(case, second_order=True).fun < 1e-12
    case.hess = scipy.optimize.BFGS()
    with pytest.raises(ValueError, match="2-point"):
        its.solve(case, second_order=True)

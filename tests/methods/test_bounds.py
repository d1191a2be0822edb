"""Minimisation in a box, against planted answers and the first-order conditions. No call may leave it."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special
from boxes import Fenced, indefinite_quadratic, planted_quadratic
from helpers import quartic, rosenbrock
from numpy.testing import assert_allclose, assert_array_equal
from routes import every_route, one_door
from scipy.optimize import Bounds, rosen, rosen_der, rosen_hess

import itrace_problems
import itrace_sparse as its


def mass(size):
    return scipy.sparse.diags_array([1 / 6, 2 / 3, 1 / 6], offsets=[-1, 0, 1], shape=(size, size))


WAYS = {
    "default": lambda size: {},
    "tolerance": lambda size: {"rtol": 1e-10},
    "arc": lambda size: {"method": "arc"},
    "trace": lambda size: {"method": "trace", "metric": mass(size)},
    "paper": lambda size: {"parameters": its.Parameters.paper(2), "gtol": 1e-10},
    "mass": lambda size: {"metric": mass(size)},
    "actions": lambda size: {"metric": its.Metric(lambda u: 3 * u, lambda r: r / 3)},
    "direct": lambda size: {"preconditioner": "direct"},
    "jacobi": lambda size: {"preconditioner": "jacobi"},
    "amg and mass": lambda size: {"preconditioner": "amg", "metric": mass(size)},
    "user": lambda size: {"preconditioner": lambda r: r * np.linspace(2, 1, size)},
    "second order": lambda size: {"second_order": True},
}
ways = pytest.mark.parametrize("way", WAYS)


def separable(value, slope, curvature, x0, lower, upper):
    def quiet(function):
        return np.errstate(all="ignore")(function)

    matrix = quiet(lambda x: scipy.sparse.diags_array(curvature(x) + 0 * x))
    hess = matrix if callable(curvature) else curvature
    return Fenced(quiet(lambda x: np.sum(value(x))), quiet(slope), hess, x0, lower, upper)


@ways
@pytest.mark.parametrize("size", [2, 9, 70])
def test_convex_quadratics_end_on_their_planted_answers(way, size):
    for seed in range(2):
        case = planted_quadratic(seed, size)
        result = its.solve(case, **WAYS[way](size))
        assert result.success
        assert_allclose(result.x, case.answer, atol=1e-6)
        held = case.multipliers != 0
        assert_array_equal(result.x[held], case.answer[held])
        assert_array_equal(result.active_mask[held], -np.sign(case.multipliers[held]))


@ways
@pytest.mark.parametrize("size", [3, 60])
def test_indefinite_quadratics_meet_their_conditions(way, size):
    case = indefinite_quadratic(size, size)
    result = its.solve(case, **WAYS[way](size))
    assert result.success and np.abs(case.projected_gradient(result.x)).max() < 1e-7
    free = result.active_mask == 0
    assert np.linalg.eigvalsh(case.hess(result.x)[np.ix_(free, free)]).min(initial=0) >= 0
    assert (np.diff(result.history["fun"]) <= 1e-13).all()


@pytest.mark.parametrize("options", [{}, {"method": "arc"}, {"preconditioner": "jacobi"}])
@pytest.mark.parametrize("size", [30, 70])
def test_curvature_that_bounds_cut_off_does_not_damp_the_rest(size, options):
    for seed in range(4):
        result = its.solve(quartic(seed, size), bounds=(-0.4, None), **options)
        assert result.success and result.nit <= 30


@pytest.mark.parametrize("size", [10, 70])
def test_ill_conditioning_costs_few_iterations(size):
    for seed in range(3):
        result = its.solve(planted_quadratic(seed, size, condition=1e8))
        assert result.success and result.fun < 1 + 1e-10 and result.nit <= 10


@pytest.mark.parametrize("hess", ["2-point", "3-point", "cs", scipy.optimize.BFGS])
@pytest.mark.parametrize("size", [6, 60])
def test_differences_stay_inside(hess, size):
    case = planted_quadratic(1, size, condition=30)
    case.hess = hess if isinstance(hess, str) else hess()
    result = its.solve(case, gtol=1e-8)
    assert result.success
    assert_allclose(result.x, case.answer, atol=1e-6)


@every_route
def test_a_curved_valley_ends_on_its_bound(route):
    case = Fenced(rosen, rosen_der, rosen_hess, [-3.0, 1.0], [-1.2, -np.inf], [0.5, np.inf])
    options = route.options(2)
    if route.door == "solve":
        result = its.solve(case, **options)
    else:
        arguments = {"jac": case.jac, "hess": case.hess, "bounds": [(-1.2, 0.5), (None, None)]}
        if route.door == "minimize":
            result = its.minimize(case.fun, case.x0, **arguments, **options)
        else:
            result = scipy.optimize.minimize(
                case.fun, case.x0, method=its.itrace, **arguments, options=options
            )
    assert result.success and result.x[0] == 0.5 and result.x[1] == pytest.approx(0.25)
    assert_array_equal(result.active_mask, [1, 0])
    assert result.jac[0] == pytest.approx(-1)


@one_door
def test_bounds_out_of_reach_change_nothing(route):
    case = quartic(3)
    free, infinite, far = (
        route(case, bounds=Bounds(-limit, limit) if limit else None) for limit in (0, np.inf, 1e9)
    )
    for result in (infinite, far):
        assert_array_equal(result.x, free.x)
        assert (result.nfev, result.njev, result.nhev) == (free.nfev, free.njev, free.nhev)
        assert not result.active_mask.any()


def test_tolerances_apply_to_the_projected_gradient():
    case = Fenced(rosen, rosen_der, rosen_hess, [-1.2, 1.0, 0.3], -1.5, [0.5, 2.0, 0.4])
    first = np.linalg.norm(case.projected_gradient(case.x0))
    result = its.solve(case, rtol=1e-3)
    assert result.history["optimality"][0] == pytest.approx(first) and first < 0.1 * np.linalg.norm(
        rosen_der(case.x0)
    )
    assert result.optimality == pytest.approx(np.linalg.norm(case.projected_gradient(result.x)))
    assert result.optimality <= 1e-3 * first


@pytest.mark.parametrize("options", [{}, {"gtol": 1e-7}])
@pytest.mark.parametrize("size", [5, 70])
def test_a_restart_ends_at_once(size, options):
    case = planted_quadratic(2, size)
    again = its.solve(case, its.solve(case, **options).x, **options)
    assert again.success and again.nit == 0


@pytest.mark.parametrize("gap", [1e-300, 1e-12, 1e-7])
@pytest.mark.parametrize("options", [{}, {"gtol": 1e-5}])
def test_a_start_beside_its_bound_lands_on_it(gap, options):
    case = separable(lambda x: (x + 1) ** 2, lambda x: 2 * (x + 1), lambda x: 2, [gap, -1], [0, -5], np.inf)
    result = its.solve(case, **options)
    assert result.success
    assert_array_equal(result.x, [0, -1])


@pytest.mark.parametrize("hess", [rosen_hess, "2-point"])
@pytest.mark.parametrize("width", [0.0, 3e-16, 1e-12, 1e-6])
def test_narrow_and_closed_boxes(width, hess):
    centre = np.array([0.6, 0.7, 1.3])
    whole = Fenced(rosen, rosen_der, hess, np.zeros(3), centre, centre + width)
    result = its.solve(whole, second_order=True)
    assert result.success
    assert_array_equal(result.x, np.where(rosen_der(centre) > 0, centre, centre + width))
    one = Fenced(rosen, rosen_der, hess, np.zeros(2), [0.6, -np.inf], [0.6 + width, np.inf])
    result = its.solve(one)
    assert result.success and result.x[0] == 0.6 + width and result.x[1] == pytest.approx(result.x[0] ** 2)


@pytest.mark.parametrize("size", [4, 80])
@pytest.mark.parametrize("start", [0.0, 5.0])
@pytest.mark.parametrize(
    "curvature", [lambda x: 1 / x, "2-point", None], ids=["exact", "differences", "auto"]
)
@pytest.mark.parametrize("entropy", [lambda x: x * np.log(x), lambda x: scipy.special.xlogy(x, x)])
def test_a_function_that_is_undefined_on_its_bound(entropy, curvature, start, size):
    costs = np.linspace(-3, 12, size)
    case = separable(
        lambda x: entropy(x) + costs * x,
        lambda x: np.log(x) + 1 + costs,
        curvature,
        np.full(size, start),
        0,
        6,
    )
    result = its.solve(case)
    assert result.success and (result.nit <= 30 or curvature is None)
    if curvature is None:  # its steps are many, but cheap
        case.hess = "2-point"
        assert result.njev <= 1.5 * its.solve(case).njev
    assert_allclose(result.x, np.minimum(np.exp(-1 - costs), 6), rtol=1e-3)


@pytest.mark.parametrize("curvature", [lambda x: 1 / x, None], ids=["exact", "differences"])
@pytest.mark.parametrize("lower", [1e-12, 1e-30, 1e-100, 1e-300])
def test_a_tiny_bound_that_guards_a_logarithm_holds_nothing(lower, curvature):
    case = separable(lambda x: x * np.log(x), lambda x: np.log(x) + 1, curvature, [0, 0.5, 1, 9], lower, 10)
    result = its.solve(case)
    assert result.success
    assert_allclose(result.x, np.exp(-1), rtol=1e-6)


@pytest.mark.parametrize("curvature", [lambda x: 2 - 0.25 * x**-1.5, None], ids=["exact", "differences"])
def test_an_infinite_slope_against_a_bound(curvature):
    centre = np.array([0.1, 4.25, -1])
    case = separable(
        lambda x: np.sqrt(x) + 0.5 * (x - centre) ** 2, lambda x: 0.5 / np.sqrt(x) + x - centre,
        curvature and (lambda x: curvature(x) - 1), [1, 3, 0], 0, 9,
    )  # fmt: skip
    result = its.solve(case)
    assert result.success
    assert_allclose(result.x, [0, 4, 0])


def test_a_body_that_falls_far_onto_a_floor_is_not_unbounded():
    links = scipy.sparse.diags_array([-1e4, 1e4], offsets=[0, 1], shape=(59, 60)).tocsr()
    case = Fenced(
        lambda x: 0.5 * np.sum((links @ x) ** 2) + x.mean(), lambda x: links.T @ (links @ x) + 1 / 60,
        lambda x: links.T @ links, np.zeros(60), np.r_[-1e3, np.full(59, -np.inf)], np.inf,
    )  # fmt: skip
    result = its.solve(case)
    assert result.success and result.x[0] == -1e3


def test_the_derivative_check_stays_inside():
    case = Fenced(rosen, rosen_der, rosen_hess, [0.0, 5.0, 1e-5], [0, 1, 0], [1e-3, 1, 2])
    assert its.check_derivatives(case).ok
    assert not its.check_derivatives(case.fun, case.x0, lambda x: 2 * case.jac(x), bounds=case.bounds).ok


def test_a_corner_saddle_that_one_entry_leaves():
    matrix = np.array([[1, 2, 0], [2, 1, 0], [0, 0, -0.1]])
    case = Fenced(lambda x: 0.5 * x @ matrix @ x, lambda x: matrix @ x, lambda x: matrix, np.zeros(3), 0, 1)
    assert its.solve(case, second_order=True).fun == pytest.approx(-0.05)


@pytest.mark.parametrize("options", [{}, {"preconditioner": "direct"}, {"method": "trace"}])
@pytest.mark.parametrize("size", [2, 80])
def test_curvature_that_is_infinite_on_a_bound(size, options):
    pull = np.resize([1.0, -1.0], size)
    case = separable(
        lambda x: x**1.5 - pull * x,
        lambda x: 1.5 * x**0.5 - pull,
        lambda x: 0.75 / x**0.5,
        np.full(size, 4),
        0,
        9,
    )
    result = its.solve(case, **options)
    assert result.success
    assert_allclose(result.x, np.where(pull > 0, 4 / 9, 0))


@pytest.mark.parametrize("size", [3, 200])
@pytest.mark.parametrize("curvature", [0.0, -1.0])
def test_linear_and_concave_functions_end_in_a_corner(curvature, size):
    slopes = np.resize([1.0, -2.0, 0.01], size)
    case = separable(
        lambda x: x * (slopes + 0.5 * curvature * x), lambda x: slopes + curvature * x, lambda x: curvature,
        np.zeros(size), -100, 300,
    )  # fmt: skip
    result = its.solve(case)
    assert result.success
    assert_array_equal(result.x, np.where(slopes > 0, -100, 300))


def test_an_asymptote_ends_on_the_bound_that_cuts_it():
    case = separable(lambda x: np.exp(-x), lambda x: -np.exp(-x), lambda x: np.exp(-x), [0.0], 0, 50)
    result = its.solve(case)
    assert result.success and result.x[0] == 50


def test_a_side_left_open_is_still_unbounded():
    case = separable(lambda x: -x, lambda x: -1 + 0 * x, lambda x: 0, [0.0, 0.0], 0, [1, np.inf])
    assert its.solve(case).status is its.Status.UNBOUNDED


def test_a_wrong_gradient_is_no_success():
    case = Fenced(rosen, lambda x: rosen_der(x) + np.array([0, 30]), rosen_hess, [-1.2, 1.0], -2, [0.5, 2])
    assert not its.solve(case, maxiter=200).success


@pytest.mark.parametrize("sign", [1, -1])
def test_a_saddle_on_a_bound_is_left_the_open_way(sign):
    case = separable(lambda x: -x * x, lambda x: -2 * x, lambda x: -2, [0.0], min(sign, 0), max(sign, 0))
    assert its.solve(case, second_order=True).x == [sign]


@pytest.mark.parametrize("options", [{}, {"second_order": True}])
@pytest.mark.parametrize("start", [[0, 0, 2], [1e-3, 2, 3], [1, 1, 1]])
def test_negative_curvature_that_leads_only_outside(start, options):
    def hess(x):
        return np.array([[0, 1, 0], [1, 0, 0], [0, 0, np.exp(x[2])]])

    case = Fenced(
        lambda x: x[0] * x[1] + np.exp(x[2]) - 3 * x[2],
        lambda x: np.array([x[1], x[0], np.exp(x[2]) - 3]),
        hess, start, 0, 5,
    )  # fmt: skip
    result = its.solve(case, **options)
    assert result.success and result.fun == pytest.approx(3 - 3 * np.log(3), abs=1e-12)


@pytest.mark.parametrize(
    ("name", "least"), [("plastic-torsion", -0.4182440597), ("capped-well", 36.5523734098)]
)
@pytest.mark.parametrize("options", [{}, {"metric": None}, {"preconditioner": None, "metric": None}])
def test_obstacles_reach_their_optima_in_few_iterations(name, least, options):
    result = its.solve(itrace_problems.load(name, 64), **options)
    assert result.success and result.fun == pytest.approx(least, abs=1e-9) and result.nit <= 15


def test_products_do_not_grow_with_the_mesh():
    coarse, fine = (its.solve(itrace_problems.load("plastic-torsion", side), rtol=1e-6) for side in (40, 160))
    assert fine.nhev <= 1.5 * coarse.nhev


def test_a_bounded_control_takes_few_more_solves_than_a_free_one():
    bounded, free = (itrace_problems.load(name, 32) for name in ("bounded-control", "control"))
    assert its.solve(bounded, rtol=1e-6).success and its.solve(free, rtol=1e-6).success
    assert bounded.solves.total <= 3 * free.solves.total


def test_a_preconditioner_is_told_what_the_bounds_add():
    case = itrace_problems.load("plastic-torsion", 30)

    class Factors:
        def update(self, x, multiplier, diagonal):
            added = np.zeros(x.size) if diagonal is None else np.minimum(diagonal, 1e20)
            matrix = case.stiffness + scipy.sparse.diags_array(added)
            self.solve = self.matvec = scipy.sparse.linalg.factorized(matrix.tocsc())

    told, default = its.solve(case, preconditioner=Factors(), metric=None), its.solve(case)
    assert told.success and told.fun == pytest.approx(default.fun, abs=1e-12) and told.nhev < default.nhev


@pytest.mark.parametrize(
    "options", [{}, {"metric": None}, {"preconditioner": None}, {"preconditioner": "own factors"}]
)
def test_resuming_after_every_step(options, tmp_path):
    case = itrace_problems.load("capped-well", 12)
    if options.get("preconditioner"):
        options = {"preconditioner": its.Cholesky(lambda u: case.stiffness + scipy.sparse.diags_array(u * u))}
    expected = its.solve(case, **options)
    for budget in range(expected.nit):
        its.solve(case, checkpoint=tmp_path / "run", maxiter=budget, **options)
    result = its.solve(case, checkpoint=tmp_path / "run", **options)
    assert_array_equal(result.x, expected.x)
    assert (result.status, result.nit, result.nhev) == (expected.status, expected.nit, expected.nhev)
    for other in (None, Bounds(-np.inf, 0.1)):
        with pytest.raises(ValueError, match="checkpoint"):
            its.solve(case, checkpoint=tmp_path / "run", bounds=other, **options)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        (Bounds([0, 2, 3], [1, 1, 1]), "index 1 are crossed"),
        ([(0, 1), (0, 1), (np.inf, None)], "index 2 are crossed"),
        ([(0, 1), (np.nan, 1), (0, 1)], "index 1 hold NaN"),
        ([(0, 1), (0, 1)], "2 pairs for 3 unknowns.*index 2"),
        ([(0, 1), (0, 1, 2), (0, 1)], "index 1 .* not a pair"),
        (Bounds(np.zeros(4), 1), r"shape \(4,\).*index 3"),
    ],
)
def test_bad_bounds_are_named(bounds, message):
    with pytest.raises(ValueError, match=message):
        its.solve(rosenbrock([0, 0, 0]), bounds=bounds)


@pytest.mark.parametrize(
    "bounds",
    [
        Bounds(-np.inf, 0.5),
        [(None, 0.5)] * 2,
        np.array([[-9, 0.5]] * 2),
        (None, 0.5),
        (np.full(2, -9), np.full(2, 0.5)),
    ],
)
def test_the_forms_of_bounds(bounds):
    assert_allclose(its.solve(rosenbrock(), bounds=bounds).x, [0.5, 0.25])

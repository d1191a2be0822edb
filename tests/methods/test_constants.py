"""The default constants: each safeguard acts, the units settle, and given values are kept."""

import dataclasses
import pickle

import numpy as np
import pytest
from helpers import quadratic, rosenbrock, separable
from numpy.testing import assert_array_equal

import itrace_sparse as its

DEFAULT = its.Parameters()
WIDE = {"cubic_decrease": 1e-30, "sigma_low": 1e-30, "initial_sigma": 1e20, "quadratic_residual": 1e20}


def steps(case, parameters=DEFAULT, **options):
    """The history, with the three ratios that the safeguards bound, in their unit."""
    result = its.solve(case, parameters=parameters, **options)
    assert result.success
    rows = {name: column[1:] for name, column in result.history.items()}
    norm, unit = rows["step_norm"], rows["sigma_unit"]
    return rows | {
        "η": rows["decrease"] / norm**3 / unit,
        "σ": rows["multiplier"] / norm / unit,
        "ξ": rows["residual"] / norm**2 / unit,
    }


def without(name):
    return its.Parameters(**{name: WIDE[name]})


def trough(curvature):
    """A quadratic with one direction that is almost flat."""
    return quadratic(np.diag([*np.linspace(1, 10, 20), curvature]), [*np.ones(20), 1e-5])


def cone(start):
    """Nearly ‖Wx‖₁, so that the first steps are far longer than the bend at its tip."""
    w = np.geomspace(1, 100, 30)
    return separable(
        lambda x: w * np.hypot(1, x),
        lambda x: w * x / np.hypot(1, x),
        lambda x: w / np.hypot(1, x) ** 3,
        np.full(30, start),
    )


def test_the_cubic_decrease_rejects_a_step_that_the_model_predicts_exactly():
    guarded, free = (steps(trough(1e-8), p, gtol=1e-9) for p in (DEFAULT, without("cubic_decrease")))
    assert guarded["contractions"].any()
    assert not free["contractions"].any()
    assert free["η"].min() < DEFAULT.cubic_decrease <= guarded["η"].min()


def test_the_lower_bound_on_sigma_deepens_a_contraction():
    guarded, free = (steps(trough(1e-12), p, gtol=1e-9) for p in (DEFAULT, without("sigma_low")))
    middle = (DEFAULT.sigma_low * DEFAULT.initial_sigma) ** 0.5
    assert np.isclose(guarded["σ"][guarded["contractions"] > 0], middle).any()
    assert not np.isclose(free["σ"], middle).any()


def test_sigma_expands_the_radius():
    guarded, free = (steps(cone(1e3), p, gtol=1e-8) for p in (DEFAULT, without("initial_sigma")))
    assert guarded["expansions"].any()
    assert not free["expansions"].any()


def test_the_residual_test_grows_the_subspace():
    """The last step is left out, as it is solved only to the tolerance."""
    guarded, free = (steps(trough(1e-12), p, gtol=1e-9) for p in (DEFAULT, without("quadratic_residual")))
    assert guarded["ξ"][:-1].max() <= DEFAULT.quadratic_residual < free["ξ"][:-1].max()


def test_expansions_do_not_keep_undoing_the_halving_after_a_poor_step():
    rows = steps(cone(1e5), gtol=1e-8, maxiter=3000, preconditioner=None)
    assert rows["expansions"].mean() < 0.05


def test_the_unit_only_falls_and_can_follow_an_exponential():
    rows = steps(separable(np.cosh, np.sinh, np.cosh, [500.0]), gtol=1e-6, maxiter=600)
    change = rows["sigma_unit"][2:] / rows["sigma_unit"][1:-1]
    assert np.all((change == 1) | (change < 0.1))
    assert not rows["contractions"].any()


@pytest.mark.parametrize(
    "given",
    [
        {"initial_sigma": 1e9},
        {"initial_sigma": 1e-25},
        {"sigma_low": 0.1},
        {"sigma_low": 1e19},
        {"sigma_high": 1e25},
        {"sigma_high": 1e3},
        {"cubic_decrease": 1e-6},
    ],
)
@pytest.mark.parametrize("method", ["itrace", "arc"])
def test_one_constant_can_be_given_alone(given, method):
    for parameters in (its.Parameters(**given), dataclasses.replace(DEFAULT, **given)):
        assert given.items() <= dataclasses.asdict(parameters).items()
        assert its.solve(rosenbrock(), parameters=parameters, method=method, maxiter=1).nit == 1


@pytest.mark.parametrize("given", [{}, {"initial_sigma": 1e9}, {"cubic_decrease": 1e-6}])
def test_plain_numbers_default_to_the_wide_constants(given):
    expected = its.Parameters(scale_free=False, **WIDE | given)
    assert its.Parameters(scale_free=False, **given) == expected
    for start in (DEFAULT, pickle.loads(pickle.dumps(DEFAULT))):
        assert dataclasses.replace(start, scale_free=False, **given) == expected


def test_a_default_counts_as_given_in_another_field():
    assert its.Parameters(initial_sigma=DEFAULT.sigma_low).initial_sigma == DEFAULT.sigma_low


def test_arc_and_least_squares_take_the_wide_constants_unless_given():
    weights, target = np.sqrt([*np.linspace(1, 10, 20), 1e-12]), np.array([*np.ones(20), 1e7])

    def fit(parameters):
        return its.least_squares(
            lambda x: weights * (x - target), 0 * target, lambda x: np.diag(weights), x_scale=1.0,
            parameters=parameters,
        )  # fmt: skip

    def arc(parameters):
        return its.solve(trough(1e-12), method="arc", gtol=1e-9, parameters=parameters)

    tight = its.Parameters(**{name: float(getattr(DEFAULT, name)) for name in WIDE} | {"cubic_decrease": 0.1})
    for run in (fit, arc):
        default, wide, given = (run(p).history["fun"] for p in (DEFAULT, its.Parameters(**WIDE), tight))
        assert_array_equal(default, wide)
        assert not np.array_equal(default, given)

"""The bounded problems themselves, checked with scipy's solver."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import itrace_problems
from itrace_problems.gallery.catalogue import BOUNDED, CONSTRAINED
from itrace_problems.gallery.grid import Grid
from itrace_problems.gallery.obstacles import CappedWell, JournalBearing, PlasticTorsion


@pytest.mark.parametrize(
    ("build", "optimum", "error"),
    [
        (lambda: PlasticTorsion(Grid(50)), -0.418087, 1e-6),  # COPS 3.0
        (lambda: JournalBearing(Grid(50), eccentricity=0.99), -60.1509, 5e-5),  # PETSc's jbearing2
        (lambda: CappedWell(Grid(64)), 36.5523734098, 1e-9),
    ],
    ids=["torsion", "bearing", "well"],
)
def test_reference_optima(build, optimum, error):
    problem = build()
    scale = problem.stiffness.diagonal() ** -0.5  # the bearing's film spans seven decades
    result = scipy.optimize.minimize(
        lambda y: problem.fun(scale * y),
        problem.x0 / scale,
        jac=lambda y: scale * problem.jac(scale * y),
        bounds=scipy.optimize.Bounds(problem.bounds.lb / scale, problem.bounds.ub / scale),
        method="L-BFGS-B",
        tol=1e-14,
    )
    assert result.fun == pytest.approx(optimum, abs=error)


@pytest.mark.parametrize("name", BOUNDED)
def test_the_start_is_in_the_box(name):
    problem = itrace_problems.load(name, 9)
    assert np.min(problem.bounds.residual(problem.x0)) >= 0


@pytest.mark.parametrize(
    "name", [name for name in itrace_problems.names() if name not in BOUNDED | CONSTRAINED]
)
def test_the_others_have_no_bounds(name):
    assert getattr(itrace_problems.load(name, 6), "bounds", None) is None


def test_slabs_of_the_bearing_join_up():
    whole, part = JournalBearing(Grid(7)), JournalBearing(Grid(7, rows=slice(2, 5)))
    u = np.random.default_rng(0).normal(size=(7, 7))
    part.grid.halo = lambda _: u[[1, 5]]
    assert_allclose(part.jac(u[2:5].ravel()), whole.jac(u.ravel())[14:35])

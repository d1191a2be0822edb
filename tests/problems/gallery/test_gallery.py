import numpy as np
import pytest
from numpy.testing import assert_allclose

import itrace_problems
import itrace_sparse as its
from itrace_problems.gallery.catalogue import smooth_names
from itrace_problems.gallery.grid import Grid
from itrace_problems.gallery.minimal_surface import MinimalSurface


@pytest.mark.parametrize("name", smooth_names())
def test_derivatives(name):
    problem = itrace_problems.load(name, 14)
    report = its.check_derivatives(
        problem, problem.x0 + np.random.default_rng(0).normal(0, 0.2, len(problem.x0))
    )
    assert report.ok, report


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_stencil_is_the_matrix(dimension):
    grid = Grid(5, dimension)
    eigenvalue = 4 * dimension * np.sin(np.pi * grid.spacing / 2) ** 2 * grid.spacing ** (dimension - 2)
    assert_allclose(grid.stiffness @ grid.mode(), eigenvalue * grid.mode())
    u = np.random.default_rng(0).normal(size=grid.size)
    assert_allclose(grid.apply_stiffness(u), grid.stiffness @ u)


def test_published_minpack_values():
    assert its.solve(itrace_problems.load("torsion", 10)).fun == pytest.approx(-0.4277449739434, abs=1e-13)
    assert its.solve(itrace_problems.load("minimal-surface", 10)).fun == pytest.approx(1.41847, abs=5e-6)
    assert its.solve(MinimalSurface(10, 8)).fun == pytest.approx(1.41775, abs=5e-6)


@pytest.mark.parametrize(("name", "sides"), [("control", (15, 31, 63)), ("control-3d", (15, 31))])
def test_manufactured_optimum_converges_at_second_order(name, sides):
    errors = []
    for side in sides:
        problem = itrace_problems.load(name, side)
        error = its.solve(problem, rtol=1e-9).x - problem.model.exact_control
        errors.append(np.sqrt(problem.metric @ error**2))
    assert_allclose(-np.diff(np.log2(errors)), 2, atol=0.1)


@pytest.mark.parametrize(("name", "side", "error"), [("inversion", 32, 0.3), ("burgers", 64, 0.1)])
def test_inverse_problems_recover_the_truth(name, side, error):
    problem = itrace_problems.load(name, side)
    result = its.solve(problem, rtol=1e-6)
    assert np.linalg.norm(result.x - problem.model.truth) <= error * np.linalg.norm(problem.model.truth)


def test_inversion_is_nonconvex():
    problem = itrace_problems.load("inversion", 8)
    assert np.linalg.eigvalsh(problem.hess(problem.x0) @ np.eye(64))[0] < 0


def test_ginzburg_landau_is_singular_at_its_minimiser():
    problem = itrace_problems.load("ginzburg-landau", 16)
    result = its.solve(problem)
    assert result.success
    eigenvalues = np.linalg.eigvalsh(problem.hess(result.x) @ np.eye(512))
    assert abs(eigenvalues[0]) < 1e-9 < 1e-4 < eigenvalues[1]


def test_the_waveforms_show_the_layer_and_the_lens():
    problem = itrace_problems.load("waveform", 24)
    result = its.solve(problem, maxfev=60)
    assert result.fun < 1 and result.method == "L-BFGS"
    assert np.linalg.norm(result.x - problem.truth) < 0.5 * np.linalg.norm(problem.x0 - problem.truth)

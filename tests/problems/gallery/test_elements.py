import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import spsolve

import itrace_problems
import itrace_sparse as its
from itrace_problems.gallery.cantilever import DEPTH, LENGTH, Cantilever
from itrace_problems.gallery.catalogue import MESHED
from itrace_problems.gallery.diffusion import Diffusion
from itrace_problems.gallery.mesh import box

both_dimensions = pytest.mark.parametrize("dimension", [2, 3])


def newton_step(problem):
    return problem.x0 - spsolve(problem.hess(problem.x0), problem.jac(problem.x0))


@both_dimensions
def test_the_mesh_is_conforming_irregular_and_without_slivers(dimension):
    mesh = box([10] * dimension, [10.0] * dimension, lambda at: at[:, 0] == 0)
    corners = mesh.points[mesh.elements]
    edges = corners[:, 1:] - corners[:, :1]
    assert abs(np.linalg.det(edges)).sum() == pytest.approx({2: 200, 3: 6000}[dimension])
    assert np.linalg.cond(edges).max() < 12
    faces = [np.sort(mesh.elements)[:, f] for f in itertools.combinations(range(dimension + 1), dimension)]
    faces, counts = np.unique(np.concatenate(faces), axis=0, return_counts=True)
    on_boundary = np.isin(mesh.points[faces].mean(axis=1), (0, 10)).any(axis=1)
    assert_array_equal(counts, np.where(on_boundary, 1, 2))
    inside = ((mesh.points > 0) & (mesh.points < 10)).all(axis=1)
    assert len(set(np.bincount(mesh.elements.ravel())[inside])) >= 5
    assert_array_equal(mesh.points[:, 0] > 0, np.arange(len(mesh.points)) < mesh.free)


@pytest.mark.parametrize("name", MESHED)
def test_what_the_solver_is_given(name):
    problem, again = itrace_problems.load(name, 6), itrace_problems.load(name, 6)
    assert not hasattr(problem, "metric") and not hasattr(problem, "preconditioner")
    assert problem.x0.size == len(problem.coordinates) * problem.components
    spoiled = problem.hess(problem.x0)
    spoiled.data[::2] = 0
    spoiled.eliminate_zeros()
    matrix = problem.hess(problem.x0)
    assert matrix.format == "csr" and matrix.has_canonical_format
    assert_array_equal(matrix.toarray(), again.hess(again.x0).toarray())
    assert_array_equal(matrix.toarray(), matrix.toarray().T)
    assert np.linalg.eigvalsh(matrix.toarray())[0] > 0


@pytest.mark.parametrize(
    ("tensor", "sides"), [(np.array([[2.0, 0.7], [0.7, 1.0]]), (23, 47)), (np.eye(3), (7, 15))]
)
def test_a_manufactured_solution_is_approached_at_second_order(tensor, sides):
    def exact(at):
        return np.sin(np.pi * at).prod(axis=1)

    def source(at):
        return np.pi**2 * (np.trace(tensor) * exact(at) - 2 * tensor[0, 1] * np.cos(np.pi * at).prod(axis=1))

    errors = []
    for side in sides:
        problem = Diffusion(side, len(tensor), tensor=tensor, source=source)
        error = newton_step(problem) - exact(problem.coordinates)
        errors.append(np.sqrt(np.square(error).sum() / (side + 1) ** len(tensor)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize("power", [1.3, 4])
def test_the_p_laplacian_scales_with_its_source(power):
    def peak(strength):
        problem = Diffusion(8, power=power, smoothing=1e-5, source=lambda at: np.full(len(at), strength))
        return its.solve(problem, rtol=1e-8).x.max()

    assert peak(8.0) / peak(4.0) == pytest.approx(2 ** (1 / (power - 1)), rel=1e-4)


@pytest.mark.parametrize(("dimension", "cells"), [(2, (40, 80)), (3, (20, 40))])
def test_the_tip_sags_as_in_timoshenko_theory(dimension, cells):
    sags = []
    for count in cells:
        beam = Cantilever(count, dimension, sag=0.1)
        u = newton_step(beam).reshape(-1, dimension)
        sags.append(-u[beam.coordinates[:, 0] == LENGTH, -1].mean() / LENGTH)
    modulus, shear = (1 / 0.91 if dimension == 2 else 1), 1 / 2.6
    expected = 0.1 * (1 + modulus / (3 * 5 / 6 * shear) * (DEPTH / LENGTH) ** 2)
    assert (4 * sags[1] - sags[0]) / 3 == pytest.approx(expected, rel=0.04)  # extrapolated to h = 0


@both_dimensions
def test_the_neo_hookean_solid_is_linear_under_small_strains(dimension):
    linear, finite = (Cantilever(10, dimension, finite=finite, sag=1e-7) for finite in (False, True))
    x = newton_step(linear)
    assert finite.fun(x) == pytest.approx(linear.fun(x), rel=1e-6, abs=0)
    assert_allclose(finite.hess(x).data, linear.hess(x).data, atol=1e-4)
    assert np.linalg.norm(finite.jac(x)) < 1e-3 * np.linalg.norm(finite.load)


@both_dimensions
def test_the_energy_of_a_uniform_deformation(dimension):
    beam = Cantilever(5, dimension, finite=True, sag=0.0)
    for stretch in (1.5, 0.2, -0.1):
        x = np.outer(beam.coordinates[:, 0], [stretch - 1, 0.3, 0.0][:dimension]).ravel()
        if stretch < 0:
            assert beam.fun(x) == np.inf
            continue
        density = (stretch**2 + 0.09 - 1 - 2 * np.log(stretch)) / 5.2 + 0.3 / 1.04 * np.log(stretch) ** 2
        assert beam.fun(x) == pytest.approx(density * LENGTH * DEPTH ** (dimension - 1))


@pytest.mark.parametrize("name", ["neo-hookean", "neo-hookean-3d"])
def test_the_neo_hookean_beam_bends_far(name):
    beam = itrace_problems.load(name, 15)
    result = its.solve(beam, rtol=1e-6)
    tip = beam.nodal(result.x)[beam.mesh.points[:, 0] == LENGTH].mean(axis=0) / LENGTH
    assert result.success and tip[-1] < -0.4 and tip[0] < -0.1  # linear theory would not draw it in
    assert its.check_derivatives(beam, result.x + 0.01).ok

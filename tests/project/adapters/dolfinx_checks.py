from ranks import comm, ends_everywhere, failing, is_last, on_one_rank, on_several_ranks, whole  # isort: skip

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, graph, mesh
from dolfinx.fem import petsc as assembly
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal
from petsc4py import PETSc

import itrace_sparse as its
from itrace_sparse.adapters.dolfinx import EnergyProblem


def solved(problem, **options):
    result = its.solve(problem, rtol=1e-9, **options)
    assert result.success, result.message
    problem.store(result.x)
    return result


def first_rank_only(comm, parts, *cells):
    """A partitioner that leaves the other ranks without cells."""
    return graph.adjacencylist(np.zeros((cells[-1][0].size // 3, 1), dtype=np.int32))._cpp_object


class Beam:
    """Neo-Hookean, clamped on the left, under its weight."""

    def __init__(self, comm=comm, layers=4, **mesh_options):
        body = mesh.create_rectangle(comm, [[0, 0], [4, 1]], [4 * layers, layers], **mesh_options)
        self.space = space = fem.functionspace(body, ("Lagrange", 1, (2,)))
        self.u, self.weight = fem.Function(space), fem.Constant(body, 0.005)
        self.points = space.tabulate_dof_coordinates()
        self.shift = fem.Constant(body, np.zeros(2))
        self.clamp = fem.dirichletbc(self.shift, np.flatnonzero(self.points[:, 0] < 1e-9).astype("i"), space)
        self.floor = fem.Function(space)
        self.floor.x.array[::2], self.floor.x.array[1::2] = -np.inf, -0.02 - self.points[:, 1]
        F = ufl.Identity(2) + ufl.grad(self.u)
        swelling = ufl.ln(ufl.det(F))
        self.energy = ((ufl.inner(F, F) - 2) / 2 - swelling + swelling**2 + self.weight * self.u[1]) * ufl.dx
        self.mass = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * ufl.dx

    def problem(self, **options):
        return EnergyProblem(self.energy, self.u, [self.clamp], **options)

    def assert_matches(self, other, atol=1e-7):
        """At this rank's nodes, ghosts included."""
        index = {tuple(point): row for row, point in enumerate(other.points.round(9))}
        rows = [index[tuple(point)] for point in self.points.round(9)]
        assert_allclose(self.u.x.array.reshape(-1, 2), other.u.x.array.reshape(-1, 2)[rows], atol=atol)


def by_snes(on_floor):
    """DOLFINx's own solver, on one rank."""
    beam = Beam(MPI.COMM_SELF)
    options = {"snes_linesearch_type": "none", "snes_rtol": 1e-11, "snes_error_if_not_converged": True}
    options |= {"snes_type": "vinewtonrsls" if on_floor else "newtonls", "pc_type": "lu"}
    newton = assembly.NonlinearProblem(
        ufl.derivative(beam.energy, beam.u), beam.u, bcs=[beam.clamp], petsc_options_prefix="newton_",
        petsc_options=options,
    )  # fmt: skip
    if on_floor:
        ceiling = fem.Function(beam.space)
        ceiling.x.array[:] = np.inf
        newton.solver.setVariableBounds(beam.floor.x.petsc_vec, ceiling.x.petsc_vec)
    for weight in np.linspace(0, 1, 11)[1:] * beam.weight.value:  # all at once, it inverts cells
        beam.weight.value = weight
        newton.solve()
    return beam


@pytest.fixture(scope="module")
def by_newton():
    return by_snes(on_floor=False)


@pytest.fixture(scope="module")
def on_floor():
    return by_snes(on_floor=True)


@pytest.mark.parametrize(("pc", "with_metric"), [(None, False), ("gamg", True), ("cholesky", False)])
def test_a_body_on_an_obstacle_has_the_same_optimum_on_any_ranks(pc, with_metric, on_floor):
    beam = Beam()
    result = solved(beam.problem(lower=beam.floor, pc=pc, metric=beam.mass if with_metric else None))
    beam.assert_matches(on_floor)
    assert result.fun == pytest.approx(fem.assemble_scalar(fem.form(on_floor.energy)), abs=1e-13)
    touching = comm.allreduce(np.count_nonzero(result.x == beam.floor.x.array[: result.x.size]))
    assert touching == np.count_nonzero(on_floor.u.x.array < on_floor.floor.x.array + 1e-9) > 1


def test_conditions_override_numbers_as_bounds():
    beam = Beam()
    beam.shift.value[:] = [0.0, 0.015]
    result = solved(beam.problem(lower=-0.1, upper=0.01))
    is_clamped = np.repeat(beam.points[:, 0] < 1e-9, 2)[: result.x.size]
    assert (result.x[is_clamped].reshape(-1, 2) == beam.shift.value).all()
    free = whole(result.x[~is_clamped])
    assert (free.min(), free.max()) == (-0.1, 0.01)


@pytest.mark.parametrize("with_metric", [False, True])
@pytest.mark.parametrize("pc", [None, "gamg", "cholesky"])
def test_the_answer_is_dolfinxs(pc, with_metric, by_newton):
    beam = Beam()
    result = solved(beam.problem(pc=pc, metric=beam.mass if with_metric else None))
    beam.assert_matches(by_newton)
    assert result.fun == pytest.approx(fem.assemble_scalar(fem.form(by_newton.energy)), abs=1e-13)
    assert_array_equal(result.x, beam.u.x.array[: result.x.size])


def test_rigid_motions_keep_gamg_fast():
    def products(with_modes):
        problem = Beam(layers=12).problem(pc="gamg")
        if not with_modes:
            problem._hessian.setNearNullSpace(PETSc.NullSpace())
        return solved(problem).nhev

    assert products(True) < 0.7 * products(False)


def test_one_problem_serves_all_load_steps(by_newton):
    beam = Beam()
    problem = beam.problem()
    for weight, shift in [(0.002, 0.02), (0.005, 0.04)]:
        beam.weight.value, beam.shift.value[:] = weight, shift
        solved(problem)
    beam.u.x.array[:] -= 0.04
    beam.assert_matches(by_newton)


def test_conditions_hold_from_a_start_that_breaks_them(by_newton):
    beam = Beam()
    problem = beam.problem()
    solved(problem, x0=problem.x0 + 0.01)
    beam.assert_matches(by_newton)


def test_a_mixed_space_with_conditions_on_a_part_and_a_boundary_term():
    square = mesh.create_unit_square(comm, 4, 4)
    parts = [basix.ufl.element("Lagrange", "triangle", degree) for degree in (2, 1)]
    space = fem.functionspace(square, basix.ufl.mixed_element(parts))
    u, x = fem.Function(space), ufl.SpatialCoordinate(square)
    first, second = ufl.split(u)
    left = mesh.locate_entities_boundary(square, 1, lambda x: x[0] < 1e-9)
    condition = fem.dirichletbc(1.0, fem.locate_dofs_topological(space.sub(0), 1, left), space.sub(0))
    flux = 2 * x[0] * ufl.FacetNormal(square)[0]
    density = ufl.inner(ufl.grad(first), ufl.grad(first)) / 2 + 2 * first + (second - x[1]) ** 2
    solved(EnergyProblem(density * ufl.dx - flux * first * ufl.ds, u, condition))
    error = ((first - 1 - x[0] ** 2) ** 2 + (second - x[1]) ** 2) * ufl.dx
    assert comm.allreduce(fem.assemble_scalar(fem.form(error))) < 1e-14


def on_subdomains(u, dx):
    return ufl.sqrt(1 + u**2) * dx(1) + ufl.cos(u) * u**4 * dx(2) + ufl.cos(u) * dx((1, 3)) + ufl.sin(u) * dx


def with_stored_data(u, dx):
    element = basix.ufl.quadrature_element("interval", degree=1)
    return (ufl.sqrt(1 + u**2) * dx) + fem.Function(fem.functionspace(u.function_space.mesh, element)) * dx


@on_one_rank
@pytest.mark.parametrize(
    "energy_of",
    [
        lambda u, dx: ufl.sqrt(1 + u**2) * dx,
        lambda u, dx: ufl.sqrt(1 + u**2) * dx(degree=-1) + ufl.cos(u) * dx + ufl.sin(u) * dx(degree=1),
        lambda u, dx: ufl.cos(u) * dx + u * dx(degree=1) + 3 * dx(degree=2) + u("+") ** 2 * ufl.dS(degree=1),
        on_subdomains,
        with_stored_data,
    ],
)
def test_derivatives_are_those_of_the_energy_as_dolfinx_integrates_it(energy_of):
    line = mesh.create_unit_interval(comm, 3)
    u, marks = fem.Function(fem.functionspace(line, ("Lagrange", 1))), np.arange(3, dtype=np.int32)
    u.x.array[:] = [0, 5, -4, 3]
    energy = energy_of(u, ufl.Measure("dx", line, subdomain_data=mesh.meshtags(line, 1, marks, marks + 1)))
    expected = fem.assemble_scalar(fem.form(energy))
    problem = EnergyProblem(energy, u)
    x, direction, step = problem.x0, np.array([1.0, 2, -1, 3]), 1e-5
    assert problem.fun(x) == pytest.approx(expected, rel=1e-14)
    ahead, behind = x + step * direction, x - step * direction
    assert problem.jac(x) @ direction == pytest.approx((problem.fun(ahead) - problem.fun(behind)) / 2 / step)
    assert_allclose(problem.hess(x) @ direction, (problem.jac(ahead) - problem.jac(behind)) / 2 / step, 1e-6)


@pytest.mark.parametrize("by_differences", [False, True])
def test_the_unknown_as_its_own_boundary_value_stays(by_differences):
    square = mesh.create_unit_square(comm, 6, 6)
    u = fem.Function(fem.functionspace(square, ("Lagrange", 1)))
    u.interpolate(lambda x: np.sin(3 * x[0]) * x[1])
    u.x.scatter_forward()
    rim = fem.locate_dofs_geometrical(u.function_space, lambda x: (np.abs(x[:2] - 0.5) > 0.49).any(axis=0))
    area, start = ufl.sqrt(1 + ufl.inner(ufl.grad(u), ufl.grad(u))) * ufl.dx, u.copy()
    least = solved(EnergyProblem(area, u, fem.dirichletbc(start, rim))).fun
    u.x.array[:] = start.x.array
    problem = EnergyProblem(area, u, fem.dirichletbc(u, rim))
    if by_differences:
        problem.hess = "2-point"
    for shift in (0.0, 0.0, 0.3):
        result = its.solve(problem, problem.x0 + shift)
        problem.store(result.x)
        assert result.success and result.fun == pytest.approx(least, rel=1e-9)
        assert_array_equal(u.x.array[rim], start.x.array[rim])


def test_hidden_dependences_on_the_unknown_are_refused():
    beam = Beam()
    with pytest.raises(ValueError, match=r"ufl\.split"):
        EnergyProblem(beam.energy + beam.u.sub(0) ** 2 * ufl.dx, beam.u)
    left = 2 * np.flatnonzero(beam.points[:, 0] < 1e-9).astype("i")
    tie = fem.dirichletbc(beam.u.sub(1), [left, left + 1], beam.space.sub(0))
    with pytest.raises(ValueError, match="other entries of u"):
        EnergyProblem(beam.energy, beam.u, tie)
    EnergyProblem(beam.energy, beam.u, fem.dirichletbc(beam.u.sub(0), [left, left], beam.space.sub(0)))


@on_several_ranks
@pytest.mark.parametrize("bounded", [False, True])
def test_ranks_without_cells(bounded, by_newton, on_floor):
    beam = Beam(partitioner=first_rank_only)
    result = solved(beam.problem(lower=beam.floor) if bounded else beam.problem(metric=beam.mass))
    assert (result.x.size == 0) == (comm.rank > 0)
    beam.assert_matches(on_floor if bounded else by_newton)


@pytest.mark.parametrize(
    ("module", "name"), [(fem, "assemble_scalar"), (fem, "assemble_vector"), (assembly, "assemble_matrix")]
)
def test_a_fault_on_one_rank_ends_all_and_spoils_nothing(module, name, on_floor, monkeypatch):
    beam = Beam()
    problem = beam.problem(lower=beam.floor)
    monkeypatch.setattr(module, name, failing(getattr(module, name), 2, OSError("disk full")))
    with ends_everywhere():
        its.solve(problem)
    solved(problem)
    beam.assert_matches(on_floor)


def test_an_inverted_cell_on_one_rank_is_a_status():
    problem = Beam().problem()
    start = problem.x0 + is_last * 9.0 * (np.arange(problem.x0.size) % 3)
    assert its.solve(problem, start).status == its.Status.NOT_FINITE


def test_a_wrong_size_on_one_rank_is_refused_on_all():
    problem = Beam().problem()
    with pytest.raises(ValueError if is_last else RuntimeError, match="shape"):
        problem.store(problem.x0[is_last:])


@on_one_rank
def test_mistakes_are_refused():
    beam, other = Beam(), Beam()
    single = fem.Function(
        fem.functionspace(mesh.create_unit_interval(comm, 2, np.float32), ("P", 1)), dtype="f"
    )
    for error, words, changes in [
        (TypeError, "one dolfinx.fem.Function", {"u": [beam.u]}),
        (TypeError, "float64", {"u": single}),
        (TypeError, "UFL form", {"energy": fem.form(beam.energy)}),
        (ValueError, "test or trial", {"energy": ufl.derivative(beam.energy, beam.u)}),
        (ValueError, "does not depend", {"u": beam.u.copy()}),
        (ValueError, "bcs must", {"bcs": [other.clamp]}),
        (TypeError, "lower must", {"lower": other.u}),
        (TypeError, "upper must", {"upper": beam.u.x.array}),
        (TypeError, "bilinear", {"metric": beam.energy}),
    ]:
        with pytest.raises(error, match=words):
            EnergyProblem(**{"energy": beam.energy, "u": beam.u} | changes)


def test_a_constraint_that_would_be_misread_is_refused():
    beam = Beam()
    problem, u = EnergyProblem(beam.energy, beam.u), beam.u
    with pytest.raises(ValueError, match=r"The constraint has .* ufl\.split"):
        problem.constraint((u.sub(0) + u[1]) * ufl.dx, 1, 1)
    with pytest.raises(ValueError, match="does not depend on u"):
        problem.constraint(u.copy()[0] * ufl.dx, 1, 1)
    scalars = fem.functionspace(beam.space.mesh, ("Lagrange", 1))
    clamp = fem.dirichletbc(u.copy(), np.flatnonzero(beam.points[:, 0] < 1e-9).astype("i"))
    with pytest.raises(ValueError, match="space of the test function"):
        problem.constraint(ufl.div(u) * ufl.TestFunction(scalars) * ufl.dx, 0, 0, clamp)


def test_a_functional_and_a_residual_as_constraints():
    square = mesh.create_unit_square(comm, 12, 12)
    space = fem.functionspace(square, ("Lagrange", 1))
    u, v = fem.Function(space), ufl.TestFunction(space)
    rim = fem.locate_dofs_geometrical(space, lambda x: np.isclose(np.abs(x[:2] - 0.5).max(axis=0), 0.5))
    held = fem.dirichletbc(0.0, rim, space)
    problem = EnergyProblem(ufl.inner(ufl.grad(u), ufl.grad(u)) * ufl.dx, u, [held])
    u.x.array[:] = 1.0
    lowest = its.solve(problem, constraints=problem.constraint(u * u * ufl.dx, 1, 1))
    assert lowest.success and 1 < lowest.fun / (2 * np.pi**2) < 1.03  # the Laplacian's first eigenvalue
    assert lowest.v[0][0] == pytest.approx(-lowest.fun)
    # The equation leaves one point, which is also the minimiser of its own energy.
    residual = (ufl.inner(ufl.grad(u), ufl.grad(v)) + (u**3 - 30) * v) * ufl.dx
    result = its.solve(problem, constraints=problem.constraint(residual, 0, 0, held))
    energy = (ufl.inner(ufl.grad(u), ufl.grad(u)) / 2 + u**4 / 4 - 30 * u) * ufl.dx
    assert result.success
    assert_allclose(result.x, solved(EnergyProblem(energy, u, [held])).x, atol=1e-6)
    volume = its.solve(problem, constraints=problem.constraint(u * ufl.dx, 0.5, np.inf))
    assert volume.success and volume.constr[0] == pytest.approx(0.5)

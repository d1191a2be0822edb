from ranks import comm, ends_everywhere, failing, is_last, on_one_rank, on_several_ranks, whole  # isort: skip

from unittest.mock import Mock

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from petsc4py import PETSc
from tao_energy import TaoEnergy

import itrace_sparse as its
from itrace_sparse.adapters.petsc import TAOProblem


def solved(energy, problem, **options):
    """The result, after a comparison with the gallery's own problem on one rank."""
    result = its.solve(problem, rtol=1e-9, **options)
    assert result.success, result.message
    assert_allclose(whole(result.x), its.solve(energy.whole, rtol=1e-10).x, atol=1e-7)
    return result


def mass_matrix(energy):
    size = energy.whole.x0.size
    return (
        energy.whole.grid.cell
        / 6
        * scipy.sparse.diags_array([1.0, 4, 1], offsets=[-1, 0, 1], shape=(size, size))
    )


def test_the_answer_is_taos_and_the_tao_is_changed_only_by_store():
    energy = TaoEnergy("combustion", 12)
    problem, start = TAOProblem(energy.tao), energy.x.copy()
    result = solved(energy, problem)
    assert result.preconditioner == "user" or comm.size == 1
    assert energy.x.equal(start)
    energy.tao.setType("bnls")
    energy.tao.setTolerances(gatol=1e-10, grtol=0.0)
    energy.tao.solve()
    assert_allclose(result.x, energy.x.array_r, atol=1e-7)
    problem.store(result.x)
    assert_array_equal(energy.x.array_r, result.x)
    assert_array_equal(problem.x0, result.x)


@pytest.mark.parametrize("pc", ["gamg", "cholesky", "bjacobi"])
def test_an_indefinite_hessian_gives_a_definite_preconditioner(pc):
    energy = TaoEnergy("double-well", 16)
    assert solved(energy, TAOProblem(energy.tao, pc=pc)).nhev < 80


def test_products_do_not_grow_with_the_grid():
    def products(side):
        problem = TAOProblem(TaoEnergy("combustion", side).tao, pc="gamg")
        return its.solve(problem, rtol=1e-6).nhev

    assert products(160) < 1.3 * products(40)


@pytest.mark.parametrize("kind", ["none", "weights", "matrix", "solver"])
def test_the_pc_inverts_the_shifted_hessian_without_the_held_unknowns(kind):
    energy = TaoEnergy("combustion", 6)
    x, random = energy.whole.x0, np.random.default_rng(0)
    weights, mass = random.uniform(1, 2, x.size), mass_matrix(energy)
    solver = PETSc.KSP().create()
    solver.setOperators(energy.mat(mass))
    metric, dense = {
        "none": (None, np.eye(x.size)),
        "weights": (energy.vec(weights), np.diag(weights)),
        "matrix": (energy.mat(mass), mass.toarray()),
        "solver": (solver, mass.toarray()),
    }[kind]
    preconditioner = TAOProblem(energy.tao, pc="cholesky", metric=metric).preconditioner
    barrier, held = random.uniform(0, 9, x.size), np.arange(x.size) % 5 == 0
    first_only = np.where(np.arange(x.size) == 0, np.inf, 0.0)  # the other ranks see no change
    for scale, multiplier, diagonal in [
        (1, 0, None), (1, 30, None), (2, 30, None), (2, 30, first_only), (2, 30, barrier),
        (2, 3, np.where(held, np.inf, barrier)), (1, 3, np.where(held, np.inf, barrier)), (1, 0, None),
    ]:  # fmt: skip
        local = None if diagonal is None else diagonal[energy.rows]
        preconditioner.update(scale * x[energy.rows], multiplier, diagonal=local)
        diagonal = np.zeros(x.size) if diagonal is None else diagonal
        free = np.isfinite(diagonal)
        matrix = energy.whole.hess(scale * x) @ np.eye(x.size) + multiplier * dense + np.diag(diagonal)
        image = whole(preconditioner.matvec(weights[energy.rows]))
        assert_allclose(matrix[np.ix_(free, free)] @ image[free], weights[free], rtol=1e-10)


@pytest.mark.parametrize("kind", ["weights", "matrix", "solver"])
def test_the_metric_measures_the_gradient(kind):
    energy = TaoEnergy("double-well", 12)
    mass = mass_matrix(energy)
    metric = energy.mat(mass)
    if kind == "weights":
        metric, mass = energy.vec(mass.diagonal()), scipy.sparse.diags_array(mass.diagonal())
    elif kind == "solver":
        metric = PETSc.KSP().create()
        metric.setOperators(energy.mat(mass))
        metric.setType("preonly")
        metric.getPC().setType("cholesky")
    result = solved(energy, TAOProblem(energy.tao, pc="gamg", metric=metric))
    gradient = whole(result.jac)
    assert result.optimality**2 == pytest.approx(
        gradient @ np.linalg.solve(mass.toarray(), gradient), 1e-8, 0
    )


class CountingJacobi:
    set_ups = 0

    def setUp(self, pc):
        self.set_ups += 1
        self.diagonal = pc.getOperators()[1].getDiagonal()

    def apply(self, pc, residual, image):
        image.pointwiseDivide(residual, self.diagonal)


@pytest.mark.parametrize("constant", [False, True])
def test_a_pc_is_set_up_and_the_hessian_assembled_no_more_than_needed(constant):
    energy, context = TaoEnergy("combustion", 8, constant=constant), CountingJacobi()
    hess, stiffness = Mock(side_effect=energy.hess), energy.stiffness.copy()
    energy.tao.setHessian(hess, energy.hessian, energy.stiffness if constant else None)
    result = solved(energy, TAOProblem(energy.tao, pc=PETSc.PC().createPython(context)))
    assert (hess.call_count, context.set_ups) == (result.nit, 1 if constant else result.nit)
    assert energy.stiffness.equal(stiffness)


def test_the_near_null_space_reaches_the_pc():
    energy, pc = TaoEnergy("combustion", 8), PETSc.PC().create()
    pc.setType("gamg")
    mode = energy.vec(energy.whole.grid.mode())
    mode.normalize()
    energy.hessian.setNearNullSpace(modes := PETSc.NullSpace().create(vectors=[mode]))
    solved(energy, TAOProblem(energy.tao, pc=pc))
    assert pc.getOperators()[1].getNearNullSpace() == modes


@pytest.mark.parametrize("pc", [None, "jacobi"])
@pytest.mark.parametrize("kind", ["dense", "sbaij", "python"])
def test_other_types_of_matrix(kind, pc):
    energy = TaoEnergy("combustion", 6)

    class Shell:
        def mult(self, matrix, source, target):
            energy.hessian.mult(source, target)

        def getDiagonal(self, matrix, target):
            energy.hessian.getDiagonal(target)

    def hess(tao, u, matrix, _):
        energy.hess(tao, u, energy.hessian, None)
        if kind != "python":
            matrix.setDiagonal(energy.hessian.getDiagonal())

    if kind == "python":
        matrix = PETSc.Mat().createPython(energy.hessian.getSizes(), Shell())
    else:
        energy.stiffness.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        matrix = energy.stiffness.convert(kind, PETSc.Mat())
    energy.tao.setHessian(hess, matrix, matrix)
    solved(energy, TAOProblem(energy.tao, pc=pc))


def test_a_joint_callback_with_arguments_and_no_hessian():
    energy = TaoEnergy("combustion", 6)
    both = Mock(side_effect=lambda tao, u, gradient, first, *, second: energy.both(tao, u, gradient))
    tao = energy.bare_tao()
    tao.setObjectiveGradient(both, args=(1,), kargs={"second": 2})
    problem = TAOProblem(tao)
    problem.fun(problem.x0)
    problem.jac(problem.x0)
    assert both.call_count == 1
    moved = energy.whole.x0 + (np.arange(36) == 0)  # on the first rank alone
    assert_allclose(whole(problem.jac(moved[energy.rows])), energy.whole.jac(moved), atol=1e-14)
    solved(energy, problem)


def test_gamg_keeps_its_cycle_when_it_is_built_anew():
    energy = TaoEnergy("combustion", 60)
    preconditioner, x = TAOProblem(energy.tao, pc="gamg").preconditioner, energy.x.array_r.copy()
    images = []
    for diagonal in (None, np.ones(x.size), None):
        preconditioner.update(x, 0.0, diagonal=diagonal)
        images.append(whole(preconditioner.matvec(x)))
    errors = [energy.whole.x0 - energy.whole.hess(energy.whole.x0) @ image for image in images[::2]]
    assert np.linalg.norm(errors[1]) == pytest.approx(np.linalg.norm(errors[0]), rel=0.05)


def test_a_run_resumes_from_its_checkpoint(tmp_path):
    path, energy = comm.bcast(tmp_path / "run"), TaoEnergy("double-well", 12)
    stopped = its.solve(TAOProblem(energy.tao, pc="gamg"), checkpoint=path, maxiter=3)
    resumed = solved(energy, TAOProblem(energy.tao, pc="gamg"), checkpoint=path)
    assert_array_equal(resumed.history["fun"][:4], stopped.history["fun"])


def test_differences_with_a_pc():
    energy = TaoEnergy("combustion", 12)
    problem = TAOProblem(energy.tao, pc="cholesky")
    problem.hess = "2-point"
    result = solved(energy, problem)
    assert result.nhev <= 2 * result.nit


@on_several_ranks
@pytest.mark.parametrize("pc", ["gamg", "cholesky", "bjacobi"])
@pytest.mark.parametrize("empty_rank", [0, comm.size - 1])
def test_an_empty_slice(empty_rank, pc):
    energy = TaoEnergy("double-well", 10, empty_rank)
    solved(energy, TAOProblem(energy.tao, pc=pc, metric=energy.mat(mass_matrix(energy))))


@pytest.mark.parametrize(("given", "empty_rank"), [("vectors", None), ("routine", comm.size // 2 or None)])
def test_bounds_give_taos_answer(given, empty_rank):
    energy = TaoEnergy("double-well", 16, empty_rank)
    lower, upper = energy.vec(PETSc.NINFINITY), energy.vec(0.8 + 0.3 * energy.whole.grid.mode(3, 2))
    if given == "vectors":
        energy.tao.setVariableBounds((lower, upper))
    else:
        energy.tao.setVariableBounds(lambda tao, low, high: (lower.copy(low), upper.copy(high)))
    problem = TAOProblem(energy.tao, pc="gamg")
    assert_array_equal(problem.bounds.lb, -np.inf)
    result = its.solve(problem, rtol=1e-9)
    assert result.success, result.message
    energy.tao.setType("bntr")
    energy.tao.getKSP().getPC().setType("jacobi")
    energy.tao.setTolerances(gatol=1e-8, grtol=0.0)
    energy.tao.solve()
    assert_allclose(result.x, energy.x.array_r, atol=1e-7)
    assert_array_equal(result.active_mask, energy.x.array_r == upper.array_r)
    assert whole(result.active_mask).any()


def distance_to(tao, x, gradient, target):
    gradient.array_w[:] = x.array_r - target
    return gradient.dot(gradient) / 2


def identity(tao, x, matrix, _):
    matrix.zeroEntries()
    matrix.shift(1.0)


def assert_minimiser(problem, expected):
    result = its.solve(problem, gtol=1e-10)
    assert result.success, result.message
    assert_allclose(result.x, expected, atol=1e-9)


@pytest.mark.parametrize("how", ["call", "option"])
def test_added_terms_are_refused_with_a_remedy_that_works(how):
    energy, options = TaoEnergy("combustion", 4), PETSc.Options("summed_")
    tao = energy.bare_tao()
    tao.setObjectiveGradient(distance_to, args=(4.0,))
    problem = TAOProblem(tao)
    if how == "call":
        term = PETSc.TAOTerm().create()
        term.setType("halfl2squared")
        term.setSolutionTemplate(energy.x)
        tao.addTerm("ridge_", 3.0, term)
    else:
        options["tao_add_terms"], options["ridge_tao_term_type"] = "ridge_", "halfl2squared"
        tao.setOptionsPrefix("summed_")
        tao.setFromOptions()
        del options["tao_add_terms"], options["ridge_tao_term_type"]
    for attempt in (lambda: TAOProblem(tao), lambda: its.solve(problem)):
        with pytest.raises(ValueError, match="addTerm"):
            attempt()
    second = energy.bare_tao()
    second.setObjectiveGradient(lambda _, x, g: tao.computeObjectiveGradient(x, g))
    assert_minimiser(TAOProblem(second), 1.0 if how == "call" else 2.0)


def test_what_is_set_on_the_tao_later_takes_effect():
    energy = TaoEnergy("combustion", 4)
    tao = energy.bare_tao()
    tao.setObjective(lambda tao, x: distance_to(tao, x, x.duplicate(), 1.0))
    tao.setGradient(distance_to, args=(1.0,))
    problem = TAOProblem(tao)
    assert_minimiser(problem, 1.0)
    for target in (2.0, 3.0):
        tao.setObjectiveGradient(distance_to, args=(target,))
        assert_allclose(problem.jac(problem.x0), problem.x0 - target)
        assert_minimiser(problem, target)
    tao.setType("lmvm")
    tao.solve()
    assert_allclose(energy.x.array_r, 3.0)
    larger = TaoEnergy("combustion", 5)
    for owner, matrix in [(energy, energy.hessian), (energy, energy.hessian), (larger, larger.hessian)]:
        tao.setSolution(owner.vec(0.0))
        tao.setObjectiveGradient(distance_to, owner.vec(0.0), args=(5.0,))
        tao.setHessian(hess := Mock(side_effect=identity), matrix)
        assert_minimiser(problem, np.full(owner.x.getLocalSize(), 5.0))
        assert hess.call_args.args[2] == matrix
    tao.setConstraints(Mock(), larger.x.copy())
    with pytest.raises(ValueError, match="constraints"):
        its.solve(problem)


def test_a_callback_may_fill_the_vec_that_it_was_set_with():
    energy = TaoEnergy("combustion", 4)
    tao, own = energy.bare_tao(), energy.vec(0.0)
    tao.setObjectiveGradient(lambda tao, x, _: distance_to(tao, x, own, 4.0), own)
    assert_minimiser(TAOProblem(tao), 4.0)
    tao.setType("lmvm")
    tao.solve()
    assert_allclose(energy.x.array_r, 4.0)


def test_a_routine_for_one_bound_keeps_the_other():
    energy = TaoEnergy("combustion", 4)
    tao = energy.bare_tao()
    tao.setObjectiveGradient(distance_to, args=(4.0,))
    tao.setVariableBounds((energy.vec(-9.0), energy.vec(2.0)))
    tao.setVariableBounds(lambda tao, lower, upper: lower.set(-1.0))
    assert_minimiser(TAOProblem(tao), 2.0)
    tao.setType("blmvm")
    tao.solve()
    assert_allclose(energy.x.array_r, 2.0)


def test_an_update_function_draws_a_warning():
    tao = TaoEnergy("combustion", 4).tao
    tao.setUpdate(Mock())
    with pytest.warns(UserWarning, match="setUpdate"):
        TAOProblem(tao)


def faulty_problem(energy, where, error):
    tao, context = energy.bare_tao(), CountingJacobi()
    owner = context if where in ("setUp", "apply") else energy
    setattr(owner, where, failing(getattr(owner, where), 2, error))
    if where == "both":
        tao.setObjectiveGradient(energy.both)
    else:
        tao.setObjective(energy.fun)
        tao.setGradient(energy.jac)
    tao.setHessian(energy.hess, energy.hessian)
    return TAOProblem(tao, pc=PETSc.PC().createPython(context))


@pytest.mark.parametrize("where", ["fun", "jac", "both", "hess"])
def test_a_fault_on_one_rank_ends_all_and_spoils_nothing(where):
    energy = TaoEnergy("combustion", 6)
    problem = faulty_problem(energy, where, OSError("disk full"))
    with ends_everywhere() as caught:
        its.solve(problem)
    assert caught.value.partial_result.x.shape == problem.x0.shape
    solved(energy, problem)


@pytest.mark.parametrize("where", ["setUp", "apply"])
def test_a_fault_in_one_ranks_pc_ends_all(where):
    problem = faulty_problem(TaoEnergy("combustion", 6), where, OSError("disk full"))
    with pytest.raises(PETSc.Error if is_last else RuntimeError):
        its.solve(problem)


@pytest.mark.parametrize("where", ["fun", "both"])
def test_a_failed_evaluation_on_one_rank_rejects_the_step(where):
    energy = TaoEnergy("combustion", 6)
    result = solved(energy, faulty_problem(energy, where, its.EvaluationError()))
    assert result.nfev > result.njev


def test_a_hessian_with_nan_on_one_rank_is_a_status():
    energy = TaoEnergy("combustion", 10)

    def hess(tao, u, matrix, _):
        matrix.setDiagonal(energy.vec(np.where(np.arange(100) == 99, np.nan, 4.0)))

    energy.tao.setHessian(hess, energy.hessian)
    problem = TAOProblem(energy.tao, pc="gamg")
    assert its.solve(problem).status == its.Status.BAD_HESSIAN


@on_one_rank
def test_options_reach_a_named_pc():
    energy, options = TaoEnergy("combustion", 20), PETSc.Options()
    options["itrace_pc_type"] = "cholesky"
    problem = TAOProblem(energy.tao, pc="jacobi")
    del options["itrace_pc_type"]
    result = solved(energy, problem)
    assert result.nhev == result.nit


def test_mistakes_are_refused():
    energy = TaoEnergy("combustion", 4)
    bare, unfilled, constrained = energy.bare_tao(), energy.bare_tao(), TaoEnergy("combustion", 4).tao
    for tao in (bare, unfilled):
        tao.setObjectiveGradient(energy.both)
    unfilled.setHessian(energy.hess)
    constrained.setConstraints(Mock(), energy.x.copy())
    for error, words, tao, options in [
        (TypeError, "PETSc.TAO", energy.x, {}),
        (ValueError, "starting point", PETSc.TAO().create(), {}),
        (ValueError, "callback", energy.bare_tao(), {}),
        (ValueError, "has no matrix", unfilled, {}),
        (ValueError, "setConstraints", constrained, {}),
        (ValueError, "needs a matrix", bare, {"pc": "gamg"}),
        (ValueError, "no PC of type", energy.tao, {"pc": "multigrid"}),
        (TypeError, "pc must be", energy.tao, {"pc": energy.stiffness}),
        (TypeError, "metric must be", energy.tao, {"metric": np.ones(16)}),
        (ValueError, "size of the solution", energy.tao, {"metric": TaoEnergy("combustion", 5).x}),
    ]:
        with pytest.raises(error, match=words):
            TAOProblem(tao, **options)


def test_equalities_and_inequalities():
    energy, size = TaoEnergy("combustion", 6), 36
    tao, total, ceiling = energy.tao, np.zeros((size, size)), -scipy.sparse.eye_array(size)
    total[0], total[1, :2] = 1.0, [1.0, -1.0]  # the other rows are empty

    def state(kind, matrix, offset):
        mat, shift = energy.mat(scipy.sparse.csr_array(matrix)), energy.vec(offset)
        getattr(tao, f"set{kind}Constraints")(lambda _, x, c: mat.multAdd(x, shift, c), energy.vec(0.0))
        getattr(tao, f"setJacobian{kind}")(lambda *arguments: None, mat)

    state("Equality", total, -5.0 * np.eye(size)[0])
    state("Inequality", ceiling, 0.18)
    rows = scipy.optimize.LinearConstraint(total[:2], [5, 0], [5, 0])
    expected = its.solve(energy.whole, bounds=scipy.optimize.Bounds(-np.inf, 0.18), constraints=rows)
    result = its.solve(TAOProblem(tao))
    assert result.success and expected.active_mask.any()
    assert_allclose(whole(result.x), expected.x, atol=1e-6)

from ranks import comm, ends_everywhere, failing, on_one_rank, on_several_ranks, own_rows  # isort: skip

from unittest.mock import Mock

import numpy as np
import pyadjoint
import pytest
from checkpoint_schedules import MixedCheckpointSchedule, Revolve, SingleMemoryStorageSchedule, StorageType
from numpy.testing import assert_allclose
from pyadjoint import AdjFloat, Control, ReducedFunctional
from pyadjoint.reduced_functional_numpy import ReducedFunctionalNumPy
from scipy.optimize import Bounds, rosen_der, rosen_hess
from taped_field import Field, Misfit

import itrace_sparse as its
from itrace_sparse.adapters.pyadjoint import FunctionalProblem

SPLIT = comm if comm.size > 1 else None


@pytest.fixture(autouse=True)
def tape():
    """Annotation stays on, so that anything which the adapter taped would show."""
    with pyadjoint.set_working_tape() as tape:
        pyadjoint.continue_annotation()
        yield tape
        pyadjoint.pause_annotation()


def rosenbrock(**options):
    x, y = AdjFloat(-1.2), AdjFloat(1.0)
    return ReducedFunctional(100 * (y - x**2) ** 2 + (1 - x) ** 2, [Control(x), Control(y)], **options)


class Graded:
    def __init__(self, size=40, empty_rank=None, riesz_map=None):
        rows, cells = own_rows(size, empty_rank), np.geomspace(1e-4, 1, size)
        self.cells, self.target = cells[rows] / cells.sum(), 2 * np.sin(np.arange(size))[rows]
        self.field = Field(0 * self.target, self.cells)
        self.control = Control(self.field, riesz_map=riesz_map)
        self.block = Misfit(self.field, self.target)
        self.functional = ReducedFunctional(self.block.value, self.control)

    def solved(self, problem):
        result = its.solve(problem, gtol=1e-12)
        assert result.success, result.message
        assert_allclose(problem.unravel(result.x).values, self.target, atol=1e-6)
        return result


@on_one_rank
@pytest.mark.parametrize("wrap", [lambda functional: functional, ReducedFunctionalNumPy])
def test_the_answer_is_pyadjoints_and_nothing_is_taped(wrap, tape):
    functional = rosenbrock()
    blocks, problem = len(tape.get_blocks()), FunctionalProblem(wrap(functional))
    found = problem.unravel(its.solve(problem, gtol=1e-10).x)
    assert len(tape.get_blocks()) == blocks
    assert [type(value) for value in found] == [AdjFloat] * 2
    assert_allclose(found, pyadjoint.minimize(rosenbrock(), tol=1e-14), atol=1e-6)


@on_one_rank
def test_derivatives_are_right_in_any_call_order_and_with_a_scale():
    problem, x = FunctionalProblem(rosenbrock(scale=3.0)), np.array([0.3, -0.4])
    assert_allclose(problem.jac(x), 3 * rosen_der(x))
    for elsewhere in (problem.fun, problem.jac):
        elsewhere(-x)
        assert_allclose(problem.hess(x) @ np.eye(2), 3 * rosen_hess(x))


@on_one_rank
def test_the_tape_is_replayed_only_for_values_and_after_rejected_steps():
    replays, adjoints = Mock(), Mock(side_effect=lambda controls: controls)
    graded = Graded()
    graded.functional.eval_cb_pre, graded.functional.derivative_cb_pre = replays, adjoints
    result = graded.solved(FunctionalProblem(graded.functional))
    rejected = result.nfev - result.njev
    assert replays.call_count <= result.nfev + rejected
    assert adjoints.call_count <= result.njev + rejected


def test_the_derivative_is_kept_apart_from_its_riesz_map():
    graded = Graded()
    problem = FunctionalProblem(graded.functional, comm=SPLIT)
    derivative = problem.jac(problem.x0)
    assert_allclose(derivative, graded.cells * np.sinh(-graded.target))
    assert_allclose(problem.preconditioner(derivative), np.sinh(-graded.target))
    problem.fun(problem.x0)  # drops the adjoint's values
    assert_allclose(
        problem.hess(problem.x0) @ graded.target, graded.cells * np.cosh(graded.target) * graded.target
    )


def test_the_riesz_map_of_the_control_makes_the_grading_harmless():
    def products(**options):
        graded = Graded(**options)
        return graded.solved(FunctionalProblem(graded.functional, comm=SPLIT)).nhev

    assert products(size=400) < 1.3 * products(size=40) < 0.3 * products(size=40, riesz_map="l2")


def test_bounds_with_a_riesz_map():
    graded = Graded(size=200)
    problem = FunctionalProblem(graded.functional, comm=SPLIT)
    result = its.solve(problem, bounds=Bounds(-1, 0.5), gtol=1e-12)
    assert result.success, result.message
    assert_allclose(result.x, graded.target.clip(-1, 0.5), atol=1e-6)


@on_one_rank
def test_a_field_and_a_number_together():
    graded, number = Graded(), AdjFloat(0.0)
    total = graded.block.value + (number - graded.block.value) ** 2
    problem = FunctionalProblem(ReducedFunctional(total, [graded.control, Control(number)]))
    result = its.solve(problem, problem.ravel([graded.field, 2.0]), gtol=1e-12)
    field, number = problem.unravel(result.x)
    assert_allclose([*field.values, number], [*graded.target, 1.0], atol=1e-6)


@on_one_rank
def test_overflow_rejects_a_step():
    x = AdjFloat(1.0)
    problem = FunctionalProblem(ReducedFunctional(x**4, Control(x)))
    with pytest.raises(its.EvaluationError):
        problem.fun(np.array([1e200]))
    assert_allclose(problem.jac(problem.x0), 4)


@on_one_rank
def test_a_tape_without_second_derivatives_names_the_remedy():
    graded = Graded()
    graded.block.evaluate_tlm_component = Mock(side_effect=NotImplementedError)
    problem = FunctionalProblem(graded.functional)
    with pytest.raises(NotImplementedError, match="2-point"):
        its.solve(problem)
    problem.hess = "2-point"
    graded.solved(problem)


@on_one_rank
@pytest.mark.parametrize(
    "schedule",
    [
        lambda: Revolve(8, 2),
        lambda: MixedCheckpointSchedule(8, 2, storage=StorageType.RAM),
        lambda: Revolve(11, 3),  # longer than the tape
        SingleMemoryStorageSchedule,
    ],
)
def test_a_checkpointed_tape_is_solved_from_gradients(schedule, tape):
    def misfit(level, rate, steps):
        total = 0.0
        for step in steps:
            level = level * rate
            total = total + (level - 2 * 0.8 ** (step + 1)) ** 2
        return total

    tape.enable_checkpointing(schedule())
    start = [AdjFloat(1.0), AdjFloat(0.5)]
    controls = [Control(value) for value in start]
    problem = FunctionalProblem(ReducedFunctional(misfit(*start, tape.timestepper(iter(range(8)))), controls))
    x = np.array([1.5, 0.7])
    slopes = [misfit(*(x + 1e-30j * axis), range(8)).imag * 1e30 for axis in np.eye(2)]
    for _ in range(2):
        assert_allclose(problem.jac(x), slopes)
        assert_allclose(problem.jac(x), slopes)
        with pytest.raises(its.EvaluationError):  # in the middle of the schedule
            problem.fun(np.array([1.0, 1e40]))
    result = its.solve(problem)
    assert result.success, result.message
    assert_allclose(result.x, [2, 0.8], atol=1e-6)


@on_one_rank
def test_a_replay_by_the_user_is_noticed():
    functional, x = rosenbrock(), np.array([0.3, -0.4])
    problem = FunctionalProblem(functional)
    problem.jac(x)
    functional([2.0, 2.0])
    assert_allclose(problem.hess(x) @ np.eye(2), rosen_hess(x))


@on_one_rank
def test_an_older_pyadjoint_is_told_the_version_needed(monkeypatch):
    monkeypatch.delattr(pyadjoint.reduced_functional, "AbstractReducedFunctional")
    with pytest.raises(ImportError, match=r"2025\.10 or later"):
        FunctionalProblem(rosenbrock())


def test_a_named_failure_on_one_rank_rejects_the_step():
    graded = Graded()
    graded.block.recompute_component = failing(graded.block.recompute_component, 3, OSError())
    result = graded.solved(FunctionalProblem(graded.functional, comm=SPLIT, failures=OSError))
    assert result.nfev > result.njev


@pytest.mark.parametrize(
    "name",
    ["recompute_component", "evaluate_adj_component", "evaluate_hessian_component", "_ad_convert_riesz"],
)
def test_a_fault_on_one_rank_ends_all_and_spoils_nothing(name):
    graded = Graded()
    owner = graded.field if name == "_ad_convert_riesz" else graded.block
    setattr(owner, name, failing(getattr(owner, name), 3, OSError("disk full")))
    problem = FunctionalProblem(graded.functional, comm=SPLIT)
    with ends_everywhere():
        its.solve(problem)
    graded.solved(problem)


@on_several_ranks
def test_an_empty_slice():
    graded = Graded(empty_rank=0)
    graded.solved(FunctionalProblem(graded.functional, comm=comm))


@on_one_rank
def test_mistakes_are_refused():
    x = AdjFloat(1.0)
    with pyadjoint.stop_annotating():
        untaped = AdjFloat(x**2)
    for error, words, functional, options in [
        (ValueError, "continue_annotation", ReducedFunctional(untaped, Control(x)), {}),
        (ValueError, "twice", ReducedFunctional(x**2, [Control(x), Control(x)]), {}),
        (TypeError, "ReducedFunctional", AdjFloat(1.0), {}),
        (ValueError, "derivative_components", rosenbrock(derivative_components=(0,)), {}),
        (TypeError, "_ad_to_petsc", rosenbrock(), {"comm": comm}),
        (TypeError, "failures", rosenbrock(), {"failures": [OSError]}),
    ]:
        with pytest.raises(error, match=words):
            FunctionalProblem(functional, **options)
    with pytest.raises(ValueError, match="2 controls"):
        FunctionalProblem(rosenbrock()).ravel(1.0)

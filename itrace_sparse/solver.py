"""The outer loop that every method, subspace and front door runs."""

import contextlib
import math
import time
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .approximations import QuasiNewton
from .arrays import Vector, as_start
from .boundary import Boundary, Budget
from .checkpoint import Checkpoint, Snapshot
from .linalg.distributed import DistributedSpace
from .linalg.metric import InnerProduct, inner_product
from .linalg.preconditioners import MetricInverse, Preconditioner, preconditioner_for
from .linalg.space import VectorSpace
from .linalg.threads import Team
from .methods.arc import CubicRegularization
from .methods.base import Method, sigma_unit
from .methods.curvature import leave_saddle, lowest_curvature
from .methods.itrace import ITrace
from .methods.trials import Judge, Stalled, Trial
from .monitor import Callback, History, Table
from .options import FROM_PROBLEM, Options
from .state import State
from .status import SUCCESSES, Status, Stop
from .stopping import Stopping
from .subspaces.base import Subspace
from .subspaces.exact import ExactSubspace
from .subspaces.lanczos import Lanczos
from .subspaces.shifted import ShiftedSubspace


class Solver:
    """One run. `options` must have been completed."""

    kind = "minimisation"

    def __init__(self, problem: Any, x0: Any, options: Options) -> None:
        self._started = time.perf_counter()
        self.options = options
        x0 = getattr(problem, "x0", None) if x0 is None else x0
        self.space, x = _space_and_start(x0, options["comm"], options["threads"])
        self.state = State(x=x, value=math.nan, gradient=np.full(x.size, math.nan), optimality=math.nan)
        metric = _option_or_attribute(options["metric"], problem, "metric")
        preconditioner = _option_or_attribute(options["preconditioner"], problem, "preconditioner")
        self._has_metric = metric is not None
        with self.space.together():
            self.boundary = Boundary(problem, self.space)
            self.metric = self.make_metric(metric)
            self.preconditioner = self.make_preconditioner(preconditioner)
        if options["second_order"] and isinstance(self.boundary.approximation, QuasiNewton):
            raise ValueError("second_order needs true curvature, not a quasi-Newton one. Use hess='2-point'.")
        self.stopping = self.make_stopping()
        self.history = History()
        self.iterates: list[Vector] | None = None  # set it to a list to collect them
        self._table = Table(self.boundary) if options["verbose"] and self.space.rank == 0 else None
        self._callback = None if options["callback"] is None else Callback(options["callback"])
        self._checkpoint: Checkpoint | None = None
        if options["checkpoint"] is not None:
            self._checkpoint = Checkpoint(options["checkpoint"], self.space, self._identity(), self.history)
        self._earlier_seconds = 0.0  # of the runs that this one resumes
        self._min_curvature = math.nan

    def _identity(self) -> dict[str, Any]:
        """What gives a saved state its meaning."""
        return {
            "kind": self.kind,
            "method": self.options["method"],
            "scale_free": self.options["parameters"].scale_free,
            "has_metric": self._has_metric,
            "has_preconditioner": self.preconditioner is not None,
        }

    def make_metric(self, choice: Any) -> InnerProduct:
        return inner_product(choice, self.space)

    def make_preconditioner(self, choice: Any) -> Preconditioner | None:
        return preconditioner_for(choice, self.boundary, self.metric)

    def make_subspace(self, has_metric: bool) -> Subspace:
        options = self.options
        if options["method"] == "trace":
            return ExactSubspace(self.boundary, self.metric)
        if has_metric and self.preconditioner is not None:
            return ShiftedSubspace(
                self.boundary, self.metric, self.preconditioner, max_memory=options["max_memory"]
            )
        return Lanczos(
            self.boundary,
            self.preconditioner or (None if self.metric.euclidean else MetricInverse(self.metric)),
            tested_in_step_norm=self.preconditioner is None,
            reorthogonalize=options["reorthogonalize"],
            max_memory=options["max_memory"],
        )

    def make_stopping(self) -> Stopping:
        return Stopping(self.boundary, self.options["gtol"], self.options["rtol"])

    def run(self) -> OptimizeResult:
        try:
            ending = self._run_to_end()
            if self._checkpoint:
                self._checkpoint.flush()
        except BaseException as error:
            self._rescue(error)
            raise
        finally:
            self.space.team.close()
        if self._table:
            self._table.write(str(ending))
        result = self.final_report()
        result.update(success=ending.status in SUCCESSES, status=ending.status, message=str(ending))
        return result

    def _run_to_end(self) -> Stop:
        try:
            self._begin()
            while True:  # every pass takes a step, and maxiter bounds those
                success = self._iterate()
                if success and not (self.options["second_order"] and self._leave_saddle()):
                    return success
        except Stop as stop:
            return Stop(stop.status, stop.detail)  # without the traceback, which would keep the basis alive

    def _iterate(self) -> Stop | None:
        """Take one step, or return the success that makes it needless. Failures are raised."""
        state, stopping, subspace, method = self.state, self.stopping, self.subspace, self.method
        if success := stopping.at_point(state) or stopping.when_idle(state):
            return success
        self._require_iteration()
        stretch = subspace.start(state.x, state.gradient, state.multiplier)
        method.begin(state, stretch, stopping.tolerance(state), stopping.residual_tolerance(state, subspace))
        solution, size = method.propose(state), subspace.steps
        if success := stopping.at_step(state, subspace, solution):
            return success
        if subspace.steps > size:
            solution = method.propose(state)
        try:
            trial = method.search(state, solution, Judge(self.boundary, subspace, state))
        except Stalled as stall:
            return stopping.when_stalled(state, str(stall))
        step = self._describe_step(trial)
        method.update(state, trial)
        self._accept(trial, step)
        return None

    def _require_iteration(self) -> None:
        if self.state.iteration >= (self.options["maxiter"] or 0):
            raise Stop(Status.MAX_ITERATIONS)

    def _leave_saddle(self) -> bool:
        state = self.state
        mode = lowest_curvature(state, self.subspace, self.boundary)
        self._min_curvature = -mode.multiplier
        trial = leave_saddle(state, self.subspace, self.boundary, mode)
        if trial is None:
            return False
        self._require_iteration()
        # The scales found on the way to the saddle say little about what lies beyond it.
        state.calibrations, state.radius, state.last_step, self._min_curvature = 0, math.nan, False, math.nan
        self._accept(
            trial, {"step_norm": trial.solution.norm, "multiplier": mode.multiplier, "contractions": 0}
        )
        return True

    def _begin(self) -> None:
        state = self.state
        saved = self._checkpoint and self._checkpoint.read()
        if saved:
            self.restore(saved)
        else:
            self._evaluate(state.x)
            state.start_value, state.start_optimality = state.value, state.optimality
            state.lowest_value, state.start_extent = state.value, self.space.max_norm(state.x)
        # Only now, since the choice for least squares depends on the first Jacobian.
        self.subspace = self.make_subspace(self._has_metric)
        kind = CubicRegularization if self.options["method"] == "arc" else ITrace
        self.method: Method = kind(self.options["parameters"], self.subspace, self.space)
        if not saved:
            self._record({})
        self.limit()

    def _evaluate(self, x: Vector) -> None:
        """Make x the iterate without a step to it."""
        state, boundary = self.state, self.boundary
        if (value := boundary.value(x)) == math.inf:
            raise Stop(Status.NOT_FINITE, f"At the start, fun {boundary.failure or 'is not finite'}")
        state.x, state.value, state.gradient = x, value, boundary.gradient(x)
        if not math.isfinite(self.space.norm(state.gradient)):
            raise Stop(
                Status.NOT_FINITE, f"At the start, the gradient (jac) {boundary.failure or 'is not finite'}"
            )
        state.optimality = self.arrive(x, state.gradient)

    def limit(self) -> None:
        """Start the budgets. The first value and gradient are always allowed."""
        limits = (self.options["maxfev"], self.options["maxhev"], self.options["max_time"])
        values, products, seconds = (math.inf if limit is None else limit for limit in limits)
        self.boundary.budget = Budget(values, products, self._started + seconds)

    def arrive(self, x: Vector, gradient: Vector) -> float:
        """Make x the point of products, and return its optimality."""
        self.boundary.move_to(x, gradient)
        return self.metric.dual_norm(gradient)

    def _describe_step(self, trial: Trial) -> dict[str, float]:
        state, solution, events = self.state, trial.solution, self.method.events
        return {
            "step_norm": solution.norm,
            "multiplier": solution.multiplier,
            "residual": self.subspace.residual(solution).norm,
            "decrease": trial.decrease,
            "ratio": trial.ratio,
            "radius": state.radius,
            "sigma": state.sigma,
            "sigma_unit": sigma_unit(state),
            "subspace_size": self.subspace.steps,
            "searches": events["search"],
            "expansions": events["expansion"],
            "contractions": events["contraction"],
        }

    def _accept(self, trial: Trial, step: dict[str, float]) -> None:
        state, gradient = self.state, trial.gradient
        assert gradient is not None
        state.previous_optimality, optimality = state.optimality, self.arrive(trial.x, gradient)
        state.x, state.value, state.gradient, state.optimality = trial.x, trial.value, gradient, optimality
        state.iteration += 1
        state.multiplier, state.step_norm = trial.solution.multiplier, trial.solution.norm
        state.lowest_value = min(state.lowest_value, trial.value)
        widening = trial.solution.damped and not step["contractions"] and trial.ratio > 0.75
        self.stopping.note_step(state, trial, widening)
        self._record(step)
        if self._callback or self.space.distributed:  # another rank may have one
            with self.space.together():
                if self._callback:
                    self._callback(self.report())

    def _record(self, step: dict[str, float]) -> None:
        state = self.state
        row = step | self.counts() | {"fun": state.value, "optimality": state.optimality}
        row["time"] = self._earlier_seconds + time.perf_counter() - self._started
        self.history.rows.append(row)
        if self.iterates is not None:
            self.iterates.append(state.x.copy())
        if self._table:
            self._table.row(state.iteration, row)
        if self._checkpoint:
            self._checkpoint.offer(self.snapshot())

    def snapshot(self) -> Snapshot:
        """The run between two iterations. It shares its vectors, which are never changed in place."""
        built = self.preconditioner.snapshot() if self.preconditioner else {}
        return {"state": self.state.snapshot(), "counts": self.counts(), "preconditioner": built}

    def restore(self, saved: Snapshot) -> None:
        """Evaluate the problem again, which lets one with state catch up. These calls are not counted."""
        assert self._checkpoint is not None
        built, boundary = saved["preconditioner"], self.boundary
        self.history.restore(saved["history"])
        self._earlier_seconds = self.history.rows[-1]["time"]
        if built and self.preconditioner:
            if "point" in built:
                self._evaluate(built["point"])
            self.preconditioner.restore(self.state.x, built)
        self._evaluate(saved["state"]["x"])
        if not self.state.restore(saved["state"]):
            raise self._checkpoint.refusal(
                f"is from another problem: f is not {saved['state']['value']:g} there"
            )
        boundary.nfev, boundary.njev, boundary.nhev = (
            saved["counts"][name] for name in ("nfev", "njev", "nhev")
        )

    def _rescue(self, error: BaseException) -> None:
        """Keep the last accepted point within the user's reach."""
        if not self.history.rows or not hasattr(self, "method"):
            return
        with contextlib.suppress(AttributeError):  # an exception may be frozen
            error.partial_result = self.final_report()  # type: ignore[attr-defined]
            error.add_note("itrace_sparse: the last accepted point is in this exception's partial_result.x.")
        if self._checkpoint and not self.space.distributed:  # other ranks may not be here to take part
            with contextlib.suppress(OSError):
                self._checkpoint.flush()

    def counts(self) -> dict[str, int]:
        return {"nfev": self.boundary.nfev, "njev": self.boundary.njev, "nhev": self.boundary.nhev}

    def report(self) -> OptimizeResult:
        """The current point, in arrays that the user may keep or change."""
        state = self.state
        return OptimizeResult(
            x=state.x.copy(),
            fun=state.value,
            jac=state.gradient.copy(),
            optimality=state.optimality,
            nit=state.iteration,
            **self.counts(),
        )

    def final_report(self) -> OptimizeResult:
        result = self.report()
        result.history = self.history.columns()
        if self.options["second_order"]:
            result.min_curvature = self._min_curvature
        return result


def _space_and_start(x0: Any, comm: Any, threads: int | None) -> tuple[VectorSpace, Vector]:
    if comm is None:
        x = as_start(x0)
        return VectorSpace(x.size, Team(threads)), x
    space = DistributedSpace(len(x0) if hasattr(x0, "__len__") else 1, Team(threads or 1), comm)
    with space.together():
        x = as_start(x0, may_be_empty=space.dimension > 0)
    return space, x


def _option_or_attribute(option: Any, problem: Any, name: str) -> Any:
    return getattr(problem, name, None) if isinstance(option, str) and option == FROM_PROBLEM else option

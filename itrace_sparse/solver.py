"""The outer loop that every method, subspace and front door runs."""

import math
import time
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .arrays import Vector, as_start
from .boundary import Boundary, Budget
from .linalg.metric import InnerProduct, inner_product
from .linalg.preconditioners import MetricInverse, Preconditioner, preconditioner_for
from .linalg.space import VectorSpace
from .linalg.threads import Team
from .methods.arc import CubicRegularization
from .methods.base import Method, sigma_unit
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

    def __init__(self, problem: Any, x0: Any, options: Options) -> None:
        self._started = time.perf_counter()
        self.options = options
        x = as_start(getattr(problem, "x0", None) if x0 is None else x0)
        self.space = VectorSpace(x.size, Team(options["threads"]))
        self.boundary = Boundary(problem, self.space)
        self.state = State(x=x, value=math.nan, gradient=np.full(x.size, math.nan), optimality=math.nan)
        metric = _option_or_attribute(options["metric"], problem, "metric")
        self.metric = self.make_metric(metric)
        preconditioner = _option_or_attribute(options["preconditioner"], problem, "preconditioner")
        self.preconditioner = self.make_preconditioner(preconditioner)
        self._has_metric = metric is not None
        self.stopping = self.make_stopping()
        self.history = History()
        self.iterates: list[Vector] | None = None  # set it to a list to collect them
        self._table = Table(self.boundary) if options["verbose"] and self.space.rank == 0 else None
        self._callback = options["callback"] and Callback(options["callback"], self.boundary)

    def make_metric(self, choice: Any) -> InnerProduct:
        return inner_product(choice, self.space)

    def make_preconditioner(self, choice: Any) -> Preconditioner | None:
        return preconditioner_for(choice, self.boundary, self.metric)

    def make_subspace(self, has_metric: bool) -> Subspace:
        options = self.options
        if options["method"] == "trace":
            self.preconditioner = None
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
            self._begin()
            while (ending := self._iterate()) is None:
                pass
        except Stop as stop:
            ending = Stop(stop.status, stop.detail)  # without the traceback, which would keep the basis alive
        finally:
            self.space.team.close()
        if self._table:
            self._table.write(str(ending))
        result = self.final_report()
        result.update(success=ending.status in SUCCESSES, status=ending.status, message=str(ending))
        result.history = self.history.columns()
        return result

    def _iterate(self) -> Stop | None:
        """Take one step, or return the success that makes it needless. Failures are raised."""
        state, stopping, subspace, method = self.state, self.stopping, self.subspace, self.method
        if success := stopping.at_point(state) or stopping.when_idle(state):
            return success
        if state.iteration >= (self.options["maxiter"] or 0):
            raise Stop(Status.MAX_ITERATIONS)
        stretch = subspace.start(state.x, state.gradient, state.multiplier)
        tolerances = stopping.tolerance(state), stopping.residual_tolerance(state, subspace)
        method.begin(state, stretch, self.space.norm(state.x), *tolerances)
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

    def _begin(self) -> None:
        state, boundary = self.state, self.boundary
        value = boundary.value(state.x)
        if value == math.inf:
            raise Stop(Status.NOT_FINITE, f"At x0, fun {boundary.failure or 'is not finite'}")
        state.value = state.start_value = state.lowest_value = value
        state.gradient = boundary.gradient(state.x)
        if not math.isfinite(self.space.norm(state.gradient)):
            raise Stop(Status.NOT_FINITE, f"At x0, the gradient (jac) {boundary.failure or 'is not finite'}")
        state.optimality = state.start_optimality = self.arrive(state.x, state.gradient)
        state.start_extent = self.space.max_norm(state.x)
        # Only now, since the choice for least squares depends on the first Jacobian.
        self.subspace = self.make_subspace(self._has_metric)
        kind = CubicRegularization if self.options["method"] == "arc" else ITrace
        self.method: Method = kind(self.options["parameters"], self.subspace)
        self._record({})
        self.limit()

    def limit(self) -> None:
        """Start the budgets. The first value and gradient are always allowed."""
        options = self.options
        limits = (options["maxfev"], options["maxhev"], options["max_time"])
        values, products, seconds = (math.inf if limit is None else limit for limit in limits)
        self.boundary.budget = Budget(values, products, self._started + seconds)

    def arrive(self, x: Vector, gradient: Vector) -> float:
        """Make x the current point, and return its optimality."""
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
        optimality = self.arrive(trial.x, gradient)
        state.x, state.value, state.gradient, state.optimality = trial.x, trial.value, gradient, optimality
        state.iteration += 1
        state.multiplier = trial.solution.multiplier
        state.lowest_value = min(state.lowest_value, trial.value)
        widening = state.multiplier > 0 and not step["contractions"] and trial.ratio > 0.75
        self.stopping.note_step(state, trial, widening)
        self._record(step)
        if self._callback:
            self._callback(self.report())
            self.space.everywhere(True)  # a request to stop reaches every rank

    def _record(self, step: dict[str, float]) -> None:
        state = self.state
        row = step | self.counts() | {"fun": state.value, "optimality": state.optimality}
        row["time"] = time.perf_counter() - self._started
        self.history.rows.append(row)
        if self.iterates is not None:
            self.iterates.append(state.x.copy())
        if self._table:
            self._table.row(state.iteration, row)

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
        return self.report()


def _option_or_attribute(option: Any, problem: Any, name: str) -> Any:
    return getattr(problem, name, None) if isinstance(option, str) and option == FROM_PROBLEM else option

"""Problems of the form f(m) = J(u, m), where the state u solves an equation c(u, m) = 0."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import NoConvergence, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator

from ..arrays import Vector, as_scalar, as_vector
from ..status import EvaluationError
from .state_limits import StateLimits

_SOLVER_ERRORS = (np.linalg.LinAlgError, NoConvergence, FloatingPointError)
FULL_ACCURACY = 1e-10  # the rtol of a solve that has no default for it


class Linearization(Protocol):
    """The derivatives of c at one point (u, m). Subscripts are partial derivatives.

    Either solve may also take a keyword `rtol`, the residual that is enough, relative to rhs. It is given
    where a rough solution will do. Its default must be accurate enough for a gradient.
    """

    def solve(self, rhs: Any, /) -> Any:
        """c_u⁻¹ rhs."""

    def solve_adjoint(self, rhs: Any, guess: Any, /) -> Any:
        """c_u⁻ᵀ rhs. `guess` is the adjoint at a nearby point, or None."""

    def control(self, dm: Vector, /) -> Any:
        """c_m dm."""

    def control_adjoint(self, p: Any, /) -> Any:
        """c_mᵀ p."""

    def curvature(self, p: Any, du: Any, dm: Vector, /) -> tuple[Any, Any]:
        """The Hessian of pᵀc(u, m) times (du, dm), as its u and m parts. Gauss-Newton does not need it."""


class StateModel(Protocol):
    """What `ReducedProblem` needs. States are arrays of any shape, and the control m has x0's."""

    def solve_state(self, m: Vector, guess: Any, /) -> Any:
        """The u with c(u, m) = 0. `guess` is the state at a nearby point, or None."""

    def objective(self, u: Any, m: Vector, /) -> Any:
        """J(u, m)."""

    def objective_gradient(self, u: Any, m: Vector, /) -> tuple[Any, Any]:
        """J_u and J_m."""

    def objective_hessian(self, u: Any, m: Vector, du: Any, dm: Vector, /) -> tuple[Any, Any]:
        """The Hessian of J times (du, dm), as its u and m parts."""

    def linearize(self, u: Any, m: Vector, /) -> Linearization:
        """Assemble or factor whatever the solves at this point share."""


@dataclass
class SolveCounts:
    """Calls of `solve_state`, `solve` and `solve_adjoint`, failed ones included."""

    state: int = 0
    linearized: int = 0
    adjoint: int = 0

    @property
    def total(self) -> int:
        return self.state + self.linearized + self.adjoint


@dataclass
class Economy:
    """What a product may save on."""

    gauss_newton: bool = False
    rtol: float = 0.0  # of its solves, or zero for full accuracy
    on_trial: bool = False  # asks for `curvatures`
    # Along the direction, on this rank: what Gauss-Newton keeps, and what it leaves out.
    curvatures: Vector = field(default_factory=lambda: np.zeros(2))


@dataclass
class _Point:
    control: Vector
    state: Any
    value: float
    adjoint: Any = None
    gradient: Vector | None = None
    squared_misfit: float = 0.0  # ‖J_u‖², on this rank


class ReducedProblem:
    """The `Problem` f(m) = J(u, m), where u solves c(u, m) = 0, with adjoint gradients and Hessian products.

    A value costs one state solve, a gradient one adjoint solve, and a product one linearised and one
    adjoint solve. Nothing is solved twice at the latest point, nor at the last one that was accepted.

    Parameters
    ----------
    model : object
        With ``solve_state(m, guess)``, ``objective(u, m)``, ``objective_gradient(u, m)``,
        ``objective_hessian(u, m, du, dm)`` and ``linearize(u, m)``, which docs/pde.md defines.
    x0, metric, preconditioner, bounds, constraints : optional
        As `solve` takes them.
    gauss_newton : bool, optional
        Whether to leave the equation's second derivatives out of the Hessian. By default `hess` has them,
        and `solve` leaves them out of its steps while the misfit is still shrinking.
    solver_errors : tuple of exception types
        Besides `EvaluationError`, what the model raises when a solve fails. The step is then rejected,
        as it is when a solution is not finite.

    Attributes
    ----------
    solves
        The counts `state`, `linearized`, `adjoint` and `total`.
    """

    def __init__(
        self, model: StateModel, x0: ArrayLike | None = None, *, gauss_newton: bool | None = None,
        metric: Any = None, preconditioner: Any = None, bounds: Any = None,
        solver_errors: tuple[type[Exception], ...] = _SOLVER_ERRORS, constraints: Any = (),
    ) -> None:  # fmt: skip
        _require(model, "solve_state", "objective", "objective_gradient", "objective_hessian", "linearize")
        self.model, self.x0, self.metric, self.preconditioner = model, x0, metric, preconditioner
        self.bounds, self.constraints, self.gauss_newton = bounds, constraints, gauss_newton
        self.solves = SolveCounts()
        self._solver_errors = solver_errors
        self._everywhere: Callable[[bool], bool] = bool
        self._ranks: Any = None  # of the last solve under MPI, over which `covariance` takes x to be split
        self._latest: _Point | None = None
        self._differentiated: _Point | None = None  # the source of warm starts
        self._accepted: _Point | None = None  # where products were last asked for
        self._linearized: tuple[_Point, Linearization] | None = None
        # What the model `Economical` goes by, and what it asks of the product under way.
        self._squared_misfit, self._economy = 0.0, Economy()
        self._added: Callable[[_Point, Any, Vector], tuple[Any, Any]] | None = None
        self._tightest: dict[str, float] = {}  # the rtol of each solve that takes one

    def state(self, x: ArrayLike) -> Any:
        """A copy of the state at x."""
        return self._point(x).state.copy()

    def state_limits(
        self, lb: ArrayLike = -np.inf, ub: ArrayLike = np.inf, observation: Any = None
    ) -> NonlinearConstraint:
        """The constraint lb ≤ B u ≤ ub, to be passed as `constraints`.

        `observation` is B, a matrix or an operator on the flattened state. By default it is the identity.
        """
        return StateLimits(self, lb, ub, observation)

    def fun(self, x: ArrayLike) -> float:
        return self._point(x).value

    def jac(self, x: ArrayLike) -> Vector:
        gradient = self._differentiate(point := self._point(x))
        self._squared_misfit = point.squared_misfit
        return gradient.copy()

    def hess(self, x: ArrayLike) -> LinearOperator:
        self._accepted = point = self._point(x)

        def product(dm: Vector) -> Vector:
            return self._product(
                point, as_vector(dm, point.control.size, "The direction").reshape(point.control.shape)
            ).ravel()

        return LinearOperator((point.control.size,) * 2, product, product, dtype=np.float64)

    @contextmanager
    def _agreeing(self, everywhere: Callable[[bool], bool]) -> Iterator[None]:
        """Skip a solve only if every rank would: one whose slice is empty or at rest knows all points."""
        before, self._everywhere = self._everywhere, everywhere
        try:
            yield
        finally:
            self._everywhere = before

    @contextmanager
    def _economising(self, economy: Economy) -> Iterator[None]:
        before, self._economy = self._economy, economy
        try:
            yield
        finally:
            self._economy = before

    @contextmanager
    def _adding(self, terms: Callable[[_Point, Any, Vector], tuple[Any, Any]]) -> Iterator[None]:
        """To what J's Hessian gives in a product."""
        self._added = terms
        try:
            yield
        finally:
            self._added = None

    def _point(self, x: ArrayLike) -> _Point:
        control = np.array(x, dtype=np.float64)
        for point in (self._latest, self._differentiated, self._accepted):
            if self._everywhere(point is not None and np.array_equal(point.control, control)):
                assert point is not None
                return point
        self._linearized = None  # the model may reuse its storage in the state solve
        guess = None if self._differentiated is None else self._differentiated.state.copy()
        self.solves.state += 1
        state = self._solve(self.model.solve_state, control.copy(), guess)
        value = as_scalar(self.model.objective(state, control), "The objective")
        self._latest = _Point(control, state, value)
        return self._latest

    def _attempt(self, function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        try:
            return function(*arguments, **keywords)
        except self._solver_errors as error:
            raise EvaluationError(f"a solve failed: {error!r}") from error

    def _solve(self, function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        # A copy: solvers reuse their buffers.
        solution = np.array(self._attempt(function, *arguments, **keywords))
        if solution.dtype == object:
            raise TypeError("solve_state, solve and solve_adjoint must return arrays of numbers.")
        if not np.isfinite(solution).all():
            raise EvaluationError("a solve gave a solution that is not finite")
        return solution

    def _solve_linear(self, name: str, point: _Point, *arguments: Any, rtol: float = 0.0) -> Any:
        function, tightest = getattr(self._linearize(point), name), self._tightest.get(name)
        asked = 0.0 if tightest is None else max(rtol, tightest)
        return self._solve(function, *arguments, **({"rtol": asked} if asked else {}))

    def _linearize(self, point: _Point) -> Linearization:
        if self._linearized is None or self._linearized[0] is not point:
            self._linearized = None
            linear = self._attempt(self.model.linearize, point.state, point.control)
            _require(linear, "solve", "solve_adjoint", "control", "control_adjoint")
            self._linearized, self._tightest = (point, linear), _tightest_rtols(linear)
        return self._linearized[1]

    def _differentiate(self, point: _Point) -> Vector:
        if point.gradient is None:
            linear = self._linearize(point)
            by_state, by_control = map(np.array, self.model.objective_gradient(point.state, point.control))
            guess = None if self._differentiated is None else self._differentiated.adjoint.copy()
            self.solves.adjoint += 1
            point.adjoint = self._solve_linear("solve_adjoint", point, -by_state, guess)
            point.squared_misfit = _inner(by_state, by_state)
            gradient = by_control + linear.control_adjoint(point.adjoint)
            size, shape = point.control.size, point.control.shape
            point.gradient = as_vector(gradient, size, "J_m + control_adjoint(p)", shape).reshape(shape)
            self._differentiated = point
        return point.gradient

    def _response(self, point: _Point, dm: Vector, rtol: float = 0.0) -> Any:
        """Of the state to a change of the control."""
        rhs = -np.asarray(self._linearize(point).control(dm))
        self.solves.linearized += 1
        return self._solve_linear("solve", point, rhs, rtol=rtol)

    def _adjoint(self, point: _Point, by_state: Any, rtol: float = 0.0) -> Any:
        self.solves.adjoint += 1
        return self._solve_linear("solve_adjoint", point, -by_state, None, rtol=rtol)

    def _product(self, point: _Point, dm: Vector) -> Vector:
        linear, economy = self._linearize(point), self._economy
        du = self._response(point, dm, economy.rtol)
        by_state, by_control = map(np.array, self.model.objective_hessian(point.state, point.control, du, dm))
        if economy.on_trial or not (self.gauss_newton or economy.gauss_newton):
            _require(linear, "curvature", remedy=" Add it, or pass gauss_newton=True.")
            self._differentiate(point)
            more_by_state, more_by_control = linear.curvature(point.adjoint, du, dm)
            if economy.on_trial:
                parts = ((by_state, by_control), (more_by_state, more_by_control))
                economy.curvatures[:] = [_inner(du, first) + _inner(dm, second) for first, second in parts]
            else:
                by_state, by_control = by_state + more_by_state, by_control + more_by_control
        if self._added is not None:
            more_by_state, more_by_control = self._added(point, du, dm)
            by_state, by_control = by_state + more_by_state, by_control + more_by_control
        return by_control + linear.control_adjoint(self._adjoint(point, by_state, economy.rtol))


@np.errstate(all="ignore")
def _inner(u: Any, v: Any) -> float:
    """States may be complex, and a derivative that is constant may be a scalar."""
    return float(np.sum(np.real(np.conj(u) * v), dtype=np.float64))


def _tightest_rtols(linear: Linearization) -> dict[str, float]:
    """For each solve that takes an rtol, its default. That is the accuracy which the model can reach."""
    found = {}
    for name in ("solve", "solve_adjoint"):
        with suppress(KeyError, TypeError, ValueError):  # compiled functions may have no signature
            rtol = inspect.signature(getattr(linear, name)).parameters["rtol"]
            if rtol.kind in (rtol.POSITIONAL_OR_KEYWORD, rtol.KEYWORD_ONLY):
                own = float(rtol.default) if isinstance(rtol.default, Real) else 0.0
                found[name] = FULL_ACCURACY if rtol.default is rtol.empty else own
    return found


def _require(target: Any, *methods: str, remedy: str = " docs/pde.md lists what is needed.") -> None:
    missing = [name for name in methods if not callable(getattr(target, name, None))]
    if missing:
        raise TypeError(f"{type(target).__name__} has no method {', '.join(missing)}.{remedy}")

"""The one form of problem that the solver knows, and the way to it from scipy's arguments."""

from collections.abc import Callable
from operator import itemgetter
from typing import Any, Protocol

import numpy as np

from ..arrays import Vector

_WATCHED_PRODUCTS = 4


class Problem(Protocol):
    """A smooth function to minimise. It may also have `x0`, `bounds`, `constraints`, `metric` and
    `preconditioner`.

    `jac(x)` directly follows `fun(x)` at the same point. After `fun` has been called elsewhere,
    `hess(x)` is called afresh before any more products, so that a problem with state can restore it there.
    """

    def fun(self, x: Vector, /) -> Any:
        """The value at x. Raise `EvaluationError`, or return NaN, where there is none."""

    def jac(self, x: Vector, /) -> Any:
        """The vector of partial derivatives at x, whatever the metric."""

    def hess(self, x: Vector, /) -> Any:
        """The Hessian at x: a sparse or dense array, or an object with `shape` and `matvec`.

        A problem may do without it, or set it to anything else that `minimize` takes as `hess`.
        """


class SplitProblem:
    """An adapter's problem, which `solve` runs on its communicator. A user's `comm` may mean anything."""

    comm: Any


class FunctionProblem:
    """The problem described by the arguments of `scipy.optimize.minimize`."""

    def __init__(self, fun: Callable[..., Any], args: Any, jac: Any, hess: Any, hessp: Any) -> None:
        if not callable(fun):
            raise TypeError(
                f"fun must be callable, but is {type(fun).__name__}. For a problem object, use solve."
            )
        self.scheme = jac if isinstance(jac, str) and jac in ("2-point", "3-point") else None
        if jac is not True and not (callable(jac) or self.scheme):
            raise ValueError(
                "A gradient is required: pass a function as jac, or True if fun returns (value, gradient). "
                "For a few unknowns, jac='3-point' takes differences."
            )
        if hessp is not None and not callable(hessp):
            raise TypeError(f"hessp must be a function hessp(x, p), but is {type(hessp).__name__}.")
        self._fun, self._jac = _without_memory(fun, jac)
        self.owner = getattr(fun, "__self__", None)  # where fun is a method
        self._args = args = args if isinstance(args, tuple) else (args,)
        self._gradient: Any = None
        self.hess: Any = hess  # the oracle understands difference schemes and update strategies
        if hasattr(hess, "shape"):
            self.hess = lambda x: hess
        elif callable(hess):
            self.hess = lambda x: hess(x, *args)
        elif hessp is not None and not isinstance(hess, str):
            self.hess = lambda x: _HessianProduct(hessp, x, args)

    def fun(self, x: Vector) -> Any:
        output = self._fun(x, *self._args)
        if self._jac is not True:
            return output
        try:
            value, self._gradient = output
        except (TypeError, ValueError):
            raise TypeError("With jac=True, fun must return the pair (value, gradient).") from None
        return value

    def jac(self, x: Vector) -> Any:
        if self._jac is not True:
            return self._jac(x, *self._args)
        if self._gradient is None or np.iscomplexobj(x):  # a complex step comes without a call to fun
            self.fun(x)
        gradient, self._gradient = self._gradient, None
        return gradient


def _without_memory(fun: Any, jac: Any) -> tuple[Any, Any]:
    """Undo scipy's wrapper for jac=True. It skips fun where x is unchanged, which one rank may find alone."""
    inner = getattr(fun, "fun", None)
    if type(fun).__name__ == "MemoizeJac" and getattr(jac, "__self__", None) is fun and callable(inner):
        return (lambda *arguments: itemgetter(0, 1)(inner(*arguments))), True
    return fun, jac


class _HessianProduct:
    def __init__(self, hessp: Callable[..., Any], x: Vector, args: tuple[Any, ...]) -> None:
        self.shape = (x.size, x.size)
        self._hessp, self._x, self._args = hessp, x, args
        self._argument = x.copy()
        self._products, self._overwritten = 0, False

    def matvec(self, p: Vector) -> Any:
        # A hessp that overwrites its x shows so at once. The others are spared a copy for each product.
        if 0 < self._products <= _WATCHED_PRODUCTS and not self._overwritten:
            self._overwritten = not np.array_equal(self._argument, self._x)
        if self._overwritten:
            self._argument[:] = self._x
        self._products += 1
        return self._hessp(self._argument, p.reshape(self._x.shape), *self._args)

"""JAX: a function of a pytree, or the residuals of a fit."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Vector, as_vector
from ._shared import load, operator

__all__ = ["PytreeProblem", "PytreeResiduals"]

# Up to these, a fit takes the singular values of the whole Jacobian, which saves many steps.
_FEW_COLUMNS, _FEW_ENTRIES = 300, 20_000_000
_COLUMNS_AT_ONCE = 32  # each needs the memory of one product


class PytreeProblem:
    """A JAX function to minimise, for `itrace_sparse.solve`.

    It is compiled once, and its gradient is linearised once for each point, so that a product repeats none
    of its nonlinear work. Vectors hold the leaves one after another. The precision is that of the leaves,
    which is single unless you enable JAX's x64 mode.

    Parameters
    ----------
    fun : callable
        ``fun(tree, *args)``, a scalar. It must suit `jax.jit`.
    x0 : pytree
        The starting point, of real arrays and numbers.
    args : tuple
        Pytrees of arrays, passed on to `fun`.

    Attributes
    ----------
    x0 : numpy.ndarray
        The starting point as a vector.
    """

    def __init__(self, fun: Callable[..., Any], x0: Any, args: Any = ()) -> None:
        self._jax = jax = load("jax")
        if not callable(fun):
            raise TypeError(f"fun must be callable, but is {type(fun).__name__}.")
        start = jax.tree.map(self._real_leaf, x0)
        flat, self._unflatten = load("jax.flatten_util").ravel_pytree(start)
        self.x0, self._dtype = np.array(flat, dtype=float), flat.dtype
        self._start = start
        try:
            self._args = jax.tree.map(jax.numpy.asarray, args if isinstance(args, tuple) else (args,))
        except TypeError as error:
            raise TypeError("args must hold arrays. Bind anything else with functools.partial.") from error
        self._flat_fun = lambda x, args: fun(self._unflatten(x), *args)
        self._value, gradient = jax.jit(self._objective), jax.grad(self._objective)
        self._gradient = jax.jit(gradient)
        self._apply = jax.jit(lambda linear, v: linear(v))
        self._hessian_at = self._once_a_point(gradient)

    def _real_leaf(self, leaf: Any) -> Any:
        jnp = self._jax.numpy
        try:
            array = jnp.asarray(leaf)
        except TypeError as error:
            raise TypeError(f"The leaf {leaf!r} of x0 is no number. Move it out of the tree.") from error
        if jnp.iscomplexobj(array):
            raise TypeError("x0 has a complex leaf. Give its real and imaginary parts as two leaves.")
        return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)

    def _objective(self, x: Any, args: Any) -> Any:
        value = self._flat_fun(x, args)
        if not isinstance(value, self._jax.Array | float) or np.size(value) != 1:
            raise ValueError("fun must return one number. For residuals, use PytreeResiduals.")
        return self._jax.numpy.reshape(value, ())

    def _once_a_point(self, function: Callable[[Any, Any], Any]) -> Callable[[Vector], Any]:
        """The function's linearisation. It is kept, since the solver asks again after each rejected step."""
        compiled = self._jax.jit(lambda x, args: self._jax.linearize(lambda y: function(y, args), x)[1])
        point, linear = np.empty(0), None

        def at(x: Vector) -> Any:
            nonlocal point, linear
            if linear is None or not np.array_equal(point, x):
                linear = None  # frees the old one first
                point, linear = x.copy(), compiled(self._cast(x), self._args)
            return linear

        return at

    def _cast(self, x: Vector) -> Any:
        with np.errstate(over="ignore"):  # the solver rejects a point that overflows
            return np.array(x, dtype=self._dtype)

    def fun(self, x: Vector) -> Any:
        return np.asarray(self._value(self._cast(x), self._args))

    def jac(self, x: Vector) -> Any:
        return np.asarray(self._gradient(self._cast(x), self._args))

    def hess(self, x: Vector) -> Any:
        linear = self._hessian_at(x)
        return operator((x.size, x.size), lambda v: np.asarray(self._apply(linear, self._cast(v))))

    def unravel(self, x: Vector) -> Any:
        """A vector as a pytree.

        Parameters
        ----------
        x : numpy.ndarray
            Such as `result.x`.

        Returns
        -------
        pytree
            Like the starting point.
        """
        return self._unflatten(self._jax.numpy.asarray(self._cast(as_vector(x, self.x0.size, "x"))))

    def ravel(self, tree: Any) -> Vector:
        """A pytree as a vector, for another start, bounds or weights.

        Parameters
        ----------
        tree : pytree
            With the structure of the starting point. Each leaf is broadcast to the shape that it has there.

        Returns
        -------
        numpy.ndarray
        """
        trees = self._jax.tree
        filled = trees.map(lambda start, leaf: np.broadcast_to(leaf, start.shape).ravel(), self._start, tree)
        return np.concatenate(trees.leaves(filled), dtype=float)


class PytreeResiduals(PytreeProblem):
    """JAX residuals, for ``itrace_sparse.least_squares(fit.residuals, fit.x0, fit.jacobian)``.

    It is also the `PytreeProblem` of ½‖r‖², which `solve` minimises with the exact Hessian.

    Parameters
    ----------
    fun : callable
        ``fun(tree, *args)``, an array or a pytree of residuals. It must suit `jax.jit`.
    x0 : pytree
        The starting point, of real arrays and numbers.
    args : tuple
        Pytrees of arrays, passed on to `fun`.
    """

    def __init__(self, fun: Callable[..., Any], x0: Any, args: Any = ()) -> None:
        super().__init__(fun, x0, args)
        jax = self._jax
        self._residuals = jax.jit(self._flat_residuals)
        self._output = jax.eval_shape(self._residuals, self._cast(self.x0), self._args)
        self._shape = (self._output.size, self.x0.size)
        self._is_dense = self.x0.size <= _FEW_COLUMNS and self._output.size * self.x0.size <= _FEW_ENTRIES
        self._jacobian_at = self._once_a_point(self._flat_residuals)
        self._as_array = jax.jit(self._all_columns)
        unknowns = jax.ShapeDtypeStruct(self.x0.shape, self._dtype)
        self._apply_transpose = jax.jit(lambda linear, w: jax.linear_transpose(linear, unknowns)(w)[0])

    def _flat_residuals(self, x: Any, args: Any) -> Any:
        residuals = load("jax.flatten_util").ravel_pytree(self._flat_fun(x, args))[0]
        if self._jax.numpy.iscomplexobj(residuals):
            raise TypeError("The residuals are complex. Return their real and imaginary parts as a pair.")
        return residuals

    def _objective(self, x: Any, args: Any) -> Any:
        return 0.5 * (self._flat_residuals(x, args) ** 2).sum()

    def _all_columns(self, linear: Any) -> Any:
        identity = self._jax.numpy.eye(self.x0.size, dtype=self._dtype)
        return self._jax.lax.map(linear, identity, batch_size=_COLUMNS_AT_ONCE).T

    def residuals(self, x: Vector) -> Any:
        """The residuals at x, as a vector."""
        return np.asarray(self._residuals(self._cast(x), self._args))

    def jacobian(self, x: Vector) -> Any:
        """The Jacobian at x: an array for a few unknowns, and otherwise an operator."""
        linear = self._jacobian_at(x)
        if self._is_dense:
            return np.asarray(self._as_array(linear))
        return operator(
            self._shape,
            lambda v: np.asarray(self._apply(linear, self._cast(v))),
            lambda w: np.asarray(self._apply_transpose(linear, np.array(w, dtype=self._output.dtype))),
        )

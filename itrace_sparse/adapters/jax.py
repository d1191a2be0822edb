"""JAX: a function of a pytree, or the residuals of a fit."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint

from ..arrays import Vector, as_vector
from ._jax_products import (
    COLUMNS_AT_ONCE,
    FEW_ENTRIES,
    Function,
    Linearisation,
    Product,
    as_operator,
    first_possible,
    narrowed,
    why_not_lowered,
)
from ._shared import load

__all__ = ["PytreeProblem", "PytreeResiduals"]

_FEW_COLUMNS = 300  # up to here a fit takes the singular values of the whole Jacobian, which saves many steps
_PROBES_AT_ONCE = 4  # on large problems, wider batches are no faster
_NO_MODE = (
    "JAX can differentiate fun neither forwards nor in reverse, as when it has both a while_loop and a "
    "custom_vjp, or a callback without a rule. Replace the loop by lax.scan, or write a custom rule. A fit "
    "can also do without: least_squares(fit.residuals, fit.x0) takes differences."
)


class PytreeProblem:
    """A JAX function to minimise, for `itrace_sparse.solve`.

    It is compiled once, and its gradient is linearised once for each point, so that a product repeats none
    of its nonlinear work. Vectors hold the leaves one after another. The precision is that of the leaves,
    which is single unless you enable JAX's x64 mode. Either of JAX's modes, forward or reverse, is enough.

    Parameters
    ----------
    fun : callable
        ``fun(tree, *args)``, a scalar. It must suit `jax.jit`.
    x0 : pytree
        The starting point, of real arrays and numbers.
    args : tuple
        Pytrees of arrays, passed on to `fun`. They are copied, so new values need a new problem.

    Attributes
    ----------
    x0 : numpy.ndarray
        The starting point as a vector.
    """

    def __init__(self, fun: Callable[..., Any], x0: Any, args: Any = ()) -> None:
        self._jax = jax = load("jax")
        if not callable(fun):
            raise TypeError(f"fun must be callable, but is {type(fun).__name__}.")
        if any(np.ma.is_masked(leaf) for leaf in jax.tree.leaves((x0, args))):
            raise ValueError(
                "JAX would use the masked entries of x0 or args. Leave them out, or use weights."
            )
        start = jax.tree.map(self._real_leaf, x0)
        flat, self._unflatten = load("jax.flatten_util").ravel_pytree(start)
        self.x0, self._dtype = np.array(flat, dtype=float), flat.dtype
        self._start = start
        try:
            # A copy, since JAX shares the memory of a numpy array if that happens to be aligned.
            self._args = jax.tree.map(jax.numpy.array, args if isinstance(args, tuple) else (args,))
        except TypeError as error:
            raise TypeError("args must hold arrays. Bind anything else with functools.partial.") from error
        self._flat_fun = lambda x, args: fun(self._unflatten(x), *args)
        self._value = jax.jit(self._objective)
        self._unknowns = jax.ShapeDtypeStruct(self.x0.shape, self._dtype)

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

    @cached_property
    def _gradient(self) -> tuple[Any, bool]:
        """The compiled gradient, and whether it comes from the reverse mode."""
        jax, size = self._jax, self.x0.size
        self._value.lower(self._unknowns, self._args)  # or a fault in fun would pass for a missing rule

        def by_slopes(width: int | None, x: Any, args: Any) -> Any:
            def slope(index: Any) -> Any:
                unit = jax.nn.one_hot(index, size, dtype=x.dtype)
                return jax.jvp(lambda y: self._objective(y, args), (x,), (unit,))[1]

            return jax.lax.map(slope, jax.numpy.arange(size), batch_size=width).astype(x.dtype)

        reverse, failures = jax.grad(self._objective), []
        for way in (reverse, partial(by_slopes, COLUMNS_AT_ONCE), partial(by_slopes, None)):
            gradient = jax.jit(way)
            failures.append(why_not_lowered(gradient, self._unknowns, self._args))
            if failures[-1] is None:
                return gradient, way is reverse
        raise TypeError(_NO_MODE) from failures[0]

    def _pushforward(self, function: Function) -> Linearisation:
        def prepare(x: Any, args: Any) -> Any:
            return self._jax.linearize(lambda y: function(y, args), x)[1]

        return Linearisation(prepare, self._unknowns, self._args)

    def _pullback(self, function: Function) -> Linearisation:
        def prepare(x: Any, args: Any) -> Any:
            return self._jax.vjp(lambda y: function(y, args), x)[1]

        return Linearisation(prepare, self._unknowns, self._args)

    def _hessian_product(self) -> Product | None:
        (gradient, is_reverse), unknowns = self._gradient, self._unknowns
        if is_reverse:  # the Hessian is its own transpose, so either mode will do
            return first_possible(
                Product(self._pushforward(gradient), lambda linear, v: linear(v), unknowns, unknowns),
                Product(self._pullback(gradient), lambda linear, v: linear(v)[0], unknowns, unknowns),
            )

        def afresh(point: Any, v: Any) -> Any:
            """A linearisation would keep the intermediate values of every unknown's slope."""
            return self._jax.jvp(lambda y: gradient(y, point[1]), (point[0],), (v,))[1]

        point = Linearisation(lambda x, args: (x, args), unknowns, self._args)
        return first_possible(Product(point, afresh, unknowns, unknowns))

    def _cast(self, x: Vector) -> Any:
        return narrowed(x, self._dtype)

    def fun(self, x: Vector) -> Any:
        return np.asarray(self._value(self._cast(x), self._args))

    def jac(self, x: Vector) -> Any:
        return np.asarray(self._gradient[0](self._cast(x), self._args))

    @cached_property
    def hess(self) -> Any:
        """A function from x to the Hessian as an operator, or None if JAX has no second derivatives."""
        if (product := self._hessian_product()) is None:
            return None
        # It offers no block products: on a mesh, batches of these are slower than a loop.
        return lambda x: as_operator(product.linearisation.at(x), product, product)

    def constraint(self, fun: Callable[..., Any], lb: Any, ub: Any, args: Any = ()) -> NonlinearConstraint:
        """The constraint lb ≤ fun(tree) ≤ ub, to be passed as `constraints`.

        Parameters
        ----------
        fun : callable
            ``fun(tree, *args)``, a number, an array or a pytree. It must suit `jax.jit`.
        lb, ub : float or numpy.ndarray
            The limits, for all rows or for each.
        args : tuple
            Pytrees of arrays, passed on to `fun`.

        Returns
        -------
        scipy.optimize.NonlinearConstraint
            With JAX's derivatives.
        """
        rows = PytreeResiduals(fun, self._start, args)
        return NonlinearConstraint(rows.residuals, lb, ub, rows.jacobian, rows._weighted_curvature())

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
        Pytrees of arrays, passed on to `fun`. They are copied, so new values need a new problem.
    """

    def __init__(self, fun: Callable[..., Any], x0: Any, args: Any = ()) -> None:
        super().__init__(fun, x0, args)
        jax = self._jax
        self._residuals = jax.jit(self._flat_residuals)
        self._output = jax.eval_shape(self._residuals, self._cast(self.x0), self._args)
        self._is_dense = self.x0.size <= _FEW_COLUMNS and self._output.size * self.x0.size <= FEW_ENTRIES

    def _flat_residuals(self, x: Any, args: Any) -> Any:
        residuals = load("jax.flatten_util").ravel_pytree(self._flat_fun(x, args))[0]
        if self._jax.numpy.iscomplexobj(residuals):
            raise TypeError("The residuals are complex. Return their real and imaginary parts as a pair.")
        return residuals

    def _objective(self, x: Any, args: Any) -> Any:
        return 0.5 * (self._flat_residuals(x, args) ** 2).sum()

    @cached_property
    def _products(self) -> tuple[Product | None, Product | None]:
        """With the Jacobian and with its transpose, on one linearisation. One of them may not exist."""
        jax, unknowns, output = self._jax, self._unknowns, self._output
        pushforward, pullback = self._pushforward(self._flat_residuals), self._pullback(self._flat_residuals)

        def transposed(linear: Any, w: Any) -> Any:
            return jax.linear_transpose(linear, unknowns)(w)[0]

        def transposed_back(linear: Any, v: Any) -> Any:
            return jax.linear_transpose(linear, output)((v,))[0]

        def reversed_again(linear: Any, v: Any) -> Any:
            """For a rule that is linear, but not visibly so, as an adaptive solver of the adjoint is."""
            return jax.vjp(linear, jax.numpy.zeros(output.shape, output.dtype))[1]((v,))[0]

        if forward := first_possible(Product(pushforward, lambda linear, v: linear(v), unknowns, output)):
            if self._is_dense:
                return forward, None
            return forward, first_possible(Product(pushforward, transposed, output, unknowns))
        backward = Product(pullback, lambda linear, w: linear(w)[0], output, unknowns)
        if failure := backward.failure():
            raise TypeError(_NO_MODE) from failure
        if self._is_dense and output.size <= _FEW_COLUMNS:
            return None, backward
        ways = (Product(pullback, way, unknowns, output) for way in (transposed_back, reversed_again))
        return first_possible(*ways), backward

    def _weighted_curvature(self) -> Callable[[Vector, Vector], Any] | None:
        """From x and v to Σ vᵢ∇²rᵢ as an operator. None if JAX has no second derivatives."""
        jax, size, unknowns = self._jax, self.x0.size, self._unknowns

        def prepare(joined: Any, args: Any) -> Any:
            slope = jax.grad(lambda x: joined[size:] @ self._flat_residuals(x, args))
            return jax.linearize(slope, joined[:size])[1]

        both = jax.ShapeDtypeStruct((size + self._output.size,), self._dtype)
        product = Product(
            Linearisation(prepare, both, self._args), lambda linear, v: linear(v), unknowns, unknowns
        )
        if product.failure():
            return None
        return lambda x, v: as_operator(product.linearisation.at(np.append(x, v)), product, product)

    def residuals(self, x: Vector) -> Any:
        """The residuals at x, as a vector."""
        return np.asarray(self._residuals(self._cast(x), self._args))

    def jacobian(self, x: Vector) -> Any:
        """The Jacobian at x: an operator, or a matrix for a few unknowns or if JAX has only one product."""
        forward, backward = self._products
        if forward is None:
            assert backward is not None
            return backward.of_identity(backward.linearisation.at(x))
        linear = forward.linearisation.at(x)
        if backward is None or self._is_dense:
            return forward.of_identity(linear).T
        return as_operator(linear, forward, backward, _PROBES_AT_ONCE)

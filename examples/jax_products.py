"""JAX: a hanging chain of springs, with Hessian products by forward differentiation of the gradient."""

import jax
import jax.numpy as jnp
import numpy as np

import itrace_sparse as its

jax.config.update("jax_enable_x64", True)

LINKS, LENGTH, STIFFNESS = 200, 1.5, 1e5


def energy(x: jax.Array) -> jax.Array:
    """The ends hang at (0, 0) and (1, 0), and the whole chain weighs 1."""
    nodes = jnp.vstack([jnp.array([0.0, 0.0]), x.reshape(-1, 2), jnp.array([1.0, 0.0])])
    stretch = jnp.linalg.norm(jnp.diff(nodes, axis=0), axis=1) - LENGTH / LINKS
    return 0.5 * STIFFNESS * jnp.sum(stretch**2) + jnp.sum(nodes[:, 1]) / LINKS


@jax.jit
def hessp(x: jax.Array, p: jax.Array) -> jax.Array:
    return jax.jvp(jax.grad(energy), (x,), (p,))[1]


along = np.linspace(0, 1, LINKS + 1)[1:-1]
start = np.column_stack([along, -1.2 * np.minimum(along, 1 - along)]).ravel()
result = its.minimize(jax.jit(jax.value_and_grad(energy)), start, jac=True, hessp=hessp, gtol=1e-7)
print(result.message, f"{result.nit} iterations, {result.nhev} products")

# A stiff chain hangs in the catenary whose parameter solves 2a sinh(1 / 2a) = LENGTH.
a = 0.30824
x, y = result.x.reshape(-1, 2).T
assert result.success
assert np.abs(y - a * (np.cosh((x - 0.5) / a) - np.cosh(0.5 / a))).max() < 2e-3

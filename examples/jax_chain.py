"""JAX: a hanging chain of springs, as a function of a pytree."""

import jax
import jax.numpy as jnp

import itrace_sparse as its
from itrace_sparse.adapters.jax import PytreeProblem

jax.config.update("jax_enable_x64", True)

LINKS, LENGTH, STIFFNESS = 200, 1.5, 1e5


def energy(nodes: dict[str, jax.Array]) -> jax.Array:
    """The ends hang at (0, 0) and (1, 0), and the whole chain weighs 1."""
    across, up = jnp.diff(nodes["x"], prepend=0.0, append=1.0), jnp.diff(nodes["y"], prepend=0.0, append=0.0)
    stretch = jnp.sqrt(across**2 + up**2) - LENGTH / LINKS
    return 0.5 * STIFFNESS * jnp.sum(stretch**2) + jnp.sum(nodes["y"]) / LINKS


along = jnp.linspace(0, 1, LINKS + 1)[1:-1]
start = {"x": along, "y": -1.2 * jnp.minimum(along, 1 - along)}

problem = PytreeProblem(energy, start)
result = its.solve(problem, gtol=1e-7)
chain = problem.unravel(result.x)

# A stiff chain hangs in the catenary whose parameter solves 2a sinh(1 / 2a) = LENGTH.
a = 0.30824
print(result.message, f"{result.nit} iterations, {result.nhev} products")
assert result.success
assert jnp.abs(chain["y"] - a * (jnp.cosh((chain["x"] - 0.5) / a) - jnp.cosh(0.5 / a))).max() < 2e-3

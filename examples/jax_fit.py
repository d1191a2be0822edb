"""JAX: a varying conductivity and a heat loss, fitted through 300 steps of the heat equation."""

import jax
import jax.numpy as jnp

import itrace_sparse as its
from itrace_sparse.adapters.jax import PytreeResiduals

jax.config.update("jax_enable_x64", True)

CELLS, STEPS = 80, 300
places = jnp.linspace(0, 1, CELLS + 1)


def temperatures(rod: dict[str, jax.Array]) -> jax.Array:
    def step(u: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        flux = 0.1 * jnp.exp(rod["log_conductivity"]) * jnp.diff(u)
        return u + jnp.diff(flux, prepend=0.0, append=0.0) - 0.01 * rod["loss"] * u, u

    return jax.lax.scan(step, jnp.cos(20 * places) + places, length=STEPS)[1]


def misfit(rod: dict[str, jax.Array], measured: jax.Array) -> jax.Array:
    return temperatures(rod) - measured


truth = {"log_conductivity": 0.5 * jnp.sin(6 * places[1:]), "loss": 0.3}
start = {"log_conductivity": jnp.zeros(CELLS), "loss": 0.0}

fit = PytreeResiduals(misfit, start, args=(temperatures(truth),))
result = its.least_squares(fit.residuals, fit.x0, fit.jacobian)
rod = fit.unravel(result.x)

print(result.message, f"{result.nit} iterations, loss {rod['loss']:.6f}")
assert result.success
assert all(jnp.abs(rod[name] - truth[name]).max() < 1e-6 for name in truth)

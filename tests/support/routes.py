"""Every way through the library: front door × method × subspace."""

import dataclasses

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import itrace_sparse as its


@dataclasses.dataclass
class Route:
    door: str
    method: str
    subspace: str

    def __str__(self):
        return f"{self.door}-{self.method}-{self.subspace}"

    @property
    def uses_products(self):
        """Whether products are enough. The others need the Hessian or the Jacobian as a matrix."""
        return self.method != "trace" and not self.builds_on_matrix

    @property
    def builds_on_matrix(self):
        return self.subspace in ("direct", "amg", "damped")

    @property
    def steps_in_preconditioners_norm(self):
        options = self.options(1)
        return "preconditioner" in options and "metric" not in options

    def options(self, size):
        options = {"method": self.method}
        if self.subspace in ("metric", "shifted"):
            options["metric"] = np.linspace(1, 2, size)
        if self.subspace in ("preconditioned", "shifted"):
            options["preconditioner"] = lambda r: r * np.linspace(2, 1, size)
        if self.subspace in ("direct", "amg"):
            options["preconditioner"] = self.subspace
        return options

    def __call__(self, case, **options):
        options = self.options(np.size(case.x0)) | options
        if self.door == "solve":
            return its.solve(case, **options)
        if self.door == "minimize":
            return its.minimize(case.fun, case.x0, jac=case.jac, hess=case.hess, **options)
        callback = options.pop("callback", None)
        return scipy.optimize.minimize(
            case.fun,
            case.x0,
            jac=case.jac,
            hess=case.hess,
            method=its.itrace,
            callback=callback,
            options=options,
        )

    def fit(self, fun, x0, jac, **options):
        """With no options of its own, least squares takes singular values. These select the others."""
        return its.least_squares(fun, x0, jac, **self.options(np.size(x0)) | options)


@dataclasses.dataclass
class DampedRoute(Route):
    """A fit whose Jacobian is sparse and factored, so that it takes Levenberg-Marquardt steps."""

    door: str = "fit"
    method: str = "itrace"
    subspace: str = "damped"

    def options(self, size):
        return {"method": self.method, "preconditioner": "direct"}

    def fit(self, fun, x0, jac, **options):
        if isinstance(jac, str):
            pattern = np.ones((np.size(fun(np.array(x0, float, ndmin=1))), np.size(x0)))
            return super().fit(fun, x0, jac, jac_sparsity=scipy.sparse.csr_array(pattern), **options)

        def sparse_jac(x):
            matrix = jac(x)
            return matrix if scipy.sparse.issparse(matrix) else scipy.sparse.csr_array(np.atleast_2d(matrix))

        return super().fit(fun, x0, sparse_jac, **options)


SUBSPACES = [
    (method, subspace)
    for method in ("itrace", "arc")
    for subspace in ("plain", "metric", "preconditioned", "shifted")
]
SUBSPACES += [("trace", "plain"), ("trace", "metric")]
ROUTES = [Route(door, *rest) for door in ("solve", "minimize", "scipy") for rest in SUBSPACES]
ROUTES += [Route("solve", "itrace", "direct"), Route("solve", "itrace", "amg")]
FIT_ROUTES = [*(route for route in ROUTES if route.door == "solve"), DampedRoute()]


def routes(condition=lambda route: True):
    return pytest.mark.parametrize("route", list(filter(condition, ROUTES)), ids=str)


every_route = routes()
one_door = routes(lambda route: route.door == "solve")
product_routes = routes(lambda route: route.uses_products)
fit_routes = pytest.mark.parametrize("route", FIT_ROUTES, ids=str)

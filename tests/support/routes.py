"""Every way through the library: front door × method × subspace."""

import dataclasses

import numpy as np
import pytest
import scipy.optimize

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
        return self.method != "trace"

    def options(self, size):
        options = {"method": self.method}
        if self.subspace in ("metric", "shifted"):
            options["metric"] = np.linspace(1, 2, size)
        if self.subspace in ("preconditioned", "shifted"):
            options["preconditioner"] = lambda r: r * np.linspace(2, 1, size)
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


SUBSPACES = [
    (method, subspace)
    for method in ("itrace", "arc")
    for subspace in ("plain", "metric", "preconditioned", "shifted")
]
SUBSPACES += [("trace", "plain"), ("trace", "metric")]
ROUTES = [Route(door, *rest) for door in ("solve", "minimize", "scipy") for rest in SUBSPACES]


def routes(condition=lambda route: True):
    return pytest.mark.parametrize("route", list(filter(condition, ROUTES)), ids=str)


every_route = routes()
one_door = routes(lambda route: route.door == "solve")
product_routes = routes(lambda route: route.uses_products)

"""Solves that are given a gradient and no Hessian."""

from typing import Any

import numpy as np
import scipy.optimize

import itrace_sparse as its

from .common import Slow, all_or_first, from_gallery, ratio


class GradientsOnly(Slow):
    """To a gradient 10⁻⁴ of the first."""

    params = (all_or_first("waveform", "poisson", "plastic-torsion"), all_or_first(16, 64))
    param_names = ("problem", "grid")
    timeout = 600

    def setup(self, name: str, grid: int) -> None:
        self.problem = from_gallery(name, grid)
        self.solve()

    def solve(self, **options: Any) -> Any:
        problem = self.problem
        bounds = getattr(problem, "bounds", None)
        return its.minimize(problem.fun, problem.x0, jac=problem.jac, bounds=bounds, rtol=1e-4, **options)

    def time_solve(self, *_: object) -> None:
        assert self.solve().success

    def track_gradients(self, *_: object) -> int:
        return int(self.solve().njev)


class AgainstLBFGSB:
    """The share of L-BFGS-B's gradients that reaches the value which it has after so many."""

    params = (all_or_first("waveform", "inversion"), all_or_first(30, 150))
    param_names = ("problem", "gradients")
    timeout = 600

    def setup(self, name: str, gradients: int) -> None:
        self.problem = from_gallery(name, 48)

    def track_share(self, name: str, gradients: int) -> float:
        problem, values = self.problem, []
        bounds = problem.bounds or scipy.optimize.Bounds(-0.85, 1.3)

        def both(x: Any) -> tuple[float, Any]:
            values.append(problem.fun(x))
            return values[-1], problem.jac(x)

        options = {"maxfun": gradients, "gtol": 0, "ftol": 0}
        scipy.optimize.minimize(both, problem.x0, jac=True, bounds=bounds, method="L-BFGS-B", options=options)
        target, values = min(values[:gradients]), []
        its.minimize(both, problem.x0, jac=True, bounds=bounds, maxfev=gradients)
        return float(np.argmax(np.array([*values, target]) <= target) + 1) / gradients


class QuasiNewtonSteps(Slow):
    """Twenty steps with ten pairs, on a function that costs next to nothing."""

    params = (all_or_first(10_000, 1_000_000), [False, True])
    param_names = ("size", "bounded")
    timeout = 600

    def setup(self, size: int, bounded: bool) -> None:
        self.curvatures = np.geomspace(1e-4, 1, size)
        self.load = self.curvatures * np.random.default_rng(0).normal(size=size)
        self.given = {"jac": True, "bounds": scipy.optimize.Bounds(-1, 1) if bounded else None}
        try:
            self.ours()
        except ValueError:  # a commit without it
            raise NotImplementedError from None

    def quadratic(self, x: Any) -> tuple[float, Any]:
        image = self.curvatures * x
        return float(np.einsum("i,i", x, 0.5 * image - self.load)), image - self.load

    def ours(self) -> None:
        options: Any = {"hess": "lbfgs", "maxiter": 20, "max_memory": 22 * self.load.nbytes, "threads": 1}
        its.minimize(self.quadratic, 0 * self.load, **self.given | options)

    def theirs(self) -> None:
        options = {"maxiter": 20, "maxcor": 10, "gtol": 0, "ftol": 0}
        scipy.optimize.minimize(
            self.quadratic, 0 * self.load, method="L-BFGS-B", options=options, **self.given
        )

    def track_ratio_to_lbfgsb(self, *_: object) -> float:
        return ratio(self.ours, self.theirs, number=1)

"""The runs whose checkpoints are in tests/data/released, each paused midway by a release.

A case is frozen with its files: add cases, but change none. This module must run on every release, so it
uses only the public interface. To write the files that a release lacks, put it on PYTHONPATH and run
`python paused_runs.py VERSION`, with the version of the format that it writes.
"""

import dataclasses
import json
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.optimize
import scipy.sparse

import itrace_sparse as its

FOLDER = Path(__file__).resolve().parents[1] / "data" / "released"
COUNTS = ("nit", "nfev", "njev", "nhev")


def valley(units=1.0, exact=True, **options):
    """Rosenbrock's function of four variables."""
    return its.minimize(
        lambda x: scipy.optimize.rosen(x / units),
        units * np.array([0.2, 0.8, 1.5, 0.5]),
        jac=lambda x: scipy.optimize.rosen_der(x / units) / units,
        hessp=(lambda x, p: scipy.optimize.rosen_hess_prod(x / units, p / units) / units) if exact else None,
        **options,
    )


def chain(size, **options):
    """A loaded string with a quartic reaction: convex, sparse and ill-conditioned."""
    stiffness = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size)).tocsr()
    weight = 100 / size**2
    return its.minimize(
        lambda u: 0.5 * u @ (stiffness @ u) + weight * np.sum(u**4 / 4 - 8 * u),
        np.zeros(size),
        jac=lambda u: stiffness @ u + weight * (u**3 - 8),
        hess=lambda u: stiffness + scipy.sparse.diags_array(3 * weight * u**2),
        **options,
    )


def decay(exact=True, outliers=0.0, **options):
    t = np.linspace(0, 3, 30)
    data = 0.5 + 2 * np.exp(-1.3 * t) + 0.02 * np.cos(17 * t) + outliers * (np.arange(30) % 9 == 4)

    def jac(p):
        return np.column_stack([np.ones(30), np.exp(p[2] * t), p[1] * t * np.exp(p[2] * t)])

    return its.least_squares(
        lambda p: p[0] + p[1] * np.exp(p[2] * t) - data, [2, 0.5, -4], jac if exact else "2-point", **options
    )


def track(points=35, **options):
    """Points in the plane, from the distances between neighbours and a rough fix of each."""
    k = np.arange(points)
    truth = np.column_stack([k, 2 * np.sin(k)])
    fixes = (truth + 0.3 * np.column_stack([np.cos(5 * k), np.sin(7 * k)])).ravel()
    lengths = np.linalg.norm(np.diff(truth, axis=0), axis=1)
    rows, columns = np.repeat(k[:-1], 4), (2 * k[:-1, None] + np.arange(4)).ravel()

    def fun(x):
        return np.append(3 * (np.sum(np.diff(x.reshape(-1, 2), axis=0) ** 2, axis=1) - lengths**2), x - fixes)

    def jac(x):
        legs = 6 * np.diff(x.reshape(-1, 2), axis=0)
        ranges = scipy.sparse.csr_array((np.hstack([-legs, legs]).ravel(), (rows, columns)))
        return scipy.sparse.vstack([ranges, scipy.sparse.eye_array(x.size)], format="csr")

    return its.least_squares(fun, 1.5 * fixes, jac, **options)


def string(size, products=True, **options):
    """`chain` under an uneven load, with only products or only a gradient."""
    stiffness = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size)).tocsr()
    weight, force = 100 / size**2, 8 + 4 * np.cos(9 * np.arange(size) / size)
    return its.minimize(
        lambda u: 0.5 * u @ (stiffness @ u) + weight * np.sum(u**4 / 4 - force * u),
        np.zeros(size),
        jac=lambda u: stiffness @ u + weight * (u**3 - force),
        hessp=(lambda u, p: stiffness @ p + 3 * weight * u**2 * p) if products else None,
        **options,
    )


def bare_residuals(size=310, **options):
    """Broyden's tridiagonal equations, with no pattern given."""
    return its.least_squares(
        lambda x: (3 - x) * x + 1 - np.append(0, x[:-1]) - 2 * np.append(x[1:], 0),
        np.full(size, -20.0),
        **options,
    )


def graduated(**options):
    return decay(outliers=2.0, loss=its.Loss("geman-mcclure", 0.1, graduated=True), **options)


def constrained(**options):
    """`valley` on a sphere, and below a plane."""
    rows = [
        scipy.optimize.NonlinearConstraint(
            lambda x: x @ x, 2, 2, jac=lambda x: 2 * x, hess=lambda x, v: 2 * v[0] * np.eye(4)
        ),
        scipy.optimize.LinearConstraint([1, 1, 0, 0], ub=1.5),
    ]
    return valley(constraints=rows, **options)


class Saturation:
    """The state solves sinh(u) = m, and should meet a target at a small price for m."""

    target, price = np.linspace(1, 3, 5), 1e-3

    def solve_state(self, m, guess):
        return np.arcsinh(m)

    def objective(self, u, m):
        return 0.5 * np.sum((u - self.target) ** 2 + self.price * m**2)

    def objective_gradient(self, u, m):
        return u - self.target, self.price * m

    def objective_hessian(self, u, m, du, dm):
        return du, self.price * dm

    def linearize(self, u, m):
        return SaturationAt(u)


@dataclasses.dataclass
class SaturationAt:
    u: np.ndarray

    def solve(self, rhs):
        return rhs / np.cosh(self.u)

    def solve_adjoint(self, rhs, guess):
        return rhs / np.cosh(self.u)

    def control(self, dm):
        return -dm

    def control_adjoint(self, p):
        return -p

    def curvature(self, p, du, dm):
        return p * np.sinh(self.u) * du, 0.0


def reduced(**options):
    return its.solve(its.ReducedProblem(Saturation(), np.zeros(5)), **options)


@dataclasses.dataclass
class Case:
    solve: Callable
    options: dict = dataclasses.field(default_factory=dict)
    pause: int = 3
    versions: tuple = (1, 2, 3)

    def run(self, **more):
        return self.solve(**self.options, **more)


CASES = {
    "itrace": Case(valley),
    "arc": Case(valley, {"method": "arc"}),
    "paper": Case(valley, {"parameters": its.Parameters.paper(2), "gtol": 1e-9}),
    "difference-products": Case(valley, {"exact": False}),
    "metric": Case(valley, {"metric": np.array([1.0, 2, 3, 4])}),
    "amg": Case(chain, {"size": 120, "preconditioner": "amg"}),
    "direct": Case(chain, {"size": 40, "preconditioner": "direct"}, versions=(2, 3)),
    "automatic": Case(chain, {"size": 200}, versions=(2, 3)),
    "jacobi": Case(chain, {"size": 20, "preconditioner": "jacobi"}),
    "diagonal-scaling": Case(valley, {"units": np.geomspace(1e-6, 1e6, 4)}, pause=36, versions=(2, 3)),
    "bounds": Case(chain, {"size": 20, "bounds": [(0, 1.9)] * 20}, pause=2, versions=(2, 3)),
    "small-fit": Case(decay),
    "fit-by-differences": Case(decay, {"exact": False}),
    "sparse-fit": Case(track),
    "block-jacobi-fit": Case(track, {"preconditioner": "block-jacobi"}),
    "robust-fit": Case(decay, {"outliers": 2.0, "loss": "soft_l1", "f_scale": 0.1}),
    "reduced": Case(reduced),
    "lbfgs": Case(valley, {"exact": False, "hess": "lbfgs"}, pause=6, versions=(3,)),
    "bounded-lbfgs": Case(
        string, {"size": 20, "products": False, "bounds": [(0, 1.9)] * 20}, pause=4, versions=(3,)
    ),
    "bounded-products": Case(
        string, {"size": 60, "bounds": [(0, 1.9)] * 60, "preconditioner": None}, pause=2, versions=(3,)
    ),
    "recovered-hessian": Case(string, {"size": 150, "preconditioner": "direct"}, versions=(3,)),
    "found-pattern-fit": Case(bare_residuals, versions=(3,)),
    "graduated-fit": Case(graduated, versions=(3,)),
    "constraints": Case(constrained, pause=5, versions=(3,)),
}


def sample(name, version):
    """The checkpoint. Beside it, as JSON, is what the release returned at the pause."""
    return FOLDER / f"v{version}-{name}.npz"


def write_missing_samples(version):
    for name, case in CASES.items():
        path = sample(name, version)
        if version in case.versions and not path.exists():
            result = case.run(checkpoint=path, maxiter=case.pause)
            assert result.status is its.Status.MAX_ITERATIONS, name
            record = {key: int(result[key]) for key in COUNTS} | {
                "x": result.x.tolist(),
                "history": {key: column.tolist() for key, column in result.history.items()},
            }
            path.with_suffix(".json").write_text(json.dumps(record) + "\n")


if __name__ == "__main__":
    write_missing_samples(int(sys.argv[1]))

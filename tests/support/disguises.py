"""Problems with known minimisers, seen through a shift, a scaling and a permutation of their variables."""

from dataclasses import dataclass

import numpy as np

import itrace_sparse as its

TIMES = np.linspace(0, 4, 25)
DESIGN = np.random.default_rng(0).normal(size=(30, 6)) * np.geomspace(1, 1e-2, 6)
MIXED = DESIGN @ np.linalg.qr(np.random.default_rng(1).normal(size=(6, 6)))[0]


def _with_misfit(model, answer, size):
    """Residuals that are orthogonal to the model's tangents at the answer, which so stays the minimiser."""
    tangents = jacobian_of(model, np.array(answer, float))
    scatter = np.cos(np.arange(len(tangents)) ** 2)
    data = model(np.array(answer, float)) + size * (
        scatter - tangents @ np.linalg.lstsq(tangents, scatter)[0]
    )
    return lambda z: model(z) - data


def jacobian_of(function, z):
    return np.column_stack([function(z + 1e-30j * unit).imag for unit in np.eye(z.size)]) * 1e30


def _chain(z):
    return np.append(10 * (z[1:] - z[:-1] ** 2), 1 - z[:-1])


def _powell(z):
    return np.array([z[0] + 10 * z[1], z[2] - z[3], (z[1] - 2 * z[2]) ** 2, 3 * (z[0] - z[3]) ** 2])


def _decay(z):
    return z[0] * np.exp(-z[1] * TIMES) + z[2]


def _peak(z):
    return z[0] * np.exp(-(((TIMES - z[1]) / z[2]) ** 2))


# The residuals, the start and the minimiser, which is the only one within reach.
KNOWN = {
    "valley": (_chain, [-1.2, 1], [1, 1]),
    "chain": (_chain, [0.0, 0, 0, 0, 0], [1, 1, 1, 1, 1]),
    "singular": (_powell, [3.0, -1, 0, 1], [0, 0, 0, 0]),
    "steep": (lambda z: np.array([np.exp(z[0]) - 2, z[0] + z[1]]), [30.0, 5], [np.log(2), -np.log(2)]),
    "decay": (_with_misfit(_decay, [3, 0.7, 0.5], 0.05), [2.0, 1, 1], [3, 0.7, 0.5]),
    "peak": (_with_misfit(_peak, [2, 2, 0.8], 0.1), [1.5, 2.3, 1], [2, 2, 0.8]),
    "linear": (_with_misfit(lambda z: MIXED @ z, np.arange(6), 1), np.zeros(6), np.arange(6)),
    "vanishing": (lambda z: np.array([z[0] ** 2 + 1, z[1] - 2, z[1] + z[0] ** 2]), [1.0, 0], [0, 1]),
}


@dataclass
class Disguise:
    """z[order] = x / units − shifts, and the residuals are multiplied by `weight`."""

    name: str
    units: np.ndarray
    shifts: np.ndarray
    order: np.ndarray
    weight: float

    @classmethod
    def draw(cls, seed):
        rng = np.random.default_rng(seed)
        name = list(KNOWN)[seed % len(KNOWN)]
        size = len(KNOWN[name][1])
        shifts = rng.choice([-1, 0, 1], size) * 10 ** rng.uniform(0, rng.choice([3, 9]), size)
        units = 10 ** (rng.uniform(-6, 6, size) * rng.integers(2) + rng.uniform(-4, 4))
        return cls(name, units, shifts, rng.permutation(size), 10 ** rng.uniform(-8, 8))

    def reveal(self, x):
        return (x / self.units - self.shifts)[np.argsort(self.order)]

    @np.errstate(all="ignore")
    def residuals(self, x):
        return self.weight * KNOWN[self.name][0](self.reveal(x))

    @np.errstate(all="ignore")
    def jacobian(self, x):
        return self.weight * jacobian_of(KNOWN[self.name][0], self.reveal(x))[:, self.order] / self.units

    @np.errstate(all="ignore")
    def fun(self, x):
        return 0.5 * np.sum(self.residuals(x) ** 2)

    @np.errstate(all="ignore")
    def jac(self, x):
        return self.residuals(x) @ self.jacobian(x)

    @np.errstate(all="ignore")
    def hess(self, x):
        plain, z = KNOWN[self.name][0], self.reveal(x)
        tangents, residuals = jacobian_of(plain, z), plain(z)
        bends = [
            residuals @ (jacobian_of(plain, z + h) - jacobian_of(plain, z - h)) for h in 1e-5 * np.eye(z.size)
        ]
        hessian = tangents.T @ tangents + (np.array(bends) + np.transpose(bends)) / 4e-5
        return self.weight**2 * hessian[np.ix_(self.order, self.order)] / np.outer(self.units, self.units)

    def solve(self, way, **options):
        x0 = (np.array(KNOWN[self.name][1], float)[self.order] + self.shifts) * self.units
        if way.startswith("fit"):
            return its.least_squares(
                self.residuals, x0, self.jacobian if way == "fit" else "2-point", **options
            )
        return its.minimize(
            self.fun, x0, jac=self.jac, hess=self.hess if way == "minimise" else None, **options
        )

    def is_right(self, x):
        """Whether the cost is within a millionth of the least, or as near as rounding allows."""
        plain, _, answer = KNOWN[self.name]
        least, found = (0.5 * np.sum(plain(z) ** 2) for z in (np.array(answer, float), self.reveal(x)))
        rounding = 1e3 * np.finfo(float).eps * (1 + np.abs(self.shifts).max())
        return found <= least * (1 + 1e-6) + 1e-16 + 10 * rounding**2


WAYS = ("fit", "fit by differences", "minimise", "minimise by differences")

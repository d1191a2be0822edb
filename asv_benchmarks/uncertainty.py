"""All marginals of a pose graph, and the Laplace posterior of an inversion."""

import bisect
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse.linalg

import itrace_sparse as its

from . import fits
from .common import Slow, all_or_first, from_gallery, ratio

_MOST_POSES = {2: 100_000, 3: 40_000}
_OVERSAMPLING = 20


def _require_covariances() -> None:
    if not hasattr(its, "covariance"):
        raise NotImplementedError


def _peak_bytes(action: Callable[[], object]) -> int:
    tracemalloc.start()
    action()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


class Marginals(Slow):
    param_names = ("dimension", "share of the poses")
    params = ([2, 3], all_or_first(0.01, 0.1, 1.0))
    timeout = 1200

    def setup(self, dimension: int, share: float) -> None:
        _require_covariances()
        graph = fits.PoseGraph().load(dimension, round(share * _MOST_POSES[dimension]))
        self.result = its.least_squares(graph.residuals, graph.x0, graph.jacobian)
        self.indices = np.arange(graph.x0.size).reshape(-1, graph.edge_size)
        self.time_all_blocks()

    def _factor(self) -> Any:
        from itrace_sparse.linalg.cholesky import cholesky

        return cholesky(self.result.jac.T @ self.result.jac, self.indices.shape[1])

    def time_all_blocks(self, *_: object) -> None:
        its.covariance(self.result).blocks(self.indices)

    def track_time_to_factorisation(self, *_: object) -> float:
        return ratio(self.time_all_blocks, self._factor, number=1)

    def track_memory_to_factorisation(self, *_: object) -> float:
        return _peak_bytes(self.time_all_blocks) / _peak_bytes(self._factor)


class Posterior(Slow):
    param_names = ("side",)
    params = (all_or_first(24, 64, 128),)
    timeout = 1200

    def setup(self, side: int) -> None:
        _require_covariances()
        self.problem = from_gallery("inversion", side)
        self.result, self.prior = its.solve(self.problem, rtol=1e-6), self.problem.model.prior
        before = self.problem.solves.total
        self.variances = its.covariance(self.problem, self.result, prior=self.prior).variances
        self.solves = self.problem.solves.total - before

    def time_variances(self, *_: object) -> None:
        its.covariance(self.problem, self.result, prior=self.prior)

    def track_solves(self, *_: object) -> int:
        return self.solves

    def track_solves_to_double_pass(self, *_: object) -> float:
        """To a randomised double pass that is told the least rank at which it is as accurate as we are."""
        model, x, prior = self.problem.model, self.result.x, self.prior.tocsc()
        linear, factors = model.linearize(self.problem.state(x), x), scipy.sparse.linalg.splu(prior)
        rows = np.array([linear.control_adjoint(linear.solve(row)) for row in model._observe.toarray()])
        images, before = factors.solve(rows.T), its.covariance(prior).variances
        gains = np.linalg.solve(np.eye(len(rows)) + rows @ images, images.T)
        truth = before - np.einsum("ik,ki->i", images, gains)
        noise = np.random.default_rng(0).standard_normal((x.size, len(rows) + _OVERSAMPLING))
        basis = np.linalg.qr(images @ (rows @ noise))[0]
        basis = scipy.linalg.solve_triangular(
            np.linalg.cholesky(basis.T @ (prior @ basis)), basis.T, lower=True
        ).T
        readings = rows @ basis

        def is_as_accurate(rank: int) -> bool:
            some = readings[:, : rank + _OVERSAMPLING]
            values, vectors = (part[..., -rank:] for part in np.linalg.eigh(some.T @ some))
            variances = before - np.square(basis[:, : some.shape[1]] @ vectors) @ (values / (1 + values))
            return np.abs(variances / truth - 1).max() <= np.abs(self.variances / truth - 1).max()

        rank = bisect.bisect_left(range(len(rows)), True, 1, key=is_as_accurate)
        return self.solves / (4 * (rank + _OVERSAMPLING))

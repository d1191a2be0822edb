"""Finding a sparse matrix in its products, and refreshing its values."""

from typing import Any

import numpy as np

from .common import all_or_first, from_gallery

_GRIDS = {"poisson": 316, "cantilever": 500, "poisson-3d": 46, "cantilever-3d": 70}


class Recovery:
    param_names = ("problem", "share of the grid")
    params = (all_or_first(*_GRIDS), all_or_first(0.2, 1.0))

    def setup(self, name: str, share: float) -> None:
        try:
            from itrace_sparse.linalg.recovery import recover_symmetric
        except ImportError:
            raise NotImplementedError from None
        problem = from_gallery(name, round(share * _GRIDS[name]))
        order = np.random.default_rng(0).permutation(problem.x0.size)
        self.matrix, self.count = problem.hess(problem.x0)[order][:, order], 0
        self.terms = (np.finfo(float).eps, 1000, np.inf)  # precision, products and memory
        self.recover = lambda: recover_symmetric(self.products, order.size, *self.terms)
        self.found: Any = self.recover()
        self.time_refresh()

    def products(self, probes: Any) -> Any:
        self.count += len(probes)
        return np.array([self.matrix @ probe for probe in probes])

    def time_search(self, *_: object) -> None:
        self.recover()

    def time_refresh(self, *_: object) -> None:
        self.found.refresh(self.products, *self.terms)

    def track_products(self, *_: object) -> int:
        self.count = 0
        self.recover()
        return self.count

"""Whole solves under constraints, with no options."""

from typing import Any

import itrace_sparse as its

from .common import _GallerySolve, all_or_first


class _Constrained(_GallerySolve):
    def solve(self) -> Any:
        return its.solve(self.problem)


class DenseRow(_Constrained):
    params = (all_or_first("ground-state", "droplet", "cushion"), all_or_first(48, 300))


class SparseRows(_Constrained):
    params = (all_or_first("director", "all-at-once"), all_or_first(32, 150))


class Topology(_Constrained):
    params = (["topology"], all_or_first(16, 40))
    small = 8


class StateLimit(_Constrained):
    params = (["state-limit"], all_or_first(12, 48))
    small = 8

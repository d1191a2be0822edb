"""AMG's set-up and cycle."""

import importlib
import inspect

import numpy as np

from itrace_sparse.linalg.solvers import conjugate_gradients
from itrace_sparse.linalg.space import VectorSpace
from itrace_sparse.linalg.threads import Team

from .common import Slow, all_or_first
from .internals import Grid, Hierarchy


class Multigrid(Slow):
    params = (all_or_first(10**4, 10**6), [2, 3], [1.0, 1e4])
    param_names = ("unknowns", "dimension", "contrast")

    def setup(self, unknowns: int, dimension: int, contrast: float) -> None:
        grid = Grid(round(unknowns ** (1 / dimension)), dimension)
        squares = sum(np.floor(4 * axis) for axis in grid.axes) % 2
        self.matrix = grid.diffusion(grid.flatten(np.where(squares, contrast, 1.0)))
        self.space = VectorSpace(grid.size, Team())
        self.hierarchy = Hierarchy(self.matrix, self.space.team)
        self.rhs, self.out = self.space.random(0), self.space.zeros()
        self.hierarchy.cycle(self.rhs, self.out)

    def time_set_up(self, *_: object) -> None:
        Hierarchy(self.matrix, self.space.team)

    def time_cycle(self, *_: object) -> None:
        self.hierarchy.cycle(self.rhs, self.out)

    def peakmem_set_up(self, *_: object) -> None:
        Hierarchy(self.matrix, self.space.team)

    def track_cycles_for_eight_digits(self, *_: object) -> int:
        cycles = 0

        def cycle(residual: np.ndarray) -> np.ndarray:
            nonlocal cycles
            cycles += 1
            self.hierarchy.cycle(residual, self.out)
            return self.out

        conjugate_gradients(self.space, self.matrix.dot, cycle, self.rhs, 1e-8, 500)
        return cycles


class SystemMultigrid(Multigrid):
    """A linear cantilever, whose block size and rotations come from its matrix."""

    params = (all_or_first(10**4, 3 * 10**5), [2, 3])
    param_names = ("unknowns", "dimension")

    def setup(self, unknowns: int, dimension: int) -> None:
        if "modes" not in inspect.signature(Hierarchy).parameters:
            raise NotImplementedError
        cantilever = importlib.import_module("itrace_problems.gallery.cantilever")
        slenderness = (cantilever.LENGTH / cantilever.DEPTH) ** (dimension - 1)
        problem = cantilever.Cantilever(
            round((slenderness * unknowns / dimension) ** (1 / dimension)), dimension
        )
        self.matrix = problem.hess(problem.x0)
        self.space = VectorSpace(problem.x0.size, Team())
        self.hierarchy = Hierarchy(self.matrix, self.space.team)
        self.rhs, self.out = self.space.random(0), self.space.zeros()
        self.hierarchy.cycle(self.rhs, self.out)

"""The pieces of a Lanczos step."""

import itertools
import timeit
from types import SimpleNamespace

import numpy as np

from itrace_sparse.arrays import Vector
from itrace_sparse.linalg.space import VectorSpace
from itrace_sparse.linalg.sparse import Rows
from itrace_sparse.linalg.threads import Team
from itrace_sparse.subspaces import tridiagonal
from itrace_sparse.subspaces.lanczos import Lanczos

from .common import all_or_first, ratio
from .internals import Grid, model_at


class Vectors:
    params = (all_or_first(100, 500, 1000), [1, 2])
    param_names = ("side", "threads")

    def setup(self, side: int, threads: int) -> None:
        self.space = VectorSpace(side**2, Team(threads))
        self.basis = np.random.default_rng(0).normal(size=(24, side**2))
        self.out, self.rows = self.space.zeros(), Rows.of(Grid(side).stiffness)
        for action in (
            self.time_dots,
            self.time_three_term,
            self.time_reorthogonalise,
            self.time_csr_product,
        ):
            action(side, threads)

    def time_dots(self, side: int, threads: int) -> None:
        self.space.dots(*self.basis[:3])

    def time_three_term(self, side: int, threads: int) -> None:
        self.space.three_term(self.out, 1.0, self.basis[0], 2.0, self.basis[1], 3.0, self.basis[2])

    def time_reorthogonalise(self, side: int, threads: int) -> None:
        self.space.accumulate(self.out, self.space.project([self.basis], self.basis[0]), [self.basis])

    def time_csr_product(self, side: int, threads: int) -> None:
        self.rows.multiply(self.space.team, self.basis[0], self.out)


class LanczosStep:
    """Our own share of a step at a million variables: products are ready-made, and cost nothing."""

    params = ([1, 2],)
    param_names = ("threads",)
    size, steps = 10**6, 60

    def setup(self, threads: int) -> None:
        self.space = space = VectorSpace(self.size, Team(threads))
        self.products = itertools.cycle([space.random(seed) for seed in range(7)])
        operator = SimpleNamespace(matvec=lambda v: next(self.products))
        self.gradient = space.random(9)
        model = model_at(SimpleNamespace(fun=sum, jac=abs, hess=lambda x: operator), space, self.gradient)
        model.symmetric = False
        self.lanczos = Lanczos(model, None, tested_in_step_norm=True, reorthogonalize=False, max_memory=2**30)
        self.basis, self.argument = np.ones((self.steps + 1, self.size)), space.zeros()
        self.time_steps(threads)

    def time_steps(self, threads: int) -> None:
        self.lanczos.start(self.gradient, self.gradient, 0.0)
        for _ in range(self.steps - 1):
            self.lanczos.grow(self.lanczos.solve_trust_region(1.0))

    def _stream(self, start: int, stop: int, products: list[Vector]) -> None:
        """Six vectors read and two written for each step, as in Lanczos, by numpy's simplest loops."""
        basis, argument = self.basis[:, start:stop], self.argument[start:stop]
        for j, product in enumerate(products):
            argument[:] = basis[j]
            basis[j].max()
            product[start:stop].max()
            np.add(product[start:stop], basis[max(j - 1, 0)], out=basis[j + 1])
            basis[j].max()

    def track_ratio_to_streaming(self, threads: int) -> float:
        products = list(itertools.islice(self.products, self.steps))
        return ratio(
            lambda: self.time_steps(threads),
            lambda: self.space.team.run(self._stream, self.size, products),
            1,
        )

    def track_gigabytes_per_second(self, threads: int) -> float:
        seconds = min(timeit.repeat(lambda: self.time_steps(threads), number=1, repeat=5))
        return 8 * 8 * self.size * self.steps / seconds / 1e9


class Tridiagonal:
    params = (all_or_first(10, 100, 2000), ["interior", "boundary", "hard"])
    param_names = ("order", "case")

    def setup(self, order: int, case: str) -> None:
        diagonal, off_diagonal = np.full(order, 2.0), np.full(order, -1.0)
        if case == "hard":
            diagonal[-1], off_diagonal[-2] = -1.0, 0.0
        radius = 1.0 if case == "boundary" else 1e6
        self.arguments = (diagonal, off_diagonal, np.eye(1, order)[0], radius, 0.0, 0.0, np.empty(order))
        self.time_solve(order, case)

    def time_solve(self, order: int, case: str) -> None:
        tridiagonal.solve_secular(*self.arguments)

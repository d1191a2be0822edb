"""Which linear solver a run uses. The choice goes by counted work, never by the clock, so that runs repeat.

Work is counted in entries of a sparse product. A choice stands until the work that it has taken, and its rate
of convergence, show another to be cheaper. A second visit to any is final, so the changes come to an end.
"""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

from ..arrays import Vector
from ..linalg.recovery import Look
from ..state import Saved, Section
from .base import Preconditioner, rate_of

STEP_OVERHEAD = 60_000  # the interpreter's, in each step of a Krylov method
_LEAST_STEPS = 8  # from which a rate is taken
_DIGITS = math.log(1e6)  # still wanted, whenever the question comes up
_TRUST = 4.0  # a rate predicts at most this times the work so far
_WORTH_A_LOOK = 100  # products ahead, beside which two for a look are next to nothing
_PAYBACK, _SEARCH_TRUST = 2.0, 32.0  # times the price of a search, and the steps so far: the products ahead


def _is_due(steps: int) -> bool:
    """Whether a solve's rate is looked at after so many steps."""
    return steps >= _LEAST_STEPS and steps % 4 == 0


class Menu(ABC):
    """The solvers that suit a kind of model, with their prices. Each is known by a name, its kind."""

    plain = "none"  # the kind that needs no set-up
    final = ("direct",)  # those that nothing could beat once they are set up
    fallible = ("amg",)  # and those that may prove worse than what they replaced
    size: int  # the unknowns, which bound the steps of a solve

    @abstractmethod
    def make(self, kind: str) -> Preconditioner | None: ...

    @abstractmethod
    def opening(self) -> str:
        """The kind to begin with, from a look at the first model."""

    @abstractmethod
    def step_work(self) -> float | None:
        """Of a Krylov step without a preconditioner, or None if there is nothing to choose from."""

    @abstractmethod
    def prices(self, current: str, budget: float, excluded: set[str]) -> dict[str, float]:
        """The work of a solve by each kind that is not `excluded`, if the budget pays for a look at it."""

    @abstractmethod
    def is_opaque(self) -> bool:
        """Whether there are only products, in which a matrix might be found."""

    @abstractmethod
    def look(self) -> Look: ...

    @abstractmethod
    def recover(self, look: Look) -> str | None:
        """Find the matrix, and return the kind to go on with. None if there is no matrix to be had."""

    def still_serves(self) -> bool:
        """Whether the model at a new point can be preconditioned at all."""
        return True

    def for_contact(self, current: str) -> tuple[str, float] | None:
        """A better kind for a diagonal that changes many times, and what the current one would take."""
        return None


class Chooser(Saved):
    """This one keeps to the solver that it is given."""

    edition = 0  # counts the changes that make lengths in the solver's norm incomparable

    def __init__(self, preconditioner: Preconditioner | None) -> None:
        self.current = preconditioner

    @property
    def name(self) -> str:
        return self.current.name if self.current and self.current.active else "none"

    def prepare(self) -> None:
        """An iteration is about to begin."""
        return

    def review(self, steps: int, reduction: float, damped: bool = False) -> bool:
        """Hear that a solve's residual has fallen so far in so many steps. True if it should begin again."""
        if self.current is None or not self.current.review(steps, reduction):
            return False
        self.edition += self.current.rescales
        return True

    def review_run(self, steps: int, reduction: float) -> bool:
        """The same for a run of quasi-Newton steps. True if the solver has changed."""
        return False

    @property
    def has_matrix(self) -> bool:
        """Whether it has chosen to build on the model's matrix."""
        return False

    def refine(self, iteration: int, stuck: bool) -> bool:
        """Turn to a better norm of steps, if the run so far calls for one."""
        changed = self.current is not None and self.current.refine(iteration, stuck)
        self.edition += changed
        return changed

    def expect_contact(self) -> None:
        """Hear that the diagonal is about to change many times."""
        return

    def built(self) -> Section:
        """What `build_again` needs."""
        return self.current.snapshot() if self.current else {}

    def build_again(self, x: Vector, saved: Section) -> None:
        if self.current and saved:
            self.current.build_again(x, saved)

    def close(self) -> None:
        if self.current:
            self.current.close()


class Automatic(Chooser):
    SAVED: ClassVar = {
        "kind": "_kind",
        "tried": "_tried",
        "spent": "_spent",
        "opened": "_opened",
        "settled": "_settled",
        "search_price": "_search_price",
    }

    def __init__(self, menu: Menu) -> None:
        super().__init__(menu.make(menu.plain))
        self._menu, self._kind = menu, menu.plain
        self._tried: dict[str, float] = {}  # the work that each abandoned kind was heading for
        self._spent = 0.0  # by the current kind
        self._opened = self._settled = False
        self._search_price = 0.0  # of a matrix, in products, once the operator has been looked at

    def prepare(self) -> None:
        menu = self._menu
        if not self._opened:
            self._opened = True
            if (kind := menu.opening()) != self._kind:
                self._turn_to(kind)
        if self._kind != menu.plain and not menu.still_serves():
            self._tried = self._tried | {menu.plain: math.inf}
            self._turn_to(menu.plain)

    def review(self, steps: int, reduction: float, damped: bool = False) -> bool:
        if super().review(steps, reduction):
            return True
        if self._settled:
            return False
        if (step_work := self._menu.step_work()) is None:
            return self._search(steps, reduction, _PAYBACK if damped else _SEARCH_TRUST)
        step_work += self.current.work if self.current else 0.0
        self._spent += step_work
        if not _is_due(steps):
            return False
        ahead = step_work * _DIGITS / rate_of(steps, reduction)
        budget = min(ahead, _TRUST * self._spent)
        prices = self._menu.prices(self._kind, budget, {self._kind, *self._tried})
        if self._kind in self._menu.fallible:
            prices |= {kind: 2 * work for kind, work in self._tried.items()}
        kind = min(prices, key=prices.__getitem__, default=None)
        if kind is None or prices[kind] >= budget:
            return False
        self._turn_to(kind, ahead)
        return True

    def review_run(self, steps: int, reduction: float) -> bool:
        return self.review(steps, reduction, damped=True)

    @property
    def has_matrix(self) -> bool:
        return self._kind != self._menu.plain

    def _search(self, steps: int, reduction: float, trust: float) -> bool:
        """For a matrix in the products, once the rate shows that this would save many of them.

        A step to the edge of the trust region is solved only roughly, so it must first have cost the price.
        """
        if not (_is_due(steps) and self._menu.is_opaque()):
            return False
        ahead = min(_DIGITS / rate_of(steps, reduction), self._menu.size)
        if ahead < _WORTH_A_LOOK or _PAYBACK * self._search_price > min(ahead, trust * steps):
            return False
        look = self._menu.look()
        self._search_price = look.products
        if _PAYBACK * look.products > min(ahead, trust * steps):
            return False
        if (kind := self._menu.recover(look)) is None:
            self._search_price = math.inf
            return False
        self._turn_to(kind)
        return True

    def expect_contact(self) -> None:
        if (better := self._menu.for_contact(self._kind)) and better[0] not in self._tried:
            self._turn_to(*better)

    def _turn_to(self, kind: str, ahead: float | None = None) -> None:
        """`ahead` is the work that the current kind was heading for, if it has been tried."""
        self._settled = kind in self._menu.final or kind in self._tried
        if ahead is not None:
            self._tried = self._tried | {self._kind: ahead}
        self.close()
        self.current, self._kind, self._spent = self._menu.make(kind), kind, 0.0
        self.edition += 1

    def restore(self, saved: Section) -> None:
        super().restore(saved)
        self.current = self._menu.make(self._kind)

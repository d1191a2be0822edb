"""Newton's steps from the start, for a small problem that quasi-Newton steps may have led astray."""

from ..arrays import Vector
from ..objectives.oracle import Budget
from ..state import State
from ..status import BUDGETS, SUCCESSES, Status, Stop
from .loop import Loop
from .parts import Parts

_MOST_VALUES = 300  # that it may add to a run


def second_try(
    parts: Parts, first: Parts, reached: State, x0: Vector, budget: Budget
) -> tuple[State, Stop] | None:
    """Its last state and its ending, if that is a success below the point that the `first` parts reached.

    Its steps are not recorded, but its calls count as theirs.
    """
    oracle, state = parts.oracle, State.before_start(x0)
    oracle.restore(first.oracle.snapshot())
    allowed = oracle.nfev + _MOST_VALUES
    oracle.limit(budget._replace(values=min(budget.values, allowed)))
    try:
        parts.start(state)
        ending = Loop(parts, _MOST_VALUES, lambda step, resumable=True: None).run(state)
    except Stop as stop:
        is_spent = stop.status is Status.MAX_EVALUATIONS and allowed < budget.values
        if stop.status in BUDGETS and not is_spent:  # the user's own ends the run
            raise
        return None
    finally:
        first.oracle.restore(oracle.snapshot())
        parts.solvers.close()
    is_lower = state.value < reached.value - parts.certificate.bound(state, parts.judge.noise(state))
    return (state, ending) if ending.status in SUCCESSES and is_lower else None

"""Internal names, wherever the commit under test keeps them. asv runs today's benchmarks on old commits."""

import pkgutil
from typing import Any


def _first(*names: str) -> Any:
    """The first that exists. The places are listed from the newest to the oldest."""
    for name in names[:-1]:
        try:
            return pkgutil.resolve_name(name)
        except (ImportError, AttributeError):
            continue
    return pkgutil.resolve_name(names[-1])


Grid = _first("itrace_problems.gallery.grid:Grid", "itrace_problems.grid:Grid")
Hierarchy = _first("itrace_sparse.preconditioners.amg:Hierarchy", "itrace_sparse.linalg.amg:Hierarchy")
Oracle = _first("itrace_sparse.objectives.oracle:Oracle", "itrace_sparse.boundary:Boundary")
Plain = _first("itrace_problems.commands.race.plain:Plain", "itrace_problems.race.plain:Plain")


def model_at(problem: Any, space: Any, x: Any) -> Any:
    """What a subspace takes its products from. Older commits take them from the oracle."""
    try:
        model_for = _first("itrace_sparse.models.choice:model_for")
    except ImportError:
        (oracle := Oracle(problem, space)).move_to(x, x)
        return oracle
    model = model_for(problem, Oracle(problem, space, _first("itrace_sparse.linalg.domain:Domain")()))
    model.move_to(x, 0.0, x)
    return model

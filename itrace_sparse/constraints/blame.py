"""The words for constraints that cannot be met."""

import numpy as np

from .lagrangian import Lagrangian

_NAMED = 5


def blame(oracle: Lagrangian) -> str:
    """The least violation, and the rows that are furthest off. Split rows are numbered over all ranks."""
    rows = oracle.rows
    assert oracle.terms is not None
    distances = (
        np.abs(rows.violations(oracle.point.values)) * oracle.feasibility.violated / oracle.terms.scales
    )
    distances = rows.whole(distances)
    owners = rows.whole(rows.spread(list(range(len(rows.blocks))))).astype(int)
    worst = np.sort(
        np.argsort(-distances, kind="stable")[: min(_NAMED, count := np.count_nonzero(distances))]
    )
    names = [f"row {i - np.searchsorted(owners, owners[i])} of {rows.blocks[owners[i]].name}" for i in worst]
    more = f" and {count - _NAMED} more" if count > _NAMED else ""
    return f"the least violation found is {oracle.feasibility.violation:.3g}, in {', '.join(names)}{more}"

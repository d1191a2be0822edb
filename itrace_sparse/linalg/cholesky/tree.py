"""What an order of elimination costs, and the tree of dense fronts that carries it out.

The elimination tree is Liu's, and the column counts are those of Gilbert, Ng and Peyton. Both take time in
proportion to the matrix and not to its factor. Work is counted in entries of a sparse product.
"""

from typing import Any

import numpy as np

from ..jit import irregular, jit_late
from ..prefetch import ROWS_AHEAD, prefetch
from .pattern import Pattern

# The work for a front, for an entry of the factor, for one of an update, and for an operation.
_FRONT, _ENTRY, _UPDATE, _OPERATION = 250.0, 4.0, 0.6, 0.03


class Tree:
    """Fronts in postorder. Each eliminates `widths` unknowns, and hands its parent an update on `borders`."""

    def __init__(self, graph: Pattern, order: Any, block: int) -> None:
        size = graph.rows
        places, parents, links = np.empty((3, size + 1), np.uint32)
        places[order] = np.arange(size)
        ranks, spans = np.empty(size + 1, np.int64), np.ones(size + 1, np.int64)
        _elimination_tree(*graph, order, places, parents, links, ranks, spans)
        order = _moved(order, ranks[:size])
        parents = _moved(ranks[parents[:size]], ranks[:size])
        places[order], links[:] = np.arange(size), np.arange(size + 1)
        counts = np.zeros(size + 1, np.int64)
        _count_columns(*graph, order, places, parents, links, np.full(size, size, np.uint32), counts)
        borders, widths, tops = block * (counts[:size] - 1), np.full(size, block), np.arange(size)
        _merge(parents, borders, widths, tops, np.zeros(size))

        kept = tops == np.arange(size)
        fronts = np.append(np.cumsum(kept)[tops] - 1, kept.sum())
        self.graph, self.block = graph, block
        self.order = order[np.argsort(fronts[:size], kind="stable")]  # of the nodes
        self.widths, self.borders = widths[kept], borders[kept]
        self.parents = fronts[parents[kept]]  # a root has the number of fronts
        self.entries = int((self.widths * (self.widths + self.borders)).sum())
        self.factor_work = float(front_work(self.widths, self.borders).sum())
        self.solve_work = 2.0 * self.entries


def front_work(widths: Any, borders: Any) -> Any:
    k, u = widths.astype(float), borders.astype(float)
    return _FRONT + _ENTRY * k * (k + u) + _UPDATE * u * u + _OPERATION * k * (k * k / 3 + u * (k + u))


def _moved(values: Any, places: Any) -> Any:
    moved = np.empty(values.size, np.int64)
    moved[places] = values
    return moved


@jit_late
@irregular
def _elimination_tree(
    starts: Any, columns: Any, order: Any, places: Any, parents: Any, links: Any, ranks: Any, spans: Any
) -> None:
    """Each column's parent, and its rank in a postorder. One more node is the parent of all roots."""
    size = order.size
    for i in range(size):
        prefetch(columns, starts[order[min(i + ROWS_AHEAD, order.size - 1)]])
        parents[i] = links[i] = size
        for k in range(starts[order[i]], starts[order[i] + 1]):
            j = places[columns[k]]
            while j < i:
                above = links[j]
                links[j] = i
                if above == size:
                    parents[j] = i
                j = above
    for i in range(size):
        spans[parents[i]] += spans[i]
    ranks[size] = spans[size] = size
    for i in range(size - 1, -1, -1):  # from here on, a span is where the room for a node's children ends
        ranks[i] = spans[parents[i]] - 1
        spans[parents[i]] -= spans[i]
        spans[i] = ranks[i]


@jit_late
@irregular
def _count_columns(
    starts: Any, columns: Any, order: Any, places: Any, parents: Any, links: Any, latest: Any, counts: Any
) -> None:
    """A row of the factor is a union of paths. Mark where they begin, meet and end, and add up the marks."""
    size = order.size
    for j in range(size):
        prefetch(columns, starts[order[min(j + ROWS_AHEAD, order.size - 1)]])
        counts[j] += latest[j] == size
        for k in range(starts[order[j]], starts[order[j] + 1]):
            i = places[columns[k]]
            if i > j:
                meeting = latest[i]
                while links[meeting] != meeting:
                    links[meeting] = links[links[meeting]]
                    meeting = links[meeting]
                counts[j] += 1
                counts[meeting] -= 1
                latest[i] = j
        links[j] = parents[j]
        counts[parents[j]] -= 1
    for j in range(size):
        counts[parents[j]] += counts[j]


@jit_late
@irregular
def _merge(parents: Any, borders: Any, widths: Any, tops: Any, waste: Any) -> None:
    """Join fronts to their parents: first where that adds no zero, and then where the zeros cost less."""
    size = parents.size
    for relaxed in range(2):
        for j in range(size):
            if tops[j] == j and parents[j] < size:
                parent = tops[parents[j]]
                border, height = float(borders[j]), float(widths[parent] + borders[parent])
                added = widths[j] * (height - border) * (_ENTRY + _OPERATION * (height + border + widths[j]))
                if added == 0 or (relaxed and added + waste[j] <= _FRONT + _UPDATE * border * border):
                    tops[j] = parent
                    waste[parent] += added + waste[j]
                    widths[parent] += widths[j]
        for j in range(size - 1, -1, -1):
            tops[j] = tops[tops[j]]

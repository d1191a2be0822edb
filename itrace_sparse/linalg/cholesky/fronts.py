"""Where every number of a multifrontal factorisation goes.

A front's rows are its own unknowns and then its border, all in the order of elimination. Its panel, the
columns of the factor, is stored whole and by columns.
"""

from typing import Any, NamedTuple

import numpy as np

from ..jit import irregular, jit_late
from ..prefetch import ROWS_AHEAD, prefetch
from .pattern import Pattern
from .tree import Tree

_CROWD = 64  # times a front's own size: the updates of its children that are too much to keep at once


class Panels(NamedTuple):
    firsts: Any  # each front's first unknown
    offsets: Any  # of its panel
    border_starts: Any
    border_rows: Any


class Routes(NamedTuple):
    """The rows of a front to which the children's borders, and the entries of the matrix, are added."""

    child_starts: Any
    children: Any
    parent_rows: Any
    entry_starts: Any  # for each column
    entry_sources: Any
    entry_rows: Any


class Fronts:
    def __init__(self, tree: Tree, upper: Pattern) -> None:
        size, block = upper.rows, tree.block
        self.widths, self.borders, self.parents, true_parents = _with_collectors(tree)
        count = self.widths.size
        self.order = (block * tree.order[:, np.newaxis] + np.arange(block)).ravel()
        self.places, node_places = np.empty(size, np.uint32), np.empty(tree.order.size, np.uint32)
        self.places[self.order], node_places[tree.order] = np.arange(size), np.arange(tree.order.size)

        firsts, starts = _starts(self.widths), _starts(self.borders)
        rows, owners = np.empty(starts[-1], np.uint32), np.repeat(np.arange(count), self.widths // block)
        scratch = (starts.copy(), np.full(count, -1))
        _list_borders(*tree.graph, tree.order, node_places, block, owners, true_parents, *scratch, rows)
        for front in np.flatnonzero(self.widths == 0):
            parent = self.parents[front]
            whole = np.r_[firsts[parent] : firsts[parent + 1], rows[starts[parent] : starts[parent + 1]]]
            rows[starts[front] : starts[front + 1]] = whole
        self.panels = Panels(firsts, _starts(self.widths * (self.widths + self.borders)), starts, rows)

        entries, entry_starts = upper.columns.size - size, np.zeros(size + 2, np.int64)
        sources, entry_rows = np.empty(entries, np.int64), np.empty(entries, np.uint32)
        _sort_entries(*upper, self.places, entry_starts, sources, entry_rows)
        family = (
            _starts(np.bincount(self.parents, minlength=count)),
            np.argsort(self.parents, kind="stable"),
        )
        self.routes = Routes(*family, rows.copy(), entry_starts, sources, entry_rows)
        _localise(firsts, starts, rows, *self.routes[:4], entry_rows, np.empty(size, np.uint32))


def _starts(lengths: Any) -> Any:
    return np.append(0, np.cumsum(lengths, dtype=np.int64))


def _with_collectors(tree: Tree) -> tuple[Any, Any, Any, Any]:
    """Widths, borders, parents, and the parents without collectors.

    Dense rows give one front very many children. Fronts that eliminate nothing then add up groups of them.
    """
    count, sizes = tree.widths.size, np.square(tree.borders, dtype=float)
    heights, totals = tree.widths + tree.borders, np.bincount(tree.parents, sizes, count)[:count]
    crowded = np.flatnonzero(totals > np.maximum(_CROWD * np.square(heights, dtype=float), tree.entries / 8))
    last_sibling = np.full(count, -1)  # of its group, which the collector follows
    for parent in crowded:
        children = np.flatnonzero(tree.parents == parent)
        groups = np.cumsum(sizes[children]) // (heights[parent] * totals[parent] ** 0.5)
        last_sibling[children] = children[np.searchsorted(groups, groups, side="right") - 1]
    ends = np.flatnonzero(last_sibling == np.arange(count))
    moved = np.arange(count + 1) + np.searchsorted(ends, np.arange(count + 1))
    true_parents = moved[tree.parents]
    parents = np.where(last_sibling < 0, true_parents, moved[last_sibling] + 1)
    return (
        np.insert(tree.widths, ends + 1, 0),
        np.insert(tree.borders, ends + 1, heights[tree.parents[ends]]),
        np.insert(parents, ends + 1, true_parents[ends]),
        np.insert(true_parents, ends + 1, true_parents[ends]),
    )


@jit_late
@irregular
def _list_borders(
    starts: Any, columns: Any, order: Any, places: Any, block: int, owners: Any, parents: Any, ends: Any,
    seen: Any, rows: Any,
) -> None:  # fmt: skip
    """A row is in each front on the way from one of its entries up to its own. So borders come out sorted."""
    for i in range(order.size):
        prefetch(columns, starts[order[min(i + ROWS_AHEAD, order.size - 1)]])
        seen[owners[i]] = i
        for k in range(starts[order[i]], starts[order[i] + 1]):
            front = owners[min(places[columns[k]], i)]
            while seen[front] != i:
                row, end = i * block, ends[front]
                seen[front], ends[front] = i, end + block
                while row < (i + 1) * block:
                    rows[end] = row
                    row, end = row + 1, end + 1
                front = parents[front]


@jit_late
@irregular
def _sort_entries(starts: Any, columns: Any, places: Any, new_starts: Any, sources: Any, rows: Any) -> None:
    """List the entries beside the diagonal by their columns in the factor."""
    for i in range(places.size):
        for k in range(starts[i] + 1, starts[i + 1]):
            new_starts[min(places[i], places[columns[k]]) + 2] += 1
    for i in range(places.size):
        new_starts[i + 2] += new_starts[i + 1]
    for i in range(places.size):
        for k in range(starts[i] + 1, starts[i + 1]):
            one, other = places[i], places[columns[k]]
            at = new_starts[min(one, other) + 1]
            sources[at], rows[at], new_starts[min(one, other) + 1] = k, max(one, other), at + 1


@jit_late
@irregular
def _localise(
    firsts: Any, starts: Any, rows: Any, child_starts: Any, children: Any, parent_rows: Any,
    entry_starts: Any, entry_rows: Any, local: Any,
) -> None:  # fmt: skip
    """Turn rows of the matrix into rows of a front."""
    for front in range(firsts.size - 1):
        first, width, start = firsts[front], firsts[front + 1] - firsts[front], starts[front]
        i = 0
        while i < width + starts[front + 1] - start:
            local[first + i if i < width else rows[start + i - width]] = i
            i += 1
        for c in range(child_starts[front], child_starts[front + 1]):
            _look_up(local, parent_rows, starts[children[c]], starts[children[c] + 1])
        _look_up(local, entry_rows, entry_starts[first], entry_starts[first + width])


@jit_late
@irregular
def _look_up(table: Any, keys: Any, k: int, end: int) -> None:
    while k < end:
        keys[np.uint64(k)] = table[keys[np.uint64(k)]]
        k += 1

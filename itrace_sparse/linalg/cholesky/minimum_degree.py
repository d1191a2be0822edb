"""The approximate minimum degree ordering of Amestoy, Davis and Duff (SIAM J. Matrix Anal. Appl. 17, 1996).

An eliminated node becomes an element, which lists the variables that it has joined in a clique. A variable
lists its elements and then its other neighbours. Variables with the same list merge, and add their weights.
"""

from typing import Any

import numpy as np

from ..jit import irregular, jit_late
from ..prefetch import prefetch
from ..threads import Team
from .pattern import Pattern

# A node's record, which fills half a cache line. Only live variables have a weight.
_START, _LENGTH, _ELEMENTS, _WEIGHT, _DEGREE, _NEXT, _PREVIOUS, _RING = range(8)
# An element has no use for some of those. Its size is zero once another element has absorbed it.
_SIZE, _OUTSIDE, _VISITOR = _DEGREE, _NEXT, _PREVIOUS
_HASH = _PREVIOUS  # of a variable that is out of the lists by degree
_DENSE = 10.0  # times the root of the number of nodes: a degree that is not worth updating
_VISITS = 5_000_000  # between looks at the clock
_ROOM = 2  # times the graph, so that the pool is seldom compacted
_LARGEST_POOL = 2**31 - 1


def minimum_degree(graph: Pattern, team: Team) -> Any:
    """The nodes in the order of their elimination, with dense rows last."""
    size, degrees, used = graph.rows, np.diff(graph.starts), graph.columns.size
    if used + 2 * size > _LARGEST_POOL:
        raise MemoryError(f"A graph of {size:,} nodes and {used // 2:,} edges is too large to order.")
    dense = degrees > _DENSE * size**0.5
    nodes, pool = (
        np.zeros((size + 1, 8), np.int32),
        np.empty(min(_ROOM * used + size, _LARGEST_POOL), np.uint32),
    )
    heads, buckets = np.full(size + 1, size, np.uint32), np.full(4 * size + 1, size, np.uint32)
    pool[:used] = graph.columns
    _begin(graph.starts, dense, nodes, heads)
    order, seen = np.empty(size, np.int64), np.zeros(size, np.int64)
    done, count = 0, size - int(dense.sum())
    order[count:] = np.flatnonzero(dense)
    while done < count:
        team.check_clock()
        if used + count - done > pool.size:
            used = _compact(nodes, pool)
        done, used = _eliminate(nodes, pool, heads, buckets, seen, order[:count], done, used)
    return order


def _compact(nodes: Any, pool: Any) -> int:
    """The live lists never hold more than the graph did."""
    lengths = nodes[:, _LENGTH]
    starts, used = np.cumsum(lengths) - lengths, int(lengths.sum())
    pool[:used] = pool[np.repeat(nodes[:, _START] - starts, lengths) + np.arange(used)]
    nodes[:, _START] = starts
    return used


@jit_late
@irregular
def _begin(starts: Any, dense: Any, nodes: Any, heads: Any) -> None:
    """The last record ends every list by degree."""
    for v in range(dense.size):
        if not dense[v]:
            degree = starts[v + 1] - starts[v]
            nodes[v, _START], nodes[v, _WEIGHT], nodes[v, _RING] = starts[v], 1, v
            nodes[v, _LENGTH] = nodes[v, _DEGREE] = degree
            nodes[v, _NEXT], nodes[v, _PREVIOUS] = heads[degree], dense.size
            nodes[heads[degree], _PREVIOUS] = heads[degree] = v


@jit_late
@irregular
def _eliminate(
    nodes: Any, pool: Any, heads: Any, buckets: Any, seen: Any, order: Any, done: int, used: int
) -> tuple[int, int]:
    """Go on for a while, or until the pool is full. Returns how much of the order and of the pool is used."""
    none, least, visits = seen.size, 0, 0
    while done < order.size and used + order.size - done <= pool.size and visits < _VISITS:
        while heads[least] == none:
            least += 1
        pivot = heads[least]
        heads[least] = nodes[pivot, _NEXT]
        nodes[heads[least], _PREVIOUS], nodes[pivot, _WEIGHT] = none, 0

        # The next pivots are likely to follow in this list, and to lie anywhere in memory.
        second = heads[least]
        third = min(np.uint32(nodes[second, _NEXT]), np.uint32(none))
        prefetch(nodes, nodes.shape[1] * np.int64(nodes[third, _NEXT]))
        prefetch(pool, nodes[third, _START])
        k, end = np.int64(nodes[second, _START]), np.int64(nodes[second, _START] + nodes[second, _LENGTH])
        while k < end:
            prefetch(nodes, nodes.shape[1] * np.int64(pool[np.uint32(k)]))
            k += 1

        # The new element is the union of the pivot's lists. A negative weight marks its members.
        first, size, own, elements = (
            used,
            0,
            np.int64(nodes[pivot, _START]),
            np.int64(nodes[pivot, _ELEMENTS]),
        )
        for t in range(elements + 1):
            e = pool[own + t] if t < elements else pivot
            k, end = np.int64(nodes[e, _START]), np.int64(nodes[e, _START] + nodes[e, _LENGTH])
            k += elements if t == elements else 0
            nodes[e, _SIZE] = nodes[e, _LENGTH] = 0
            while k < end:
                v = pool[np.uint32(k)]
                k += 1
                if nodes[v, _WEIGHT] > 0:
                    size += nodes[v, _WEIGHT]
                    nodes[v, _WEIGHT], pool[np.uint32(used)] = -nodes[v, _WEIGHT], v
                    used += 1
                    prefetch(pool, nodes[v, _START])
                    before, after = np.uint32(nodes[v, _PREVIOUS]), np.uint32(nodes[v, _NEXT])
                    nodes[after, _PREVIOUS], nodes[before, _NEXT] = before, after
                    if before == none:
                        heads[np.uint32(nodes[v, _DEGREE])] = after

        # How much of each neighbouring element lies outside the new one.
        members = pool[first:used]
        for v in members:
            k, weight = np.int64(nodes[v, _START]), nodes[v, _WEIGHT]
            end = k + nodes[v, _ELEMENTS]
            while k < end:
                e = pool[np.uint32(k)]
                k += 1
                outside, whole = nodes[e, _OUTSIDE], nodes[e, _SIZE]
                nodes[e, _OUTSIDE] = (outside if nodes[e, _VISITOR] == pivot else whole) + weight
                nodes[e, _VISITOR] = pivot

        mask = 1
        while mask < members.size:
            mask = 2 * mask + 1
        for v in members:
            # Drop what the new element covers, and add up what it does not.
            start = k = kept = np.int64(nodes[v, _START])
            middle, end, degree, key = k + nodes[v, _ELEMENTS], k + nodes[v, _LENGTH], 0, np.int64(0)
            while k < middle:
                e = pool[np.uint32(kept)] = pool[np.uint32(k)]
                k += 1
                live = np.int64(nodes[e, _OUTSIDE] > 0)
                degree, key, kept = degree + live * nodes[e, _OUTSIDE], key + live * e, kept + live
                nodes[e, _SIZE] *= live
            middle = kept
            while k < end:
                e = pool[np.uint32(kept)] = pool[np.uint32(k)]
                k += 1
                live = np.int64(nodes[e, _WEIGHT] > 0)
                degree, key, kept = degree + live * nodes[e, _WEIGHT], key + live * e, kept + live
            visits += end - start
            twin = pivot  # with which it is eliminated, if it has no other neighbour
            if kept > start:
                pool[kept] = pool[middle]  # the pivot or one of its elements has left a place
                pool[middle] = pool[start]
                pool[start] = pivot
                length, key = kept + 1 - start, key & _LARGEST_POOL
                nodes[v, _LENGTH], nodes[v, _ELEMENTS], nodes[v, _HASH] = length, middle + 1 - start, key
                nodes[v, _DEGREE] = min(nodes[v, _DEGREE], degree)
                twin = buckets[key & mask]
                while twin != none:
                    if nodes[twin, _HASH] == key and nodes[twin, _LENGTH] == length:
                        k, stamp = start, np.int64(pivot) * none + v + 1
                        while k <= kept:
                            seen[pool[k]] = stamp
                            k += 1
                        k = np.int64(0)
                        while k < length and seen[pool[nodes[twin, _START] + k]] == stamp:
                            k += 1
                        if k == length:
                            break
                    twin = np.uint32(nodes[twin, _NEXT])
            if twin == none:
                nodes[v, _NEXT], buckets[key & mask] = buckets[key & mask], v
                continue
            if twin == pivot:
                size += nodes[v, _WEIGHT]
            else:
                nodes[twin, _WEIGHT] += nodes[v, _WEIGHT]
            nodes[v, _RING], nodes[twin, _RING] = nodes[twin, _RING], nodes[v, _RING]
            nodes[v, _WEIGHT] = nodes[v, _LENGTH] = 0

        v = pivot
        while True:
            order[done], v = v, np.uint32(nodes[v, _RING])
            done += 1
            if v == pivot:
                break

        used = first
        for v in members:
            weight = -nodes[v, _WEIGHT]
            if weight > 0:
                buckets[nodes[v, _HASH] & mask] = none
                degree = min(np.int64(nodes[v, _DEGREE]) + size, order.size - done) - weight
                nodes[v, _WEIGHT], nodes[v, _DEGREE] = weight, degree
                nodes[v, _NEXT], nodes[v, _PREVIOUS] = heads[degree], none
                nodes[heads[degree], _PREVIOUS] = heads[degree] = pool[np.uint32(used)] = v
                least, used = min(least, degree), used + 1
        nodes[pivot, _START], nodes[pivot, _LENGTH] = first, used - first
        nodes[pivot, _SIZE], nodes[pivot, _VISITOR] = size, none
    return done, used

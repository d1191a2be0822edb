"""Kernels that assemble JᵀW J by blocks, eliminate some, and solve with the result.

With V = L Lᵀ an eliminated block and W its links, Z = L⁻¹W, and the reduced matrix is U − ZᵀZ. Each of its
block rows is made by one thread, in a fixed order. The lengths of the tuples `wide` and `own` are the widths
of the kept and the eliminated blocks: numba compiles for each, and so can unroll the innermost loops.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ...arrays import Vector
from ...linalg.jit import jit, jit_late

_AHEAD, _CACHE_LINE = 8, 8  # items, and numbers


@jit_late
def gather(
    start: int, stop: int, rows: Any, starts: Any, values: Vector, weights: Vector, places: Any, out: Vector
) -> None:
    for row in rows[start:stop]:
        root = np.sqrt(weights[row]) if weights.size else 1.0
        for k in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            out[places[k]] = root * values[k]


@jit_late
def eliminate(
    start: int, stop: int, wide: Any, own: Any, row_starts: Any, cell_starts: Any, cell_links: Any,
    link_starts: Any, cells: Vector, parts: Vector, shifts: Vector, ridge: float, roots: Vector,
    links: Vector,
) -> None:  # fmt: skip
    """Write L⁻¹ to `roots` and Z to `links`."""
    b, e = len(wide), len(own)
    gram, turned = np.empty((e, e)), np.empty(e)
    for block in range(start, stop):
        gram[:] = 0.0
        root = roots[block]
        for row in range(row_starts[block], row_starts[block + 1]):
            for p in range(e):
                for q in range(e):
                    gram[p, q] += parts[row, p] * parts[row, q]
        for p in range(e):
            least = shifts[block, p] + ridge * gram[p, p]
            for q in range(p):
                total = gram[p, q]
                for m in range(q):
                    total -= gram[p, m] * gram[q, m]
                gram[p, q] = total * root[q, q]
            pivot = gram[p, p] + least
            for m in range(p):
                pivot -= gram[p, m] * gram[p, m]
            root[p, p] = 1 / np.sqrt(max(pivot, least))
            for q in range(p):
                total = 0.0
                for m in range(q, p):
                    total -= gram[p, m] * root[m, q]
                root[p, q] = total * root[p, p]
        links[link_starts[block] : link_starts[block + 1]] = 0.0
        for row in range(row_starts[block], row_starts[block + 1]):
            for p in range(e):
                total = 0.0
                for q in range(p + 1):
                    total += root[p, q] * parts[row, q]
                turned[p] = total
            for cell in range(np.uint64(cell_starts[row]), np.uint64(cell_starts[row + 1])):
                link = np.uint64(cell_links[cell])
                for p in range(e):
                    factor = turned[p]
                    for a in range(b):
                        links[link, p, a] += factor * cells[cell, a]


def _type_product(typing: Any, wide: Any, own: Any, sums: Any, slot: Any, items: Any, x: Any, y: Any) -> Any:
    """sums[slot] += items[x]ᵀ items[y], a row at a time in vector registers, which numba would not use."""
    width, depth = len(wide), len(own)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        number, index = ir.DoubleType(), ir.IntType(64)
        vector, lanes = ir.VectorType(number, width), ir.VectorType(ir.IntType(32), width)

        def entry(array: int, row: int, row_length: int, offset: int) -> Any:
            data = context.make_array(signature.args[array])(context, builder, arguments[array]).data
            return builder.gep(
                data, [builder.add(builder.mul(arguments[row], index(row_length)), index(offset))]
            )

        def row_at(*place: int) -> Any:
            return builder.bitcast(entry(*place), vector.as_pointer())

        right = [builder.load(row_at(4, 6, depth * width, p * width), align=8) for p in range(depth)]
        for a in range(width):
            target = row_at(2, 3, width * width, a * width)
            total = builder.load(target, align=8)
            for p in range(depth):
                left = builder.load(entry(4, 5, depth * width, p * width + a))
                left = builder.insert_element(vector(ir.Undefined), left, ir.IntType(32)(0))
                left = builder.shuffle_vector(left, left, lanes([0] * width))
                total = builder.fadd(total, builder.fmul(left, right[p]))
            builder.store(total, target, align=8)

    return types.void(wide, own, sums, types.int64, items, types.int64, types.int64), generate


def _type_prefetch(typing: Any, array: Any, place: Any) -> Any:
    """Ask for the cache line of array.flat[place], which need not exist."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        byte, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        kind = ir.FunctionType(ir.VoidType(), [byte, flag, flag, flag])
        prefetch = builder.module.declare_intrinsic("llvm.prefetch", [byte], kind)
        builder.call(
            prefetch, [builder.bitcast(builder.gep(data, [arguments[1]]), byte), *map(flag, (0, 3, 1))]
        )

    return types.void(array, types.int64), generate


_add_product: Any = intrinsic(_type_product)
_prefetch: Any = intrinsic(_type_prefetch)


@jit
def _add_products(
    block: int, wide: Any, own: Any, index: Any, items: Vector, slots: Any, sums: Vector
) -> None:
    """Add XᵀY for each item X of this block, and each Y of the same owner in this block or a later one."""
    starts, members, owners, owner_starts, blocks = index
    for k in range(np.uint64(starts[block]), np.uint64(starts[block + 1])):
        mine = np.uint64(members[k])
        ahead = np.int64(members[min(np.int64(k) + _AHEAD, members.size - 1)])  # they lie scattered
        _prefetch(owners, ahead)
        _prefetch(blocks, ahead)
        for entry in range(0, 3 * items.shape[1], _CACHE_LINE):  # and its owner's next two
            _prefetch(items, ahead * items.shape[1] + entry)
        owner = np.uint64(owners[mine])
        for other in range(np.uint64(owner_starts[owner]), np.uint64(owner_starts[owner + np.uint64(1)])):
            if blocks[other] >= block:
                _add_product(wide, own, sums, slots[np.uint64(blocks[other])], items, mine, other)


@jit
def reduce(
    start: int, stop: int, wide: Any, own: Any, order: Any, cell_index: Any, cells: Vector, link_index: Any,
    links: Vector, starts: Any, couplings: Any, values: Vector, diagonal: Vector,
) -> None:  # fmt: skip
    """Block rows of the reduced matrix, as the values of a CSR matrix. `diagonal` gets that of U."""
    b = len(wide)
    slots, longest = np.zeros(order.size, np.uint64), 0
    for block in order[start:stop]:
        longest = max(longest, starts[block + 1] - starts[block])
    direct, through = np.empty((longest, b * b)), np.empty((longest, b * b))
    for block in order[start:stop]:
        first, count = starts[block], starts[block + 1] - starts[block]
        for slot in range(count):
            slots[couplings[first + slot]] = slot
        direct[:count], through[:count] = 0.0, 0.0
        _add_products(block, wide, (0,), cell_index, cells, slots, direct)
        _add_products(block, wide, own, link_index, links, slots, through)
        for a in range(b):
            diagonal[block, a] = direct[0, a * b + a]
            row = values[(first * b + a * count) * b :]
            for slot in range(count):
                for c in range(b):
                    row[slot * b + c] = direct[slot, a * b + c] - through[slot, a * b + c]


@jit_late
def forward_own(
    start: int, stop: int, own: Any, columns: Any, roots: Vector, rhs: Vector, halves: Vector
) -> None:
    """L⁻¹ times each eliminated block's part of the right-hand side."""
    for block in range(start, stop):
        for p in range(len(own)):
            total = 0.0
            for q in range(p + 1):
                total += roots[block, p, q] * rhs[columns[block, q]] if columns[block, q] >= 0 else 0.0
            halves[block, p] = total


@jit_late
def forward_kept(
    wide: Any, own: Any, index: Any, columns: Any, links: Vector, halves: Vector,
    rhs: Vector, reduced: Vector,
) -> None:  # fmt: skip
    b = len(wide)
    for block in range(columns.shape[0]):
        for a in range(b):
            reduced[block, a] = rhs[columns[block, a]] if columns[block, a] >= 0 else 0.0
    if links.size:  # in the order of the links, which streams: threads could not share that
        _, _, _, link_starts, blocks = index
        for owner in range(halves.shape[0]):
            for link in range(np.uint64(link_starts[owner]), np.uint64(link_starts[owner + 1])):
                kept = np.uint64(blocks[link])
                for a in range(b):
                    total = 0.0
                    for p in range(len(own)):
                        total += links[link, p, a] * halves[owner, p]
                    reduced[kept, a] -= total


@jit_late
def backward_own(
    start: int, stop: int, wide: Any, own: Any, index: Any, columns: Any, links: Vector, roots: Vector,
    halves: Vector, kept: Vector, out: Vector,
) -> None:  # fmt: skip
    _, _, _, starts, blocks = index
    e = len(own)
    for block in range(start, stop):
        for link in range(np.uint64(starts[block]), np.uint64(starts[block + 1])):
            known = np.uint64(blocks[link])
            for p in range(e):
                total = 0.0
                for a in range(len(wide)):
                    total += links[link, p, a] * kept[known, a]
                halves[block, p] -= total
        for q in range(e):
            total = 0.0
            for p in range(q, e):
                total += roots[block, p, q] * halves[block, p]
            if columns[block, q] >= 0:
                out[columns[block, q]] = total

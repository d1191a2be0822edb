"""The arithmetic on fronts: factoring (Duff and Reid's multifrontal method), solving and inverting.

Dense matrices are stored by columns, `stride` apart. Of BLAS only dgemm is used, and on tiles so small that
OpenBLAS keeps them on the calling thread. So its threads neither compete with ours nor change a bit.
Its address is an argument, since a global would be frozen into the cache. Its integers are passed in
64 bits, of which a BLAS with 32 reads the low half.
"""

import ctypes
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from ...arrays import Vector
from ..jit import jit_late
from ..prefetch import AHEAD, prefetch

_ROWS, _COLUMNS, _DEPTH = 96, 24, 96  # of a tile. OpenBLAS takes threads when their product exceeds 64³.
BLOCK = 192  # rows and columns, whose tiles share the cache
_GROUP = 4  # columns that are left to plain loops
_LINE = 8  # entries of a cache line
_N, _T = ord("N"), ord("T")


def _call(address: int, *arguments: Any) -> None:
    """Call dgemm. The matrices are given by their addresses."""
    kinds: dict[str, Any] = {"c": ctypes.c_char, "i": ctypes.c_int64, "d": ctypes.c_double}
    pointers = (
        int(value) if kind == "*" else ctypes.byref(kinds[kind](value if kind == "d" else int(value)))
        for kind, value in zip(_SIGNATURE, arguments, strict=True)
    )
    _PROTOTYPE(address)(*pointers)


_SIGNATURE = "cciiid*i*id*i"
_PROTOTYPE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(_SIGNATURE))


def _native_call(_: Any, address: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        kinds, pointers = {"c": types.int8, "i": types.int64, "d": types.float64}, []
        given = zip(_SIGNATURE, arguments, cgutils.unpack_tuple(builder, values[1]), strict=True)
        for kind, source, value in given:
            if kind == "*":
                pointers.append(builder.inttoptr(value, cgutils.voidptr_t))
            else:
                slot = cgutils.alloca_once_value(builder, context.cast(builder, value, source, kinds[kind]))
                pointers.append(builder.bitcast(slot, cgutils.voidptr_t))
        function = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(builder.inttoptr(values[0], function.as_pointer()), pointers)

    return types.void(address, arguments), generate


_call_natively: Any = intrinsic(_native_call)
overload(_call)(lambda address, *arguments: lambda address, *arguments: _call_natively(address, arguments))


@jit_late
def _subtract(
    dgemm: int, rows: int, columns: int, depth: int, a: int, a_stride: int, b: int, b_stride: int,
    form: int, kept: float, c: int, c_stride: int, lower: bool,
) -> None:  # fmt: skip
    """C ← kept·C − A·B, or with the form T − A·Bᵀ. With `lower`, entries above the diagonal may be left."""
    b_column, b_depth = (1, b_stride) if form == _T else (b_stride, 1)
    top = 0
    while top < rows:
        bottom, p = min(top + BLOCK, rows), 0
        while p < depth or (p == 0 and kept == 0):
            j = 0
            while j < columns:
                i = max(top, j) if lower else top
                while i < bottom:
                    _call(
                        dgemm, _N, form, min(_ROWS, bottom - i), min(_COLUMNS, columns - j),
                        min(_DEPTH, depth - p), -1.0, a + 8 * (p * a_stride + i), a_stride,
                        b + 8 * (p * b_depth + j * b_column), b_stride, 1.0 if p else kept,
                        c + 8 * (j * c_stride + i), c_stride,
                    )  # fmt: skip
                    i += _ROWS
                j += _COLUMNS
            p += _DEPTH
        top = bottom


@jit_late
def _divide(
    dgemm: int, target: Vector, stride: int, top: int, bottom: int, panel: Vector, height: int, left: int,
    right: int, own: bool,
) -> bool:  # fmt: skip
    """A block of target·L⁻ᵀ in place, given the columns before it.

    With `own`, the target is the panel and the block begins on its diagonal. False if a pivot fails.
    """
    t, p, group = np.int64(target.ctypes.data), np.int64(panel.ctypes.data), left
    while group < right:
        # Each aligned run of 2ᵏ groups, once finished, is subtracted from the next as one product.
        run = (group - left) & (left - group)
        depth, reach = (run, min(run, right - group)) if run else (left, right - left)
        row, start = group if own else top, group - depth
        _subtract(
            dgemm, bottom - row, reach, depth, t + 8 * (start * stride + row), stride,
            p + 8 * (start * height + group), height, _T, 1.0, t + 8 * (group * stride + row), stride, own,
        )  # fmt: skip
        for j in range(group, min(group + _GROUP, right)):
            # A column before the group's first stands for one of zeros.
            j1, j2, j3 = max(j - 1, group), max(j - 2, group), max(j - 3, group)
            l1 = panel[j1 * height + j] if j - 1 >= group else 0.0
            l2 = panel[j2 * height + j] if j - 2 >= group else 0.0
            l3 = panel[j3 * height + j] if j - 3 >= group else 0.0
            root, row = panel[j * height + j], j + 1 if own else top
            if own:
                root -= l1 * l1 + l2 * l2 + l3 * l3
                if not 0 < root < np.inf:
                    return False
                root = panel[j * height + j] = np.sqrt(root)
            scale, column = 1 / root, target[j * stride + row : j * stride + bottom]
            if j == group:
                for i in range(column.size):
                    column[i] *= scale
            else:
                x1, x2, x3 = (
                    target[j1 * stride + row :],
                    target[j2 * stride + row :],
                    target[j3 * stride + row :],
                )
                for i in range(column.size):
                    column[i] = (column[i] - l1 * x1[i] - l2 * x2[i] - l3 * x3[i]) * scale
        group += _GROUP
    return True


def update_sizes(borders: Any) -> Any:
    """An update is stored in strips of BLOCK columns, each from its diagonal down."""
    rest = borders % BLOCK
    return (borders - rest) * (borders + rest + BLOCK) // 2 + rest * rest


@jit_late
def _column_of_update(border: int, j: int) -> int:
    """Where row 0 of that column would be."""
    left = j // BLOCK * BLOCK
    return left * (2 * border - left + BLOCK) // 2 + (j - left) * (border - left) - left


@jit_late
def factor_fronts(
    dgemm: int, job: Any, sequence: Any, panels: Any, routes: Any, values: Vector, diagonal: Vector,
    factor: Vector, room: Vector, room_offsets: Any, private: Any, seat_offset: int,
) -> bool:  # fmt: skip
    """False if the matrix is not positive definite."""
    first, last, assemble, left, right, top, bottom = job
    firsts, offsets, border_starts, _ = panels
    child_starts, children, parent_rows, entry_starts, entry_sources, entry_rows = routes
    for at in range(first, last):
        front = sequence[at]
        width, border = firsts[front + 1] - firsts[front], border_starts[front + 1] - border_starts[front]
        height, panel = width + border, factor[offsets[front] :]
        own_update, start = room[room_offsets[front] + seat_offset * private[front] :], left
        while start < min(right, height):  # the panel, and then each strip of the update
            in_panel = start < width
            end = min(right, width) if in_panel else min(start + BLOCK, height)
            target, stride = (panel, height) if in_panel else (own_update, height - start)
            corner = (
                start * (height + 1) if in_panel else _column_of_update(border, start - width) + start - width
            )
            if not in_panel:
                a, c = np.int64(panel.ctypes.data) + 8 * start, np.int64(target.ctypes.data) + 8 * corner
                _subtract(dgemm, stride, end - start, width, a, height, a, height, _T, 0.0, c, stride, True)
            elif assemble:
                cleared = panel[start * height : end * height]
                for i in range(cleared.size):
                    cleared[i] = 0.0
                for j in range(start, end):
                    column, unknown = panel[j * height :], firsts[front] + j
                    column[j], k = diagonal[unknown], entry_starts[unknown]
                    while k < entry_starts[unknown + 1]:
                        column[entry_rows[np.uint64(k)]] = values[np.uint64(entry_sources[np.uint64(k)])]
                        k += 1
            for c in range(child_starts[front], child_starts[front + 1] if assemble else 0):
                child = children[c]
                rows = parent_rows[border_starts[child] : border_starts[child + 1]]
                update = room[room_offsets[child] + seat_offset * private[child] :]
                for j in range(rows.size):
                    if rows[j] >= end:
                        break
                    if rows[j] >= start:
                        to, source = (
                            corner + (rows[j] - start) * stride - start,
                            _column_of_update(rows.size, j),
                        )
                        i = j
                        while i < rows.size:
                            target[np.uint64(to + rows[np.uint64(i)])] += update[np.uint64(source + i)]
                            i += 1
            if in_panel and top < min(bottom, height) and not _divide(
                dgemm, panel, height, top, min(bottom, height), panel, height, left, end, top == left
            ):  # fmt: skip
                return False
            start = end
    return True


@jit_late
def solve_one(
    panels: Any, factor: Vector, order: Any, rhs: Vector, out: Vector, x: Vector, t: Vector, begin: int
) -> None:
    """x and t are scratch. A front's part of x is kept in t, so that the inner loops are dense.

    It visits each front on the way up and again on the way down, and leaves out the visits before `begin`.
    """
    firsts, offsets, border_starts, border_rows = panels
    for i in range(order.size):
        x[i] = rhs[order[i]]
    count, fetched = firsts.size - 1, factor.size if begin else 0
    for step in range(begin, 2 * count):
        forward = step < count
        front = step if forward else 2 * count - 1 - step
        own, rows = (
            x[firsts[front] : firsts[front + 1]],
            border_rows[border_starts[front] : border_starts[front + 1]],
        )
        width, height, panel = own.size, own.size + rows.size, factor[offsets[front] :]
        i = 0
        while i < height:
            t[np.uint64(i)] = own[np.uint64(i)] if i < width else x[rows[np.uint64(i - width)]]
            i += 1
        # Two columns at a time. An odd one out is paired with itself, at no weight.
        for pair in range((width + 1) // 2):
            j = 2 * pair if forward else (width - 1) // 2 * 2 - 2 * pair
            k = min(j + 1, width - 1)
            one, two, rest = panel[j * height + k + 1 :], panel[k * height + k + 1 :], t[k + 1 : height]
            # The processor does not foresee short columns, least of all in falling order.
            at = offsets[front] + j * height
            while fetched < at + 2 * height + AHEAD if forward else fetched > at - AHEAD:
                prefetch(factor, fetched)
                fetched += _LINE if forward else -_LINE
            coupling = panel[j * height + k] if k > j else 0.0
            over_j, over_k = 1 / panel[j * height + j], 1 / panel[k * height + k]
            if forward:
                a = t[j] * over_j
                b = (t[k] - coupling * a) * over_k if k > j else 0.0
                for i in range(rest.size):
                    rest[i] -= a * one[i] + b * two[i]
            else:
                a = b = a2 = b2 = 0.0
                i = rest.size & 1
                if i:
                    a, b = one[0] * rest[0], two[0] * rest[0]
                while i < rest.size:
                    even, odd = np.uint64(i), np.uint64(i + 1)
                    a, b = a + one[even] * rest[even], b + two[even] * rest[even]
                    a2, b2 = a2 + one[odd] * rest[odd], b2 + two[odd] * rest[odd]
                    i += 2
                b = (t[k] - b - b2) * over_k
                a = (t[j] - a - a2 - coupling * b) * over_j
            t[k] = own[k] = b
            t[j] = own[j] = a
        i = 0
        while forward and i < rows.size:
            x[rows[np.uint64(i)]] = t[np.uint64(width + i)]
            i += 1
    for i in range(order.size):
        out[order[i]] = x[i]


@jit_late
def _divide_back(
    dgemm: int, target: Vector, stride: int, rows: int, panel: Vector, height: int, width: int
) -> None:
    """Solve [X Y]·panel = B for X, where the target holds [B Y]."""
    t, p, end = np.int64(target.ctypes.data), np.int64(panel.ctypes.data), width
    while end > 0:
        run = (width - end) & (end - width)
        depth, start = (run, max(end - run, 0)) if run else (height - width, 0)
        _subtract(
            dgemm, rows, end - start, depth, t + 8 * end * stride, stride, p + 8 * (start * height + end),
            height, _N, 1.0, t + 8 * start * stride, stride, False,
        )  # fmt: skip
        for j in range(end - 1, max(end - _GROUP, 0) - 1, -1):
            column = target[j * stride : j * stride + rows]
            for k in range(j + 1, end):
                other, weight = target[k * stride :], panel[j * height + k]
                for i in range(rows):
                    column[i] -= weight * other[i]
            scale = 1 / panel[j * height + j]
            for i in range(rows):
                column[i] *= scale
        end -= _GROUP


@jit_late
def solve_many(dgemm: int, panels: Any, factor: Vector, x: Any, t: Vector, half: bool) -> None:
    """In place. x has a row for each unknown, in the order of elimination. With `half`, only by Lᵀ."""
    firsts, offsets, border_starts, border_rows = panels
    count, sides, address = firsts.size - 1, x.shape[1], np.int64(t.ctypes.data)
    for step in range(count * half, 2 * count):
        front = step if step < count else 2 * count - 1 - step
        first, rows = firsts[front], border_rows[border_starts[front] : border_starts[front + 1]]
        width, panel = firsts[front + 1] - first, factor[offsets[front] :]
        height = width + rows.size
        for j in range(height):
            row = first + j if j < width else rows[j - width]
            for i in range(sides):
                t[j * sides + i] = x[row, i]
        if step < count:
            _divide(dgemm, t, sides, 0, sides, panel, height, 0, width, False)
            _subtract(
                dgemm, sides, rows.size, width, address, sides, np.int64(panel.ctypes.data) + 8 * width,
                height, _T, 1.0, address + 8 * width * sides, sides, False,
            )  # fmt: skip
        else:
            _divide_back(dgemm, t, sides, sides, panel, height, width)
        for j in range(height if step < count else width):
            row = first + j if j < width else rows[j - width]
            for i in range(sides):
                x[row, i] = t[j * sides + i]


@jit_late
def invert_fronts(
    dgemm: int, first: int, last: int, panels: Any, owners: Any, factor: Vector, inverse: Vector, z: Vector,
    local: Any,
) -> None:  # fmt: skip
    """Takahashi's recurrence Z·L = L⁻ᵀ on whole fronts, given Z on later ones. z and local are scratch."""
    firsts, offsets, border_starts, border_rows = panels
    for front in range(last - 1, first - 1, -1):
        width, panel = firsts[front + 1] - firsts[front], factor[offsets[front] :]
        rows = border_rows[border_starts[front] : border_starts[front + 1]]
        height, owner, origin, own, tall = width + rows.size, -1, 0, 0, 0
        if width == 0:
            continue
        for j in range(rows.size):
            if owners[rows[j]] != owner:  # find the rest of the border among that front's rows
                owner = owners[rows[j]]
                origin, own = firsts[owner], firsts[owner + 1] - firsts[owner]
                theirs, low = border_rows[border_starts[owner] : border_starts[owner + 1]], 0
                tall = own + theirs.size
                for i in range(j, rows.size):
                    high = theirs.size
                    while low < high and theirs[low] < rows[i]:
                        middle = (low + high) // 2
                        low, high = (middle + 1, high) if theirs[middle] < rows[i] else (low + 1, middle)
                    local[i] = rows[i] - origin if rows[i] < origin + own else own + low
            column, corner = inverse[offsets[owner] + (rows[j] - origin) * tall :], width * (height + 1)
            for i in range(j, rows.size):
                z[corner + j * height + i] = z[corner + i * height + j] = column[local[i]]
        for i in range(width * height):
            z[i] = 0.0
        _divide_back(dgemm, z[width:], height, rows.size, panel, height, width)
        for j in range(width):
            z[j * height + j] = 1.0
            for i in range(width, height):
                z[i * height + j] = z[j * height + i]
        _divide(dgemm, z, height, 0, width, panel, height, 0, width, False)
        _divide_back(dgemm, z, height, width, panel, height, width)
        for i in range(width * height):
            inverse[offsets[front] + i] = z[i]

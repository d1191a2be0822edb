"""Arithmetic on sparse matrices of small dense blocks, each stored a column at a time.

A block's dimensions come as the lengths of tuples, so that they are known when a kernel is compiled. A
column of a block is then one SIMD value, whose lanes are rounded just as scalars would be. numba does
not vectorise such short loops by itself.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.extending import models, register_model

from ...arrays import Vector
from ...linalg.jit import irregular, jit

intrinsic: Any = extending.intrinsic  # its annotations count the typing context as an argument


class _Lanes(types.Type):
    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(f"itrace_lanes{count}")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.DoubleType(), kind.count))


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any, count: int) -> Any:
    first = builder.gep(context.make_array(kind)(context, builder, array).data, [offset])
    return builder.bitcast(first, ir.VectorType(context.get_data_type(kind.dtype), count).as_pointer())


@intrinsic
def _zeros(_: Any, height: Any) -> Any:
    lanes = _Lanes(len(height))
    return lanes(height), lambda context, *_: ir.Constant(context.get_value_type(lanes), None)


@intrinsic
def _add(_: Any, lanes: Any, factor: Any, array: Any, offset: Any) -> Any:
    """lanes + factor × array[offset : offset + len(lanes)]."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        total, scalar, data, place = arguments
        column = builder.load(_address(context, builder, array, data, place, lanes.count), align=4)
        if array.dtype == types.float32:
            column = builder.fpext(column, total.type)
        factors = ir.Constant(total.type, None)
        for lane in range(lanes.count):
            factors = builder.insert_element(factors, scalar, ir.IntType(32)(lane))
        return builder.fadd(total, builder.fmul(factors, column))

    return lanes(lanes, types.float64, array, types.int64), generate


@intrinsic
def _store(_: Any, lanes: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        column, data, place = arguments
        if array.dtype == types.float32:
            column = builder.fptrunc(column, ir.VectorType(ir.FloatType(), lanes.count))
        builder.store(column, _address(context, builder, array, data, place, lanes.count), align=4)

    return types.void(lanes, array, types.int64), generate


@intrinsic
def _add_product(_: Any, lanes: Any, width: Any, blocks: Any, block: Any, u: Any, column: Any) -> Any:
    """lanes + blocks[block] @ u[column], where u is read as columns of len(width) entries."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        total, _, data, index, vector, place = arguments
        rows, count, integer, product = lanes.count, len(width), index.type, None
        for inner in range(count):
            offset = builder.add(builder.mul(index, integer(rows * count)), integer(rows * inner))
            entries = builder.load(_address(context, builder, blocks, data, offset, rows), align=4)
            if blocks.dtype == types.float32:
                entries = builder.fpext(entries, total.type)
            offset = builder.add(builder.mul(place, integer(count)), integer(inner))
            factor = builder.load(_address(context, builder, u, vector, offset, 1), align=4)
            first_lane = ir.Constant(ir.VectorType(ir.IntType(32), rows), [0] * rows)
            term = builder.fmul(entries, builder.shuffle_vector(factor, factor, first_lane))
            product = term if product is None else builder.fadd(product, term)
        return builder.fadd(total, product)

    assert u.dtype == types.float64
    return lanes(lanes, width, blocks, types.int64, u, types.int64), generate


@jit
@irregular
def multiply(
    start: int, stop: int, starts: Any, columns: Any, values: Any, height: Any, width: Any, u: Vector,
    out: Vector, add: bool,
) -> None:  # fmt: skip
    for i in range(np.uint64(start), np.uint64(stop)):
        total, place = _zeros(height), np.int64(i) * len(height)
        if add:
            total = _add(total, 1.0, out, place)
        for k in range(np.uint64(starts[i]), np.uint64(starts[i + np.uint64(1)])):
            total = _add_product(total, width, values, k, u, columns[k])
        _store(total, out, place)


@jit
@irregular
def sweep_forward(
    start: int, stop: int, starts: Any, columns: Any, values: Any, height: Any, weights: Vector, rhs: Vector,
    x: Vector,
) -> None:  # fmt: skip
    """x = weights × (rhs + L x)."""
    for i in range(start, stop):
        place = i * len(height)
        total = _add(_zeros(height), 1.0, rhs, place)
        for k in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            total = _add_product(total, height, values, k, x, columns[k])
        _store(total, x, place)
        if weights[i] != 1:
            _store(_add(_zeros(height), weights[i], x, place), x, place)


@jit
@irregular
def sweep_backward(
    start: int, stop: int, stretch: int, l_starts: Any, l_columns: Any, l_values: Any, u_starts: Any,
    u_columns: Any, u_values: Any, height: Any, weights: Vector, rhs: Vector, x: Vector, out: Vector,
) -> None:  # fmt: skip
    """out = weights × (rhs + L x + U x), with `out` for x at the later rows of the same stretch."""
    for low in range(start, stop, stretch):
        high = min(low + stretch, stop)
        for i in range(high - 1, low - 1, -1):
            place = i * len(height)
            total = _add(_zeros(height), 1.0, rhs, place)
            k, first = np.uint64(l_starts[i + 1]), np.uint64(l_starts[i])
            while k > first:  # one direction through memory, for the prefetcher
                k -= np.uint64(1)
                total = _add_product(total, height, l_values, k, x, l_columns[k])
            k, first = np.uint64(u_starts[i + 1]), np.uint64(u_starts[i])
            while k > first:
                k -= np.uint64(1)
                j = np.int64(u_columns[k])
                if i < j < high:
                    total = _add_product(total, height, u_values, k, out, j)
                else:
                    total = _add_product(total, height, u_values, k, x, j)
            _store(total, out, place)
            if weights[i] != 1:
                _store(_add(_zeros(height), weights[i], out, place), out, place)


@jit
@irregular
def split(
    start: int, stop: int, stretch: int, starts: Any, columns: Any, values: Vector, height: Any,
    weights: Vector, l_starts: Any, l_columns: Any, l_values: Any, u_starts: Any, u_columns: Any,
    u_values: Any,
) -> None:  # fmt: skip
    """Write a matrix with a unit diagonal as 1 / weights − L − U."""
    size = len(height)
    for i in range(start, stop):
        low, lower, upper = i - i % stretch, np.int64(l_starts[i]), np.int64(u_starts[i])
        for k in range(np.int64(starts[i]), np.int64(starts[i + 1])):
            j = np.int64(columns[k])
            if low <= j < i:
                for q in range(size):
                    column = _add(_zeros(height), -1.0, values, (k * size + q) * size)
                    _store(column, l_values, (lower * size + q) * size)
                l_columns[lower] = j
                lower += 1
            elif j != i or weights[i] != 1:
                factor = -1.0 if j != i else 1 / weights[i] - 1
                for q in range(size):
                    column = _add(_zeros(height), factor, values, (k * size + q) * size)
                    _store(column, u_values, (upper * size + q) * size)
                u_columns[upper] = j
                upper += 1


@jit
def normalise(
    start: int, stop: int, starts: Any, columns: Any, values: Vector, height: Any, scalings: Vector,
    transposed: Vector, norms: Any, half: Vector,
) -> None:  # fmt: skip
    """A ← S A Sᵀ, which has a unit diagonal. Writes the Frobenius norms of the other blocks."""
    size = len(height)  # `half` is scratch for one block
    for i in range(start, stop):
        for k in range(np.int64(starts[i]), np.int64(starts[i + 1])):
            j, first, total = np.int64(columns[k]), k * size * size, 0.0
            for q in range(size):
                _store(
                    _add_product(_zeros(height), height, scalings, i, values, k * size + q), half, q * size
                )
            for q in range(size):
                column = _add_product(_zeros(height), height, half, 0, transposed, j * size + q)
                _store(column, values, first + q * size)
            for m in range(size * size):
                total += values[np.uint64(first + m)] ** 2
            norms[k] = np.sqrt(total)
            if j == i:
                norms[k] = 0.0
                for m in range(size * size):
                    values[first + m] = m % (size + 1) == 0


@jit
@irregular
def product(
    start: int, stop: int, lengths: Any, columns: Any, values: Vector, l_starts: Any, l_columns: Any,
    l_values: Vector, r_starts: Any, r_columns: Any, r_values: Vector, height: Any, inner: Any, width: Any,
    slots: Any,
) -> tuple[int, int]:  # fmt: skip
    """Rows of a product, until the output is full. Returns the next row, and the number of blocks."""
    rows, count = len(height), 0
    for i in range(start, stop):
        first = count
        for k in range(np.uint64(l_starts[i]), np.uint64(l_starts[i + 1])):
            begin, end = np.uint64(r_starts[l_columns[k]]), np.uint64(r_starts[l_columns[k] + np.uint64(1)])
            if count + np.int64(end - begin) > columns.size:
                return i, first
            for m in range(begin, end):
                j = r_columns[m]
                slot = np.int64(slots[j])
                fresh = not (first <= slot < count and columns[np.uint64(slot)] == j)
                if fresh:
                    slots[j] = slot = np.int64(count)
                    columns[count] = j
                    count += 1
                for q in range(len(width)):
                    place = (slot * len(width) + q) * rows
                    total = _zeros(height) if fresh else _add(_zeros(height), 1.0, values, place)
                    total = _add_product(total, inner, l_values, k, r_values, np.int64(m) * len(width) + q)
                    _store(total, values, place)
        lengths[i - start] = count - first
    return stop, count


@jit
@irregular
def smooth(
    start: int, stop: int, starts: Any, columns: Any, values: Vector, labels: Any, places: Any,
    tentative: Vector, area: int, damping: float,
) -> None:  # fmt: skip
    """Turn A T into T − damping × A T. A node outside the aggregates follows its own equation."""
    for i in range(start, stop):
        factor = -damping if labels[i] >= 0 else -1.0
        for k in range(np.int64(starts[i]), np.int64(starts[i + 1])):
            block = values[k * area : (k + 1) * area]
            for m in range(area):
                block[m] *= factor
            if columns[k] == labels[i]:
                own = tentative[np.int64(places[i]) * area :]
                for m in range(area):
                    block[m] += own[m]


@jit
@irregular
def transpose(start: int, stop: int, sources: Any, values: Vector, places: Any, out: Vector) -> None:
    """`places` says where in its source each entry of a block is."""
    area = np.uint64(places.size)
    for k in range(np.uint64(start), np.uint64(stop)):
        source, target, m = np.uint64(sources[k]) * area, k * area, np.uint64(0)
        while m < area:
            out[target + m] = values[source + places[m]]
            m += np.uint64(1)

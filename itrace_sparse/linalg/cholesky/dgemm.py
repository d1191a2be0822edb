"""The product of dense tiles, as the address of a function with dgemm's arguments.

On tiles small enough to stay on one thread, OpenBLAS spends a third of its time copying them, under a lock.
So large factors use a product that keeps a block of the result in registers and copies nothing.
"""

import functools
import sys
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from ..jit import c_function, processor_features

FROM_BLAS = get_cython_function_address("scipy.linalg.cython_blas", "dgemm")
_FEATURES = processor_features()
_LANES, _WIDE = (8, 8) if "avx512f" in _FEATURES else (4, 4)  # the columns that the registers have room for
_TALL, _NARROW, _T = 3 * _LANES, 4, ord("T")


def fastest() -> int:
    """Ours needs masked loads and fused multiply-adds to be fast. It never transposes A."""
    compiled = _compiled() if {"avx2", "fma"} <= _FEATURES else None
    return plainest() if compiled is None else compiled.address


def plainest() -> int:
    """BLAS's, whatever the width of its integers, as long as their low half comes first."""
    return FROM_BLAS if sys.byteorder == "little" else _compiled().address


@functools.cache
def _compiled() -> Any:
    flag, size, number = map(types.CPointer, (types.int8, types.int64, types.float64))
    matrix = (types.int64, size)
    signature = types.void(flag, flag, size, size, size, number, *matrix * 2, number, *matrix)
    try:
        return c_function(_dgemm, signature)
    except Exception:  # another LLVM may spell these instructions otherwise
        return None


def _dgemm(
    _: Any, form: Any, m: Any, n: Any, k: Any, alpha: Any, a: int, lda: Any, b: int, ldb: Any, beta: Any,
    c: int, ldc: Any,
) -> None:  # fmt: skip
    b_column, b_depth = (8, 8 * ldb[0]) if form[0] == _T else (8 * ldb[0], 8)
    steps, scales, i = (k[0], 8 * lda[0], b_column, b_depth, 8 * ldc[0]), (alpha[0], beta[0]), 0
    while i < m[0]:
        tall, j = m[0] - i > 2 * _LANES, 0
        while j < n[0]:
            wide = n[0] - j > _WIDE - _NARROW
            block = (m[0] - i, n[0] - j, a + 8 * i, b + j * b_column, c + 8 * (j * ldc[0] + i))
            if tall and wide and m[0] - i >= _TALL:
                _whole_block(block, steps, scales)
            elif tall:
                _narrow_block(block, steps, scales)
                wide = False
            else:
                _low_block(block, steps, scales)
                wide = True
            j += _WIDE if wide else _NARROW
        i += _TALL if tall else _LANES


def _block(vectors: int, columns: int, masked: bool) -> Any:
    """Code for so many vectors of rows by so many columns. Past the last column, that one is repeated."""
    double, index, lane = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
    vector = ir.VectorType(double, _LANES)
    pointer, name = vector.as_pointer(), f"v{_LANES}f64"

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        (rows, width, a, b, c), (depth, a_step, b_column, b_step, c_step), (alpha, beta) = (
            cgutils.unpack_tuple(builder, argument) for argument in arguments
        )

        def call(function: str, result: Any, *values: Any) -> Any:
            kind = ir.FunctionType(result, [value.type for value in values])
            return builder.call(cgutils.get_or_insert_function(builder.module, kind, function), values)

        def spread(value: Any) -> Any:
            first = builder.insert_element(ir.VectorType(value.type, _LANES)(None), value, lane(0))
            return builder.shuffle_vector(first, first, ir.VectorType(lane, _LANES)(None))

        def step(address: Any, count: Any, stride: Any) -> Any:
            return builder.gep(address, [builder.mul(count, stride)])

        def vector_at(address: Any, v: int) -> Any:
            return builder.bitcast(builder.gep(address, [index(8 * _LANES * v)]), pointer)

        def load(address: Any, v: int) -> Any:
            if not masked or v < vectors - 1:
                return builder.load(vector_at(address, v), align=8)
            where = vector_at(address, v)
            return call(f"llvm.masked.load.{name}.p0{name}", vector, where, lane(8), mask, vector(None))

        def store(value: Any, address: Any, v: int) -> Any:
            if not masked or v < vectors - 1:
                return builder.store(value, vector_at(address, v), align=8)
            where = vector_at(address, v)
            return call(f"llvm.masked.store.{name}.p0{name}", ir.VoidType(), value, where, lane(8), mask)

        def add_product(slot: Any, one: Any, other: Any) -> None:
            builder.store(call(f"llvm.fma.{name}", vector, one, other, builder.load(slot)), slot)

        last_rows = ir.VectorType(index, _LANES)([index(_LANES * (vectors - 1) + i) for i in range(_LANES)])
        mask = builder.icmp_signed("<", last_rows, spread(rows))
        a, b, c = (builder.inttoptr(address, cgutils.voidptr_t) for address in (a, b, c))
        last = builder.sub(width, index(1))
        places = [
            builder.select(builder.icmp_signed("<", index(j), last), index(j), last) for j in range(columns)
        ]
        sums = {
            (j, v): cgutils.alloca_once_value(builder, vector(None))
            for j in range(columns)
            for v in range(vectors)
        }
        with cgutils.for_range(builder, depth) as loop:
            left = [load(step(a, loop.index, a_step), v) for v in range(vectors)]
            for j, place in enumerate(places):
                entry = step(step(b, loop.index, b_step), place, b_column)
                right = spread(builder.load(builder.bitcast(entry, double.as_pointer())))
                for v in range(vectors):
                    add_product(sums[j, v], left[v], right)
        for slot in sums.values():
            builder.store(builder.fmul(builder.load(slot), spread(alpha)), slot)
        with builder.if_then(builder.fcmp_ordered("!=", beta, double(0))):
            for (j, v), slot in sums.items():
                add_product(slot, load(step(c, places[j], c_step), v), spread(beta))
        for (j, v), slot in sums.items():
            store(builder.load(slot), step(c, places[j], c_step), v)

    return intrinsic(lambda _, block, steps, scales: (types.void(block, steps, scales), generate))


_whole_block, _narrow_block, _low_block = (
    _block(3, _WIDE, False),
    _block(3, _NARROW, True),
    _block(1, _WIDE, True),
)

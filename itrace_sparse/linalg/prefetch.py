"""A hint to the processor, for kernels that wait on memory. It changes no result."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

AHEAD = 1024  # entries of a stream, which hide the time that memory takes to answer
ROWS_AHEAD = 8  # the same for rows that are visited out of order


def prefetch(array: Any, index: Any) -> None:
    """Begin to fetch an entry of a contiguous array, by its flat index, which may lie outside it."""


type_callable(prefetch)(lambda _: lambda array, index: types.none)


@lower_builtin(prefetch, types.Array, types.Integer)
def _generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.data_model_manager[signature.args[0]].get(builder, arguments[0], "data")
    entry = builder.gep(data, [context.cast(builder, arguments[1], signature.args[1], types.intp)])
    flag = ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, flag, flag, flag])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0i8")
    builder.call(function, [builder.bitcast(entry, cgutils.voidptr_t), flag(0), flag(3), flag(1)])  # to read
    return context.get_dummy_value()

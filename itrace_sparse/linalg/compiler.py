"""numba's compiler, without the work that plain loops over arrays do not need.

numba spends most of its time in Python: on finding the same signatures again, and on writing general code
for each index and loop, which LLVM then has to take apart. This writes the plain code at once. It gives the
same results, and leaves whatever it does not know, or fails at, to numba.
"""

import functools
import operator
from collections import Counter
from typing import Any

from llvmlite import binding
from numba.core import callwrapper, cgutils, codegen, compiler, ir, lowering, pythonapi, typed_passes, types
from numba.core.compiler import Compiler as _StandardCompiler
from numba.core.compiler_machinery import register_pass
from numba.core.runtime import rtsys

_NEEDLESS_PASSES = {
    "annotate_types",
    "inline_closure_likes",
    "inline_inlinables",
    "inline_overloads",
    "nopython_rewrites",
}


def _parts(kind: Any) -> tuple[Any, ...]:
    return tuple(kind) if issubclass(type(kind), types.BaseTuple) else (kind,)


def _is_plain(kind: Any) -> bool:
    return all(
        isinstance(part, types.Number | types.Boolean) or type(part) is types.Array for part in _parts(kind)
    )


@functools.cache
def _signature(context: Any, function: Any, arguments: tuple[Any, ...]) -> Any:
    return context.resolve_function_type(function, arguments, {})


class _Remembering:
    """A typing context that works out each operator's signature once."""

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        named = function.typing_key if isinstance(function, types.Function) else function
        is_operator = getattr(named, "__module__", None) == "_operator" or named in (range, len, bool)
        if (
            (is_operator or isinstance(function, types.NumberClass))
            and not keywords
            and all(map(_is_plain, arguments))
        ):
            return _signature(self._context, function, tuple(arguments))
        return self._context.resolve_function_type(function, arguments, keywords)

    def resolve_setitem(self, *arguments: Any) -> Any:
        return self.resolve_function_type(self._context.resolve_value_type(operator.setitem), arguments, {})


class _Entry(callwrapper.PyCallWrapper):
    """The entry from Python. It trusts the dispatcher, which has checked the type of each array."""

    def build_wrapper(self, api: Any, builder: Any, *arguments: Any) -> None:
        def unpack(kind: Any, given: Any) -> Any:
            if type(kind) is not types.Array:
                return pythonapi.PythonAPI.to_native_value(api, kind, given)
            slot = cgutils.alloca_once(builder, self.context.get_value_type(kind))
            api.numba_array_adaptor(given, builder.bitcast(slot, cgutils.voidptr_t))
            return pythonapi.NativeValue(builder.load(slot))

        api.to_native_value = unpack
        builder.function.attributes.add("noinline")
        builder.function.attributes.add("optnone")
        super().build_wrapper(api, builder, *arguments)


class _Lower(lowering.Lower):
    def init(self) -> None:
        super().init()
        # What the first block sets for good, such as the arguments, needs no place in memory. But where
        # references are counted, numba may release a variable twice, and clears that place to be safe.
        counted = self.context.enable_nrt
        counts = Counter(s.target.name for block in self.blocks.values() for s in block.find_insts(ir.Assign))
        first = (s.target.name for s in self.blocks[self.firstblk].find_insts(ir.Assign))
        self._fixed = dict.fromkeys(name for name in first if counts[name] == 1 and not counted)

    def create_cpython_wrapper(self, release_gil: bool = False) -> None:
        if self.context.enable_nrt:
            return super().create_cpython_wrapper(release_gil)
        module = self.context.create_module("wrapper")
        kernel = cgutils.get_or_insert_function(module, self.function.ftype, self.function.name)
        _Entry(self.context, module, kernel, self.fndesc, self.env, self.call_helper, release_gil).build()
        self.library.add_ir_module(module)

    def lower_block(self, block: Any) -> None:
        """Without a context for errors at each statement, since numba's own compiler will report them."""
        self.pre_block(block)
        for statement in block.body:
            self.loc = statement.loc
            self.lower_inst(statement)
        self.post_block(block)

    def storevar(self, value: Any, name: str, argidx: int | None = None) -> None:
        if name in self._fixed:
            self._fixed[name] = value
        else:
            super().storevar(value, name, argidx)

    def loadvar(self, name: str) -> Any:
        return self._fixed[name] if name in self._fixed else super().loadvar(name)

    def _as(self, variable: Any, kind: Any) -> Any:
        return self.context.cast(self.builder, self.loadvar(variable.name), self.typeof(variable.name), kind)

    def _field(self, value: Any, kind: Any, name: str) -> Any:
        return self.context.data_model_manager[kind].get(self.builder, value, name)

    def _address(self, array: Any, index: Any) -> Any:
        """Of one number in a contiguous array. None for any other use of an index."""
        kind, key, builder = self.typeof(array.name), self.typeof(index.name), self.builder
        keys = _parts(key)
        if not (
            type(kind) is types.Array and kind.layout == "C" and kind.aligned and kind.ndim == len(keys) > 0
        ):
            return None
        if not (isinstance(kind.dtype, types.Number) and all(isinstance(k, types.Integer) for k in keys)):
            return None
        fields, indices, offset = self.loadvar(array.name), self.loadvar(index.name), None
        for axis, k in enumerate(keys):
            at = indices if k is key else builder.extract_value(indices, axis)
            at = self.context.cast(builder, at, k, types.intp if k.signed else types.uintp)
            if k.signed or axis:
                length = builder.extract_value(self._field(fields, kind, "shape"), axis)
            if k.signed:
                at = builder.select(builder.icmp_signed("<", at, at.type(0)), builder.add(at, length), at)
            offset = builder.add(builder.mul(offset, length), at) if axis else at
        return builder.gep(self._field(fields, kind, "data"), [offset])

    def lower_getitem(self, kind: Any, expression: Any, array: Any, index: Any, signature: Any) -> Any:
        if (address := self._address(array, index)) is None:
            return super().lower_getitem(kind, expression, array, index, signature)
        return self.context.cast(self.builder, self.builder.load(address), signature.return_type, kind)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        if (address := self._address(array, index)) is None:
            return super().lower_setitem(array, index, value, signature)
        target, _, given = signature.args
        return self.builder.store(
            self.context.cast(self.builder, self._as(value, given), given, target.dtype), address
        )

    def lower_binop(self, kind: Any, expression: Any, operation: Any) -> Any:
        signature = self.fndesc.calltypes[expression]
        # numba multiplies out a constant power.
        if operation in (operator.pow, operator.ipow) or not all(
            isinstance(k, types.Number) for k in signature.args
        ):
            return super().lower_binop(kind, expression, operation)
        operands = tuple(map(self._as, (expression.lhs, expression.rhs), signature.args))
        result = self.context.get_function(operation, signature)(self.builder, operands)
        return self.context.cast(self.builder, result, signature.return_type, kind)

    def lower_expr(self, kind: Any, expression: Any) -> Any:
        if expression.op == "getiter" and self._counts_up(expression.value):
            return self._begin_range(self.loadvar(expression.value.name), self.typeof(expression.value.name))
        if expression.op == "iternext" and isinstance(
            self.typeof(expression.value.name), types.RangeIteratorType
        ):
            return self._next_of_range(
                self.loadvar(expression.value.name), self.typeof(expression.value.name)
            )
        return super().lower_expr(kind, expression)

    def _counts_up(self, variable: Any) -> bool:
        """Whether this block has made it by `range`, without a step."""
        made = [s.value for s in self._cur_ir_block.find_insts(ir.Assign) if s.target.name == variable.name]
        if (
            len(made) != 1
            or getattr(made[0], "op", None) != "call"
            or len(made[0].args) > 2
            or made[0].vararg
        ):
            return False
        return getattr(self.typeof(made[0].func.name), "typing_key", None) is range

    def _begin_range(self, value: Any, kind: Any) -> Any:
        start, stop = (self._field(value, kind, name) for name in ("start", "stop"))
        position, count = (cgutils.alloca_once(self.builder, start.type) for _ in range(2))
        self.builder.store(start, position)
        self.builder.store(self.builder.sub(stop, start), count)
        iterator = self.context.get_constant_undef(kind.iterator_type)
        model = self.context.data_model_manager[kind.iterator_type]
        for name, field in {"iter": position, "stop": stop, "step": start.type(1), "count": count}.items():
            iterator = model.set(self.builder, iterator, field, name)
        return iterator

    def _next_of_range(self, iterator: Any, kind: Any) -> Any:
        builder = self.builder
        position, step, count = (self._field(iterator, kind, name) for name in ("iter", "step", "count"))
        value, left = builder.load(position), builder.load(count)
        builder.store(builder.add(value, step), position)
        builder.store(builder.sub(left, left.type(1), flags=["nsw"]), count)
        return cgutils.make_anonymous_struct(builder, (value, builder.icmp_signed(">", left, left.type(0))))


class _Library(codegen.JITCodeLibrary):
    """Optimises once. numba's two earlier rounds serve to prune the counting of references."""

    irregular = False

    def add_linking_library(self, library: Any) -> None:
        if library is not rtsys.library:  # which allocates, and counts references
            super().add_linking_library(library)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        if self.irregular:
            options = binding.create_pipeline_tuning_options(speed_level=2)
            options.loop_vectorization = options.loop_unrolling = False
            builder = binding.create_pass_builder(self._codegen._tm, options)
            manager = builder.getModulePassManager()
        else:
            manager, builder = self._codegen._module_pass_manager()
        manager.run(self._final_module, builder)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Typing(typed_passes.NopythonTypeInference):
    _name = "itrace_sparse_typing"

    def run_pass(self, state: Any) -> bool:
        context, state.typingctx = state.typingctx, _Remembering(state.typingctx)
        try:
            return super().run_pass(state)
        finally:
            state.typingctx = context


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name, lowering_class = "itrace_sparse_lowering", _Lower

    def run_pass(self, state: Any) -> bool:
        if not state.flags.nrt:
            state.library = _Library(state.targetctx.codegen(), state.func_id.func_qualname)
            state.library.enable_object_caching()
            state.library.irregular = hasattr(state.func_id.func, "irregular")
        return super().run_pass(state)


class LeanCompiler(compiler.CompilerBase):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._arguments = arguments

    def define_pipelines(self) -> list[Any]:
        manager = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        own = {typed_passes.NopythonTypeInference: _Typing, typed_passes.NativeLowering: _Lowering}
        # Only references need the ends of variables' lives, which this pass marks.
        needless = _NEEDLESS_PASSES if self.state.flags.nrt else {*_NEEDLESS_PASSES, "ir_legalization"}
        manager.passes = [(own.get(p, p), text) for p, text in manager.passes if p.name() not in needless]
        manager.finalize()
        return [manager]

    def compile_extra(self, function: Any) -> Any:
        try:
            return super().compile_extra(function)
        except Exception:
            return _StandardCompiler(*self._arguments).compile_extra(function)

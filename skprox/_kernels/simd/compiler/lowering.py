"""From Numba's typed IR to LLVM IR, in far fewer instructions than Numba writes.

Each later step takes time in proportion to their number. So the commonest operations are written
here: variables, fields, elements of arrays, loops and calls. Numba writes all others.
"""

import functools
import importlib
import operator
from collections import Counter
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core import ir as numba_ir
from numba.core.lowering import Lower

from ..emitter import ArrayStruct, member
from ..sources import short_digest
from . import calls, ranges
from .inference import TYPING, Typed, is_helper, typed_helper

# The value of an expression and its Numba type, or None to leave the expression to Numba.
Written = tuple[ir.Value, types.Type] | None


class Lowering(Lower):
    """Writes one function to a library, and with it the helpers that it calls.

    The methods without an underscore override Numba's.
    """

    def __init__(self, context: Any, library: Any, function: Typed, is_kernel: bool) -> None:
        self.is_kernel = is_kernel
        super().__init__(context, library, function.descriptor, function.body)

    def init(self) -> None:
        self._constant_names = _assigned_once(self.blocks)
        self._constants: dict[str, ir.Value] = {}
        self._variables: dict[str, ir.Value] = {}

    # The function.

    def setup_function(self, descriptor: Any) -> None:
        self.function = calls.declare(
            self.context, self.module, descriptor, calls.symbol(descriptor)
        )
        self.function.attributes.add("noinline" if self.is_kernel else "alwaysinline")
        if self.is_kernel:
            calls.promise_unchanged(self.context, self.function, descriptor)
        self.entry_block = self.function.append_basic_block("entry")
        self.builder = ir.IRBuilder(self.entry_block)
        self.call_helper = self.call_conv.init_call_helper(self.builder)

    def extract_function_arguments(self) -> None:
        self.fnargs = calls.receive(self.context, self.builder, self.fndesc)

    def lower_block(self, block: Any) -> None:
        for statement in block.body:
            self.loc = statement.loc
            self.lower_inst(statement)

    # Variables. Only those that change need a place on the stack.

    def loadvar(self, name: str) -> ir.Value:
        if name in self._constant_names:
            return self._constants[name]
        return self.builder.load(self.getvar(name))

    def storevar(self, value: ir.Value, name: str, argidx: int | None = None) -> None:
        if name in self._constant_names:
            self._constants[name] = value
        else:
            self.builder.store(value, self.getvar(name))

    def getvar(self, name: str) -> ir.Value:
        if name not in self._variables:
            llvm_type = self.context.get_value_type(self.typeof(name))
            self._variables[name] = cgutils.alloca_once(self.builder, llvm_type)
        return self._variables[name]

    # Expressions.

    def lower_inst(self, statement: Any) -> None:
        if isinstance(statement, numba_ir.StaticSetItem):
            signature = self.fndesc.calltypes[statement]
            self.lower_setitem(statement.target, statement.index_var, statement.value, signature)
        else:
            super().lower_inst(statement)

    def lower_expr(self, result_type: types.Type, expression: Any) -> ir.Value:
        """Write an expression by the method ``_write_<its kind>``, or else leave it to Numba."""
        write = getattr(self, f"_write_{expression.op}", None)
        written = write(expression) if write else None
        if written is None:
            return super().lower_expr(result_type, expression)
        value, numba_type = written
        return self.context.cast(self.builder, value, numba_type, result_type)

    def _write_getattr(self, expression: Any) -> Written:
        owner = self.typeof(expression.value.name)
        if isinstance(owner, types.BaseNamedTuple) and expression.attr in owner.fields:
            position = owner.fields.index(expression.attr)
            value = self.loadvar(expression.value.name)
            return member(self.builder, value, position), owner[position]
        if isinstance(owner, types.Array) and expression.attr == "shape":
            return self._array(expression.value).shape, types.UniTuple(types.intp, owner.ndim)
        if isinstance(owner, types.Array) and expression.attr == "itemsize":
            # As a constant, it lets LLVM drop the code that is for other dtypes.
            size = self.context.get_abi_sizeof(self.context.get_data_type(owner.dtype))
            return self.context.get_constant(types.intp, size), types.intp
        return None

    def _write_getitem(self, expression: Any) -> Written:
        return self._element(expression.value, expression.index)

    def _write_static_getitem(self, expression: Any) -> Written:
        owner = self.typeof(expression.value.name)
        if isinstance(owner, types.BaseTuple) and isinstance(expression.index, int):
            position = expression.index % len(owner)
            value = self.loadvar(expression.value.name)
            return member(self.builder, value, position), owner[position]
        return expression.index_var and self._element(expression.value, expression.index_var)

    def _write_binop(self, expression: Any) -> Written:
        """``number in (a, b)``, for which Numba would compile a function with a loop."""
        if expression.fn is not operator.contains:
            return None
        choices_type, number_type = self.fndesc.calltypes[expression].args
        if not isinstance(choices_type, types.UniTuple) or choices_type.dtype != types.intp:
            return None
        if not isinstance(number_type, types.Integer):
            return None
        number = self._cast(expression.rhs, types.intp)
        choices = cgutils.unpack_tuple(self.builder, self._cast(expression.lhs, choices_type))
        matches = [self.builder.icmp_signed("==", number, choice) for choice in choices]
        return functools.reduce(self.builder.or_, matches), types.boolean

    def _write_call(self, expression: Any) -> Written:
        callee = self.typeof(expression.func.name)
        signature = self.fndesc.calltypes[expression]
        if isinstance(callee, types.Dispatcher):
            return self._call_compiled(callee, signature, expression)
        built_in = getattr(callee, "typing_key", None)
        if built_in is len and isinstance(signature.args[0], types.Array):
            return member(self.builder, self._array(expression.args[0]).shape, 0), types.intp
        if built_in is range and signature.return_type == types.range_state64_type:
            bounds = [self._cast(bound, types.int64) for bound in expression.args]
            return ranges.new_range(self.builder, bounds), signature.return_type
        return None

    def _write_getiter(self, expression: Any) -> Written:
        if self.typeof(expression.value.name) != types.range_state64_type:
            return None
        bounds = self.loadvar(expression.value.name)
        return ranges.new_iterator(self.builder, bounds), types.range_iter64_type

    def _write_iternext(self, expression: Any) -> Written:
        if self.typeof(expression.value.name) != types.range_iter64_type:
            return None
        iterator = self.loadvar(expression.value.name)
        return ranges.advance(self.builder, iterator), types.Pair(types.int64, types.boolean)

    def _write_pair_first(self, expression: Any) -> Written:
        pair = expression.value.name
        return member(self.builder, self.loadvar(pair), 0), self.typeof(pair).first_type

    def _write_pair_second(self, expression: Any) -> Written:
        pair = expression.value.name
        return member(self.builder, self.loadvar(pair), 1), self.typeof(pair).second_type

    def lower_binop(self, result_type: types.Type, expression: Any, operation: Any) -> ir.Value:
        """An operator, without Numba's search for special cases of constants, which ``**`` has."""
        if operation is operator.pow:
            return super().lower_binop(result_type, expression, operation)
        signature = self.fndesc.calltypes[expression]
        left_type, right_type = signature.args
        operands = self._cast(expression.lhs, left_type), self._cast(expression.rhs, right_type)
        function = TYPING.resolve_value_type(operation)
        resolved = TYPING.resolve_function_type(function, signature.args, {})
        result = self.context.get_function(function, resolved)(self.builder, operands)
        return self.context.cast(self.builder, result, signature.return_type, result_type)

    # Other functions.

    def _call_compiled(self, callee: types.Dispatcher, signature: Any, expression: Any) -> Written:
        """Call a helper or a kernel, and pass on any exception."""
        declare = self._declare_helper if is_helper(callee.dispatcher) else self._declare_kernel
        function, descriptor = declare(callee.dispatcher, signature.args)
        values = self.fold_call_args(
            callee, signature, expression.args, expression.vararg, expression.kws
        )
        status, result = calls.call(self.context, self.builder, function, descriptor, values)
        with cgutils.if_unlikely(self.builder, status.is_error):
            self.call_conv.return_status_propagate(self.builder, status)
        return result, descriptor.restype

    def _declare_helper(self, helper: Any, argument_types: Any) -> tuple[ir.Function, Any]:
        """A helper's LLVM function and descriptor. It is written to the library once."""
        function = typed_helper(helper.py_func, argument_types)
        descriptor = function.descriptor
        name = calls.symbol(descriptor)
        if name not in self.library.helpers:
            self.library.helpers.add(name)
            Lowering(self.context, self.library, function, is_kernel=False).lower()
        return calls.declare(self.context, self.module, descriptor, name), descriptor

    def _declare_kernel(self, kernel: Any, argument_types: Any) -> tuple[ir.Function, Any]:
        """A kernel's LLVM function and descriptor. It stands for machine code that exists."""
        which = kernel.py_func.__module__, kernel.py_func.__name__, argument_types
        self.library.called_kernels.add(which)
        descriptor = kernel.overloads[argument_types].fndesc
        function = calls.declare(self.context, self.module, descriptor, publish_kernel(*which))
        calls.promise_unchanged(self.context, function, descriptor)
        return function, descriptor

    # Arrays.

    def lower_setitem(self, target: Any, index: Any, value: Any, signature: Any) -> None:
        is_scalar = isinstance(self.typeof(value.name), types.Number | types.Boolean)
        pointer = self._element_pointer(target, index) if is_scalar else None
        if pointer is None:
            super().lower_setitem(target, index, value, signature)
        else:
            dtype = self.typeof(target.name).dtype
            self.context.pack_value(self.builder, dtype, self._cast(value, dtype), pointer)

    def _element(self, array: Any, index: Any) -> Written:
        pointer = self._element_pointer(array, index)
        if pointer is None:
            return None
        dtype = self.typeof(array.name).dtype
        return self.context.unpack_value(self.builder, dtype, pointer), dtype

    def _element_pointer(self, array: Any, index: Any) -> ir.Value | None:
        """The address of ``array[index]``, if that is one element of an aligned C array."""
        array_type = self.typeof(array.name)
        is_array = isinstance(array_type, types.Array)
        if not is_array or array_type.layout != "C" or not array_type.aligned:
            return None
        index_type = self.typeof(index.name)
        is_tuple = isinstance(index_type, types.BaseTuple)
        index_types = list(index_type) if is_tuple else [index_type]
        are_integers = all(isinstance(each, types.Integer) for each in index_types)
        if not are_integers or len(index_types) != array_type.ndim:
            return None

        value = self.loadvar(index.name)
        values = cgutils.unpack_tuple(self.builder, value) if is_tuple else [value]
        pairs = zip(values, index_types, strict=True)
        indices = [self.context.cast(self.builder, each, old, types.intp) for each, old in pairs]
        struct = self._array(array)
        return cgutils.get_item_pointer2(
            self.context,
            self.builder,
            data=struct.data,
            shape=cgutils.unpack_tuple(self.builder, struct.shape),
            strides=None,  # those of C order follow from the shape
            layout="C",
            inds=indices,
            wraparound=any(map(_is_negative_literal, index_types)),
            boundscheck=self.context.enable_boundscheck,
        )

    def _array(self, variable: Any) -> ArrayStruct:
        array_type = self.typeof(variable.name)
        return ArrayStruct(self.context, self.builder, array_type, self.loadvar(variable.name))

    def _cast(self, variable: Any, numba_type: types.Type) -> ir.Value:
        value = self.loadvar(variable.name)
        return self.context.cast(self.builder, value, self.typeof(variable.name), numba_type)


def _is_negative_literal(index_type: types.Type) -> bool:
    """Only such an index counts from the end. Testing every index would cost a query 4%."""
    return isinstance(index_type, types.IntegerLiteral) and index_type.literal_value < 0


def _assigned_once(blocks: Any) -> set[str]:
    """The variables that are assigned once, and not used before that in the order of the blocks."""
    n_assignments: Counter[str] = Counter()
    used_early = set()
    for _, block in sorted(blocks.items()):
        for statement in block.body:
            if isinstance(statement, numba_ir.Assign):
                n_assignments[statement.target.name] += 1
            used_early |= {v.name for v in statement.list_vars() if v.name not in n_assignments}
    return {name for name, count in n_assignments.items() if count == 1} - used_early


def publish_kernel(module: str, name: str, argument_types: tuple[types.Type, ...]) -> str:
    """Compile or load a kernel, and return a name by which other machine code can call it.

    Unlike Numba's names, it is the same in every process, so the callers can be cached.
    """
    kernel = getattr(importlib.import_module(module), name)
    kernel.compile(argument_types)
    compiled = kernel.overloads[argument_types]
    address = compiled.library.get_pointer_to_function(calls.symbol(compiled.fndesc))
    alias = f"{module}.{name}.{short_digest(str(argument_types))}"
    binding.add_symbol(alias, address)
    return alias

"""How arguments reach a compiled function, from Python or from another one.

Numba spreads an array over seven or more scalar arguments, and a tuple over those of all its
arrays. Most of a small kernel's LLVM IR then only moves them about. Here arrays and tuples go *by
reference*: as one pointer, to memory that stays unchanged during the call. Results and errors are
returned in Numba's way.
"""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from ..emitter import address_of, load_in_place
from ..isa import I32


def _is_by_reference(numba_type: types.Type) -> bool:
    return isinstance(numba_type, types.Array | types.BaseTuple)


def _as_passed(argument_types: Sequence[types.Type]) -> list[types.Type]:
    return [types.voidptr if _is_by_reference(each) else each for each in argument_types]


def symbol(descriptor: Any) -> str:
    """A function's name in LLVM. It is not Numba's, whose callers pass arguments otherwise."""
    return f"skprox.{descriptor.mangled_name}"


def declare(context: Any, module: ir.Module, descriptor: Any, name: str) -> ir.Function:
    """The LLVM function of this name and these types, which is added if the module lacks it."""
    passed = _as_passed(descriptor.argtypes)
    function_type = context.call_conv.get_function_type(descriptor.restype, passed)
    return cgutils.get_or_insert_function(module, function_type, name)


def receive(context: Any, builder: ir.IRBuilder, descriptor: Any) -> list[ir.Value]:
    """The values of the arguments of the function that is being written."""
    passed = _as_passed(descriptor.argtypes)
    values = list(context.call_conv.decode_arguments(builder, passed, builder.function))
    for position, numba_type in enumerate(descriptor.argtypes):
        if _is_by_reference(numba_type):
            llvm_type = context.get_value_type(numba_type)
            pointer = values[position]
            values[position] = load_in_place(
                builder, builder.bitcast(pointer, llvm_type.as_pointer())
            )
    return values


def promise_unchanged(context: Any, function: ir.Function, descriptor: Any) -> None:
    """Tell LLVM that no store changes a kernel's arguments, so that loops need not reload them."""
    passed = _as_passed(descriptor.argtypes)
    context.call_conv.decorate_function(function, descriptor.args, passed, noalias=True)
    arguments = context.call_conv.get_arguments(function)
    for argument, numba_type in zip(arguments, descriptor.argtypes, strict=True):
        if _is_by_reference(numba_type):
            llvm_type = context.get_value_type(numba_type)
            argument.attributes.dereferenceable = context.get_abi_sizeof(llvm_type)
            argument.attributes.align = context.get_abi_alignment(llvm_type)


def call(
    context: Any,
    builder: ir.IRBuilder,
    function: ir.Function,
    descriptor: Any,
    values: Sequence[ir.Value],
) -> tuple[Any, ir.Value]:
    """Call a compiled function, and return Numba's status and the result."""
    arguments = [
        builder.bitcast(address_of(builder, value), cgutils.voidptr_t)
        if _is_by_reference(numba_type)
        else value
        for value, numba_type in zip(values, descriptor.argtypes, strict=True)
    ]
    passed = _as_passed(descriptor.argtypes)
    return context.call_conv.call_function(builder, function, descriptor.restype, passed, arguments)


def _begin_entry_point(context: Any, module: ir.Module, descriptor: Any) -> ir.IRBuilder:
    """Add the C function by which Python calls compiled code, and return a builder inside it."""
    pyobject = context.get_value_type(types.pyobject)
    function_type = ir.FunctionType(pyobject, [pyobject] * 3)  # of self, arguments and keywords
    entry_point = ir.Function(module, function_type, descriptor.llvm_cpython_wrapper_name)
    return ir.IRBuilder(entry_point.append_basic_block())


def _raise_type_error(python: Any, message: str) -> None:
    python.err_set_string("PyExc_TypeError", message)
    python.builder.ret(python.get_null_object())


def write_refusal(context: Any, module: ir.Module, descriptor: Any) -> None:
    """Write an entry point that only raises, as Numba wants one for each function."""
    python = context.get_python_api(_begin_entry_point(context, module, descriptor))
    _raise_type_error(python, f"Only kernels can call {descriptor.qualname}.")


def write_entry_point(context: Any, module: ir.Module, descriptor: Any) -> None:
    """Write an entry point that unpacks the arguments, and runs the kernel without the GIL."""
    builder = _begin_entry_point(context, module, descriptor)
    python = context.get_python_api(builder)

    all_types = types.Tuple(descriptor.argtypes)
    unboxed = cgutils.alloca_once(builder, context.get_value_type(all_types))
    has_failed = _unbox(python, all_types, builder.function.args[1], unboxed)
    with cgutils.if_unlikely(builder, has_failed):
        _raise_type_error(python, "An argument of a kernel has the wrong type.")

    places = [cgutils.gep_inbounds(builder, unboxed, 0, i) for i in range(len(all_types))]
    values = [load_in_place(builder, place) for place in places]
    kernel = declare(context, module, descriptor, symbol(descriptor))
    thread_state = python.save_thread()
    status, result = call(context, builder, kernel, descriptor, values)
    python.restore_thread(thread_state)

    with cgutils.if_unlikely(builder, status.is_error):
        context.call_conv.raise_error(builder, python, status)
        builder.ret(python.get_null_object())
    builder.ret(python.from_native_return(descriptor.restype, result, None))


def _unbox(python: Any, numba_type: types.Type, boxed: ir.Value, place: ir.Value) -> ir.Value:
    """Write the native form of a Python object to a place, and return whether that failed."""
    builder = python.builder
    if isinstance(numba_type, types.Array):
        error = python.numba_array_adaptor(boxed, builder.bitcast(place, cgutils.voidptr_t))
        return builder.icmp_signed("!=", error, I32(0))
    if not isinstance(numba_type, types.BaseTuple):
        native = python.to_native_value(numba_type, boxed)
        builder.store(native.value, place)
        return native.is_error
    has_failed = cgutils.false_bit
    for position, item_type in enumerate(numba_type):
        item = python.tuple_getitem(boxed, position)
        item_place = cgutils.gep_inbounds(builder, place, 0, position)
        has_failed = builder.or_(has_failed, _unbox(python, item_type, item, item_place))
    return has_failed

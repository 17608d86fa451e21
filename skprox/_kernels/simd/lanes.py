"""Sixteen numbers as one Numba value, on any CPU.

Lanes take ``+ - * / ^ << >>``, with other lanes or a scalar on the right. Unlike
a loop left to the vectoriser, they fix the order of every sum. Offsets count elements from the
start of a C-contiguous array, whatever its shape.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from . import isa
from .isa import I8, I32, LANES, call, pick

Lanes = Any  # in annotations: a value of LanesType
ROUNDER = np.float32(1.5 * 2**23)  # adding it leaves the nearest integer in the low bits


class LanesType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: LanesType) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, LANES))


class Emitter:
    """What a primitive needs to write its LLVM code."""

    def __init__(self, context: Any, builder: ir.IRBuilder, signature: Any) -> None:
        self.context, self.builder = context, builder
        self.types, self.result = signature.args, context.get_value_type(signature.return_type)

    def array(self, position: int, value: ir.Value) -> Any:
        return self.context.make_array(self.types[position])(self.context, self.builder, value)

    def address(
        self, position: int, array: ir.Value, offset: ir.Value, to: ir.Type, count: Any = None
    ) -> ir.Value:
        """The address of a vector, or of ``count`` elements, in an argument."""
        array = self.array(position, array)
        if count is None:
            count = self.context.get_abi_sizeof(to) // self.context.get_abi_sizeof(
                array.data.type.pointee
            )
        self.check_bounds(array, offset, count)
        return self.builder.bitcast(self.builder.gep(array.data, [offset]), to.as_pointer())

    def check_bounds(self, array: Any, offset: ir.Value, count: Any) -> None:
        """Under ``NUMBA_BOUNDSCHECK=1``, raise unless the array has these elements."""
        if not self.context.enable_boundscheck:
            return
        builder, size = self.builder, array.nitems
        first, count = (
            size.type(value) if isinstance(value, int) else builder.sext(value, size.type)
            for value in (offset, count)
        )
        with builder.if_then(builder.icmp_signed(">", count, size.type(0))):
            for place in first, builder.add(first, builder.sub(count, size.type(1))):
                cgutils.do_boundscheck(self.context, builder, place, size)

    def field(self, position: int, record: ir.Value, name: str) -> Any:
        """An array in a named tuple."""
        kind = self.types[position]
        index = kind.fields.index(name)
        value = self.builder.extract_value(record, index)
        return self.context.make_array(kind[index])(self.context, self.builder, value)

    def lanes_at(self, array: Any, position: ir.Value) -> ir.Value:
        """The address of the 16 elements from ``16 * position`` on."""
        offset = self.builder.mul(position, position.type(LANES))
        self.check_bounds(array, offset, LANES)
        vector = ir.VectorType(array.data.type.pointee, LANES)
        return self.builder.bitcast(self.builder.gep(array.data, [offset]), vector.as_pointer())

    def prefetch(self, address: ir.Value) -> None:
        address = self.builder.bitcast(address, I8.as_pointer())
        call(self.builder, "llvm.prefetch.p0", ir.VoidType(), address, I32(0), I32(2), I32(1))

    def splat(self, scalar: ir.Value) -> ir.Value:
        empty = ir.VectorType(scalar.type, LANES)(ir.Undefined)
        first = self.builder.insert_element(empty, scalar, I32(0))
        return self.builder.shuffle_vector(first, first, isa.WORDS(None))

    def like_first(self, value: ir.Value) -> ir.Value:
        """The second argument as lanes of the first's type."""
        lanes, other = self.types[:2]
        if isinstance(other, LanesType):
            return value
        return self.splat(self.context.cast(self.builder, value, other, lanes.dtype))

    def compare(self, relation: str, left: ir.Value, right: ir.Value) -> ir.Value:
        if isinstance(getattr(left.type, "element", left.type), ir.IntType):
            return self.builder.icmp_signed(relation, left, right)
        return self.builder.fcmp_ordered(relation, left, right)

    def extreme(self, relation: str, left: ir.Value, right: ir.Value) -> ir.Value:
        return self.builder.select(self.compare(relation, left, right), left, right)

    def fold(self, vector: ir.Value, combine: Callable[..., ir.Value], width: int) -> list[Any]:
        """Combine halves until ``width`` lanes remain."""
        while (count := vector.type.count) > width:
            halves = range(count // 2), range(count // 2, count)
            vector = combine(*(pick(self.builder, vector, half) for half in halves))
        return [self.builder.extract_element(vector, I32(lane)) for lane in range(width)]


def primitive(result: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Turn an LLVM-writing function into one that kernels call.

    ``result`` maps the Numba types of the arguments to that of the result.
    """

    def register(emit: Callable[..., Any]) -> Any:
        @lower_builtin(emit, types.VarArg(types.Any))
        def lower(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
            value = emit(Emitter(context, builder, signature), *args)
            return context.get_dummy_value() if value is None else value

        type_callable(emit)(lambda context: result)
        return emit

    return register


def _arithmetic(functions: tuple[Any, Any], on_integers: str, on_floats: str = "") -> None:
    def result(left: Any, right: Any) -> Any:
        fits = right == left or isinstance(right, types.Number)
        return left if isinstance(left, LanesType) and fits else None

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        name = on_floats if isinstance(signature.args[0].dtype, types.Float) else on_integers
        right = Emitter(context, builder, signature).like_first(args[1])
        return getattr(builder, name)(args[0], right)

    for function in functions:
        type_callable(function)(lambda context: result)
        lower_builtin(function, LanesType, types.Any)(lower)


_arithmetic((operator.add, operator.iadd), "add", "fadd")
_arithmetic((operator.sub, operator.isub), "sub", "fsub")
_arithmetic((operator.mul, operator.imul), "mul", "fmul")
_arithmetic((operator.truediv, operator.itruediv), "sdiv", "fdiv")
_arithmetic((operator.lshift, operator.ilshift), "shl")
_arithmetic((operator.xor, operator.ixor), "xor")
_arithmetic((operator.rshift, operator.irshift), "lshr")


@primitive(lambda value: LanesType(types.unliteral(value)))
def splat(emit: Emitter, value: Any) -> Any:
    """The value in every lane."""
    return emit.splat(value)


@primitive(lambda array, offset: LanesType(array.dtype))
def load(emit: Emitter, array: Any, offset: Any) -> Any:
    return emit.builder.load(emit.address(0, array, offset, emit.result), align=1)


@primitive(lambda array, offset, count: LanesType(array.dtype))
def load_some(emit: Emitter, array: Any, offset: Any, count: Any) -> Any:
    """Like ``load``, but lanes from ``count`` on are zero and their memory is not touched."""
    builder, vector = emit.builder, emit.result
    address = emit.address(0, array, offset, vector, emit.extreme("<", count, count.type(LANES)))
    slot = cgutils.alloca_once(builder, vector)
    with builder.if_else(builder.icmp_signed(">=", count, count.type(LANES)), True) as (full, part):
        with full:
            builder.store(builder.load(address, align=1), slot)
        with part:
            lanes = isa.WORDS(list(range(LANES)))
            wanted = builder.icmp_signed("<", lanes, emit.splat(builder.trunc(count, I32)))
            name = f"llvm.masked.load.v{LANES}{vector.element.intrinsic_name}.p0"
            builder.store(call(builder, name, vector, address, I32(1), wanted, vector(None)), slot)
    return builder.load(slot)


@primitive(lambda array, offset, lanes: types.none if lanes.dtype == array.dtype else None)
def store(emit: Emitter, array: Any, offset: Any, lanes: Any) -> None:
    emit.builder.store(lanes, emit.address(0, array, offset, lanes.type), align=1)


@primitive(lambda array, offset, lanes, bits: types.none)
def store_chosen(emit: Emitter, array: Any, offset: Any, lanes: Any, bits: Any) -> None:
    """Store the int32 lanes whose bit is set side by side. May overwrite 16 elements."""
    isa.chosen().compress(emit.builder, lanes, bits, emit.address(0, array, offset, I32, LANES))


@primitive(lambda lanes, dtype: LanesType(dtype.instance_type))
def convert(emit: Emitter, lanes: Any, dtype: Any) -> Any:
    """Convert values to a float type, or keep the low bits of integers."""
    source, target = emit.types[0].dtype, emit.types[1].instance_type
    if source == target:
        return lanes
    if isinstance(target, types.Integer):
        name = "trunc"
    elif isinstance(source, types.Integer):
        name = "sitofp" if source.signed else "uitofp"
    else:
        name = "fpext" if source.bitwidth < target.bitwidth else "fptrunc"
    return getattr(emit.builder, name)(lanes, emit.result)


@primitive(lambda lanes: LanesType(types.int32))
def bit_patterns(emit: Emitter, lanes: Any) -> Any:
    """Float32 lanes read as int32, which keeps the order of values that are not negative."""
    return emit.builder.bitcast(lanes, emit.result)


@primitive(lambda lanes, dtype: LanesType(dtype.instance_type))
def reinterpret(emit: Emitter, lanes: Any, dtype: Any) -> Any:
    """The same bits as another type of the same size."""
    return emit.builder.bitcast(lanes, emit.result)


@primitive(lambda lanes: lanes)
def absolute(emit: Emitter, lanes: Any) -> Any:
    name = f"llvm.fabs.v{LANES}{lanes.type.element.intrinsic_name}"
    return call(emit.builder, name, lanes.type, lanes)


@primitive(lambda lanes: lanes)
def root(emit: Emitter, lanes: Any) -> Any:
    name = f"llvm.sqrt.v{LANES}{lanes.type.element.intrinsic_name}"
    return call(emit.builder, name, lanes.type, lanes)


@primitive(lambda lanes, other: lanes)
def maximum(emit: Emitter, lanes: Any, other: Any) -> Any:
    return emit.extreme(">", lanes, emit.like_first(other))


@primitive(lambda lanes, other: lanes)
def minimum(emit: Emitter, lanes: Any, other: Any) -> Any:
    return emit.extreme("<", lanes, emit.like_first(other))


@primitive(lambda lanes, other: types.int64)
def below(emit: Emitter, lanes: Any, other: Any) -> Any:
    """One bit for each lane that is less than ``other``."""
    flags = emit.compare("<", lanes, emit.like_first(other))
    return emit.builder.zext(emit.builder.bitcast(flags, isa.I16), emit.result)


@primitive(lambda lanes: lanes.dtype)
def total(emit: Emitter, lanes: Any) -> Any:
    is_integer = isinstance(lanes.type.element, ir.IntType)
    return emit.fold(lanes, emit.builder.add if is_integer else emit.builder.fadd, 1)[0]


@primitive(lambda lanes: types.UniTuple(lanes.dtype, 2))
def half_totals(emit: Emitter, lanes: Any) -> Any:
    """The sums of float lanes 0, 1, 4, 5, ... and of lanes 2, 3, 6, 7, ..."""
    a, b, c, d = emit.fold(lanes, emit.builder.fadd, 4)
    return cgutils.pack_array(emit.builder, [emit.builder.fadd(a, b), emit.builder.fadd(c, d)])


@primitive(lambda lanes: lanes.dtype)
def largest(emit: Emitter, lanes: Any) -> Any:
    return emit.fold(lanes, lambda left, right: emit.extreme(">", left, right), 1)[0]


@primitive(lambda lanes: lanes.dtype)
def smallest(emit: Emitter, lanes: Any) -> Any:
    return emit.fold(lanes, lambda left, right: emit.extreme("<", left, right), 1)[0]


@primitive(lambda bits: bits)
def count_bits(emit: Emitter, bits: Any) -> Any:
    return emit.builder.ctpop(bits)


@primitive(lambda array, offset: types.none)
def prefetch(emit: Emitter, array: Any, offset: Any) -> None:
    """Start loading a cache line. Harmless outside the array."""
    emit.prefetch(emit.address(0, array, offset, I8, count=0))


@primitive(lambda flag: types.boolean)
def is_raised(emit: Emitter, flag: Any) -> Any:
    """Read a flag that another thread may set. A plain read could be moved out of its loop."""
    value = emit.builder.load_atomic(emit.array(0, flag).data, "monotonic", align=1)
    return emit.builder.icmp_unsigned("!=", value, value.type(0))


@primitive(lambda bits: bits)
def lowest_bit(emit: Emitter, bits: Any) -> Any:
    return emit.builder.cttz(bits, cgutils.true_bit)


@primitive(lambda sums, left, left_offset, right, right_offset: sums)
def add_short_products(emit: Emitter, sums: Any, left: Any, at: Any, right: Any, to: Any) -> Any:
    """Add to int32 lanes the products of 32 shorts of two arrays."""
    addresses = emit.address(1, left, at, isa.WORDS), emit.address(3, right, to, isa.WORDS)
    factors = (emit.builder.load(address, align=1) for address in addresses)
    return isa.chosen().shorts(emit.builder, sums, *factors)


def _byte_gap_adder(squared: bool) -> Callable[..., Any]:
    @primitive(lambda sums, left, left_offset, right, right_offset: sums)
    def add(emit: Emitter, sums: Any, left: Any, at: Any, right: Any, to: Any) -> Any:
        builder, octets = emit.builder, ir.VectorType(I8, 2 * LANES)
        addresses = emit.address(1, left, at, octets), emit.address(3, right, to, octets)
        shorts = (builder.zext(builder.load(address, align=1), isa.SHORTS) for address in addresses)
        gaps, ones = builder.sub(*shorts), isa.SHORTS([1] * 2 * LANES)
        sizes = emit.extreme(">", gaps, builder.sub(isa.SHORTS(None), gaps))
        factors = (gaps, gaps) if squared else (sizes, ones)
        return isa.chosen().shorts(builder, sums, *(builder.bitcast(f, isa.WORDS) for f in factors))

    return add


# add(sums, left, offset, right, offset) adds to int32 lanes the squares, or the magnitudes, of the
# differences between 32 unsigned bytes of two arrays.
add_byte_squares, add_byte_distances = _byte_gap_adder(squared=True), _byte_gap_adder(squared=False)

"""Portable SIMD for kernels: 16 numbers as one Numba value, called *lanes*.

A loop that is left to LLVM's vectoriser can only sum floats if it may reorder them, and the order
then depends on the CPU. Lanes fix the order of every sum, so all CPUs compute the same bits::

    sums = splat(np.float32(0))
    for column in range(0, width, LANES):
        sums += load(left, column) * load(right, column)
    inner_product = total(sums)

* Lanes take ``+ - * / ^ << >>``. On the right may be lanes of the same dtype, or a scalar, which
  is cast to that dtype. Integers wrap around, and ``>>`` shifts in zeros.
* An *offset* counts elements from the start of a C-contiguous array, whatever its shape. It needs
  no alignment. Bounds are checked only under ``NUMBA_BOUNDSCHECK=1``.
* A comparison gives a *mask*: an integer whose bit ``i`` stands for lane ``i``.

The functions here are primitives, as ``emitter`` explains: a kernel leaves out their first
argument. The design is our own, on LLVM's vector types.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from . import isa
from .emitter import Emitter, LanesType, primitive
from .isa import I8, I16, I32, LANES, SHORTS, WORDS, call

Lanes = Any  # in the annotations of kernels: a value of ``LanesType``

# Float32 values from 2**23 to 2**24 are one apart. So adding this to a value below 2**22 in
# magnitude rounds it to an integer, which the low bits of the sum hold in two's complement.
ROUNDER = np.float32(1.5 * 2**23)


# Operators.


def _define_operator(plain: Any, in_place: Any, on_integers: str, on_floats: str = "") -> None:
    """Give lanes a binary operator, by the names of the ``IRBuilder`` methods that write it."""

    def result_type(left: types.Type, right: types.Type) -> types.Type | None:
        is_compatible = right == left or isinstance(right, types.Number)
        return left if isinstance(left, LanesType) and is_compatible else None

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        left, right = args
        right = Emitter(context, builder, signature, args).second_as_lanes(right)
        is_float = isinstance(signature.args[0].dtype, types.Float)
        instruction = getattr(builder, on_floats if is_float else on_integers)
        return instruction(left, right)

    for function in plain, in_place:
        type_callable(function)(lambda context: result_type)
        lower_builtin(function, LanesType, types.Any)(lower)


_define_operator(operator.add, operator.iadd, "add", "fadd")
_define_operator(operator.sub, operator.isub, "sub", "fsub")
_define_operator(operator.mul, operator.imul, "mul", "fmul")
_define_operator(operator.truediv, operator.itruediv, "sdiv", "fdiv")
_define_operator(operator.lshift, operator.ilshift, "shl")
_define_operator(operator.rshift, operator.irshift, "lshr")
_define_operator(operator.xor, operator.ixor, "xor")


# Loading and storing.


@primitive(lambda value: LanesType(types.unliteral(value)))
def splat(emit: Emitter, value: ir.Value) -> ir.Value:
    """Broadcast a scalar to all lanes."""
    return emit.splat(value)


@primitive(lambda array, offset: LanesType(array.dtype))
def load(emit: Emitter, array: ir.Value, offset: ir.Value) -> ir.Value:
    """The 16 elements from ``offset`` on."""
    return emit.builder.load(emit.address(array, offset, emit.result_type), align=1)


@primitive(lambda array, offset, count: LanesType(array.dtype))
def load_some(emit: Emitter, array: ir.Value, offset: ir.Value, count: ir.Value) -> ir.Value:
    """At most ``count`` elements from ``offset`` on, and then zeros. No others are touched."""
    builder = emit.builder
    vector = emit.result_type
    address = emit.address(array, offset, vector, emit.minimum(count, count.type(LANES)))
    result_slot = cgutils.alloca_once(builder, vector)
    is_full = builder.icmp_signed(">=", count, count.type(LANES))
    with builder.if_else(is_full, likely=True) as (if_full, if_partial):
        with if_full:
            builder.store(builder.load(address, align=1), result_slot)
        with if_partial:
            lane_numbers = WORDS(list(range(LANES)))
            wanted = builder.icmp_signed("<", lane_numbers, emit.splat(builder.trunc(count, I32)))
            name = f"llvm.masked.load.v{LANES}{vector.element.intrinsic_name}.p0"
            alignment = I32(1)
            zeros = vector(None)
            loaded = call(builder, name, vector, address, alignment, wanted, zeros)
            builder.store(loaded, result_slot)
    return builder.load(result_slot)


@primitive(lambda array, offset, lanes: types.none if lanes.dtype == array.dtype else None)
def store(emit: Emitter, array: ir.Value, offset: ir.Value, lanes: ir.Value) -> None:
    """Overwrite the 16 elements from ``offset`` on with lanes of the array's dtype."""
    emit.builder.store(lanes, emit.address(array, offset, lanes.type), align=1)


@primitive(lambda array, offset, lanes, mask: types.none)
def store_chosen(
    emit: Emitter, array: ir.Value, offset: ir.Value, lanes: ir.Value, mask: ir.Value
) -> None:
    """Compress-store: write the int32 lanes that the mask has, side by side, from ``offset`` on.

    There must be room for 16 elements, and those after the chosen ones may be overwritten.
    """
    address = emit.address(array, offset, I32, count=LANES)
    isa.chosen().compress(emit.builder, lanes, mask, address)


@primitive(lambda array, offset: types.none)
def prefetch(emit: Emitter, array: ir.Value, offset: ir.Value) -> None:
    """Start loading the cache line of an element. An offset outside the array is harmless."""
    emit.prefetch(emit.address(array, offset, I8, count=0))


@primitive(lambda flag: types.boolean)
def is_raised(emit: Emitter, flag: ir.Value) -> ir.Value:
    """Whether another thread has set the byte ``flag[0]``.

    The read is atomic, because LLVM could move a plain one out of its loop.
    """
    value = emit.builder.load_atomic(emit.array(flag).data, "monotonic", align=1)
    return emit.builder.icmp_unsigned("!=", value, value.type(0))


# Changing the dtype.


@primitive(lambda lanes, dtype: LanesType(dtype.instance_type))
def convert(emit: Emitter, lanes: ir.Value, dtype: ir.Value) -> ir.Value:
    """Convert any lanes to a float dtype, or truncate integers to a narrower integer dtype.

    Numba has no float16. So uint16 stands in for it, and is converted to the floats of its bits.
    """
    lanes_type, dtype_type = emit.argument_types
    source = lanes_type.dtype
    target = dtype_type.instance_type
    if source == types.uint16 and isinstance(target, types.Float):
        lanes = isa.halves_as_floats(emit.builder, lanes)
        source = types.float32
    if source == target:
        return lanes
    if isinstance(target, types.Integer):
        instruction = "trunc"
    elif isinstance(source, types.Integer):
        instruction = "sitofp" if source.signed else "uitofp"
    else:
        instruction = "fpext" if source.bitwidth < target.bitwidth else "fptrunc"
    return getattr(emit.builder, instruction)(lanes, emit.result_type)


@primitive(lambda lanes: LanesType(types.int32))
def bit_patterns(emit: Emitter, lanes: ir.Value) -> ir.Value:
    """Float32 lanes read as int32, which keeps the order of values that are not negative."""
    return emit.builder.bitcast(lanes, emit.result_type)


@primitive(lambda lanes, dtype: LanesType(dtype.instance_type))
def reinterpret(emit: Emitter, lanes: ir.Value, dtype: ir.Value) -> ir.Value:
    """The same bits as another dtype of the same size."""
    return emit.builder.bitcast(lanes, emit.result_type)


# Lane by lane.


def _float_intrinsic(emit: Emitter, operation: str, lanes: ir.Value) -> ir.Value:
    name = f"llvm.{operation}.v{LANES}{lanes.type.element.intrinsic_name}"
    return call(emit.builder, name, lanes.type, lanes)


@primitive(lambda lanes: lanes)
def absolute(emit: Emitter, lanes: ir.Value) -> ir.Value:
    """The absolute value of each float lane."""
    return _float_intrinsic(emit, "fabs", lanes)


@primitive(lambda lanes: lanes)
def root(emit: Emitter, lanes: ir.Value) -> ir.Value:
    """The square root of each float lane."""
    return _float_intrinsic(emit, "sqrt", lanes)


@primitive(lambda lanes, other: lanes)
def maximum(emit: Emitter, lanes: ir.Value, other: ir.Value) -> ir.Value:
    """The larger of each lane and ``other``, which is lanes or a scalar."""
    return emit.maximum(lanes, emit.second_as_lanes(other))


@primitive(lambda lanes, other: lanes)
def minimum(emit: Emitter, lanes: ir.Value, other: ir.Value) -> ir.Value:
    """The smaller of each lane and ``other``, which is lanes or a scalar."""
    return emit.minimum(lanes, emit.second_as_lanes(other))


# Masks.


@primitive(lambda lanes, other: types.int64)
def below(emit: Emitter, lanes: ir.Value, other: ir.Value) -> ir.Value:
    """The mask of the lanes that are less than ``other``, which is lanes or a scalar."""
    flags = emit.compare("<", lanes, emit.second_as_lanes(other))
    return emit.builder.zext(emit.builder.bitcast(flags, I16), emit.result_type)


@primitive(lambda lanes: types.int64)
def nonzero(emit: Emitter, lanes: ir.Value) -> ir.Value:
    """The mask of the integer lanes that are not zero."""
    flags = emit.builder.icmp_unsigned("!=", lanes, lanes.type(None))
    return emit.builder.zext(emit.builder.bitcast(flags, I16), emit.result_type)


@primitive(lambda lanes, other: LanesType(types.Integer.from_bitwidth(lanes.dtype.bitwidth)))
def ones_below(emit: Emitter, lanes: ir.Value, other: ir.Value) -> ir.Value:
    """As ``below``, but as integer lanes of 1 and 0, which are quicker to count than masks."""
    flags = emit.compare("<", lanes, emit.second_as_lanes(other))
    return emit.builder.zext(flags, emit.result_type)


@primitive(lambda bits: bits)
def count_bits(emit: Emitter, bits: ir.Value) -> ir.Value:
    """The number of set bits in an integer."""
    return emit.builder.ctpop(bits)


@primitive(lambda bits: bits)
def lowest_bit(emit: Emitter, bits: ir.Value) -> ir.Value:
    """The position of the lowest set bit in an integer, which must not be zero."""
    return emit.builder.cttz(bits, cgutils.true_bit)


# Across the lanes.


@primitive(lambda lanes: lanes.dtype)
def total(emit: Emitter, lanes: ir.Value) -> ir.Value:
    """The sum of all lanes, added pairwise in a fixed order."""
    is_integer = isinstance(lanes.type.element, ir.IntType)
    add = emit.builder.add if is_integer else emit.builder.fadd
    return emit.fold(lanes, add, n_left=1)[0]


@primitive(lambda lanes: types.UniTuple(lanes.dtype, 2))
def half_totals(emit: Emitter, lanes: ir.Value) -> ir.Value:
    """The sums of float lanes 0, 1, 4, 5, ... and of lanes 2, 3, 6, 7, ...

    Those are the coordinates that make up the low and the high half of a byte code.
    """
    add = emit.builder.fadd
    sums = emit.fold(lanes, add, n_left=4)
    low = add(sums[0], sums[1])
    high = add(sums[2], sums[3])
    return cgutils.pack_array(emit.builder, [low, high])


@primitive(lambda lanes: lanes.dtype)
def largest(emit: Emitter, lanes: ir.Value) -> ir.Value:
    """The value of the largest lane."""
    return emit.fold(lanes, emit.maximum, n_left=1)[0]


@primitive(lambda lanes: lanes.dtype)
def smallest(emit: Emitter, lanes: ir.Value) -> ir.Value:
    """The value of the smallest lane."""
    return emit.fold(lanes, emit.minimum, n_left=1)[0]


# Integer multiply-add. Each of these reads 32 elements of two arrays, and adds two terms to each
# int32 lane of ``sums``. The caller must see to it that the sums stay below 2**31.


@primitive(lambda sums, left, left_offset, right, right_offset: sums)
def add_short_products(
    emit: Emitter,
    sums: ir.Value,
    left: ir.Value,
    left_offset: ir.Value,
    right: ir.Value,
    right_offset: ir.Value,
) -> ir.Value:
    """``sums`` plus the products of 32 int16 values of two arrays."""
    left_words = emit.builder.load(emit.address(left, left_offset, WORDS), align=1)
    right_words = emit.builder.load(emit.address(right, right_offset, WORDS), align=1)
    return isa.chosen().shorts(emit.builder, sums, left_words, right_words)


def _byte_difference_adder(squared: bool) -> Callable[..., Lanes]:
    """A primitive that adds up the squared or the absolute differences of 32 uint8 values."""

    def load_as_shorts(emit: Emitter, array: ir.Value, offset: ir.Value) -> ir.Value:
        address = emit.address(array, offset, ir.VectorType(I8, SHORTS.count))
        return emit.builder.zext(emit.builder.load(address, align=1), SHORTS)

    @primitive(lambda sums, left, left_offset, right, right_offset: sums)
    def add_differences(
        emit: Emitter,
        sums: ir.Value,
        left: ir.Value,
        left_offset: ir.Value,
        right: ir.Value,
        right_offset: ir.Value,
    ) -> ir.Value:
        builder = emit.builder
        left_shorts = load_as_shorts(emit, left, left_offset)
        right_shorts = load_as_shorts(emit, right, right_offset)
        differences = builder.sub(left_shorts, right_shorts)
        if squared:
            terms = differences
            weights = differences
        else:
            terms = emit.maximum(differences, builder.sub(SHORTS(None), differences))
            weights = SHORTS([1] * SHORTS.count)
        terms = builder.bitcast(terms, WORDS)
        weights = builder.bitcast(weights, WORDS)
        return isa.chosen().shorts(builder, sums, terms, weights)

    return add_differences


# Both are called as ``sums = add(sums, left, left_offset, right, right_offset)``.
add_byte_squares = _byte_difference_adder(squared=True)
add_byte_distances = _byte_difference_adder(squared=False)

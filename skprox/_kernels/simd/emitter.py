"""How to define a *primitive*: an operation that kernels call, and that is written in LLVM IR.

A primitive is a Python function that runs while a kernel is being compiled. It receives an
``Emitter`` and the LLVM values of its arguments, and writes instructions in place of the call::

    @primitive(lambda bits: bits)  # the result has the Numba type of the argument
    def count_bits(emit, bits):
        return emit.builder.ctpop(bits)

Kernels call it without the emitter, as ``count_bits(bits)``. Python cannot call it at all.
"""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from .isa import I8, I32, LANES, WORDS, call, pick, prefetch_level

# The arguments of ``llvm.prefetch``. Locality runs from 0 to 3, and means a cache level on x86.
_FOR_READING = I32(0)
_LOCALITY_BY_LEVEL = {1: I32(3), 2: I32(2)}
_DATA_CACHE = I32(1)


class LanesType(types.Type):
    """The Numba type of a SIMD vector: 16 numbers of one dtype."""

    def __init__(self, dtype: types.Type) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    """Tells Numba to hold lanes as an LLVM vector, and so in registers."""

    def __init__(self, manager: Any, lanes: LanesType) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, LANES))


def load_in_place(builder: ir.IRBuilder, pointer: ir.Value) -> ir.Value:
    """Load a value from memory that will not change, and note on it where that is."""
    value = builder.load(pointer)
    value.place = pointer
    return value


def address_of(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    """A pointer to a value: to its place if it has one, and else to a copy."""
    return value.place if hasattr(value, "place") else cgutils.alloca_once_value(builder, value)


def member(builder: ir.IRBuilder, aggregate: ir.Value, position: int) -> ir.Value:
    """One member of a struct or a tuple. If possible it is loaded alone, which is less for LLVM."""
    if not hasattr(aggregate, "place"):
        return builder.extract_value(aggregate, position)
    return load_in_place(builder, cgutils.gep_inbounds(builder, aggregate.place, 0, position))


class ArrayStruct:
    """An array in LLVM IR, with the values ``data``, ``shape`` and ``nitems``."""

    def __init__(
        self, context: Any, builder: ir.IRBuilder, array_type: types.Array, value: ir.Value
    ) -> None:
        self._model = context.data_model_manager[array_type]
        self._builder = builder
        self._value = value

    def __getattr__(self, name: str) -> ir.Value:
        return member(self._builder, self._value, self._model.get_field_position(name))


class Emitter:
    """Writes the LLVM IR of one call of a primitive.

    Attributes
    ----------
    builder
        Appends instructions at the place of the call.
    argument_types
        The Numba types of the call's arguments.
    result_type
        The LLVM type that the primitive must return.
    """

    def __init__(
        self, context: Any, builder: ir.IRBuilder, signature: Any, arguments: Sequence[ir.Value]
    ) -> None:
        self.context = context
        self.builder = builder
        self.argument_types = signature.args
        self.result_type = context.get_value_type(signature.return_type)
        self._arguments = arguments

    # Arguments.

    def type_of(self, argument: ir.Value) -> Any:
        """The Numba type of one of the call's arguments."""
        pairs = zip(self._arguments, self.argument_types, strict=True)
        return next(numba_type for value, numba_type in pairs if value is argument)

    def array(self, argument: ir.Value) -> ArrayStruct:
        """The array that an argument is."""
        return ArrayStruct(self.context, self.builder, self.type_of(argument), argument)

    def field(self, argument: ir.Value, name: str) -> ArrayStruct:
        """The array of this name in an argument that is a named tuple."""
        tuple_type = self.type_of(argument)
        position = tuple_type.fields.index(name)
        value = member(self.builder, argument, position)
        return ArrayStruct(self.context, self.builder, tuple_type[position], value)

    def second_as_lanes(self, second: ir.Value) -> ir.Value:
        """The call's second argument, which may be a scalar, as lanes of the first one's type."""
        first_type, second_type = self.argument_types[:2]
        if isinstance(second_type, LanesType):
            return second
        return self.splat(self.context.cast(self.builder, second, second_type, first_type.dtype))

    # Memory.

    def address(
        self,
        argument: ir.Value,
        offset: ir.Value,
        pointee: ir.Type,
        count: ir.Value | int | None = None,
    ) -> ir.Value:
        """A pointer to a ``pointee`` that starts ``offset`` elements into an array argument.

        ``count`` is the number of elements that will be touched: by default one whole pointee.
        """
        array = self.array(argument)
        if count is None:
            size_of = self.context.get_abi_sizeof
            count = size_of(pointee) // size_of(array.data.type.pointee)
        return self._pointer(array, offset, pointee, count)

    def vector_address(self, array: ArrayStruct, position: ir.Value) -> ir.Value:
        """A pointer to the 16 elements from ``16 * position`` on."""
        offset = self.builder.mul(position, position.type(LANES))
        return self._pointer(array, offset, ir.VectorType(array.data.type.pointee, LANES), LANES)

    def load_vector(self, array: ArrayStruct, position: ir.Value) -> ir.Value:
        """The 16 elements from ``16 * position`` on, in an array of 32-bit values."""
        return self.builder.load(self.vector_address(array, position), align=4)

    def store_vector(self, array: ArrayStruct, position: ir.Value, vector: ir.Value) -> None:
        """Overwrite the 16 elements from ``16 * position`` on, in an array of 32-bit values."""
        self.builder.store(vector, self.vector_address(array, position), align=4)

    def prefetch(self, address: ir.Value) -> None:
        """Start loading the cache line at this address, which need not be valid."""
        address = self.builder.bitcast(address, I8.as_pointer())
        name = "llvm.prefetch.p0"
        locality = _LOCALITY_BY_LEVEL[prefetch_level()]
        call(self.builder, name, ir.VoidType(), address, _FOR_READING, locality, _DATA_CACHE)

    def _pointer(
        self, array: ArrayStruct, offset: ir.Value, pointee: ir.Type, count: ir.Value | int
    ) -> ir.Value:
        if self.context.enable_boundscheck:
            self._check_bounds(array, offset, count)
        return self.builder.bitcast(self.builder.gep(array.data, [offset]), pointee.as_pointer())

    def _check_bounds(self, array: ArrayStruct, offset: ir.Value, count: ir.Value | int) -> None:
        """Make the kernel raise ``IndexError`` unless the array has these ``count`` elements."""
        builder = self.builder
        size = array.nitems
        first = builder.sext(offset, size.type)
        count = size.type(count) if isinstance(count, int) else builder.sext(count, size.type)
        with builder.if_then(builder.icmp_signed(">", count, size.type(0))):
            last = builder.add(first, builder.sub(count, size.type(1)))
            cgutils.do_boundscheck(self.context, builder, first, size)
            cgutils.do_boundscheck(self.context, builder, last, size)

    # Arithmetic.

    def splat(self, scalar: ir.Value) -> ir.Value:
        """Broadcast a scalar to all lanes."""
        undefined = ir.VectorType(scalar.type, LANES)(ir.Undefined)
        in_first_lane = self.builder.insert_element(undefined, scalar, I32(0))
        always_lane_zero = WORDS(None)
        return self.builder.shuffle_vector(in_first_lane, in_first_lane, always_lane_zero)

    def compare(self, relation: str, left: ir.Value, right: ir.Value) -> ir.Value:
        """Compare scalars or vectors. Integers count as signed, and NaN compares as false."""
        element = getattr(left.type, "element", left.type)
        if isinstance(element, ir.IntType):
            return self.builder.icmp_signed(relation, left, right)
        return self.builder.fcmp_ordered(relation, left, right)

    def maximum(self, left: ir.Value, right: ir.Value) -> ir.Value:
        """The larger of two scalars or vectors, and ``right`` where either is NaN."""
        return self.builder.select(self.compare(">", left, right), left, right)

    def minimum(self, left: ir.Value, right: ir.Value) -> ir.Value:
        """The smaller of two scalars or vectors, and ``right`` where either is NaN."""
        return self.builder.select(self.compare("<", left, right), left, right)

    def fold(
        self, vector: ir.Value, combine: Callable[..., ir.Value], n_left: int
    ) -> list[ir.Value]:
        """Combine the lower and upper half of a vector until ``n_left`` scalars remain."""
        while vector.type.count > n_left:
            n_lanes = vector.type.count
            lower = pick(self.builder, vector, range(n_lanes // 2))
            upper = pick(self.builder, vector, range(n_lanes // 2, n_lanes))
            vector = combine(lower, upper)
        return [self.builder.extract_element(vector, I32(lane)) for lane in range(n_left)]


def primitive(result_type: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Decorate a function that writes LLVM IR, so that kernels can call it.

    ``result_type`` maps the Numba types of the arguments to that of the result, or to None if it
    rejects them.
    """

    def register(write: Callable[..., ir.Value | None]) -> Any:
        @lower_builtin(write, types.VarArg(types.Any))
        def lower(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
            value = write(Emitter(context, builder, signature, args), *args)
            return context.get_dummy_value() if value is None else value

        type_callable(write)(lambda context: result_type)
        return write

    return register

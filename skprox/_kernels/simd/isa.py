"""Instruction sets: the only module that knows which CPU the kernels are compiled for.

All SIMD code works on 16 lanes of 32-bit *words*: one AVX-512 register, two of AVX2 or four of
NEON. LLVM translates most operations by itself. For three, each set supplies its own LLVM IR:

============  ===============  ============  =======================
Set           ``bytes``        ``shorts``    ``compress``
============  ===============  ============  =======================
AVX-512 VNNI  ``vpdpbusd``     ``vpdpwssd``  ``vpcompressd``
AVX-VNNI      ``vpdpbusd``     ``vpdpwssd``  ``vpermd`` by table
AVX2          ``vpmaddubsw``   ``vpmaddwd``  ``vpermd`` by table
NEON          ``sdot``         generic       generic
Generic       16-bit multiply  widening      loop over the set bits
============  ===============  ============  =======================

``bytes`` adds to each lane the products of four unsigned query bytes and four signed point bytes.
``shorts`` does so for two pairs of signed 16-bit values. ``compress`` stores selected lanes side
by side.

Overflow
--------
Query bytes must be below 128. Then two products add up to at most ``2 * 127 * 127 = 32258``, and
``vpmaddubsw`` cannot saturate.

AVX2 and the generic set do not widen byte products to 32 bits, which saves every second multiply.
They keep a lane as two 16-bit sums that may wrap around::

    bytes of a word     |  0  |  1  |  2  |  3  |
    sums in its lane    | low half  | high half |

The result is exact if the final value of each sum is below ``2**15`` in magnitude. ``codes``
enforces that on every CPU, so all sets compute the same bits from the same saved codes.

Choosing a set
--------------
LLVM aborts the process on an intrinsic that its target lacks. So the choice follows Numba's
target, which ``NUMBA_CPU_NAME`` and ``NUMBA_CPU_FEATURES`` override, and not the host.
"""

import functools
import re
from collections.abc import Callable
from typing import NamedTuple

import llvmlite.binding
from llvmlite import ir
from numba.core import cgutils
from numba.core.registry import cpu_target

LANES = 16
I8 = ir.IntType(8)
I16 = ir.IntType(16)
I32 = ir.IntType(32)
WORDS = ir.VectorType(I32, LANES)
SHORTS = ir.VectorType(I16, 2 * LANES)  # the same 512 bits

_AVX2_BITS = 256
_AVX2_LANES = 8
_NEON_LANES = 4
_ARM_TRIPLES = ("aarch64", "arm64")
_FIRST_LLVM_WITH_TYPED_VNNI = 22  # earlier versions declare all VNNI operands as words

# (builder, sums, query words, point words) -> new sums
MultiplyAdd = Callable[[ir.IRBuilder, ir.Value, ir.Value, ir.Value], ir.Value]
# (builder, words, bit mask, address); it may write all 16 words from the address on
Compress = Callable[[ir.IRBuilder, ir.Value, ir.Value, ir.Value], None]


# From the bits of a float16 to those of a float32.
_HALF_SHIFT = 23 - 10  # bits of mantissa in each
_HALF_FIELDS = -(2**31) | 0x7FFF << _HALF_SHIFT
_HALF_REBIAS = 2.0 ** (127 - 15)


class InstructionSet(NamedTuple):
    """How one family of CPUs does the steps that LLVM cannot be left to translate."""

    name: str
    features: frozenset[str]  # that the target must have, as LLVM spells them
    n_accumulators: int  # 16-lane sums that fit in registers beside their operands
    sums_in_halves: bool  # whether ``bytes`` keeps a lane as two 16-bit sums
    bytes: MultiplyAdd
    shorts: MultiplyAdd
    compress: Compress


# Helpers for writing LLVM IR.


def call(builder: ir.IRBuilder, name: str, result: ir.Type, *args: ir.Value) -> ir.Value:
    """Call the LLVM intrinsic of this name, whose return type is ``result``."""
    signature = ir.FunctionType(result, [arg.type for arg in args])
    intrinsic = cgutils.get_or_insert_function(builder.module, signature, name)
    return builder.call(intrinsic, args)


def pick(builder: ir.IRBuilder, vector: ir.Value, lanes: range) -> ir.Value:
    """A shorter vector of the given lanes."""
    return builder.shuffle_vector(vector, vector, _shuffle_mask(lanes))


def _shuffle_mask(lanes: range) -> ir.Constant:
    return ir.VectorType(I32, len(lanes))(list(lanes))


def _recast(builder: ir.IRBuilder, vector: ir.Value, element: ir.IntType) -> ir.Value:
    """The same bits, as a vector of another element type."""
    n_bits = vector.type.count * vector.type.element.width
    return builder.bitcast(vector, ir.VectorType(element, n_bits // element.width))


def _store(builder: ir.IRBuilder, vector: ir.Value, address: ir.Value) -> None:
    builder.store(vector, builder.bitcast(address, vector.type.as_pointer()), align=1)


def _by_register(
    builder: ir.IRBuilder, n_lanes: int, operation: Callable[..., ir.Value], *operands: ir.Value
) -> ir.Value:
    """Cut 16-lane operands into registers of ``n_lanes``, apply an operation, join the results."""
    results = []
    for start in range(0, LANES, n_lanes):
        registers = [pick(builder, operand, range(start, start + n_lanes)) for operand in operands]
        results.append(_recast(builder, operation(*registers), I32))
    while len(results) > 1:
        n_lanes *= 2
        concatenation = _shuffle_mask(range(n_lanes))
        pairs = zip(results[::2], results[1::2], strict=True)
        results = [builder.shuffle_vector(left, right, concatenation) for left, right in pairs]
    return results[0]


def _accumulating_step(intrinsic: str, element: ir.IntType, n_lanes: int) -> MultiplyAdd:
    """The step that is one intrinsic of sums and two factors, on each register of ``n_lanes``."""

    def step(builder: ir.IRBuilder, sums: ir.Value, query: ir.Value, points: ir.Value) -> ir.Value:
        def multiply_add(partial: ir.Value, left: ir.Value, right: ir.Value) -> ir.Value:
            left = _recast(builder, left, element)
            right = _recast(builder, right, element)
            return call(builder, intrinsic, partial.type, partial, left, right)

        return _by_register(builder, n_lanes, multiply_add, sums, query, points)

    return step


def _add_in_halves(builder: ir.IRBuilder, left: ir.Value, right: ir.Value) -> ir.Value:
    """Add words as pairs of 16-bit values, with no carry from one half to the other."""
    sums = builder.add(_recast(builder, left, I16), _recast(builder, right, I16))
    return _recast(builder, sums, I32)


# Any CPU.


def _generic_bytes(
    builder: ir.IRBuilder, sums: ir.Value, query: ir.Value, points: ir.Value
) -> ir.Value:
    """Multiply bytes with only shifts and 16-bit multiplies, which every SIMD unit has."""
    one_byte = SHORTS([8] * SHORTS.count)
    query = _recast(builder, query, I16)
    points = _recast(builder, points, I16)
    query_low = builder.lshr(builder.shl(query, one_byte), one_byte)
    points_low = builder.ashr(builder.shl(points, one_byte), one_byte)
    low_products = builder.mul(query_low, points_low)
    high_products = builder.mul(builder.lshr(query, one_byte), builder.ashr(points, one_byte))
    return _add_in_halves(builder, sums, builder.add(low_products, high_products))


def _generic_shorts(
    builder: ir.IRBuilder, sums: ir.Value, query: ir.Value, points: ir.Value
) -> ir.Value:
    """Multiply shorts in the pattern that LLVM turns into a target's pairwise multiply-add."""
    widened = ir.VectorType(I32, SHORTS.count)
    query = builder.sext(_recast(builder, query, I16), widened)
    points = builder.sext(_recast(builder, points, I16), widened)
    products = builder.mul(query, points)
    even = pick(builder, products, range(0, SHORTS.count, 2))
    odd = pick(builder, products, range(1, SHORTS.count, 2))
    return builder.add(sums, builder.add(even, odd))


def _generic_compress(builder: ir.IRBuilder, words: ir.Value, mask: ir.Value, to: ir.Value) -> None:
    """Copy one word for each set bit, the lowest first."""
    source = builder.bitcast(cgutils.alloca_once_value(builder, words), I32.as_pointer())
    remaining_slot = cgutils.alloca_once_value(builder, mask)
    with cgutils.for_range(builder, builder.ctpop(mask)) as loop:
        remaining = builder.load(remaining_slot)
        lane = builder.cttz(remaining, cgutils.true_bit)
        word = builder.load(builder.gep(source, [lane]))
        builder.store(word, builder.gep(to, [loop.index]))
        without_lowest = builder.and_(remaining, builder.sub(remaining, remaining.type(1)))
        builder.store(without_lowest, remaining_slot)


GENERIC = InstructionSet(
    name="generic",
    features=frozenset(),
    n_accumulators=2,
    sums_in_halves=True,
    bytes=_generic_bytes,
    shorts=_generic_shorts,
    compress=_generic_compress,
)


# x86 with AVX-512 VNNI.


def _vnni_step(instruction: str, element: ir.IntType, n_lanes: int) -> MultiplyAdd:
    """The step that is this VNNI instruction, for such factors and registers of ``n_lanes``."""
    # AVX-VNNI has no intrinsics of its own: LLVM encodes these as the target's features allow.
    name = f"llvm.x86.avx512.{instruction}.{n_lanes * I32.width}"
    if llvmlite.binding.llvm_version_info[0] < _FIRST_LLVM_WITH_TYPED_VNNI:
        element = I32
    return _accumulating_step(name, element, n_lanes)


def _avx512_compress(builder: ir.IRBuilder, words: ir.Value, mask: ir.Value, to: ir.Value) -> None:
    flags = builder.bitcast(builder.trunc(mask, I16), ir.VectorType(ir.IntType(1), LANES))
    packed = call(builder, "llvm.x86.avx512.mask.compress.v16i32", WORDS, words, words, flags)
    _store(builder, packed, to)


AVX512_VNNI = InstructionSet(
    name="avx512vnni",
    features=frozenset({"+avx2", "+avx512f", "+avx512bw", "+avx512vnni"}),
    n_accumulators=8,
    sums_in_halves=False,
    bytes=_vnni_step("vpdpbusd", I8, LANES),
    shorts=_vnni_step("vpdpwssd", I16, LANES),
    compress=_avx512_compress,
)


# x86 with AVX2.


def _avx2_step(instruction: str, element: ir.IntType, add: Callable[..., ir.Value]) -> MultiplyAdd:
    """The step that multiplies pairs of elements by this instruction, and then calls ``add``."""
    pair_bits = 2 * element.width
    pair_sums = ir.VectorType(ir.IntType(pair_bits), _AVX2_BITS // pair_bits)

    def step(builder: ir.IRBuilder, sums: ir.Value, query: ir.Value, points: ir.Value) -> ir.Value:
        def multiply(left: ir.Value, right: ir.Value) -> ir.Value:
            left = _recast(builder, left, element)
            right = _recast(builder, right, element)
            return call(builder, f"llvm.x86.avx2.{instruction}", pair_sums, left, right)

        products = _by_register(builder, _AVX2_LANES, multiply, query, points)
        return add(builder, sums, products)

    return step


def _permutation_table(builder: ir.IRBuilder) -> ir.Value:
    """A pointer to 256 orders of 8 lanes. Order ``m`` starts with the lanes that mask ``m`` has."""
    name = "set_bits_first"
    table = builder.module.globals.get(name)
    if table is None:
        orders = bytearray()
        for mask in range(1 << _AVX2_LANES):
            orders.extend(lane for lane in range(_AVX2_LANES) if mask & (1 << lane))
            orders.extend(lane for lane in range(_AVX2_LANES) if not mask & (1 << lane))
        table = cgutils.global_constant(builder, name, cgutils.make_bytearray(orders))
    return builder.bitcast(table, ir.VectorType(I8, _AVX2_LANES).as_pointer())


def _avx2_compress(builder: ir.IRBuilder, words: ir.Value, mask: ir.Value, to: ir.Value) -> None:
    """Permute each register by a table, since a loop over the bits would mispredict its end."""
    orders = _permutation_table(builder)
    for start in range(0, LANES, _AVX2_LANES):
        register = pick(builder, words, range(start, start + _AVX2_LANES))
        register_mask = builder.and_(builder.lshr(mask, mask.type(start)), mask.type(0xFF))
        order = builder.load(builder.gep(orders, [register_mask]), align=1)
        order = builder.zext(order, register.type)
        _store(builder, call(builder, "llvm.x86.avx2.permd", register.type, register, order), to)
        to = builder.gep(to, [builder.ctpop(register_mask)])


AVX2 = InstructionSet(
    name="avx2",
    features=frozenset({"+avx", "+avx2"}),
    n_accumulators=4,
    sums_in_halves=True,
    bytes=_avx2_step("pmadd.ub.sw", I8, _add_in_halves),
    shorts=_avx2_step("pmadd.wd", I16, ir.IRBuilder.add),
    compress=_avx2_compress,
)


# x86 with AVX-VNNI: the same multiply-adds as in AVX-512, on the 16 registers of AVX2.

AVX_VNNI = InstructionSet(
    name="avxvnni",
    features=AVX2.features | {"+avxvnni"},
    # These are 8 registers, and hiding all latency would take 10. But the next size of block takes
    # all 16, so that its sums spill.
    n_accumulators=4,
    sums_in_halves=False,
    bytes=_vnni_step("vpdpbusd", I8, _AVX2_LANES),
    shorts=_vnni_step("vpdpwssd", I16, _AVX2_LANES),
    compress=_avx2_compress,
)


# ARM with the dot product extension.

NEON = InstructionSet(
    name="neon",
    features=frozenset({"+dotprod"}),
    n_accumulators=4,
    sums_in_halves=False,
    # This multiplies signed bytes, which query bytes below 128 also are.
    bytes=_accumulating_step("llvm.aarch64.neon.sdot.v4i32.v16i8", I8, _NEON_LANES),
    shorts=_generic_shorts,
    compress=_generic_compress,
)


# Choosing a set.

distrusted: set[str] = set()  # names of sets that failed ``products.self_test`` in this process


def chosen() -> InstructionSet:
    """The set that kernels are compiled for."""
    triple, features = _target()
    return best_for(triple, features)


def best_for(triple: str, features: str) -> InstructionSet:
    """The fastest trusted set for an LLVM target triple and its comma-separated features."""
    present = set(features.split(","))
    fastest_first = []
    if triple.startswith("x86_64"):
        fastest_first = [AVX512_VNNI, AVX_VNNI, AVX2]
    elif triple.startswith(_ARM_TRIPLES):
        fastest_first = [NEON]
        if "apple" in triple:  # LLVM lists no features there, but every such CPU has this one
            present.add("+dotprod")
    for candidate in fastest_first:
        if candidate.features <= present and candidate.name not in distrusted:
            return candidate
    return GENERIC


def halves_as_floats(builder: ir.IRBuilder, bits: ir.Value) -> ir.Value:
    """The float32 values of 16 finite float16 values, which come as 16-bit integers."""
    floats = ir.VectorType(ir.FloatType(), LANES)
    triple, features = _target()
    if "+f16c" in features.split(",") or triple.startswith(_ARM_TRIPLES):
        return builder.fpext(builder.bitcast(bits, ir.VectorType(ir.HalfType(), LANES)), floats)

    # Elsewhere LLVM would call a library that is not linked. Move the sign, the exponent and the
    # mantissa to their places, and multiply by the difference of the two exponents' biases.
    shifted = builder.shl(builder.sext(bits, WORDS), WORDS([_HALF_SHIFT] * LANES))
    moved = builder.and_(shifted, WORDS([_HALF_FIELDS] * LANES))
    return builder.fmul(builder.bitcast(moved, floats), floats([_HALF_REBIAS] * LANES))


def prefetch_level() -> int:
    """The cache that a prefetch should fill: L1 or L2.

    Intel's cores can await only a dozen or so lines for L1, and more for L2. AMD's can await many
    for L1, and Zen 5 reranks more quickly from there. Only AMD has SSE4a.
    """
    _, features = _target()
    return 1 if "+sse4a" in features.split(",") else 2


@functools.cache
def _target() -> tuple[str, str]:
    """The triple and the features of Numba's target. Both are empty for the generic CPU."""
    triple, cpu, features = cpu_target.target_context.codegen().magic_tuple()
    if cpu == "generic" and not features:
        return "", ""
    if triple.startswith(_ARM_TRIPLES) and _has_dot_products(triple, cpu, features):
        features += ",+dotprod"
    return triple, features


_SUM_OF_BYTE_PRODUCTS = """
declare i32 @llvm.vector.reduce.add.v16i32(<16 x i32>)

define i32 @probe(<16 x i8> %left, <16 x i8> %right) {
  %wide_left = sext <16 x i8> %left to <16 x i32>
  %wide_right = sext <16 x i8> %right to <16 x i32>
  %products = mul <16 x i32> %wide_left, %wide_right
  %sum = call i32 @llvm.vector.reduce.add.v16i32(<16 x i32> %products)
  ret i32 %sum
}
"""


def _has_dot_products(triple: str, cpu: str, features: str) -> bool:
    """Whether this ARM target has NEON's ``sdot`` instruction.

    On Linux, LLVM lists few of the host's features, and infers the others from the CPU's name.
    Trying the intrinsic could abort the process. So this compiles a plain sum of byte products,
    and looks whether LLVM picks the instruction by itself.
    """
    llvmlite.binding.initialize_all_targets()
    llvmlite.binding.initialize_all_asmprinters()
    try:
        target = llvmlite.binding.Target.from_triple(triple)
    except RuntimeError:  # this build of LLVM lacks the architecture
        return False
    machine = target.create_target_machine(cpu=cpu, features=features)
    assembly = machine.emit_assembly(llvmlite.binding.parse_assembly(_SUM_OF_BYTE_PRODUCTS))
    return re.search(r"\bsdot(\.4s)?\s+v", assembly) is not None

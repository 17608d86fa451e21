"""The only module that knows instruction sets.

Each set supplies two multiply-add steps over 16 lanes of 32 bits:

``bytes``
    Per lane, four unsigned query bytes below 128 times four signed point bytes. Seven bits keep
    AVX2's byte multiply from saturating. Sets that *wrap* hold a lane as two 16-bit sums, one for
    bytes 0 and 1 and one for bytes 2 and 3, which saves every second multiply. That is exact
    while the true value of each sum stays below ``2**15``, which ``codes`` enforces for all sets.
``shorts``
    Per lane, two signed 16-bit values times two others.

LLVM aborts the process on an intrinsic that its target lacks, so the choice follows Numba's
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
I8, I16, I32 = ir.IntType(8), ir.IntType(16), ir.IntType(32)
WORDS, SHORTS = ir.VectorType(I32, LANES), ir.VectorType(I16, 2 * LANES)

Step = Callable[[ir.IRBuilder, ir.Value, ir.Value, ir.Value], ir.Value]
Compress = Callable[[ir.IRBuilder, ir.Value, ir.Value, ir.Value], None]


class InstructionSet(NamedTuple):
    name: str
    features: frozenset[str]
    accumulators: int  # 16-lane sums that fit in registers beside their operands
    wraps: bool
    bytes: Step  # (builder, total, query, points) -> total
    shorts: Step
    compress: Compress  # (builder, words, bits, address); see ``lanes.store_chosen``


def call(builder: ir.IRBuilder, name: str, result: ir.Type, *args: ir.Value) -> ir.Value:
    """Call an LLVM intrinsic."""
    signature = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


def pick(builder: ir.IRBuilder, vector: ir.Value, lanes: range) -> ir.Value:
    """The given lanes of a vector."""
    return builder.shuffle_vector(vector, vector, ir.VectorType(I32, len(lanes))(list(lanes)))


def _recast(builder: ir.IRBuilder, vector: ir.Value, element: ir.IntType) -> ir.Value:
    bits = vector.type.count * vector.type.element.width
    return builder.bitcast(vector, ir.VectorType(element, bits // element.width))


def _in_registers(
    builder: ir.IRBuilder, lanes: int, operation: Callable[..., ir.Value], *operands: ir.Value
) -> ir.Value:
    """Apply an operation on registers of ``lanes`` lanes across whole 16-lane values."""
    parts = []
    for start in range(0, LANES, lanes):
        pieces = [pick(builder, operand, range(start, start + lanes)) for operand in operands]
        parts.append(_recast(builder, operation(*pieces), I32))
    while len(parts) > 1:
        lanes *= 2
        both = ir.VectorType(I32, lanes)(list(range(lanes)))
        parts = [builder.shuffle_vector(*parts[i : i + 2], both) for i in range(0, len(parts), 2)]
    return parts[0]


def _add_shorts(builder: ir.IRBuilder, left: ir.Value, right: ir.Value) -> ir.Value:
    total = builder.add(_recast(builder, left, I16), _recast(builder, right, I16))
    return _recast(builder, total, I32)


def _vnni(name: str, element: ir.IntType) -> Step:
    # LLVM 22 retyped these operands from 32-bit lanes to their true elements.
    operand = element if llvmlite.binding.llvm_version_info[0] >= 22 else I32

    def step(builder: ir.IRBuilder, total: ir.Value, *factors: ir.Value) -> ir.Value:
        operands = [_recast(builder, factor, operand) for factor in factors]
        return call(builder, f"llvm.x86.avx512.{name}.512", WORDS, total, *operands)

    return step


def _store(builder: ir.IRBuilder, vector: ir.Value, address: ir.Value) -> None:
    builder.store(vector, builder.bitcast(address, vector.type.as_pointer()), align=1)


def _avx512_compress(builder: ir.IRBuilder, words: ir.Value, bits: ir.Value, to: ir.Value) -> None:
    keep = builder.bitcast(builder.trunc(bits, I16), ir.VectorType(ir.IntType(1), LANES))
    name = "llvm.x86.avx512.mask.compress.v16i32"
    _store(builder, call(builder, name, WORDS, words, words, keep), to)


def _avx2_compress(builder: ir.IRBuilder, words: ir.Value, bits: ir.Value, to: ir.Value) -> None:
    """Permute each half by a table, since a loop over the bits would mispredict its end."""
    table = builder.module.globals.get("set_bits_first")
    if table is None:
        orders = bytes(
            lane for keep in range(256) for lane in sorted(range(8), key=lambda i: ~keep >> i & 1)
        )
        table = cgutils.global_constant(builder, "set_bits_first", cgutils.make_bytearray(orders))
    orders_at = builder.bitcast(table, ir.VectorType(I8, 8).as_pointer())
    for start in 0, 8:
        half = pick(builder, words, range(start, start + 8))
        keep = builder.and_(builder.lshr(bits, bits.type(start)), bits.type(255))
        order = builder.zext(builder.load(builder.gep(orders_at, [keep]), align=1), half.type)
        _store(builder, call(builder, "llvm.x86.avx2.permd", half.type, half, order), to)
        to = builder.gep(to, [builder.ctpop(keep)])


def _generic_compress(builder: ir.IRBuilder, words: ir.Value, bits: ir.Value, to: ir.Value) -> None:
    source = builder.bitcast(cgutils.alloca_once_value(builder, words), I32.as_pointer())
    left = cgutils.alloca_once_value(builder, bits)
    with cgutils.for_range(builder, builder.ctpop(bits)) as loop:
        rest = builder.load(left)
        word = builder.load(builder.gep(source, [builder.cttz(rest, cgutils.true_bit)]))
        builder.store(word, builder.gep(to, [loop.index]))
        builder.store(builder.and_(rest, builder.sub(rest, rest.type(1))), left)


def _avx2(name: str, element: ir.IntType, add: Callable[..., ir.Value]) -> Step:
    result = ir.VectorType(ir.IntType(2 * element.width), 128 // element.width)

    def step(builder: ir.IRBuilder, total: ir.Value, *factors: ir.Value) -> ir.Value:
        def multiply(*halves: ir.Value) -> ir.Value:
            operands = [_recast(builder, half, element) for half in halves]
            return call(builder, f"llvm.x86.avx2.{name}", result, *operands)

        return add(builder, total, _in_registers(builder, 8, multiply, *factors))

    return step


def _neon_bytes(builder: ir.IRBuilder, *operands: ir.Value) -> ir.Value:
    def sdot(total: ir.Value, *factors: ir.Value) -> ir.Value:
        signed = [_recast(builder, factor, I8) for factor in factors]
        return call(builder, "llvm.aarch64.neon.sdot.v4i32.v16i8", total.type, total, *signed)

    return _in_registers(builder, 4, sdot, *operands)


def _generic_bytes(
    builder: ir.IRBuilder, total: ir.Value, query: ir.Value, points: ir.Value
) -> ir.Value:
    """Shifts and 16-bit multiplies only, which every vector unit has."""
    eight = SHORTS([8] * 2 * LANES)
    query, points = _recast(builder, query, I16), _recast(builder, points, I16)
    low = builder.mul(
        builder.lshr(builder.shl(query, eight), eight),
        builder.ashr(builder.shl(points, eight), eight),
    )
    high = builder.mul(builder.lshr(query, eight), builder.ashr(points, eight))
    return _add_shorts(builder, total, builder.add(low, high))


def _generic_shorts(builder: ir.IRBuilder, total: ir.Value, *factors: ir.Value) -> ir.Value:
    """Written as the pattern from which LLVM makes a target's pairwise multiply-add."""
    wide = ir.VectorType(I32, 2 * LANES)
    products = builder.mul(*(builder.sext(_recast(builder, f, I16), wide) for f in factors))
    even, odd = (pick(builder, products, range(start, 2 * LANES, 2)) for start in (0, 1))
    return builder.add(total, builder.add(even, odd))


VNNI = InstructionSet(
    name="avx512vnni",
    features=frozenset({"+avx2", "+avx512f", "+avx512bw", "+avx512vnni"}),
    accumulators=8,
    wraps=False,
    bytes=_vnni("vpdpbusd", I8),
    shorts=_vnni("vpdpwssd", I16),
    compress=_avx512_compress,
)
AVX2 = InstructionSet(
    name="avx2",
    features=frozenset({"+avx", "+avx2"}),
    accumulators=4,
    wraps=True,
    bytes=_avx2("pmadd.ub.sw", I8, _add_shorts),
    shorts=_avx2("pmadd.wd", I16, ir.IRBuilder.add),
    compress=_avx2_compress,
)
NEON = InstructionSet(
    name="neon",
    features=frozenset({"+dotprod"}),
    accumulators=4,
    wraps=False,
    bytes=_neon_bytes,
    shorts=_generic_shorts,
    compress=_generic_compress,
)
GENERIC = InstructionSet(
    name="generic",
    features=frozenset(),
    accumulators=2,
    wraps=True,
    bytes=_generic_bytes,
    shorts=_generic_shorts,
    compress=_generic_compress,
)

distrusted: set[str] = set()  # sets that failed their self-test in this process


def best_for(triple: str, features: str) -> InstructionSet:
    """The fastest trusted set that a target is known to have."""
    present = set(features.split(","))
    candidates: tuple[InstructionSet, ...] = ()
    if triple.startswith("x86_64"):
        candidates = (VNNI, AVX2)
    elif triple.startswith(("aarch64", "arm64")):
        candidates = (NEON,)
        if "apple" in triple:  # LLVM lists no features there, but every such CPU has this one
            present.add("+dotprod")
    usable = (s for s in candidates if s.features <= present and s.name not in distrusted)
    return next(usable, GENERIC)


@functools.cache
def _target() -> tuple[str, str]:
    triple, name, features = cpu_target.target_context.codegen().magic_tuple()
    if name == "generic" and not features:
        return "", ""
    if triple.startswith(("aarch64", "arm64")) and _has_dot_products(triple, name, features):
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
    """Whether LLVM uses NEON's dot product of its own accord on this ARM target.

    On Linux it lists few of the host's features, and infers the others from the CPU's name. Plain
    code that it may turn into the instruction is the one way to ask that cannot abort.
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


def chosen() -> InstructionSet:
    """The set that kernels are compiled for."""
    return best_for(*_target())

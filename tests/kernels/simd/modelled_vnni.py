"""Make this process use the AVX-VNNI set on a CPU that only has AVX2.

qemu lacks the two instructions, so plain LLVM IR takes the place of their intrinsics. That tests
all that surrounds them, but neither their encoding nor the hardware.
"""

import functools

from llvmlite import ir

from skprox._kernels.simd import isa
from tests.kernels.simd.assembly import TARGETS

# Each lane gains the products of the factors in it, without saturation. These are their type, and
# how the first one is widened. The second one is always signed.
INTRINSICS = {
    "llvm.x86.avx512.vpdpbusd.256": (isa.I8, ir.IRBuilder.zext),
    "llvm.x86.avx512.vpdpwssd.256": (isa.I16, ir.IRBuilder.sext),
}


def call_or_model(call, builder, name, result, *arguments):
    if name not in INTRINSICS:
        return call(builder, name, result, *arguments)
    element, widen_first = INTRINSICS[name]
    sums, first, second = arguments
    n_per_lane = isa.I32.width // element.width
    n_factors = n_per_lane * result.count
    factors = ir.VectorType(element, n_factors)
    widened = ir.VectorType(isa.I32, n_factors)
    first = widen_first(builder, builder.bitcast(first, factors), widened)
    second = builder.sext(builder.bitcast(second, factors), widened)
    products = builder.mul(first, second)
    for start in range(n_per_lane):
        sums = builder.add(sums, isa.pick(builder, products, range(start, n_factors, n_per_lane)))
    return sums


def install():
    """Call this before any kernel runs, with a cache that no real AVX-VNNI target reads."""
    isa.call = functools.partial(call_or_model, isa.call)
    isa._target = lambda: TARGETS["avxvnni"]

"""Print the assembly of each target's own instructions, whether or not it can run here."""

import json
from types import SimpleNamespace
from unittest import mock

from llvmlite import binding, ir
from numba import types
from numba.core.registry import cpu_target

from skprox._kernels.simd import isa
from skprox._kernels.simd.lanes import Emitter
from skprox._kernels.simd.products import Product

X86, ARM = "x86_64-unknown-linux-gnu", "aarch64-unknown-linux-gnu"
TARGETS = {
    "vnni": (X86, "+avx,+avx2,+avx512f,+avx512bw,+avx512vnni"),
    "avx2": (X86, "+avx,+avx2"),
    "sse2": (X86, "+sse2"),
    "dotprod": (ARM, "+neon,+dotprod"),
    "armv8": (ARM, "+neon"),
}


def product_module(instructions, of_bytes):
    """``multiply(tiles, height, count, queries, n_queries, out)``; out is (tiles, 4, 16)."""
    module, size, words = ir.Module(), ir.IntType(64), isa.I32.as_pointer()
    signature = ir.FunctionType(ir.VoidType(), [words, size, size, words, size, words])
    function = ir.Function(module, signature, "multiply")
    tiles, height, count, queries, n_queries, out = function.args
    builder = ir.IRBuilder(function.append_basic_block())
    emit = Emitter(cpu_target.target_context, builder, types.none())

    def deliver(query, column, sums):
        place = builder.add(builder.mul(column, size(4)), size(query))
        builder.store(sums, emit.lanes_at(SimpleNamespace(data=out), place), align=4)

    shape = builder.insert_value(ir.ArrayType(size, 3)(None), height, 1)
    factors = SimpleNamespace(data=tiles, shape=shape), SimpleNamespace(data=queries)
    with mock.patch.object(isa, "chosen", return_value=instructions):
        Product(emit, of_bytes, *factors, deliver).run(size(0), count, n_queries)
    return finished(builder)


def compress_module(instructions):
    signature = ir.FunctionType(ir.VoidType(), [isa.WORDS, ir.IntType(64), isa.I32.as_pointer()])
    function = ir.Function(ir.Module(), signature, "keep")
    builder = ir.IRBuilder(function.append_basic_block())
    instructions.compress(builder, *function.args)
    return finished(builder)


def finished(builder):
    builder.ret_void()
    module = binding.parse_assembly(str(builder.module))
    module.verify()
    return module


def main():
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    report = {}
    for name, (triple, features) in TARGETS.items():
        try:
            target = binding.Target.from_triple(triple)
        except RuntimeError:  # this build of LLVM lacks the architecture
            continue
        machine = target.create_target_machine(features=features)
        instructions = isa.best_for(triple, features)
        products = [product_module(instructions, of_bytes) for of_bytes in (True, False)]
        report[name] = list(map(machine.emit_assembly, [*products, compress_module(instructions)]))
    print(json.dumps(report))


if __name__ == "__main__":
    main()

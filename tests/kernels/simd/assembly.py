"""A script that prints, as JSON, the assembly of each instruction set's three steps.

It only compiles, so it also covers the targets that cannot run on this machine.
"""

import json
from types import SimpleNamespace
from unittest import mock

from llvmlite import binding, ir
from numba import types
from numba.core.registry import cpu_target

from skprox._kernels.simd import isa
from skprox._kernels.simd.emitter import Emitter
from skprox._kernels.simd.products import QUERIES_AT_ONCE, Product

X86 = "x86_64-unknown-linux-gnu"
ARM = "aarch64-unknown-linux-gnu"
TARGETS = {
    "avx512vnni": (X86, "+avx,+avx2,+avx512f,+avx512bw,+avx512vnni"),
    "avxvnni": (X86, "+avx,+avx2,+avxvnni"),
    "avx2": (X86, "+avx,+avx2"),
    "sse2": (X86, "+sse2"),
    "dotprod": (ARM, "+neon,+dotprod"),
    "armv8": (ARM, "+neon"),
}


def product_module(instructions, of_bytes):
    """An LLVM module that holds only the tile product, on plain pointers.

    Its function is ``multiply(tiles, rows_per_tile, n_tiles, queries, n_queries, out)``, where
    ``out`` has the shape (tiles, 4, 16).
    """
    intp = ir.IntType(64)
    pointer = isa.I32.as_pointer()
    signature = ir.FunctionType(ir.VoidType(), [pointer, intp, intp, pointer, intp, pointer])
    function = ir.Function(ir.Module(), signature, "multiply")
    tiles, rows_per_tile, n_tiles, queries, n_queries, out = function.args
    builder = ir.IRBuilder(function.append_basic_block())
    emit = Emitter(cpu_target.target_context, builder, types.none(), arguments=())

    # Stand-ins for Numba's arrays, with the attributes that ``Product`` reads.
    shape = builder.insert_value(ir.ArrayType(intp, 3)(None), rows_per_tile, 1)
    tiles = SimpleNamespace(data=tiles, shape=shape)
    queries = SimpleNamespace(data=queries)
    out = SimpleNamespace(data=out)

    def store(query, tile, products):
        place = builder.add(builder.mul(tile, intp(QUERIES_AT_ONCE)), intp(query))
        emit.store_vector(out, place, products)

    with mock.patch.object(isa, "chosen", return_value=instructions):
        Product(emit, tiles, queries, store, of_bytes=of_bytes).run(intp(0), n_tiles, n_queries)
    return finished(builder)


def compress_module(instructions):
    """An LLVM module that holds only the compress-store, as ``keep(words, mask, address)``."""
    signature = ir.FunctionType(ir.VoidType(), [isa.WORDS, ir.IntType(64), isa.I32.as_pointer()])
    function = ir.Function(ir.Module(), signature, "keep")
    builder = ir.IRBuilder(function.append_basic_block())
    instructions.compress(builder, *function.args)
    return finished(builder)


def finished(builder):
    """End the builder's function, and return its module, parsed and verified."""
    builder.ret_void()
    module = binding.parse_assembly(str(builder.module))
    module.verify()
    return module


def optimised_assembly(machine, module):
    """A module's assembly, after the passes that move its variables into registers."""
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    options = binding.create_pipeline_tuning_options(speed_level=2)
    options.loop_unrolling = False  # as for kernels
    passes = binding.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    return machine.emit_assembly(module)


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
        report[name] = {
            "bytes": optimised_assembly(machine, product_module(instructions, of_bytes=True)),
            "shorts": optimised_assembly(machine, product_module(instructions, of_bytes=False)),
            "compress": optimised_assembly(machine, compress_module(instructions)),
        }
    print(json.dumps(report))


if __name__ == "__main__":
    main()

"""What kernels are written with: SIMD vectors, instruction sets, and the compile cache.

============  ====================================================================================
``lanes``     The operations on 16-lane vectors that kernels call. Start here.
``products``  The register-blocked integer matrix product behind the scan and the projection.
``emitter``   How such an operation is defined: the Numba type, and helpers that write LLVM IR.
``isa``       The few steps that differ between AVX-512 VNNI, AVX-VNNI, AVX2, NEON and other CPUs.
``jit``       The ``@kernel``, ``@shared`` and ``@inline`` decorators.
``compiler``  A short route through Numba, from a kernel's bytecode to its machine code.
``cache``     The files that keep that machine code.
``notice``    The line that tells a waiting person about a compilation.
``sources``   Which source files a cached kernel depends on.
============  ====================================================================================
"""

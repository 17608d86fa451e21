"""A short route through Numba, which compiles kernels in a fraction of the time.

Numba's usual route serves any Python function: it counts references, compiles each helper to
machine code before it inlines it, and passes an array as seven or more scalars. Kernels need none
of that. They remain plain Numba functions, with Numba's types and arithmetic. Only an index that
is computed must not be negative: it is then out of bounds, and does not count from the end.

=============  ===================================================================================
``pipeline``   The steps from a kernel's bytecode to its machine code. Start here.
``inference``  From bytecode to Numba's typed IR.
``lowering``   From that to LLVM IR.
``ranges``     The LLVM IR of loops.
``calls``      How arguments are passed, from Python and between compiled functions.
=============  ===================================================================================

This rests on Numba's internals. ``jit`` imports it only under the versions with which it was
tested, and otherwise takes the usual route. It changes nothing for other users of Numba.
"""

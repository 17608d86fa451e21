"""The Numba kernels that several methods share: arrays in, arrays out.

A query of the IVF index passes through them in this order:

==============  ==================================================================================
``projection``  Maps rows to a few coordinates, with an integer matrix product.
``codes``       Quantizes residuals to bytes, and defines the layout of the inverted lists.
``probes``      Sorts the pairs of a query and a list that it probes, by list.
``scan``        Goes through the probed lists, four queries at a time.
``scores``      Turns the products of codes into estimated squared distances.
``selection``   Keeps each query's best candidates.
``distances``   Measures their true distances, with ``norms`` for the other metrics.
``answers``     Orders them by those.
``doubt``       Tells whether a query should search again.
==============  ==================================================================================

``hashing`` holds the LSH families, and ``simd`` the vector type and the compiler settings that
all kernels are written with. A kernel that has only one user lives beside that user.

Every kernel follows three rules:

* It checks no bounds and allocates nothing. Its caller passes C-contiguous arrays of the stated
  shapes, including the output and the scratch space.
* Its inputs are read-only views. Numba compiles writable and read-only arrays apart, so a
  memory-mapped model would otherwise need a second compilation.
* It never reorders or fuses floating-point operations, so all CPUs compute the same bits.
"""

"""What kernels are written with: SIMD vectors, instruction sets, and the compile cache."""

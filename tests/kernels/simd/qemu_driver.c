/* Runs one kernel for qemu.py, as often as it is asked to.

   First it writes the address of its memory. Each request is then a size and so many bytes, which
   go to that memory. The reply is the same bytes after the kernel has run on them. */

#include <math.h>
#include <stdint.h>
#include <stdio.h>

#define CAPACITY (1 << 28)

static _Alignas(4096) char memory[CAPACITY];

/* The linker makes this the entry point of the kernel. It returns 0 unless the kernel raises. */
int run_kernel(char *memory);

/* What kernels need of Numba's helper library. */
double numba_frexp(double value, int *exponent) { return frexp(value, exponent); }
double numba_ldexp(double value, int exponent) { return ldexp(value, exponent); }

int main(void) {
    uint64_t address = (uint64_t)memory;
    uint64_t size;
    fwrite(&address, sizeof address, 1, stdout);
    fflush(stdout);
    while (fread(&size, sizeof size, 1, stdin)) {
        if (size > CAPACITY || !fread(memory, size, 1, stdin) || run_kernel(memory))
            return 1;
        fwrite(memory, size, 1, stdout);
        fflush(stdout);
    }
    return 0;
}

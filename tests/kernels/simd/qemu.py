"""Make every kernel of this process run as aarch64 machine code, under qemu.

Kernels go through skprox's own compiler, for an ARM target. Each is linked with ``qemu_driver.c``
to a program of its own. A call sends that program one block of memory, and copies the arrays back
from its reply::

    | arguments, as Numba lays them out | result | the data of all arrays |

Python, NumPy and BLAS still run on the host. Only one thread may call kernels, since a reply
overwrites whole arrays.
"""

import copy
import ctypes
import functools
import importlib
import shutil
import struct
import subprocess
from pathlib import Path

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.registry import CPUDispatcher, cpu_target
from numba.np.numpy_support import as_dtype

from skprox._kernels.simd.cache import KernelCache
from skprox._kernels.simd.compiler import calls, lowering, pipeline
from skprox._kernels.simd.emitter import load_in_place
from skprox._kernels.simd.isa import I32
from tests.kernels.simd.assembly import ARM

QEMU = "qemu-aarch64"
COMPILER = "aarch64-linux-gnu-gcc"
DRIVER = Path(__file__).with_name("qemu_driver.c")
WORD = struct.Struct("<Q")
CACHE_LINE = 64
N_FIELDS_BEFORE_SHAPE = 5  # of an array in Numba: meminfo, parent, nitems, itemsize and data


def is_installed():
    return all(map(shutil.which, [QEMU, COMPILER]))


# The block of memory.


def frame_type(descriptor):
    """The Numba type of a block's head: the arguments, and then the result."""
    result = types.intp if descriptor.restype == types.none else descriptor.restype
    return types.Tuple([*descriptor.argtypes, result])


def layout(numba_type):
    """The dtype that has the same layout in memory as a value of this type."""
    if isinstance(numba_type, types.Array):
        return layout(types.UniTuple(types.intp, N_FIELDS_BEFORE_SHAPE + 2 * numba_type.ndim))
    if isinstance(numba_type, types.BaseTuple):
        return np.dtype([("", layout(item)) for item in numba_type], align=True)
    return as_dtype(numba_type)


def arrays_in(value):
    if isinstance(value, tuple):
        return [array for item in value for array in arrays_in(item)]
    return [value] if isinstance(value, np.ndarray) else []


def place(arrays, first_offset):
    """The offset in a block for the address of each array, and the size of that block.

    Arrays that overlap on the host do so in the block too.
    """
    offsets = {}
    size = first_offset
    shift = 0
    reach = 0  # the address at which the arrays so far end
    for array in sorted(arrays, key=lambda array: array.ctypes.data):
        assert array.flags.forc, "only contiguous arrays can be sent"
        address = array.ctypes.data
        if address >= reach:
            shift = size - address
            shift += -shift % CACHE_LINE  # which keeps the alignment
        offsets[address] = address + shift
        reach = max(reach, address + array.nbytes)
        size = reach + shift
    return offsets, size


class Program:
    """Stands in for the entry point of a kernel. It is linked and started on the first call."""

    def __init__(self, toolchain, descriptor):
        self.toolchain = toolchain
        self.descriptor = descriptor

    @functools.cached_property
    def _started(self):
        process = self.toolchain.start(self.descriptor.llvm_cpython_wrapper_name)
        (address,) = WORD.unpack(process.stdout.read(WORD.size))
        return process, address

    def __call__(self, *arguments):
        process, block_address = self._started
        frame = layout(frame_type(self.descriptor))
        arrays = arrays_in(arguments)
        offsets, size = place(arrays, frame.itemsize)

        def as_fields(value):
            if isinstance(value, np.ndarray):
                data = block_address + offsets[value.ctypes.data]
                return 0, 0, value.size, value.itemsize, data, *value.shape, *value.strides
            return tuple(map(as_fields, value)) if isinstance(value, tuple) else value

        block = np.zeros(size, np.uint8)
        head = block[: frame.itemsize].view(frame)
        head[0] = (*as_fields(arguments), 0)
        copies = [(array, block.ctypes.data + offsets[array.ctypes.data]) for array in arrays]
        for array, address in copies:
            ctypes.memmove(address, array.ctypes.data, array.nbytes)

        process.stdin.write(WORD.pack(size) + block.tobytes())
        process.stdin.flush()
        assert process.stdout.readinto(block) == size, f"{self.descriptor.qualname} failed"

        for array, address in copies:
            if array.flags.writeable:
                ctypes.memmove(array.ctypes.data, address, array.nbytes)
        return None if self.descriptor.restype == types.none else head.item()[-1]


# Compiling for ARM.


def write_entry_point(context, module, descriptor):
    """Write the driver's ``run_kernel``, under the name of the entry point for Python."""
    frame = context.get_value_type(frame_type(descriptor))
    signature = ir.FunctionType(I32, [frame.as_pointer()])
    function = ir.Function(module, signature, descriptor.llvm_cpython_wrapper_name)
    builder = ir.IRBuilder(function.append_basic_block())
    *places, result_place = [
        cgutils.gep_inbounds(builder, function.args[0], 0, position)
        for position in range(len(descriptor.argtypes) + 1)
    ]
    arguments = [load_in_place(builder, place) for place in places]
    kernel = calls.declare(context, module, descriptor, calls.symbol(descriptor))
    status, result = calls.call(context, builder, kernel, descriptor, arguments)
    if descriptor.restype != types.none:
        builder.store(result, result_place)
    builder.ret(builder.zext(status.is_error, I32))


def symbol_of_kernel(module, name, argument_types):
    """Stands in for ``publish_kernel``, as here it is the linker that finds a callee."""
    kernel = getattr(importlib.import_module(module), name)
    return calls.symbol(kernel.overloads[argument_types].fndesc)


class Toolchain:
    """Makes object files for one ARM CPU in a folder, and runs programs that are made of them."""

    def __init__(self, cpu, folder):
        binding.initialize_all_targets()
        binding.initialize_all_asmprinters()
        target = binding.Target.from_triple(ARM)
        self.machine = target.create_target_machine(cpu=cpu, opt=3, codemodel="small", reloc="pic")
        self.cpu = cpu
        self.folder = folder
        self.objects = [folder / "driver.o"]
        subprocess.run([COMPILER, "-c", DRIVER, "-o", self.objects[0]], check=True)

    def add(self, module):
        path = self.folder / f"{len(self.objects)}.o"
        path.write_bytes(self.machine.emit_object(module))
        self.objects.append(path)

    def start(self, entry_point):
        """Link all objects so far, which include the kernel's callees, and run the program.

        It ends when this process does, and so closes its input.
        """
        program = self.folder / f"program{len(list(self.folder.iterdir()))}"
        options = ["-static", "-lm", f"-Wl,--defsym=run_kernel={entry_point}"]
        subprocess.run([COMPILER, *self.objects, *options, "-o", program], check=True)
        command = [QEMU, "-cpu", self.cpu, program]
        return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)


def install(cpu, folder):
    """Send all kernels to this CPU, which LLVM and qemu must both know. Call it before any runs."""
    toolchain = Toolchain(cpu, folder)
    context = cpu_target.target_context
    arm_codegen = copy.copy(context.codegen())
    arm_codegen._tm = toolchain.machine  # by whose costs the IR is optimised

    class Library(pipeline._Library):
        def __init__(self, codegen, name):
            super().__init__(arm_codegen, name)

        def _optimize_final_module(self):
            self._final_module.triple = ARM
            self._final_module.data_layout = str(toolchain.machine.target_data)
            super()._optimize_final_module()

        def _finalize_final_module(self):
            toolchain.add(self._final_module)
            self._finalized = True

    def get_executable(context, library, descriptor, environment):
        library.finalize()
        return Program(toolchain, descriptor)

    def call(kernel, *arguments):
        return kernel.compile(tuple(map(numba.typeof, arguments)))(*arguments)

    type(arm_codegen).magic_tuple = lambda codegen: (ARM, cpu, "")  # from which ``isa`` chooses
    type(context).get_executable = get_executable
    pipeline._Library = Library
    pipeline.KernelCompiler.write_entry_point = staticmethod(write_entry_point)
    pipeline.SharedCompiler.write_entry_point = staticmethod(lambda *_: None)
    lowering.publish_kernel = symbol_of_kernel
    # Numba's dispatcher and our cache only take machine code of the host.
    CPUDispatcher._insert = lambda *_: None
    CPUDispatcher.__call__ = call
    KernelCache.load_overload = lambda *_: None
    KernelCache.save_overload = lambda *_: None

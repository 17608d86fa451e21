"""The steps from a kernel's bytecode to its machine code: infer, lower, optimise once, generate."""

import contextlib
import functools
import gc
from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, compile_result
from numba.core.targetconfig import ConfigStack
from numba.core.typing import signature

from . import calls
from .inference import typed
from .lowering import Lowering, publish_kernel

_OPTIMISATION_LEVEL = 2  # 3 takes longer, and makes no kernel quicker


@contextlib.contextmanager
def _without_collections() -> Iterator[None]:
    """Pause the garbage collector, which the many objects of IR would send over the whole heap."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class KernelCompiler(CompilerBase):
    """The ``pipeline_class`` of kernels."""

    write_entry_point = staticmethod(calls.write_entry_point)

    @_without_collections()
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        state = self.state
        context = state.targetctx
        library = _Library(context.codegen(), function.__qualname__)
        with ConfigStack().enter(state.flags.copy()), context.push_code_library(library):
            kernel = typed(function, tuple(state.args))
            descriptor = kernel.descriptor
            lowering = Lowering(context, library, kernel, is_kernel=True)
            lowering.lower()
            module = library.create_ir_module("entry point")
            self.write_entry_point(lowering.context, module, descriptor)
            library.add_ir_module(module)
            entry_point = context.get_executable(library, descriptor, lowering.env)
        context.insert_user_function(entry_point, descriptor, [library])
        return compile_result(
            typing_context=state.typingctx,
            target_context=context,
            entry_point=entry_point,
            library=library,
            signature=signature(descriptor.restype, *state.args),
            objectmode=False,
            lifted=(),
            fndesc=descriptor,
            environment=lowering.env,
            metadata=state.metadata,
            # These run before the kernel is loaded from the cache.
            reload_init=[functools.partial(publish_kernel, *k) for k in library.called_kernels],
        )


class SharedCompiler(KernelCompiler):
    """The ``pipeline_class`` of shared steps, which need no code that unpacks Python's objects."""

    write_entry_point = staticmethod(calls.write_refusal)


class _Library(JITCodeLibrary):
    """The LLVM IR of one kernel and its helpers, which is optimised once and as a whole."""

    def __init__(self, codegen: Any, name: str) -> None:
        super().__init__(codegen, name)
        self.enable_object_caching()
        self.helpers: set[str] = set()  # by their names in LLVM
        self.called_kernels: set[tuple[Any, ...]] = set()  # as arguments of ``publish_kernel``

    def _optimize_functions(self, module: Any) -> None:
        """Nothing: the passes over the whole module include these."""

    def _optimize_final_module(self) -> None:
        module = self._final_module
        for name in self.helpers:
            module.get_function(name).linkage = "internal"  # so that it is dropped once inlined
        options = binding.create_pipeline_tuning_options(speed_level=_OPTIMISATION_LEVEL)
        # The hot loops are in SIMD already, so more copies of their bodies only cost time here.
        options.loop_unrolling = False
        options.loop_interleaving = False
        options.slp_vectorization = False
        options.loop_vectorization = True  # for the plain loops that copy and fill
        builder = binding.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(module, builder)

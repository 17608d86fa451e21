"""From a function's bytecode to Numba's typed IR, by only the passes that kernels need."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import ir as llvm_ir
from numba import types
from numba.core import ir, typed_passes, untyped_passes
from numba.core.compiler import CompilerBase
from numba.core.compiler_machinery import FunctionPass, PassManager, register_pass
from numba.core.funcdesc import PythonFunctionDescriptor
from numba.core.registry import cpu_target
from numba.core.targetconfig import ConfigStack
from numba.core.typing import signature

from ..emitter import Emitter, primitive


class Typed(NamedTuple):
    """A function for one tuple of argument types."""

    body: Any  # Numba's IR
    descriptor: Any  # its name, and the types of its arguments, variables and result


def typed(function: Callable[..., Any], argument_types: tuple[types.Type, ...]) -> Typed:
    """Infer the types in a kernel or a helper, under the flags of the kernel being compiled."""
    flags = ConfigStack().top()
    compiler = _Inference(TYPING, cpu_target.target_context, None, argument_types, None, flags, {})
    return compiler.compile_extra(function)


typed_helper = functools.cache(typed)  # as many kernels call the same helpers


def is_helper(dispatcher: Any) -> bool:
    """Whether a Numba function is an ``@inline`` helper, and not a kernel."""
    return bool(dispatcher.targetoptions.get("forceinline"))


class _Typing:
    """Numba's typing context, with a memory of the calls that it has resolved.

    Inference resolves each call several times, and each time Numba tries every overload.
    """

    def __init__(self) -> None:
        self._signatures: dict[Any, Any] = {}

    def __getattr__(self, name: str) -> Any:
        return getattr(cpu_target.typing_context, name)

    def resolve_function_type(self, callee: Any, args: Any, keywords: Any) -> Any:
        key = callee, tuple(args), tuple(dict(keywords).items())
        if key not in self._signatures:
            self._signatures[key] = self._resolve(callee, args, keywords)
        return self._signatures[key]

    def _resolve(self, callee: Any, args: Any, keywords: Any) -> Any:
        if not isinstance(callee, types.Dispatcher):
            return cpu_target.typing_context.resolve_function_type(callee, args, keywords)
        dispatcher = callee.dispatcher
        parameters, args = dispatcher.fold_argument_types(args, keywords)
        # To Numba each literal is a type of its own, for which the callee would be compiled again.
        args = tuple(types.unliteral(arg) for arg in args)
        if is_helper(dispatcher):
            result = typed_helper(dispatcher.py_func, args).descriptor.restype
        else:
            dispatcher.compile(args)
            result = dispatcher.overloads[args].signature.return_type
        return signature(result, *args).replace(pysig=parameters)


TYPING = _Typing()


def _extreme(relation: str) -> Any:
    """A primitive for ``min`` or ``max`` of numbers. As in Python, the first of equals wins."""

    def common_type(first: Any, second: Any, third: Any = None) -> Any:
        given = [first, second] if third is None else [first, second, third]
        return TYPING.unify_types(*map(types.unliteral, given))

    @primitive(common_type)
    def extreme(emit: Emitter, *values: llvm_ir.Value) -> llvm_ir.Value:
        builder = emit.builder
        common = common_type(*emit.argument_types)
        is_unsigned = common in types.unsigned_domain or common == types.boolean
        compare = builder.icmp_unsigned if is_unsigned else emit.compare
        pairs = zip(values, emit.argument_types, strict=True)
        best, *others = [emit.context.cast(builder, value, old, common) for value, old in pairs]
        for other in others:
            best = builder.select(compare(relation, other, best), other, best)
        return best

    return extreme


_PRIMITIVES = {"min": _extreme("<"), "max": _extreme(">")}


@register_pass(mutates_CFG=False, analysis_only=False)
class _UsePrimitives(FunctionPass):
    """Replace the built-ins for which Numba would compile a function at each call."""

    _name = "skprox_use_primitives"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for assignment in block.find_insts(ir.Assign):
                value = assignment.value
                if isinstance(value, ir.Global) and (value.value is min or value.value is max):
                    name = value.value.__name__
                    assignment.value = ir.Global(f"skprox_{name}", _PRIMITIVES[name], value.loc)
        return True


@register_pass(mutates_CFG=False, analysis_only=True)
class _Describe(FunctionPass):
    """End the pipeline, with a ``Typed`` as its result."""

    _name = "skprox_describe"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        descriptor = PythonFunctionDescriptor.from_specialized_function(
            state.func_ir,
            state.typemap,
            state.return_type,
            state.calltypes,
            mangler=state.targetctx.mangler,
            inline=False,
            noalias=False,
            abi_tags=(),
        )
        state.cr = Typed(state.func_ir, descriptor)
        return False


class _Inference(CompilerBase):
    """Numba's passes, less those for closures, exceptions, array expressions and references."""

    def define_pipelines(self) -> list[PassManager]:
        passes = PassManager("skprox")
        for step in (
            untyped_passes.TranslateByteCode,
            untyped_passes.FixupArgs,
            _UsePrimitives,
            untyped_passes.IRProcessing,
            untyped_passes.DeadBranchPrune,
            untyped_passes.GenericRewrites,
            untyped_passes.ReconstructSSA,
            typed_passes.NopythonTypeInference,
            typed_passes.PreLowerStripPhis,
            _Describe,
        ):
            passes.add_pass(step, step.name())
        passes.finalize()
        return [passes]

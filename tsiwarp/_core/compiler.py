"""Have Numba optimise a kernel once, together with its helpers.

Left to itself, Numba optimises each helper, builds it, and then does both again inside every caller. That is
slow, and the two builds round differently: a process that compiled a kernel would call the first, and one
that loaded it the second.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
from llvmlite import binding
from numba.core import cgutils, types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, Flags, compile_extra
from numba.core.registry import cpu_target
from numba.core.typed_passes import NopythonRewrites
from numba.core.untyped_passes import InlineClosureLikes
from numba.extending import intrinsic

OPTIONS = {
    "nopython": True,
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
    "no_cfunc_wrapper": True,
    "_nrt": False,  # counting references to arrays doubles the code; `intrinsics.scratch` makes new ones
}


class _Whole(JITCodeLibrary):
    """A kernel, with all that it calls."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = str(self.codegen.target_data)

    def _optimize_final_module(self) -> None:
        for function in self.get_defined_functions():
            if function.linkage == binding.Linkage.linkonce_odr:
                function.linkage = binding.Linkage.internal
        triple, processor, features = self.codegen.magic_tuple()
        machine = binding.Target.from_triple(triple).create_target_machine(processor, features)
        tuning = binding.create_pipeline_tuning_options(int(numba.config.OPT))
        tuning.loop_vectorization, tuning.slp_vectorization = True, False
        passes = binding.create_pass_builder(machine, tuning)
        passes.getModulePassManager().run(self._final_module, passes)


class _Part(_Whole):
    """A helper, which never becomes machine code on its own."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class Pipeline(Compiler):
    """Without the passes for closures and for expressions on whole arrays, which kernels do not have."""

    def define_pipelines(self) -> Any:
        if self.state.library is None:
            self.state.library = _Whole(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
            self.state.library.enable_object_caching()
        (manager,) = super().define_pipelines()
        manager.passes = [
            one for one in manager.passes if one[0] not in (InlineClosureLikes, NopythonRewrites)
        ]
        manager.finalize()
        return [manager]


def helper(function: Callable[..., Any], **options: Any) -> Any:
    """For a function that only kernels call."""

    @cache
    def lowered(arguments: tuple[Any, ...]) -> Any:
        flags, target = Flags(), cpu_target.target_context
        cpu_target.options.parse_as_flags(flags, OPTIONS | options | {"no_cpython_wrapper": True})
        flags.no_compile, part = True, _Part(target.codegen(), function.__name__)
        return compile_extra(
            cpu_target.typing_context, target, function, arguments, None, flags, {}, part, Pipeline
        )

    @intrinsic
    def call(_: Any, *arguments: Any) -> Any:
        made = lowered(tuple(map(types.unliteral, arguments)))

        def emit(context: Any, builder: Any, _: Any, packed: Any) -> Any:
            context.add_linking_libs([made.library])
            values = cgutils.unpack_tuple(builder, packed[0])
            return context.call_internal(builder, made.fndesc, made.signature, values)

        return made.signature.return_type(types.StarArgTuple(made.signature.args)), emit

    return call


def inlined(function: Callable[..., Any]) -> Any:
    """For a helper that a kernel calls for each element."""
    return helper(function, forceinline=True)

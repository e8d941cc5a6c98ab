"""A quicker way through Numba's compiler.

Numba optimises every function and makes machine code of it, and then does both again in each of
its callers, which hold a copy. So the cost of a kernel grows with the depth of its calls. Here a
function that only kernels can call is kept as LLVM's IR, and the outermost kernel does that work
once. The same holds for the parts of Numba's own library that a kernel needs.
"""

import gc
import operator
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import binding as llvm
from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# How the names of functions begin: all that are Numba's, and the wrappers that Python calls.
_MANGLED, _WRAPPER = "_ZN", "_ZN7cpython"
_OPERATORS = {*filter(callable, vars(operator).values()), min, max, abs, int, float, bool, len}


class _Library(JITCodeLibrary):
    """The code of one function, which becomes machine code only if it has an entry point."""

    _names: tuple[str, ...] = ()  # that it defines; none if it comes from the disk

    @property
    def _has_entry(self) -> bool:
        inner = (n.startswith(_MANGLED) and not n.startswith(_WRAPPER) for n in self._names)
        return not (self._names and all(inner))

    def add_ir_module(self, module: Any) -> None:
        self._names += tuple(f.name for f in module.functions if f.blocks and not f.linkage)
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        """Lightly, since the whole is optimised again. With less, loops would not vectorise."""
        if not hasattr(self._codegen, "_pass_builder"):  # before Numba 0.62
            super()._optimize_functions(module)
            return
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration:
                passes, builder = self._codegen._function_pass_manager(opt=1)
                passes.run(function, builder)

    def _optimize_final_module(self) -> None:
        if self._has_entry:
            super()._optimize_final_module()

    def _finalize_final_module(self) -> None:
        if self._has_entry:
            super()._finalize_final_module()
            return
        # Numba goes on to store an address in the function's environment, so that must exist.
        self._finalize_dynamic_globals()
        names = (variable.name for variable in self._final_module.global_variables)
        slots = (f'@"{name}" = common global i8* null' for name in names if "NumbaEnv" in name)
        self._codegen._add_module(llvm.parse_assembly("\n".join(slots)))
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return super().get_pointer_to_function(name) if self._has_entry else 0


class Pipeline(Compiler):
    """Numba's own passes, with the library above for this function and all that it calls."""

    def compile_extra(self, function: Any) -> Any:
        with _lean(self.state.targetctx.codegen()), _remembering(self.state.typingctx):
            return super().compile_extra(function)


@contextmanager
def _lean(codegen: Any) -> Iterator[None]:
    """Numba holds its lock meanwhile, so no other thread's functions are touched."""
    before, collecting = codegen._library_class, gc.isenabled()
    codegen._library_class = _Library
    gc.disable()  # the compiler makes millions of objects, and few die before it ends
    try:
        yield
    finally:
        codegen._library_class = before
        if collecting:
            gc.enable()


@contextmanager
def _remembering(typing: Any) -> Iterator[None]:
    """Type each operator once for its arguments. Numba tries dozens of rules at every use."""
    if "resolve_function_type" in vars(typing):  # for a kernel that calls this one
        yield
        return
    resolve, known = typing.resolve_function_type, {}

    def recall(function: Any, arguments: Any, named: Any) -> Any:
        key = function.typing_key if isinstance(function, types.Function) else function
        if named or key not in _OPERATORS:
            return resolve(function, arguments, named)
        if (call := (key, *arguments)) not in known:
            known[call] = resolve(function, arguments, named)
        return known[call]

    typing.resolve_function_type = recall
    try:
        yield
    finally:
        del typing.resolve_function_type

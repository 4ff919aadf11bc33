"""The two ways in which herdsim changes numba. Both use its private names, so setup.cfg gives numba
an upper bound. Neither applies to a user's own numba functions.

1. Compiled kernels are kept in herdsim's cache, which checks what it loads.
2. numba optimises every function and makes machine code of it. It then copies the function into
   each caller and does the same there, so one that is five calls deep is compiled six times. Here,
   a function that only compiled code can call is left as LLVM IR until it reaches a kernel.
"""

import gc
import hashlib
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from llvmlite import binding
from numba.core import caching, codegen, compiler, serialize
from numba.core.runtime import rtsys

from kernels.compile.cache import read_entry, write_entry


class KernelCache(caching.NullCache):
    """Takes the place of numba's cache for one function. An entry is for one set of types."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def load_overload(self, signature: Any, context: Any) -> Any:
        if (stored := read_entry(self._key(signature))) is None:
            return None
        # Compiled code needs only numba's runtime. numba would also import all that it needs to
        # compile, with SciPy's linear algebra, which is a third of the time of a brief run.
        rtsys.initialize(context)
        return compiler.CompileResult._rebuild(context, *pickle.loads(stored))

    def save_overload(self, signature: Any, result: Any) -> None:
        # Such code holds addresses that are valid in this process only.
        if not result.library.has_dynamic_globals:
            write_entry(self._key(signature), serialize.dumps(result._reduce()))

    def _key(self, signature: Any) -> str:
        function = self._function
        closure = serialize.dumps([cell.cell_contents for cell in function.__closure__ or ()])
        source = Path(function.__code__.co_filename).read_bytes()
        digest = hashlib.sha256(source + closure).hexdigest()
        return f"{function.__qualname__} {function.__code__.co_firstlineno} {signature} {digest}"


class KernelPipeline(compiler.Compiler):
    """numba's compiler for a function that Python calls, or that is called by its address."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        generator = self.state.targetctx.codegen()
        self.state.library = _KernelLibrary(generator, function.__qualname__)
        self.state.library.enable_object_caching()
        with _new_libraries_are_for_linking(generator), _no_garbage_collection():
            return super().compile_extra(function)


class _KernelLibrary(codegen.JITCodeLibrary):
    """A library is numba's name for the code of one function, and of all that it calls."""

    def _optimize_functions(self, module: Any) -> None:
        """As numba does, but not for those that the module only declares."""
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration:
                passes, builder = self._codegen._function_pass_manager()
                passes.run(function, builder)

    def _optimize_final_module(self) -> None:
        # LLVM may drop or rearrange a function only if it knows that no other module calls it.
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.linkonce_odr and not function.is_declaration:
                function.linkage = binding.Linkage.internal
        super()._optimize_final_module()


class _HelperLibrary(_KernelLibrary):
    """It gets no machine code, unless it has a wrapper by which Python can call it."""

    def _has_python_wrapper(self) -> bool:
        return any(each.name.startswith("_ZN7cpython") for each in self._final_module.functions)

    def _optimize_final_module(self) -> None:
        if self._has_python_wrapper():
            super()._optimize_final_module()

    def _finalize_final_module(self) -> None:
        if self._has_python_wrapper():
            super()._finalize_final_module()
        self._finalized = True

    @property
    def codegen(self) -> Any:
        return self._codegen if not self._finalized or self._has_python_wrapper() else self

    def set_env(self, _name: str, _environment: Any) -> None:
        """numba asks `codegen` to write an address into the machine code. There is none."""


@contextmanager
def _new_libraries_are_for_linking(generator: Any) -> Iterator[None]:
    """numba holds a lock while it compiles, so no other thread sees the change."""
    before, generator._library_class = generator._library_class, _HelperLibrary
    try:
        yield
    finally:
        generator._library_class = before


@contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """Compiling makes millions of objects, which Python would search for cycles again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()

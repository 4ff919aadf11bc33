"""Compiles a function that herdsim writes as LLVM IR, or loads it from the cache."""

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from llvmlite import binding, ir
from numba.core.compiler_lock import global_compiler_lock

from kernels.compile.builder import INTEGER, Code
from kernels.compile.cache import entry_name, read_entry, write_entry
from kernels.compile.target import CPU, FEATURES

# Of each function that this process has loaded, by its key. Machine code is never unloaded.
addresses: dict[str, int] = {}


@dataclass(frozen=True)
class Generated(ABC):
    """A C function from some int64 arguments to an int64.

    A subclass is a frozen dataclass too. `write` may depend on nothing but its fields, because
    their `repr` is the key in the cache.
    """

    argument_count: ClassVar[int]

    @abstractmethod
    def write(self, code: Code) -> None:
        """Write the function's body."""

    @global_compiler_lock  # LLVM serves one thread at a time.
    def address(self) -> int:
        """Of the machine code, for `intrinsics.call_address`."""
        key = f"{type(self).__module__}.{self!r}"
        if key not in addresses:
            name = f"herdsim_{entry_name(key)}"
            if (compiled := read_entry(key)) is None:
                write_entry(key, compiled := self._compile(name))
            _loader().add_object_file(binding.ObjectFileRef.from_data(compiled))
            _loader().finalize_object()
            addresses[key] = _loader().get_function_address(name)
        return addresses[key]

    def _compile(self, name: str) -> bytes:
        module, machine = ir.Module(), _machine()
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        shape = ir.FunctionType(INTEGER, [INTEGER] * self.argument_count)
        self.write(Code(ir.Function(module, shape, name)))
        parsed = binding.parse_assembly(str(module))
        parsed.verify()
        # The loops are in vectors already, and unrolling them gains nothing.
        options = binding.create_pipeline_tuning_options(speed_level=2)
        options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
        passes = binding.create_pass_builder(machine, options)
        passes.getModulePassManager().run(parsed, passes)
        return bytes(machine.emit_object(parsed))


def _machine() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(cpu=CPU, features=FEATURES, jit=True)


@functools.cache
def _loader() -> Any:
    """It puts machine code into memory, and links it with the C library."""
    return binding.create_mcjit_compiler(binding.parse_assembly(""), _machine())

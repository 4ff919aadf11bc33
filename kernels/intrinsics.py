"""The few machine-level operations that numba does not offer."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


@intrinsic
def doubles_at(_context: Any, address: Any) -> Any:
    """The float64 values from a byte address on, indexed with no checks."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return types.CPointer(types.float64)(types.int64), build


@intrinsic
def call_address(_context: Any, address: Any, arguments: Any) -> Any:
    """Call the C function at `address`, which returns an int64, with a tuple of arguments.

    Unlike a function passed as such, an address leaves the caller cacheable.
    """

    def build(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        unpacked = cgutils.unpack_tuple(builder, values[1])
        shape = ir.FunctionType(ir.IntType(64), [value.type for value in unpacked])
        return builder.call(builder.inttoptr(values[0], shape.as_pointer()), unpacked)

    return types.int64(types.int64, arguments), build


@intrinsic
def prefetch(_context: Any, address: Any) -> Any:
    """Ask for the cache line at a byte address, without waiting for it."""

    def build(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        word = ir.IntType(32)
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], shape)
        for_reading, keep_near, as_data = word(0), word(3), word(1)
        pointer = builder.inttoptr(arguments[0], cgutils.voidptr_t)
        builder.call(function, [pointer, for_reading, keep_near, as_data])
        return context.get_dummy_value()

    return types.void(types.int64), build

"""The few machine-level operations that numba does not offer."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def values_at(kind: Any) -> Any:
    """A function for kernels that turns an address into a pointer to values of that type."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return intrinsic(lambda _context, address: (types.CPointer(kind)(types.int64), build))


# The values from a byte address on, indexed with no checks.
doubles_at, integers_at = values_at(types.float64), values_at(types.int64)


@intrinsic
def call_address(_context: Any, address: Any, arguments: Any) -> Any:
    """Call the C function at `address`, which returns an int64, with the numbers in nested tuples.

    Unlike a function passed as such, an address leaves the caller cacheable.
    """

    def numbers_in(builder: Any, value: Any) -> list[Any]:
        if not isinstance(value.type, ir.Aggregate):
            return [value]
        return [
            n for part in cgutils.unpack_tuple(builder, value) for n in numbers_in(builder, part)
        ]

    def build(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        numbers = numbers_in(builder, values[1])
        shape = ir.FunctionType(ir.IntType(64), [number.type for number in numbers])
        return builder.call(builder.inttoptr(values[0], shape.as_pointer()), numbers)

    return types.int64(types.int64, arguments), build


@intrinsic
def address_of(_context: Any, array: Any) -> Any:
    """The address of an array's first value, in bytes."""

    def build(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        first = context.make_array(array)(context, builder, values[0]).data
        return builder.ptrtoint(first, ir.IntType(64))

    return types.int64(array), build

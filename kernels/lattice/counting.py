"""Counts the sites in a state, or the bonds between unlike sites, 32 bytes at a time.

One vector comparison gives a mask of 32 bits, whose population count is the answer. This is written
in LLVM's own terms, since its automatic vectoriser widens every byte to the size of the counter
first, which is much slower.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numpy.typing import NDArray

from kernels.compile.builder import repeated
from kernels.compile.decorators import inlined

_AT_ONCE = 32
_BYTES = ir.VectorType(ir.IntType(8), _AT_ONCE)
_NO_BITS = np.int64(0)  # With a plain 0, numba would compile `_count` twice.


@extending.intrinsic
def _count_some(_context, sites, first, bits, other, other_bits, wanted):  # type: ignore[no-untyped-def]
    """`_count` for exactly _AT_ONCE sites."""

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        array, first, bits, other, other_bits, wanted = values
        data = context.make_array(sites)(context, builder, array).data

        def masked(index: Any, mask: Any) -> Any:
            address = builder.bitcast(builder.gep(data, [index]), _BYTES.as_pointer())
            return builder.and_(builder.load(address, align=1), repeated(builder, mask, _AT_ONCE))

        mixed = builder.xor(masked(first, bits), masked(other, other_bits))
        equal = builder.icmp_unsigned("==", mixed, repeated(builder, wanted, _AT_ONCE))
        return builder.ctpop(builder.bitcast(equal, ir.IntType(_AT_ONCE)))

    index, byte = types.int64, types.uint8
    return types.uint32(sites, index, byte, index, byte, byte), emit


@inlined
def _count(
    sites: NDArray, count: int, first: int, bits: int, other: int, other_bits: int, wanted: int
) -> int:
    """For how many n below `count` is

    (sites[first + n] & bits) ^ (sites[other + n] & other_bits) == wanted?
    """
    found, whole = 0, count - count % _AT_ONCE
    for n in range(0, whole, _AT_ONCE):
        found += _count_some(sites, first + n, bits, other + n, other_bits, wanted)
    for n in range(whole, count):
        mixed = sites[np.uint64(first + n)] & bits ^ sites[np.uint64(other + n)] & other_bits
        found += mixed == wanted
    return found


@inlined
def count_equal(sites: NDArray, first: int, count: int, bits: int, state: int) -> int:
    """Of `count` sites from `first` on, how many have this state in these bits."""
    return int(_count(sites, count, first, bits, first, _NO_BITS, state))


@inlined
def count_unlike(sites: NDArray, first: int, other: int, count: int, bits: int) -> int:
    """Of `count` sites from `first` on, how many differ in these bits from those from `other`
    on."""
    return int(count - _count(sites, count, first, bits, other, bits, _NO_BITS))

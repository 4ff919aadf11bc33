"""Short float64 vectors for the kernels that are written in numba, with the usual operators.

LLVM's own vectoriser gives up on some stencils without a word, and finishes a loop with scalar
code. Written in lanes, a loop is always vectorised and every cell goes through the same
instructions, wherever its block begins.

This module only tells numba of the operations. They are defined in `vectors` and `elementary`.
"""

import operator
from collections.abc import Callable
from typing import Any

from numba import extending, types

from kernels.compile import builder as ir_builder
from kernels.compile import elementary, vectors
from kernels.compile.builder import LANES, TRUTH_LANES, Value, repeated
from kernels.compile.target import WIDTH as WIDTH


class _VectorType(types.Type):
    def __init__(self, name: str, holds_numbers: bool) -> None:
        self.holds_numbers = holds_numbers
        super().__init__(name)

    def can_convert_from(self, context: Any, other: Any) -> Any:
        """A number stands for itself in every lane."""
        if self.holds_numbers and isinstance(other, types.Float | types.Integer):
            return context.can_convert(other, types.float64)
        return None


lanes = _VectorType("lanes", holds_numbers=True)
flags = _VectorType("lane_flags", holds_numbers=False)  # what a comparison gives


@extending.register_model(_VectorType)
class _VectorModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _VectorType) -> None:
        super().__init__(manager, kind, LANES if kind.holds_numbers else TRUTH_LANES)


@extending.lower_cast(types.Number, _VectorType)
def _broadcast(context: Any, builder: Any, kind: Any, _to: Any, number: Any) -> Any:
    return repeated(builder, context.cast(builder, number, kind, types.float64), WIDTH)


def _lowering(write: Callable[..., Value]) -> Any:
    """What numba calls to have an operation's IR written."""
    return lambda _context, builder, _signature, values: (
        write(*(Value(builder, value) for value in values)).ir
    )


def _function(signature: Any, write: Callable[..., Value]) -> Any:
    """A function of one to three arguments for kernels. numba must be able to count them."""
    typed = signature, _lowering(write)
    by_arity = [
        lambda _context, a: typed,
        lambda _context, a, b: typed,
        lambda _context, a, b, c: typed,
    ]
    return extending.intrinsic(by_arity[len(signature.args) - 1])


def _define_operator(symbol: Any, signature: Any) -> None:
    operand = signature.args[0]

    @extending.type_callable(symbol)
    def _type(_context: Any) -> Any:
        return lambda a, b: signature if operand in (a, b) else None

    extending.lower_builtin(symbol, operand, operand)(_lowering(symbol))


for _symbol in operator.add, operator.sub, operator.mul, operator.truediv:
    _define_operator(_symbol, lanes(lanes, lanes))
for _symbol in operator.lt, operator.le, operator.gt, operator.ge, operator.eq, operator.ne:
    _define_operator(_symbol, flags(lanes, lanes))
for _symbol in operator.and_, operator.or_:
    _define_operator(_symbol, flags(flags, flags))

# Addresses are in bytes, need no alignment and are not checked.
load = _function(lanes(types.int64), ir_builder.load)
store = _function(lanes(types.int64, lanes), ir_builder.store)  # It gives back what it stored.
spread = _function(lanes(lanes), vectors.spread)
where = _function(lanes(flags, lanes, lanes), vectors.where)
multiply_add = _function(lanes(lanes, lanes, lanes), vectors.multiply_add)
sqrt = _function(lanes(lanes), vectors.sqrt)
absolute = _function(lanes(lanes), vectors.absolute)
round_down = _function(lanes(lanes), vectors.round_down)
log = _function(lanes(lanes), elementary.log)
sin = _function(lanes(lanes), elementary.sin)
cos = _function(lanes(lanes), elementary.cos)
lane_numbers = _function(lanes(types.int64), vectors.lane_numbers)
lane_sum = _function(types.float64(lanes), vectors.lane_sum)
lane_largest = _function(types.float64(lanes), vectors.lane_largest)

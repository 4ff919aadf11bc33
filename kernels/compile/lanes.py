"""Short float64 vectors for numba kernels, with the usual operators.

LLVM's own vectoriser gives up on some stencils without a word, and finishes a loop with scalar
code. Written in lanes, a loop is always vectorised and every cell goes through the same
instructions, wherever its block begins.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from kernels.compile.intrinsics import repeated
from kernels.compile.target import WIDTH

ALL_LANES = (1 << WIDTH) - 1

_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_FLAGS = ir.VectorType(ir.IntType(1), WIDTH)


class _VectorType(types.Type):
    def __init__(self, name: str, element: str) -> None:
        self.element = element
        super().__init__(name)

    def can_convert_from(self, context: Any, other: Any) -> Any:
        """A number stands for itself in every lane."""
        if self.element == "double" and isinstance(other, types.Float | types.Integer):
            return context.can_convert(other, types.float64)
        return None


lanes = _VectorType("lanes", "double")
flags = _VectorType("lane_flags", "flag")


@extending.register_model(_VectorType)
class _VectorModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _VectorType) -> None:
        super().__init__(manager, kind, _DOUBLES if kind.element == "double" else _FLAGS)


@extending.lower_cast(types.Number, _VectorType)
def _broadcast(context: Any, builder: Any, kind: Any, _to: Any, number: Any) -> Any:
    return repeated(builder, context.cast(builder, number, kind, types.float64), WIDTH)


def _operation(signature: Any, emit: Callable[..., Any]) -> Any:
    """A numba function of one to three arguments that is just `emit(builder, *arguments)`."""
    typed = signature, lambda _context, builder, _signature, values: emit(builder, *values)
    by_arity = [
        lambda _context, a: typed,
        lambda _context, a, b: typed,
        lambda _context, a, b, c: typed,
    ]
    return extending.intrinsic(by_arity[len(signature.args) - 1])


def _llvm_function(name: str, arity: int) -> Any:
    def emit(builder: Any, *values: Any) -> Any:
        shape = ir.FunctionType(_DOUBLES, [_DOUBLES] * arity)
        function = cgutils.get_or_insert_function(builder.module, shape, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, values)

    return _operation(lanes(*[lanes] * arity), emit)


def _library_function(name: str, arity: int = 1) -> Any:
    """The C library's function, lane by lane."""

    def emit(builder: Any, *values: Any) -> Any:
        shape = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * arity)
        function, result = cgutils.get_or_insert_function(builder.module, shape, name), values[0]
        function.attributes.add("readnone")  # errno is not read, so a repeated call can go.
        for lane in map(ir.IntType(32), range(WIDTH)):
            one = builder.call(function, [builder.extract_element(value, lane) for value in values])
            result = builder.insert_element(result, one, lane)
        return result

    return _operation(lanes(*[lanes] * arity), emit)


def _binary(symbol: Any, signature: Any, emit: Callable[..., Any]) -> None:
    operand = signature.args[0]

    @extending.type_callable(symbol)
    def _type(_context: Any) -> Any:
        return lambda a, b: signature if operand in (a, b) else None

    @extending.lower_builtin(symbol, operand, operand)
    def _lower(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return emit(builder, *values)


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


_binary(operator.add, lanes(lanes, lanes), ir.IRBuilder.fadd)
_binary(operator.sub, lanes(lanes, lanes), ir.IRBuilder.fsub)
_binary(operator.mul, lanes(lanes, lanes), ir.IRBuilder.fmul)
_binary(operator.truediv, lanes(lanes, lanes), ir.IRBuilder.fdiv)
_binary(operator.lt, flags(lanes, lanes), _comparison("<"))
_binary(operator.le, flags(lanes, lanes), _comparison("<="))
_binary(operator.gt, flags(lanes, lanes), _comparison(">"))
_binary(operator.ge, flags(lanes, lanes), _comparison(">="))
_binary(operator.eq, flags(lanes, lanes), _comparison("=="))
_binary(operator.ne, flags(lanes, lanes), lambda builder, a, b: builder.fcmp_unordered("!=", a, b))
_binary(operator.and_, flags(flags, flags), ir.IRBuilder.and_)
_binary(operator.or_, flags(flags, flags), ir.IRBuilder.or_)


def _pointer(builder: Any, address: Any) -> Any:
    return builder.inttoptr(address, _DOUBLES.as_pointer())


def _store(builder: Any, address: Any, values: Any) -> Any:
    builder.store(values, _pointer(builder, address), align=8)
    return values


def _load_beside(context: Any, address: Any, cells: Any) -> Any:
    """The vector that begins a literal number of cells from an aligned address.

    One of 8 lanes always straddles two cache lines, so it is shuffled from two aligned loads. That
    pays in a loop that waits for its loads, but not in one that waits for arithmetic.
    """
    if not isinstance(cells, types.IntegerLiteral):
        return None
    vectors, rest = divmod(cells.literal_value, WIDTH)

    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        def at(cell: int) -> Any:
            place = builder.add(values[0], values[0].type(8 * cell))
            return builder.load(_pointer(builder, place), align=8)

        if WIDTH < 8 or not rest:
            return at(cells.literal_value)
        order = ir.VectorType(ir.IntType(32), WIDTH)(list(range(rest, rest + WIDTH)))
        return builder.shuffle_vector(at(vectors * WIDTH), at((vectors + 1) * WIDTH), order)

    return lanes(types.int64, cells), emit


def _across_lanes(join: Callable[..., Any]) -> Any:
    def emit(builder: Any, values: Any) -> Any:
        parts = [builder.extract_element(values, ir.IntType(32)(lane)) for lane in range(WIDTH)]
        while half := len(parts) // 2:
            parts = [join(builder, a, b) for a, b in zip(parts[:half], parts[half:], strict=True)]
        return parts[0]

    return _operation(types.float64(lanes), emit)


def _lane_numbers(builder: Any, first: Any) -> Any:
    each = repeated(builder, builder.sitofp(first, ir.DoubleType()), WIDTH)
    return builder.fadd(each, _DOUBLES(list(map(float, range(WIDTH)))))


def _rarely_any(builder: Any, set_lanes: Any) -> Any:
    mask, flag = builder.bitcast(set_lanes, ir.IntType(WIDTH)), ir.IntType(1)
    shape = ir.FunctionType(flag, [flag, flag])
    expect = cgutils.get_or_insert_function(builder.module, shape, "llvm.expect.i1")
    return builder.call(expect, [builder.icmp_unsigned("!=", mask, mask.type(0)), flag(0)])


def _bitwise(emit: Callable[..., Any], constant: int | None = None) -> Any:
    """An integer operation on the bit patterns of two lanes, or of one and a constant."""

    def on_bits(builder: Any, *values: Any) -> Any:
        operands = [builder.bitcast(value, _INTEGERS) for value in values]
        if constant is not None:
            operands.append(_INTEGERS([constant] * WIDTH))
        return builder.bitcast(emit(builder, *operands), _DOUBLES)

    return _operation(lanes(lanes, lanes) if constant is None else lanes(lanes), on_bits)


# Addresses are in bytes, need no alignment and are not checked.
load = _operation(
    lanes(types.int64), lambda builder, at: builder.load(_pointer(builder, at), align=8)
)
load_beside = extending.intrinsic(prefer_literal=True)(_load_beside)
store = _operation(lanes(types.int64, lanes), _store)
spread = _operation(lanes(lanes), lambda _builder, number: number)
lane_numbers = _operation(lanes(types.int64), _lane_numbers)  # n, n + 1, ...
lane_sum = _across_lanes(ir.IRBuilder.fadd)
lane_largest = _across_lanes(
    lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b)
)
where = _operation(lanes(flags, lanes, lanes), ir.IRBuilder.select)
sqrt = _llvm_function("sqrt", 1)
absolute = _llvm_function("fabs", 1)
copy_sign = _llvm_function("copysign", 2)  # the size of a, with the sign of b
round_down, round_up = _llvm_function("floor", 1), _llvm_function("ceil", 1)
library_sin, library_cos, library_tan = map(_library_function, ("sin", "cos", "tan"))
library_asin, library_acos, library_atan = map(_library_function, ("asin", "acos", "atan"))
library_sinh, library_cosh = map(_library_function, ("sinh", "cosh"))
library_pow, library_atan2, library_hypot = (
    _library_function(n, 2) for n in ("pow", "atan2", "hypot")
)
multiply_add = _llvm_function("fmuladd", 3)  # a * b + c, fused where the CPU can
as_bitmask = _operation(
    types.int64(flags),
    lambda builder, set_lanes: builder.zext(
        builder.bitcast(set_lanes, ir.IntType(WIDTH)), ir.IntType(64)
    ),
)
rarely_any = _operation(types.boolean(flags), _rarely_any)  # Its branch is moved out of the way.
has_sign_bit = _operation(
    flags(lanes),
    lambda builder, a: builder.icmp_signed("<", builder.bitcast(a, _INTEGERS), _INTEGERS(None)),
)
bits_or = _bitwise(ir.IRBuilder.or_)
mantissa_bits = _bitwise(ir.IRBuilder.and_, (1 << 52) - 1)
exponent_to_low_bits = _bitwise(ir.IRBuilder.lshr, 52)
low_bits_to_exponent = _bitwise(ir.IRBuilder.shl, 52)
low_bits_to_top = _bitwise(ir.IRBuilder.shl, 62)
leading_half = _bitwise(ir.IRBuilder.and_, -1 << 27)  # 26 bits, so two of them multiply exactly

"""Operations on vectors of float64, beyond the operators of a `Value`. Each writes LLVM IR.

Most are one instruction. Kernels that are written in numba get them through `lanes`.
"""

import functools
from collections.abc import Callable
from math import nan
from weakref import WeakKeyDictionary

from llvmlite import ir

from kernels.compile.builder import (
    DOUBLE,
    INTEGER,
    INTEGER_LANES,
    LANE_INDEX,
    LANES,
    TRUTH,
    Code,
    Local,
    Operand,
    Value,
    as_type,
    declared,
    in_one_type,
    load,
)
from kernels.compile.target import WIDTH

LaneFunction = Callable[..., Value]

_MOST_COPIES = 64  # of subroutines, in one module
_calls: WeakKeyDictionary[ir.Module, int] = WeakKeyDictionary()  # to subroutines, so far


def spread(number: Value) -> Value:
    """A vector with this float64 in every lane."""
    return Value(number.builder, as_type(number, LANES))


def where(test: Value, yes: Operand, no: Operand) -> Value:
    chosen = test.builder.select(test.ir, as_type(yes, LANES), as_type(no, LANES))
    return Value(test.builder, chosen)


def _instruction(name: str) -> LaneFunction:
    """One that LLVM knows by this name."""

    def apply(*operands: Operand) -> Value:
        builder, values = in_one_type(*operands)
        function = declared(builder, f"llvm.{name}.v{WIDTH}f64", LANES, len(values))
        return Value(builder, builder.call(function, values))

    return apply


sqrt, absolute = _instruction("sqrt"), _instruction("fabs")
round_down, round_up = _instruction("floor"), _instruction("ceil")
copy_sign = _instruction("copysign")  # the size of a, with the sign of b
multiply_add = _instruction("fmuladd")  # a * b + c, with one rounding where the CPU can


def sign(x: Value) -> Value:
    return where(x > 0.0, 1.0, where(x < 0.0, -1.0, x))


def smaller(a: Value, b: Value) -> Value:
    """NaN if either is, as in NumPy."""
    return where(a < b, a, where(a >= b, b, nan))


def larger(a: Value, b: Value) -> Value:
    return where(a > b, a, where(a <= b, b, nan))


def as_subroutine(function: LaneFunction) -> LaneFunction:
    """For a long function of vectors. Its IR is written once in a module. LLVM copies it to the
    first places that call it, which makes a short loop quicker. A copy in every place would make a
    long formula take seconds to compile."""

    @functools.wraps(function)
    def call(*operands: Operand) -> Value:
        builder, values = in_one_type(*operands)
        subroutine = declared(builder, f"lanes.{function.__name__}", LANES, len(values))
        if subroutine.is_declaration:
            subroutine.linkage, code = "internal", Code(subroutine)
            code.give_back(function(*code.arguments))
        calls = _calls[builder.module] = _calls.get(builder.module, 0) + 1
        wish = "alwaysinline" if calls <= _MOST_COPIES else "noinline"
        return Value(builder, builder.call(subroutine, values, attrs=[wish]))

    return call


def from_c_library(name: str) -> LaneFunction:
    """The C library's function of that name, called for one lane after another."""

    def by_lane(*vectors: Value) -> Value:
        builder, result = vectors[0].builder, vectors[0].ir
        function = declared(builder, name, DOUBLE, len(vectors))
        function.attributes.add("readnone")  # errno is not read, so a repeated call can go.
        for lane in map(LANE_INDEX, range(WIDTH)):
            numbers = [builder.extract_element(vector.ir, lane) for vector in vectors]
            result = builder.insert_element(result, builder.call(function, numbers), lane)
        return Value(builder, result)

    by_lane.__name__ = f"c_{name}"
    return as_subroutine(by_lane)


def where_rarely(test: Value, compute: Callable[[], Value], usual: Value) -> Value:
    """Like `where`, but `compute` runs only if some lane needs it."""
    result = Local(usual)
    with test.builder.if_then(any_lane(test).ir, likely=False):
        result.value = where(test, compute(), usual)
    return result.value


def as_bitmask(test: Value) -> Value:
    """An int64 whose bit k is set if the test holds in lane k."""
    return Value(test.builder, test.builder.zext(test.viewed_as(ir.IntType(WIDTH)).ir, INTEGER))


def any_lane(test: Value) -> Value:
    return as_bitmask(test) != 0


def first_true_lane(test: Value) -> Value:
    """The test must hold in some lane."""
    return Value(test.builder, test.builder.cttz(as_bitmask(test).ir, TRUTH(1)))


def bits_of(x: Value) -> Value:
    return x.viewed_as(INTEGER_LANES)


def from_bits(bits: Value) -> Value:
    return bits.viewed_as(LANES)


def lane_numbers(first: Value) -> Value:
    """first, first + 1, ... as float64."""
    return first.to_float() + Value(first.builder, LANES(list(map(float, range(WIDTH)))))


def first_lane(x: Value) -> Value:
    return Value(x.builder, x.builder.extract_element(x.ir, LANE_INDEX(0)))


def lane_sum(x: Value) -> Value:
    return _across_lanes(x, x.builder.fadd)


def lane_largest(x: Value) -> Value:
    builder = x.builder
    return _across_lanes(x, lambda a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


def _across_lanes(x: Value, join: Callable[[ir.Value, ir.Value], ir.Value]) -> Value:
    """Joins the lanes into one number, half with half, so always in the same order."""
    parts = [x.builder.extract_element(x.ir, LANE_INDEX(lane)) for lane in range(WIDTH)]
    while half := len(parts) // 2:
        parts = [join(a, b) for a, b in zip(parts[:half], parts[half:], strict=True)]
    return Value(x.builder, parts[0])


def load_beside(aligned: Value, cells: int) -> Value:
    """The vector that begins some cells from an address that is a multiple of a vector's size.

    One of 8 lanes always straddles two cache lines, so it is shuffled from two aligned loads. That
    pays in a loop that waits for its loads, but not in one that waits for arithmetic.
    """
    vectors, rest = divmod(cells, WIDTH)
    if WIDTH < 8 or not rest:
        return load(aligned + 8 * cells)
    left, right = (load(aligned + 8 * WIDTH * k).ir for k in (vectors, vectors + 1))
    order = ir.VectorType(LANE_INDEX, WIDTH)(list(range(rest, rest + WIDTH)))
    return Value(aligned.builder, aligned.builder.shuffle_vector(left, right, order))

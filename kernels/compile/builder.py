"""Writes LLVM IR, the compiler's own language, in the notation of Python.

Nothing here computes anything. A `Value` stands for a number that the compiled function will have
when it runs, and `a + b` appends an instruction that will add two of them. So a Python function of
Values, such as `elementary.exp`, writes its own machine code when it is called.

A Value is an int64, a float64, a truth value, or a vector of `WIDTH` of them: 4 or 8, as the CPU
allows. In a mixed operation a single number stands for itself in every lane of the vector.
Addresses are int64, in bytes.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from kernels.compile.target import WIDTH

INTEGER, DOUBLE, TRUTH = ir.IntType(64), ir.DoubleType(), ir.IntType(1)
LANES, INTEGER_LANES, TRUTH_LANES = (ir.VectorType(k, WIDTH) for k in (DOUBLE, INTEGER, TRUTH))
LANE_INDEX = ir.IntType(32)

Operand: TypeAlias = "Value | float"


def _arithmetic(on_floats: str, on_integers: str) -> tuple[Any, Any]:
    """An operator's two methods, for a Value on its left and on its right. The arguments name
    LLVM's instructions, and are empty for a type that has no such operation."""

    def apply(a: Operand, b: Operand) -> "Value":
        builder, (left, right) = in_one_type(a, b)
        instruction = on_floats if left.type in (DOUBLE, LANES) else on_integers
        return Value(builder, getattr(builder, instruction)(left, right))

    return apply, lambda b, a: apply(a, b)


def _comparison(sign: str) -> Any:
    def compare(a: "Value", b: Operand) -> "Value":
        builder, (left, right) = in_one_type(a, b)
        if left.type not in (DOUBLE, LANES):
            return Value(builder, builder.icmp_signed(sign, left, right))
        # As in NumPy, only != holds where one side is NaN.
        test = builder.fcmp_unordered if sign == "!=" else builder.fcmp_ordered
        return Value(builder, test(sign, left, right))

    return compare


class Value:
    """The result of an instruction. Its operators append further ones, where the builder now is."""

    def __init__(self, builder: ir.IRBuilder, result: ir.Value) -> None:
        self.builder, self.ir = builder, result

    __add__, __radd__ = _arithmetic("fadd", "add")
    __sub__, __rsub__ = _arithmetic("fsub", "sub")
    __mul__, __rmul__ = _arithmetic("fmul", "mul")
    __truediv__, __rtruediv__ = _arithmetic("fdiv", "")
    __and__, __rand__ = _arithmetic("", "and_")
    __or__, __ror__ = _arithmetic("", "or_")
    __lshift__, __rlshift__ = _arithmetic("", "shl")
    __rshift__, __rrshift__ = _arithmetic("", "lshr")  # Zeros come in from the left.
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))
    __eq__, __ne__ = map(_comparison, ("==", "!="))

    def __neg__(self) -> "Value":
        return Value(self.builder, self.builder.fneg(self.ir))

    def __invert__(self) -> "Value":
        return Value(self.builder, self.builder.not_(self.ir))

    def __bool__(self) -> bool:
        raise TypeError("a Value is not known until its code runs: use vectors.where or Code.when")

    def at_least(self, least: Operand) -> "Value":
        builder, (value, bound) = in_one_type(self, least)
        return Value(builder, builder.select((self < least).ir, bound, value))

    def to_float(self) -> "Value":
        return Value(self.builder, self.builder.sitofp(self.ir, DOUBLE))

    def to_integer(self) -> "Value":
        return Value(self.builder, self.builder.fptosi(self.ir, INTEGER))

    def viewed_as(self, kind: ir.Type) -> "Value":
        """The same bits, like NumPy's `view`."""
        return Value(self.builder, self.builder.bitcast(self.ir, kind))


def in_one_type(*operands: Operand) -> tuple[ir.IRBuilder, list[ir.Value]]:
    """Their builder, and the operands with numbers made into vectors if any of them is one."""
    values = [each for each in operands if isinstance(each, Value)]
    kinds = [each.ir.type for each in values]
    widest = next((kind for kind in kinds if isinstance(kind, ir.VectorType)), kinds[0])
    return values[0].builder, [as_type(each, widest) for each in operands]


def as_type(operand: Operand, kind: ir.Type) -> ir.Value:
    if not isinstance(operand, Value):
        return _constant(kind, operand, repr(operand))
    if isinstance(kind, ir.VectorType) and not isinstance(operand.ir.type, ir.VectorType):
        return repeated(operand.builder, operand.ir, WIDTH)
    return operand.ir


@functools.lru_cache(maxsize=4096)  # llvmlite is slow to write a vector's numbers as text.
def _constant(kind: ir.Type, number: float, _text: str) -> ir.Constant:
    """The text tells 0.0 from -0.0, which are equal as keys."""
    if isinstance(kind, ir.VectorType):
        return kind([_constant(kind.element, number, _text)] * kind.count)
    return kind(float(number) if kind == DOUBLE else number)


def repeated(builder: ir.IRBuilder, value: ir.Value, width: int) -> ir.Value:
    """A vector with this value in every lane."""
    undefined = ir.VectorType(value.type, width)(ir.Undefined)
    first = builder.insert_element(undefined, value, LANE_INDEX(0))
    all_from_lane_0 = ir.VectorType(LANE_INDEX, width)([0] * width)
    return builder.shuffle_vector(first, undefined, all_from_lane_0)


def load(address: Value, kind: ir.Type = LANES) -> Value:
    """From any address that is a multiple of 8. Nothing checks it."""
    pointer = address.builder.inttoptr(address.ir, kind.as_pointer())
    return Value(address.builder, address.builder.load(pointer, align=8))


def store(address: Value, value: Value) -> Value:
    pointer = address.builder.inttoptr(address.ir, value.ir.type.as_pointer())
    address.builder.store(value.ir, pointer, align=8)
    return value


class TableRow:
    """Reads the int64 and float64 fields of one row of a NumPy structured array, by name.
    `record[k]` is the row that lies k places further."""

    def __init__(self, dtype: np.dtype, address: Value) -> None:
        self._dtype, self._address = dtype, address

    def __getitem__(self, index: "Value | int") -> "TableRow":
        return TableRow(self._dtype, self._address + index * self._dtype.itemsize)

    def field(self, name: str, index: int = 0) -> Value:
        """`index` picks a number from a field that holds several."""
        assert self._dtype.fields is not None
        kind, offset = self._dtype.fields[name][:2]
        address = self._address + (offset + index * kind.base.itemsize)
        return load(address, DOUBLE if kind.base.kind == "f" else INTEGER)


class Local:
    """A variable of the compiled function, for a value that changes from pass to pass of a loop."""

    def __init__(self, initial: Value) -> None:
        self._builder = initial.builder
        with self._builder.goto_entry_block():
            self._place = self._builder.alloca(initial.ir.type)
        self.value = initial

    @property
    def value(self) -> Value:
        return Value(self._builder, self._builder.load(self._place))

    @value.setter
    def value(self, new: Value) -> None:
        self._builder.store(new.ir, self._place)


class Preamble:
    """A place before a loop, to which the loop's body adds what it turns out to need."""

    def __init__(self, builder: ir.IRBuilder) -> None:
        self._builder, self._block = builder, builder.block
        self._values: dict[Any, Value] = {}

    def once(self, key: Any, compute: Callable[[], Value]) -> Value:
        """The value with this key. The first request writes `compute` into the preamble."""
        if key not in self._values:
            with self._builder.goto_block(self._block):
                self._values[key] = compute()
        return self._values[key]


class Code:
    """The body of a function that is being written: its arguments, branches and loops."""

    def __init__(self, function: ir.Function) -> None:
        self.builder = ir.IRBuilder(function.append_basic_block())  # This block is for `Local`s.
        body = function.append_basic_block()
        self.builder.branch(body)
        self.builder.position_at_end(body)
        self.arguments = [Value(self.builder, each) for each in function.args]

    def constant(self, number: float) -> Value:
        """In every lane."""
        return Value(self.builder, as_type(number, LANES))

    def give_back(self, result: Operand) -> None:
        """Return from the function."""
        self.builder.ret(as_type(result, self.builder.function.return_value.type))

    def when(self, condition: Value, likely: bool | None = None) -> Any:
        """For a `with` block that runs only if the condition holds. One that is not `likely` is
        moved out of the way of the loop around it."""
        return self.builder.if_then(condition.ir, likely)

    @contextmanager
    def loop(self, start: "Value | int", stop: "Value | int", step: int = 1) -> Iterator[Value]:
        """For a `with` block that runs for each number in `range(start, stop, step)`.

        If LLVM sees how the number moves, it gives each address that depends on it a counter of
        its own, and runs out of registers. So each step is hidden from it.
        """
        builder, index = self.builder, Local(Value(self.builder, as_type(start, INTEGER)))
        body, after = builder.append_basic_block(), builder.append_basic_block()
        builder.cbranch((index.value < stop).ir, body, after)
        builder.position_at_end(body)
        yield index.value
        index.value = _opaque(index.value + step)
        builder.cbranch((index.value < stop).ir, body, after)
        builder.position_at_end(after)

    @contextmanager
    def loop_while(self, condition: Callable[[], Value], most: int) -> Iterator[None]:
        """For a `with` block that runs while the condition holds, but at most that often."""
        builder, count = self.builder, Local(Value(self.builder, as_type(0, INTEGER)))
        test, body, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(test)
        builder.position_at_end(test)
        builder.cbranch((condition() & (count.value < most)).ir, body, after)
        builder.position_at_end(body)
        yield
        count.value = count.value + 1
        builder.branch(test)
        builder.position_at_end(after)

    @contextmanager
    def preamble(self) -> Iterator[Preamble]:
        """One that runs just before the `with` block."""
        start, rest = self.builder.block, self.builder.append_basic_block()
        preamble = Preamble(self.builder)
        self.builder.position_at_end(rest)
        yield preamble
        with self.builder.goto_block(start):
            self.builder.branch(rest)


def _opaque(number: Value) -> Value:
    """The same integer, of which the optimiser then knows nothing. It costs no instruction."""
    shape = ir.FunctionType(INTEGER, [INTEGER])
    # Empty assembly whose result is its argument's register. It touches no memory and never raises.
    call = number.builder.asm(shape, "", "=r,0", [number.ir], side_effect=False)
    call.attributes.add("readnone")
    call.attributes.add("nounwind")
    return Value(number.builder, call)


def declared(builder: ir.IRBuilder, name: str, kind: ir.Type, arity: int) -> ir.Function:
    """The function of that name, from that many values of one type to another."""
    return cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(kind, [kind] * arity), name
    )

"""What the loops over a band of rows have in common: their arguments, and where their leaves are.

A *band kernel* evaluates a case's trees in every cell of a few rows, a vector at a time. It is
compiled for each case, so that all species stay in registers. `wavefront` calls it by its address,
so that the code around it is compiled only once.
"""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from kernels.compile.arrays import Doubles1D
from kernels.compile.builder import (
    DOUBLE,
    INTEGER,
    Code,
    Local,
    Preamble,
    TableRow,
    Value,
    load,
    store,
)
from kernels.compile.machine_code import Generated
from kernels.compile.target import WIDTH
from kernels.compile.vectors import first_lane, lane_numbers, load_beside, spread
from kernels.formulas.lowering import Lowering, folded_number
from kernels.formulas.passes import FoldConstants, Folded, SlowPart, TakeSlowParts
from kernels.formulas.tree import Field, Node, Parameter, Placed, Plane, Time, Variable
from kernels.grid.discretise.scheme import Scheme
from kernels.grid.indicators.linearisation import Size
from kernels.grid.loops.leaves import OUT, STENCIL, Buffer, Earlier, Role, Stored, Weight
from kernels.grid.memory.buffers import BUFFER, LEVEL
from kernels.grid.memory.geometry import NO_WALL, Box, Planes, Sides

SOUND = -1  # what a kernel returns when no cell failed
VECTOR_BYTES = 8 * WIDTH


class Band(NamedTuple):
    """The arguments of every band kernel. Arrays come as addresses, and are those of `Memory`."""

    level: int  # the record of the stage to take
    roles: int
    buffers: int
    landscape: Planes
    sizes: int
    tally: int
    valid: Box  # the cells to compute
    own: Box  # those that are tallied here, and not by another strip or rank
    sides: Sides  # of what it writes


class BandKernel(NamedTuple):
    """A compiled kernel, with the numbers of one case."""

    address: int
    numbers: Doubles1D  # the folded constants


class Pipelined(NamedTuple):
    """Folded trees whose slow parts are begun one vector ahead, so that nothing waits for them."""

    trees: tuple[Node, ...]
    slow_parts: tuple[Node, ...]

    @classmethod
    def of(cls, constants: FoldConstants, trees: Iterable[Node]) -> Self:
        slow = TakeSlowParts()
        return cls(tuple(slow(constants(tree)) for tree in trees), tuple(slow.parts))


class Layout(NamedTuple):
    """All that the frame of a kernel needs of a scheme."""

    species: int
    reach: Node  # It is folded, so that another radius needs no other kernel.

    @classmethod
    def of(cls, scheme: Scheme, constants: FoldConstants) -> Self:
        return cls(len(scheme.species), constants(Parameter(" reach", scheme.reach)))


def _count_numbers(record: Any) -> int:
    return sum(1 if k is int else _count_numbers(k) for k in record.__annotations__.values())


def _filled(record: Any, numbers: Iterator[Value]) -> Any:
    """The named tuple that `call_address` has flattened into these arguments."""
    kinds = record.__annotations__.values()
    return record(*(next(numbers) if kind is int else _filled(kind, numbers) for kind in kinds))


@dataclass(frozen=True)
class BandLoop(Generated):
    """One kind of band kernel. A subclass has its trees as fields, and writes its loop."""

    layout: Layout
    argument_count = _count_numbers(Band)

    @abstractmethod
    def write_loop(self, writer: "BandWriter") -> None:
        """Around `writer.rows()`, and `writer.vectors()` inside that."""

    def write(self, code: Code) -> None:
        with code.preamble() as before_band:
            self.write_loop(BandWriter(code, self.layout, before_band))
            code.give_back(SOUND)

    def compiled(self, constants: FoldConstants) -> BandKernel:
        """`constants` must have folded all of its trees."""
        return BandKernel(self.address(), np.array(constants.numbers, float))


class BandWriter:
    """Writes the IR of a band kernel. It loads a number once for the band and finds a row once for
    each row, if and when a tree turns out to use them."""

    def __init__(self, code: Code, layout: Layout, before_band: Preamble) -> None:
        self.code, self._layout, self._before_band = code, layout, before_band
        self.band: Any = _filled(Band, iter(code.arguments))
        self._level, self._has_written_out = TableRow(LEVEL, self.band.level), False
        # Within `rows` and `vectors`: the row, and the bytes from its start to the vector.
        self.row: Value
        self._before_row: Preamble
        self._offset: Value

    @contextmanager
    def rows(self) -> Iterator[None]:
        with (
            self.code.loop(self.band.valid.first_row, self.band.valid.stop_row) as self.row,
            self.code.preamble() as self._before_row,
        ):
            yield
            if self._has_written_out:
                self._continue_beyond_walls()

    @contextmanager
    def vectors(self, results: Pipelined, shuffled: bool = False) -> Iterator[list[Value]]:
        """Over the vectors of a row, with the values of the trees in each.

        Vectors are aligned, so the first and last may have lanes outside the valid cells. For
        `shuffled`, see `load_beside`.
        """
        valid = self.band.valid
        self._offset = 8 * (valid.first_column & -WIDTH)
        begun = list(map(Local, self.values(results.slow_parts, shuffled=shuffled)))
        with self.code.loop(self._offset, 8 * valid.stop_column, VECTOR_BYTES) as self._offset:
            ready: dict[Node, Value] = {SlowPart(k): each.value for k, each in enumerate(begun)}
            following = self.values(results.slow_parts, vectors_ahead=1, shuffled=shuffled)
            for each, value in zip(begun, following, strict=True):
                each.value = value
            yield self.values(results.trees, ready, shuffled=shuffled)

    def values(
        self,
        trees: Iterable[Node],
        given: Mapping[Node, Value] = {},
        vectors_ahead: int = 0,
        shuffled: bool = False,
    ) -> list[Value]:
        """Of folded trees, in the present vector. `given` has the values of some leaves."""

        def value_of(leaf: Node) -> Value:
            if leaf in given:
                return given[leaf]
            if not isinstance(leaf, Placed | Stored):
                return self.number(leaf)
            address = self._row_start(leaf) + self._offset
            cells = vectors_ahead * WIDTH + (leaf.offset[1] if isinstance(leaf, Placed) else 0)
            return load_beside(address, cells) if shuffled else load(address + 8 * cells)

        def in_use() -> Value:
            return self.lanes_between(self.band.valid.first_column, self.band.valid.stop_column)

        return list(map(Lowering(self.code, value_of, in_use).value, trees))

    def store(self, targets: Iterable[Stored | Field], values: Iterable[Value]) -> None:
        """After all loads of the vector, since a row may be written over one that is read."""
        for target, value in zip(targets, values, strict=True):
            store(self._row_start(target) + self._offset, value)
            self._has_written_out |= isinstance(target, Stored) and target.buffer == OUT

    def store_out(self, values: Iterable[Value]) -> None:
        """One for each species."""
        self.store([Stored(OUT, s) for s in range(self._layout.species)], values)

    @property
    def first_column(self) -> Value:
        """Of the present vector."""
        return self._offset >> 3

    def lanes_between(self, first_column: Value, stop_column: Value) -> Value:
        columns = lane_numbers(self.first_column)
        return (columns >= first_column.to_float()) & (columns < stop_column.to_float())

    def is_row_between(self, first_row: Value, stop_row: Value) -> Value:
        """In every lane. As a vector, it takes none of the registers that addresses need."""
        row = spread(self.row.to_float())
        return (row >= first_row.to_float()) & (row < stop_row.to_float())

    def fail_at(self, column: Value) -> None:
        """Return that column and the present row, as one number. `wavefront` takes it apart."""
        first_row, stop_row = self.band.valid[:2]
        self.code.give_back(column * (stop_row - first_row) + self.row - first_row)

    def level(self, name: str) -> Value:
        """A field of the stage's `LEVEL` record."""
        return self._before_band.once(name, lambda: self._level.field(name))

    def number(self, leaf: Node) -> Value:
        """The value of a leaf that is the same in all cells."""

        def find() -> Value:
            match leaf:
                case Folded():
                    return folded_number(self.level("numbers"), leaf)
                case Size(species):
                    return spread(load(self.band.sizes + 8 * species, DOUBLE))
                case Weight(index):
                    return spread(self._level.field("weights", index))
                case Variable(name):
                    return spread(self.level(name))
                case Time():
                    return spread(self.level("time"))
            raise TypeError(f"{leaf} has no meaning in a kernel")

        return self._before_band.once(leaf, find)

    def _row_start(self, leaf: Node) -> Value:
        """The address of column 0 in the row that the leaf stands for."""
        species, landscape = self._layout.species, self.band.landscape
        match leaf:
            case Stored(buffer, s):
                return self._row_in(buffer, s, 0)
            case Field(s, offset=(down, _)) if s < species:
                return self._row_in(STENCIL, s, down)
            case Field(s, offset=(down, _)):  # The derived fields are numbered after the species.
                names = "derived", "derived_plane_bytes", "derived_row_bytes"
                return self._row_of_planes("derived", map(self.level, names), s - species, down)
            case Plane(index, offset=(down, _)):
                return self._row_of_planes("landscape", landscape, index, down)
        raise TypeError(f"{leaf} has no meaning in a kernel")

    def _row_of_planes(self, name: str, planes: Iterable[Value], index: int, down: int) -> Value:
        address, plane_bytes, row_bytes = planes
        return self._before_row.once(
            (name, index, down),
            lambda: address + (self.row + down) * row_bytes + index * plane_bytes,
        )

    def _row_in(self, buffer: Buffer, species: int, down: int) -> Value:
        def of_buffer(name: str) -> Value:
            return self._before_band.once((buffer, name), lambda: self._record(buffer).field(name))

        def find() -> Value:
            if species:
                return self._row_in(buffer, species - 1, down) + of_buffer("plane_bytes")
            return load(of_buffer("rows") + 8 * (self.row + down), INTEGER) + of_buffer("shift")

        return self._before_row.once((buffer, species, down), find)

    def _record(self, buffer: Buffer) -> TableRow:
        """Its entry in `Memory.buffers`."""
        match buffer:
            case Role(index):
                number = load(self.band.roles + 8 * index, INTEGER)
            case Earlier(index):
                # A level that has fewer earlier stages gets the stencil's buffer, and no weight.
                further_back = (self.level("earlier") - index).at_least(0)
                number = self._level[-1 - further_back].field("out")
            case _:
                number = self._level[0 if buffer == OUT else -1].field("out")
        return TableRow(BUFFER, self.band.buffers)[number]

    def _continue_beyond_walls(self) -> None:
        """Copy the row's image to the cells beyond a wall, where the next stage's stencil reads.
        It goes outward, since a grid that is thinner than the reach is mirrored more than once."""
        valid, sides = self.band.valid, self.band.sides
        reach = self._before_band.once(
            "reach", lambda: first_lane(self.number(self._layout.reach)).to_integer()
        )
        with self.code.loop(0, reach) as k:
            for side, outside, image in (
                (sides.left, valid.first_column - 1 - k, sides.left + k * sides.inward),
                (sides.right, valid.stop_column + k, sides.right - k * sides.inward),
            ):
                with self.code.when(side != NO_WALL):
                    for s in range(self._layout.species):
                        start = self._row_in(OUT, s, 0)
                        store(start + 8 * outside, load(start + 8 * image, DOUBLE))


@dataclass(frozen=True)
class _Storing(BandLoop):
    results: Pipelined
    targets: tuple[Stored | Field, ...]
    shuffled: bool

    def write_loop(self, writer: BandWriter) -> None:
        with writer.rows(), writer.vectors(self.results, self.shuffled) as values:
            writer.store(self.targets, values)


def storing_kernel(
    scheme: Scheme, results: Mapping[Any, Node], shuffled: bool = False
) -> BandKernel:
    """The simplest kind: it writes the value of each tree to that tree's leaf."""
    constants = FoldConstants()
    layout, trees = Layout.of(scheme, constants), Pipelined.of(constants, results.values())
    return _Storing(layout, trees, tuple(results), shuffled).compiled(constants)

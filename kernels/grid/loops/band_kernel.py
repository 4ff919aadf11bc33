"""What the generated loops over a band of rows have in common: their arguments, loads and module.

They are generated so that all species stay in registers, and called by their address, so that the
code around them is compiled only once. In their source, `y` is the row, and `i` is a vector's
offset in bytes.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from kernels.compile.decorators import generated_module
from kernels.compile.lanes import WIDTH
from kernels.formulas.language.faults import as_text
from kernels.formulas.passes import FoldConstants, TakeSlowParts, with_square_roots
from kernels.formulas.printer import IMPORTS, assignments, block, number_loads
from kernels.formulas.tree import Field, Node, Parameter, Plane, Time
from kernels.grid.discretise.derived import NearMean
from kernels.grid.discretise.scheme import Scheme
from kernels.grid.indicators.linearisation import Size
from kernels.grid.memory.buffers import BUFFER, LEVEL, MOST_EARLIER
from kernels.grid.memory.geometry import NO_WALL, Box, Doubles, Planes, Sides

SOUND = -1  # what a kernel returns when no cell failed
# What it returns instead: the cell's column and row, as one number.
FAILED_AT = "return ({}) * (valid_stop_row - valid_first_row) + y - valid_first_row"
_LEVEL_NUMBERS = (
    *("earlier", "careful", "time", "start_time", "gain", "step", "caution", "start_weight"),
    "noise_scale",
    *("derived", "derived_plane_bytes", "derived_row_bytes"),
)

Rewrite = Callable[[Node], Node]


class Band(NamedTuple):
    """The arguments of every band kernel. Arrays come as addresses."""

    level: int
    roles: int
    buffers: int
    landscape: Planes
    sizes: int
    tally: int
    valid: Box  # the cells to compute
    own: Box  # those that are tallied here, and not by another strip or rank
    sides: Sides  # of what it writes


class BandKernel(NamedTuple):
    address: int
    numbers: Doubles  # the folded constants


@dataclass(frozen=True)
class Stored(Node):
    """A leaf for the cell's value in another buffer than that of the stencil."""

    buffer: str  # as `band_kernel` names them
    species: int


def place(buffer: str, species: int) -> str:
    return f"{buffer}_{species} + i"


def load_leaf(leaf: Node, vectors_ahead: int = 0, shuffled: bool = False) -> str:
    match leaf:
        case Field(species, offset=(down, across)):
            start = place(_row_name("here", down), species)
        case Plane(index, offset=(down, across)):
            start = place(_row_name("plane", down), index)
        case Stored(buffer, species):
            start, across = place(buffer, species), 0
        case Size(species):
            return f"spread(size{species})"
        case Time():
            return "spread(time)"
    cells = across + vectors_ahead * WIDTH
    if not cells:
        return f"load({start})"
    return f"load_beside({start}, {cells})" if shuffled else f"load({start} + {8 * cells})"


def each_vector(*body: str | list[str]) -> list[str]:
    """If LLVM sees how `i` moves, it moves each row's address too, and runs out of registers."""
    return block("while i < row_bytes", *body, f"i = opaque(i + {8 * WIDTH})")


class Pipelined:
    """Assignments whose slow parts are begun one vector ahead, so that nothing waits for a root."""

    def __init__(
        self, constants: FoldConstants, results: Mapping[str, Node], shuffled: bool = False
    ) -> None:
        slow, self._load = TakeSlowParts(), partial(load_leaf, shuffled=shuffled)
        self._now = {name: slow(constants(tree)) for name, tree in results.items()}
        self._early = {f"next_slow{index}": part for index, part in enumerate(slow.parts)}

    def before_row(self, rewrite: Rewrite) -> list[str]:
        return assignments({n: rewrite(tree) for n, tree in self._early.items()}, self._load)

    def in_loop(self, rewrite: Rewrite) -> list[str]:
        ahead, now = ({n: rewrite(t) for n, t in each.items()} for each in (self._early, self._now))
        return [
            *(f"slow{index} = next_slow{index}" for index in range(len(ahead))),
            *assignments(ahead, partial(self._load, vectors_ahead=1)),
            *assignments(now, self._load),
        ]


def band_kernel(
    scheme: Scheme,
    constants: FoldConstants,
    each_row: Callable[[Rewrite], list[str]],
    roles: Mapping[str, int] = {},
    around: tuple[list[str], list[str]] = ([], []),
) -> BandKernel:
    """Besides that of the stencil, the lines may use the buffers `out`, `earlier0` and so on,
    oldest first, and those that `roles` names. `around` go before and after the band.

    `each_row` rewrites its trees. Where exponents are parameters, there is a second kernel for when
    all are ½, since the general power's constants and calls crowd the registers. Both are compiled,
    so that no new value compiles anything.
    """

    def compiled(rewrite: Rewrite) -> int:
        return _address(scheme, constants, each_row(rewrite), roles, around)

    general = compiled(lambda tree: tree)
    with_roots = compiled(with_square_roots) if constants.exponents else general
    address = with_roots if all(value == 0.5 for value in constants.exponents) else general
    return BandKernel(address, np.array(constants.numbers, float))


def _address(
    scheme: Scheme,
    constants: FoldConstants,
    each_row: list[str],
    roles: Mapping[str, int],
    around: tuple[list[str], list[str]],
) -> int:
    if "out_0" in "".join(each_row):
        each_row = each_row + _beyond_walls(scheme, constants)
    loop = block(
        "for y in range(valid_first_row, valid_stop_row)",
        _only_needed(_row_starts(scheme, roles), [f"i = 8 * (first & {-WIDTH})", *each_row]),
    )
    definitions = [
        *(f"{name} = {_of_level(name)}" for name in _LEVEL_NUMBERS),
        *(f"weight{k} = {_of_level('weights', k)}" for k in range(MOST_EARLIER)),
        *_look_ups(roles),
        *(f"size{s} = doubles_at(sizes)[{s}]" for s in range(len(scheme.species))),
        f"numbers = doubles_at({_of_level('numbers')})",
        *number_loads(constants, "numbers"),
        *("first = valid_first_column", "stop = valid_stop_column", "row_bytes = 8 * stop"),
    ]
    arguments = _flattened(Band)
    band = block(
        f"def band({', '.join(arguments)})",
        _only_needed(definitions, [*around[0], *loop, *around[1], f"return {SOUND}"]),
    )
    imports = (
        "from numba import int64",
        "from kernels.compile.decorators import callback",
        "from kernels.compile.intrinsics import doubles_at, integers_at, opaque",
    )
    compiled = f"compiled = callback(int64(*[int64] * {len(arguments)}), band)\n"
    module = generated_module("\n".join([*IMPORTS, *imports, *band, compiled]))
    return int(module.compiled.address)


def _only_needed(definitions: Iterable[str], lines: list[str]) -> list[str]:
    """The lines, after the definitions that they use. numba takes its time over every operation."""
    used = set(re.findall(r"\w+", " ".join(lines)))
    for definition in reversed(list(definitions)):
        if definition.split()[0] in used:
            lines = [definition, *lines]
            used.update(re.findall(r"\w+", definition))
    return lines


def _of_level(name: str, index: int = 0, level: str = "level") -> str:
    kind, offset = LEVEL.fields[name][:2]  # type: ignore[index]
    pointer = "doubles_at" if kind.base.kind == "f" else "integers_at"
    return f"{pointer}({level})[{offset // 8 + index}]"


def _look_ups(roles: Mapping[str, int]) -> Iterator[str]:
    """Where a level has fewer earlier states than its kernel, the rest are the stencil's."""
    backs = {"out": "0", "here": "1"}
    backs |= {
        f"earlier{k}": f"(1 + (earlier - {k}) * (earlier > {k}))" for k in range(MOST_EARLIER)
    }
    numbers = {n: _of_level("out", 0, f"level - {LEVEL.itemsize} * {k}") for n, k in backs.items()}
    numbers |= {name: f"integers_at(roles)[{role}]" for name, role in roles.items()}
    for name, number in numbers.items():
        yield f"{name} = integers_at(buffers + {BUFFER.itemsize} * {number})"
        yield f"{name}_rows = integers_at({name}[0])"
        yield f"{name}_shift = {name}[1]"
        yield f"{name}_plane_bytes = {name}[2]"


def _row_starts(scheme: Scheme, roles: Mapping[str, int]) -> Iterator[str]:
    downs = range(-scheme.row_reach, scheme.row_reach + 1)
    rows = [(name, 0) for name in ("out", *roles, *(f"earlier{k}" for k in range(MOST_EARLIER)))]
    for buffer, down in rows + [("here", down) for down in downs]:
        name = _row_name(buffer, down)
        yield f"{name}_0 = {buffer}_rows[y + {down}] + {buffer}_shift"
        for s in range(1, len(scheme.species)):
            yield f"{name}_{s} = {name}_{s - 1} + {buffer}_plane_bytes"
    for down in downs:
        for plane, s in enumerate(range(len(scheme.species), scheme.spare_field.species + 1)):
            row = f"derived + (y + {down}) * derived_row_bytes"
            yield f"{_row_name('here', down)}_{s} = {row} + {plane} * derived_plane_bytes"
        name = _row_name("plane", down)
        yield f"{name}_0 = landscape_address + (y + {down}) * landscape_row_bytes"
        for index in range(1, len(scheme.planes)):
            yield f"{name}_{index} = {name}_0 + {index} * landscape_plane_bytes"


def _beyond_walls(scheme: Scheme, constants: FoldConstants) -> list[str]:
    """Outward, since a thin grid is mirrored more than once."""
    species = range(len(scheme.species))
    reach = str(scheme.reach)
    if any(isinstance(field, NearMean) for field in scheme.derived.values()):
        # A new radius compiles nothing.
        reach = f"int({as_text(constants(Parameter(' reach', scheme.reach)), ())})"
    left = [f"cells{s}[first - 1 - k] = cells{s}[sides_left + k * sides_inward]" for s in species]
    right = [f"cells{s}[stop + k] = cells{s}[sides_right - k * sides_inward]" for s in species]
    return [f"cells{s} = doubles_at(out_{s})" for s in species] + block(
        f"for k in range({reach})",
        block(f"if sides_left != {NO_WALL}", left),
        block(f"if sides_right != {NO_WALL}", right),
    )


def _flattened(record: type, prefix: str = "") -> list[str]:
    """The name of each field, as `call_address` passes them."""
    return [
        each
        for name, kind in record.__annotations__.items()
        for each in ([prefix + name] if kind is int else _flattened(kind, f"{name}_"))
    ]


def _row_name(buffer: str, down: int) -> str:
    return f"{buffer}_{'minus' if down < 0 else 'plus'}{abs(down)}" if down else buffer

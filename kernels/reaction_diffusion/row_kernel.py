"""What the generated loops along one row have in common: their arguments, loads and module.

They are generated so that all species stay in registers, and called by their address, so that the
code around them is compiled only once. In their source, `i` is a vector's offset in bytes.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kernels.compiling import generated_module
from kernels.formulas.passes import FoldConstants, with_square_roots
from kernels.formulas.printer import IMPORTS, all_equal, block, number_loads
from kernels.formulas.tree import Field, Node, Plane, Time
from kernels.reaction_diffusion.geometry import Box, Doubles, Planes
from kernels.reaction_diffusion.linearisation import Size
from kernels.reaction_diffusion.scheme import Scheme

Rewrite = Callable[[Node], Node]


class Row(NamedTuple):
    """The first arguments of every row kernel. Arrays come as addresses."""

    rows: int  # holds the address of each row that the stencil reaches
    here: Planes  # for the bytes from one species to the next
    landscape: Planes
    numbers: int
    sizes: int
    time: float
    valid: Box  # Its columns are computed.


class Memory(NamedTuple):
    source: Planes
    target: Planes
    ring: Planes  # Its rows are the slots of the wavefront.
    landscape: Planes
    rows: int  # the address of room for `Row.rows`
    sizes: int
    tally: int


class RowKernel(NamedTuple):
    address: int
    numbers: Doubles  # the folded constants


def load_leaf(leaf: Node, vectors_ahead: int = 0) -> str:
    match leaf:
        case Field(species, offset=(down, across)):
            row = f"{_row_name(down)} + {species} * here_plane_bytes"
        case Plane(index, offset=(down, across)):
            row = f"landscape_address + {index} * landscape_plane_bytes"
            row += f" + {down} * landscape_row_bytes"
        case Size(species):
            return f"spread(size{species})"
        case Time():
            return "spread(time)"
    return f"load({row} + i + 8 * ({across} + {vectors_ahead} * WIDTH))"


def each_vector(*body: str | list[str]) -> list[str]:
    return block("while i < 8 * stop", *body, "i += 8 * WIDTH")


def fastest_loop(constants: FoldConstants, body: Callable[[Rewrite], list[str]]) -> list[str]:
    """`each_vector`, after a copy for when every exponent is ½. With the choice inside the loop,
    the general power's constants and calls crowd the registers. `body` rewrites its trees."""
    general = each_vector(body(unchanged))
    if not constants.exponents:
        return general
    with_roots = each_vector(body(with_square_roots))
    return block(f"if {all_equal(constants.exponents, 0.5)}", with_roots) + general


def unchanged(tree: Node) -> Node:
    return tree


def row_kernel(scheme: Scheme, more: type, constants: FoldConstants, body: list[str]) -> RowKernel:
    """It takes the fields of `Row`, then those of the named tuple `more`."""
    arguments = _flattened(Row) | _flattened(more)
    kinds = ", ".join(arguments.values())
    reach = scheme.row_reach
    row = block(
        f"def row({', '.join(arguments)})",
        [f"{_row_name(k)} = integers_at(rows)[{reach + k}]" for k in range(-reach, reach + 1)],
        [f"size{s} = doubles_at(sizes)[{s}]" for s in range(len(scheme.species))],
        number_loads(constants, "doubles_at(numbers)"),
        "first, stop = valid_first_column, valid_stop_column",
        "i = 8 * (first & -WIDTH)",
        body,
    )
    imports = (
        "from numba import float64, int64",
        "from kernels.compiling import callback",
        "from kernels.intrinsics import doubles_at, integers_at",
    )
    source = "\n".join([*IMPORTS, *imports, *row, f"compiled = callback(int64({kinds}), row)\n"])
    return RowKernel(generated_module(source).compiled.address, np.array(constants.numbers, float))


def _flattened(record: type, prefix: str = "") -> dict[str, str]:
    """numba's type for each field, by name, as `call_address` passes them."""
    fields: dict[str, str] = {}
    for name, kind in record.__annotations__.items():
        is_number = kind in (int, float)
        fields |= (
            {prefix + name: f"{kind.__name__}64"} if is_number else _flattened(kind, f"{name}_")
        )
    return fields


def _row_name(down: int) -> str:
    return f"row_{'minus' if down < 0 else 'plus'}{abs(down)}"

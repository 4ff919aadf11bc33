"""Leaves of trees that have a meaning only inside a step: other states than the stencil's."""

from dataclasses import dataclass

from kernels.formulas.tree import Node

# The parts that a block's five copies play in adaptive steps. START is the state at the beginning
# of the step. A pass reads END and SLOPE as the last two stages, and writes the next two into AHEAD
# and SHOWN, with which they then swap. After a step, END is its result and SLOPE the rate there,
# and the other two serve to interpolate a state in between.
START, END, SLOPE, AHEAD, SHOWN = ROLES = range(5)


@dataclass(frozen=True)
class Earlier:
    """The buffer of one of the stages before the stencil's. The oldest has the index 0."""

    index: int


@dataclass(frozen=True)
class Role:
    """The copy of the block that has this place in `Memory.roles`."""

    index: int


OUT, STENCIL = "out", "stencil"  # the buffers that this stage and the one before it write
Buffer = Earlier | Role | str


@dataclass(frozen=True)
class Stored(Node):
    """A leaf for the cell's value in another buffer than that of the stencil."""

    buffer: Buffer
    species: int


@dataclass(frozen=True)
class Weight(Node):
    """A leaf for one of the level's `weights`. Its other numbers are each a `Variable`."""

    index: int


def at_start(species: int) -> Node:
    """Its value at the start of an adaptive step."""
    return Stored(Role(START), species)

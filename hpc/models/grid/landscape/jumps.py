"""Finds where formulas of place jump, for `herdsim converge`.

A grid moves a jump to the nearest face between cells. Finer grids may all move it to the same one,
so that comparing them shows nothing of that error.
"""

from collections.abc import Iterable
from itertools import product

from hpc.models.grid.landscape.grid import Grid, slabs
from kernels.formulas.operations import STEPS
from kernels.formulas.tree import Coordinate, Field, MapValue, Node, Noise, Time, call

_NEAR_FACE = 0.5 - 1e-6  # cells from a centre


def find_jumps(grid: Grid, formulas: Iterable[Node]) -> tuple[bool, bool]:
    """Whether these formulas or the mask have any jump, and whether one lies inside a cell. That is
    so if a formula differs between a cell's centre and one of its corners."""
    steps = _steps([*formulas, *filter(None, [grid.mask])])
    reach = (-_NEAR_FACE * grid.spacing, _NEAR_FACE * grid.spacing)

    def differs_at_corner(step: Node, across: float, down: float) -> bool:
        corner = {Coordinate("x"): across, Coordinate("y"): down}
        moved = step.rewritten(lambda leaf: leaf + corner[leaf] if leaf in corner else None)
        differs = call("not_equal", step, moved)
        return any(grid.values(differs, *each).any() for each in slabs(*map(range, grid.shape)))

    return bool(steps), any(differs_at_corner(*each) for each in product(steps, reach, reach))


def _steps(waiting: list[Node]) -> set[Node]:
    """The parts, in x and y alone, that are constant between jumps."""
    seen, steps = set(), set()
    while waiting:
        if (node := waiting.pop()) in seen or not node.has(Coordinate):
            continue
        seen.add(node)
        waiting += node.args
        if any(map(node.has, (Field, MapValue, Noise, Time))):
            continue
        if node.op in STEPS:
            steps.add(node)
        elif node.op == "mod":
            steps.add(call("floor", node.args[0] / node.args[1]))
    return steps

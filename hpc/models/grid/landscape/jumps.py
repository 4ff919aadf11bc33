"""Finds where formulas of place jump, for `herdsim converge`.

A jump that is not averaged over its cell moves to the nearest face. Finer grids may all move it to
the same one, so that comparing them shows nothing of that error.
"""

from collections.abc import Iterable
from itertools import product

from hpc.models.grid.landscape.grid import slabs
from hpc.models.grid.landscape.landscape import Landscape
from kernels.formulas.operations import STEPS
from kernels.formulas.tree import Coordinate, Field, MapValue, Node, Noise, Time, call

_NEAR_FACE = 0.5 - 1e-6  # cells from a centre


def find_jumps(
    landscape: Landscape, formulas: Iterable[Node], cues: Iterable[Node] = ()
) -> tuple[bool, bool]:
    """Whether these formulas or the mask have any jump, and whether the grid moves one. That is so
    if a formula which is taken at the centres, as a cue always is, differs at a cell's corner."""
    grid = landscape.grid
    steps = _steps([*formulas, *filter(None, [landscape.mask_as_typed])])
    unaveraged = _steps(list(cues)) if grid.samples_whole_cells else steps
    reach = (-_NEAR_FACE * grid.spacing, _NEAR_FACE * grid.spacing)

    def differs_at_corner(step: Node, across: float, down: float) -> bool:
        corner = {Coordinate("x"): across, Coordinate("y"): down}
        moved = step.rewritten(lambda leaf: leaf + corner[leaf] if leaf in corner else None)
        differs = call("not_equal", step, moved)
        return any(grid.values(differs, *each).any() for each in slabs(*map(range, grid.shape)))

    return bool(steps), any(differs_at_corner(*each) for each in product(unaveraged, reach, reach))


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

"""Names the cause when no adaptive step is short enough.

No single cell has failed then, so the one at fault must be found first. It is a cell whose equation
has no value, now or just ahead, or else the one that changes fastest.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpc.models.grid.block import Block, Cell
from hpc.models.grid.cells import Cells, habitat_cells
from hpc.models.grid.controllers.blow_up import window_around
from kernels.formulas.tree import Field
from kernels.grid.discretise.scheme import Scheme
from kernels.grid.discretise.species import HUGE
from kernels.grid.indicators.linearisation import Size

_LOOKAHEAD = 100  # steps, since the trouble may lie just ahead


class _Suspect(NamedTuple):
    """A cell and species that may be at fault. Of several, the least is the likeliest."""

    negated_rate: float
    cell: Cell
    species: int
    time: float
    densities: list[float]


def explain_stall(block: Block, time: float, step: float, tolerance: float) -> str:
    """`step` is the last that was tried. Collective."""
    system = block.system
    block.look_at_state(time)
    with np.errstate(all="ignore"):
        own = min(_suspects(block, time, _LOOKAHEAD * step), default=None)
    _, cell, species, moment, densities = min(filter(None, block.comm.allgather(own)))
    window = window_around(block, cell, 1, moment)
    window.state[window.index(cell)][: len(densities)] = densities
    name, cause = system.names[species], block.comm.on_root(window.wrong_formula)
    if not cause and abs(densities[species]) > block.stepper.memory.sizes[species] / 2:
        cause = f"{name} grows without bound, or its rate does."
    cause = cause or (
        f"{name} changes too abruptly for time.tolerance = {tolerance:g}, even in steps of "
        f"{step:.3g}. Look for a formula that jumps or has a pole there."
    )
    return f"the run diverged at t = {time:.10g}, at {block.describe(cell)}: {cause}"


def _suspects(block: Block, time: float, lookahead: float) -> Iterator[_Suspect]:
    scheme = block.system.scheme
    for cells in habitat_cells(block, time):
        if not len(cells.values(Field(0))):
            continue
        # The state a little later, by one Euler step.
        soon = [
            np.maximum(
                cells.values(Field(s) + terms.change * lookahead), -np.inf if each.signed else 0
            )
            for s, (each, terms) in enumerate(zip(scheme.species, scheme.terms, strict=True))
        ]
        yield from _fastest(scheme, cells, undefined=3 * HUGE)
        yield from _fastest(scheme, replace(cells, time=time + lookahead, densities=soon), 2 * HUGE)


def _fastest(scheme: Scheme, cells: Cells, undefined: float) -> Iterator[_Suspect]:
    """For each species, the cell in which it changes or is carried fastest. A cell whose equation
    has no meaning counts as having the rate `undefined`."""
    densities = [cells.values(Field(s)) for s in range(len(scheme.species))]
    for s, terms in enumerate(scheme.terms):
        change = cells.values(terms.change)
        carried = cells.values(scheme.linearisation.spatial.courants[s])
        rates = np.minimum(np.fmax(abs(change / cells.values(Size(s))), carried), HUGE)
        rates[~np.isfinite(change) | (cells.values(scheme.ill_posedness[s]) > 0)] = undefined
        k = int(rates.argmax())
        yield _Suspect(-rates[k], cells.cell(k), s, cells.time, [u[k] for u in densities])

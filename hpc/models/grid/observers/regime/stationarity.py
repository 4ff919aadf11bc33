"""Whether a pattern stands still in every cell, and not only in those that were sampled.

A lone defect may glide through a large grid, far from any sample. So the equations' right-hand side
is evaluated in every cell of the final state.
"""

import numpy as np
from numpy.typing import NDArray

from hpc.models.grid.cells import Cells, habitat_cells
from hpc.models.grid.observers.regime.evidence import Evidence
from hpc.models.grid.observers.sampler import Sampler
from kernels.formulas.tree import Field
from kernels.grid.discretise.scheme import HABITAT

# A defect that glides past a cell changes it by about its species' range. Cycles add up to more.
_RANGES = 2.0
_ERRORS = 10.0  # times the method's own error, by which a cell at rest may be off


def stands_still(sampler: Sampler, seen: Evidence, alive: NDArray) -> bool:
    """Whether no cell of the largest patch changes so fast that it would cross its species' range
    twice in a quarter of the run. All ranks call this."""
    block, ticks, last = sampler.block, seen.times[-1], seen.snapshots[-1]
    time = ticks * sampler.tick_length
    block.look_at_state(time, steps=0 if block.system.scheme.is_adaptive else round(ticks))
    errors = _ERRORS * seen.noise_floor * seen.sizes
    fastest = np.zeros(len(errors))
    for cells in habitat_cells(block, time):
        largest = cells.only(cells.values(HABITAT) == 1) if block.patches.count > 1 else cells
        fastest = np.fmax(fastest, _fastest_changes(largest, errors.tolist()))
    block.reduce(maxima=[fastest])
    ranges = np.maximum(last.most - last.least, errors)
    return bool((fastest * ticks / 4 <= _RANGES * ranges)[alive].all())


def _fastest_changes(cells: Cells, errors: list[float]) -> list[float]:
    """By species: its largest change in a tick, beyond what such errors in a cell's densities
    would explain."""
    fastest = []
    for s, terms in enumerate(cells.block.system.scheme.terms):
        change = cells.values(terms.change)
        explained = sum(
            abs(cells.values(terms.change.replaced({Field(q): Field(q) + error})) - change)
            for q, error in enumerate(errors)
            if Field(q) in terms.change.leaves
        )
        is_held = (change < 0) & (cells.values(Field(s)) == 0)  # by the floor at zero
        fastest.append(np.fmax.reduce(abs(change) - explained, initial=0, where=~is_held))
    return fastest

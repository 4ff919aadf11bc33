"""Whether a pattern stands still in every cell, and not only in those that were recorded."""

import numpy as np
from numpy.typing import NDArray

from hpc.models.grid.cells import Cells, habitat_cells
from hpc.models.grid.observers.regime.evidence import Evidence
from hpc.models.grid.observers.sampler import RegimeWatch
from kernels.formulas.tree import Field
from kernels.grid.discretise.scheme import HABITAT

# A defect that glides past a cell changes it by about its species' range. Cycles add up to more.
_RANGES = 2.0
_ERRORS = 10.0  # times the method's own, by which a cell at rest may be off


def stands_still(watch: RegimeWatch, seen: Evidence, alive: NDArray) -> bool:
    """By the equations: whether no cell of the largest patch changes so fast that it would cross
    its species' range twice in a quarter of the run. All ranks call this."""
    block, time, last = watch.block, seen.times[-1], seen.stills[-1]
    block.fill_halos(0)
    block.stepper.look_at_state(
        time * watch.unit, round(time) * (not block.system.scheme.is_adaptive)
    )
    errors = _ERRORS * seen.noise_floor * seen.sizes
    fastest = np.zeros(len(errors))
    for cells in habitat_cells(block, time * watch.unit):
        largest = cells.only(cells.values(HABITAT) == 1) if block.patches.count > 1 else cells
        fastest = np.fmax(fastest, _paces(largest, errors.tolist()))
    block.pool([], [fastest])
    ranges = np.maximum(last.most - last.least, errors)
    return bool((fastest * time / 4 <= _RANGES * ranges)[alive].all())


def _paces(cells: Cells, errors: list[float]) -> list[float]:
    """By species: its fastest change, beyond what these errors in a cell's densities explain."""
    paces = []
    for s, terms in enumerate(cells.block.system.scheme.terms):
        change = cells.values(terms.change)
        explained = sum(
            abs(cells.values(terms.change.replaced({Field(q): Field(q) + error})) - change)
            for q, error in enumerate(errors)
            if Field(q) in terms.change.leaves
        )
        is_held = (change < 0) & (cells.values(Field(s)) == 0)  # by the floor at zero
        paces.append(np.fmax.reduce(abs(change) - explained, initial=0, where=~is_held))
    return paces

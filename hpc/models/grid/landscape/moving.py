"""Measures the narrow things that move through a grid, such as the source abs(x - 2 * t) < 0.1.

They change with time, so they cannot be averaged over the cells before a run. They are taken at the
centres instead, and the grid must be fine enough to see them. Each is looked for at a few times.
"""

from collections.abc import Iterable, Iterator
from math import inf, sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc.errors import InputError
from hpc.models.grid.keys import GridDomain
from hpc.models.grid.landscape.peaks import Peak, is_of_place, peaks_of
from hpc.models.grid.resolution.spacings import round_spacing
from kernels.formulas.algebra import factors_of, product
from kernels.formulas.analysis.roughness import varies
from kernels.formulas.analysis.separation import separated, static_parts
from kernels.formulas.tree import Node, Number, Time

_TIMES = np.linspace(0, 1, 9) ** 1.05  # as shares of a run; uneven, so that no period fits them
_ERROR = 0.02  # in the total
_CELLS_ACROSS = {True: 10, False: 4}  # at least, by whether it jumps
_MANY_CELLS = 10  # A band that passes this many centres has its total to a tenth, however thin.


class Mover(NamedTuple):
    """Along each axis: its usual width at half its height, and how far it gets in the domain."""

    widths: NDArray
    travel: NDArray
    jumps: bool

    @property
    def spacing(self) -> float:
        """The widest that resolves it.

        Between sharp ends lies up to one centre too many or too few. That evens out over each whole
        cell that it travels. So a band that gets far has its total right, however thin it is.
        """
        width, is_band = self.widths.min(), np.isfinite(self.widths).sum() == 1
        travel = self.travel[self.widths.argmin()] if is_band else self.travel.max()
        for_total = max(_ERROR * width, sqrt(4 * _ERROR * width * travel)) if self.jumps else inf
        resolving = min(width / _CELLS_ACROSS[self.jumps], for_total)
        return float(max(resolving, _ERROR * travel * is_band))

    def may_be_missed(self, spacing: float) -> bool:
        is_narrow = self.widths < 0.95 * spacing  # The widths are measured to 5 %.
        is_sweeping = is_narrow.sum() == 1 and self.travel[is_narrow][0] >= _MANY_CELLS * spacing
        return bool(is_narrow.any() and not is_sweeping)


def require_seen(formulas: Iterable[Node], domain: GridDomain, end: float) -> None:
    """Refuse a grid between whose centres something that moves may be lost."""
    cell = domain.cell_width
    for mover in movers(formulas, domain, end, cell) if domain.samples_whole_cells else ():
        if mover.may_be_missed(cell):
            needed = round_spacing(domain, mover.spacing)
            raise InputError(
                f"a formula has a part that moves and is about {mover.widths.min():.2g} wide. It "
                f"would be lost between the centres of cells of {cell:.4g}. Give a domain.spacing "
                f"of {needed:.12g} or less, or leave it out; or make that part wider and "
                "weaker. "
                'If the cells are meant as patches, set domain.sampling = "centres".'
            )


def movers(
    formulas: Iterable[Node], domain: GridDomain, end: float, cell: float | None = None
) -> Iterator[Mover]:
    """Those that jump or are narrow in a cell of this width, or else in a part of the domain."""
    for moving in dict.fromkeys(part for tree in formulas for part in _moving_parts(tree)):
        seen: list[Peak] = []
        for time in (end * _TIMES).tolist():
            peaks = (p for shape in _shapes(moving, time) for p in peaks_of(shape, domain, cell))
            seen += sorted(peaks, key=lambda peak: peak.widths.min())[:1]
        if seen:
            widths, centres, _, jumps = map(np.array, zip(*seen, strict=True))
            yield Mover(np.median(widths, axis=0), _travel(centres), bool(jumps.any()))


def _travel(centres: NDArray) -> NDArray:
    """From its places in turn. A leap does not count, since it may be to another of its kind."""
    moves = abs(np.diff(centres, axis=0)) if len(centres) > 1 else 0 * centres
    return np.minimum(np.ptp(centres, axis=0), np.median(moves, axis=0) * len(moves))


def _moving_parts(tree: Node) -> Iterator[Node]:
    """In each of its terms, what is left in x, y and t once place has been taken out as a
    factor."""
    for rest in separated(tree, lambda _: True) if tree.has(Time) else ():
        if _mixes(moving := product(*filter(varies, factors_of(rest)))):
            yield moving


def _mixes(part: Node) -> bool:
    """Whether t meets x or y in it, apart from any species or map."""
    if not (varies(part) and part.has(Time)):
        return False
    return is_of_place(part, Time()) or any(map(_mixes, part.args))


def _shapes(moving: Node, time: float) -> list[Node]:
    """Its parts in x and y alone, at this time."""
    terms = separated(moving.replaced({Time(): Number(time)}), lambda _: False)
    parts = [*terms.values(), *(part for rest in terms for part in static_parts(rest))]
    return [part for part in parts if varies(part) and is_of_place(part)]

"""Measures the narrow things that move through a grid, such as the source abs(x - 2 * t) < 0.1.

They change with time, so they cannot be averaged over the cells before a run. They are taken at the
centres instead, and the grid must be fine enough to see them. Each is looked for at a few times.
The points of a quadrature find its peak however narrow it is, and lines through that give its
width.
"""

from collections.abc import Iterable, Iterator
from math import ceil, inf, sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc.errors import InputError
from hpc.models.grid.keys import GridDomain
from hpc.models.grid.resolution.spacings import round_spacing
from kernels.formulas.algebra import factors_of, product
from kernels.formulas.analysis.quadrature import quadrature
from kernels.formulas.analysis.roughness import AXES, Boxes, Features, Kind, values_at, varies
from kernels.formulas.analysis.separation import separated, static_parts
from kernels.formulas.tree import Node, Number, Time

_TIMES = np.linspace(0, 1, 9) ** 1.05  # as shares of a run; uneven, so that no period fits them
_PARTS = 32  # along each side of the domain. What is smooth within one is not narrow.
_STEPS = np.geomspace(1e-10, 1, 500)  # from a peak, as shares of the domain's longer side
_ERROR = 0.02  # in the total
_CELLS_ACROSS = {True: 10, False: 4}  # at least, by whether it jumps
_MANY_CELLS = 10  # A band that passes this many centres has its total to a tenth, however thin.


class _Peak(NamedTuple):
    widths: NDArray  # along each axis, at half its height
    centre: NDArray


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
    region = Boxes.single(domain.corner, domain.size)
    is_wide, times = region.sides[:, 0] > 0, (end * _TIMES).tolist()
    parts = region.split(np.where(is_wide, _PARTS, 1).tolist()).numbered()
    sides = ((cell or max(domain.size) / _PARTS) * is_wide).tolist()
    for moving in dict.fromkeys(part for tree in formulas for part in _moving_parts(tree)):
        seen, jumps = [], False
        for time in times:
            peaks: list[_Peak] = []
            for shape in _shapes(moving, time):
                features = Features([shape], region)
                if (is_rough := features.unresolved(parts, {}, sides)).any():
                    peaks += _peaks(shape, features, parts, is_rough)
                    jumps |= Kind.JUMP in features.kinds.values()
            seen += sorted(peaks, key=lambda peak: peak.widths.min())[:1]
        if seen:
            widths, centres = np.swapaxes(seen, 0, 1)
            yield Mover(np.median(widths, axis=0), _travel(centres), jumps)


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
    return _is_of(part, Time()) or any(map(_mixes, part.args))


def _is_of(part: Node, *others: Node) -> bool:
    return all(leaf.is_constant or leaf in (*AXES, *others) for leaf in part.leaves)


def _shapes(moving: Node, time: float) -> list[Node]:
    """Its parts in x and y alone, at this time."""
    terms = separated(moving.replaced({Time(): Number(time)}), lambda _: False)
    parts = [*terms.values(), *(part for rest in terms for part in static_parts(rest))]
    return [part for part in parts if varies(part) and _is_of(part)]


def _peaks(shape: Node, features: Features, parts: Boxes, is_rough: NDArray) -> Iterator[_Peak]:
    """Its highest peak and its deepest dip. A slope or a step is neither."""
    ndim = 1 + bool(parts.sides[1, 0])
    rough = np.flatnonzero(is_rough)
    rough = rough[:: ceil(len(rough) / _PARTS)]  # Where many are rough, some are enough.
    rules = quadrature(features, parts.only(rough).numbered(), {})
    points = np.hstack([(parts.low + parts.high) / 2, *(rule.points for rule in rules)])
    values = _at(shape, points)
    if not (is_defined := np.isfinite(values)).any():
        return
    points, values = points[:, is_defined], values[is_defined]
    usual, steps = np.median(values[: len(is_rough)]), _STEPS * parts.sides.max() * _PARTS
    for peak in {int(values.argmin()), int(values.argmax())}:
        centre, widths = points[:, peak].copy(), np.full(2, inf)
        # The first line may only graze it. Each goes through the middle of the one before.
        for axis in (0, 1, 0, 1)[: 3 * ndim - 2] if values[peak] != usual else ():
            line = centre[:, None] + np.outer(np.eye(2)[axis], np.append(-steps, steps))
            heights = (_at(shape, line).reshape(2, -1) - usual) / (values[peak] - usual)
            back, ahead = np.where(heights < 0.5, steps, inf).min(axis=1)
            widths[axis] = back + ahead
            centre[axis] += (ahead - back) / 2 if widths[axis] < inf else 0
        if widths.min() < inf:
            yield _Peak(widths[:ndim], centre[:ndim])


def _at(shape: Node, points: NDArray) -> NDArray:
    return values_at(shape, points, np.zeros(points.shape[1], int), {})

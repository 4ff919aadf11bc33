"""Finds a domain's points on a map that may have another coordinate reference system."""

from math import tau

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from numpy.typing import NDArray

from hpc.errors import InputError
from hpc.inputs.maps.crs import Bounds, name_of, parsed, transformer, unit_size
from hpc.inputs.maps.source import Cells

_NODES = np.linspace(-1, 1, 17)  # along a side of an area, at which a polynomial is fitted
_DEGREE = 6
_FITTED_WITHIN = 1e-5  # of a map's cell
_ELSEWHERE = 1e4  # metres. No rounding and no change of datum moves a place so far.
_ZOOMS = 6


def area_in(target: str, bounds: Bounds, source: str, middle: float | None = None) -> Bounds:
    """The box around all of a rectangle that has a place in the target system. Its furthest points
    may lie within it, as at a pole or the date line, so they are sought on ever finer lattices.
    Longitudes are brought to within 180° of `middle`, if that is given."""

    def furthest(axis: int, sign: int) -> float:
        (west, south, east, north), best = bounds, -np.inf
        for _ in range(_ZOOMS):
            x, y = np.linspace(west, east, 65), np.linspace(south, north, 65)
            there = transformer(source, target).transform(*np.meshgrid(x, y))[axis]
            if axis == 0 and middle is not None:
                there -= 360 * np.round((np.nan_to_num(there, posinf=0) - middle) / 360)
            reach = np.where(np.isfinite(there), sign * there, -np.inf)
            best = max(best, float(reach.max()))
            row, column = np.unravel_index(reach.argmax(), reach.shape)
            west, east = x.take([column - 1, column + 1], mode="clip")
            south, north = y.take([row - 1, row + 1], mode="clip")
        return sign * best

    found = furthest(0, -1), furthest(1, -1), furthest(0, 1), furthest(1, 1)
    if not np.isfinite(found).all():
        raise InputError(
            f"the area from ({bounds[0]:.10g}, {bounds[1]:.10g}) to ({bounds[2]:.10g}, "
            f"{bounds[3]:.10g}) in {name_of(source)} has no place in {name_of(target)}."
        )
    return found


class Projection:
    """From the domain's x and y to a map's rows and columns, which count from its lower left corner
    and have fractions. `crs` is the map's, if that is not the domain's."""

    def __init__(
        self, cells: Cells, plane: tuple[int, int], bounds: Bounds, crs: str | None
    ) -> None:
        self._cells, self._plane, self._bounds, self._crs = cells, plane, bounds, crs
        west, south, east, north = bounds
        self.width, self.height = (east - west) / plane[1], (north - south) / plane[0]
        self._period = _period(crs, bounds) if crs else None
        around = round((self._period or 0) / self.width)
        # If the map goes all round the Earth: the number of columns after which it repeats.
        self.repeat = around if 0 < around <= plane[1] else None

    def fineness(self) -> float:
        """How many of the map's cells lie along a side of a typical cell of the grid."""
        (west, south, east, north), spacing = self._cells.bounds(), self._cells.spacing
        if not self._crs:
            return spacing / min(self.width, self.height)
        x, y = np.linspace(west, east, 33), np.linspace(south, north, 33)
        here, step = self._exactly(x, y), spacing / 100
        (a, b), (c, d) = self._exactly(x + step, y) - here, self._exactly(x, y + step) - here
        areas = abs(a * d - b * c)[np.isfinite(a + d)]
        return 100 * float(np.median(areas)) ** 0.5 if areas.size else 1.0

    def places(self, x: NDArray, y: NDArray) -> tuple[NDArray, NDArray]:
        """The row and the column of every pair of y and x, which both rise; NaN for no place.

        Projecting is slow, so a polynomial stands in for it wherever one fits."""
        if not self._crs:
            west, south, _, _ = self._bounds
            return ((y - south) / self.height)[:, None], ((x - west) / self.width)[None]
        if min(len(x), len(y)) > len(_NODES):
            known = self._exactly(*(np.interp(_NODES, (-1, 1), each[[0, -1]]) for each in (x, y)))
            fit = np.linalg.pinv(terms := chebvander(_NODES, _DEGREE))
            weights = fit @ known @ fit.T
            if abs(terms @ weights @ terms.T - known).max() <= _FITTED_WITHIN:
                in_x, in_y = (
                    chebvander(np.interp(v, v[[0, -1]], (-1, 1)), _DEGREE) for v in (x, y)
                )
                # Unlike a product by BLAS, einsum gives the same bits on any number of threads.
                rows, columns = np.einsum(
                    "nyj,xj->nyx", np.einsum("yi,nij->nyj", in_y, weights), in_x
                )
                return rows, columns
        rows, columns = self._exactly(x, y)
        return rows, columns

    def _exactly(self, x: NDArray, y: NDArray) -> NDArray:
        """Rows and columns, as [2, y, x]."""
        assert self._crs and self._cells.crs
        ours, way = np.array(np.meshgrid(x, y)), transformer(self._cells.crs, self._crs)
        theirs = np.array(way.transform(*ours))
        # In the corners of a world map, some projections show places again. Each counts once.
        back = np.array(way.transform(*theirs, direction="INVERSE"))
        lower, upper = np.reshape(self._cells.bounds(), (2, 2, 1, 1))
        has_moved = abs(back - ours).max(axis=0) > _ELSEWHERE / unit_size(self._cells.crs)
        is_copy = has_moved & ((lower <= back) & (back <= upper)).all(axis=0)
        x, y = np.where(np.isfinite(theirs) & ~is_copy, theirs, np.nan)
        west, south, east, north = self._bounds
        if self._period:
            x -= self._period * np.round((x - (west + east) / 2) / self._period)
        rows = (y - south) / self.height
        if parsed(self._crs).is_geographic:
            # A pole is on the map, also if a rounded cell size makes that end just before it.
            pole = tau / 4 / unit_size(self._crs) - self.height / 4
            lowest = 1e-3 if south < -pole else -np.inf
            rows = rows.clip(lowest, self._plane[0] if north > pole else np.inf)
        return np.array([rows, (x - west) / self.width])


def _period(crs: str, bounds: Bounds) -> float | None:
    """How far x goes once round the Earth, for a map in degrees, or for one on a cylinder such as
    Mercator's that runs on beyond the date line."""
    if (system := parsed(crs)).is_geographic:
        return tau / unit_size(crs)
    if not system.is_projected:
        return None
    way = transformer(crs, system.geodetic_crs.to_wkt())
    x, y = np.meshgrid(bounds[0::2], np.linspace(bounds[1], bounds[3], 4))
    shifts = abs(way.transform(*way.transform(x, y), direction="INVERSE")[0] - x).max(axis=1)
    runs_on = _ELSEWHERE < shifts[0] * unit_size(crs) < np.inf
    return float(shifts[0]) if runs_on and np.allclose(shifts, shifts[0]) else None

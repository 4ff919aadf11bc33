"""Where a map's file says that its cells lie, in the file's own units."""

from dataclasses import dataclass, replace
from math import inf

import numpy as np
from numpy.typing import NDArray

# Coordinates are often written with few digits. These allow for that, as shares of a cell.
_SHIFT = 0.01  # of the first cell
_STRETCH = 1e-4  # of each cell
_DRIFT = 0.1  # of all cells together
_JITTER = 0.02  # of any cell from its even place

CURVED = (
    "has a longitude and a latitude for each cell, by which herdsim cannot lay it. Bring it onto a "
    "regular grid first: gdalwarp -geoloc"
)


@dataclass(frozen=True)
class Axis:
    """Evenly spaced cells. What the file does not tell is None."""

    cells: int = 1
    first: float | None = None  # the centre of the lowest cell
    step: float | None = None
    rounding: float = 0.0  # how far a stored coordinate may be off

    @classmethod
    def through(cls, centres: NDArray) -> "Axis | None":
        """None unless the centres rise evenly."""
        exact, count = centres.astype(float), len(centres)
        if not (np.isfinite(exact).all() and (np.diff(exact) > 0).all()):
            return None
        jitter = float(abs(exact - np.linspace(exact[0], exact[-1], count)).max())
        with np.errstate(over="ignore"):
            single = exact.astype(np.float32)
        # Single precision rounds a northing to half a metre, also if it is then saved as double.
        was_single = centres.dtype == np.float32 or (jitter and (single == exact).all())
        rounding = float(np.spacing(abs(single).max())) if was_single else 0.0
        step = float(exact[-1] - exact[0]) / (count - 1) if count > 1 else None
        if step and jitter > _JITTER * step + rounding:
            return None
        return cls(count, float(exact[0]), step, max(rounding, jitter))

    def scaled(self, factor: float) -> "Axis":
        first, step = (length and length * factor for length in (self.first, self.step))
        return Axis(self.cells, first, step, self.rounding * factor)

    def has_step_of(self, other: "Axis") -> bool:
        if self.step is None or other.step is None:
            return True
        allowed = self.step * min(_STRETCH, _DRIFT / max(self.cells, other.cells))
        allowed += sum(2 * axis.rounding / max(1, axis.cells - 1) for axis in (self, other))
        return abs(self.step - other.step) <= allowed

    def shift_from(self, other: "Axis", cell_size: float) -> float:
        """0 where the two begin in one place, for all that is known."""
        if self.first is None or other.first is None:
            return 0.0
        allowed = _SHIFT * cell_size + self.rounding + other.rounding
        return shift if abs(shift := self.first - other.first) > allowed else 0.0


@dataclass(frozen=True)
class Georeference:
    """`doubts` are warnings about the file, each a sentence that lacks the file's name in front."""

    x: Axis = Axis()
    y: Axis = Axis()
    doubts: tuple[str, ...] = ()
    crs: str | None = None
    metres: float | None = None  # in the unit of its coordinates, if it names one
    to_crs: float = 1.0  # the factor from that unit to the system's
    is_curved: bool = False  # Each cell has a longitude and a latitude of its own.

    def in_crs(self) -> "Georeference":
        """In the unit of its coordinate reference system."""
        x, y = (axis.scaled(self.to_crs) for axis in (self.x, self.y))
        return replace(self, x=x, y=y, to_crs=1.0)

    @property
    def bounds(self) -> tuple[float, float, float, float] | None:
        """West, south, east and north in that unit, if they are known."""
        place, ends = self.in_crs(), []
        for axis in (place.x, place.y):
            first, step = axis.first, axis.step or place.sized.step
            if step and axis is place.y and axis == Axis():  # A line is one row, from y = 0.
                first = step / 2
            if first is None or not step:
                return None
            ends.append((first - step / 2, first + (axis.cells - 0.5) * step))
        (west, east), (south, north) = ends
        return west, south, east, north

    @property
    def sized(self) -> Axis:
        """The axis that tells the cell size best."""
        return min(
            self.x, self.y, key=lambda axis: axis.rounding / axis.cells if axis.step else inf
        )

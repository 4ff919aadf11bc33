"""The difference between the last frames of two runs on one domain, with grids of any spacing.

`herdsim converge` estimates errors from this. The fine run is interpolated to the cell centres of
the coarse one, at an order high enough not to add an error of its own.
"""

import numpy as np
from numpy.typing import NDArray

from postprocess.measures.habitable import habitable, weights_of
from postprocess.reading.run_file import RunReader

_MOST_ROWS = 256  # A taller grid is compared in evenly spaced rows.
_POINTS = 8  # of the interpolation, whose error must be below that of order 6


def relative_distances(coarse: RunReader, fine: RunReader) -> dict[str, float]:
    """By field, the relative L2 difference at the coarse centres. It is 1 if only the fine field is
    0."""
    shapes = [(1, *run.shape(run.fields[0]))[-2:] for run in (coarse, fine)]
    (rows, columns), (fine_rows, fine_columns) = shapes
    chosen = np.unique(np.linspace(0, rows - 1, min(rows, _MOST_ROWS)).round().astype(int))
    across = (np.arange(columns) + 0.5) * fine_columns / columns - 0.5
    sums = np.zeros((2, len(fine.fields)))
    for row in chosen.tolist():
        down = np.array([(row + 0.5) * fine_rows / rows - 0.5])
        (near,) = _stencils(down, fine_rows)
        band = _rows(fine, near[0], near[-1] + 1).swapaxes(1, 2)
        theirs = _interpolated(_interpolated(band, down - near[0])[..., 0], across)
        difference = _rows(coarse, row, row + 1)[:, 0] - theirs
        weights = weights_of(coarse, -1, (row,) if len(coarse.shape(fine.fields[0])) == 2 else ())
        sums += np.nansum(np.array([difference**2, theirs**2 + 0 * difference]) * weights, axis=2)
    differences, sizes = np.sqrt(sums)
    relative = np.divide(differences, sizes, out=1.0 * (differences > 0), where=sizes > 0)
    return dict(zip(fine.fields, relative.tolist(), strict=True))


def _rows(run: RunReader, first: int, stop: int) -> NDArray:
    """[field, row, column], NaN outside a mask."""
    window = (slice(first, stop),) if len(run.shape(run.fields[0])) == 2 else ()
    values = np.array([np.atleast_2d(run.part(name, -1, window)) for name in run.fields])
    return np.where(habitable(run, -1, window), values, np.nan)


def _stencils(places: NDArray, count: int) -> NDArray:
    """[place, point]: the cells around each place."""
    points = min(_POINTS, count)
    first = np.clip(np.floor(places).astype(int) - (points - 1) // 2, 0, count - points)
    return first[:, None] + np.arange(points)


def _interpolated(values: NDArray, places: NDArray) -> NDArray:
    """Interpolates along the last axis, at `places` that are counted in cells.

    The wide Lagrange stencil must not cross a kink, as between two habitats, or a mask's border. A
    kink shows in high differences that are not below the second. A parabola is used there.
    """
    narrow = _from_smoothest_parabola(values, places)
    if values.shape[-1] < _POINTS:
        return narrow
    cells = _stencils(places, values.shape[-1])
    weights, around = np.ones(cells.shape), values[..., cells]
    for own, other in np.ndindex(_POINTS, _POINTS):
        if own != other:
            weights[:, own] *= (places - cells[:, other]) / (own - other)
    is_smooth = abs(np.diff(around, _POINTS - 1))[..., 0] <= abs(np.diff(around, 2)).max(axis=-1)
    return np.where(is_smooth, (around * weights).sum(axis=-1), narrow)


def _from_smoothest_parabola(values: NDArray, places: NDArray) -> NDArray:
    """ENO interpolation: by the least curved of the three parabolas through the nearest cell. If
    all of those meet a NaN, it is that cell's value."""
    nearest = np.rint(places).astype(int)
    padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(2, 2)], constant_values=np.nan)
    five = padded[..., nearest[:, None] + np.arange(5)]
    bends, away = np.diff(five, 2), (places - nearest)[:, None] - np.arange(-1, 2)
    each = five[..., 1:4] + away * (five[..., 2:] - five[..., :3] + away * bends) / 2
    best = np.where(np.isnan(bends), np.inf, abs(bends)).argmin(axis=-1, keepdims=True)
    found = np.take_along_axis(each, best, axis=-1)[..., 0]
    return np.where(np.isnan(found), five[..., 2], found)

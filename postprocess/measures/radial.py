"""How a swarm's prey are spread around a centre."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from postprocess.errors import Unanswerable
from postprocess.reading.tagged_arrays import Positions


def radial_density(
    positions: ArrayLike,
    centre: ArrayLike | None = None,
    bins: int | ArrayLike = 30,
    *,
    box: ArrayLike | None = None,
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The middles of rings, and the share of all prey per unit area in each.

    `positions` is a swarm's frame, whose caught prey are left out. `centre` defaults to their mean.
    `bins` is a number of rings out to the furthest prey, or the rings' edges.

    A run's frame knows its periodic box. For other positions, give the sides as `box`. Distances
    are then the shortest ones, and only the part of a ring that has such distances counts as area.
    """
    radii = _radii(positions, centre, sides := _sides(positions, box))
    edges = np.asarray(bins, float)
    if not edges.ndim:
        edges = np.linspace(0, radii.max() or 1, max(int(edges), 0) + 1)
    if edges.ndim != 1 or len(edges) < 2 or edges[0] < 0 or not (np.diff(edges) > 0).all():
        raise Unanswerable("bins must be a count above 0, or radii that increase.")
    shares = np.histogram(radii, edges)[0] / len(radii)
    areas = np.diff(_area_within(edges, sides))
    densities = np.divide(shares, areas, out=np.full(len(areas), np.nan), where=areas > 0)
    return (edges[1:] + edges[:-1]) / 2, densities


def _area_within(radii: NDArray, sides: NDArray | None) -> NDArray:
    """The areas of discs with these radii, less what lies beyond a box with the same centre."""
    if sides is None:
        return np.pi * radii**2
    radii = np.minimum(radii, np.hypot(*sides) / 2)
    half_chords = np.sqrt((radii**2 - (halves := sides[:, None] / 2) ** 2).clip(0))
    segments = radii**2 * np.arctan2(half_chords, halves) - halves * half_chords
    return np.pi * radii**2 - 2 * segments.sum(axis=0)


def ring_edges(positions: ArrayLike) -> tuple[float, float]:
    """A ring's inner and outer radius. Its outermost prey lie half a spacing inside, so the squared
    radius is instead fitted against the share of prey within, and continued to 0 and 1."""
    squares = np.sort(_radii(positions, None, _sides(positions))) ** 2
    fit = np.polyfit((np.arange(len(squares)) + 0.5) / len(squares), squares, 2)
    inner, outer = np.sqrt(np.polyval(fit, (0, 1)).clip(0))
    return float(inner), float(outer)


def separate_parts(positions: ArrayLike, reach: float) -> int:
    """How many groups there are, if prey within `reach` of each other belong together."""
    tree = KDTree(_living(positions), boxsize=_sides(positions))
    return int(connected_components(tree.sparse_distance_matrix(tree, reach), directed=False)[0])


def _sides(positions: ArrayLike, box: ArrayLike | None = None) -> NDArray | None:
    """The periodic box: the one given, or that of a run's frame, or None."""
    if box is None and (box := positions.box if isinstance(positions, Positions) else None) is None:
        return None
    sides = np.asarray(box, float)
    if sides.shape not in ((), (2,)) or not (np.isfinite(sides) & (sides > 0)).all():
        raise Unanswerable("box must be (Lx, Ly) or one number, above 0.")
    return np.broadcast_to(sides, 2)


def _living(positions: ArrayLike) -> NDArray:
    points = np.asarray(positions, float)
    if points.ndim != 2 or points.shape[1] != 2:
        raise Unanswerable("positions must have the shape (count, 2).")
    if not len(points := points[np.isfinite(points).all(axis=1)]):
        raise Unanswerable("no prey are left.")
    return points


def _radii(positions: ArrayLike, centre: ArrayLike | None, sides: NDArray | None) -> NDArray:
    points = _living(positions)
    if centre is not None and np.size(centre) != 2:
        raise Unanswerable("the centre must have the shape (2,), as (x, y).")
    middle = _centre(points, sides) if centre is None else np.ravel(centre)
    return np.hypot(*_shortest(points - middle, sides).T)


def _centre(points: NDArray, sides: NDArray | None) -> NDArray:
    """The mean position. A periodic box is first cut open opposite the circular mean of the prey,
    as it is for a run's series."""
    if sides is None:
        return points.mean(axis=0)
    crowd = np.angle(np.exp(2j * np.pi * points / sides).sum(axis=0)) * sides / (2 * np.pi)
    return crowd + _shortest(points - crowd, sides).mean(axis=0)


def _shortest(apart: NDArray, sides: NDArray | None) -> NDArray:
    """Displacements by the minimum image convention."""
    return apart if sides is None else apart - sides * np.rint(apart / sides)

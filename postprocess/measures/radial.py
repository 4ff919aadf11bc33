"""How a swarm's prey are spread around a centre."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from postprocess.errors import Unanswerable


def radial_density(
    positions: ArrayLike, centre: ArrayLike | None = None, bins: int | ArrayLike = 30
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The middles of rings, and the share of all prey per unit area in each.

    `positions` is a swarm's frame, whose caught prey are left out. `centre` defaults to their mean.
    `bins` is a number of rings out to the furthest prey, or the rings' edges.
    """
    radii = _radii(positions, centre)
    edges = np.asarray(bins, float)
    if not edges.ndim:
        edges = np.linspace(0, radii.max() or 1, max(int(edges), 0) + 1)
    if edges.ndim != 1 or len(edges) < 2 or edges[0] < 0 or not (np.diff(edges) > 0).all():
        raise Unanswerable("bins must be a count above 0, or radii that increase.")
    shares = np.histogram(radii, edges)[0] / len(radii)
    return (edges[1:] + edges[:-1]) / 2, shares / (np.pi * np.diff(edges**2))


def ring_edges(positions: ArrayLike) -> tuple[float, float]:
    """A ring's inner and outer radius. Its outermost prey lie half a spacing inside, so the squared
    radius is instead fitted against the share of prey within, and continued to 0 and 1."""
    squares = np.sort(_radii(positions, None)) ** 2
    fit = np.polyfit((np.arange(len(squares)) + 0.5) / len(squares), squares, 2)
    inner, outer = np.sqrt(np.polyval(fit, (0, 1)).clip(0))
    return float(inner), float(outer)


def separate_parts(positions: ArrayLike, reach: float) -> int:
    """How many groups there are, if prey within `reach` of each other belong together."""
    tree = KDTree(positions)
    return int(connected_components(tree.sparse_distance_matrix(tree, reach), directed=False)[0])


def _radii(positions: ArrayLike, centre: ArrayLike | None) -> NDArray:
    points = np.asarray(positions, float)
    if points.ndim != 2 or points.shape[1] != 2 or (centre is not None and np.size(centre) != 2):
        raise Unanswerable("positions must have the shape (count, 2), and the centre be (x, y).")
    if not len(points := points[np.isfinite(points).all(axis=1)]):
        raise Unanswerable("no prey are left.")
    middle = points.mean(axis=0) if centre is None else np.ravel(centre)
    return np.hypot(*(points - middle).T)

"""Clusters of neighbouring sites on a lattice, and whether they percolate."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from postprocess.errors import Unanswerable


@dataclass(frozen=True)
class Clusters:
    """`sizes` count sites, largest first. `labels` is 0 off the clusters, and i + 1 on cluster i.

    On a torus, a cluster percolates along x or y if it winds all the way around; merely crossing
    the edge does not count. With open edges, it must join the two opposite ones.
    """

    sizes: NDArray[np.int64]
    labels: NDArray[np.int32]
    percolates_x: bool
    percolates_y: bool

    @property
    def percolates(self) -> bool:
        return self.percolates_x or self.percolates_y


def clusters(occupied: ArrayLike, periodic: bool = True, *, diagonals: bool = False) -> Clusters:
    """Of the sites [y, x] or [x] that are true or 1, as in `run.frame("prey") == 1`. With
    `diagonals`, sites that touch at a corner belong together too."""
    given = np.asarray(occupied)
    if given.ndim not in (1, 2) or not given.size or not ((given == 0) | (given == 1)).all():
        raise Unanswerable("clusters need a 1D or 2D array of 0 and 1, such as frame > 0.5.")
    touching = ndimage.generate_binary_structure(2, 1 + diagonals)
    pieces, count = ndimage.label(np.atleast_2d(given), touching)
    facing = [(pieces[:, -1], pieces[:, 0]), (pieces[-1], pieces[0])][: given.ndim]
    owners = np.arange(count + 1)
    if periodic:
        across = _join_around(facing, owners, diagonals and given.ndim == 2)
    else:
        across = [*(bool(np.intersect1d(*edges).any()) for edges in facing), False][:2]
    sizes = np.bincount(owners, np.bincount(pieces.ravel())).astype(np.int64)
    sizes[0] = 0
    order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    numbers = np.zeros(count + 1, np.int32)
    numbers[order] = 1 + np.arange(len(order))
    return Clusters(sizes[order], numbers[owners][pieces].reshape(given.shape), *across)


def _join_around(
    facing: list[tuple[NDArray, NDArray]], owners: NDArray, diagonals: bool
) -> list[bool]:
    """Merges the pieces that meet across periodic edges, by setting their `owners`. Returns whether
    a cluster winds round along x, and along y.

    The pieces are laid out on the unrolled plane, where a copy of the lattice is numbered by a
    complex number. A piece that is reached in two different copies has wound round it.
    """
    links = defaultdict(list)
    for (far, near), (over, along) in zip(facing, ((1, 1j), (1j, 1)), strict=False):
        for shift in (-1, 0, 1) if diagonals else (0,):
            turns, places = np.divmod(np.arange(len(far)) + shift, len(far))
            steps = (over + along * turns).tolist()
            for leaving, entering, step in set(zip(far, near[places], steps, strict=True)):
                if leaving and entering:
                    links[leaving].append((entering, step))
                    links[entering].append((leaving, -step))
    copies: dict[int, complex] = {}
    windings = set()
    for first in sorted(links):
        waiting = [] if first in copies else [first]
        copies.setdefault(first, 0)
        while waiting:
            owners[piece := waiting.pop()] = first
            for neighbour, step in links[piece]:
                if neighbour not in copies:
                    copies[neighbour] = copies[piece] + step
                    waiting.append(neighbour)
                windings.add(copies[piece] + step - copies[neighbour])
    return [any(turns.real for turns in windings), any(turns.imag for turns in windings)]

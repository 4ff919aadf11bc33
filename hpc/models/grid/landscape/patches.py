"""Finds the connected patches of a habitat, across the blocks of all ranks.

Each rank labels the connected pieces of its own block. The root then joins those that touch across
the blocks' rims, and numbers the patches by size. It never sees more of the mask than those rims.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc.parallel.communicator import Communicator
from hpc.parallel.decomposition import Decomposition

MOST_PATCHES = 12  # that are told apart. Each one's history must fit in a checkpoint's notes.


@dataclass(frozen=True)
class Patches:
    """The lists have the largest first. Beyond MOST_PATCHES, one more entry stands for the rest."""

    count: int
    cells: list[int]  # how many each has
    first_cells: list[tuple[int, int]]  # (row, column)


class _Pieces(NamedTuple):
    """A block's connected pieces that touch its rim, and the largest others, numbered from 0."""

    cells: NDArray
    first_cells: NDArray  # as flat indices into the whole grid
    rims: tuple[NDArray, ...]  # bottom, top, left, right: each cell's piece, or -1


def number_patches(
    comm: Communicator,
    decomposition: Decomposition,
    periodic: tuple[bool, bool],
    mask: NDArray,
    is_open: NDArray[np.bool_] | None = None,
) -> Patches:
    """Replace what is not 0 in this rank's block of the mask by its patch's number, from 1.

    If a fence may part two cells, `is_open` is [axis, row, column]: whether each cell meets that in
    the next row, and that in the next column.
    """
    rows, columns = decomposition.block(comm.rank)
    labels, count = _labelled(mask != 0, is_open) if mask.size else (np.zeros((1, 1), np.int32), 0)
    cells = np.bincount(labels.ravel(), minlength=count + 1)
    # Labels rise in the order in which their first cells come.
    firsts = np.searchsorted(np.maximum.accumulate(labels.ravel()), np.arange(count + 1))
    down, across = np.divmod(firsts, labels.shape[1])
    firsts = (rows.start + down) * decomposition.shape[1] + columns.start + across
    rims = [labels[0], labels[-1], labels[:, 0], labels[:, -1]]
    if is_open is not None and mask.size:
        rims[1], rims[3] = rims[1] * is_open[0, -1], rims[3] * is_open[1, :, -1]
    # A piece that touches no rim is a whole patch. Only the largest of those can get a number.
    whole = np.setdiff1d(np.arange(1, count + 1), np.concatenate(rims))
    largest = whole[np.argsort(-cells[whole], kind="stable")[: MOST_PATCHES + 1]]
    kept = np.setdiff1d(np.concatenate([largest, *rims]), [0])
    index = np.full(count + 1, -1)
    index[kept] = np.arange(len(kept))
    pieces = comm.gather(_Pieces(cells[kept], firsts[kept], tuple(index[rim] for rim in rims)))
    others = np.array([count - len(kept), cells[1:].sum() - cells[kept].sum()])
    comm.allreduce_sum(others)

    joined = _join(pieces, decomposition, periodic, *others.tolist()) if comm.is_root else []
    patches, numbers = comm.scatter(joined)
    by_label = np.full(count + 1, MOST_PATCHES + 1.0)
    by_label[0], by_label[kept] = 0, numbers
    for row, values in zip(mask, labels, strict=False):
        row[:] = by_label[values]
    return patches


def _labelled(inside: NDArray, is_open: NDArray | None) -> tuple[NDArray, int]:
    from scipy import ndimage

    if is_open is None:
        return ndimage.label(inside)
    # An image with a pixel for each cell, and one for each face between two.
    image = np.zeros(2 * np.array(inside.shape), bool)
    image[::2, ::2] = inside
    image[1::2, ::2], image[::2, 1::2] = is_open & inside
    labels, count = ndimage.label(image)
    return labels[::2, ::2].copy(), count


def _join(
    blocks: list[_Pieces],
    decomposition: Decomposition,
    periodic: tuple[bool, bool],
    more: int,
    more_cells: int,
) -> list[tuple[Patches, NDArray]]:
    """For each block, the patches and its pieces' numbers. `more` small ones were left out."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    starts = np.cumsum([0, *(len(block.cells) for block in blocks)])
    pairs = [np.zeros((2, 0), int)]  # of pieces that face each other across a rim
    for axis, length in enumerate(decomposition.parts):
        for part in np.ndindex(decomposition.parts):
            if periodic[axis] or part[axis] + 1 < length:
                beyond = np.mod(np.add(part, np.eye(2, dtype=int)[axis]), decomposition.parts)
                low, high = (
                    np.ravel_multi_index(tuple(p), decomposition.parts) for p in (part, beyond)
                )
                facing = np.array([blocks[low].rims[2 * axis + 1], blocks[high].rims[2 * axis]])
                pairs.append(facing[:, facing.min(axis=0) >= 0] + starts[[low, high], None])
    links = np.hstack(pairs)
    graph = coo_array((np.ones(links.shape[1]), tuple(links)), (starts[-1], starts[-1]))
    count, patch_of = connected_components(graph, directed=False)

    cells, firsts = np.zeros(count, int), np.full(count, np.iinfo(int).max)
    np.add.at(cells, patch_of, np.concatenate([block.cells for block in blocks]))
    np.minimum.at(firsts, patch_of, np.concatenate([block.first_cells for block in blocks]))
    order = np.lexsort((firsts, -cells))
    numbers = np.minimum(np.argsort(order), MOST_PATCHES)[patch_of] + 1
    listed = cells[order[: MOST_PATCHES + 1]].tolist()
    listed[-1] += int(cells.sum()) + more_cells - sum(listed)
    places = [divmod(int(first), decomposition.shape[1]) for first in firsts[order[: len(listed)]]]
    patches = Patches(count + more, listed, places)
    return [(patches, part) for part in np.split(numbers, starts[1:-1])]

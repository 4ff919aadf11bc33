"""Domain decomposition: cuts a grid of rows and columns into one rectangular block per rank."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, isqrt

Block = tuple[range, range]

# What a cell along a cut costs, in cells of work. A cut between columns also shortens the rows.
_ROW_CUT_COST = 16
_COLUMN_CUT_COST = 24


def share(count: int, parts: int, part: int) -> range:
    """One of `parts` consecutive shares of range(count), which differ by at most one in length."""
    return range(count * part // parts, count * (part + 1) // parts)


def tiled(size: Sequence[float], factor: int) -> list[float]:
    """The size of `factor` copies of a line or a rectangle, laid out as nearly square as can be."""
    if len(size) == 1:
        return [size[0] * factor]
    across = max(part for part in range(1, isqrt(factor) + 1) if factor % part == 0)
    return [size[0] * across, size[1] * (factor // across)]


@dataclass(frozen=True)
class Decomposition:
    """`parts[0]` by `parts[1]` blocks, given to ranks row by row. Any further rank has none.

    Blocks are cut only between *grains* of so many rows and columns, which must divide the shape.
    """

    shape: tuple[int, int]
    parts: tuple[int, int]
    grain: tuple[int, int] = (1, 1)

    @classmethod
    def choose(
        cls, shape: tuple[int, int], ranks: int, grain: tuple[int, int] = (1, 1)
    ) -> "Decomposition":
        """The split that uses the most ranks and, among those, has the cheapest largest block."""

        def cost(parts: tuple[int, int]) -> tuple[int, int]:
            rows, columns = ceil(shape[0] / parts[0]), ceil(shape[1] / parts[1])
            cuts = (parts[0] > 1) * columns * _ROW_CUT_COST
            cuts += (parts[1] > 1) * rows * _COLUMN_CUT_COST
            return -parts[0] * parts[1], rows * columns + cuts

        rows, columns = shape[0] // grain[0], shape[1] // grain[1]
        splits = [(down, min(ranks // down, columns)) for down in range(1, min(ranks, rows) + 1)]
        return cls(shape, min(splits, key=cost), grain)

    def block(self, rank: int) -> Block:
        """A rank's rows and columns. Both are empty if it has no block."""
        down, across = divmod(rank, self.parts[1])
        if down >= self.parts[0]:
            return range(0), range(0)
        return self.span(0, down), self.span(1, across)

    def span(self, axis: int, part: int) -> range:
        """The indices along an axis that one part holds."""
        grains = share(self._grains(axis), self.parts[axis], part)
        return range(grains.start * self.grain[axis], grains.stop * self.grain[axis])

    def owner(self, axis: int, index: int) -> int:
        """The part along an axis that holds an index."""
        return ((index // self.grain[axis] + 1) * self.parts[axis] - 1) // self._grains(axis)

    def thinnest(self, axis: int) -> int:
        """The fewest cells that any block has along an axis."""
        return self._grains(axis) // self.parts[axis] * self.grain[axis]

    def _grains(self, axis: int) -> int:
        return self.shape[axis] // self.grain[axis]

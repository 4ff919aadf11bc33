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
    """`parts[0]` by `parts[1]` blocks, given to ranks row by row. Any further rank has none."""

    shape: tuple[int, int]
    parts: tuple[int, int]

    @classmethod
    def choose(cls, shape: tuple[int, int], ranks: int) -> "Decomposition":
        """The split that uses the most ranks and, among those, has the cheapest largest block."""

        def cost(parts: tuple[int, int]) -> tuple[int, int]:
            rows, columns = ceil(shape[0] / parts[0]), ceil(shape[1] / parts[1])
            cuts = (parts[0] > 1) * columns * _ROW_CUT_COST
            cuts += (parts[1] > 1) * rows * _COLUMN_CUT_COST
            return -parts[0] * parts[1], rows * columns + cuts

        splits = [
            (down, min(ranks // down, shape[1])) for down in range(1, min(ranks, shape[0]) + 1)
        ]
        return cls(shape, min(splits, key=cost))

    def block(self, rank: int) -> Block:
        """A rank's rows and columns. Both are empty if it has no block."""
        down, across = divmod(rank, self.parts[1])
        if down >= self.parts[0]:
            return range(0), range(0)
        return self.span(0, down), self.span(1, across)

    def span(self, axis: int, part: int) -> range:
        """The indices along an axis that one part holds."""
        return share(self.shape[axis], self.parts[axis], part)

    def owner(self, axis: int, index: int) -> int:
        """The part along an axis that holds an index."""
        return ((index + 1) * self.parts[axis] - 1) // self.shape[axis]

    def thinnest(self, axis: int) -> int:
        """The fewest cells that any block has along an axis."""
        return self.shape[axis] // self.parts[axis]

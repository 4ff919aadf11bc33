"""A model of what a step costs, from which a scaling study projects its timings to more ranks."""

from dataclasses import dataclass
from math import ceil, prod

from hpc.parallel.decomposition import Decomposition


@dataclass(frozen=True)
class Workload:
    """What one step costs the busiest rank: its work, the messages and bytes that it sends, and the
    collective operations that it joins. Work is in the model's own unit, such as cells."""

    work: float
    messages: float
    bytes: float
    collectives: float

    @classmethod
    def of_block(
        cls,
        decomposition: Decomposition,
        halo: int,
        bytes_per_cell: int,
        steps_per_exchange: float,
        repeated: float,
    ) -> "Workload":
        """For a block of a grid, whose halo of this depth is exchanged every so many steps.

        Between exchanges a rank recomputes part of its halo. `repeated` is that share, on average.
        """
        sides = [
            ceil(length / parts)
            for length, parts in zip(decomposition.shape, decomposition.parts, strict=True)
        ]
        # Along each axis, a block has up to two faces toward other ranks.
        faces = [min(parts - 1, 2) for parts in decomposition.parts]
        cells = prod(sides)
        halo_cells = prod(side + n * halo for side, n in zip(sides, faces, strict=True)) - cells
        neighbours = prod(n + 1 for n in faces) - 1
        return cls(
            work=cells + repeated * halo_cells,
            messages=neighbours / steps_per_exchange,
            bytes=halo_cells * bytes_per_cell / steps_per_exchange,
            collectives=2 / steps_per_exchange,
        )

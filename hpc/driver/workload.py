"""What a step costs, for the projections of a scaling study."""

from dataclasses import dataclass
from math import ceil, prod

from hpc.parallel.decomposition import Decomposition


@dataclass(frozen=True)
class Workload:
    """What one step costs the busiest rank. Work is in the model's own unit, repeats included."""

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
        """`repeated` is the share of the halo that is computed, on average."""
        sides = [
            ceil(length / parts)
            for length, parts in zip(decomposition.shape, decomposition.parts, strict=True)
        ]
        cuts = [min(parts - 1, 2) for parts in decomposition.parts]
        around = prod(side + cut * halo for side, cut in zip(sides, cuts, strict=True)) - prod(
            sides
        )
        neighbours = prod(cut + 1 for cut in cuts) - 1
        per_exchange = neighbours, around * bytes_per_cell, 2
        return cls(
            prod(sides) + repeated * around, *(cost / steps_per_exchange for cost in per_exchange)
        )

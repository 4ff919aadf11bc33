"""What a model on the grid gives the engine, besides its keys."""

from abc import abstractmethod
from collections.abc import Collection

from hpc.models.reaction_diffusion.keys import GridKeys
from hpc.models.reaction_diffusion.system import System
from hpc.parallel.communicator import Communicator


class GridCase(GridKeys):
    @abstractmethod
    def species_count(self) -> int: ...

    @abstractmethod
    def uniform_diffusivities(self) -> dict[str, float]:
        """Of the species whose diffusivity is one number."""

    @abstractmethod
    def system(self, comm: Communicator) -> System:
        """Refuses what is wrong anywhere on the grid. All ranks call this."""

    def doubts_about(self, stored: Collection[str]) -> list[str]:
        if any(key.startswith(("floor_added", "warnings")) for key in stored):
            return []
        return [
            "this result, or its first part, is from a release that could misread maps, got some "
            "edges, barriers and outcomes wrong, and missed unstable steps. Run it anew to be sure."
        ]

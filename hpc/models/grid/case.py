"""The base class of the cases that run on a grid.

`keys.py` has the tables that they share. This adds what each model must work out for the engine.
"""

from abc import abstractmethod
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from hpc.case.formulas import MapFile
from hpc.inputs.arrays import StartArrays
from hpc.inputs.npz import array_named
from hpc.models.grid.keys import GridKeys
from hpc.models.grid.landscape.landscape import Landscape
from hpc.models.grid.system import Model, System
from hpc.parallel.communicator import Communicator
from kernels.grid.discretise.species import Species

_WITH_LAYERS = (".tif", ".tiff", ".nc", ".nc4", ".h5", ".hdf5")


def layers_of_start(file: Any, species: Iterable[str]) -> dict[str, MapFile]:
    """If `initial.file` holds a map for each species, as an exported frame does: those maps, each
    under a key that names it in messages. It is empty for any other start."""
    if isinstance(file, StartArrays):
        return {f"initial.file.{name}": MapFile(array=array_named(file, name)) for name in species}
    if not (isinstance(file, Path) and file.suffix.lower() in _WITH_LAYERS):
        return {}
    return {f"initial.file.{name}": MapFile(file=file, dataset=name) for name in species}


class GridCase(GridKeys):
    REPLACES: ClassVar = GridKeys.REPLACES | {
        ("edges", "value"): ("flux", "slope"),
        ("edges", "rate"): ("flux", "slope"),
        ("edges", "flux"): ("value", "rate", "slope"),
        ("edges", "slope"): ("value", "rate", "flux"),
    }

    if TYPE_CHECKING:
        initial: Any  # Each model has its own table, with a `file`.

    @abstractmethod
    def species_count(self) -> int: ...

    @abstractmethod
    def uniform_diffusivities(self) -> dict[str, float]:
        """By name, for the species whose diffusivity is one number."""

    @abstractmethod
    def landscape(self) -> Landscape:
        """Its formulas as trees. This reads no file."""

    @abstractmethod
    def equations(self, landscape: Landscape) -> list[Species]:
        """Each species' formulas as trees. This looks at no cell."""

    @abstractmethod
    def laid_out(self, comm: Communicator) -> Model:
        """Lay the case on its grid, and refuse a parameter that is wrong in any cell. All ranks
        call this."""

    @abstractmethod
    def system(self, comm: Communicator) -> System:
        """The same, and then discretise it."""

    @property
    def has_inputs(self) -> bool:
        """Whether any values come cell by cell, from a file or an array."""
        return bool(self.input_files() or self.input_arrays())

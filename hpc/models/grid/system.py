"""What a case hands the engine: its discretised equations, its start, and its outcome detector."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from hpc.models.grid.landscape.landscape import Landscape
from hpc.parallel.arrays import Piece
from kernels.formulas.tree import Coordinate, Field, MapValue, Node
from kernels.grid.discretise.scheme import Scheme
from kernels.grid.discretise.species import Species
from kernels.grid.measuring.swings import SwingScale


class PatchState(NamedTuple):
    """What an outcome detector is told of one connected patch of the habitat, at one time.

    The three shares are of the patch's cells, and are about the first species: see `swings.py` in
    `kernels/grid/measuring`.
    """

    time: float
    extremes: list[list[float]]  # each species' (-minimum, maximum)
    reached: float  # the share of cells that it has ever reached
    fallen: float  # in which it has fallen at least once
    recurring: float  # in which it has fallen and risen again three times
    is_forced: bool  # A formula in t has yet to change, so no rest can be final.


class OutcomeDetector(ABC):
    """Names the outcome in one patch, from its state at regular times."""

    interval: float  # between observations. It does not depend on the output intervals.
    # Adaptive steps may grow without limit. So with them, the gap between observations widens by
    # one interval after each this many intervals.
    even_intervals = 10_000
    swing_scale: SwingScale | None = None  # With none, no swings are counted.
    is_one_patch = True  # If it stands for many small ones, an uneven field is no pattern.

    @abstractmethod
    def observe(self, seen: PatchState) -> bool:
        """Returns whether the outcome has settled, that is, whether it is final."""

    @abstractmethod
    def findings(self) -> dict[str, Any]:
        """`outcome` and `settling_time`."""

    @abstractmethod
    def survivors(self) -> list[bool] | None:
        """By species, whether it holds a level above zero; or None if the outcome is still open.
        The fate of the other species is worked out from the equations."""

    @abstractmethod
    def notes(self) -> dict[str, Any]:
        """Its state for a checkpoint, as JSON values."""

    @abstractmethod
    def restore(self, notes: dict[str, Any]) -> bool:
        """Take back the notes. Returns whether the outcome has settled."""


@dataclass(frozen=True)
class Model:
    """A case's equations and start as it gives them, laid on a grid but not yet discretised."""

    names: tuple[str, ...]  # of the species
    landscape: Landscape
    species: Sequence[Species]
    starts: Mapping[int, Node]  # by species, those that are formulas or maps
    fill_start: Callable[[dict[str, Piece]], None]  # writes this rank's piece of each species
    has_random_start: bool
    has_level_start: bool  # but for any random numbers

    @property
    def is_noisy(self) -> bool:
        return any(each.noise is not None for each in self.species)

    @property
    def has_patches(self) -> bool:
        """Whether its noise makes the result depend on the size of a cell, however small."""
        noisy = [(Field(s), each) for s, each in enumerate(self.species) if each.noise is not None]
        is_plane = len(self.landscape.scope.axes) > 1
        return any(is_plane or not each.spreads(u) for u, each in noisy)

    @property
    def has_movement(self) -> bool:
        """Whether a cell feels its neighbours."""
        moves = (each.fluxes or each.spreads(Field(s)) for s, each in enumerate(self.species))
        return any(moves) or any(mean.radius for mean in self.landscape.means)

    @cached_property
    def is_featureless(self) -> bool:
        """Whether nothing in it has a length: it stays the same everywhere, or nothing moves
        between cells that differ only by chance."""
        landscape, species = self.landscape, self.species
        formulas = landscape.formulas_of(species)
        is_placed = landscape.grid.mask or any(tree.has(Coordinate, MapValue) for tree in formulas)
        if is_placed or not self.has_level_start or any(each.open_edges for each in species):
            return False
        if self.has_random_start or self.is_noisy:
            return not self.has_movement
        drifts = any(not flux.potential for each in species for flux in each.fluxes)
        return not drifts or all(landscape.grid.periodic)


@dataclass(frozen=True)
class System:
    """A model on its grid. The engine needs to know no more of it than this."""

    model: Model
    scheme: Scheme
    make_detector: Callable[[], OutcomeDetector]
    forced_until: float  # From this time on, no formula changes with t.
    is_preset: bool = False  # It is built in, so its unit of time is known.

    @property
    def names(self) -> tuple[str, ...]:
        return self.model.names

    @property
    def landscape(self) -> Landscape:
        return self.model.landscape

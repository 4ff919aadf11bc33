"""What fixed and adaptive steps have in common: the system, its block, start and output."""

from collections.abc import Callable
from itertools import compress
from math import prod
from typing import Any

from hpc.driver.engine import Engine
from hpc.driver.timing import Stopwatch
from hpc.models.grid.block import Block, bytes_of_block, split_grid
from hpc.models.grid.case import GridCase
from hpc.models.grid.controllers.rare_species import RareSpecies
from hpc.models.grid.observers.checks.step_errors import bytes_of_record
from hpc.models.grid.observers.outcomes import Outcomes
from hpc.models.grid.observers.regime.findings import UNJUDGED
from hpc.models.grid.observers.sampler import RegimeWatch, bytes_of_notes
from hpc.parallel.arrays import ArraySpec, Axis, Piece
from hpc.parallel.communicator import Communicator
from hpc.parallel.memory import require_memory
from hpc.storage.contents import Contents
from kernels.grid.loops.stage_kernel import FLOOR
from kernels.grid.measuring.survey import SwingScale
from kernels.grid.memory.buffers import Needs
from kernels.grid.memory.geometry import Box, Doubles
from kernels.grid.memory.history import history_slots, remembered_species
from kernels.grid.memory.workspace import Whole

CELL_STAGES_PER_CALL = 2e7
_HISTORY = "history of delays"  # No species can have this name.


class Simulation(Engine):
    _case: GridCase
    block: Block
    _outcomes: Outcomes
    _watch: RegimeWatch
    _conclusions: dict[str, Any] = UNJUDGED  # until the run is concluded
    _NEEDS: Needs

    def __init__(self, case: GridCase, comm: Communicator, stopwatch: Stopwatch) -> None:
        super().__init__(case, comm, stopwatch)
        self._system = system = case.system(comm)
        self.input_warnings = system.landscape.warnings
        fields = dict.fromkeys(system.names, ArraySpec(case.domain.axes, "float64"))
        state = fields | {"swings": ArraySpec(case.domain.axes, "uint16")}
        scheme, shape = system.scheme, system.landscape.grid.shape
        slots = history_slots(scheme, shape, case.time.moments_kept)
        cause, remedy = "", "Use a smaller size, a wider spacing or more nodes."
        if slots:
            first, *others = case.domain.axes
            past = Axis("past states", slots * len(remembered_species(scheme)))
            state[_HISTORY] = ArraySpec((first, past, *others), "float64")
            cause = f", with a history of {past.length:.3g} fields for its delays,"
            shorter = "a smaller time.history" if scheme.is_adaptive else "a longer time.step"
            remedy += f" The history shrinks with {shorter}."
        self._whole = Whole(shape, seed=case.seed, history_slots=slots)
        self.contents = Contents(
            fields,
            system.names,
            state,
            notes_bytes=Contents.notes_bytes
            + bytes_of_notes(len(fields))
            + bytes_of_record(len(fields)),
            mask=ArraySpec(case.domain.axes, "uint8") if scheme.masked else None,
            crs=case.domain.crs,
        )
        self.cells = prod(shape)
        self._split = split_grid(case, comm.size, scheme.reach, scheme.needs_single_steps)
        require_memory(
            comm,
            needed=bytes_of_block(scheme, self._split, comm.rank, self._NEEDS, slots),
            cause=f"{case.domain.describe()} has {self.cells:.3g} cells and{cause}",
            remedy=remedy,
        )

    def _tiny(self, make_stepper: Callable[..., Any]) -> Any:
        """A stepper of one cell, which compiles all that any other needs."""
        whole = Whole(history_slots=min(self._whole.history_slots, 4))
        return make_stepper(
            self._system.scheme, (1, 1), 0, Box(0, 1, 0, 1), SwingScale(1.0, 1.0), whole
        )

    def _allocate(self, kind: type[Block], make_stepper: Callable[..., Any]) -> None:
        self.block = kind(
            self._comm, self._system, self._split, self._stopwatch, make_stepper, self._whole
        )
        self._outcomes = Outcomes(self._system, self.block.patches)
        self._rare = RareSpecies(self.block)

    def _fill_start(self) -> list[str]:
        """Returns warnings."""
        self.block.stepper.memory.swings[...] = 0
        with self._comm.sharing_errors():
            self._system.fill_start(self._pieces(self.block.stepper.fields))
        if not self._system.scheme.masked:
            return []
        return [
            f"the start of {name} lies wholly outside domain.mask, so the run begins with none."
            for name in compress(self._system.names, self.block.clear_outside_mask())
        ]

    @property
    def finished(self) -> bool:  # type: ignore[override]
        return self._outcomes.settled and self._case.time.stop_when_settled

    def _means_of(self, sums: Doubles) -> list[Any]:
        """A rare species that is followed far below the floor shows as 0, as in frames."""
        return (sums * (abs(sums) >= FLOOR) / self.cells).tolist()

    def _pieces(self, fields: Doubles) -> dict[str, Piece]:
        return dict(zip(self._system.names, map(self.block.piece, fields), strict=True))

    def mask(self) -> Piece:
        return self.block.piece((self.block.stepper.planes[0] != 0).view("uint8"))

    def _amounts(self) -> dict[str, Any]:
        """The findings on how much there is of each species now. All ranks call this."""
        domain, cells = self._case.domain, sum(self.block.patches.cells)
        means = dict(zip(self._system.names, self.sample(), strict=True))
        return {
            "habitat_area": cells * domain.spacing ** len(domain.size),
            "habitat_mean": {name: mean * (self.cells / cells) for name, mean in means.items()},
            "total": {name: mean * prod(domain.size) for name, mean in means.items()},
        }

    def state(self) -> dict[str, Piece]:
        stepper = self.block.stepper
        pieces = self._pieces(stepper.fields) | {"swings": self.block.piece(stepper.memory.swings)}
        return pieces | (
            {_HISTORY: self.block.piece_of_history()} if self._whole.history_slots else {}
        )

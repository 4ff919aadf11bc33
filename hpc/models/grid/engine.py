"""The engine of every model on a grid: what the driver calls.

It joins three parts. A *controller* takes the steps, *observers* watch the run, and the *step loop*
takes turns between the two.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from hpc.driver.engine import Engine
from hpc.driver.schedule import StepClock
from hpc.driver.timing import Stopwatch
from hpc.driver.workload import Workload
from hpc.errors import InputError
from hpc.models.grid.block import require_room_for_draft, split_grid
from hpc.models.grid.case import GridCase
from hpc.models.grid.controllers.adaptive import AdaptiveSteps
from hpc.models.grid.controllers.controller import MEANS, Controller
from hpc.models.grid.controllers.fixed import FixedStep, require_usable_step
from hpc.models.grid.failure import LEAVE_IT_OPEN
from hpc.models.grid.frames import averaged
from hpc.models.grid.landscape.landscape import StepTooLong
from hpc.models.grid.loop import StepLoop
from hpc.models.grid.observers.registry import OBSERVERS
from hpc.models.grid.resolution.attempts import for_another_end
from hpc.models.grid.resolution.data_cells import on_cells_of_data
from hpc.models.grid.resolution.first_grid import with_first_grid
from hpc.models.grid.resolution.spacings import cells_at
from hpc.parallel.arrays import ArraySpec, Piece, scratch_bands
from hpc.parallel.communicator import Communicator
from hpc.parallel.memory import MemoryBudget
from hpc.storage.contents import Contents
from kernels.grid.stepping.methods import METHODS

_MOST_CELLS_TO_CHOOSE = 2**22  # where only the inputs are checked, on one small machine


def controller_for(case: GridCase) -> type[Controller]:
    """Steps are adaptive unless the case asks for a fixed one, or has both noise and a delay. A
    noisy past cannot be interpolated, and only fixed steps keep all of it."""
    if not case.time.tolerance or (case.noisy_species() and case.has_delays()):
        return FixedStep
    return AdaptiveSteps


class GridEngine(Engine):
    def __init__(self, case: GridCase, comm: Communicator, stopwatch: Stopwatch) -> None:
        super().__init__(case, comm, stopwatch)
        case, domain = self.case, self.case.domain
        self.start_over = for_another_end(case)
        with _with_advice_on_step(case):
            self._controller = controller = controller_for(case)(case, comm, stopwatch)
        system, cells = controller.system, domain.axes
        self._per_frame_cell = domain.cells_per_frame_cell
        axes = domain.axes_at(domain.frame_spacing or domain.cell_width)
        if self._per_frame_cell > 1:  # In a run file, one name stands for one axis.
            cells = tuple(replace(axis, name=f"fine {axis.name}") for axis in cells)
        self.clock, self.input_warnings = controller.clock, system.landscape.warnings
        room_for_observers = sum(kind.notes_bytes(len(system.names)) for kind in OBSERVERS)
        self.contents = Contents(
            fields=dict.fromkeys(system.names, ArraySpec(axes, "float64")),
            series=system.names,
            state=controller.layout.checkpoint_arrays(cells),
            notes_bytes=Contents.notes_bytes + room_for_observers,
            mask=ArraySpec(axes, "uint8") if system.scheme.masked else None,
            has_shares=system.scheme.is_cut,
            crs=case.domain.crs,
        )

    @classmethod
    def completed(cls, case: GridCase, comm: Communicator) -> GridCase:
        case = with_first_grid(case, comm) if case.leaves_grid_open else case
        if case.choices.keys:  # Else it was checked as it was loaded.
            cls.require_runnable(case)
        return case

    @classmethod
    def foresee(
        cls, case: GridCase, comm: Communicator
    ) -> tuple[Contents, StepClock | None] | None:
        require_room_for_draft(case, comm)
        domain, step = case.domain, case.time.step
        if not step and controller_for(case) is FixedStep:
            return None  # Frames fall on a step yet to be chosen.
        frame = ArraySpec(domain.axes_at(domain.frame_spacing or domain.cell_width), "float64")
        fields = dict.fromkeys(map(str, range(case.species_count())), frame)
        return Contents(fields, tuple(fields), {}), StepClock(step) if step else None

    @classmethod
    def require_runnable(cls, case: GridCase) -> None:
        if case.time.step:
            with _with_advice_on_step(case):
                require_usable_step(case, case.time.step)

    @classmethod
    def check_inputs(cls, case: GridCase) -> Sequence[str]:
        """The start is worked out a band of rows at a time, and thrown away."""
        if case.leaves_grid_open:
            case = on_cells_of_data(case)
            if cells_at(case.domain, case.domain.cell_width) <= _MOST_CELLS_TO_CHOOSE:
                chosen = cls.completed(case, Communicator())
                is_small = (
                    cells_at(chosen.domain, chosen.domain.cell_width) <= _MOST_CELLS_TO_CHOOSE
                )
                case = chosen if is_small else case
        if (cells := cells_at(case.domain, case.domain.cell_width)) > MemoryBudget().room:
            # Laying a mask keeps a byte for each cell.
            return [f"{cells:.3g} cells are too many to check here. The job will check its inputs."]
        with _with_advice_on_step(case):
            system = case.system(Communicator())
        shape = tuple(axis.length for axis in case.domain.axes)
        for bands in zip(*(scratch_bands(shape, "float64") for _ in system.names), strict=True):
            system.model.fill_start(dict(zip(system.names, bands, strict=True)))
        return system.landscape.warnings

    @classmethod
    def workload(cls, case: GridCase, ranks: int) -> Workload:
        """It assumes the stencil of plain diffusion, since building the scheme reads the whole
        grid. An adaptive step counts each of its stages as a step."""
        reach = case.domain.order // 2
        decomposition, halo = split_grid(case, ranks, reach)
        stages, arrays = (1, 2) if case.time.tolerance else (len(METHODS[case.time.method]), 1)
        steps_per_exchange = max(1, halo / reach / stages)
        cell_bytes = 8 * arrays * case.species_count()
        return Workload.of_block(decomposition, halo, cell_bytes, steps_per_exchange, repeated=0.5)

    def compile(self) -> None:
        self._controller.compile()

    def allocate(self) -> None:
        self._controller.allocate()
        self._loop = StepLoop(self._controller, OBSERVERS)

    def start(self) -> None:
        self._loop.initialize()
        self._update_status()

    def advance(self, until: float, sample_times: Sequence[float]) -> list[Sequence[float]]:
        samples = self._loop.advance(until, sample_times)
        self._update_status()
        return samples

    def conclude(self) -> None:
        self._loop.finalize()
        self._update_status()

    def _update_status(self) -> None:
        self.time, self.divergence = self._controller.time, self._controller.explain_failure()
        self.finished, self.start_over = self._loop.is_finished, self._loop.start_over
        self._stopwatch.charge("compute")

    def sample(self) -> Sequence[float]:
        return self._controller.observe(MEANS).means

    def frame(self) -> dict[str, Piece]:
        pieces, count = self._controller.frame(), self._per_frame_cell
        shares = self._controller.block.shares if self._controller.system.scheme.is_cut else None
        return {name: averaged(piece, count, shares) for name, piece in pieces.items()}

    def mask(self) -> Piece:
        return averaged(self._controller.block.shares, self._per_frame_cell)

    def findings(self) -> dict[str, Any]:
        return self._loop.findings()

    def warnings(self) -> list[str]:
        return [*self.input_warnings, *self._loop.warnings()]

    def state(self) -> dict[str, Piece]:
        return self._controller.block.checkpoint_pieces()

    def notes(self) -> dict[str, Any]:
        return self._loop.notes()

    def restore(self, notes: dict[str, Any]) -> None:
        self._loop.restore(notes)
        self._update_status()


@contextmanager
def _with_advice_on_step(case: GridCase) -> Iterator[None]:
    try:
        yield
    except StepTooLong as error:
        grid = ""
        if "domain.spacing" in case.choices.keys:
            grid = (
                f" The model calls for cells of {case.domain.spacing:.4g}; if wider ones are meant "
                "as patches, give domain.spacing."
            )
        raise InputError(f"{error} {LEAVE_IT_OPEN}{grid}") from None

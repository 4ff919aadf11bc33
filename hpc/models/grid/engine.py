"""The grid's engine. Steps are adaptive, unless the case asks for fixed ones."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from hpc.driver.engine import Engine
from hpc.driver.timing import Stopwatch
from hpc.driver.workload import Workload
from hpc.errors import InputError
from hpc.models.grid.block import split_grid
from hpc.models.grid.case import GridCase
from hpc.models.grid.controllers.adaptive import AdaptiveSteps
from hpc.models.grid.controllers.fixed import FixedSteps
from hpc.models.grid.landscape.landscape import StepTooLong, require_stable_diffusion
from hpc.models.grid.observers.regime.findings import regime_findings
from hpc.models.grid.system import LEAVE_IT_OPEN, Failure
from hpc.parallel.arrays import scratch_bands
from hpc.parallel.communicator import Communicator
from kernels.grid.discretise.stencils.differences import WEIGHTS
from kernels.grid.stepping.methods import METHODS

_MOST_STEPS = 2**50  # Beyond this, a float64 time no longer names one step.


class GridEngine(FixedSteps):
    def __init__(self, case: GridCase, comm: Communicator, stopwatch: Stopwatch) -> None:
        with _advising():
            super().__init__(case, comm, stopwatch)

    @classmethod
    def for_case(cls, case: GridCase) -> type[Engine]:
        """A delay of something noisy needs every step of its past, which only fixed steps keep."""
        is_fixed = not case.time.tolerance or (case.noisy_species() and case.has_delays())
        return cls if is_fixed else AdaptiveSteps

    @classmethod
    def require_runnable(cls, case: GridCase) -> None:
        if case.time.step:
            with _advising():
                _require_fitting_step(case, case.time.step)

    @classmethod
    def check_inputs(cls, case: GridCase) -> Sequence[str]:
        with _advising():
            system = case.system(Communicator())
        shape = tuple(axis.length for axis in case.domain.axes)
        for bands in zip(*(scratch_bands(shape, "float64") for _ in system.names), strict=True):
            system.fill_start(dict(zip(system.names, bands, strict=True)))
        return system.landscape.warnings

    @classmethod
    def workload(cls, case: GridCase, ranks: int) -> Workload:
        """With the stencil of plain diffusion, since building the scheme reads the whole grid."""
        reach = case.domain.order // 2
        decomposition, halo = split_grid(case, ranks, reach)
        stages, arrays = (1, 2) if case.time.tolerance else (len(METHODS[case.time.method]), 1)
        steps, cell_bytes = max(1, halo / reach / stages), 8 * arrays * case.species_count()
        return Workload.of_block(decomposition, halo, cell_bytes, steps, repeated=0.5)

    def conclude(self) -> None:
        self.checks.conclude(self.steps)
        self._stopwatch.charge("compute")
        if failure := self.checks.failure:
            self.divergence = failure.text + _advice(failure)
        else:
            state = self._rare.as_observed(self.block.stepper.padded())
            regime = regime_findings(self._watch, self.steps, state, self._outcomes)
            self._conclusions = regime | self._amounts()
            self._stopwatch.charge("compute")


def _require_fitting_step(case: GridCase, step: float) -> None:
    end, domain = case.time.end, case.domain
    if end / step > _MOST_STEPS:
        raise InputError(
            f"time.end = {end:g} is {end / step:.3g} steps of time.step = {step:g}, and the limit "
            f"is {_MOST_STEPS:.3g}. End earlier or step further."
        )
    if 0 < end < step:
        raise InputError(
            f"time.end = {end:g} is less than one time.step = {step:g}. End later or take shorter "
            "steps."
        )
    ndim, spacing = len(domain.size), domain.spacing
    links = 2 * ndim * sum(WEIGHTS[domain.order][::2])
    for name, most in sorted(case.uniform_diffusivities().items(), key=lambda item: item[1])[-1:]:
        cause = f"for {name}: spacing {spacing:g}, diffusivity {most:g}, {ndim}D"
        require_stable_diffusion(step, links * most / spacing**2, cause)


def _advice(failure: Failure) -> str:
    if failure.hopeless:
        return ""
    return f"{' The step may have led to this.' * (not failure.blames_step)} {LEAVE_IT_OPEN}"


@contextmanager
def _advising() -> Iterator[None]:
    try:
        yield
    except StepTooLong as error:
        raise InputError(f"{error} {LEAVE_IT_OPEN}") from None

"""The grid's engine: a simulation that, when its step is too long, advises a shorter one."""

from collections.abc import Iterator
from contextlib import contextmanager

from hpc.driver.timing import Stopwatch
from hpc.driver.workload import Workload
from hpc.errors import InputError
from hpc.models.reaction_diffusion.advice import advise
from hpc.models.reaction_diffusion.block import split_grid
from hpc.models.reaction_diffusion.case import GridCase
from hpc.models.reaction_diffusion.landscape.landscape import StepTooLong, require_stable_diffusion
from hpc.models.reaction_diffusion.simulation import Simulation
from hpc.models.reaction_diffusion.system import Failure
from hpc.parallel.communicator import Communicator
from kernels.reaction_diffusion.methods import METHODS

_MOST_STEPS = 2**50  # Beyond this, a float64 time no longer names one step.


class GridEngine(Simulation):
    def __init__(self, case: GridCase, comm: Communicator, stopwatch: Stopwatch) -> None:
        with _advising(case, comm):
            super().__init__(case, comm, stopwatch)

    @classmethod
    def require_runnable(cls, case: GridCase) -> None:
        end, step = case.time.end, case.time.step
        if end / step > _MOST_STEPS:
            raise InputError(
                f"time.end = {end:g} is {end / step:.3g} steps of time.step = {step:g}, and the "
                f"limit is {_MOST_STEPS:.3g}. End earlier or step further."
            )
        if 0 < end < step:
            raise InputError(
                f"time.end = {end:g} is less than one time.step = {step:g}. "
                "End later or take shorter steps."
            )
        ndim, spacing = len(case.domain.size), case.domain.spacing
        by_size = sorted(case.uniform_diffusivities().items(), key=lambda item: item[1])
        with _advising(case, Communicator()):
            for name, most in by_size[-1:]:
                cause = f"for {name}: spacing {spacing:g}, diffusivity {most:g}, {ndim}D"
                require_stable_diffusion(step, 2 * ndim * most / spacing**2, cause)

    @classmethod
    def workload(cls, case: GridCase, ranks: int) -> Workload:
        """With the nearest neighbours' stencil, since building the scheme reads the whole grid."""
        decomposition, halo = split_grid(case, ranks, reach=1)
        steps = halo / len(METHODS[case.time.method])
        return Workload.of_block(decomposition, halo, 8 * case.species_count(), steps, repeated=0.5)

    def conclude(self) -> None:
        self.checks.check_whole_run(self.steps, self.steps)
        self._stopwatch.charge("compute")
        if failure := self.checks.failure:
            advice = self._comm.on_root(lambda: advise(self._case, failure, self.time))
            self.divergence = failure.text + advice
            self._stopwatch.charge("setup")


@contextmanager
def _advising(case: GridCase, comm: Communicator) -> Iterator[None]:
    try:
        yield
    except StepTooLong as error:
        failure = Failure(str(error), limit=error.limit)
        advice = comm.on_root(lambda: advise(case, failure))
        raise InputError(f"{error}{advice} A wider domain.spacing raises the limit.") from None

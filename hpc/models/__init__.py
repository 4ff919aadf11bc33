"""The registry of models. A model's code is imported only when a case names it."""

from collections.abc import Sequence
from pkgutil import resolve_name
from typing import NamedTuple

from hpc.case.schema import Case
from hpc.driver.engine import Engine
from hpc.driver.timing import Stopwatch
from hpc.driver.workload import Workload
from hpc.parallel.communicator import Communicator


class Registered(NamedTuple):
    """A model's Case and Engine classes, each named as "module:class" within this package."""

    case_name: str
    engine_name: str

    @property
    def schema(self) -> type[Case]:
        return resolve_name(f"{__name__}.{self.case_name}")

    @property
    def engine(self) -> type[Engine]:
        return resolve_name(f"{__name__}.{self.engine_name}")

    def require_runnable(self, case: Case) -> None:
        self.engine.require_runnable(case)


_GRID = "grid.engine:GridEngine"
_LATTICE = "lattice.engine:LatticeEngine"

MODELS = {
    "herd": Registered("grid.herd.case:HerdCase", _GRID),
    "reaction-diffusion": Registered("grid.typed.case:ReactionDiffusionCase", _GRID),
    "lattice-game": Registered("lattice.grouping.case:LatticeGameCase", _LATTICE),
    "lattice": Registered("lattice.typed.case:LatticeCase", _LATTICE),
    "swarm": Registered("swarm.case:SwarmCase", "swarm.engine:SwarmEngine"),
    "habitat": Registered("habitat.case:HabitatCase", "habitat.engine:HabitatEngine"),
}


def make_engine(case: Case, comm: Communicator, stopwatch: Stopwatch) -> Engine:
    """The engine for this case, with nothing allocated yet."""
    engine_class = MODELS[case.model].engine
    engine_class.foresee(case := engine_class.completed(case, comm), comm)
    return engine_class(case, comm, stopwatch)


def completed(case: Case) -> Case:
    """The case with the choices that a run of it would begin with, such as its grid."""
    return MODELS[case.model].engine.completed(case, Communicator())


def check_inputs(case: Case) -> Sequence[str]:
    """Read the case's files as a run would, and return the warnings about them."""
    return MODELS[case.model].engine.check_inputs(case)


def workload(case: Case, ranks: int) -> Workload:
    """What a step of this case would cost on so many ranks."""
    return MODELS[case.model].engine.workload(case, ranks)

"""The keys of a herd case."""

from functools import partial
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from hpc.case.grid import GridCase
from hpc.case.schema import (
    InputFile,
    NonNegative,
    Positive,
    Section,
    Share,
    Start,
    one_of_two_forms,
    optional_table,
)
from hpc.engines import Engine, Workload
from hpc.engines.reaction_diffusion import ReactionDiffusionEngine, split_grid
from hpc.models.herd.outcome import HerdJudge
from hpc.models.herd.starts import fill_start
from hpc.parallel.team import Team
from hpc.timing import Stopwatch
from kernels.reaction_diffusion.herd import Herd
from kernels.reaction_diffusion.stepper import METHODS

_SCALED = {"theta": 1.3, "mu": 0.5, "D": 3.5}
_DIMENSIONAL = {"r": 1.0, "K": 1.0, "a": 1.0, "e": 0.8, "m": 0.7, "D_prey": 1.0, "D_predator": 3.5}


class Parameters(Section):
    """Either the paper's scaled form or its dimensional one."""

    alpha: Annotated[Positive, Field(le=1)] = Field(0.5, description="the herd exponent")
    theta: NonNegative | None = Field(None, description="scaled prey growth rate")
    mu: NonNegative | None = Field(None, description="scaled predator mortality")
    D: NonNegative | None = Field(None, description="predator diffusivity over the prey's")
    r: NonNegative | None = Field(None, description="prey growth rate")
    K: Positive | None = Field(None, description="carrying capacity")
    a: NonNegative | None = Field(None, description="attack rate")
    e: Positive | None = Field(None, description="conversion of prey into predators")
    m: NonNegative | None = Field(None, description="predator mortality")
    D_prey: NonNegative | None = Field(None, description="prey diffusivity")
    D_predator: NonNegative | None = Field(None, description="predator diffusivity")

    @classmethod
    def complete(cls, table: dict[str, Any]) -> dict[str, Any]:
        return one_of_two_forms(table, _SCALED, _DIMENSIONAL)

    @property
    def herd(self) -> Herd:
        return Herd.from_keys(self.model_dump(exclude_none=True))


class Initial(Start):
    PRESETS: ClassVar = {
        "invasion": {"prey": 1.0, "predator": 1.0, "noise": 0.0},
        "patch": {"prey": 1.0, "predator": 1.0, "noise": 0.0, "radius": 0.02, "center": (0.5, 0.5)},
        "noisy-equilibrium": {"noise": 0.01},
    }

    preset: Literal["invasion", "patch", "noisy-equilibrium"] | None = Field(
        None, description="a built-in start"
    )
    file: InputFile | None = Field(None, description="an .npz file with arrays prey and predator")
    prey: NonNegative | None = Field(
        None, description="density where there are prey, in units of K"
    )
    predator: NonNegative | None = Field(
        None, description="density where there are predators, in units of e K"
    )
    noise: Share | None = Field(None, description="each cell varies by up to this share")
    radius: Positive | None = Field(
        None, description="of the patch, as a share of the shorter side"
    )
    center: tuple[Share, ...] | None = Field(
        None, min_length=1, max_length=2, description="of the patch, as shares of Lx and Ly"
    )


class HerdCase(GridCase):
    model: Literal["herd"]
    parameters: Parameters = optional_table()
    initial: Initial = optional_table()

    @model_validator(mode="after")
    def _runnable(self) -> Self:
        herd = self.parameters.herd
        self.require_stable_diffusion(max(herd.D_prey, herd.D_predator))
        if self.initial.preset == "noisy-equilibrium" and not herd.coexistence():
            raise ValueError(
                'initial.preset = "noisy-equilibrium" needs a state where both species coexist, '
                f"and there is none at mu = {herd.m * herd.time_unit:g}, theta = "
                f"{herd.r * herd.time_unit:g}. Use 0 < mu < 1 and theta > 0, or another start"
            )
        if self.initial.center and len(self.initial.center) < len(self.domain.size):
            raise ValueError(f"initial.center = {list(self.initial.center)} needs both x and y")
        return self

    def workload(self, ranks: int) -> Workload:
        grid, halo = split_grid(self, ranks)
        return Workload.of_block(
            grid, halo, 16, halo / len(METHODS[self.time.method]), repeated=0.5
        )

    def make_engine(self, team: Team, stopwatch: Stopwatch) -> Engine:
        herd, domain = self.parameters.herd, self.domain
        return ReactionDiffusionEngine(
            self,
            team,
            stopwatch,
            species=("prey", "predator"),
            scheme=herd.scheme(len(domain.size), domain.spacing, self.time.step, self.time.method),
            fill_start=partial(fill_start, self),
            judge=HerdJudge(herd.time_unit, herd.density_units),
        )

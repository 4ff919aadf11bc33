"""The tables of a case that is solved on a grid with fixed steps."""

from decimal import ROUND_DOWN, Context
from math import inf, isclose
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from hpc.arrays import Axis
from hpc.case.schema import Case, NonNegative, Positive, Section, Time, optional_table
from hpc.engines import Workload
from hpc.landscape.keys import Edges, Varying
from hpc.parallel.decomposition import tiled

_MOST_CELLS = 2**50
_MOST_STEPS = 2**50  # Beyond this, a float64 time no longer names one step.


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, int | float) else value


class GridDomain(Section):
    size: Annotated[tuple[Positive, ...], BeforeValidator(_listed)] = Field(
        (1000.0,), description="lengths, [Lx] or [Lx, Ly], in whole cells"
    )
    spacing: Positive = Field(1.0, description="the width of a cell")
    boundary: Literal["no-flux", "periodic"] = Field(
        "no-flux", description="the edges, where [edges] does not open them"
    )
    mask: Varying | None = Field(
        None, description="the habitat: where this formula or map is not 0"
    )

    @model_validator(mode="after")
    def _whole_cells(self) -> Self:
        if len(self.size) not in (1, 2):
            raise ValueError(f"domain.size has {len(self.size)} lengths. Give [Lx] or [Lx, Ly]")
        for length in self.size:
            cells = max(1, round(length / self.spacing))
            if cells > _MOST_CELLS:
                raise ValueError(
                    f"{self.describe()} has {cells:.3g} cells along one side, which is beyond any "
                    "amount of memory. Use a smaller size or a wider spacing"
                )
            if not isclose(cells * self.spacing, length, rel_tol=1e-9):
                raise ValueError(
                    f"{self.describe()} is not a whole number of cells. Change the length "
                    f"{length:.12g} to {cells * self.spacing:.12g}, or the spacing to "
                    f"{length / cells:.12g}"
                )
        return self

    @property
    def axes(self) -> tuple[Axis, ...]:
        """Cell centres, in the order of a frame's dimensions: (x,) or (y, x)."""
        return tuple(
            Axis(name, round(length / self.spacing), self.spacing / 2, self.spacing)
            for name, length in zip("xy", self.size, strict=False)
        )[::-1]

    def describe(self) -> str:
        lengths = ", ".join(f"{length:.12g}" for length in self.size)
        return f"domain.size = [{lengths}] at domain.spacing = {self.spacing:.12g}"


class GridTime(Time):
    end: NonNegative = Field(2000.0, description="the time at which the run ends")
    step: Positive = Field(0.01, description="the time step")
    method: Literal["euler", "rk3"] = Field(
        "euler", description="forward Euler, or third-order Runge-Kutta"
    )

    @model_validator(mode="after")
    def _countable(self) -> Self:
        if self.end / self.step > _MOST_STEPS:
            raise ValueError(
                f"time.end = {self.end:g} is {self.end / self.step:.3g} steps of time.step = "
                f"{self.step:g}, and the limit is {_MOST_STEPS:.3g}. End earlier or step further"
            )
        if 0 < self.end < self.step:
            raise ValueError(
                f"time.end = {self.end:g} is less than one time.step = {self.step:g}. "
                "End later or take shorter steps"
            )
        return self


class GridCase(Case):
    domain: GridDomain = optional_table()
    time: GridTime = optional_table()
    edges: Edges | None = None

    def species_count(self) -> int:
        return 2

    def workload(self, ranks: int) -> Workload:
        from hpc.engines.reaction_diffusion.blocks import workload

        return workload(self, ranks)

    def enlarged(self, factor: int) -> dict[str, Any]:
        return {"domain.size": tiled(self.domain.size, factor)}

    def steps_taken(self, info: dict[str, Any]) -> int:
        return round(info["time"] / self.time.step)

    def require_stable_diffusion(self, diffusivity: float, safer: float = inf) -> None:
        """Both methods keep densities positive up to dt = dx² / (2 ndim D)."""
        ndim, spacing = len(self.domain.size), self.domain.spacing
        if 2 * ndim * diffusivity * self.time.step > spacing**2 * (1 + 1e-14):
            cause = f"spacing {spacing:g}, diffusivity {diffusivity:g}, {ndim}D"
            raise ValueError(self.step_advice(spacing**2 / (2 * ndim * diffusivity), cause, safer))

    def step_advice(self, limit: float, cause: str, safer: float = inf) -> str:
        """`safer` is a limit that also allows for the reactions, where one is known."""
        advised = Context(prec=1, rounding=ROUND_DOWN).create_decimal(0.8 * min(limit, safer))
        return (
            f"time.step = {self.time.step:.12g} is above the diffusion limit of {limit:.6g} "
            f"({cause}). Use a shorter step, such as {float(advised):g}, or a wider domain.spacing"
        )

"""The tables of every case that is solved on a grid."""

from math import isclose
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from hpc.case.formulas import OR_FORMULA, Formula, Varying
from hpc.case.schema import Case, Section, Time, optional_table
from hpc.case.values import NonNegative, Positive
from hpc.inputs.decimals import as_typed
from hpc.inputs.messages import show
from hpc.parallel.arrays import Axis
from hpc.parallel.decomposition import tiled

_MOST_CELLS = 2**50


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
            if (cells := self._cells(length)) > _MOST_CELLS:
                raise ValueError(
                    f"{self.describe()} has {cells:.3g} cells along one side, which is beyond any "
                    "amount of memory. Use a smaller size or a wider spacing"
                )
        if not self._fits(self.spacing):
            lengths = ", ".join(f"{self._cells(n) * self.spacing:.12g}" for n in self.size)
            raise ValueError(
                f"{self.describe()} is not a whole number of cells. Change the size to "
                f"[{lengths}], or the spacing to {self._nearest_spacing():.12g}"
            )
        return self

    def _cells(self, length: float) -> int:
        return max(1, round(length / self.spacing))

    def _fits(self, spacing: float) -> bool:
        return all(isclose(round(n / spacing) * spacing, n, rel_tol=1e-9) for n in self.size)

    def _nearest_spacing(self) -> float:
        """That divides every length."""
        lengths = list(map(as_typed, self.size))
        common = float(lengths[0] / (lengths[0] / lengths[-1]).numerator)
        return common / self._cells(common)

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


class OpenEdge(Section):
    value: Formula = Field(
        0.0, description="the density of a species at or beyond this edge; also right, bottom, top"
    )
    rate: Annotated[NonNegative, *OR_FORMULA] | None = Field(
        None, description="with it, the outward flux is rate * (density - value)"
    )


def _is_closed(edge: Any) -> bool:
    return isinstance(edge, str) and edge.strip().lower() == "no-flux"


class Edges(Section):
    """By side and species. Where nothing is given, there is no flux."""

    left: dict[str, OpenEdge] = Field(default_factory=dict)
    right: dict[str, OpenEdge] = Field(default_factory=dict)
    bottom: dict[str, OpenEdge] = Field(default_factory=dict)
    top: dict[str, OpenEdge] = Field(default_factory=dict)

    @classmethod
    def complete(cls, table: dict[str, Any]) -> dict[str, Any]:
        kept = {}
        for side, given in table.items():
            if isinstance(given, dict) and all(
                isinstance(edge, dict) or _is_closed(edge) for edge in given.values()
            ):
                kept[side] = {name: edge for name, edge in given.items() if not _is_closed(edge)}
            elif not _is_closed(given):
                raise ValueError(
                    f"edges.{side} = {show(given)} must give each species its edge, as in "
                    f'edges.{side}.prey = {{ value = 0 }}, {{ rate = 0.5, value = 0 }} or "no-flux"'
                )
        return kept


class GridKeys(Case):
    domain: GridDomain = optional_table()
    time: GridTime = optional_table()
    edges: Edges | None = None

    def enlarged(self, factor: int) -> dict[str, Any]:
        return {"domain.size": tiled(self.domain.size, factor)}

    def steps_taken(self, info: dict[str, Any]) -> int:
        return round(info["time"] / self.time.step)

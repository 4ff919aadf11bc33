"""The keys of a habitat case, and the checks that its outline and its method can be solved.

The descriptions of the keys are what the manual's reference shows.
"""

from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, ValidationInfo, model_validator

from hpc.case.like import completed_outline
from hpc.case.schema import Case, Output, Section, Time, keys_of_choice, optional_table
from hpc.case.values import Count, Crs, Flag, NonNegative, Number, Point, Positive, two_of
from hpc.inputs.messages import show
from kernels.habitat.shapes import RECTANGLE_SIDES, Habitat, Polygon

_MOST_BREAKS = 1000  # corners and junctions, each of which needs its own panels
_PAPERS_ARC = ((90.0, 270.0),)  # the left half of the disc, in degrees
# The keys that go with each shape and each method, with their defaults.
_SHAPES: dict[str, dict[str, Any]] = {
    "disc": {"radius": 1.0, "protected": _PAPERS_ARC},
    "ellipse": {"size": (3.0, 2.0), "protected": _PAPERS_ARC},
    "rectangle": {"size": (3.0, 2.0), "protected": ((2.5, 0.5),)},
    "polygon": {"vertices": None, "protected": ((0.0, 1.0),)},
}
_METHODS: dict[str, dict[str, Any]] = {
    "elements": {"tolerance": 1e-8},
    "collocation": {"N": 92, "M": 150, "order": 1, "search": False},
}


_TWO_NUMBERS = two_of("two numbers in brackets")


class Parameters(Section):
    q0: Positive = Field(0.1, description="the rate of predation at the hunted boundary")
    alpha: Number = Field(
        0.05, description="group defence: above 0 for large prey, below for small"
    )


class Domain(Section):
    shape: Literal["disc", "ellipse", "rectangle", "polygon"] = Field(
        "disc", description="the habitat"
    )
    radius: Positive | None = Field(None, description="of a disc")
    size: Annotated[tuple[Positive, Positive], _TWO_NUMBERS] | None = Field(
        None, description="width and height, around the origin"
    )
    vertices: tuple[Point, ...] | None = Field(
        None, description="of a simple polygon, in either direction; or a file of them"
    )
    crs: Crs | None = Field(None, description='the reference system, such as "EPSG:32633"')
    protected: tuple[Annotated[tuple[Number, Number], _TWO_NUMBERS], ...] = Field(
        (), description="stretches [from, to], in degrees or in vertex numbers"
    )
    spacing: Positive | None = Field(
        None, description="of the grid that is written; by default 1/256 of the longer side"
    )

    @model_validator(mode="before")
    @classmethod
    def _from_a_file(cls, table: Any, info: ValidationInfo) -> Any:
        """Read the vertices from a map file, if one is named."""
        return completed_outline(table, info) if isinstance(table, dict) else table

    @classmethod
    def complete(cls, table: dict[str, Any]) -> dict[str, Any]:
        """Add the shape's defaults, and turn the names of a rectangle's sides into vertex
        numbers."""
        table = keys_of_choice("domain.shape", table, _SHAPES)
        given = table.get("protected")
        if table["shape"] == "rectangle" and isinstance(given, list | str):
            sides = {name: (index, index + 1) for index, name in enumerate(RECTANGLE_SIDES)}
            parts = [given] if isinstance(given, str) else given
            if unknown := [p for p in parts if isinstance(p, str) and p.lower() not in sides]:
                raise ValueError(
                    f"domain.protected has {show(unknown[0])}. The sides are {', '.join(sides)}"
                )
            table["protected"] = [sides[p.lower()] if isinstance(p, str) else p for p in parts]
        ring = table.get("vertices")
        if isinstance(ring, list) and len(ring) > 3 and np.array_equal(ring[0], ring[-1]):
            table["vertices"] = ring[:-1]  # closed, as map files have it
        return table

    @model_validator(mode="after")
    def _drawable(self) -> Self:
        if self.shape == "polygon" and len(self.vertices or ()) < 3:
            raise ValueError("a polygon needs domain.vertices = [[x, y], ...] with three or more")
        if len(self.vertices or ()) + 2 * len(self.protected) > _MOST_BREAKS:
            raise ValueError(
                f"domain.vertices and the ends of domain.protected are over {_MOST_BREAKS} in "
                "all. Simplify the outline"
            )
        if self.vertices and (flaw := Polygon(self.vertices).flaw()):
            raise ValueError(
                f"domain.vertices is not a simple polygon: {flaw} (counted from 0). List them in "
                "order around the outline"
            )
        corners = len(self.vertices or ()) or (4 if self.shape == "rectangle" else 0)
        low, high = (0, corners) if corners else (-360, 720)
        for stretch in self.protected:
            if stretch[0] == stretch[1] or not low <= min(stretch) <= max(stretch) <= high:
                unit = "vertex numbers" if corners else "degrees"
                raise ValueError(
                    f"domain.protected has {show(stretch)}. Give two different {unit} from {low} "
                    f"to {high}"
                )
        return self

    @property
    def habitat(self) -> Habitat:
        return Habitat.from_keys(self.model_dump())


class Solver(Section):
    method: Literal["elements", "collocation"] = Field(
        "elements", description="the full problem, or the paper's expansion"
    )
    tolerance: Annotated[Number, Field(ge=1e-13, le=1e-1)] | None = Field(
        None, description="for the boundary residual"
    )
    N: Annotated[Count, Field(ge=1, le=2000)] | None = Field(
        None, description="terms of each series"
    )
    M: Annotated[Count, Field(ge=2, le=8000)] | None = Field(None, description="boundary points")
    order: Annotated[Count, Field(le=200)] | None = Field(
        None, description="the highest power of alpha"
    )
    search: Flag | None = Field(None, description="take the best N and M up to those given")

    @classmethod
    def complete(cls, table: dict[str, Any]) -> dict[str, Any]:
        if table.get("method") == "lightning":  # which solved the full problem before 0.3
            table = table | {"method": "elements"}
        return keys_of_choice("solver.method", table, _METHODS)

    @model_validator(mode="after")
    def _overdetermined(self) -> Self:
        if self.N and self.M and self.M <= self.N:
            raise ValueError(f"solver.M = {self.M} must be above solver.N = {self.N}")
        if self.search and (self.M or 0) > 400:
            raise ValueError(
                f"solver.search tries every pair, so solver.M = {self.M} must be at most 400"
            )
        return self


class Steady(Time):
    """A steady state has no time to run, so [time] has no keys here."""

    end: Literal[0] = 0


class HabitatOutput(Output):
    probes: tuple[Point, ...] = Field(
        (), description="points [x, y] at which to report the density"
    )
    radii: tuple[Annotated[NonNegative, Field(le=1)], ...] = Field(
        (1.0, 0.9, 0.6),
        min_length=1,
        description="profiles follow the outline, shrunk by these factors",
    )


class HabitatCase(Case):
    ADJUSTABLE: ClassVar = ()

    model: Literal["habitat"]
    time: Steady = Field(default_factory=dict, validate_default=True, exclude=True)
    output: HabitatOutput = optional_table()
    parameters: Parameters = optional_table()
    domain: Domain = optional_table()
    solver: Solver = optional_table()

    @model_validator(mode="after")
    def _solvable(self) -> Self:
        habitat = self.domain.habitat
        for index, probe in enumerate(self.output.probes):
            if not habitat.outline.contains(np.array([complex(*probe)]))[0]:
                raise ValueError(
                    f"output.probes[{index}] = {list(probe)} is outside the {self.domain.shape}. "
                    "Move it inside"
                )
        protected = tuple((arc.start, arc.stop) for arc in habitat.arcs if arc.protected)
        is_papers = (self.domain.radius, protected) == (1, _PAPERS_ARC)
        if self.solver.method == "collocation" and not is_papers:
            raise ValueError(
                'solver.method = "collocation" is for the paper\'s habitat alone: the unit disc, '
                "protected from 90 to 270 degrees. "
                "Use the default method"
            )
        return self

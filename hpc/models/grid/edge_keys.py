"""The [edges] table: the boundary condition of each species at each side, and at a mask's border.

{ value = a }              the density on the edge is a (Dirichlet)
{ rate = k, value = a }    the outward flux is k (density - a) (Robin)
{ flux = f }               the whole outward flux is f. With 0, the edge is a wall
{ slope = s }              the outward derivative is s (Neumann), and a drift passes through
"""

from typing import Annotated, Any, Self

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from hpc.case.formulas import OR_FORMULA, Formula
from hpc.case.schema import Section
from hpc.case.values import NonNegative
from hpc.inputs.messages import show

_ALONE = ("flux", "slope")  # Either is an edge's only key.
CLOSED, LEVEL = {"flux": 0}, {"slope": 0}


class OpenEdge(Section):
    value: Formula = Field(
        0.0, description="the density of a species at or beyond this edge; also right, bottom, top"
    )
    rate: Annotated[NonNegative, *OR_FORMULA] | None = Field(
        None, description="with it, the outward flux is rate * (density - value)"
    )
    flux: Formula | None = Field(None, description="instead, the whole outward flux")
    slope: Formula | None = Field(
        None, description="or the outward derivative of the density; a drift passes through"
    )

    @property
    def given(self) -> dict[str, float | str]:
        """The keys that apply."""
        alone = {key: value for key in _ALONE if (value := getattr(self, key)) is not None}
        return alone or {key: value for key, value in self if value is not None}

    @model_serializer(mode="wrap")
    def _keys_that_apply(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return {key: value for key, value in dump(self).items() if key in self.given}


def _says_no_flux(edge: Any) -> bool:
    return isinstance(edge, str) and edge.strip().lower() == "no-flux"


class Edges(Section):
    """By side and species. Where nothing is given, there is no flux."""

    left: dict[str, OpenEdge] = Field(default_factory=dict)
    right: dict[str, OpenEdge] = Field(default_factory=dict)
    bottom: dict[str, OpenEdge] = Field(default_factory=dict)
    top: dict[str, OpenEdge] = Field(default_factory=dict)
    mask: dict[str, OpenEdge] = Field(
        default_factory=dict, description="the habitat's border; it takes the same keys as a side"
    )

    @model_validator(mode="after")
    def _one_condition_each(self) -> Self:
        for side, by_species in self:
            for name, edge in by_species.items():
                key, typed = f"edges.{side}.{name}", sorted(edge.model_fields_set)
                if len(typed) > 1 and any(each in _ALONE for each in typed):
                    raise ValueError(
                        f"{key} has both {typed[0]} and {typed[-1]}, but a flux or a slope is an "
                        "edge's only key. Remove one"
                    )
        return self

    @model_serializer(mode="wrap")
    def _keys_that_apply(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return {side: edges for side, edges in dump(self).items() if edges or side != "mask"}

    @classmethod
    def complete(cls, table: dict[str, Any]) -> dict[str, Any]:
        """Drop each "no-flux", for a side or for a species, since that is the default."""
        kept = {}
        for side, given in table.items():
            if isinstance(given, dict) and all(
                isinstance(edge, dict) or _says_no_flux(edge) for edge in given.values()
            ):
                kept[side] = {name: edge for name, edge in given.items() if not _says_no_flux(edge)}
            elif not _says_no_flux(given):
                raise ValueError(
                    f"edges.{side} = {show(given)} must give each species its edge, as in "
                    f"edges.{side}.prey = {{ value = 0 }}, {{ rate = 0.5, value = 0 }}, "
                    '{ flux = 0 }, { slope = 0 } or "no-flux"'
                )
        return kept

"""The [edges] table: what happens to each species at each side of the grid."""

from typing import Annotated, Any

from pydantic import Field

from hpc.case.formulas import OR_FORMULA, Formula
from hpc.case.schema import Section
from hpc.case.values import NonNegative
from hpc.inputs.messages import show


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

"""What the cases of all lattice models have in common."""

from typing import Annotated, Any

from pydantic import Field

from hpc.case.schema import Case
from hpc.case.values import Count
from hpc.models.lattice.system import System
from hpc.parallel.decomposition import tiled

Side = Annotated[Count, Field(ge=3, le=10**9)]


class SiteCase(Case):
    """The base of a lattice model's case. A subclass has a `domain` with a size, and an `initial`
    table."""

    def system(self) -> System:
        """The model, in the form that the engine runs."""
        raise NotImplementedError

    def enlarged(self, factor: int) -> dict[str, Any]:
        return {"domain.size": tiled(self.system().shape[::-1], factor)}

    def steps_taken(self, info: dict[str, Any]) -> int:
        return round((info["settling_time"] or info["time"]) * self.system().timetable.step_rate)

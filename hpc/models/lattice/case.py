"""What the cases of all lattice models have in common."""

from collections.abc import Callable
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from hpc.case.schema import Case
from hpc.case.values import Count
from hpc.models.lattice.system import System
from hpc.parallel.decomposition import tiled

Side = Annotated[Count, Field(ge=3, le=10**9)]


def sides(read: Callable[[list[Any]], list[Any]], wanted: str) -> BeforeValidator:
    """One number is a square. `read` gets a list of one side or two."""

    def check(value: Any) -> Any:
        is_list = hasattr(value, "__iter__") and not isinstance(value, str | dict)
        if len(given := list(value) if is_list else [value] * 2) not in (1, 2):
            raise ValueError(f"must be {wanted}, or one number for a square")
        return read(given)

    return BeforeValidator(check)


class SiteCase(Case):
    """It has a `domain` with a size, and an `initial` table."""

    def system(self) -> System:
        raise NotImplementedError

    def enlarged(self, factor: int) -> dict[str, Any]:
        return {"domain.size": tiled(self.system().shape[::-1], factor)}

    def steps_taken(self, info: dict[str, Any]) -> int:
        return round((info["settling_time"] or info["time"]) * self.system().timetable.step_rate)

"""The grids that a run has tried and dropped. Its run file keeps them, in the case's `Choices`."""

from typing import Any, NamedTuple

from hpc.driver.engine import StartOver
from hpc.errors import InputError
from hpc.models.grid.keys import GridKeys

_MOST_ATTEMPTS = 6


class Attempt(NamedTuple):
    spacing: float
    order: int
    time: float  # at which it fell short
    size: float  # then, of the species that was not resolved
    ending: list[Any] | None  # as `ending_of`, if only its last state fell short


def attempts_of(case: GridKeys) -> list[Attempt]:
    return [Attempt(*each) for each in case.choices.abandoned]


def ending_of(case: GridKeys) -> list[Any]:
    """The keys that say which state is a run's last."""
    return [case.time.end, case.time.stop_when_settled]


def for_another_end(case: GridKeys) -> StartOver | None:
    """An extended run goes back to a grid that was dropped only for the state at its earlier end.
    That is the grid of a run that goes straight to the later one."""
    attempts = attempts_of(case)
    for count, attempt in enumerate(attempts):
        if attempt.ending not in (None, ending_of(case)):
            grid = {"domain.spacing": attempt.spacing, "domain.order": attempt.order}
            chosen = {key: value for key, value in grid.items() if key in case.choices.keys}
            return StartOver(chosen, attempts[:count], "the grid was chosen for an earlier end.")
    return None


def require_progress(attempts: list[Attempt], name: str, finer: str) -> None:
    """Refuse to go on refining where each finer grid has failed as the one before did. `name` is
    the species at fault, and `finer` says what to type for the next grid."""
    last = attempts[-3:]
    is_blow_up = len(last) == 3 and last[0].time <= last[2].time < 2 * last[1].time
    is_blow_up = is_blow_up and last[0].size < last[1].size < last[2].size > 4 * last[0].size
    if not is_blow_up and len(attempts) < _MOST_ATTEMPTS:
        return
    spacings = ", ".join(f"{each.spacing:.3g}" for each in last)
    seen = f"Each of the last grids, with cells of {spacings}, showed a finer scale."
    if is_blow_up:
        sizes = ", ".join(f"{each.size:.3g}" for each in last)
        seen = (
            f"On cells of {spacings}, its peak was {sizes}. So {name} gathers toward a point, as "
            "at a blow-up, which no grid resolves. End the run earlier, or add what limits "
            "crowding."
        )
    raise InputError(f"{seen} To try a finer grid all the same, give {finer}.")

"""A paper's statement beside what was computed, and the rules that set its tolerance."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import hypot, isfinite

import numpy as np

from postprocess.measures import Estimate

STANDARD_ERRORS = 3


@dataclass(frozen=True)
class Claim:
    """`reason` is the likely one, should it disagree. `cell` is its table, row and column."""

    claim: str
    published: float | str
    computed: float | np.floating | str
    tolerance: float = 0
    detail: str = ""
    reason: str = ""
    cell: tuple[str, str, str] | None = None

    def __post_init__(self) -> None:
        # What is compared is what is shown.
        for name in ("published", "computed", "tolerance"):
            if not isinstance(value := getattr(self, name), str):
                shown = float(f"{value:.{3 if name == 'tolerance' else 5}g}")
                shown = int(shown) if shown.is_integer() else shown
                object.__setattr__(self, name, shown if isfinite(shown) else "not found")

    @property
    def agrees(self) -> bool:
        if isinstance(self.published, str) or isinstance(self.computed, str):
            return self.published == self.computed
        return bool(abs(self.computed - self.published) <= self.tolerance * (1 + 1e-9))


def measured(
    claim: str, published: float, precision: float, found: Estimate, reason: str = ""
) -> Claim:
    """The tolerance is the paper's precision plus three of our standard errors."""
    error = found.error if isfinite(found.error) else 0
    detail = f"The paper's precision is {precision:g}, and our standard error {error:.2g}."
    return Claim(claim, published, found.value, precision + STANDARD_ERRORS * error, detail, reason)


def trend(claim: str, published: str, found: Sequence[Estimate], reason: str = "") -> Claim:
    """A sequence "rises" if every step does, and the whole by more than three standard errors."""
    steps = [after.value - before.value for before, after in pairwise(found)]
    clear = abs(sum(steps)) > STANDARD_ERRORS * hypot(found[0].error, found[-1].error)
    rises, falls = clear and min(steps) > 0, clear and max(steps) < 0
    values = (f"{value:.3g}" + f" ± {error:.1g}" * bool(error) for value, error in found)
    computed = "rises" if rises else "falls" if falls else "no clear trend"
    return Claim(claim, published, computed, 0, f"The values are {', '.join(values)}.", reason)


def exact(values: Iterable[float]) -> list[Estimate]:
    """For `trend`, where nothing is random."""
    return [Estimate(float(value), 0.0) for value in values]


def verdict(holds: object) -> str:
    return "yes" if holds else "no"

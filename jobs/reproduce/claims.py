"""A paper's statement beside what was computed, and the rules that set its tolerance."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import hypot, isfinite

import numpy as np

from postprocess.measures import Estimate

STANDARD_ERRORS = 3  # by which a random result may differ
_EXACT, _ASYMPTOTIC = 0.01, 0.05  # relative tolerances for results of theory


@dataclass(frozen=True)
class Claim:
    """A published number or word beside ours. Numbers agree within `tolerance`, and words if equal.

    `reason` is the likely one, should they disagree. `cell` names the table, row and column, if the
    report is to show it in a table.
    """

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
    """A claim on a simulated value. The tolerance is the paper's precision plus three of our
    standard errors."""
    error = found.error if isfinite(found.error) else 0
    detail = f"The paper's precision is {precision:g}, and our standard error {error:.2g}."
    return Claim(claim, published, found.value, precision + STANDARD_ERRORS * error, detail, reason)


def exact_result(claim: str, published: float, found: float, reason: str = "") -> Claim:
    """A claim on an exact result of theory, which a finite grid or swarm may miss by 1 %."""
    return Claim(claim, published, found, _EXACT * abs(published), reason=reason)


def asymptotic_law(claim: str, published: float, found: Estimate, reason: str = "") -> Claim:
    """A claim on a law for endless time, which a finite run may miss by 5 % and three standard
    errors."""
    tolerance = _ASYMPTOTIC * abs(published) + STANDARD_ERRORS * found.error
    detail = f"Our standard error is {found.error:.2g}." if found.error else ""
    return Claim(claim, published, found.value, tolerance, detail, reason)


def trend(claim: str, published: str, found: Sequence[Estimate], reason: str = "") -> Claim:
    """A claim that a sequence "rises" or "falls". It does if every step does, and the whole by more
    than three standard errors."""
    steps = [after.value - before.value for before, after in pairwise(found)]
    clear = abs(sum(steps)) > STANDARD_ERRORS * hypot(found[0].error, found[-1].error)
    rises, falls = clear and min(steps) > 0, clear and max(steps) < 0
    values = (f"{value:.3g} ± {error:.1g}" if error else f"{value:.3g}" for value, error in found)
    computed = "rises" if rises else "falls" if falls else "no clear trend"
    return Claim(claim, published, computed, 0, f"The values are {', '.join(values)}.", reason)


def exact(values: Iterable[float]) -> list[Estimate]:
    """Values with no random error, as `trend` takes them."""
    return [Estimate(float(value), 0.0) for value in values]


def verdict(holds: object) -> str:
    return "yes" if holds else "no"

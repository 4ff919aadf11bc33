"""What each model's equations say without simulating them.

The names in a module's `__all__` are public.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from postprocess.models import module_of

__all__ = ["analyze"]


def analyze(case: Any, vary: Mapping[str, Sequence[float]] | None = None) -> dict[str, Any]:
    """What `herdsim analyze --json` prints, for a case from `hpc.load_case` or a run's `case`.

    With `vary={"parameters.K": (0.2, 5)}` it has the thresholds along that range, and with a second
    key their curves in the plane.
    """
    keys: Mapping[str, Any] = case if isinstance(case, Mapping) else case.resolved()
    varying: dict[str, Any] = {}
    if vary:
        from postprocess.thresholds.report import thresholds_of

        keys, varying = thresholds_of(keys, vary)
    facts = module_of(keys["model"], "theory").analyze(keys) | varying
    return {"model": keys["model"]} | _as_json(facts)


def _as_json(value: Any) -> Any:
    """Complex numbers become [real, imaginary], and what is not finite becomes None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _as_json(item) for key, item in value.items()}
    if isinstance(value, complex):
        value = [value.real, value.imag]
    if isinstance(value, list | tuple):
        return [_as_json(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value

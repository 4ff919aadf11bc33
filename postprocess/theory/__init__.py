"""What each model's equations say without simulating them: `herdsim analyze`.

There is a module for each model, and the names in its `__all__` are public. They are built on the
general analysis in these folders:

    uniform/      a model's ODEs for uniform states, and the search for their equilibria
    linear/       the growth of small waves on an equilibrium, in an infinite domain
    domain/       the same within the case's own boundaries
    thresholds/   equilibria followed as parameters vary, and their bifurcations
    mean_field/   the ODEs of a lattice model
"""

import logging
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from postprocess.errors import Unanswerable
from postprocess.registry import theory_figure_of, theory_of
from postprocess.theory.cases import Vary, keys_and_swept, ranges_to_vary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["analyze", "plot_theory"]

log = logging.getLogger("herdsim")


def analyze(case: Any, vary: Vary | None = None) -> dict[str, Any]:
    """What `herdsim analyze --json` prints, for anything that `hpc.load_case` takes.

    With `vary={"parameters.K": (0.2, 5)}` it has the thresholds along that range, and with a second
    key their curves in the plane. Ranges that are None or left out come from the case's [sweep].
    """
    if not (vary is None or isinstance(vary, Mapping)):
        raise Unanswerable(f'vary = {vary!r} must be like {{"parameters.K": (0.2, 5)}}.')
    keys, swept = keys_and_swept(case)
    try:
        return _facts(keys, ranges_to_vary(keys, vary or {}, swept))
    except Unanswerable as reason:
        if vary or not swept:
            raise
        facts = _facts(keys, {})
        log.warning("no thresholds over the sweep's ranges: %s", reason)
        return facts


def plot_theory(
    case: Any, facts: Mapping[str, Any] | None = None, output: str | os.PathLike[str] | None = None
) -> "Figure":
    """The figure of what `analyze` gave for a case, or else gives; also saved, with `output`."""
    from postprocess.figures import made, thresholds

    keys, found = keys_and_swept(case)[0], facts or analyze(case)
    draw = thresholds.figure if "varied" in found else theory_figure_of(keys["model"])
    return made(lambda: draw(keys, found), output)


def _facts(keys: Mapping[str, Any], vary: Mapping[str, Any]) -> dict[str, Any]:
    varying: dict[str, Any] = {}
    if vary:
        from postprocess.theory.thresholds.report import thresholds_of

        keys, varying = thresholds_of(keys, vary)
    facts = theory_of(keys["model"]).analyze(keys) | varying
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

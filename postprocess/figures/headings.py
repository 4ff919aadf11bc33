"""The text above a figure: the model, its parameters, and how the run ended."""

import re
from collections.abc import Mapping
from typing import Any

from postprocess.reading.run_file import RunReader

_SYMBOLS = {
    "alpha": "α",
    "beta": "β",
    "gamma": "γ",
    "theta": "θ",
    "mu": "μ",
    "tau": "τ",
    "chi": "χ",
}


def symbol(key: str) -> str:
    """A short label for a case key."""
    name = key.removeprefix("parameters.")
    return _SYMBOLS.get(name, name)


def heading(case: Mapping[str, Any], note: str | None = None) -> str:
    """Such as "herd: α = 0.5, θ = 1.3  (coexistence)". Only parameters that are numbers appear."""
    values = _swarm_parameters(case) if case["model"] == "swarm" else case.get("parameters", {})
    parameters = ", ".join(
        f"{symbol(name)} = {value:.4g}"
        for name, value in values.items()
        if isinstance(value, int | float)
    )
    return ": ".join(filter(None, (case["model"], parameters))) + (f"  ({note})" if note else "")


def ending(run: RunReader) -> str:
    """Its outcome and regime if it is complete, and otherwise its status."""
    verdicts = dict.fromkeys(filter(None, (run.outcome, run.info.get("regime"))))
    if len(verdicts) > 1:
        verdicts.pop("undecided", None)
    return ", ".join(verdicts) if run.status == "complete" else run.status


def _swarm_parameters(case: Mapping[str, Any]) -> dict[str, Any]:
    """Those that the swarm's force laws use, and its speeds and noise. With laws of its own, a case
    may use none of the paper's parameters."""
    parameters, dynamics = case.get("parameters", {}), case.get("dynamics", {})
    others = {name: dynamics.get(name) for name in ("speed", "predator_speed", "noise")}
    if (forces := case.get("forces")) is None:
        return dict(parameters | others)
    hunted = case.get("initial", {}).get("predators") != 0
    # The parameters in each of the paper's laws: prey on prey, predator on prey, prey on predator.
    papers = {
        "F": "" if dynamics.get("rule") == "vicsek" else "a",
        "G": "b q" if hunted else "",
        "H": "c p" if hunted else "",
    }
    texts = [*(papers | forces).values(), *parameters.values()]
    words = set(re.findall(r"\w+", " ".join(map(str, texts))))
    return {
        name: value
        for name, value in (parameters | others | {"range": forces.get("range")}).items()
        if (name in words or (value and len(name) > 1)) and (hunted or "predator" not in name)
    }

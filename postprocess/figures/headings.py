"""The numbers above a swarm's figures."""

import re
from collections.abc import Mapping
from typing import Any


def values(case: Mapping[str, Any]) -> dict[str, Any]:
    """Those that matter. With laws of its own, a case may use none of the paper's parameters."""
    parameters, dynamics = case.get("parameters", {}), case.get("dynamics", {})
    others = {name: dynamics.get(name) for name in ("speed", "predator_speed", "noise")}
    if (forces := case.get("forces")) is None:
        return dict(parameters | others)
    hunted = case.get("initial", {}).get("predators") != 0
    papers = {
        "F": "a" * (dynamics.get("rule") != "vicsek"),
        "G": "b q" * hunted,
        "H": "c p" * hunted,
    }
    texts = [*(papers | forces).values(), *parameters.values()]
    words = set(re.findall(r"\w+", " ".join(map(str, texts))))
    return {
        name: value
        for name, value in (parameters | others | {"range": forces.get("range")}).items()
        if (name in words or (value and len(name) > 1)) and (hunted or "predator" not in name)
    }

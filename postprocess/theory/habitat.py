"""What can be said of a habitat before it is solved: its geometry, and the sign of its losses.

In the model of Khan and Ghaleb (2003), the prey density u is 2 on the protected boundary, and prey
are lost through the hunted one at the rate q0 (1 - alpha u²) (u - 1). For small q0, u is 2
everywhere.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kernels.habitat import PROTECTED_DENSITY, loss
from kernels.habitat.shapes import Habitat

__all__ = ["analyze"]


def analyze(case: Mapping[str, Any]) -> dict[str, Any]:
    """The facts that `herdsim analyze` prints; docs/reference/theory.md describes them."""
    q0, alpha = case["parameters"]["q0"], case["parameters"]["alpha"]
    habitat = Habitat.from_keys(case["domain"])
    outline, (positions, weights) = habitat.outline, habitat.quadrature()
    steps, protected = outline.tangent(positions) * weights, habitat.protects(positions)
    flux = float(loss(np.array(PROTECTED_DENSITY), q0, alpha))
    return {
        "area": abs(((outline.point(positions) - outline.centre).conj() * steps).sum().imag) / 2,
        "protected_length": abs(steps[protected]).sum(),
        "hunted_length": abs(steps[~protected]).sum(),
        "hunted_boundary_at_u_2": "sink" if flux > 0 else "source" if flux < 0 else "neutral",
        "neutral_alpha": PROTECTED_DENSITY**-2,
        "density_without_loss": alpha**-0.5 if alpha > 0 else None,
        "total_loss_for_small_q0": flux * abs(steps[~protected]).sum() if protected.any() else 0.0,
    }

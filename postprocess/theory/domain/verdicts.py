"""Puts the stability of an equilibrium in the case's own domain into the words of `analyze`."""

from typing import Any

import numpy as np

from postprocess.errors import Unanswerable
from postprocess.theory.domain.modes import listed
from postprocess.theory.domain.stability import Domain
from postprocess.theory.linear.linearisation import Linearisation
from postprocess.theory.linear.peaks import Wave

OPEN_EDGES = "stability allows for the case's edges; all else is for an endless domain"


def stability_of(rate: float, rate_scale: float) -> str:
    """The word for a growth rate. One that is only rounding beside `rate_scale` is marginal."""
    relative = round(rate / rate_scale, 9)
    return "stable" if relative < 0 else "unstable" if relative else "marginal"


def in_open_domain(linear: Linearisation, domain: Domain) -> dict[str, Any]:
    """With open edges, the fastest mode decides the stability, if the state meets the edges at
    all."""
    try:
        if not domain.edges.are_met_by(linear):
            return {"stability": "no equilibrium of this case: it does not meet the edges"}
        wave = domain.fastest(linear)
    except Unanswerable as reason:
        return {"stability": f"unknown: {reason}"}
    return {
        "stability": stability_of(wave.root.real, linear.rate_scale),
        "fastest_mode": _facts(wave),
    }


def in_closed_domain(linear: Linearisation, domain: Domain) -> dict[str, Any]:
    """For an equilibrium with a Turing band: the fastest of the waves that fit the domain."""
    try:
        return {"fastest_mode": _facts(domain.fastest(linear))}
    except Unanswerable as reason:
        return {"fastest_mode": {"note": f"unknown: {reason}"}}


def _facts(wave: Wave) -> dict[str, Any]:
    facts: dict[str, Any] = {"growth_rate": wave.root.real}
    facts |= {"frequency": abs(wave.root.imag)} if wave.oscillates else {}
    facts |= {} if np.isnan(wave.vector) else {"wavenumber": abs(wave.vector)}
    return facts | ({"mode": listed(wave.mode)} if wave.mode else {})

"""Turns a swarm case into the rules that its kernels follow."""

import numpy as np

from hpc.case.formulas import warn_once
from hpc.inputs.decimals import as_typed
from hpc.models.swarm.case import SwarmCase
from kernels.formulas.tree import evaluate
from kernels.random_streams import Stream, stream_key
from kernels.swarm.laws import CompiledLaw, Law
from kernels.swarm.rules import PairRules, Rules

_SHARP = 1e5  # tolerances


def laws_in_use(case: SwarmCase, predators: int) -> list[str]:
    idle = {"F"} if case.is_vicsek or not case.has_own_forces else set()
    return [key for key in case.laws().trees if key not in idle | set("" if predators else "GH")]


def warn_of_jumps(case: SwarmCase, prey: int) -> None:
    """Each pair that crosses such a jump forces a step of about the tolerance over its size."""
    if case.time.step or not case.forces or not case.forces.range:
        return
    share = 1 if case.forces.average is False else 1 / prey
    for key in {"F", "alignment"} & case.laws().trees.keys():
        jump = float(evaluate(case.laws().trees[key], lambda _r: case.range))
        if share * abs(jump) > _SHARP * case.time.tolerance:
            warn_once(
                f"forces.{key} jumps from {jump:.3g} to 0 at forces.range, so adaptive steps will "
                "be very short. Let it fall to 0 there, or set time.step"
            )


class CompiledRules:
    """Its `rules` are valid for as long as this is kept."""

    def __init__(self, case: SwarmCase, predators: int) -> None:
        (trees, values), dynamics = case.laws(), case.dynamics
        self._compiled = {key: CompiledLaw(trees[key]) for key in laws_in_use(case, predators)}
        law = dict.fromkeys(("F", "G", "H", "alignment", "propulsion"), Law())
        law |= {key: compiled.law for key, compiled in self._compiled.items()}
        step = as_typed(case.time.step or 0.0)
        self.rules = Rules(
            pairs=PairRules(law["F"], law["alignment"], case.is_vicsek, case.range, case.box),
            has_own_forces=case.has_own_forces,
            attraction=0.0 if case.has_own_forces else values["a"],
            averages=not case.forces or case.forces.average is not False,
            push=law["G"],
            pull=law["H"],
            propulsion=law["propulsion"],
            prey_mass=values.get("prey_mass", 1.0),
            predator_mass=values.get("predator_mass", 1.0),
            prey_friction=values.get("prey_friction", 0.0),
            predator_friction=values.get("predator_friction", 0.0),
            holds_centre=dynamics.hold_center,
            kill_radius=values["kill_radius"] * bool(predators),
            noise=dynamics.noise or 0.0,
            noise_key=int(stream_key(case.seed, Stream.STEP_NOISE).astype(np.int64)),
            speed=dynamics.speed or 0.0,
            predator_speed=dynamics.predator_speed or 0.0,
            tolerance=case.time.tolerance,
            step_numerator=float(step.numerator),
            step_denominator=float(step.denominator),
        )

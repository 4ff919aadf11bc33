"""Turns a swarm case into the rules that its kernels follow."""

import numpy as np

from hpc.inputs.decimals import as_typed
from hpc.models.swarm.case import SwarmCase
from hpc.models.swarm.laws.scales import closest_encounter, is_undamped, prey_merge
from kernels.compile.random_streams import Stream, stream_key
from kernels.swarm.laws import CompiledLaw, Law
from kernels.swarm.rules import PairRules, Rules


class CompiledRules:
    """Compiles a case's laws. Its `rules` hold their addresses, so it must outlive their use."""

    def __init__(self, case: SwarmCase, predators: int) -> None:
        (trees, values, _), dynamics = case.laws(), case.dynamics
        keys = case.laws_in_use(predators > 0)
        self._compiled = {key: CompiledLaw(trees[key]) for key in keys}
        law = dict.fromkeys(("F", "G", "H", "alignment", "propulsion"), Law())
        law |= {key: compiled.law for key, compiled in self._compiled.items()}
        step = as_typed(case.time.step or 0.0)
        self.rules = Rules(
            box=case.box,
            pairs=PairRules(law["F"], law["alignment"], case.is_vicsek, case.range, case.box),
            has_own_pairs=case.has_own_pairs,
            prey_can_merge=prey_merge(case),
            closest_encounter=closest_encounter(case, predators),
            is_undamped=is_undamped(case),
            attraction=0.0 if case.has_own_pairs else values["a"],
            averages=case.averages,
            push=law["G"],
            pull=law["H"],
            propulsion=law["propulsion"],
            prey_mass=values.get("prey_mass", 1.0),
            predator_mass=values.get("predator_mass", 1.0),
            prey_friction=values.get("prey_friction", 0.0),
            predator_friction=values.get("predator_friction", 0.0),
            holds_centre=dynamics.hold_center,
            kill_radius=values["kill_radius"] if predators else 0.0,
            noise=dynamics.noise or 0.0,
            noise_key=int(stream_key(case.seed, Stream.STEP_NOISE).astype(np.int64)),
            bridge_key=int(stream_key(case.seed, Stream.STEP_NOISE, 1).astype(np.int64)),
            prey_speed=dynamics.speed or 0.0,
            predator_speed=dynamics.predator_speed or 0.0,
            tolerance=case.time.tolerance,
            step_numerator=float(step.numerator),
            step_denominator=float(step.denominator),
        )

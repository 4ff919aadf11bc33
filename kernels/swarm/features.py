"""Chooses the kernels that a swarm's rules call for, so that a run compiles no others."""

from kernels.swarm import forces, survey
from kernels.swarm.local_swarm import Features
from kernels.swarm.rules import Rules
from kernels.swarm.stepping import adaptive_steps, contacts, fixed_steps, noise, vicsek


def compile_features(rules: Rules, has_velocities: bool) -> Features:
    """Assigning a kernel compiles it, or loads it from the cache.

    `sum_pairs` is left to the method of summation, which can change as prey are lost.
    """
    features = Features()
    if rules.box.width:
        features.circular_means = survey.circular_means
    if has_velocities:
        features.add_velocity_sums = survey.add_velocity_sums
    if rules.pairs.sums_velocities:
        if rules.kill_radius:
            features.detect_contact = vicsek.detect_contact
        return features

    if rules.propulsion.function:
        features.propel = forces.propel
    if rules.holds_centre:
        features.subtract_means = forces.subtract_means
    if has_velocities:
        features.apply_inertia = forces.apply_inertia
    if rules.step_numerator:
        features.propose_step, features.judge_step = fixed_steps.propose, fixed_steps.judge
    elif rules.noise:
        features.propose_step = adaptive_steps.propose_with_noise
        features.judge_step = adaptive_steps.judge_with_noise
    else:
        features.propose_step, features.judge_step = adaptive_steps.propose, adaptive_steps.judge
    if rules.noise:
        features.draw_noise, features.add_bridge = noise.draw_noise, noise.add_bridge
    if rules.kill_radius:
        features.detect_contact = contacts.cut_step_at_contact
        if rules.noise and not has_velocities:
            features.brownian_contact = contacts.brownian_contact
    return features

"""The controller for a step that the user has typed. See `adaptive_steps.py` for its interface.

It never shortens a step. It measures each one as an adaptive step is measured, against far looser
limits, and gives up where the result could not be trusted. A large error does that at once. Minor
faults add up to a *strain*, and do it when that is too high.
"""

from kernels.compile.decorators import borrowing_kernel
from kernels.swarm.local_swarm import LocalSwarm
from kernels.swarm.stepping.noise import step_stiffness, time_to_diffuse
from kernels.swarm.stepping.progress import ACCEPT, GIVE_UP, Progress
from kernels.swarm.stepping.scales import error_ratio, length_scale

_TOLERANCE = 0.1
_GAPS_IF_HARMLESS = 10.0  # to a predator, as a length scale, if it catches no prey. Otherwise 1.
_MOST_STIFFNESS = 2.2  # as measured, which for a linear force is a rate times the step of 1.25
_MOST_STRAIN = 10


@borrowing_kernel
def propose(swarm: LocalSwarm, progress: Progress) -> bool:
    """The step ends at the next whole multiple of the typed decimal, also after a capture has cut
    one short. With noise, each whole step is a span of the Brownian paths."""
    numerator, denominator = swarm.rules.step_numerator, swarm.rules.step_denominator
    index = max(0, int(progress.time / (numerator / denominator)) - 1)
    while (index + 1) * numerator / denominator <= progress.time:
        index += 1
    progress.span, progress.span_length = index, numerator / denominator
    progress.piece_start = index * numerator / denominator
    progress.piece_end = progress.end = (index + 1) * numerator / denominator
    progress.length = progress.end - progress.time
    return True


@borrowing_kernel
def judge(swarm: LocalSwarm, progress: Progress) -> int:
    rules, length, whole_step = swarm.rules, progress.length, progress.span_length
    scale = length_scale(swarm, progress, 1.0 if rules.kill_radius else _GAPS_IF_HARMLESS)
    speed = max(progress.top_speed, progress.end_speed)
    in_position = max(_TOLERANCE * scale, progress.rounding)
    in_velocity = max(_TOLERANCE * speed, progress.rounding / whole_step)
    error = error_ratio(progress, in_position, in_velocity)

    strain = progress.strain
    if rules.noise:
        # A step that is too stiff adds up to 1, and one that is not takes up to 1 away. So a few
        # stiff steps, as when two prey start close together, do no harm.
        share = length / whole_step
        strain += min(step_stiffness(swarm, length) / _MOST_STIFFNESS, 2 * share) - share
    elif rules.is_undamped:
        strain += 4 * error
    progress.next_strain = max(strain, 0.0)

    # No distance and no speed may have jumped over the reach of a law.
    closing_speed = max(progress.closing_speed, progress.end_closing_speed)
    resolves_laws = length * closing_speed <= progress.reach
    resolves_laws &= length * progress.acceleration <= progress.speed_reach
    if rules.noise:
        resolves_laws &= length <= time_to_diffuse(swarm, progress.reach / 2)
    return ACCEPT if error <= 1 and strain <= _MOST_STRAIN and resolves_laws else GIVE_UP

"""How far a swarm's integration has come. Kernels update this record, and the engine reads it."""

from kernels.compile.structs import Struct

# What a controller makes of a step that was attempted. After RETRY it has set a shorter one.
ACCEPT, RETRY, GIVE_UP = range(3)


class StepStart(Struct):
    """With the state at the start of a step, this fixes every later step.

    A checkpoint stores these fields under their names, so none may be renamed.
    """

    time: float = 0.0
    steps: int = 0  # that are complete
    proposal: float = 0.0  # for this step's length; 0 asks for a first guess
    last_error: float = 1.0  # of the step before, as a share of the tolerance

    # The swarm's own units, against which errors are measured. See scales.py.
    size: float = 0.0  # 0 if it has none, as a lone prey
    largest_size: float = 0.0  # These three are the extremes of the run so far.
    top_speed: float = 0.0
    longest_step: float = 0.0
    rest_speed: float = 0.0  # A prey that is slower may be moving by numerical error alone.
    # A run that an early release began keeps absolute tolerances, and has no Brownian bridges.
    is_absolute: bool = False

    tiny_steps: int = 0  # a running count, by which a stalled run is recognised
    strain: float = 0.0  # the sum of a fixed step's minor faults. See fixed_steps.py.

    # The piece of the Brownian paths that the last step covered. See brownian.py.
    span: int = 0
    span_start: float = 0.0
    span_length: float = 0.0
    level: int = 0
    place: int = 0
    piece_start: float = 0.0
    piece_end: float = 0.0


class Progress(StepStart):
    """The other fields can be worked out again after a resume."""

    now: float = 0.0  # the time that the run has reached: the step's start, or within the step
    is_stuck: bool = False  # No acceptable step exists, so the run has diverged.

    # What the laws ask of the steps. The engine sets these once, from the initial state.
    reach: float = 0.0  # the shortest distance within which a law acts; no step may jump over it
    speed_reach: float = 0.0  # the same for the propulsion, which is a law in the speed
    capture_kick: float = 0.0  # how far noise may move a prey in one step, at the kill radius

    # At the start of the step:
    has_first_stage: bool = False  # whether the derivative there is known
    gap: float = 0.0  # the least distance between a predator and a prey
    rounding: float = 0.0  # the rounding error of the largest coordinate
    closing_speed: float = 0.0  # No two particles approach each other faster.
    speed: float = 0.0  # These two are the largest of any particle along an axis.
    acceleration: float = 0.0

    # Of the step that is being attempted, or has been accepted:
    length: float = 0.0  # before any contact cut it short
    end: float = 0.0
    wanted_length: float = 0.0  # with noise, before it was fitted to the Brownian paths
    is_retry: bool = False  # A longer attempt was rejected.
    position_error: float = 0.0  # These two are the largest estimates of any particle.
    velocity_error: float = 0.0
    end_speed: float = 0.0
    end_closing_speed: float = 0.0

    # Of the accepted step:
    is_prepared: bool = False  # whether there is one
    has_contact: bool = False  # whether a prey comes within the kill radius
    contact_fraction: float = 0.0  # how far into the step the first one does
    error: float = 0.0  # These four go into the StepStart once the step is complete.
    next_proposal: float = 0.0
    next_rest_speed: float = 0.0
    next_strain: float = 0.0

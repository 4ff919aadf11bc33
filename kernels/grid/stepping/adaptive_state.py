"""All that adaptive steps know and remember. Python and the kernels share these records."""

from math import inf

from kernels.compile.arrays import Doubles1D, Doubles2D, Integers1D
from kernels.compile.structs import Struct


class Progress(Struct):
    """What is known at the start of the present step. A checkpoint needs only this, the `Accounts`,
    and the state at that time. It stores the fields by name."""

    time: float = 0.0
    proposal: float = 0.0  # for the step's length. The first is 0, and only takes measures.
    stiffness: float = 0.0  # a bound on the spectral radius: the fastest rate of decay
    frequency: float = 0.0  # a bound on the fastest rate at which waves travel or turn
    most_roundoff_gain: float = 0.0  # by which a method may magnify rounding errors
    last_step: float = 0.0
    last_error: float = 0.0  # as a share of what is allowed; 0 if it says nothing of the next
    was_rejected: bool = False  # the last try

    # The next stop, such as a jump of a formula in t. A step ends at the first of these times, and
    # the next begins at the second, which is at most a few roundings later.
    stop_before: float = 0.0
    stop_after: float = -inf
    stop_is_sudden: bool = False

    order: int = 4  # or 2
    rival_proposal: float = 0.0  # that of the other order, while this one is on trial; or 0
    wait: int = 0  # steps until the other order is tried
    patience: int = 0  # the next such wait

    steps: int = 0
    rejections: int = 0
    evaluations: int = 0  # of the right-hand side
    chatter: float = 0.0  # the share of the recent steps in which a formula has jumped

    kick_at: float = inf  # the time of the next kick of noise: see `kicks`
    kick_length: float = 0.0  # of the interval whose noise it brings
    noise_until: float = 0.0  # the end of that interval
    kick_rate: float = 0.0  # how many kicks are needed in a unit of time
    kicks: int = 0  # so far


class Trial(Struct):
    """The step that is being tried."""

    step: float = 0.0  # its length
    end: float = 0.0
    longest: float = inf  # that the delays allow
    method: int = 0  # an index into `Methods`
    rate_scale: float = 0.0  # A rate times this is 1 if it alone gives the error allowed.
    error: float = 0.0  # as a share of what is allowed
    phase: int = 0  # of `run_steps`
    stages_taken: int = 0
    can_interpolate: bool = False  # The slope at its start is at hand.


class Accounts(Struct):
    """By species, over the run so far. Amounts are sums over the cells. A checkpoint stores the
    fields in this order."""

    size: Doubles1D  # its largest value now
    largest_size: Doubles1D  # and ever
    floor_added: Doubles1D  # by the floor at zero
    most_mass: Doubles1D  # the largest amount that there has been
    turnover: Doubles1D  # all that its reactions have given and taken
    most_regrowth: Doubles1D  # the highest that the next has been
    regrowth: Doubles1D  # a bound on the logarithm of the growth of any trace that the floor took


class Methods(Struct):
    """The columns of the table of methods, which `stabilised.METHOD` describes."""

    order: Integers1D
    first: Integers1D
    stages: Integers1D
    limit: Doubles1D
    roundoff_gain: Doubles1D
    estimate: Doubles1D


class Control(Struct):
    tolerance: float
    event_tolerance: float  # the same, but noise does not raise it
    restart: float  # the factor by which a step shrinks after a sudden stop
    finest_kick: float  # No interval need be shorter, just to keep its kick small.
    kicks_each_step: bool  # and not at the middles of intervals
    may_chatter: bool  # A species has a jump in its own density, which may hold it there.
    cells: int  # of the whole grid
    species: int  # how many
    is_non_lipschitz: Integers1D  # by species: it can vanish in a finite time
    is_noisy: Integers1D
    methods: Methods
    progress: Progress
    trial: Trial
    accounts: Accounts
    # What the closing kernel has found in the step, over all ranks, as [species, kind].
    # `loops/adaptive_kernels.py` names the kinds.
    indicators: Doubles2D

"""All that adaptive steps know and remember, as one record, CONTROL.

The compiled functions get that record by its address, and Python sees the same memory through
NumPy. numba compiles this several times faster than a tuple of arrays.
"""

from typing import Any

import numpy as np

from kernels.compile.decorators import inlined
from kernels.compile.intrinsics import address_of, doubles_at
from kernels.grid.loops.adaptive_kernels import PEAKS, TOTALS
from kernels.grid.stepping.stabilised import METHOD, METHOD_COUNT

MOST_SPECIES = 8

# What is known at the start of the present step. A checkpoint needs only this, each species'
# accounts, and the state at that time.
PROGRESS = np.dtype(
    [
        ("time", float),
        ("proposal", float),  # for the step's length. The first is 0, and only takes measures.
        ("stiffness", float),  # a bound on the spectral radius: the fastest rate of decay
        ("frequency", float),  # a bound on the fastest rate at which waves travel or turn
        ("most_roundoff_gain", float),  # by which a method may magnify rounding errors
        ("last_step", float),
        ("last_error", float),  # as a share of what is allowed; 0 if it says nothing of the next
        # The next stop, such as a jump of a formula in t. A step ends at the first of these times,
        # and the next begins at the second, which is at most a few roundings later.
        ("stop_before", float),
        ("stop_after", float),
        ("stop_is_sudden", np.int64),
        ("order", np.int64),  # 2 or 4
        ("rival_proposal", float),  # that of the other order, while this one is on trial; or 0
        ("wait", np.int64),  # steps until the other order is tried
        ("patience", np.int64),  # the next such wait
        ("was_rejected", np.int64),  # the last try
        ("steps", np.int64),
        ("rejections", np.int64),
        ("evaluations", np.int64),  # of the right-hand side
        ("chatter", float),  # the share of the recent steps in which a formula has jumped
        ("kick_at", float),  # the time of the next kick of noise (see `kicks`), or infinity
        ("kick_length", float),  # of the interval whose noise it brings
        ("noise_until", float),  # the end of that interval
        ("kick_rate", float),  # how many kicks are needed in a unit of time
        ("kicks", np.int64),  # so far
    ]
)

# The step that is being tried.
TRIAL = np.dtype(
    [
        ("step", float),  # its length
        ("end", float),
        ("longest", float),  # that the delays allow
        ("method", np.int64),  # an index into `methods`
        ("rate_scale", float),  # A rate times this is 1 if it alone gives the error allowed.
        ("error", float),  # as a share of what is allowed
        ("phase", np.int64),  # of `run_steps`
        ("stages_taken", np.int64),
        ("can_interpolate", np.int64),  # The slope at its start is at hand.
    ]
)

# What is added up for a species over the run. Amounts are sums over the cells.
ACCOUNTS = (
    "size",  # its largest value now
    "largest_size",  # and ever
    "floor_added",  # by the floor at zero
    "most_mass",  # the largest amount that there has been
    "turnover",  # all that its reactions have given and taken
    "most_regrowth",  # the highest that the next has been
    "regrowth",  # a bound on the logarithm of the growth of any trace that the floor has taken
)
SPECIES = np.dtype(
    [
        *((name, float) for name in ACCOUNTS),
        ("is_non_lipschitz", np.int64),  # It can vanish in a finite time.
        ("is_noisy", np.int64),
        ("is_unfloored", np.int64),  # Between steps, it may be shown below zero.
    ]
)

CONTROL = np.dtype(
    [
        ("tolerance", float),
        ("event_tolerance", float),  # the same, but noise does not raise it
        ("restart", float),  # the factor by which a step shrinks after a sudden stop
        ("finest_kick", float),  # No interval need be shorter, just to keep its kick small.
        ("kicks_each_step", np.int64),  # and not at the middles of intervals
        ("may_chatter", np.int64),  # A species has a jump in its own density, which may hold it.
        ("cells", np.int64),  # of the whole grid
        ("species_count", np.int64),
        ("methods", METHOD, METHOD_COUNT),
        ("progress", PROGRESS),
        ("trial", TRIAL),
        ("species", SPECIES, MOST_SPECIES),
        # What the closing kernel has found in the step, over all ranks, as [species, kind].
        ("indicators", float, (MOST_SPECIES, len(PEAKS) + len(TOTALS))),
    ]
)


@inlined
def indicators_of(control: Any, s: int) -> Any:
    """One species' row. `loops/adaptive_kernels.py` names its entries."""
    return doubles_at(address_of(control.indicators[s]))

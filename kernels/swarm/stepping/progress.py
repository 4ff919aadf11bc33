"""The record of how far a swarm's steps have come, which compiled code and Python share."""

import numpy as np

# With the state there, the anchor fixes every later step. A checkpoint holds it.
ANCHOR = [
    ("time", "f8"),
    ("proposal", "f8"),  # for the next step's length; 0 asks for a first guess
    ("last_error", "f8"),
    ("steps", "i8"),
    # The swarm's own units, against which errors are measured. See scales.py.
    ("size", "f8"),  # 0 if it has none, as a lone prey
    ("largest_size", "f8"),  # These three are the extremes of the run so far.
    ("top_speed", "f8"),
    ("longest_step", "f8"),
    ("rest_speed", "f8"),  # A prey that is slower may be moving by numerical error alone.
    ("is_absolute", "?"),  # The run began under a release whose units were 1, and had no bridge.
    ("tiny_steps", "i8"),
    ("strain", "f8"),  # what the lesser faults of a fixed step have added up to
    # The piece of the Brownian paths that the last step used. See brownian.py.
    ("span", "i8"),
    ("span_start", "f8"),
    ("span_length", "f8"),
    ("level", "i8"),
    ("place", "i8"),
    ("piece_start", "f8"),
    ("piece_end", "f8"),
]
PROGRESS = np.dtype(
    [
        *ANCHOR,
        # What the laws ask of the steps, which is set once the start is known:
        ("reach", "f8"),  # the shortest of any law, within which two must not pass unseen
        ("speed_reach", "f8"),  # the same for the propulsion, which is a law in the speed
        ("blur", "f8"),  # how far noise may move a prey in a step at the kill radius
        # At the anchor:
        ("gap", "f8"),  # between the nearest predator and prey
        ("rounding", "f8"),  # of the largest coordinate
        ("closing", "f8"),  # No two particles approach faster.
        ("speed", "f8"),  # These two are the largest along an axis.
        ("acceleration", "f8"),
        ("has_rates", "?"),  # The first stage is that of the anchor.
        # Of the prepared step:
        ("is_prepared", "?"),
        ("now", "f8"),  # which the run has reached: the anchor, or within that step
        ("length", "f8"),  # before any contact cut it
        ("end", "f8"),
        ("error", "f8"),
        ("next_proposal", "f8"),
        ("next_rest_speed", "f8"),
        ("next_strain", "f8"),
        ("has_contact", "?"),
        ("contact", "f8"),  # as a fraction of the step
        ("is_stuck", "?"),
    ],
    align=True,
)

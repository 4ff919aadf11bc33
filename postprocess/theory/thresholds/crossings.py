"""Where a growth rate passes through zero along a branch."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from math import ceil, floor

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq, minimize_scalar

NEUTRAL = 1e-10  # A rate that is less, relative to `rate_scale`, has no sign.


def crossings(
    sampled: NDArray, rate_at: Callable[[float], float], besides: Sequence[float] = ()
) -> Iterator[tuple[float, bool]]:
    """Each one's place, and whether the rate rises there. `sampled` has it at the whole numbers,
    with NaN where it is unknown. A jump across zero counts too. Steps that hold one of the places
    `besides` are transfer_function over."""

    def known(place: float) -> float:
        rate = sampled[int(place)] if place % 1 == 0 else rate_at(place)
        return float(np.nan_to_num(rate, nan=-1))

    signed = np.flatnonzero(~(abs(sampled) <= NEUTRAL))
    is_unknown = np.isnan(sampled)
    brackets = [
        (float(a), float(b))
        for a, b in pairwise(signed)
        if not is_unknown[[a, b]].any() and sampled[a] * sampled[b] < 0
    ]
    for index in _near_misses(sampled):
        sign = np.sign(sampled[index])
        ends = index - 1.0, index + 1.0
        nearest = minimize_scalar(lambda s, sign=sign: sign * known(s), bounds=ends)
        if nearest.fun < -NEUTRAL:
            brackets += [(ends[0], nearest.x), (nearest.x, ends[1])]
    for low, high in sorted(brackets):
        if not any(floor(low) <= place <= ceil(high) for place in besides):
            yield brentq(known, low, high, xtol=1e-12, disp=False), known(high) > 0


def _near_misses(sampled: NDArray) -> NDArray:
    """Samples about which the rate may cross zero and come back, unseen."""
    before, here, after = (
        np.sign(sampled[1:-1]) * part for part in (sampled[:-2], sampled[1:-1], sampled[2:])
    )
    is_nearest = (here > NEUTRAL) & (here < before) & (here <= after)
    return 1 + np.flatnonzero(is_nearest & (here < np.maximum(before, after) - here))

"""Chooses each adaptive step's length and method, and judges it by the closing kernel's peaks.

Those are maxima, so every rank decides alike, however the grid is split. Nothing here knows when
output is due or when the run ends.
"""

from math import inf, sqrt
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.compile.decorators import borrowing, inlined
from kernels.grid.discretise.species import HUGE
from kernels.grid.indicators.linearisation import QUANTA_PER_SIZE
from kernels.grid.indicators.lost_traces import LOG_GROWTH_OFFSET
from kernels.grid.loops import adaptive_kernels as peak
from kernels.grid.loops.stage_kernel import FLOOR_PARTS
from kernels.grid.memory.geometry import Doubles

# What is known at the start of the present step. A checkpoint needs only this and the state there.
KEPT = np.dtype(
    [
        ("time", float),
        ("proposal", float),  # of the step's length. The first is 0, and only takes measures.
        ("stiffness", float),  # a bound on the fastest rate of decay
        ("turning", float),  # and on the fastest at which waves turn
        ("most_noise", float),  # by which a method may magnify rounding
        ("last_step", float),
        ("last_error", float),  # as a share of what is allowed; 0 if it says nothing of the next
        ("stop_before", float),  # No step passes over a stop,
        ("stop_after", float),  # which is at most a few roundings long.
        ("stop_is_sudden", np.int64),
        ("order", np.int64),
        ("rival_proposal", float),  # that of the other order, while this one is on trial; or 0
        ("wait", np.int64),  # steps until the other order is tried
        ("patience", np.int64),  # the next such wait
        ("was_rejected", np.int64),
        ("steps", np.int64),
        ("rejections", np.int64),
        ("evaluations", np.int64),
        ("chatter", float),  # the share of the recent steps in which a formula has jumped
        ("kick_at", float),  # the next kick of noise (see `kicks`), or infinity
        ("kick_length", float),  # of its interval,
        ("noise_until", float),  # which ends here
        ("kick_rate", float),  # how many are needed in a unit of time
        ("kicks", np.int64),
    ]
)
# Of the step that is being tried.
TRIED = np.dtype(
    [(name, float) for name in ("step", "end", "caution", "error", "longest")]
    + [(name, np.int64) for name in ("method", "phase", "stages_taken", "has_ahead")]
)
# The rows of each species' account: its largest value now and ever; what the floor has added, its
# largest amount and its turnover, as sums over cells; and a bound on the logarithm of the growth of
# the traces that the floor has taken, at its highest and now.
NOW, LARGEST, ADDED, MOST_MASS, TURNOVER, MOST_REGROWTH, REGROWTH = ACCOUNTS = range(7)

_SAFETY = 0.85
_MOST_GROWTH, _MOST_SHRINKING = 10.0, 0.1
_MARGIN = 1.03  # on the stiffness
_MOST_TURN = 1.2  # of a wave in a step: for a drift, the cells that it crosses
_DEEPEST_DIP = 1e-15  # of a species' size
_FIRST = 1e-3  # The first step, times the fastest rate.
_FIRST_OF_ALL = 1e-20  # Its length if there is no rate yet, which is short in any unit of time.
_NEGLIGIBLE = 1e-9  # of the time so far: a step that brings a species about counts as exact
_SHORTEST, _LONGEST = 1e-14, 1e61  # of the time so far, and in all
_EPSILON = 2.0**-53
_CHANGES = 30.0  # For its error, a species' size may count as this many times its change in a step.
_QUIET = 1e5  # Noise up to this is always allowed.
_LEAST_WAIT, _MOST_WAIT, _STILL_FALLING = 4, 200, 0.95
_CLOSING = 2  # stages that the measures at a step's end cost
_HANDICAP = 2.0
_MOST_REGROWTH = 5.0  # of the logarithm of a lost trace in a step
_MOST_LEEWAY = 100.0  # for the error of an event: see `_leeway`
_CHATTER_MEMORY, _CHATTERING = 100.0, 0.5  # steps, and the share of them
_INSTANT = 1e-12  # of the time so far: such a step has found the moment of its event
_WORST_EVENT = 1e3  # A larger error shortens the next try no further, since it only bisects.
_AS_NOTHING = 1e-4  # of what it is after a step: a species that was less has been brought about


class Controller(NamedTuple):
    tolerance: float
    event_tolerance: float  # The same, but that noise does not raise it.
    restart: float  # of the step, after a sudden stop
    methods: NDArray  # of METHOD
    abrupt: NDArray[np.bool_]  # by species
    noisy: NDArray[np.bool_]
    kicks_each_step: bool
    may_chatter: bool  # A species has a jump in its own density, which may hold it there.
    cells: int  # of the whole grid
    finest_kick: float  # No interval need be shorter just to keep its kick small.
    kept: NDArray  # one of KEPT
    tried: NDArray  # one of TRIED
    accounts: Doubles  # [kind, species]
    found: Doubles  # [kind, species]: the peaks and totals of the step, over all ranks


class Rates(NamedTuple):
    """The fastest of each kind, of any species."""

    decay: float
    reactions: float
    turning: float
    noise: float


def rates_found(found: Doubles) -> Rates:
    coupling = np.sqrt((found.shape[1] - 1) * found[peak.COUPLING])
    rows = found[peak.DECAY] + coupling, found[peak.REACTION_RATE] + coupling, found[peak.FREQUENCY]
    return Rates(*(float(row.max()) for row in (*rows, found[peak.NOISE_SLOPE])))


@borrowing
def plan_step(control: Controller) -> None:
    """It changes nothing that is kept, so that a resumed run plans the same."""
    kept, tried, methods = control.kept[0], control.tried[0], control.methods
    step = min(kept.proposal, tried.longest, _MOST_TURN / kept.turning)
    left = max(min(kept.stop_before, kept.kick_at) - kept.time, 0.0)
    longest = _longest_method(control, kept.order)
    if step * kept.stiffness > methods[longest].limit:
        step = methods[longest].limit / kept.stiffness
    chosen = _shortest_method(methods, longest, step * kept.stiffness)
    if chosen and methods[chosen - 1].order == kept.order:
        # A little less may save a stage.
        shorter = methods[chosen - 1].limit / kept.stiffness
        if shorter * methods[chosen].stages > step * methods[chosen - 1].stages:
            step = shorter
    if step < left:
        tried.end = kept.time + min(step, left / 2 if 1.5 * step > left else step)
        tried.step = tried.end - kept.time
    else:
        tried.step, tried.end = left, min(kept.stop_after, kept.kick_at)
    tried.method = _shortest_method(methods, longest, tried.step * kept.stiffness * (1 - 1e-3))
    method = methods[tried.method]
    # A rate times this is 1 where it alone would give an error of the tolerance.
    tried.caution = tried.step * (method.estimate / control.tolerance) ** (1 / method.order)
    tried.stages_taken = tried.has_ahead = 0


@inlined
def _longest_method(control: Controller, order: int) -> int:
    longest = -1
    for index, method in enumerate(control.methods):
        if method.order == order and (longest < 0 or method.noise <= control.kept[0].most_noise):
            longest = index
    return longest


@inlined
def _shortest_method(methods: NDArray, longest: int, needed: float) -> int:
    index = longest
    while index and methods[index - 1].order == methods[index].order:
        if methods[index - 1].limit < needed:
            break
        index -= 1
    return index


@borrowing
def step_error(control: Controller) -> float:
    """As a share of what is allowed. There are three tests, and the worst counts.

    The first is against each species' size. That overlooks what is small now and will not stay so:
    a rare species, or a faint ripple on an unstable state. So the others are against each cell's
    own density, and against the largest change in the step. A root or a jump can defeat those at
    any step, so they count only as far as the reactions' own pace could explain them.

    What is carried must also stay above zero, since the floor would add to its mass. In steps too
    short to be stiff, a dip is the equation's own.
    """
    kept, tried, found = control.kept[0], control.tried[0], control.found
    method = control.methods[tried.method]
    explained, worst = (_fastest(found, peak.REACTION_RATE) * tried.caution) ** 4, 0.0
    is_negligible = tried.step <= _NEGLIGIBLE * kept.time or kept.steps < 2
    is_instant = tried.step <= _INSTANT * kept.time and kept.chatter <= _CHATTERING
    # An exponential whose error is just the tolerance has this many changes in its size.
    changes = max(_CHANGES, (method.estimate / control.tolerance) ** (1 / method.order))
    for s in range(found.shape[1]):
        error, before = found[peak.ERROR, s], control.accounts[NOW, s]
        if error >= HUGE or found[peak.ILL_POSEDNESS, s] > found[peak.DECAY, s]:
            return inf
        allowed = control.event_tolerance * _leeway(control, s)
        if not is_instant:
            worst = max(worst, min(found[peak.EVENT_SHARE, s] / allowed, _WORST_EVENT))
        if is_negligible and before <= _AS_NOTHING * found[peak.SIZE, s]:
            continue
        size = max(before, found[peak.SIZE, s])
        noise = 10 * size * method.noise + 100 * tried.step * found[peak.GROSS_RATE, s]
        rounding = _EPSILON * noise + peak.LEAST_SIZE
        if control.abrupt[s]:  # It can vanish in a finite time, with all of its size.
            size = max(size, control.accounts[LARGEST, s])
        of_change = error / (control.tolerance * changes * found[peak.CHANGE, s] + rounding)
        of_size = error / (control.tolerance * size + rounding)
        worst = max(worst, of_size, min(of_change, explained), found[peak.RELATIVE_ERROR, s])
        if not is_instant:
            of_events = found[peak.EVENT_ERROR, s] / (allowed * size + rounding)
            worst = max(worst, min(of_events, _WORST_EVENT))
        if found[peak.UNDERSHOOT, s]:
            depth = (found[peak.UNDERSHOOT, s] / (_DEEPEST_DIP * size + peak.LEAST_SIZE)) ** (1 / 8)
            worst = max(worst, min(depth, tried.step * kept.stiffness))
    return worst


@inlined
def _leeway(control: Controller, s: int) -> float:
    """The factor by which the error of an event may exceed the tolerance.

    A jump costs every method its order, and in a front that crosses a plane, some cell has one in
    every step. But each cell has that error only once, so it is weighed as in a root mean square
    over the grid. A density that a jump holds at a threshold has it in every step, but always
    comes back to the threshold.
    """
    jumps = control.found[peak.JUMPS, s]
    if control.kept[0].chatter > _CHATTERING or (control.may_chatter and control.noisy[s]):
        return _MOST_LEEWAY
    return min(sqrt(control.cells / jumps), _MOST_LEEWAY) if jumps else 1.0


@inlined
def rate_of(found: Doubles, kind: int, s: int) -> float:
    """For two species, the coupling adds at most this to an eigenvalue, whatever their units."""
    return min(found[kind, s] + sqrt((found.shape[1] - 1) * found[peak.COUPLING, s]), HUGE)


@inlined
def _fastest(found: Doubles, kind: int) -> float:
    fastest = 0.0
    for s in range(found.shape[1]):
        fastest = max(fastest, rate_of(found, kind, s))
    return fastest


@borrowing
def reject_step(control: Controller) -> bool:
    """Returns whether a shorter one can be tried."""
    kept, tried = control.kept[0], control.tried[0]
    kept.rejections += 1
    stiffness = _MARGIN * _fastest(control.found, peak.DECAY)
    kept.stiffness = max(kept.stiffness, min(stiffness, 2 * kept.stiffness))
    _propose(control, max(_MOST_SHRINKING, _SAFETY * tried.error ** (-1 / kept.order)))
    kept.was_rejected = 1
    return tried.step > max(_SHORTEST * kept.time, 1 / HUGE)


@borrowing
def accept_step(control: Controller, sizes: Doubles) -> None:
    """Move on to its end. `sizes` are the kernels' units."""
    kept, tried = control.kept[0], control.tried[0]
    error = max(tried.error, 1e-10)
    factor = _SAFETY * error ** (-1 / kept.order)
    if kept.last_error and tried.step:  # Gustafsson's rule: an error that is rising will go on.
        trend = tried.step / kept.last_step * (kept.last_error / error) ** (1 / kept.order)
        factor *= min(1.0, trend)
    kept.last_step, kept.last_error = tried.step, max(error, 0.01) if tried.step else 0.0
    kept.stiffness = _MARGIN * _fastest(control.found, peak.DECAY)
    kept.turning = 0.0
    for rate in control.found[peak.FREQUENCY]:
        kept.turning = min(max(kept.turning, rate), HUGE)
    jumps = 0.0
    for count in control.found[peak.JUMPS]:
        jumps += count
    kept.chatter += ((jumps > 0 and control.may_chatter) - kept.chatter) / _CHATTER_MEMORY
    _keep_accounts(control, sizes)
    _propose(control, min(max(factor, _MOST_SHRINKING), 1.0 if kept.was_rejected else _MOST_GROWTH))
    if tried.end == kept.stop_after and kept.stop_is_sudden:
        kept.proposal, kept.last_error = kept.proposal * control.restart, 0.0
    if not kept.steps:
        rate = max(kept.stiffness, kept.turning, _fastest(control.found, peak.REACTION_RATE))
        kept.proposal = _FIRST / rate if rate else _FIRST_OF_ALL
    for growth in control.found[peak.REGROWTH]:  # No error limits the steps of an empty cell.
        if growth > LOG_GROWTH_OFFSET:
            kept.proposal = min(
                kept.proposal, tried.step * _MOST_REGROWTH / (growth - LOG_GROWTH_OFFSET)
            )
    kept.time, kept.steps, kept.was_rejected = tried.end, kept.steps + 1, 0
    kept.proposal = min(max(kept.proposal, _SHORTEST * kept.time, 1 / HUGE), _LONGEST)


@inlined
def _propose(control: Controller, factor: float) -> None:
    """Now and then the other order has a trial, while its cost falls. The cheaper stays."""
    kept, tried = control.kept[0], control.tried[0]
    kept.evaluations += control.methods[tried.method].stages
    kept.proposal, kept.wait = tried.step * factor, max(kept.wait - 1, 0)
    other = 6 - kept.order
    if kept.rival_proposal:
        cost = _cost(control, kept.order, kept.proposal)
        if cost < _cost(control, other, kept.rival_proposal):
            kept.rival_proposal, kept.wait, kept.patience = 0.0, _LEAST_WAIT, _LEAST_WAIT
        elif cost > _STILL_FALLING * _cost(control, kept.order, tried.step):
            kept.order, kept.proposal, kept.last_error = other, kept.rival_proposal, 0.0
            kept.wait = kept.patience = min(2 * kept.patience + _LEAST_WAIT, _MOST_WAIT)
            kept.rival_proposal = 0.0
    elif not kept.wait and tried.error <= 1 and (other == 4 or kept.proposal * kept.stiffness > 1):
        kept.order, kept.rival_proposal, kept.last_error = other, kept.proposal, 0.0


@borrowing
def _cost(control: Controller, order: int, step: float) -> float:
    """Stages in a unit of time. Order 2 is less accurate at the same tolerance, so it pays more."""
    methods, stiffness = control.methods, control.kept[0].stiffness
    method = methods[_shortest_method(methods, _longest_method(control, order), step * stiffness)]
    stages = (method.stages + _CLOSING) * (_HANDICAP if order == 2 else 1.0)
    return float(stages * max(1 / max(step, 1 / HUGE), stiffness / method.limit))


@inlined
def _keep_accounts(control: Controller, sizes: Any) -> None:
    found, accounts = control.found, control.accounts
    most_noise = 0.1 * control.tolerance / _EPSILON
    for s, unit in enumerate(sizes):
        size = accounts[NOW, s] = found[peak.SIZE, s]
        accounts[ADDED, s] += found[peak.ADDED, s] * unit / FLOOR_PARTS
        accounts[TURNOVER, s] += found[peak.TURNOVER, s] * unit / QUANTA_PER_SIZE
        accounts[MOST_MASS, s] = max(
            accounts[MOST_MASS, s], found[peak.MASS, s] * unit / QUANTA_PER_SIZE
        )
        regrowth = accounts[REGROWTH, s] + found[peak.REGROWTH, s] - LOG_GROWTH_OFFSET
        least = 0.0 if found[peak.EMPTIED, s] else -HUGE
        accounts[REGROWTH, s] = max(regrowth, least) if found[peak.REGROWTH, s] else 0.0
        accounts[MOST_REGROWTH, s] = max(accounts[MOST_REGROWTH, s], accounts[REGROWTH, s])
        largest = accounts[LARGEST, s] = max(accounts[LARGEST, s], size)
        if size:  # Rounding must not drown what is left of its unevenness.
            unevenness = size - (2 * unit - found[peak.DEPTH_OF_MINIMUM, s])
            most_noise = min(most_noise, max(_QUIET, 1e-3 * unevenness / size / _EPSILON))
        sizes[s] = (largest if control.abrupt[s] else size) or 1.0
    control.kept[0].most_noise = most_noise

"""Chooses each adaptive step's length and method, and accepts or rejects it.

A step's error is measured as a share of what the tolerance allows, and the next step is

    step × safety × error^(-1 / order)

as usual, with Gustafsson's predictive correction. The method is the one with the fewest stages that
is stable for that step (`stabilised.py`). Orders 2 and 4 compete, and the cheaper one stays.

Every decision rests on maxima and exact counts, so all ranks decide alike, however the grid is
split. Nothing here knows when output is due, or when the run ends.
"""

from math import inf, sqrt
from typing import Any, NamedTuple

import numpy as np

from kernels.compile.arrays import Doubles, Doubles1D, row_from, values_from
from kernels.compile.decorators import borrowing
from kernels.compile.hints import keep_small
from kernels.grid.discretise.species import HUGE
from kernels.grid.indicators.linearisation import QUANTA_PER_SIZE
from kernels.grid.indicators.lost_traces import LOG_GROWTH_OFFSET
from kernels.grid.loops import adaptive_kernels as kind
from kernels.grid.loops.stage_kernel import FLOOR_PARTS
from kernels.grid.stepping.adaptive_state import Control

_EPSILON = 2.0**-53

# The length of a step
_SAFETY = 0.85
_MOST_GROWTH, _MOST_SHRINKING = 10.0, 0.1  # from one step to the next
_STIFFNESS_MARGIN = 1.03
_MOST_PHASE = 1.2  # by which a wave may turn in a step: for a drift, the Courant number
_FIRST = 1e-3  # the first step, times the fastest rate
_FIRST_OF_ALL = 1e-20  # its length if there is no rate yet, which is short in any unit of time
_SHORTEST, _LONGEST = 1e-14, 1e61  # as a share of the time so far, and in all
_MOST_REGROWTH = 5.0  # of the logarithm of a lost trace in a step

# Its error
_CHANGES = 30.0  # For its error, a species' size may count as this many times its change in a step.
_DEEPEST_UNDERSHOOT = 1e-15  # of a species' size
_STIFF = 2.0  # a step times a rate of decay, below which stages do not magnify a flickering loss
_NEGLIGIBLE = 1e-9  # of the time so far: so short a step may bring a species about, with no error
_AS_NOTHING = 1e-4  # of what it is after a step: a species that was less has been brought about

# Events, which are the jumps of a formula in some cell
_MOST_LEEWAY = 100.0  # see `_event_leeway`
_CHATTER_MEMORY, _CHATTERING = 100.0, 0.5  # steps, and the share of them that have an event
_INSTANT = 1e-12  # of the time so far: so short a step has found the moment of its event
_WORST_EVENT = 1e3  # A larger error shortens the next try no further, since that only bisects.

# The choice of the method
_SAFE_ROUNDOFF_GAIN = 1e5  # A method may always magnify rounding errors this much.
_LEAST_WAIT, _MOST_WAIT = 4, 200  # steps between trials of the other order
_STILL_FALLING = 0.95  # A trial goes on while each step lowers the cost by this factor.
_CLOSING_COST = 2  # of the measures at a step's end, in stages
_SECOND_ORDER_HANDICAP = 2.0  # on its cost, since it is less accurate at the same tolerance


class Rates(NamedTuple):
    """The fastest of each kind, in any cell and of any species."""

    decay: float
    reactions: float
    frequency: float
    noise: float


def fastest_rates(indicators: Doubles) -> Rates:
    """For Python, from the indicators as [kind, species]. It follows `coupled_rate`."""
    coupling = np.sqrt((indicators.shape[1] - 1) * indicators[kind.COUPLING])
    return Rates(
        decay=float((indicators[kind.DECAY] + coupling).max()),
        reactions=float((indicators[kind.REACTION_RATE] + coupling).max()),
        frequency=float(indicators[kind.FREQUENCY].max()),
        noise=float(indicators[kind.NOISE_SLOPE].max()),
    )


@borrowing
def coupled_rate(control: Control, found: Any, own_rate: float) -> float:
    """A bound on a species' eigenvalue: its own rate, plus what its coupling to the others can add.
    For two species the bound holds whatever their units. `found` has its indicators."""
    return min(own_rate + sqrt((control.species - 1) * found[kind.COUPLING]), HUGE)


@borrowing
def _fastest(control: Control) -> tuple[float, float]:
    """The fastest rates of decay and of reaction, among all species."""
    keep_small()
    decay = reactions = 0.0
    for s in range(control.species):
        found = row_from(control.indicators, s, 0)
        decay = max(decay, coupled_rate(control, found, found[kind.DECAY]))
        reactions = max(reactions, coupled_rate(control, found, found[kind.REACTION_RATE]))
    return decay, reactions


@borrowing
def plan_step(control: Control) -> None:
    """Set up the next trial. It changes no `progress`, so that a resumed run plans the same."""
    progress, trial, methods = control.progress, control.trial, control.methods
    order, stiffness = progress.order, progress.stiffness
    step = min(min(progress.proposal, trial.longest), _MOST_PHASE / progress.frequency)
    index = _cheapest_method(control, order, step * stiffness)
    limits, stages = values_from(methods.limit, 0), values_from(methods.stages, 0)
    if step * stiffness > limits[index]:  # Even the longest method would be unstable.
        step = limits[index] / stiffness
    if index and methods.order[index - 1] == order:  # A slightly shorter step may save a stage.
        shorter = limits[index - 1] / stiffness
        if shorter * stages[index] > step * stages[index - 1]:
            step = shorter
    left = max(min(progress.stop_before, progress.kick_at) - progress.time, 0.0)
    if step < left:  # Two equal steps up to a stop are better than a long one and a sliver.
        trial.end = progress.time + min(step, left / 2 if 1.5 * step > left else step)
        trial.step = trial.end - progress.time
    else:
        trial.step, trial.end = left, min(progress.stop_after, progress.kick_at)
    trial.method = _cheapest_method(control, order, trial.step * stiffness * (1 - 1e-3))
    estimate = methods.estimate[trial.method]
    trial.rate_scale = trial.step * (estimate / control.tolerance) ** (1 / order)
    trial.stages_taken, trial.can_interpolate = 0, False


@borrowing
def _cheapest_method(control: Control, order: int, needed: float) -> int:
    """The first of this order that is stable up to `needed`, a step times the stiffness. If none
    is, it is the last. Methods that magnify rounding errors too much are left out."""
    keep_small()
    methods, chosen = control.methods, -1
    for index in range(len(methods.order)):
        if methods.order[index] == order:
            if chosen >= 0 and methods.roundoff_gain[index] > control.progress.most_roundoff_gain:
                break
            chosen = index
            if not methods.limit[index] < needed:
                break
    return chosen


@borrowing
def step_error(control: Control) -> float:
    """The trial's error as a share of what is allowed. There are three tests, and the worst counts.

    The first is against each species' size. That overlooks what is small now and will not stay so:
    a rare species, or a faint ripple on an unstable state. So the others are against each cell's
    own density, and against the largest change in the step. A root or a jump can defeat those at
    any step, so they count only as far as the reactions' own rates could explain them.

    Events have their own error. And a density that is carried must stay above zero, since the floor
    would add to its mass. In steps too short to be stiff, an undershoot is the equation's own. Nor
    may a stiff step fill cells that a root or a jump keeps empty.
    """
    progress, trial, tolerance = control.progress, control.trial, control.tolerance
    methods, accounts, worst = control.methods, control.accounts, 0.0
    scaled_rate = _fastest(control)[1] * trial.rate_scale
    explained = (scaled_rate * scaled_rate) * (scaled_rate * scaled_rate)
    is_negligible = trial.step <= _NEGLIGIBLE * progress.time or progress.steps < 2
    is_instant = trial.step <= _INSTANT * progress.time and progress.chatter <= _CHATTERING
    # An exponential whose error is just the tolerance has this many changes in its size.
    changes = max(_CHANGES, (methods.estimate[trial.method] / tolerance) ** (1 / progress.order))
    roundoff_gain = methods.roundoff_gain[trial.method]
    for s in range(control.species):
        found = row_from(control.indicators, s, 0)
        error, before = found[kind.ERROR], accounts.size[s]
        if error >= HUGE or found[kind.ILL_POSEDNESS] > found[kind.DECAY]:
            return inf
        for_events = control.event_tolerance * _event_leeway(control, s, found[kind.JUMPS])
        if not is_instant:
            worst = max(worst, min(found[kind.EVENT_SHARE] / for_events, _WORST_EVENT))
        if is_negligible and before <= _AS_NOTHING * found[kind.SIZE]:
            continue
        size = max(before, found[kind.SIZE])
        rounded = 10 * size * roundoff_gain + 100 * trial.step * found[kind.GROSS_RATE]
        rounding = _EPSILON * rounded + kind.LEAST_SIZE
        if control.is_non_lipschitz[s]:  # It can vanish in a finite time, with all of its size.
            size = max(size, accounts.largest_size[s])
        worst = max(worst, error / (tolerance * size + rounding))
        of_change = error / (tolerance * changes * found[kind.CHANGE] + rounding)
        worst = max(max(worst, min(of_change, explained)), found[kind.RELATIVE_ERROR])
        if not is_instant:
            of_events = found[kind.EVENT_ERROR] / (for_events * size + rounding)
            worst = max(worst, min(of_events, _WORST_EVENT))
        if found[kind.FLICKER]:
            stiff = trial.step * found[kind.DECAY] / _STIFF
            worst = max(worst, min(found[kind.FLICKER], (stiff * stiff) * (stiff * stiff)))
        if found[kind.UNDERSHOOT]:
            depth = found[kind.UNDERSHOOT] / (_DEEPEST_UNDERSHOOT * size + kind.LEAST_SIZE)
            worst = max(worst, min(depth ** (1 / 8), trial.step * progress.stiffness))
    return worst


@borrowing
def _event_leeway(control: Control, s: int, jumps: float) -> float:
    """The factor by which an event's error may exceed the tolerance, if that many cells had one.

    A jump costs every method its order, and in a front that crosses a plane, some cell has one in
    every step. But each cell has that error only once, so it is weighed as in a root mean square
    over the grid. A density that a jump holds at a threshold has it in every step, but always
    comes back to the threshold.
    """
    if control.progress.chatter > _CHATTERING or (control.may_chatter and control.is_noisy[s]):
        return _MOST_LEEWAY
    return min(sqrt(control.cells / jumps), _MOST_LEEWAY) if jumps else 1.0


@borrowing
def reject_step(control: Control) -> bool:
    """Returns whether a shorter one can be tried."""
    progress, trial = control.progress, control.trial
    progress.rejections += 1
    # A step that has gone wrong may show any stiffness, so that can at most double.
    stiffness = min(_STIFFNESS_MARGIN * _fastest(control)[0], 2 * progress.stiffness)
    progress.stiffness = max(progress.stiffness, stiffness)
    _propose(control, max(_MOST_SHRINKING, _SAFETY * trial.error ** (-1 / progress.order)))
    progress.was_rejected = True
    return trial.step > max(_SHORTEST * progress.time, 1 / HUGE)


@borrowing
def accept_step(control: Control, units: Doubles1D) -> None:
    """Move on to the trial's end, and propose the next step. `units` is `Memory.sizes`."""
    progress, trial = control.progress, control.trial
    error = max(trial.error, 1e-10)
    factor = _SAFETY * error ** (-1 / progress.order)
    if progress.last_error and trial.step:  # Gustafsson's rule: an error that is rising will go on.
        trend = (progress.last_error / error) ** (1 / progress.order)
        factor *= min(1.0, trial.step / progress.last_step * trend)
    progress.last_step = trial.step
    progress.last_error = max(error, 0.01) if trial.step else 0.0

    decay, reactions = _fastest(control)
    frequency = jumps = regrowth = 0.0
    for s in range(control.species):
        found = row_from(control.indicators, s, 0)
        frequency, jumps = max(frequency, found[kind.FREQUENCY]), jumps + found[kind.JUMPS]
        regrowth = max(regrowth, found[kind.REGROWTH] - LOG_GROWTH_OFFSET)
    progress.stiffness, progress.frequency = _STIFFNESS_MARGIN * decay, min(frequency, HUGE)
    has_chattered = 1.0 if jumps and control.may_chatter else 0.0
    progress.chatter += (has_chattered - progress.chatter) / _CHATTER_MEMORY
    _keep_accounts(control, units)

    most_growth = 1.0 if progress.was_rejected else _MOST_GROWTH
    _propose(control, min(max(factor, _MOST_SHRINKING), most_growth))
    if trial.end == progress.stop_after and progress.stop_is_sudden:
        progress.proposal, progress.last_error = progress.proposal * control.restart, 0.0
    if not progress.steps:
        rate = max(max(progress.stiffness, progress.frequency), reactions)
        progress.proposal = _FIRST / rate if rate else _FIRST_OF_ALL
    if regrowth:  # An empty cell has no error that would limit the step.
        progress.proposal = min(progress.proposal, trial.step * _MOST_REGROWTH / regrowth)
    progress.time, progress.steps, progress.was_rejected = trial.end, progress.steps + 1, False
    shortest = max(_SHORTEST * progress.time, 1 / HUGE)
    progress.proposal = min(max(progress.proposal, shortest), _LONGEST)


@borrowing
def _propose(control: Control, factor: float) -> None:
    """Propose this many times the trial's length, and choose the order.

    Now and then the other order is tried, for as long as its cost keeps falling. If it loses, the
    wait for its next trial doubles.
    """
    keep_small()
    progress, trial = control.progress, control.trial
    progress.evaluations += control.methods.stages[trial.method]
    progress.proposal, progress.wait = trial.step * factor, max(progress.wait - 1, 0)
    order, other = progress.order, 6 - progress.order
    if progress.rival_proposal:
        cost = _cost(control, order, progress.proposal)
        if cost < _cost(control, other, progress.rival_proposal):
            progress.rival_proposal, progress.wait, progress.patience = (
                0.0,
                _LEAST_WAIT,
                _LEAST_WAIT,
            )
        elif cost > _STILL_FALLING * _cost(control, order, trial.step):
            progress.order, progress.proposal = other, progress.rival_proposal
            progress.patience = min(2 * progress.patience + _LEAST_WAIT, _MOST_WAIT)
            progress.wait, progress.rival_proposal, progress.last_error = (
                progress.patience,
                0.0,
                0.0,
            )
    elif not progress.wait and trial.error <= 1:
        is_stiff = progress.proposal * progress.stiffness > 1
        if other == 4 or is_stiff:  # Order 2 can only win by its longer stable steps.
            progress.order, progress.rival_proposal = other, progress.proposal
            progress.last_error = 0.0


@borrowing
def _cost(control: Control, order: int, step: float) -> float:
    """Of steps of that order and length, in stages for each unit of time."""
    methods, stiffness = control.methods, control.progress.stiffness
    index = _cheapest_method(control, order, step * stiffness)
    stages = (methods.stages[index] + _CLOSING_COST) * (
        _SECOND_ORDER_HANDICAP if order == 2 else 1.0
    )
    return stages * max(1 / max(step, 1 / HUGE), stiffness / methods.limit[index])


@borrowing
def _keep_accounts(control: Control, units: Doubles1D) -> None:
    """Book the step for each species, and set the unit in which the next step will count it."""
    accounts, most_gain = control.accounts, 0.1 * control.tolerance / _EPSILON
    for s in range(control.species):
        found, unit = row_from(control.indicators, s, 0), units[s]
        size = accounts.size[s] = found[kind.SIZE]
        largest = accounts.largest_size[s] = max(accounts.largest_size[s], size)
        accounts.floor_added[s] += found[kind.ADDED] * unit / FLOOR_PARTS
        accounts.turnover[s] += found[kind.TURNOVER] * unit / QUANTA_PER_SIZE
        mass = found[kind.MASS] * unit / QUANTA_PER_SIZE
        accounts.most_mass[s] = max(accounts.most_mass[s], mass)
        regrowth = accounts.regrowth[s] + found[kind.REGROWTH] - LOG_GROWTH_OFFSET
        least = 0.0 if found[kind.EMPTIED] else -HUGE  # A trace that is new starts from the floor.
        regrowth = accounts.regrowth[s] = max(regrowth, least) if found[kind.REGROWTH] else 0.0
        accounts.most_regrowth[s] = max(accounts.most_regrowth[s], regrowth)
        if size:  # Rounding errors must not drown what is left of its variation in space.
            spread = size - (2 * unit - found[kind.DEPTH_OF_MINIMUM])
            most_gain = min(most_gain, max(_SAFE_ROUNDOFF_GAIN, 1e-3 * spread / size / _EPSILON))
        units[s] = (largest if control.is_non_lipschitz[s] else size) or 1.0
    control.progress.most_roundoff_gain = most_gain

"""The loops of an adaptive step: its stages, and the closing one that measures its error.

A stage adds a multiple of the rate f to the stage before it, u, and moves toward earlier ones:

    new = u + gain * f(u) + Σ weight[k] * (earlier[k] - u)

It has no floor and no checks. The error estimate has the same form, with the step's start in place
of the first u. `stabilised` works out the weights. The closing kernel floors the step's end, stores
that and its rates, and takes the peaks and totals by which the step is accepted or rejected.
"""

from dataclasses import dataclass

from kernels.compile.builder import Local
from kernels.formulas.algebra import abs_of, larger, product, smaller, sum_of_products, total_of
from kernels.formulas.analysis.near_zero import is_non_lipschitz
from kernels.formulas.derivative import derivative
from kernels.formulas.passes import FoldConstants
from kernels.formulas.tree import ONE, ZERO, Field, Node, Parameter, Variable, call
from kernels.grid.discretise.noise import never_negative
from kernels.grid.discretise.scheme import Scheme
from kernels.grid.discretise.species import HUGE
from kernels.grid.indicators.events import events_of
from kernels.grid.indicators.linearisation import QUANTA_PER_SIZE, Size
from kernels.grid.indicators.lost_traces import mark_lost_traces
from kernels.grid.indicators.noisy_events import (
    change_of_noise,
    rate_at_threshold,
    toward_ceiling,
)
from kernels.grid.loops.band_kernel import (
    BandKernel,
    BandLoop,
    BandWriter,
    Layout,
    Pipelined,
    storing_kernel,
)
from kernels.grid.loops.leaves import OUT, SHOWN, Earlier, Role, Stored, Weight, at_start
from kernels.grid.loops.scan import measuring_kernel
from kernels.grid.loops.stage_kernel import FLOOR, FLOOR_PARTS, floored
from kernels.grid.memory.buffers import MOST_EARLIER

# The closing kernel's peaks. For each species, each is the largest over the habitat of:
(
    ERROR,  # the estimate of the step's error
    RELATIVE_ERROR,  # that over what the cell's own density allows, or a bound from its rate
    CHANGE,  # how much it changed in the step
    SIZE,  # its absolute value at the step's end
    DEPTH_OF_MINIMUM,  # how far that is below twice its `Size`; the peak gives the minimum
    DECAY,  # the rate at which diffusion and its own reaction take away a disturbance
    REACTION_RATE,  # the diagonal of the reactions' Jacobian, of either sign
    COUPLING,  # the sum over other species q of |J[s][q] J[q][s]|, where J is the Jacobian
    GROSS_RATE,  # all that its reactions give and take, before gains and losses cancel
    REGROWTH,  # the growth of a trace which the floor has taken: see `lost_traces`
    EMPTIED,  # 1 if the floor has taken such a trace in this step
    ILL_POSEDNESS,  # how far its diffusivity is below 0, as a rate, scaled so that DECAY is allowed
    FREQUENCY,  # the rate at which waves travel or oscillate, unless they diffuse far faster
    UNDERSHOOT,  # how far below 0 a density that is carried has come
    FLICKER,  # what a loss that goes on and off may have left in a cell, over what is allowed
    EVENT_ERROR,  # in place of ERROR, in the cells in which one of its formulas has jumped
    EVENT_SHARE,  # the share of a cell's own density by which an event may have put it wrong
    NOISE,  # the rate at which its noise adds variance
    NOISE_SLOPE,  # the same for a disturbance of it, relative to that
    NOISE_AT_JUMP,  # the rate at which its noise and a jump within its reach balance
) = PEAKS = range(20)
# Its totals over the habitat: what the floor added, the species itself, and all that its reactions
# gave and took in the step. These are whole numbers of small parts of its size, so that they add up
# alike in any order. The last counts the cells in which one of its formulas has jumped.
ADDED, MASS, TURNOVER, JUMPS = TOTALS = range(len(PEAKS), len(PEAKS) + 4)

LEAST_SIZE = 1e10 * FLOOR  # Below it, the floor's own error shows.
_FLEETING = 0.01  # the weight of an error in a cell that is about to be empty
_MOST_MAGNIFIED = 1e6  # An error above this many times what a loss takes has another cause.
_FLICKER_SHARE = 0.1  # of a cell's density, which may be in doubt where a loss flickers
# Of the stiffness: how far below 0 a diffusivity may be, if it follows the state, and if not.
_OVERSHOOT, _ROUNDING = 1e-3, 1e-12
# The methods are stable in a strip along the real axis, as wide as the root of its length allows.
_DIFFUSION_PER_FREQUENCY = 50.0


def adaptive_stage_kernel(scheme: Scheme) -> BandKernel:
    species, constants = range(len(scheme.species)), FoldConstants()
    usual = Pipelined.of(constants, (_combined(scheme, s, 1, Field(s)) for s in species))
    return _AdaptiveStage(Layout.of(scheme, constants), usual).compiled(constants)


@dataclass(frozen=True)
class _AdaptiveStage(BandLoop):
    usual: Pipelined  # each species after a stage that reads only one earlier one

    def write_loop(self, writer: BandWriter) -> None:
        with writer.rows(), writer.vectors(self.usual, shuffled=True) as values:
            results, so_far = list(map(Local, values)), Variable("so far")
            # Only the last two stages of a step read more.
            with writer.code.when(writer.level("earlier") > 1):
                for s, result in enumerate(results):
                    more = _plus_earlier(s, range(1, MOST_EARLIER - 1), so_far)
                    (result.value,) = writer.values([more], {so_far: result.value})
            writer.store_out([result.value for result in results])


def closing_kernel(scheme: Scheme, tolerance: float, of_events: float) -> BandKernel:
    """`tolerance` is that of the step's error, and `of_events` that of a change in the noise."""
    measures = []
    stores: dict[Stored, Node] = {}
    for s, terms in enumerate(scheme.terms):
        end, error = _end_and_error(scheme, s, Parameter("tolerance", tolerance))
        traces = mark_lost_traces(scheme, s, end)
        found = _measures(scheme, s, end, error, Parameter("tolerance", tolerance))
        if s in scheme.noises:
            share = change_of_noise(scheme, s, Parameter("event tolerance", of_events))
            found[EVENT_SHARE] = larger(share, found[EVENT_SHARE])
            found[NOISE_AT_JUMP] = rate_at_threshold(scheme, s)
        measures.append(found | {REGROWTH: traces.growth, EMPTIED: traces.is_new})
        stores |= {Stored(OUT, s): traces.end, Stored(Role(SHOWN), s): terms.change}
    peaks, totals = ([[each[kind] for each in measures] for kind in k] for k in (PEAKS, TOTALS))
    return measuring_kernel(scheme, peaks, totals, stores)


def kick_kernel(scheme: Scheme) -> BandKernel:
    """Adds the noise of a time as long as its level's step. The next step's end has the floor."""
    kicked: dict[Stored, Node] = {Stored(OUT, s): Field(s) for s in range(len(scheme.species))}
    for s, (amplitude, normal, exponential) in scheme.noises.items():
        deviation = amplitude * call("sqrt", Variable("step"))
        kicked[Stored(OUT, s)] = (
            floored(never_negative(Field(s), deviation, normal, exponential), False)
            if exponential
            else call("multiply_add", deviation, normal, Field(s))
        )
    return storing_kernel(scheme, kicked)


def _plus_earlier(s: int, earlier: range, base: Node) -> Node:
    """base + Σ weight[k] * (earlier[k] - u)"""
    for k in earlier:
        away = Stored(Earlier(k), s) - Field(s)
        base = call("multiply_add", Weight(k), away, base)
    return base


def _combined(scheme: Scheme, s: int, earlier: int, base: Node) -> Node:
    """The stage's formula. The rate is added last, since it takes longest to compute."""
    moved = _plus_earlier(s, range(earlier), base)
    return call("multiply_add", Variable("gain"), scheme.terms[s].change, moved)


def _end_and_error(scheme: Scheme, s: int, tolerance: Node) -> tuple[Node, Node]:
    """The species at the step's end, and the estimate of its error.

    Where a root or a jump empties a cell, stages overshoot to both sides of zero, and no method
    keeps its order. An error there is soon gone with the rest, so it counts for less. But a trace
    would grow again when the losses end, so one that is within the error counts as gone."""
    u, signed = Field(s), scheme.species[s].signed
    from_start = Variable("start_weight") * (at_start(s) - u)
    error = abs_of(_combined(scheme, s, MOST_EARLIER, from_start))
    if signed or not scheme.non_lipschitz[s]:
        return floored(u, signed), error

    def is_gone_within(steps: int) -> Node:
        gain = scheme.terms[s].increment * (Variable("step") * steps)
        return call("less_equal", smaller(u, u + gain), 0)

    is_trace = call("and", call("less", u, larger(error, Size(s) * tolerance)), is_gone_within(1))
    is_low = call("less", larger(at_start(s), u), Size(s) * call("sqrt", tolerance))
    counted = call("where", call("and", is_low, is_gone_within(4)), error * _FLEETING, error)
    return call("where", is_trace, 0, floored(u, False)), counted


def _flicker(scheme: Scheme, s: int, end: Node, error: Node) -> Node:
    """How much of a cell's density may come from nothing, as a share of what is allowed.

    In a nearly empty cell, a root or a jump goes on and off as the stages cross zero. A stiff step
    magnifies that, and can leave far more in the cell than the loss would take. Such a density is
    tiny against the species' size, but it spreads with every step, and then grows ahead of a front.
    So what is in doubt must be less than the loss takes in a step, or a small share of the cell.

    The estimate of the error can miss it. So a rise that the cell's final rate does not explain is
    in doubt too."""
    u, terms, step = Field(s), scheme.terms[s], Variable("step")
    if scheme.species[s].signed or not scheme.non_lipschitz[s]:
        return ZERO
    parts = [product(*factors) for factors in sum_of_products(terms.increment, [])]
    taken = total_of([abs_of(part) for part in parts if is_non_lipschitz(part, u)]) * step
    unexplained = end - at_start(s) - larger(terms.change, ZERO) * step
    in_doubt = smaller(larger(error, unexplained), taken * _MOST_MAGNIFIED)
    return call("where", end, in_doubt / (taken + end * _FLICKER_SHARE), 0)


def _measures(scheme: Scheme, s: int, end: Node, error: Node, tolerance: Node) -> dict[int, Node]:
    """One species' tree for each of the PEAKS and TOTALS, but those that `closing_kernel` adds."""
    linear, terms, signed = scheme.linearisation, scheme.terms[s], scheme.species[s].signed
    start, step, diagonal = at_start(s), Variable("step"), linear.active_jacobian[s][s]
    species, spatial = range(len(scheme.species)), linear.spatial

    def effect(on: int, of: int) -> Node:
        """A bound on that entry of the Jacobian, with means, delays and transport."""
        slopes = (
            linear.active_jacobian[on][of],
            spatial.through_means[on][of],
            spatial.through_delays[on][of],
        )
        return total_of([*map(abs_of, slopes), linear.transport_coupling(on, of)])

    both_ways = [product(effect(s, q), effect(q, s)) for q in species if q != s]
    of_means, frequency = (
        abs_of(spatial.through_means[s][s]),
        total_of([spatial.courants[s], linear.frequencies[s]]),
    )
    if frequency != ZERO:
        frequency = frequency * smaller(
            frequency * _DIFFUSION_PER_FREQUENCY / spatial.self_diffusion[s], ONE
        )
    per_head = ONE / (larger(start, abs_of(Field(s))) + FLOOR)
    rate_scale = Variable("rate_scale")
    reaction_rate = smaller(abs_of(diagonal), abs_of(terms.increment) * per_head) * rate_scale
    relative_error = smaller(error * per_head * (ONE / tolerance), call("power", reaction_rate, 4))
    per_size, ill_posedness = ONE / Size(s), scheme.ill_posedness[s]
    allowed = _OVERSHOOT if ill_posedness.has(Field) else _ROUNDING
    events = events_of(scheme, s, Size(s) * tolerance)
    noise = scheme.noises[s].amplitude if s in scheme.noises else ZERO
    # A root is steep where a cell is nearly empty, and `never_negative` is made for that.
    noise_slope = derivative(noise, Field(s), near=ONE * HUGE)
    is_finite = call("less", total_of([error, abs_of(Field(s)), abs_of(noise)]), HUGE)

    def by_event(with_jump: Node, without: Node) -> Node:
        is_smooth = events.has_jumped == ZERO
        return without if is_smooth else call("where", events.has_jumped, with_jump, without)

    found = {
        ERROR: call("where", is_finite, by_event(ZERO, error), HUGE),
        RELATIVE_ERROR: ZERO if signed or diagonal == ZERO else by_event(ZERO, relative_error),
        CHANGE: abs_of(end - start),
        SIZE: abs_of(end),
        DEPTH_OF_MINIMUM: Size(s) * 2 - abs_of(end),
        DECAY: total_of([linear.dampings[s], of_means]) - diagonal,
        REACTION_RATE: total_of([abs_of(diagonal), of_means, spatial.through_delays[s][s]]),
        COUPLING: total_of(both_ways),
        GROSS_RATE: total_of([linear.turnovers[s], scheme.cancellation_scale[s]]),
        ILL_POSEDNESS: ZERO if ill_posedness == ZERO else ill_posedness * (1 / allowed),
        FREQUENCY: frequency,
        UNDERSHOOT: -Field(s) if scheme.keeps_mass[s] else ZERO,
        FLICKER: _flicker(scheme, s, end, error),
        EVENT_ERROR: by_event(larger(events.error, error), events.error),
        EVENT_SHARE: events.in_cell,
        NOISE: product(noise, noise),
        NOISE_SLOPE: total_of([product(noise_slope, noise_slope), toward_ceiling(noise, s)]),
        NOISE_AT_JUMP: ZERO,
        JUMPS: by_event(ONE, ZERO),
        ADDED: (end - Field(s)) * (per_size * FLOOR_PARTS) + 0.5,
        MASS: end * (per_size * QUANTA_PER_SIZE),
        TURNOVER: linear.turnovers[s] * (per_size * QUANTA_PER_SIZE * step),
    }
    for kind in (ADDED, MASS, TURNOVER):
        is_needed = not signed and (kind != TURNOVER or scheme.non_lipschitz[s])
        found[kind] = call("floor", found[kind]) if is_needed else ZERO
    return found

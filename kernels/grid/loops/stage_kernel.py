"""Writes the innermost loop: one stage of a fixed step, over a band of rows.

    new = start_weight * (u at the start of the step) + (1 - start_weight) * floored(euler)

The last stage of a step has its noise in `euler`, scaled to make up for that weight. Noise that
vanishes with the density acts on `new` instead.

`euler` is held against its bounds before the floor can hide anything. The quick loop only tracks
the extremes of the row, padding included, so its alarm may be false and it misses a NaN. The
careful loop tests each cell and returns the first that fails. Where a density falls below zero,
both tally what the floor adds, in whole parts of the species' size so that any order sums alike.
"""

from functools import reduce

from kernels.formulas.passes import FoldConstants
from kernels.formulas.printer import assignments, block
from kernels.formulas.tree import Field, Node, Parameter, Variable, call
from kernels.grid.discretise.noise import never_negative
from kernels.grid.discretise.scheme import Scheme
from kernels.grid.loops.band_kernel import (
    FAILED_AT,
    BandKernel,
    Pipelined,
    Rewrite,
    Stored,
    band_kernel,
    each_vector,
    place,
)
from kernels.grid.stepping.methods import METHODS

FLOOR = 1e-100  # Smaller densities become zero, which also avoids slow subnormal arithmetic.

ADDED, TIMES = range(2)  # The floor's tally has how much it added to a species, and how often.
FLOOR_PARTS = 2.0**28
_ROUNDING = 1e-9  # of a density, by which a step may take it below zero untallied
_SUSPECT = FAILED_AT.format("first")


def stage_kernel(scheme: Scheme) -> BandKernel:
    """Its level's first weight is that of the start, and its gain is the share of what the floor
    adds that is left at the step's end."""
    species, constants = range(len(scheme.species)), FoldConstants()
    results = Pipelined(constants, _results(scheme))
    bounds = {
        f"{bound}{s}": constants(Parameter(f"{bound} {s}", getattr(each, bound)))
        for s, each in enumerate(scheme.species)
        for bound in ("lowest", "highest")
    }

    # After all loads, since a row may be written over one that it reads.
    stores = [f"store({place('out', s)}, new{s})" for s in species]

    def each_row(rewrite: Rewrite) -> list[str]:
        stage = [*results.in_loop(rewrite), *stores, *_tally(scheme)]
        return [
            *results.before_row(rewrite),
            *block("if careful", _careful_loop(scheme, stage)),
            *block("else", _quick_loop(scheme, stage)),
        ]

    return band_kernel(scheme, constants, each_row, around=(assignments(bounds), []))


def _results(scheme: Scheme) -> dict[str, Node]:
    results: dict[str, Node] = {}
    for s, (each, terms) in enumerate(zip(scheme.species, scheme.terms, strict=True)):
        euler, noise = terms.euler, scheme.noises.get(s)
        at_start = {Field(q): Stored("earlier0", q) for q in range(len(scheme.species))}
        if noise and not noise.exponential:  # In Itô's sense, so by the state at the step's start.
            euler = euler + noise.amplitude.replaced(at_start) * noise.normal
        new = floored(euler, each.signed)
        if len(METHODS[scheme.method]) > 1:
            blend = call("multiply_add", Variable("weight0"), Stored("earlier0", s) - new, new)
            new = floored(blend, each.signed)
        if noise and noise.exponential:
            # What has just come into a cell has its noise too, or the last of it could never go.
            amplitude = noise.amplitude.replaced(at_start | {Field(s): new})
            scale = Variable("noise_scale")
            drawn = never_negative(new, amplitude, noise.normal / scale, noise.exponential)
            new = call("where", scale, floored(drawn, False), new)
        results |= {f"u{s}": Field(s), f"euler{s}": euler, f"new{s}": new}
    return results


def floored(value: Node, signed: bool) -> Node:
    return call("where", call("less", call("abs", value) if signed else value, FLOOR), 0, value)


def _careful_loop(scheme: Scheme, stage: list[str]) -> list[str]:
    species = range(len(scheme.species))
    in_bounds = " & ".join(f"(euler{s} >= lowest{s}) & (euler{s} <= highest{s})" for s in species)
    first_that_failed = block(
        "for column in range(max(i // 8, first), min(i // 8 + WIDTH, stop))",
        block("if not sound >> (column - i // 8) & 1", FAILED_AT.format("column")),
    )
    test = [f"sound = as_bitmask({in_bounds})", *block("if sound != ALL_LANES", first_that_failed)]
    return each_vector(stage, test)


def _quick_loop(scheme: Scheme, stage: list[str]) -> list[str]:
    """Only a species with a ceiling meets its upper bound here; the rest do once per pass."""
    capped = [s for s, each in enumerate(scheme.species) if each.ceiling is not None]
    tracking = [f"most{s} = where(euler{s} > most{s}, euler{s}, most{s})" for s in capped]
    return [
        *(f"most{s} = spread(0.0)" for s in capped),
        *each_vector(stage, tracking),
        *(f"if as_bitmask(most{s} > highest{s}): {_SUSPECT}" for s in capped),
    ]


def _tally(scheme: Scheme) -> list[str]:
    """Behind one branch, which is seldom taken. It also holds the lower bounds."""
    densities = [s for s, each in enumerate(scheme.species) if not each.signed]
    lines = [
        "columns = lane_numbers(i // 8)",
        "own_stop = own_stop_column if own_first_row <= y < own_stop_row else 0",
        "own = (columns >= own_first_column) & (columns < own_stop)",
    ]
    for s in densities:
        lines.append(f"if careful == 0 and as_bitmask(euler{s} < lowest{s}): {_SUSPECT}")
        lines.append(f"fell = own & (euler{s} < {-_ROUNDING} * u{s})")
        parts = f"round_down(0.5 - euler{s} * (gain * ({FLOOR_PARTS} / size{s})))"
        for kind, amount in ((ADDED, parts), (TIMES, "1.0")):
            count = f"tally + {8 * (kind * len(scheme.species) + s)} * WIDTH"
            lines.append(f"store({count}, load({count}) + where(fell, {amount}, 0.0))")
    if not densities:
        return []
    # One test of all the signs is quicker than comparing each with zero.
    signs = reduce("bits_or({}, {})".format, (f"euler{s}" for s in densities))
    return block(f"if rarely_any(has_sign_bit({signs}))", lines)

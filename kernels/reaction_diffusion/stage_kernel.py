"""Writes the innermost loop: one stage of a time step, along one row.

    new = start_weight * (u at the start of the step) + (1 - start_weight) * floored(euler)

`euler` is held against its bounds before the floor can hide anything. The quick loop only tracks
the extremes of the row, padding included, so its alarm may be false and it misses a NaN. The
careful loop tests each cell and returns the first that fails. Where a density falls below zero,
both tally what the floor adds, in whole parts of the species' size so that any order sums alike.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from kernels.formulas.passes import FoldConstants, TakeSlowParts
from kernels.formulas.printer import assignments, block
from kernels.formulas.tree import Field, Node, Parameter, Variable, call
from kernels.reaction_diffusion.geometry import Planes
from kernels.reaction_diffusion.methods import METHODS
from kernels.reaction_diffusion.row_kernel import (
    Rewrite,
    RowKernel,
    each_vector,
    fastest_loop,
    load_leaf,
    row_kernel,
    unchanged,
)
from kernels.reaction_diffusion.scheme import Scheme

FLOOR = 1e-100  # Smaller densities become zero, which also avoids slow subnormal arithmetic.
SOUND = -1  # what a row returns when no cell failed

ADDED, TIMES = range(2)  # The floor's tally has how much it added to a species, and how often.
FLOOR_PARTS = 2.0**28
_ROUNDING = 1e-9  # of a density, by which a step may take it below zero untallied


class Tally(NamedTuple):
    address: int  # of [kind, species, lane]
    floor_share: float  # of what the floor adds now, that is left at the step's end
    first: int  # the columns that are tallied here, and not by another strip or rank
    stop: int


class StageRow(NamedTuple):
    """The arguments after those of `Row`."""

    start: Planes  # this row at the start of the step
    out: Planes
    start_weight: float
    tally: Tally
    careful: int


def stage_kernel(scheme: Scheme) -> RowKernel:
    species, constants, slow = range(len(scheme.species)), FoldConstants(), TakeSlowParts()
    results = {name: slow(constants(tree)) for name, tree in _results(scheme).items()}
    bounds = {
        f"{bound}{s}": constants(Parameter(f"{bound} {s}", getattr(each, bound)))
        for s, each in enumerate(scheme.species)
        for bound in ("lowest", "highest")
    }
    # Slow parts are begun one vector ahead, so that nothing waits for a square root.
    early = {f"next_slow{index}": part for index, part in enumerate(slow.parts)}
    blended = species if len(METHODS[scheme.method]) > 1 else ()

    def stage(rewrite: Rewrite) -> list[str]:
        ahead, now = ({name: rewrite(t) for name, t in each.items()} for each in (early, results))
        return [
            *(f"slow{index} = next_slow{index}" for index in range(len(early))),
            *assignments(ahead, partial(load_leaf, vectors_ahead=1)),
            *(f"start{s} = load(start_address + {s} * start_plane_bytes + i)" for s in blended),
            *assignments(now, load_leaf),
            # After all loads, since a row may be written over one that it reads.
            *(f"store(out_address + {s} * out_plane_bytes + i, new{s})" for s in species),
            *_tally(scheme),
        ]

    body = [*assignments(bounds), *assignments(early, load_leaf)]
    body += block("if careful", _careful_loop(scheme, stage(unchanged)))
    body += _quick_loop(scheme, constants, stage)
    return row_kernel(scheme, StageRow, constants, body)


def _results(scheme: Scheme) -> dict[str, Node]:
    results: dict[str, Node] = {}
    for s, (each, terms) in enumerate(zip(scheme.species, scheme.terms, strict=True)):
        new = _floored(terms.euler, each.signed)
        if len(METHODS[scheme.method]) > 1:
            blend = call("multiply_add", Variable("start_weight"), Variable(f"start{s}") - new, new)
            new = _floored(blend, each.signed)
        results |= {f"u{s}": Field(s), f"euler{s}": terms.euler, f"new{s}": new}
    return results


def _floored(value: Node, signed: bool) -> Node:
    return call("where", call("less", call("abs", value) if signed else value, FLOOR), 0, value)


def _careful_loop(scheme: Scheme, stage: list[str]) -> list[str]:
    species = range(len(scheme.species))
    in_bounds = " & ".join(f"(euler{s} >= lowest{s}) & (euler{s} <= highest{s})" for s in species)
    first_that_failed = block(
        "for column in range(max(i // 8, first), min(i // 8 + WIDTH, stop))",
        block("if not sound >> (column - i // 8) & 1", "return column"),
    )
    test = [f"sound = as_bitmask({in_bounds})", *block("if sound != ALL_LANES", first_that_failed)]
    return [*each_vector(stage, test), f"return {SOUND}"]


def _quick_loop(
    scheme: Scheme, constants: FoldConstants, stage: Callable[[Rewrite], list[str]]
) -> list[str]:
    """Only a species with a ceiling meets its upper bound here; the rest do once per pass."""
    capped = [s for s, each in enumerate(scheme.species) if each.ceiling is not None]
    tracking = [f"most{s} = where(euler{s} > most{s}, euler{s}, most{s})" for s in capped]
    return [
        *(f"most{s} = spread(0.0)" for s in capped),
        *fastest_loop(constants, lambda rewrite: stage(rewrite) + tracking),
        *(f"if as_bitmask(most{s} > highest{s}): return first" for s in capped),
        f"return {SOUND}",
    ]


def _tally(scheme: Scheme) -> list[str]:
    """Behind one branch, which is seldom taken. It also holds the lower bounds."""
    floored = [s for s, each in enumerate(scheme.species) if not each.signed]
    lines = [
        "columns = lane_numbers(i // 8)",
        "own = (columns >= tally_first) & (columns < tally_stop)",
    ]
    for s in floored:
        lines.append(f"if careful == 0 and as_bitmask(euler{s} < lowest{s}): return first")
        lines.append(f"fell = own & (euler{s} < {-_ROUNDING} * u{s})")
        parts = f"round_down(0.5 - euler{s} * (tally_floor_share * ({FLOOR_PARTS} / size{s})))"
        for kind, amount in ((ADDED, parts), (TIMES, "1.0")):
            place = f"tally_address + {8 * (kind * len(scheme.species) + s)} * WIDTH"
            lines.append(f"store({place}, load({place}) + where(fell, {amount}, 0.0))")
    fallen = " | ".join(f"(euler{s} < 0.0)" for s in floored)
    return block(f"if rarely_any({fallen})", lines) if floored else []

"""Writes the innermost loop, one stage along one row, for a given set of reactions.

For each species u with rate f and diffusion number k = D dt / dx², a stage is

    euler = u + k (sum of neighbours - 2 ndim u) + dt f
    new   = weight * (u at the start of the step) + (1 - weight) * floored(euler)

The loop is generated so that all species stay in registers. Numbers arrive at run time, so
changing one compiles nothing.

`euler` is held against its bounds before the floor can hide anything. The quick loop only tracks
the extremes of the row, padding included, so its alarm may be false and it may miss a NaN. The
careful loop tests each cell and returns the first that fails.
"""

from dataclasses import dataclass

FLOOR = 1e-100  # Smaller densities become zero, which also avoids slow subnormal arithmetic.
SOUND = -1  # what a row returns when no cell failed


@dataclass(frozen=True)
class Reactions:
    """Trusted Python source in the species u0, u1, ... and the parameters p0, p1, ...

    `increments[s]` is dt f for species s, as pairs of factors whose products are summed: each
    pair costs one fused multiply-add. They may use the `slow_terms` as s0, s1, ..., which are
    computed one vector ahead so that nothing waits for a square root. Only the species in `capped`
    meet their upper bound at every stage; the rest do once per pass.
    """

    increments: tuple[tuple[tuple[str, str], ...], ...]
    slow_terms: tuple[str, ...]
    parameter_count: int
    capped: tuple[int, ...]


_MODULE = """\
from numba import float64, int64

from kernels.compiling import callback
from kernels.intrinsics import doubles_at
from kernels.lanes import *
from kernels.power import power


def row(above, here, below, plane, start, start_plane, out, out_plane,
        numbers, weight, first, stop, careful):
    number = doubles_at(numbers)
    {load_numbers}
    i = 8 * (first & -WIDTH)
    {first_slow_terms}
    if careful:
        while i < 8 * stop:
            {careful_stage}
            sound = as_bitmask({cells_in_bounds})
            if sound != ALL_LANES:
                for column in range(max(i // 8, first), min(i // 8 + WIDTH, stop)):
                    if not sound >> (column - i // 8) & 1:
                        return column
            i += 8 * WIDTH
        return {sound}
    {start_extremes}
    while i < 8 * stop:
        {quick_stage}
        i += 8 * WIDTH
    return {sound} if as_bitmask({extremes_in_bounds}) == ALL_LANES else first


compiled = callback(int64(*[int64] * 9, float64, int64, int64, int64), row)
"""


def row_source(reactions: Reactions, ndim: int, blended: bool) -> str:
    """A module whose `compiled` takes rows as byte addresses, and `plane` bytes between species."""
    species = range(len(reactions.increments))
    numbers = [f"{name}{s}" for name in ("k", "lowest", "highest") for s in species]
    numbers += [f"p{index}" for index in range(reactions.parameter_count)]
    stage = _stage(reactions, ndim, blended)
    extremes = [(f"least{s}", "<", f"new{s}", f"least{s} >= lowest{s}") for s in species]
    extremes += [(f"most{s}", ">", f"new{s}", f"most{s} <= highest{s}") for s in reactions.capped]
    tracking = [f"{e} = where({e} {beyond} {new}, {e}, {new})" for e, beyond, new, _ in extremes]
    return _MODULE.format(
        sound=SOUND,
        load_numbers=_block(1, [f"{name} = number[{at}]" for at, name in enumerate(numbers)]),
        first_slow_terms=_block(1, _slow_terms(reactions, "i")),
        careful_stage=_block(3, stage),
        cells_in_bounds=" & ".join(
            f"(new{s} >= lowest{s}) & (new{s} <= highest{s})" for s in species
        ),
        start_extremes=_block(1, [f"{extreme} = spread(0.0)" for extreme, *_ in extremes]),
        quick_stage=_block(2, stage + tracking),
        extremes_in_bounds=" & ".join(f"({test})" for *_, test in extremes),
    )


def _stage(reactions: Reactions, ndim: int, blended: bool) -> list[str]:
    lines = [f"s{index} = ahead{index}" for index in range(len(reactions.slow_terms))]
    lines += _slow_terms(reactions, "i + 8 * WIDTH") + _load_species(reactions, "i")
    for s, products in enumerate(reactions.increments):
        cell = f"{s} * plane + i"
        # Pairing opposite neighbours keeps a mirror-symmetric field exactly symmetric.
        neighbours = f"(load(here + {cell} - 8) + load(here + {cell} + 8))"
        if ndim == 2:
            neighbours += f" + (load(above + {cell}) + load(below + {cell}))"
        lines.append(f"laplacian = multiply_add({-2.0 * ndim}, u{s}, {neighbours})")
        lines.append(f"new{s} = multiply_add(k{s}, laplacian, u{s})")
        lines += [f"new{s} = multiply_add({left}, {right}, new{s})" for left, right in products]
        lines.append(f"kept = where(new{s} < {FLOOR}, 0.0, new{s})")
        if blended:
            lines.append(f"earlier = load(start + {s} * start_plane + i)")
            lines.append("kept = multiply_add(weight, earlier - kept, kept)")
            lines.append(f"kept = where(kept < {FLOOR}, 0.0, kept)")
        lines.append(f"store(out + {s} * out_plane + i, kept)")
    return lines


def _load_species(reactions: Reactions, offset: str) -> list[str]:
    return [f"u{s} = load(here + {s} * plane + {offset})" for s in range(len(reactions.increments))]


def _slow_terms(reactions: Reactions, offset: str) -> list[str]:
    terms = [f"ahead{index} = {term}" for index, term in enumerate(reactions.slow_terms)]
    return _load_species(reactions, offset) + terms


def _block(depth: int, lines: list[str]) -> str:
    return ("\n" + "    " * depth).join(lines)

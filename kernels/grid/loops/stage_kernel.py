"""The innermost loop of fixed steps: one stage of a Runge-Kutta method, over a band of rows.

The methods are strong-stability preserving (Shu and Osher 1988), so a stage blends the state at the
start of the step with one Euler step from the stage before:

    new = start_weight * (u at the start of the step) + (1 - start_weight) * floored(euler)

The *floor* sets a density below `FLOOR` to zero. The last stage of a step has its noise in `euler`,
scaled to make up for the weight. Noise that vanishes with the density acts on `new` instead.

`euler` is checked against the species' bounds before the floor can hide anything. Normally the
kernel only flags a row, from its extremes. That may be a false alarm from the padding, and it
misses a NaN. If its level is `careful`, it tests each cell and returns the first that fails.

Where a density falls below zero, the kernel tallies what the floor adds. It counts in whole parts
of the species' size, so that the sum is the same in any order.
"""

import operator
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

from kernels.compile.builder import Local, Value, load, store
from kernels.compile.vectors import any_lane, bits_of, first_true_lane, round_down, where
from kernels.formulas.passes import FoldConstants
from kernels.formulas.tree import Field, Node, Parameter, Variable, call
from kernels.grid.discretise.noise import never_negative
from kernels.grid.discretise.scheme import Scheme
from kernels.grid.indicators.linearisation import Size
from kernels.grid.loops.band_kernel import (
    VECTOR_BYTES,
    BandKernel,
    BandLoop,
    BandWriter,
    Layout,
    Pipelined,
)
from kernels.grid.loops.leaves import Earlier, Stored, Weight
from kernels.grid.stepping.methods import METHODS

FLOOR = 1e-100  # Smaller densities become zero, which also avoids slow subnormal arithmetic.

ADDED, TIMES = range(2)  # The floor's tally has how much it added to a species, and how often.
FLOOR_PARTS = 2.0**28
_ROUNDING = 1e-9  # of a density, by which a step may take it below zero untallied


def stage_kernel(scheme: Scheme) -> BandKernel:
    """Its level's first weight is that of the start, and its gain is the share of what the floor
    adds that is left at the step's end."""
    constants, species = FoldConstants(), range(len(scheme.species))
    eulers, news = zip(*(_euler_and_new(scheme, s) for s in species), strict=True)
    results = Pipelined.of(constants, [*map(Field, species), *eulers, *news])
    bounds = tuple(
        _Bounds(
            constants(Parameter(f"lowest {s}", each.lowest)),
            constants(Parameter(f"highest {s}", each.highest)),
            is_density=not each.signed,
            has_ceiling=each.ceiling is not None,
        )
        for s, each in enumerate(scheme.species)
    )
    return _Stage(Layout.of(scheme, constants), results, bounds).compiled(constants)


def floored(value: Node, signed: bool) -> Node:
    return call("where", call("less", call("abs", value) if signed else value, FLOOR), 0, value)


def _euler_and_new(scheme: Scheme, s: int) -> tuple[Node, Node]:
    euler, noise, signed = scheme.terms[s].euler, scheme.noises.get(s), scheme.species[s].signed
    at_start = {Field(q): Stored(Earlier(0), q) for q in range(len(scheme.species))}
    if noise and not noise.exponential:  # In Itô's sense, so by the state at the step's start.
        euler = euler + noise.amplitude.replaced(at_start) * noise.normal
    new = floored(euler, signed)
    if len(METHODS[scheme.method]) > 1:
        new = floored(call("multiply_add", Weight(0), at_start[Field(s)] - new, new), signed)
    if noise and noise.exponential:
        # What has just come into a cell has its noise too, or the last of it could never go.
        amplitude = noise.amplitude.replaced(at_start | {Field(s): new})
        scale = Variable("noise_scale")
        drawn = never_negative(new, amplitude, noise.normal / scale, noise.exponential)
        new = call("where", scale, floored(drawn, False), new)
    return euler, new


class _Bounds(NamedTuple):
    """What one species' Euler step is checked against."""

    lowest: Node
    highest: Node
    is_density: bool
    has_ceiling: bool  # If not, only a careful level tests the upper bound.


@dataclass(frozen=True)
class _Stage(BandLoop):
    results: Pipelined  # each species as it was, then each after an Euler step, then each new one
    bounds: tuple[_Bounds, ...]

    def write_loop(self, writer: BandWriter) -> None:
        code, is_careful = writer.code, writer.level("careful") != 0
        with writer.rows():
            with code.when(~is_careful):
                self._write_quick_row(writer)
            with code.when(is_careful), writer.vectors(self.results) as values:
                self._test_each_cell(writer, self._take_stage(writer, values))

    def _take_stage(self, writer: BandWriter, values: list[Value]) -> list[Value]:
        """Returns each species after its Euler step."""
        count = self.layout.species
        olds, eulers, news = (values[k * count : (k + 1) * count] for k in range(3))
        writer.store_out(news)
        if densities := [s for s, each in enumerate(self.bounds) if each.is_density]:
            # One test of all the sign bits is quicker than comparing each value with zero.
            signs = reduce(operator.or_, (bits_of(eulers[s]) for s in densities))
            with writer.code.when(any_lane(signs < 0), likely=False):
                for s in densities:
                    self._tally_floor(writer, s, olds[s], eulers[s])
        return eulers

    def _tally_floor(self, writer: BandWriter, s: int, old: Value, euler: Value) -> None:
        own, is_too_low = writer.band.own, any_lane(euler < writer.number(self.bounds[s].lowest))
        with writer.code.when(is_too_low & (writer.level("careful") == 0)):
            writer.fail_at(writer.band.valid.first_column)
        is_own = writer.lanes_between(own.first_column, own.stop_column)
        is_own &= writer.is_row_between(own.first_row, own.stop_row)
        fell = is_own & (euler < -_ROUNDING * old)
        per_unit = writer.number(Variable("gain")) * (FLOOR_PARTS / writer.number(Size(s)))
        for kind, amount in ((ADDED, round_down(0.5 - euler * per_unit)), (TIMES, 1.0)):
            count = writer.band.tally + (kind * self.layout.species + s) * VECTOR_BYTES
            store(count, load(count) + where(fell, amount, 0.0))

    def _test_each_cell(self, writer: BandWriter, eulers: list[Value]) -> None:
        code, valid = writer.code, writer.band.valid
        within = (
            (euler >= writer.number(each.lowest)) & (euler <= writer.number(each.highest))
            for euler, each in zip(eulers, self.bounds, strict=True)
        )
        is_outside = ~reduce(operator.and_, within)
        with code.when(any_lane(is_outside), likely=False):
            failed = is_outside & writer.lanes_between(valid.first_column, valid.stop_column)
            with code.when(any_lane(failed)):
                writer.fail_at(writer.first_column + first_true_lane(failed))

    def _write_quick_row(self, writer: BandWriter) -> None:
        code = writer.code
        maxima = {s: Local(code.constant(0.0)) for s, b in enumerate(self.bounds) if b.has_ceiling}
        with writer.vectors(self.results) as values:
            eulers = self._take_stage(writer, values)
            for s, most in maxima.items():
                most.value = where(eulers[s] > most.value, eulers[s], most.value)
        for s, most in maxima.items():
            with code.when(any_lane(most.value > writer.number(self.bounds[s].highest))):
                writer.fail_at(writer.band.valid.first_column)

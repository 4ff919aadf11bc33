"""A block's memory, with all that its derived fields need: means, delays, noise and face fluxes.

It fills one DERIVED record for each such field. That tells `wavefront` which band kernel writes the
field's operand, and which of the `routines` then makes the field of it.
"""

import ctypes
from collections.abc import Callable
from functools import lru_cache
from math import inf
from typing import Any, NamedTuple

import numpy as np

from kernels.compile.arrays import Doubles, aligned_zeros
from kernels.compile.exact_sums import DIGITS
from kernels.compile.random_streams import Stream, stream_key
from kernels.formulas.language.distant import Delayed
from kernels.formulas.tree import Field
from kernels.grid.discretise import discs
from kernels.grid.discretise.derived import (
    Derived,
    Faces,
    HabitatMean,
    NearMean,
    Random,
    operand_margin,
)
from kernels.grid.discretise.scheme import Scheme
from kernels.grid.loops.band_kernel import BandKernel, storing_kernel
from kernels.grid.memory import routines
from kernels.grid.memory.buffers import Buffers, Needs, scratch_shape
from kernels.grid.memory.geometry import Box, opened
from kernels.grid.memory.history import History
from kernels.grid.memory.wavefront import derive_in_cells, find_means
from kernels.grid.stepping.methods import METHODS


class Whole(NamedTuple):
    """What a block needs to know of the whole grid, if it has derived fields."""

    shape: tuple[int, int] = (1, 1)
    first_cell: tuple[int, int] = (0, 0)  # of the block
    seed: int = 0
    history_slots: int = 0
    pool: Callable[[np.ndarray], None] | None = None  # It sums an array over the ranks.


class Workspace(Buffers):
    def __init__(
        self,
        scheme: Scheme,
        shape: tuple[int, int],
        halo: int,
        walls: Box,
        needs: Needs,
        whole: Whole,
    ) -> None:
        super().__init__(scheme, shape, halo, walls, needs)
        self._scheme, self._whole, padded = scheme, whole, self.memory.copies.shape[2:]
        self.history = History(scheme, whole.history_slots, padded, self.window)
        # [species, (least, most)]: outside these, a species is so rare that it needs rescaling.
        self.limits = np.tile([0.0, inf], (len(scheme.species), 1))
        self._scratch = aligned_zeros(*scratch_shape(scheme, shape, halo))
        self._digits = np.zeros((len(scheme.derived), DIGITS), np.int64)
        self._means = np.zeros((len(scheme.derived), len(self.memory.levels)))
        self._kernels, self._tables = _operand_kernels(scheme), list[np.ndarray]()
        self._pool = ctypes.CFUNCTYPE(ctypes.c_int64)(self._pool_sums)
        for index, (leaf, field) in enumerate(scheme.derived.items()):
            for name, value in (self._common(leaf, field) | self._own(index, field)).items():
                self.memory.derived[name][index] = value
        levels = self.memory.levels
        levels["derived_plane_bytes"], levels["derived_row_bytes"] = self._scratch.strides[:2]

    def _pool_sums(self) -> int:
        """A pass calls this back, to add the means' sums over all ranks."""
        if self._whole.pool:
            self._whole.pool(self._digits)
        return 0

    def _common(self, leaf: Field, field: Derived) -> dict[str, Any]:
        """The part of its record that every kind of field has."""
        scheme, kernel = self._scheme, self._kernels.get(leaf)
        margin = scheme.margins[leaf]
        return {
            "scratch": self._scratch.ctypes.data,
            "reach": (scheme.row_reach, scheme.reach),
            "rounds": scheme.rounds_of_means,
            "pool": ctypes.cast(self._pool, ctypes.c_void_p).value if self._whole.pool else 0,
            "kernel": kernel.address if kernel else 0,
            "numbers": kernel.numbers.ctypes.data if kernel else 0,
            "plane": leaf.species - len(scheme.species),
            "operand_plane": scheme.spare_field.species - len(scheme.species),
            "is_for_steps": isinstance(field, Faces | Random),
            "margin": margin,
            "operand_margin": operand_margin(field, margin),
            "walls": self.geometry.walls,
            "closed": opened(self.geometry.walls, self.geometry.wraps),
            "wraps": self.geometry.wraps,
        }

    def _own(self, index: int, field: Derived) -> dict[str, Any]:
        """The part of its record that depends on its kind."""
        address, whole, landscape = routines.address_of_routine, self._whole, self.memory.landscape
        match field:
            case Faces(toward=toward):
                return {"routine": address(routines.close_walls), "toward": toward}
            case HabitatMean():
                return {
                    "routine": address(routines.habitat_mean),
                    "is_summed": True,
                    "table": self._digits[index].ctypes.data,
                    "means": self._means[index].ctypes.data,
                }
            case NearMean(weights=weights):
                self._tables.append(table := self._in_bytes(weights))
                is_cut = self._scheme.is_cut
                return {
                    "routine": address(routines.near_mean),
                    "table": table.ctypes.data,
                    "table_length": len(table),
                    "mask": landscape[int(is_cut) :].ctypes.data * self._scheme.masked,
                    "is_cut": is_cut,
                    "mask_row_bytes": landscape.strides[1],
                }
            case Random(species, is_exponential):
                return {
                    "routine": address(routines.random_numbers),
                    "is_exponential": is_exponential,
                    "key": stream_key(whole.seed, Stream.STEP_NOISE, species).view(np.int64),
                    "corner": np.subtract(whole.first_cell, self.origin),
                    "shape": whole.shape,
                }
        return self._of_delay(field)

    def _of_delay(self, field: Delayed) -> dict[str, Any]:
        scheme, history, delay = self._scheme, self.history, field.delay.constant()
        planes = history.planes[:, history.species.index(field.species)]
        found = {
            "past": planes.ctypes.data,
            "slots": len(planes),
            "slot_bytes": planes.strides[0],
            "past_row_bytes": planes.strides[1],
            "least": -inf if scheme.species[field.species].signed else 0.0,
        }
        if scheme.is_adaptive:
            routine, table = routines.delay_in_time, history.table.ctypes.data
            found |= {"delay": delay, "has_rates": True, "table": table}
        else:
            routine, steps = routines.delay_in_steps, delay / scheme.step
            steps = round(steps) if abs(steps - round(steps)) < 1e-9 else steps
            found |= {"delay": steps, "table_length": len(METHODS[scheme.method]) + 1}
        return found | {"routine": routines.address_of_routine(routine)}

    def _in_bytes(self, weights: Doubles) -> np.ndarray:
        """The operations on rows that sum with these weights, with their places in the scratch."""
        strides = self._scratch.strides
        rows = [
            (
                each.target * strides[0],
                *(np.dot(source, strides) for source in (each.one, each.other)),
                *(each.left, each.right, each.kept, each.weight),
            )
            for each in discs.row_operations(weights)
        ]
        return np.array(rows, routines.OPERATION)

    def count_habitat(self, cells: float) -> None:
        self.memory.derived["habitat_cells"] = cells

    def look_at_state(self, time: float, steps: int) -> None:
        """Before `derived_in`, with the halo filled. All ranks call this."""
        if self._scheme.derived:
            find_means(self.memory, time, steps)

    def derived_in(self, leaf: Field, rows: np.ndarray, columns: np.ndarray) -> Doubles:
        """Its values for some cells of the block, by their padded indices."""
        found, plane = np.zeros(len(rows)), leaf.species - len(self._scheme.species)
        wanted = plane, *leaf.offset
        derive_in_cells(self.memory, wanted, rows, columns, found)
        return found


@lru_cache(maxsize=1)  # A run makes one stepper to compile, and another to step.
def _operand_kernels(scheme: Scheme) -> dict[Field, BandKernel]:
    kernels = {}
    for leaf, field in scheme.derived.items():
        if isinstance(field, Faces | HabitatMean | NearMean):
            target = leaf if isinstance(field, Faces) else scheme.spare_field
            kernels[leaf] = storing_kernel(scheme, {target: field.operand}, shuffled=True)
        elif isinstance(field, Delayed) and not scheme.is_adaptive:
            kernels[leaf] = storing_kernel(scheme, {scheme.spare_field: Field(field.species)})
    return kernels

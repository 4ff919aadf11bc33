"""One rank's block of a reaction-diffusion system: its memory, and passes of time steps."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.lanes import WIDTH
from kernels.reaction_diffusion.batch import PASS, Arrays, Measures, Pass, Program, run_batch
from kernels.reaction_diffusion.geometry import Box, Doubles, Geometry
from kernels.reaction_diffusion.methods import METHODS, stage_weights
from kernels.reaction_diffusion.row_kernel import RowKernel
from kernels.reaction_diffusion.scan import Scan, scan_kernel
from kernels.reaction_diffusion.scheme import Scheme
from kernels.reaction_diffusion.stage_kernel import SOUND, stage_kernel
from kernels.reaction_diffusion.survey import SwingScale
from kernels.reaction_diffusion.wavefront import STAGE, Wavefront, ring_layout

# Deeper passes save memory traffic and messages but repeat more cells along a strip's sides.
PREFERRED_HALO = {1: 128, 2: 20}  # by ndim
_STRIP_WIDTH = 2048
_LINE = 8  # float64 values in a cache line
_FAR = 2**60


class Taken(NamedTuple):
    """How many passes were taken, and the (row, column) at which the next blew up."""

    passes: int
    measures: Measures
    failed: tuple[int, int] | None  # may lie in the halo


def padded_shape(ndim: int, shape: tuple[int, int], halo: int) -> tuple[int, int]:
    """A block's rows and columns in memory: halo, wall cells and room for whole vectors."""
    return shape[0] + 2 * halo * (ndim - 1), _pitch(shape[1] + 2 * _margin(halo))


class Stepper:
    """Holds a block twice: the current state, and the one that a pass writes.

    Blocks are [species, row, column], with one row in 1D. `walls` is the domain, counted from the
    block's first cell, or None for periodic edges. `halo` cells around the block must be up to date
    before a pass, except beyond a wall.
    """

    def __init__(
        self,
        scheme: Scheme,
        shape: tuple[int, int],
        halo: int,
        walls: Box | None,
        swing_scale: SwingScale,
    ) -> None:
        species, stages = len(scheme.species), METHODS[scheme.method]
        self.most_steps = halo // (scheme.reach * len(stages))
        self.origin = top, left = halo * (scheme.ndim - 1), _margin(halo)
        self._window = np.s_[:, top : top + shape[0], left : left + shape[1]]
        self.patches = 1  # If there are more, the first plane numbers them.

        block, corner = Box(top, top + shape[0], left, left + shape[1]), (top, top, left, left)
        walls = Box(*np.add(walls or Box(-_FAR, _FAR, -_FAR, _FAR), corner).tolist())
        geometry = Geometry(block, walls, species, scheme.reach, scheme.row_reach)
        strips = max(1, round(shape[1] / _STRIP_WIDTH))
        strip_width = _whole_lines(max(1, math.ceil(shape[1] / strips)))
        skew, slots = ring_layout(scheme, self.most_steps * len(stages))
        shares = zip(stages, stage_weights(scheme.method), strict=True)
        table = np.array([(*each, share) for each, share in shares], STAGE)
        stage, scan = _row_kernels(scheme)
        front = Wavefront(stage, table, geometry, strip_width, skew, slots, float(scheme.step))
        self._program = Program(scan, front, scheme.masked, swing_scale)
        padded, peaks = padded_shape(scheme.ndim, shape, halo), (4, species)
        self.arrays = Arrays(
            source=_aligned_zeros(species, *padded),
            target=_aligned_zeros(species, *padded),
            ring=_aligned_zeros(slots, species, _pitch(strip_width + 2 * left)),
            landscape=_aligned_zeros(len(scheme.planes), *padded),
            rows=np.zeros(2 * scheme.reach + 1, np.int64),
            sizes=np.ones(species),
            tally=np.zeros((2, species, WIDTH)),
            floored=np.zeros((2, species)),
            swings=np.zeros(shape, np.uint16),
            last_scan=Scan(np.zeros(peaks), np.zeros(peaks, np.int64), np.zeros((2, species))),
        )

    @property
    def fields(self) -> Doubles:
        """A view of the block without its halo. It is stale after `take`."""
        return self.arrays.source[self._window]

    @property
    def planes(self) -> Doubles:
        """The same view of the landscape."""
        return self.arrays.landscape[self._window]

    def take(self, passes: list[Pass], first_step: int = 0) -> Taken:
        """More than one pass is right only if no halo needs filling in between."""
        if (steps := max(passes).steps) > self.most_steps:
            raise ValueError(f"a pass takes at most {self.most_steps} steps, not {steps}")
        measures = Measures.zeros(len(passes), len(self.arrays.source), self.patches)
        self._floored_before = self.arrays.floored.copy()
        count, row, column = run_batch(
            self._program, self.arrays, np.array(passes, PASS), first_step, measures
        )
        if sum(each.steps > 0 for each in passes[:count]) % 2:
            self._swap()
        cell = None if column == SOUND else (row - self.origin[0], column - self.origin[1])
        return Taken(count, measures, cell)

    def undo(self) -> None:
        """Take back a single pass, but for its swings."""
        self._swap()
        self.arrays.floored[...] = self._floored_before

    def _swap(self) -> None:
        self.arrays = self.arrays._replace(source=self.arrays.target, target=self.arrays.source)

    def snapshot(self) -> dict[str, NDArray]:
        return {name: getattr(self.arrays, name).copy() for name in ("source", "swings", "floored")}

    def go_back_to(self, snapshot: dict[str, NDArray]) -> None:
        for name, values in snapshot.items():
            getattr(self.arrays, name)[...] = values


@lru_cache(maxsize=1)  # A run makes one stepper to compile, and another to step.
def _row_kernels(scheme: Scheme) -> tuple[RowKernel, RowKernel]:
    return stage_kernel(scheme), scan_kernel(scheme)


def _whole_lines(cells: int) -> int:
    return -(-cells // _LINE) * _LINE


def _margin(halo: int) -> int:
    """Columns on each side: the halo or what is beyond a wall, and a vector that is read ahead."""
    return _whole_lines(halo) + 2 * _LINE


def _pitch(cells: int) -> int:
    """An odd number of cache lines, so that rows above one another use different cache sets."""
    return _whole_lines(cells) | _LINE


def _aligned_zeros(*shape: int) -> Doubles:
    count = math.prod(shape)
    memory = np.full(count + _LINE, 0.0)  # Touched now, so that a lack of memory shows at once.
    skip = -memory.ctypes.data % (8 * _LINE) // 8
    return memory[skip : skip + count].reshape(shape)

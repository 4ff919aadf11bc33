"""Judges the flow through a gate, and around the tip of a fence or a headland.

The gradient grows without bound toward such a tip, so the error there falls only as the spacing
does. If much of the flow passes it, that error is in the whole result. A transect would seldom
meet a tip, so this looks at the whole plane.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from hpc.models.grid.landscape.averages import CellMean
from hpc.models.grid.resolution.coefficients import Equations
from hpc.models.grid.resolution.shortfall import Shortfall
from hpc.parallel.arrays import Piece
from hpc.parallel.communicator import Communicator
from kernels.formulas.tree import ONE, ZERO, Node, Offset
from kernels.grid.discretise.species import FORWARD
from kernels.grid.discretise.stencils.differences import times

_MOST_CELLS = 2**20  # All ranks hold the whole plane for this, so a larger one is not looked at.
_BARRIER = 0.1  # A face with less than this share of the conductance of the next is one.
_MOST_AT_TIPS = 0.02  # as in `Tips.shortfall`. It leaves 1 to 2 % in the flow through a gate.
_SMOOTHED = 200  # D t / h², by when a jump in the start no longer shows at a tip
_LEVEL = 0.05  # of its size: a species whose steepest slope makes less over the domain is at rest
_STEP = 4.0  # the most that is asked for at once
_TURNED: dict[str, Callable[[NDArray], NDArray]] = {"x": np.asarray, "y": np.transpose}


class Tips:
    """Of one species. Faces are held by axis, each turned so that the flow runs along its rows."""

    def __init__(self, equations: Equations, s: int) -> None:
        self._equations, self.s, self._grid = equations, s, equations.grid
        self._diffusion = equations.in_cells[s].diffusion

    @property
    def may_exist(self) -> bool:
        (rows, columns), diffusion = self._grid.shape, self._diffusion
        has_coast = bool(self._grid.mask) and not self._equations.species[self.s].border
        has_barriers = has_coast or not diffusion.is_constant
        diffuses = diffusion.is_static and diffusion != ZERO
        return has_barriers and diffuses and rows > 1 and rows * columns <= _MOST_CELLS

    def gathered(self, comm: Communicator, piece: Piece) -> NDArray[np.float64]:
        """The whole plane, from each rank's piece. All ranks call this."""
        plane = np.zeros(self._grid.shape)
        plane[np.ix_(*piece.spans)] = piece.values
        comm.allreduce_sum(plane)
        return plane

    @cached_property
    def _faces(self) -> list[tuple[NDArray, NDArray, NDArray]]:
        """For x and for y: each face's opening and diffusivity, and for each cell between two faces
        whether its flow passes close by a barrier."""
        from scipy.ndimage import maximum_filter, minimum_filter

        def values(tree: Node) -> NDArray:
            return self._grid.values(tree, range(self._grid.shape[0]), range(self._grid.shape[1]))

        def toward(side: Offset) -> NDArray:
            halves = {mean: mean.facing(side) for mean in self._diffusion.find(CellMean)}
            return values(self._diffusion.replaced(halves))

        found, habitat = [], self._equations.habitat
        for axis, turned in _TURNED.items():
            opening = turned(values(habitat.opening(FORWARD[axis]) if habitat else ONE))[:, :-1]
            ahead, behind = (turned(toward(times(FORWARD[axis], sign))) for sign in (1, -1))
            diffusivity = np.nan_to_num(2 / (1 / ahead[:, :-1] + 1 / behind[:, 1:]))
            conductance = opening * diffusivity
            is_near = minimum_filter(conductance, 3) < _BARRIER * maximum_filter(conductance, 3)
            # What leaks through a barrier has no tip, however unevenly the cells share it.
            is_free = diffusivity > _BARRIER * maximum_filter(diffusivity, 3)
            is_judged = (is_near[:, 1:] | is_near[:, :-1]) & is_free[:, 1:] & is_free[:, :-1]
            found.append((opening, diffusivity, is_judged))
        return found

    @np.errstate(all="ignore")
    def shortfall(self, plane: NDArray, age: float) -> Shortfall:
        """By the squared change of the flux from face to face near barriers, as a share of the
        squared flux everywhere. Its `point` is a cell's flat index. `age` is the time for which
        diffusion has smoothed the start, or infinite to judge the state all the same."""
        total, steepest, at_tips = 0.0, 0.0, np.zeros(plane.shape)
        for (opening, diffusivity, is_judged), turned in zip(
            self._faces, _TURNED.values(), strict=True
        ):
            rises = np.diff(turned(plane))
            total += (opening * diffusivity * rises**2).sum()
            steepest = max(steepest, abs(rises[opening * diffusivity > 0]).max(initial=0))
            lesser = np.minimum(opening[:, 1:], opening[:, :-1]) * is_judged
            greater = np.maximum(diffusivity[:, 1:], diffusivity[:, :-1])
            changes = np.nan_to_num(lesser * np.diff(diffusivity * rises) ** 2 / greater)
            turned(at_tips)[:, 1:-1] += changes
        fastest = max(diffusivity.max(initial=0) for _, diffusivity, _ in self._faces)
        is_smoothed = age * fastest > _SMOOTHED * self._grid.spacing**2
        flows = steepest * max(plane.shape) > _LEVEL * abs(plane).max()
        # A diffusivity cuts no faces, so it rounds a gate's width to whole cells as well.
        most = _MOST_AT_TIPS / (2 if self._diffusion.has(CellMean) else 1)
        factor = min(at_tips.sum() / total / most, _STEP) if is_smoothed and flows else 0.0
        return Shortfall(
            factor, self.s, int(at_tips.argmax()), "the flow of {} past a coast or a barrier"
        )

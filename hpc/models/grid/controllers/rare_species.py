"""Follows a species that has become too rare for the floor, in case it comes back.

The equations of so rare a species are linear, and it has no effect on the others. So it can be held
magnified, by a power of two, and shown at its true size. Species that are rare together are
magnified together, since they may feed one another.
"""

from math import inf
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc.models.grid.block import Block
from kernels.compile.arrays import Doubles
from kernels.formulas.analysis.intervals import ANYTHING, Interval, bounds
from kernels.formulas.derivative import derivative
from kernels.formulas.tree import ZERO, Field, Node
from kernels.grid.discretise.scheme import Scheme
from kernels.grid.loops.stage_kernel import FLOOR
from kernels.grid.memory.magnified import MOST_MAGNIFIED, observe_in_place

# For a species' largest value, as it is held. Below the first it is magnified, along with all that
# are below the second. Above the third, its magnification is reduced again.
_LOWEST, _RARE, _HIGHEST = 1e-75, 1e-50, 1e-38
_DOUBLINGS = 32  # at a time
_MOST_DOUBLINGS = 9728  # It is then given up, at about 1e-3000.


class RareSpecies:
    """What it decides rests on maxima, and is the same on every rank."""

    def __init__(self, block: Block) -> None:
        self._block, scheme = block, block.system.scheme
        species = range(len(scheme.species))
        self._is_followed = np.array([_is_worth_following(scheme, s) for s in species])
        self._doublings = block.stepper.memory.doublings
        self._limits = block.stepper.limits
        self._update_limits()

    def are_in_range(self, sizes: list[float]) -> bool:
        """Given each species' largest value: whether `rescale` would do nothing."""
        each = zip(sizes, self._limits.tolist(), strict=True)
        return all(not size or least <= size <= most for size, (least, most) in each)

    def rescale(self, sizes: Doubles) -> Doubles:
        """Magnify or reduce the species that need it, given each one's largest value. Returns the
        factor by which each has changed."""
        doublings, (least, most) = self._doublings, self._limits.T
        doublings[sizes > MOST_MAGNIFIED] = 0  # A source has brought it back.
        change = np.zeros_like(doublings)
        if ((sizes > most) & (doublings > 0)).any():
            change[doublings > 0] = -_DOUBLINGS
        elif ((sizes > 0) & (sizes < least)).any():
            change[(sizes > 0) & (sizes < _RARE) & (least > 0)] = _DOUBLINGS
        doublings += change
        factors, stepper = np.ldexp(1.0, change), self._block.stepper
        for s in np.flatnonzero(change):
            stepper.fields[s] *= factors[s]
            stepper.history.rescale(s, factors[s], _HIGHEST if change[s] > 0 else MOST_MAGNIFIED)
        self._update_limits()
        return factors

    def _update_limits(self) -> None:
        """Tell the kernels outside which range a species needs rescaling."""
        doublings = self._doublings
        self.is_any_magnified = bool(doublings.any())
        self._limits[:, 0] = _LOWEST * (self._is_followed & (doublings < _MOST_DOUBLINGS))
        self._limits[:, 1] = np.where(doublings > 0, _HIGHEST, np.inf)

    def at_true_size(self, fields: NDArray) -> NDArray:
        """For output: the fields at their true sizes. It is a copy if any is magnified."""
        if not self.is_any_magnified:
            return fields
        true = np.ldexp(fields, -self._doublings[:, None, None] * (abs(fields) <= MOST_MAGNIFIED))
        return np.where(abs(true) < FLOOR, 0.0, true)

    def as_observed(self, fields: NDArray) -> NDArray:
        """The same for judging the regime, where no trace may pass for 0: see `observed_value`."""
        observed = fields.copy() if self.is_any_magnified else fields
        for s in np.flatnonzero(self._doublings):
            observe_in_place(observed[s].ravel(), self._doublings[s])
        return observed

    def notes(self) -> dict[str, Any]:
        return {"doublings": self._doublings.tolist()}

    def restore(self, notes: dict[str, Any]) -> None:
        self._doublings[:] = notes["doublings"]
        self._update_limits()


def _is_worth_following(scheme: Scheme, s: int) -> bool:
    """A species is not followed if it can only decay, nor if a formula takes its logarithm, which
    would feel the magnification."""
    u, reaction = Field(s), scheme.species[s].reaction
    if any(_takes_logarithm(tree, u) for each in scheme.species for tree in each.formulas):
        return False
    if scheme.species[s].fluxes:
        return True

    def any_value(leaf: Node) -> Interval:
        is_density = isinstance(leaf, Field) and leaf.species < len(scheme.species)
        return (0.0, inf) if is_density and leaf not in scheme.signed_fields else ANYTHING

    supply, growth = (
        bounds(tree.replaced({u: ZERO}), any_value) for tree in (reaction, derivative(reaction, u))
    )
    return supply != (0, 0) or growth[1] > 0 or not reaction.leaves.isdisjoint(scheme.derived)


def _takes_logarithm(tree: Node, u: Field) -> bool:
    if u not in tree.leaves or tree.ops.isdisjoint(("log", "log10")):
        return False
    return tree.op in ("log", "log10") or any(_takes_logarithm(arg, u) for arg in tree.args)

"""Measures how rough one species is along the transects, and what its equation makes of that.

Roughness is given as (k h)², where h is the spacing and k the wavenumber of a sine wave that would
be as rough. Lengths are in cells throughout, so a diffusivity and a speed are rates.
"""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from hpc.models.grid.resolution.coefficients import Coefficients

SAMPLES = 24  # faces at which the reactions are linearised
SATURATED = 0.9  # Above this, a measured (k h)² may only show that the grid has no shorter waves.

_LEFT_BY_START = 1.5  # times h² / (D t): about the most (k h)² that diffusion leaves of a jump
_FRONT_PER_GROWTH = 0.4  # A front that arises from the growth rate r has k² up to this times r / D.
# With no diffusion, a front at the speed a is taken to have the width this times a / r. It has none
# in truth, and on such cells the upwind scheme's own spreading adds about 1.5 % to its speed.
_WIDTH_PER_DRIFT = 0.02


class Profile:
    """Of species s. Unless it is noisy, it must vary. A run's last state `is_last`. Differences
    below `ripple` may be errors of the time steps."""

    def __init__(self, found: Coefficients, s: int, is_last: bool, ripple: float) -> None:
        self.found, self.s, self.is_last, self._ripple = found, s, is_last, ripple
        self.u, spacing = found.densities[s], found.equations.grid.spacing
        self.variation = np.fmax.reduce(self.u) - np.fmin.reduce(self.u)
        self.diffusivity, self.speed = found.diffusivity(s) / spacing**2, found.speed(s) / spacing
        self.wave_speed = found.wave_speed(s) / spacing
        self.carries_waves = np.fmax.reduce(self.wave_speed) > np.fmax.reduce(abs(self.speed))
        self._transport = abs(self.speed) + self.wave_speed
        self.rises = np.diff(self.u)  # over each face

    @cached_property
    def weights(self) -> NDArray[np.float64]:
        """Each face that the species moves through counts by the square of its rise. With noise,
        all count alike."""
        rises = 0 * self.rises + 1 if self.found.equations.is_noisy else self.rises / self.variation
        moves = ((self.diffusivity > 0) | (self._transport > 0)) & ~self.found.is_barred(self.s)
        return np.where(moves, np.nan_to_num(rises**2), 0)

    @cached_property
    def _smooth_rises(self) -> NDArray[np.float64]:
        """The rises over the variation, with NaN where the true profile has a jump: at a barrier,
        at a jump in the landscape, at a narrow source, and where a species that does not diffuse
        piles up at a wall."""
        diffuses = np.fmax.reduce(self.diffusivity) > 0
        is_broken = self.found.jumps(self.s) | (np.isnan(self.rises) & ~diffuses)
        is_broken |= self.found.is_barred(self.s) | (self.found.is_at_source(self.s) & diffuses)
        is_broken = _most_of_three(is_broken)
        is_broken |= diffuses & (self.diffusivity == 0) & (self.speed == 0)
        return np.where(is_broken, np.nan, self.rises / self.variation)

    @cached_property
    def _smooth_weights(self) -> NDArray[np.float64]:
        return self.weights * np.isfinite(self._smooth_rises)

    @cached_property
    def bends(self) -> NDArray[np.float64]:
        """The second differences over the variation, in the cell after each face. Where the
        diffusivity changes, the profile has a kink but its flux is smooth, so they are of that."""
        rises, before, after = self._smooth_rises, self.diffusivity[:-1], self.diffusivity[1:]
        scale = np.maximum(before, after)
        if self.found.equations.depends_on_state(self.s):  # It may vanish at the foot of a front.
            scale = np.fmax(scale, np.nansum(self.diffusivity * self.weights) / self.weights.sum())
        of_flux = (after * rises[1:] - before * rises[:-1]) / scale
        return np.nan_to_num(np.where((before > 0) & (after > 0), of_flux, np.diff(rises)))

    @cached_property
    def of_slopes(self) -> float:
        """The (k h)² of its slopes: the mean squared second difference, over that of the first."""
        rises = np.nansum(self._smooth_rises**2 + (self._ripple / self.variation) ** 2)
        return float(np.nan_to_num((self.bends**2).sum() / rises))

    @cached_property
    def of_bends(self) -> float:
        """The same for its second derivative, in which shorter waves count for more."""
        return float(np.nan_to_num((np.diff(self.bends) ** 2).sum() / (self.bends**2).sum()))

    @property
    def shows_its_scale(self) -> bool:
        """If not, `of_slopes` says nothing: the profile jumps from cell to cell."""
        is_a_jump = self.of_slopes > SATURATED and self.of_bends > 2 * SATURATED
        is_mostly_broken = self._smooth_weights.sum() < self.weights.sum() / 2
        return not (is_a_jump or is_mostly_broken or self.found.equations.is_noisy)

    @cached_property
    def share_at_borders(self) -> float:
        """That of the weights, which the last face before a border has."""
        return float(self.weights[_most_of_three(np.isnan(self.rises))].sum() / self.weights.sum())

    @property
    def fall_at_borders(self) -> float:
        """The share by which it falls over those faces: 1 at a deadly border, and less at a leaky
        one."""
        faces = _most_of_three(np.isnan(self.rises)) & (self.weights > 0)
        falls = abs(self.rises[faces]).sum() / abs(self.found.midway[self.s, faces]).sum()
        return float(np.fmin(falls, 1))

    @property
    def at_borders(self) -> float:
        """The (k h)² of a layer exp(-k x) at a border, where that share is 1 - exp(-2 k h)."""
        return float(np.log1p(-min(self.share_at_borders, 1.0)) ** 2 / 4)

    @cached_property
    def left_by_start(self) -> float:
        """The (k h)² that a jump in the start can still account for. Upwinding smooths it too."""
        if self.is_last or self.found.equations.is_noisy:
            return 0.0
        weights = self._smooth_weights if self._smooth_weights.any() else self.weights
        smoothing = np.nansum((self.diffusivity + self._transport / 2) * weights) / weights.sum()
        age = self.found.time * smoothing
        return float(_LEFT_BY_START / age) if age > 0 else np.inf

    @cached_property
    def steep_faces(self) -> NDArray[np.intp]:
        """A sample of the faces, in which each is as likely as its weight says."""
        summed = self.weights.cumsum()
        return np.searchsorted(summed, (np.arange(SAMPLES) + 0.5) / SAMPLES * summed[-1])

    @cached_property
    def _jacobians(self) -> NDArray[np.float64]:
        return self.found.jacobians(self.found.midway[:, self.steep_faces], self.steep_faces)

    def balancing(self, rates: NDArray, faces: NDArray, diffusivity: NDArray) -> NDArray:
        """The (k h)² of a layer in which movement balances reactions of these rates."""
        carried = (rates / (_WIDTH_PER_DRIFT * self.speed[faces])) ** 2
        return np.where(rates > 0, np.minimum(rates / diffusivity, carried), 0)

    @cached_property
    def sustained(self) -> tuple[float, float]:
        """The most (k h)² that growth can sustain in its slopes, and that any reaction can."""
        faces, eigenvalues = self.steep_faces, np.linalg.eigvals(self._jacobians)
        by_growth, by_any = (
            float(self.balancing(rates.max(axis=1), faces, self.diffusivity[faces]).mean())
            for rates in (_FRONT_PER_GROWTH * eigenvalues.real, abs(eigenvalues))
        )
        return by_growth, by_any

    @cached_property
    def is_only_carried(self) -> bool:
        """Whether a drift alone shapes its slopes: nothing diffuses there, and its reaction is
        linear, so that it scales them."""
        found, faces = self.found, self.steep_faces
        if self.diffusivity[faces].any():
            return False
        states = found.densities[:, faces], found.midway[:, faces], found.densities[:, faces + 1]
        before, midway, after = (found.reactions(state, faces)[self.s] for state in states)
        return bool(np.allclose(before + after, 2 * midway, rtol=1e-9, atol=0))

    def share_in_thresholds(self) -> float:
        """The share of its reaction that lies in a jump between the densities of two neighbouring
        cells. The fourth difference of the reaction over that range shows such a jump."""
        found, s = self.found, self.s
        faces = np.flatnonzero(self.weights > 1e-4 * self.weights.max())
        state = np.repeat(found.midway[:, None, faces], 5, axis=1)
        state[s] += np.linspace(-0.5, 0.5, 5)[:, None] * self.rises[faces]
        rates = found.values(found.equations.reactions[s], state, faces) + 0 * state[s]
        ranges = abs(self.rises[faces])
        jumps = np.nansum(ranges * abs(np.diff(rates, 4, axis=0)[0])) / 2
        return float(jumps / np.nansum(ranges * abs(rates).mean(axis=0))) if jumps else 0.0

    def errors_at_rate_jumps(self) -> NDArray[np.float64]:
        """For each face at which its reaction jumps with place: the error that this makes in the
        population's growth rate, as a share of the rates that movement and the reactions have.

        By perturbation theory, that is the jump times the rise over the face, over 8. It is at
        most what moving the border by half a cell would do.
        """
        found, s = self.found, self.s
        jumps, own_rates = found.rate_jumps(s)
        flows = np.nan_to_num(self.diffusivity * self.weights) * self.variation**2
        # A cell that straddles the border may be emptied, so the steepest face may be the next.
        rises = _most_of_three(abs(np.nan_to_num(self.rises)))
        steepest = _most_of_three(flows) * (jumps > 0)
        # A start that does not fit the border makes a steep layer there, which is soon gone.
        if steepest.sum() < flows.sum() * self.left_by_start**0.5:
            return np.zeros(len(jumps))
        jumps = jumps * np.fmax(rises / 2 / abs(found.midway[s]), 1)
        errors = np.nan_to_num(np.fmin(jumps * rises / 8, steepest / 2))
        return errors / np.nansum(flows + own_rates * found.midway[s] ** 2)

    def convergence(self) -> float:
        """The power of h with which its roughness falls: 2 if it is smooth, and 1/2 at a jump. That
        comes from comparing differences over one cell with those over two."""
        u = self.u / self.variation
        near, far = (np.nansum((u[2 * n :] - 2 * u[n:-n] + u[: -2 * n]) ** 2) for n in (1, 2))
        return float(np.clip(np.nan_to_num(np.log2(far / near) / 2, nan=2), 0.5, 2))

    def forgetting(self) -> NDArray[np.float64]:
        """In each cell with a bend, the rate at which it loses the memory of an error: as diffusion
        or the reactions reshape it, as it runs into a shock, and as it leaves the domain."""
        found = self.found
        rates = 1 / np.float64(found.time) + np.nan_to_num(self.diffusivity[1:]) * self.of_slopes
        rates += _most_of_three(np.nan_to_num(abs(np.diff(self.speed))))
        if found.equations.species[self.s].open_edges:
            rates += np.fmax.reduce(self._transport) / max(found.equations.grid.shape)
        return rates + (self._reshaping() if self.weights.any() else 0)

    def _reshaping(self) -> float:
        """The slowest rate at which the reactions change its shape. Growth at a given rate per head
        only scales it, and so does not count."""
        state = self.found.midway[:, self.steep_faces]
        per_head = self.found.reactions(state, self.steep_faces) / state
        per_head[~np.isfinite(per_head)] = 0
        relative = self._jacobians - per_head.T[:, :, None] * np.eye(len(state))
        return float(abs(np.linalg.eigvals(relative)).min(axis=1).mean())


def _most_of_three(values: NDArray) -> NDArray:
    """The greatest of each entry and its two neighbours. For booleans, whether any is true."""
    padded = np.concatenate([values[:1], values, values[-1:]])
    return np.maximum(np.maximum(padded[:-2], values), padded[2:])

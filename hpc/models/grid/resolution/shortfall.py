"""Estimates by what factor a grid's cells are too wide for a state: its *shortfall*.

A difference of order 2 misjudges a wave exp(i k x) by the share (k h)² / 12, where h is the
spacing. That is also what a difference of order 4 would change. The speed of a front and the
wavelength of a pattern go with the root of the diffusivity, and so are wrong by (k h)² / 24. Each
test below finds the k that matters for one kind of error, and compares k h with the most that the
order allows.

A start with a jump has waves of every k, on any grid, but they die away and do no lasting harm. So
the roughness that the start can still have left is allowed for, except in a run's last state.
"""

from collections.abc import Iterator
from functools import cached_property
from math import prod, sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc.models.grid.resolution.coefficients import Coefficients
from kernels.formulas.tree import ZERO

# By order, the most that (k h)² may be. In fronts and patterns, that leaves speeds and wavelengths
# right to about 1.5 %. The second is for a profile as a whole.
_MOST_IN_LAYERS = {2: 0.3, 4: 1.0, 6: 1.5}
_MOST_IN_PROFILES = {2: 0.16, 4: 0.6, 6: 0.8}
# The same for a layer's shorter waves. Beyond it, a front begins to stick to the cells.
_MOST_IN_HARMONICS = {2: 0.3, 4: 0.65, 6: 0.65}
# And for a layer at an open border. At order 2, the flux through that is wrong by (k h)² / 8.
_MOST_AT_BORDERS = {2: 0.12, 4: 0.5, 6: 0.5}
# The share of a reaction that may lie in a jump, and so fall between the densities of two cells.
_MOST_IN_JUMPS = 0.2
# The share of a profile's amplitude that upwinding may take as it travels. A peak, which the
# limiter clips, loses about four times as much.
_MOST_LOSS = 0.003
_CELLS_FOR_DETAIL = {
    1: 2**12,
    2: 2**16,
}  # by dimensions, the most that are spent on a passive front

FLAT = 2e-3  # of its size: a species that varies less has no shape to resolve
_CHANCE = 0.1  # of its size: the details of a smaller variation from a random start do not matter
_SAMPLES = 24  # faces of a species at which the reactions are linearised
_SATURATED = 0.9  # A measured (k h)² above this only shows that the grid has no finer waves.
_RARE = 0.01  # of a species' size
_LEFT_BY_START = 1.5  # times h² / (D t): about the most (k h)² that diffusion leaves of a jump
_FRONT_PER_GROWTH = 0.4  # A front that arises from the growth rate r has k² up to this times r / D.
# With no diffusion, a front at the speed a is taken to have the width this times a / r. It has none
# in truth, and on such cells the upwind scheme's own spreading adds about 1.5 % to its speed.
_WIDTH_PER_DRIFT = 0.02
_FRONT_HARMONICS = 15 / 7  # the k² of a tanh front's second derivative, over that of its first
_WEIGHT_OF_DRIFT, _HIGH_PECLET = 3.0, 5.0  # a factor on a Péclet number, and a limit on the result
_STEP = 4.0  # the most that is asked for at once, where the grid cannot show how much is needed
# Times h, the k at which patterns are looked for. They lie closer where the answer is at stake.
_WAVENUMBERS = np.append(np.geomspace(0.25, 1.2, 10), np.geomspace(1.6, 3e4, 26))
_NEARLY_GROWING = 0.05  # of the reactions' rate


class Shortfall(NamedTuple):
    """Of several, the greatest is the worst."""

    factor: float  # At most 1 if the grid is fine enough.
    species: int
    point: int  # of the transects, where it shows most
    cause: str  # what needs finer cells, with {} for the species' name


def find_shortfall(
    found: Coefficients, order: int, flat: NDArray, is_last: bool = False, with_shapes: bool = True
) -> Shortfall:
    """The worst in a state. `flat` has for each species the variation that is too small to
    count."""
    shortfalls, is_noisy = [Shortfall(0.0, 0, 1, "")], found.equations.is_noisy
    for s in np.flatnonzero(found.equations.is_mobile).tolist():
        profile = _Profile(found, s, is_last, is_noisy)
        if is_noisy or profile.variation > flat[s]:
            shortfalls += profile.layers(order)
            shortfalls += () if is_last else profile.leading_edge(order)
            is_chance = (
                found.equations.has_random_start and profile.variation < _CHANCE * found.sizes[s]
            )
            if with_shapes and not (is_noisy or is_chance):
                shortfalls += [*profile.shape(order), *profile.passive_front()]
    return max([*shortfalls, *_hidden_pattern(found, order)])


def fastest_rate(found: Coefficients) -> float:
    """At which movement over a cell, or the reactions, change the state. Little happens sooner."""
    spacing, points = (
        found.equations.grid.spacing,
        slice(None, None, 1 + found.densities.shape[1] // _SAMPLES),
    )
    rates = [abs(np.linalg.eigvals(found.jacobians(found.densities[:, points], points))).max()]
    for s in range(len(found.sizes)):
        rates.append(
            np.fmax.reduce(found.diffusivity(s) / spacing**2 + abs(found.speed(s)) / spacing)
        )
    return float(np.nan_to_num(rates, posinf=0).max())


class _Profile:
    """One species along the transects. Lengths are in cells, so `diffusivity` and `speed` are
    rates."""

    def __init__(self, found: Coefficients, s: int, is_last: bool, is_noisy: bool) -> None:
        self._found, self._s, self._is_last, self._is_noisy = found, s, is_last, is_noisy
        self._u, spacing = found.densities[s], found.equations.grid.spacing
        self.variation = np.fmax.reduce(self._u) - np.fmin.reduce(self._u)
        self._diffusivity, self._speed = found.diffusivity(s) / spacing**2, found.speed(s) / spacing
        self._rises = np.diff(self._u)

    @cached_property
    def _smooth_rises(self) -> NDArray:
        """The rises, with NaN where the true profile has a jump: at a barrier, at a jump in the
        landscape, and where a species that does not diffuse is piled up against a wall."""
        found, diffusivity = self._found, self._diffusivity
        is_broken = np.pad(found.jumps(self._s), 1)
        is_broken[1:-1] |= np.isnan(self._rises) & ~(np.fmax.reduce(diffusivity) > 0)
        is_broken = is_broken[:-2] | is_broken[1:-1] | is_broken[2:]
        if np.fmax.reduce(diffusivity) > 0:
            is_broken |= (diffusivity == 0) & (self._speed == 0)
        return np.where(is_broken, np.nan, self._rises)

    @cached_property
    def _bends(self) -> NDArray:
        """The second differences, in the cell after each face. Where the diffusivity changes, the
        profile has a kink and its flux is smooth, so that is what they are taken of."""
        rises, before, after = self._smooth_rises, self._diffusivity[:-1], self._diffusivity[1:]
        scale = np.maximum(before, after)
        if self._found.equations.depends_on_state(self._s):  # It may vanish at the foot of a front.
            scale = np.fmax(
                scale, np.nansum(self._diffusivity * self._weights) / self._weights.sum()
            )
        of_flux = (after * rises[1:] - before * rises[:-1]) / scale
        bends = np.where((before > 0) & (after > 0), of_flux, np.diff(rises))
        return np.nan_to_num(bends / self.variation) if self.variation else np.zeros(len(bends))

    @cached_property
    def _weights(self) -> NDArray:
        """Each face counts by the square of its rise. With noise, all count alike."""
        weights = 0 * self._rises + 1 if self._is_noisy else (self._rises / self.variation) ** 2
        return np.where((self._diffusivity > 0) | (self._speed != 0), np.nan_to_num(weights), 0)

    @cached_property
    def _left_by_start(self) -> float:
        """The (k h)² that a jump in the start can still account for. Upwinding smooths it too."""
        if self._is_last or self._is_noisy:
            return 0.0
        smoothing = np.nansum((self._diffusivity + abs(self._speed) / 2) * self._weights)
        age = self._found.time * smoothing / self._weights.sum()
        return float(_LEFT_BY_START / age) if age > 0 else np.inf

    @cached_property
    def _steepest(self) -> NDArray[np.intp]:
        """A sample of the faces, in which each is as likely as its weight says."""
        summed = self._weights.cumsum()
        return np.searchsorted(summed, (np.arange(_SAMPLES) + 0.5) / _SAMPLES * summed[-1])

    @cached_property
    def _jacobians(self) -> NDArray:
        return self._found.jacobians(self._found.midway[:, self._steepest], self._steepest)

    def _balancing(self, rates: NDArray, faces: NDArray, diffusivity: NDArray) -> NDArray:
        """The (k h)² of a layer in which movement balances reactions of these rates."""
        carried = (rates / (_WIDTH_PER_DRIFT * self._speed[faces])) ** 2
        return np.where(rates > 0, np.minimum(rates / diffusivity, carried), 0)

    @cached_property
    def _harmonics(self) -> float:
        """The (k h)² of its second derivative, in which shorter waves count for more."""
        return float(np.nan_to_num((np.diff(self._bends) ** 2).sum() / (self._bends**2).sum()))

    @cached_property
    def _square(self) -> float:
        """The (k h)² of its slopes: the mean squared second difference, over that of the first. It
        is infinite where the grid is too coarse to show it."""
        smooth = np.nansum((self._smooth_rises / self.variation) ** 2)
        square = (self._bends**2).sum() / smooth
        is_a_jump = square > _SATURATED and self._harmonics > 2 * _SATURATED
        if is_a_jump or self._is_noisy or smooth < self._weights.sum() / 2:
            return np.inf
        return float(square)

    @cached_property
    def _square_at_borders(self) -> float:
        """The same for a layer exp(-k x) at a border, whose last face has the share 1 - exp(-2 k h)
        of the weights."""
        is_beyond = np.pad(np.isnan(self._rises), 1)
        share = self._weights[is_beyond[:-2] | is_beyond[2:]].sum() / self._weights.sum()
        return float(np.log1p(-min(share, 1.0)) ** 2 / 4)

    @cached_property
    def _sustained(self) -> tuple[float, float]:
        """The most (k h)² that growth can sustain in its slopes, and that any reaction can."""
        faces, eigenvalues = self._steepest, np.linalg.eigvals(self._jacobians)
        by_growth, by_any = (
            float(self._balancing(rates.max(axis=1), faces, self._diffusivity[faces]).mean())
            for rates in (_FRONT_PER_GROWTH * eigenvalues.real, abs(eigenvalues))
        )
        return by_growth, by_any

    def layers(self, order: int) -> Iterator[Shortfall]:
        """Fronts, pulses and patterns: layers in which the reactions balance movement.

        Their k is measured, but it counts only as far as the reactions can sustain it. That bound
        excuses a shock, whose speed is right on any grid, and it stands in where the grid is too
        coarse to show k.
        """
        if not self._weights.any():
            return
        ratio = self._harmonics / self._square if 0 < self._square < np.inf else _FRONT_HARMONICS
        most = _MOST_IN_HARMONICS[order] / np.clip(ratio, 1, _FRONT_HARMONICS)
        most = min(most, _MOST_IN_LAYERS[order])
        square = max(self._square, self._square_at_borders * most / _MOST_AT_BORDERS[order])
        cause, point = "a front or layer of {}", int(self._weights.argmax())
        if square > most:
            by_growth, by_any = self._sustained
            # A front that is steepening will go on until it has its own width.
            yield Shortfall(sqrt(min(square * _STEP**2, by_growth) / most), self._s, point, cause)
            if min(square, _SATURATED) > 2 * self._left_by_start:
                factor = sqrt(min(square - self._left_by_start, by_any) / most)
                # The fastest rate may be one of decay, which shapes no layer. So go step by step.
                factor = factor if self._is_noisy else min(factor, _STEP)
                yield Shortfall(factor, self._s, point, cause)
        if self._found.equations.has_switches[self._s] and self._square > 2 * self._left_by_start:
            factor = self._share_in_jumps() / _MOST_IN_JUMPS
            yield Shortfall(min(factor, _STEP), self._s, point, "the jump in the reaction of {}")

    def _share_in_jumps(self) -> float:
        """A threshold in a reaction is felt only at the cells' own densities, which is an error of
        first order. Over a face, the fourth difference of the reaction shows such a jump."""
        found, s = self._found, self._s
        faces = np.flatnonzero(self._weights > 1e-4 * self._weights.max())
        state = np.repeat(found.midway[:, None, faces], 5, axis=1)
        state[s] += np.linspace(-0.5, 0.5, 5)[:, None] * self._rises[faces]
        rates = np.broadcast_to(
            found.values(found.equations.reactions[s], state, faces), state[s].shape
        )
        jumps, sizes = np.nansum(
            abs(self._rises[faces] * [np.diff(rates, 4, axis=0)[0] / 2, abs(rates).mean(axis=0)]),
            axis=1,
        )
        return float(jumps / sizes) if jumps else 0.0

    def passive_front(self) -> Iterator[Shortfall]:
        """A front that diffusion and drift alone shape. Its speed and the totals are right on any
        grid, so it is resolved only as far as that costs little. An upwind scheme spreads it for as
        long as its cell Péclet number is high, so then it takes more cells."""
        grid = self._found.equations.grid
        ndim = 1 + (grid.shape[0] > 1)
        room = (_CELLS_FOR_DETAIL[ndim] / prod(grid.shape)) ** (1 / ndim)
        if room < 2 or not self._weights.any():
            return
        faces, square = self._steepest, min(self._square, 4.0) - self._left_by_start
        if square <= 0 or not (diffusivity := self._diffusivity[faces].mean()) > 0:
            return
        peclet = _WEIGHT_OF_DRIFT * abs(self._speed[faces]).mean() / diffusivity
        # On cells that are f times finer, this falls as (square / f²) (1 + (peclet / f)²).
        excess = square / _MOST_IN_PROFILES[2]
        factor = sqrt(excess / 2 + sqrt(excess**2 / 4 + excess * peclet**2))
        factor = min(factor, sqrt(excess * (1 + _HIGH_PECLET**2)), room)
        if factor > 1 and self._sustained[1] < square / 4:
            yield Shortfall(factor, self._s, int(self._weights.argmax()), "the slope of {}")

    def leading_edge(self, order: int) -> Iterator[Shortfall]:
        """A species that grows where it is rare is pulled along by its leading edge, which falls
        off as exp(-k x) with k² = r / D. That may be far steeper than the front behind it."""
        found, s = self._found, self._s
        rarer = np.minimum(abs(self._u[:-1]), abs(self._u[1:]))
        faces = np.flatnonzero(rarer < _RARE * found.sizes[s])
        if not len(faces):
            return
        faces = faces[:: 1 + len(faces) // _SAMPLES]
        points = faces + (abs(self._u[faces]) > rarer[faces])
        state = found.densities[:, points]
        is_rare = (abs(state) < _RARE * found.sizes[:, None]).T | (found.sizes == 0)
        jacobians = found.jacobians(state, points) * (is_rare[:, :, None] & is_rare[:, None])
        growth = np.linalg.eigvals(jacobians * _reach_each_other(jacobians, s)).real.max(axis=1)
        diffusivity = self._diffusivity[faces]
        if found.equations.depends_on_state(s):  # It may vanish ahead of the front.
            diffusivity = np.fmax.reduce(self._diffusivity) / 2
        squares = self._balancing(growth, faces, diffusivity)
        if (is_pulled := (squares > 0) & (squares < np.inf)).any():
            factor = (squares[is_pulled].mean() / _MOST_IN_LAYERS[order]) ** 0.5
            point = int(points[is_pulled][squares[is_pulled].argmax()])
            yield Shortfall(factor, s, point, "the leading edge of {}")

    def shape(self, order: int) -> list[Shortfall]:
        """The profile as a whole, and what upwinding has taken from it on its way.

        Here k⁴ is the mean of the squared second derivative, over the variance. At a shock that
        falls with h only as the shock's share of the cells does, so it asks for some hundred cells.
        """
        inside = self._u[np.isfinite(self._u)] / self.variation
        fourth_powers = self._bends**2 / (inside.var() * len(inside))
        square = fourth_powers.sum() ** 0.5
        if (lasting := square - self._left_by_start) <= 0:
            return []
        s, point = self._s, int(fourth_powers.argmax()) + 1
        power, most = self._convergence(), _MOST_IN_PROFILES[order]
        shortfalls = [Shortfall((lasting / most) ** (1 / power), s, point, "the profile of {}")]
        if self._speed[np.isfinite(self._speed)].any():
            loss = self._loss_by_upwinding(fourth_powers) * lasting / square
            factor = (loss / _MOST_LOSS) ** (1 / (1.5 * power))
            # The loss goes on growing, so leave room for a run that is several times as long.
            factor = max(factor, 2.0) if factor > 1 else factor
            shortfalls.append(Shortfall(factor, s, point, "the drift of {}"))
        return [each._replace(factor=min(each.factor, _STEP)) for each in shortfalls]

    def _convergence(self) -> float:
        """The power of h with which the profile's (k h)² falls: 2 if it is smooth, and 1/2 at a
        jump. It comes from comparing differences over one cell with those over two."""
        u = self._u / self.variation
        near, far = (np.nansum((u[2 * n :] - 2 * u[n:-n] + u[: -2 * n]) ** 2) for n in (1, 2))
        return float(np.clip(np.nan_to_num(np.log2(far / near) / 2, nan=2), 0.5, 2))

    def _loss_by_upwinding(self, fourth_powers: NDArray) -> float:
        """The third-order upwind scheme damps a wave at the rate a (k h)⁴ / (12 h). That adds up
        for as long as the profile remembers it: until diffusion or the reactions have reshaped it,
        it has run into a shock, or it has left the domain."""
        found, speed = self._found, abs(np.nan_to_num(self._speed))
        square = (self._bends**2).sum() / max(self._weights.sum(), 1e-300)
        forgetting = 1 / found.time + np.nan_to_num(self._diffusivity[1:]) * square
        squeezing = np.pad(np.nan_to_num(abs(np.diff(self._speed))), 1)
        forgetting += np.maximum(squeezing[:-2], np.maximum(squeezing[1:-1], squeezing[2:]))
        if found.equations.species[self._s].open_edges:
            forgetting += speed.max() / max(found.equations.grid.shape)
        if self._weights.any():
            forgetting += self._reshaping()
        return float((speed[1:] * fourth_powers / forgetting).sum() / 12)

    def _reshaping(self) -> float:
        """The slowest rate at which the reactions change the profile's shape. Growth at a given
        rate per head only scales it, and so does not count."""
        state = self._found.midway[:, self._steepest]
        per_head = np.nan_to_num(
            self._found.reactions(state, self._steepest) / state, False, 0, 0, 0
        )
        relative = self._jacobians - per_head.T[:, :, None] * np.eye(len(state))
        return float(abs(np.linalg.eigvals(relative)).min(axis=1).mean())


def _reach_each_other(jacobians: NDArray, s: int) -> NDArray[np.bool_]:
    """As [point, q, 1]: the species that both feed species s and are fed by it, as its stages
    do."""
    linked = (jacobians != 0) | np.eye(jacobians.shape[1], dtype=bool)
    for _ in range(3):  # enough for eight species
        linked = linked @ linked
    return (linked[:, s] & linked[:, :, s])[:, :, None]


def _hidden_pattern(found: Coefficients, order: int) -> Iterator[Shortfall]:
    """A pattern that would grow, if the grid could hold its waves. On such a grid the state looks
    smooth, so this asks the equations: the growth rate, which is the greatest real part of an
    eigenvalue of J - k² D + i k S, has a peak at the pattern's k."""
    equations, faces = found.equations, np.flatnonzero(np.isfinite(found.midway[0]))
    if len(found.sizes) < 2 or not len(faces) or not any(equations.is_mobile):
        return
    densest = faces[found.midway[:, faces].argmax(axis=1)]
    faces = np.unique([*faces[len(faces) // 12 :: 1 + len(faces) // 6], *densest])
    jacobians = found.jacobians(found.midway[:, faces], faces)
    k = _WAVENUMBERS[:, None, None, None] / equations.grid.spacing
    matrices = jacobians - k**2 * found.matrix(equations.diffusion, faces)
    if any(tree != ZERO for tree in equations.speeds.values()):
        matrices = matrices + 1j * k * found.matrix(equations.speeds, faces)
    growth = np.linalg.eigvals(matrices).real.max(axis=2)  # [k, face]
    rates = abs(np.linalg.eigvals(jacobians)).max(axis=1)
    best = growth.argmax(axis=0)
    highest = growth.max(axis=0)
    rounding = 1e-4 * rates + 1e-12 * abs(matrices[best, np.arange(len(faces))]).max(axis=(1, 2))
    is_peak = highest > np.maximum(growth[0], growth[-1]) + rounding
    if (is_peak := is_peak & (highest > -_NEARLY_GROWING * rates)).any():
        face = int(np.where(is_peak, best, -1).argmax())
        factor = _WAVENUMBERS[best[face]] / sqrt(_MOST_IN_PROFILES[order])
        s = int(np.diagonal(matrices[best[face], face]).real.argmax())
        yield Shortfall(float(factor), s, int(faces[face]), "a pattern that can grow in {}")

"""Estimates by what factor a grid's cells are too wide for a state: its *shortfall*.

A difference of order 2 misjudges a wave exp(i k x) by the share (k h)² / 12, where h is the
spacing. That is also what a difference of order 4 would change. The speed of a front and the
wavelength of a pattern go with the root of the diffusivity, and so are wrong by (k h)² / 24. Each
test below finds the k that matters for one kind of error, and compares k h with the most that the
order allows. Those limits leave errors of about 1.5 % in the models of `tests/resolved.py`.

A start with a jump has waves of every k, on any grid, but they die away and do no lasting harm. So
the roughness that the start can still have left is allowed for, except in a run's last state.
"""

from collections.abc import Iterator
from math import prod, sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc.models.grid.resolution.coefficients import Coefficients
from hpc.models.grid.resolution.profile import SAMPLES, SATURATED, Profile
from kernels.formulas.tree import ZERO, Plane


class _Limits(NamedTuple):
    """The most that (k h)² may be."""

    leading_edge: float
    harmonics: float  # in a layer. Beyond it, a front begins to stick to the cells.
    border: float  # in a layer there. At order 2, the flux through it is wrong by (k h)² / 8.
    profile: float  # as a whole


_LIMITS = {
    2: _Limits(leading_edge=0.3, harmonics=0.3, border=0.12, profile=0.16),
    4: _Limits(leading_edge=1.0, harmonics=0.65, border=0.5, profile=0.6),
    6: _Limits(leading_edge=1.5, harmonics=0.65, border=0.5, profile=0.8),
}
_MOST_IN_THRESHOLDS = 0.2  # as `Profile.share_in_thresholds`
# The share of a profile's amplitude that upwinding may take as it travels. A peak, which the
# limiter clips, loses about four times as much.
_MOST_LOSS = 0.003
_MOST_LAG = 0.06  # of a wave's phase, in radians
_MOST_AT_RATE_JUMPS = 0.0075  # as `Profile.errors_at_rate_jumps`
# The most for a Péclet number times the share at an open coast, which leaves an error of 1 % in the
# loss from a round lake. Above the second number, the last cells can mix no further.
_MOST_AT_COAST, _MIXED_AT_COAST = 0.16, 30.0
_LAYER_LASTS = 1.0  # k² D t, for a layer that is steeper than diffusion alone would have left it
_MOST_IN_TOTAL = 0.015  # the error in the total of a species that does not move
# By dimensions, the most cells that are spent on a detail that changes no speed and no total.
_CELLS_FOR_DETAIL = {1: 2**12, 2: 2**16}

FLAT = 2e-3  # of its size: a species that varies less has no shape to resolve
_CHANCE = 0.1  # of its size: the details of a smaller variation from a random start do not matter
_RARE = 0.01  # of its size
_FRONT_HARMONICS = 15 / 7  # the k² of a tanh front's second derivative, over that of its first
_WEIGHT_OF_DRIFT, _HIGH_PECLET = 4.0, 7.0  # a factor on a Péclet number, and a limit on the result
_SMOOTH = 1.5  # as `Profile.convergence`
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
    found: Coefficients,
    order: int,
    flat: NDArray,
    is_last: bool = False,
    is_thorough: bool = True,
    has_faded: NDArray | None = None,
) -> Shortfall:
    """The worst in a state. `flat` has for each species the variation that is too small to count.
    Unless `is_thorough`, only what changes a speed or a pattern counts. Of a species that
    `has_faded` to a trace, only its comeback does."""
    equations, limits = found.equations, _LIMITS[order]
    shortfalls = [Shortfall(0.0, 0, 1, "")]
    if is_thorough or is_last or not found.time:
        shortfalls += _hidden_pattern(found, limits)
    for s in np.flatnonzero(equations.is_mobile).tolist():
        profile = Profile(found, s, is_last, ripple=flat[s] / 20)
        if not (equations.is_noisy or profile.variation > flat[s]):
            continue
        shortfalls += () if is_last else _leading_edge(profile, limits)
        if has_faded is not None and has_faded[s]:
            continue
        shortfalls += _layers(profile, limits)
        is_chance = equations.has_random_start and profile.variation < _CHANCE * found.sizes[s]
        if is_thorough and not (equations.is_noisy or is_chance):
            shortfalls += [
                *_shape(profile, limits),
                *_passive_front(profile),
                *_patch_borders(profile),
                *_open_coast(profile),
            ]
    has_own_cells = equations.is_noisy or equations.has_random_start or equations.grid.has_data
    if is_last and is_thorough and not has_own_cells:
        for s in np.flatnonzero(np.logical_not(equations.is_mobile)).tolist():
            if found.sizes[s] and not (has_faded is not None and has_faded[s]):
                shortfalls += _in_place(found, s)
    return max(each for each in shortfalls if np.isfinite(each.factor))


def _layers(profile: Profile, limits: _Limits) -> Iterator[Shortfall]:
    """Fronts, pulses and patterns: layers in which the reactions balance movement.

    Their k is measured, but it counts only as far as the reactions can sustain it. That bound
    excuses a shock, whose speed is right on any grid, and it stands in where the grid is too coarse
    to show k.
    """
    if not profile.weights.any() or profile.carries_waves or profile.is_only_carried:
        return
    measured, harmonics = np.inf, _FRONT_HARMONICS
    if profile.shows_its_scale:
        measured = profile.of_slopes
        harmonics = min(max(profile.of_bends / (measured or 1), 1), _FRONT_HARMONICS)
    most, left = limits.harmonics / harmonics, profile.left_by_start
    square = max(measured, profile.at_borders * most / limits.border)
    s, point, cause = profile.s, int(profile.weights.argmax()), "a front or layer of {}"
    if square > most:
        by_growth, by_any = profile.sustained
        # A front that is steepening will go on until it has its own width.
        yield Shortfall(sqrt(min(square * _STEP**2, by_growth) / most), s, point, cause)
        if min(square, SATURATED) > 2 * left:
            factor = sqrt(min(square - left, by_any) / most)
            # The fastest rate may be one of decay, which shapes no layer. So go step by step.
            is_noisy = profile.found.equations.is_noisy
            yield Shortfall(factor if is_noisy else min(factor, _STEP), s, point, cause)
    # A threshold is felt only at the cells' own densities, which is an error of first order.
    if profile.found.equations.has_switches[s] and measured > 2 * left:
        factor = min(profile.share_in_thresholds() / _MOST_IN_THRESHOLDS, _STEP)
        yield Shortfall(factor, s, point, "the threshold in the reaction of {}")


def _leading_edge(profile: Profile, limits: _Limits) -> Iterator[Shortfall]:
    """A species that grows where it is rare is pulled along by its leading edge, which falls off as
    exp(-k x) with k² = r / D. That may be far steeper than the front behind it."""
    found, s, size = profile.found, profile.s, abs(profile.u)
    rarer = np.minimum(size[:-1], size[1:])
    faces = np.flatnonzero(rarer < _RARE * found.sizes[s])
    if not len(faces):
        return
    faces = faces[:: 1 + len(faces) // SAMPLES]
    points = faces + (size[faces] > rarer[faces])
    state = found.densities[:, points]
    is_rare = (abs(state) < _RARE * found.sizes[:, None]).T | (found.sizes == 0)
    jacobians = found.jacobians(state, points) * (is_rare[:, :, None] & is_rare[:, None])
    growth = np.linalg.eigvals(jacobians * _stages_of(s, jacobians)).real.max(axis=1)
    diffusivity = profile.diffusivity[faces]
    if found.equations.depends_on_state(s):  # It may vanish ahead of the front.
        diffusivity = np.fmax.reduce(profile.diffusivity) / 2
    squares = profile.balancing(growth, faces, diffusivity)
    if (is_pulled := (squares > 0) & (squares < np.inf)).any():
        factor = sqrt(squares[is_pulled].mean() / limits.leading_edge)
        point = int(points[is_pulled][squares[is_pulled].argmax()])
        yield Shortfall(factor, s, point, "the leading edge of {}")


def _stages_of(s: int, jacobians: NDArray) -> NDArray[np.bool_]:
    """As [point, q, 1]: the species that both feed species s and are fed by it."""
    linked = (jacobians != 0) | np.eye(jacobians.shape[1], dtype=bool)
    for _ in range(3):  # enough for eight species
        linked = linked @ linked
    return (linked[:, s] & linked[:, :, s])[:, :, None]


def _shape(profile: Profile, limits: _Limits) -> Iterator[Shortfall]:
    """The profile as a whole, and what upwinding has taken from it on its way.

    Here k⁴ is the mean of the squared second derivative, over the variance. At a shock that falls
    with h only as the shock's share of the cells does, so it asks for some hundred cells.
    """
    inside = profile.u[np.isfinite(profile.u)] / profile.variation
    fourth_powers = profile.bends**2 / (inside.var() * len(inside))
    square = sqrt(fourth_powers.sum())
    if not (lasting := square - profile.left_by_start) > 0:
        return
    s, point, power = profile.s, int(fourth_powers.argmax()) + 1, profile.convergence()
    most = _STEP
    if power < _SMOOTH and profile.weights.any() and profile.is_only_carried:
        most = min(most, _room_for_detail(profile.found))  # It may pile up where its drift ends.
    factor = (lasting / limits.profile) ** (1 / power)
    yield Shortfall(min(factor, most), s, point, "the profile of {}")
    if profile.carries_waves:
        speeds = np.nan_to_num(profile.wave_speed[1:])
        # Central differences slow a wave by the share (k h)² / 6, and so tear a pulse apart.
        lag = (speeds * fourth_powers / profile.forgetting()).sum() / sqrt(square) / 6
        factor = (lag * lasting / square / _MOST_LAG) ** (1 / power)
        # A jump leaves ripples on any grid.
        if power < _SMOOTH or profile.of_slopes > SATURATED / 2:
            factor = min(factor, _room_for_detail(profile.found))
        if factor > 1:
            yield Shortfall(min(max(factor, 2.0), _STEP), s, point, "the waves of {}")
    if (speeds := abs(np.nan_to_num(profile.speed[1:]))).any():
        # The third-order upwind scheme damps a wave at the rate a (k h)⁴ / (12 h).
        loss = (speeds * fourth_powers / profile.forgetting()).sum() / 12 * lasting / square
        factor = (loss / _MOST_LOSS) ** (1 / (1.5 * power))
        if factor > 1:  # It goes on growing, so leave room for a run that is several times as long.
            yield Shortfall(min(max(factor, 2.0), most), s, point, "the drift of {}")


def _in_place(found: Coefficients, s: int) -> Iterator[Shortfall]:
    """The total of a species that does not move. Each cell is right for its own centre, so the only
    error is that of the sum. It leaves no trace in later states, and so only the last is judged.

    A jump is misplaced by up to half a cell, which is an eighth of the sum of its third
    differences. Those also show a peak or a layer that has too few cells.
    """
    equations, u = found.equations, found.densities[s]
    shape, thirds = equations.grid.shape, np.nan_to_num(abs(np.diff(u, 3)))
    ndim = 1 + (shape[0] > 1)  # On a plane, a line sees half of a patch's border.
    excess = ndim * thirds.sum() / 8 / np.nansum(abs(u)) / _MOST_IN_TOTAL
    is_smooth = Profile(found, s, True, 0.0).convergence() > _SMOOTH
    factor = excess ** (1 / 3 if is_smooth else 1)
    if is_smooth or not equations.is_blended(s):
        # Errors of either sign then cancel along a border, and a plane needs far fewer cells.
        is_cheap = ndim == 1 and not any(equations.is_mobile) and not equations.is_averaged(s)
        factor = min(factor / ndim, _STEP, _STEP if is_cheap else _room_for_detail(found))
    yield Shortfall(factor, s, int(thirds.argmax()) + 1, "the total of {}")


def _room_for_detail(found: Coefficients) -> float:
    """The factor by which the grid could be refined at little cost, or 0 if that is not worth
    it."""
    shape = found.equations.grid.shape
    ndim = 1 + (shape[0] > 1)
    room = (_CELLS_FOR_DETAIL[ndim] / prod(shape)) ** (1 / ndim)
    return room if room >= 2 else 0.0


def _patch_borders(profile: Profile) -> Iterator[Shortfall]:
    """Where a rate jumps with place, as from a reserve to hostile land, the grid misplaces the
    border by up to half a cell. That changes the rate at which a population grows, and so its
    threshold and its total."""
    if profile.found.equations.reactions[profile.s].has(Plane) and profile.weights.any():
        errors = profile.errors_at_rate_jumps()
        factor = (errors.sum() / _MOST_AT_RATE_JUMPS) ** (1 / 1.5)
        yield Shortfall(
            min(factor, _STEP), profile.s, int(errors.argmax()), "a jump in the rates of {}"
        )


def _open_coast(profile: Profile) -> Iterator[Shortfall]:
    """A current along a coast that crosses the cells at an angle mixes the last of them. If the
    coast is deadly or leaky, too many animals then reach it. The error in that loss goes with the
    cell Péclet number, and with the share of the profile's slopes that lies at the coast."""
    equations = profile.found.equations
    if not (equations.species[profile.s].border and equations.grid.shape[0] > 1):
        return
    if profile.weights.any() and (diffusivity := profile.diffusivity[profile.steep_faces].mean()):
        peclet = min(np.fmax.reduce(abs(profile.speed)) / diffusivity, _MIXED_AT_COAST)
        share = profile.share_at_borders * profile.fall_at_borders
        # A start that does not fit the coast makes a steep layer there, which is soon gone.
        if profile.is_last or profile.at_borders * diffusivity * profile.found.time > _LAYER_LASTS:
            factor = min(sqrt(peclet * share / _MOST_AT_COAST), _STEP)
            yield Shortfall(factor, profile.s, int(profile.weights.argmax()), "the loss of {}")


def _passive_front(profile: Profile) -> Iterator[Shortfall]:
    """A front that diffusion and drift alone shape. Its speed and the totals are right on any grid,
    so it is resolved only as far as that costs little. An upwind scheme spreads it for as long as
    its cell Péclet number is high, so then it takes more cells."""
    room = _room_for_detail(profile.found)
    square = profile.of_slopes - profile.left_by_start
    if not room or square <= 0 or not profile.weights.any():
        return
    faces = profile.steep_faces
    diffusivity, speed = profile.diffusivity[faces].mean(), abs(profile.speed[faces]).mean()
    # Without a drift it only flattens, so a moment just after a pulse or a cull says nothing.
    if not diffusivity > 0 or not (speed or profile.is_last):
        return
    # On cells that are f times finer, its error falls as (square / f²) (1 + (peclet / f)²).
    excess, peclet = square / _LIMITS[2].profile, _WEIGHT_OF_DRIFT * speed / diffusivity
    factor = sqrt(excess / 2 + sqrt(excess**2 / 4 + excess * peclet**2))
    factor = min(factor, sqrt(excess * (1 + _HIGH_PECLET**2)), room)
    if factor > 1 and profile.sustained[1] < square / 4:
        yield Shortfall(factor, profile.s, int(profile.weights.argmax()), "the slope of {}")


def _hidden_pattern(found: Coefficients, limits: _Limits) -> Iterator[Shortfall]:
    """A pattern that would grow, if the grid could hold its waves. On such a grid the state looks
    smooth, so this asks the equations: the growth rate, which is the greatest real part of an
    eigenvalue of J - k² D + i k S, has a peak at the pattern's k."""
    equations, faces = found.equations, np.flatnonzero(np.isfinite(found.midway).all(axis=0))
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
    best, highest = growth.argmax(axis=0), growth.max(axis=0)
    rounding = 1e-4 * rates + 1e-12 * abs(matrices[best, np.arange(len(faces))]).max(axis=(1, 2))
    is_peak = highest > np.maximum(growth[0], growth[-1]) + rounding
    if (is_peak := is_peak & (highest > -_NEARLY_GROWING * rates)).any():
        face = int(np.where(is_peak, best, -1).argmax())
        factor = _WAVENUMBERS[best[face]] / sqrt(limits.profile)
        s = int(np.diagonal(matrices[best[face], face]).real.argmax())
        yield Shortfall(float(factor), s, int(faces[face]), "a pattern that can grow in {}")

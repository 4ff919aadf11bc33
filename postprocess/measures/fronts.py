"""Where an invasion's front is, and how fast it moves."""

from dataclasses import dataclass
from math import ceil, inf

import numpy as np
from numpy.typing import ArrayLike, NDArray

from postprocess.errors import Unanswerable
from postprocess.measures.estimates import paired, slope
from postprocess.measures.habitable import weights_of
from postprocess.reading.run_file import RunReader, taking_any_run

_SIDES = ("right", "left", "radial")
_MOST_POINTS = 1 << 20  # along a profile


@dataclass(frozen=True)
class Front:
    """`positions` are NaN where there is no front. `speed` is positive outward, and is fitted
    between the two times of `fitted`. Its error covers scatter, and no drift of the speed."""

    times: NDArray[np.float64]
    positions: NDArray[np.float64]
    level: float
    speed: float
    speed_error: float
    fitted: tuple[float, float]


def front_position(x: ArrayLike, density: ArrayLike, level: float, side: str = "right") -> float:
    """The outermost place on that side where a profile falls through `level`. It is NaN if the
    profile is below the level everywhere, or has reached the end."""
    if side not in _SIDES[:2]:
        raise Unanswerable(f"side = {side!r} must be 'right' or 'left'.")
    x, density = (values[:: 1 if side == "right" else -1] for values in paired(x, density, 1))
    above = np.flatnonzero(density >= level)
    if not len(above) or (last := above[-1]) == len(x) - 1:
        return np.nan
    share = (density[last] - level) / (density[last] - density[last + 1])
    return float(x[last] + share * (x[last + 1] - x[last]))


@taking_any_run
def front(
    run: RunReader,
    field: str,
    *,
    side: str = "right",
    level: float | None = None,
    since: float | None = None,
    until: float = inf,
) -> Front:
    """Follow a field's front through a run on a grid or a lattice.

    `right` and `left` follow the habitat's mean over y. `radial` is the radius of a disc with the
    area that is above the level, until that touches an edge; a lattice's state covers the gaps
    between its sites too. `level` defaults to half the usual peak. Without `since`, the speed is
    fitted to the later half of the front's first life.
    """
    if side not in _SIDES:
        raise Unanswerable(f"side = {side!r} must be one of {', '.join(_SIDES)}.")
    if run.axes(field) not in ((("x",),) if side != "radial" else ()) + (("y", "x"),):
        raise Unanswerable(
            f"a {side} front needs a field on a {'plane' if side == 'radial' else 'grid'}."
        )
    frames = np.flatnonzero(run.times <= until)
    if len(frames) < 2:
        raise Unanswerable("a front's speed needs two frames or more.")
    if level is None:
        some = frames[:: ceil(len(frames) / 20)]
        peaks = [_peak(run, field, index, side) for index in some]
        level = float(np.median([peak for peak in peaks if peak > 0] or [1])) / 2
    times = run.times[frames]
    if side == "radial":
        positions = np.array([_disc(run, field, index, level)[0] for index in frames.tolist()])
    else:
        x, cut = _cut_open(run, field, level)
        profiles = (np.roll(_profile(run, field, index), -cut) for index in frames.tolist())
        positions = np.array([front_position(x, each, level, side) for each in profiles])
    used = np.flatnonzero(np.isfinite(positions) & (times >= (since or 0)))
    if since is None:
        used = np.split(used, np.flatnonzero(np.diff(used) > 1) + 1)[0]
        used = used[min(len(used) // 2, max(len(used) - 2, 0)) :]
    if len(used) < 2:
        raise Unanswerable(
            f"{field} has a {side} front at the level {level:.3g} in fewer than two frames. Try "
            "another side or level, or write frames more often."
        )
    if side != "radial" and _spreads_in_y(run, field, level, used[0], used[-1]):
        raise Unanswerable(
            f"{field} spreads in y too, so its mean over y has no true front. Use side='radial'."
        )
    speed, error = slope(times[used], positions[used] * (-1 if side == "left" else 1))
    return Front(times, positions, level, speed, error, (times[used[0]], times[used[-1]]))


def _peak(run: RunReader, field: str, index: int, side: str) -> float:
    """The field's highest value in a frame. For a state, which is 0 or 1, it is that of its
    profile."""
    if field in run.states and side != "radial":
        return float(_profile(run, field, index).max())
    return float(max(slab.max() for _, slab in run.slabs(field, index)))


def _disc(run: RunReader, field: str, index: int, level: float) -> tuple[float, int]:
    """The radius of a disc with the area that is above the level, and how many rows that area
    spans. The radius is NaN if the area touches an edge."""
    cells = height = 0
    for first, slab in run.slabs(field, index):
        inside = slab >= level
        rows = np.flatnonzero(inside.any(axis=1))
        if inside[:, [0, -1]].any() or np.isin((0, run.shape(field)[0] - 1), rows + first).any():
            return np.nan, 0
        if field in run.states:
            onward = np.logical_or.accumulate
            inside = onward(inside, axis=1) & onward(inside[:, ::-1], axis=1)[:, ::-1]
        cells, height = cells + int(inside.sum()), height + len(rows)
    return float(run.spacing * np.sqrt(cells / np.pi)) if cells else np.nan, height


def _spreads_in_y(run: RunReader, field: str, level: float, first: int, last: int) -> bool:
    """Whether a patch grows in y between two frames, so that it has no front along x alone."""
    if len(run.shape(field)) == 1 or run.case["domain"].get("mask"):
        return False
    early, late = (_disc(run, field, int(index), level)[1] for index in (first, last))
    return early > 0 and not 0 < late <= early + 2


def _stride(run: RunReader, field: str) -> int:
    return ceil(run.shape(field)[-1] / _MOST_POINTS)


def _profile(run: RunReader, field: str, index: int) -> NDArray:
    """A frame's mean over the habitat in each column."""
    shape, stride = run.shape(field), _stride(run, field)
    if len(shape) == 1:
        return run.frame(field, index, stride)
    total = count = np.zeros(len(range(0, shape[1], stride)))
    for first, slab in run.slabs(field, index, stride):
        window = slice(first, first + len(slab) * stride, stride), slice(None, None, stride)
        weights = np.broadcast_to(weights_of(run, index, window), slab.shape)
        total, count = total + (slab * weights).sum(axis=0), count + weights.sum(axis=0)
    return total / np.where(count > 0, count, 1)


def _cut_open(run: RunReader, field: str, level: float) -> tuple[NDArray, int]:
    """The coordinates of a profile, and the index at which it begins.

    On a periodic domain, a start that reaches an edge would put a front across that edge. The
    profile then begins in the start's widest gap, and its coordinates go on beyond the edge.
    """
    x = run.coordinates("x", _stride(run, field))
    above = np.flatnonzero(_profile(run, field, 0) >= level)
    is_across_edge = np.isin((0, len(x) - 1), above).any() and len(above) < len(x)
    along_x = np.ravel(run.case["domain"]["boundary"])[0]
    if along_x != "periodic" or not is_across_edge:
        return x, 0
    gaps = np.diff(above, append=above[0] + len(x))
    cut = int(above[gaps.argmax()] + (gaps.max() + 1) // 2) % len(x)
    length = run.shape(field)[-1] * run.spacing
    return np.append(x[cut:], x[:cut] + length) - length * (above[0] == 0 and cut > 0), cut

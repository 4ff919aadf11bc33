"""Draws a swarm's prey, in a way that suits their number: as arrows, as dots, or as a density."""

from math import ceil
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from numpy.typing import NDArray

from postprocess.figures.style import COLOURS
from postprocess.reading.run_file import RunReader

MOST_DOTS = 20_000
PREY = COLOURS[2]
_MOST_READ = 1_000_000  # prey of a frame; a larger swarm is sampled
_MOST_ARROWS = 2500
_SQUARES = 24  # along the longer side, each with an arrow for its mean heading


def box_of(run: RunReader) -> list[float] | None:
    """The sides of the run's periodic box, or None in open space."""
    return run.case.get("domain", {}).get("size")


def alive(run: RunReader, index: int, most: int = _MOST_READ, field: str = "prey") -> NDArray:
    """The positions, or another field, of the prey that are alive in a frame. Of more than `most`,
    an even sample is read. Caught prey have NaN positions in the file."""
    stride = ceil(run.shape("prey")[0] / most)
    is_alive = ~np.isnan((places := run.frame("prey", index, stride))[:, 0])
    return (places if field == "prey" else run.frame(field, index, stride))[is_alive]


def draw_prey(axes: Axes, run: RunReader, index: int, as_density: bool = True) -> list[Artist]:
    """Draws a few prey with headings as arrows. More are dots, and very many a density, both under
    arrows for the local mean heading. Returns what it drew, so that a movie can remove it."""
    most = _MOST_READ if as_density else MOST_DOTS
    prey, headings = alive(run, index, most), _headings(run, index, most)
    if headings is not None and run.shape("prey")[0] <= _MOST_ARROWS:
        length = float(np.clip(1 / np.sqrt(max(len(prey), 1)) / 1.6, 0.016, 0.05))
        x, y = prey[~headings.any(axis=1)].T
        still = axes.scatter(x, y, s=9, color=PREY, linewidths=0)
        key = axes.scatter([], [], 30, color=PREY, marker=r"$\rightarrow$", label="prey")
        return [still, key, _arrows(axes, prey, headings, length, PREY)]
    drawn, colour = [], "black"
    if len(prey) > MOST_DOTS:
        drawn, colour = [_density(axes, prey)], "white"
    else:
        size = float(np.clip(3000 / max(min(run.shape("prey")[0], most), 1), 0.3, 14))
        drawn.append(
            axes.scatter(prey[:, 0], prey[:, 1], s=size, color=PREY, linewidths=0, label="prey")
        )
    if headings is not None and len(prey):
        key = axes.scatter([], [], 30, "black", marker=r"$\rightarrow$", label="mean heading")
        drawn += key, _arrows(axes, *_by_squares(prey, headings), 0.8 / _SQUARES, colour)
    return drawn


def _headings(run: RunReader, index: int, most: int) -> NDArray | None:
    """Unit vectors along the prey's velocities, or None if the frame has none. A run that began
    under an earlier release has none in its first frames."""
    if "prey_velocity" not in run.fields:
        return None
    speeds = np.hypot(*(velocities := alive(run, index, most, "prey_velocity")).T)[:, None]
    return None if np.isnan(speeds).any() else velocities / np.where(speeds, speeds, 1)


def _by_squares(prey: NDArray, headings: NDArray) -> tuple[NDArray, NDArray]:
    """The centres of the squares that hold prey, and the mean heading in each."""
    corner, side = prey.min(axis=0), np.ptp(prey, axis=0).max() / _SQUARES or 1.0
    squares = np.minimum((prey - corner) // side, _SQUARES - 1) @ (1, 1j)
    found, which, counts = np.unique(squares, return_inverse=True, return_counts=True)
    means = np.transpose([np.bincount(which, along) / counts for along in headings.T])
    return corner + side * (found.view(float).reshape(-1, 2) + 0.5), means


def _arrows(axes: Axes, places: NDArray, headings: NDArray, length: float, colour: str) -> Artist:
    """`length` is that of a unit heading, in widths of the axes."""
    shape: Any = {"headwidth": 4, "headlength": 4, "headaxislength": 3.6, "pivot": "middle"}
    shape |= {"scale_units": "width", "scale": 1 / length, "width": length / 9, "minlength": 0}
    return axes.quiver(*places.T, *headings.T, color=colour, **shape)


def _density(axes: Axes, prey: NDArray) -> Artist:
    counts, x, y = np.histogram2d(prey[:, 0], prey[:, 1], bins=round(np.sqrt(len(prey) / 40)))
    density = np.ma.masked_equal(counts.T, 0) / (len(prey) * (x[1] - x[0]) * (y[1] - y[0]))
    mesh = axes.pcolormesh(x, y, density, cmap="viridis", vmin=0, rasterized=True)
    axes.use_sticky_edges = False
    axes.figure.colorbar(mesh, ax=axes, label="share of prey per unit area")
    return mesh

"""Draws a sweep's phase diagram: the outcome at each point of the plane of two swept keys."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from postprocess.figures.headings import symbol
from postprocess.figures.style import COLOURS, MARKERS
from postprocess.figures.sweep.rows import (
    Row,
    axis_position,
    axis_scale,
    grouped,
    is_number,
    of_one_kind,
    with_lengths,
)
from postprocess.figures.sweep.theory_curves import draw_theory
from postprocess.reading.sweep_folder import SweepTable
from postprocess.registry import GRID_MODELS
from postprocess.theory.thresholds.ranges import SIZE

_REGIMES = {
    "uniform": COLOURS[0],
    "pattern": COLOURS[1],
    "oscillating": COLOURS[2],
    "waves": COLOURS[3],
    "irregular": COLOURS[4],
    "transient": "0.65",
    "extinct": "black",
}


def draw_phases(axes: Axes, sweep: SweepTable, rows: list[Row], x: str, y: str) -> Axes:
    """Each point's most common outcome over the seeds, with the theory's curves on top. A marker is
    smaller where the seeds disagree."""
    if SIZE in (x, y) and sweep.case["model"] in GRID_MODELS:
        rows = with_lengths(rows)
    rows = of_one_kind(of_one_kind(rows, x), y)
    names = sorted({_outcome(row) for row in (*sweep.rows, *rows)})
    if any(row.get("regime") == _outcome(row).partition(",")[0] for row in rows):
        names = list(dict.fromkeys([*_REGIMES, *sorted(map(_outcome, rows))]))
    votes = [
        (group[0], *Counter(map(_outcome, group)).most_common(1)[0], len(group))
        for group in grouped(rows, [x, y]).values()
    ]
    full = np.clip(12_000 / len(votes), 8, 90)
    for index, name in enumerate(names):
        if won := [
            (axis_position(row[x]), axis_position(row[y]), full * count / total)
            for row, outcome, count, total in votes
            if outcome == name
        ]:
            across, up, sizes = zip(*won, strict=True)
            axes.scatter(across, up, sizes, label=name, zorder=3, **_marking(name, index))
    axes.set(xlabel=symbol(x), ylabel=symbol(y))
    if is_number(rows[0][x]) and is_number(rows[0][y]):
        axes.set(xscale=axis_scale(rows, x), yscale=axis_scale(rows, y))
        axes.use_sticky_edges = False  # or the theory's lines would cut the outer markers in half
        draw_theory(axes, sweep, rows, x, y)
    return axes


def regime_label(row: Row, species: Iterable[str]) -> str:
    """A run's regime, with the survivors if some species are gone. A run of an early release has no
    regime, and gives its outcome."""
    regime, survivors = row.get("regime") or row["outcome"], row.get("survivors")
    is_partial = survivors and survivors != "+".join(species) and regime != "transient"
    return f"{regime}, only {survivors}" if is_partial else regime


def _outcome(row: Row) -> str:
    return str((row["outcome"] or "none") if row["status"] == "complete" else row["status"])


def _marking(name: str, index: int) -> dict[str, Any]:
    """A regime has the same colour in every figure, and is hollow where a species is gone."""
    regime, _, survivors = name.partition(",")
    colour = _REGIMES.get(regime, COLOURS[index % 8])
    filling = "none" if survivors and regime in _REGIMES else colour
    return {"marker": MARKERS[index % 8], "edgecolors": colour, "facecolors": filling}

"""The theory's curves on a sweep's phase diagram."""

import textwrap
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from postprocess.errors import Unanswerable
from postprocess.figures.sweep.rows import Row
from postprocess.figures.thresholds import draw_threshold_curves
from postprocess.reading.sweep_folder import SweepTable
from postprocess.registry import has_theory, theory_of
from postprocess.theory.thresholds.ranges import SIZE, Range, swept_ranges, with_values

_GRID = 17  # points each way, at which a paper's borders are evaluated for their contours


def draw_theory(axes: Axes, sweep: SweepTable, rows: list[Row], x: str, y: str) -> None:
    """Draws the borders of the model's paper if its theory has `borders`, and else its thresholds.
    If there are none, the legend says why."""
    if not has_theory(sweep.case["model"]):
        return
    theory = theory_of(sweep.case["model"])
    swept = {key: [row[key] for row in rows] for key in sweep.keys}
    ranges = [Range(key, min(swept[key]), max(swept[key])) for key in (x, y)]
    if any(each.low == each.high for each in ranges):
        return
    firsts = {key: values[0] for key, values in swept.items() if key != SIZE or key not in (x, y)}
    case = with_values(sweep.case, firsts)
    moving = [key for key, values in swept.items() if len(set(map(str, values))) > 1]
    in_equations = (k for k in moving if not k.startswith(("time.", "output.", "initial.")))
    try:
        if others := [key for key in in_equations if key not in (x, y, "seed")]:
            raise Unanswerable(f"{others[0]} varies too")
        # A paper's borders know nothing of edges.
        has_edges = any(case.get("edges", {}).values())
        if (borders := getattr(theory, "borders", None)) and not has_edges:
            _draw_contours(axes, borders, case, ranges)
        elif entering := {each.key for each in swept_ranges(case, {x: swept[x], y: swept[y]})}:
            _draw_thresholds(axes, case, ranges, entering)
    except Unanswerable as reason:
        axes.plot([], [], " ", label=_wrapped(f"No theory: {str(reason).partition('. ')[0]}."))


def _draw_contours(
    axes: Axes,
    borders: Callable[[Mapping[str, Any]], dict[str, float]],
    case: dict[str, Any],
    ranges: list[Range],
) -> None:
    """Draws the curves on which each of the numbers that `borders` gives changes sign."""
    across, up = (
        (np.geomspace if scale == "log" else np.linspace)(each.low, each.high, _GRID)
        for each, scale in zip(ranges, (axes.get_xscale(), axes.get_yscale()), strict=True)
    )
    x, y = (each.key for each in ranges)
    found = [[borders(with_values(case, {x: float(a), y: float(b)})) for a in across] for b in up]
    names = dict.fromkeys(name for line in found for point in line for name in point)
    for index, name in enumerate(names):
        signs = np.ma.masked_invalid(
            [[point.get(name, np.nan) for point in line] for line in found]
        )
        if signs.min() < 0 < signs.max():
            line = ("solid", "dashed", "dotted", "dashdot")[index % 4]
            axes.contour(across, up, signs, [0], colors="0.25", linestyles=line, linewidths=1)
            axes.plot([], [], color="0.25", linestyle=line, label=name)


def _draw_thresholds(
    axes: Axes, case: dict[str, Any], ranges: list[Range], entering: set[str]
) -> None:
    """`entering` are those of the two keys that enter the equations."""
    from postprocess.theory.thresholds.report import along_a_range, in_a_plane

    if len(entering) == 2:
        facts = in_a_plane(case, ranges)
    else:  # One key has no effect, so each threshold is a straight line across its range.
        is_along_x = ranges[0].key in entering
        varied, other = ranges if is_along_x else ranges[::-1]
        facts = along_a_range(case, varied)
        facts["curves"] = [
            {
                "kind": each["kind"],
                "values": [
                    [each["value"], end] if is_along_x else [end, each["value"]]
                    for end in (other.low, other.high)
                ],
                "changes_stability": [each["changes_stability"]] * 2,
            }
            for each in facts["thresholds"]
        ]
    prefix = "mean field: " if "states" in case else ""
    draw_threshold_curves(axes, facts["curves"], prefix, in_black=True)
    for note in facts["threshold_notes"]:
        axes.plot([], [], " ", label=_wrapped(note))


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 26)

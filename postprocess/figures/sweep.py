"""Figures of a sweep: a measure against a key, and outcomes over the plane of two keys."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from math import ceil, nan
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import hpc
from postprocess.errors import Unanswerable
from postprocess.figures import made
from postprocess.figures.borders import draw_borders
from postprocess.figures.style import COLOURS, headed_figure, symbol
from postprocess.measures import mean
from postprocess.reading.sweep_folder import SweepTable, bisection_of
from postprocess.theory.thresholds.ranges import SIZE, lengths_in_x

__all__ = ["draw_curves", "draw_phases"]

Row = dict[str, Any]

_USUAL_MEASURES = ("predator_mean", "prey_left", "settling_time", "final_prey")
_SHARE = "share of runs with the"
_BISECTION = "its bisection"  # in a row that stands for one
_MARKERS = "soD^vP*X"
_MOST_PANELS = 12
_NEEDS_TWO_KEYS = (
    " A phase diagram, which is how a column of words is drawn, needs outcomes, and two swept keys "
    "besides the seed."
)
_REGIMES = dict(
    zip(("uniform", "pattern", "oscillating", "waves", "irregular"), COLOURS, strict=False)
)
_REGIMES |= {"transient": "0.65", "extinct": "black"}


def plot_sweep(
    sweep: SweepTable,
    output: Path | None = None,
    kind: str | None = None,
    x: str | None = None,
    y: str | None = None,
    measure: str | None = None,
    dpi: float | None = None,
) -> Figure:
    """By default a bisection's borders, or else a phase diagram if two keys other than the seed
    vary and runs have outcomes."""
    borders = sweep.borders
    has_a_curve = len(borders) > 1 and any(map(_is_found, borders))
    if (kind or "").lower() == "borders" or (has_a_curve and not (kind or measure)):
        _require_a_border(borders)
        kind = "curves"
        if has_a_curve:
            sweep, measure = _as_sweep_of_borders(sweep, borders)
            borders = []  # They are its rows now.
    rows = [row for row in sweep.rows if row["status"] in ("complete", "diverged")]
    if not rows:
        raise Unanswerable(f"{sweep.path} has no finished run yet.")
    is_default = len(borders) == 1 and kind in (None, "curves")
    rows, measure = _with_share_inside(sweep, rows, measure, is_default)
    x, y, measure = (typed and _as_spelled(typed, rows) for typed in (x, y, measure))
    if "species" in sweep.case and not measure:  # Its outcomes say little.
        rows = [row | {"outcome": _regime(row, sweep.case["species"])} for row in rows]
    if measure and measure not in sweep.keys and isinstance(rows[0].get(measure), str):
        rows = [row | {"outcome": row.get(measure)} for row in rows]
        measure, kind = None, kind or "phases"
    elif measure and any(measure in _verdicts(row) for row in rows):
        column = "outcome" if any(row["outcome"] == measure for row in rows) else "regime"
        label = f"{_SHARE} {column} {measure}"
        rows, measure = [row | {label: float(row.get(column) == measure)} for row in rows], label
    varied = _other_keys_that_vary(sweep, x, y)
    x = x or (varied.pop(0) if varied else sweep.keys[0])
    two_keys = bool(y or varied) and any(row["outcome"] for row in rows)
    kind = (kind or ("phases" if two_keys and not measure else "curves")).lower()
    if kind == "phases" and not y and varied:
        y = varied.pop(0)
    if kind not in (kinds := ("curves", "phases")[: 1 + two_keys]):
        raise Unanswerable(
            f"{hpc.option('kind', kind)} does not suit this sweep. Use one of: {', '.join(kinds)}"
            f"{', borders' * bool(borders)}." + _NEEDS_TWO_KEYS * (kind == "phases")
        )
    varied = _not_tied_to(sweep.rows, [x, y], varied)
    y = y or (varied.pop(0) if varied else None)
    panels = _grouped(rows, _not_tied_to(sweep.rows, [x, y], varied))
    if len(panels) > _MOST_PANELS:
        raise Unanswerable(
            f"{', '.join(varied)} would need {len(panels)} panels. Choose {hpc.option('x')} and "
            f"{hpc.option('y')}, or plot summary.csv yourself."
        )

    def draw() -> Figure:
        figure, places = _figure_for(sweep, len(panels))
        for axes, (title, some) in zip(places, panels.items(), strict=True):
            if kind == "phases" and y:
                draw_phases(axes, sweep, some, x, y)
            else:
                draw_curves(axes, some, x, _choose_measure(rows, measure), y)
                _mark_only_border(axes, sweep, borders, x)
                title = _say_what_else_varies(
                    axes, title, _other_keys_that_vary(replace(sweep, rows=some), x, y)
                )
            axes.set_title(title, parse_math=False)
            if axes.get_legend_handles_labels()[0]:
                for text in axes.legend(loc="upper left", bbox_to_anchor=(1, 1)).get_texts():
                    text.set_parse_math(False)
        return figure

    return made(draw, output, dpi)


def _is_found(border: Row) -> bool:
    return border["border"] is not None and border["message"] != hpc.UNFINISHED


def _side(border: Row) -> str:
    return "above" if border["inside"] > border["outside"] else "below"


def _require_a_border(borders: list[Row]) -> None:
    if not any(map(_is_found, borders)):
        raise Unanswerable(
            f"{hpc.option('kind', 'borders')} needs a sweep that has finished a bisection, and "
            "found a border."
        )


def _with_share_inside(
    sweep: SweepTable, rows: list[Row], measure: str | None, is_default: bool
) -> tuple[list[Row], str | None]:
    """What was bisected by is a measure too, and that of a single bisection by default."""
    wanted = bisection_of(sweep)
    if not (wanted and (wanted.matches(measure) if measure else is_default)):
        return rows, measure
    column = _as_spelled(wanted.column, rows)
    label = f"{_SHARE} {column} {wanted.border_of}"
    return [row | {label: float(wanted.matches(row.get(column) or "none"))} for row in rows], label


def _mark_only_border(axes: Axes, sweep: SweepTable, borders: list[Row], x: str) -> None:
    if len(borders) != 1 or x in (found := borders[0]):
        return
    if not _is_found(found):
        axes.plot([], [], " ", label="no border found:\nsee borders.csv")
        return
    label = f"border at {found['border']:.6g},\nwith {sweep.border_of} {_side(found)}"
    label += "\n(in doubt: see borders.csv)" * bool(found["message"])
    axes.axvline(found["border"], color="0.3", linestyle="--", linewidth=1, label=label)
    axes.axvspan(found["inside"], found["outside"], color="0.85", label="last bracket")


def _as_sweep_of_borders(sweep: SweepTable, borders: list[Row]) -> tuple[SweepTable, str]:
    """With a row for each bisection, and the name of its measure."""
    borders = [row if _is_found(row) else row | {"border": None} for row in borders]
    keys = [key for key in sweep.keys if key in borders[0]]
    (bisected,) = set(sweep.keys) - set(keys)
    sides = set(map(_side, filter(_is_found, borders)))
    label = f"border in {symbol(bisected)}, with {sweep.border_of} {' or '.join(sorted(sides))}"
    rows = [
        {key: row[key] for key in keys}
        | {"status": "complete", "outcome": None, label: row["border"], _BISECTION: row}
        for row in borders
    ]
    return SweepTable(sweep.path, _without(sweep.case, [bisected]), keys, rows), label


def _without(case: Row, keys: list[str]) -> Row:
    """A heading must not give one point's values as those of all."""
    return case | {
        table: {name: value for name, value in given.items() if f"{table}.{name}" not in keys}
        for table, given in case.items()
        if isinstance(given, dict)
    }


def _say_what_else_varies(axes: Axes, title: str, keys: list[str]) -> str:
    """Points that differ in other keys too, as in a Latin hypercube, form no curve."""
    for line in axes.lines if keys else ():
        line.set_linestyle("none")
    return "; ".join(
        filter(None, (title, ", ".join(map(symbol, keys)) + " varying too" * bool(keys)))
    )


def _other_keys_that_vary(sweep: SweepTable, *chosen: str | None) -> list[str]:
    """Those with the most values first."""
    if unknown := [key for key in chosen if key and key not in sweep.keys]:
        raise Unanswerable(f"{unknown[0]} is not swept. Use one of: {', '.join(sweep.keys)}.")
    others = (key for key in sweep.keys if key not in ("seed", *chosen))
    counts = Counter({key: len({str(row[key]) for row in sweep.rows}) for key in others})
    return [key for key, count in counts.most_common() if count > 1]


def _not_tied_to(rows: list[Row], chosen: list[str | None], others: list[str]) -> list[str]:
    """Of the others, those that need a curve or a panel for each value. In a table of points, a key
    may instead move with those before it."""
    free = list(filter(None, chosen))
    for key in others:
        if len(_grouped(rows, [*free, key])) > len(_grouped(rows, free)):
            free.append(key)
    return [key for key in free if key in others]


def _figure_for(sweep: SweepTable, panels: int) -> tuple[Figure, list[Axes]]:
    down = ceil(panels / (across := min(3, panels)))
    figure = headed_figure(_without(sweep.case, sweep.keys), 0.8 + 6.2 * across, 0.3 + 4.3 * down)
    return figure, [figure.add_subplot(down, across, place + 1) for place in range(panels)]


def _as_spelled(typed: str, rows: list[Row]) -> str:
    """The column or the outcome of that name, in any letter case. A parameter needs no prefix."""
    names = {name for row in rows for name in (*row, *_verdicts(row))}
    return hpc.match_key(typed, names)


def _choose_measure(rows: list[Row], asked: str | None) -> str:
    known = list(
        dict.fromkeys(name for row in rows for name, value in row.items() if _is_number(value))
    )
    if asked and asked not in known:
        names = ", ".join([*known, *sorted({name for row in rows for name in _verdicts(row)})])
        raise Unanswerable(
            f"no run has a number or an outcome called {asked}. Use one of: {names}."
        )
    if "polarization_mean" in known and not any(row.get("outcome") == "capture" for row in rows):
        return asked or "polarization_mean"  # All prey are left.
    finals = (name for name in known if name.startswith("final_"))
    return asked or next(
        name for name in (*_USUAL_MEASURES, *finals, "total_prey", "seconds") if name in known
    )


def draw_curves(
    axes: Axes, rows: list[Row], x: str, measure: str, curve_key: str | None = None
) -> Axes:
    """The mean over seeds with its standard error, one curve for each value of `curve_key`.

    A mean over only some runs is biased, as that of the extinctions before an end is, so it is
    marked. Where no run has a value, the curve has a gap.
    """
    rows, partial = _of_one_kind(_with_lengths(rows) if x == SIZE else rows, x), []
    empty: list[Any] = []
    valued = [row for row in rows if _has(row, measure)]
    keys = [curve_key] if curve_key else []
    whole_curves = _grouped(rows, keys)
    for index, label in enumerate(_grouped(valued, keys)):
        groups = list(_grouped(whole_curves[label], [x]).values())
        if _is_number(groups[0][0][x]):
            groups.sort(key=lambda group: group[0][x])
        places = [_place(group[0][x]) for group in groups]
        counts = list(map(len, groups))
        groups = [[row for row in group if _has(row, measure)] for group in groups]
        values, errors = np.transpose(
            [mean([row[measure] for row in group]) if group else (nan, nan) for group in groups]
        )
        style: Any = {"color": COLOURS[index % 7], "marker": _MARKERS[index % 8], "markersize": 3.5}
        axes.errorbar(places, values, errors, label=label, capsize=2, **style)
        for group, count, place, value in zip(groups, counts, places, values, strict=True):
            if not group:
                empty.append(place)
            elif len(group) < count:
                partial.append((place, value))
            for row in group:
                if _BISECTION in row:
                    _draw_bracket(axes, place, row[_BISECTION], style["color"])
    if len(valued) < len(rows):
        each = "bisections" if _BISECTION in rows[0] else "runs"
        label = f"{len(rows) - len(valued)} of {len(rows)} {each} have no\nvalue, and are left out"
        _mark_lacking(axes, partial, empty, label)
    axes.set(xlabel=symbol(x), ylabel=measure.replace("_", " "))
    if _is_number(rows[0][x]):
        axes.set_xscale(_scale(rows, x))
    return axes


def _mark_lacking(axes: Axes, partial: list[Any], empty: list[Any], label: str) -> None:
    """With a ring where some runs have a value, and with a tick on the axis where none has."""
    across, up = zip(*partial, strict=True) if partial else ((), ())
    ring = "o" if partial else " "
    axes.plot(across, up, ring, color="0.3", fillstyle="none", markersize=11, label=label)
    if empty:
        style: Any = {"color": "0.3", "markersize": 14, "transform": axes.get_xaxis_transform()}
        axes.plot(empty, [0.02] * len(empty), "|", label="no value here", **style)


def _draw_bracket(axes: Axes, place: Any, found: Row, colour: str) -> None:
    ends, said = (found["inside"], found["outside"]), axes.get_legend_handles_labels()[1]
    labels = [text * (text not in said) for text in ("last bracket", "in doubt: see borders.csv")]
    axes.vlines(place, *ends, color=colour, alpha=0.2, linewidth=7, label=labels[0])
    if found["message"]:
        axes.plot([place], [found["border"]], "x", color="0.3", markersize=8, label=labels[1])


def draw_phases(axes: Axes, sweep: SweepTable, rows: list[Row], x: str, y: str) -> Axes:
    """Each point's most common outcome over seeds, smaller where they disagree, and the theory."""
    if SIZE in (x, y) and "spacing" in sweep.case["domain"]:
        rows = _with_lengths(rows)
    rows = _of_one_kind(_of_one_kind(rows, x), y)
    names = sorted({_outcome(row) for row in (*sweep.rows, *rows)})
    if any(row.get("regime") == _outcome(row).partition(",")[0] for row in rows):
        names = list(dict.fromkeys([*_REGIMES, *sorted(map(_outcome, rows))]))
    votes = [
        (group[0], *Counter(map(_outcome, group)).most_common(1)[0], len(group))
        for group in _grouped(rows, [x, y]).values()
    ]
    full = np.clip(12_000 / len(votes), 8, 90)
    for index, name in enumerate(names):
        if won := [
            (_place(row[x]), _place(row[y]), full * count / total)
            for row, outcome, count, total in votes
            if outcome == name
        ]:
            across, up, sizes = zip(*won, strict=True)
            axes.scatter(across, up, sizes, label=name, zorder=3, **_marking(name, index))
    axes.set(xlabel=symbol(x), ylabel=symbol(y))
    if _is_number(rows[0][x]) and _is_number(rows[0][y]):
        axes.set(xscale=_scale(rows, x), yscale=_scale(rows, y))
        axes.use_sticky_edges = False  # or the theory's lines would cut the outer markers in half
        draw_borders(axes, sweep, rows, x, y)
    return axes


def _with_lengths(rows: list[Row]) -> list[Row]:
    lengths = lengths_in_x([row[SIZE] for row in rows])
    return [row | {SIZE: length} for row, length in zip(rows, lengths, strict=True)]


def _marking(name: str, index: int) -> dict[str, Any]:
    """A regime has the same colour in every figure, and is hollow where a species is gone."""
    regime, _, survivors = name.partition(",")
    colour = _REGIMES.get(regime, COLOURS[index % 8])
    filling = "none" if survivors and regime in _REGIMES else colour
    return {"marker": _MARKERS[index % 8], "edgecolors": colour, "facecolors": filling}


def _of_one_kind(rows: list[Row], key: str) -> list[Row]:
    """Numbers that share an axis with formulas or maps become words too."""
    if all(_is_number(row[key]) for row in rows):
        return rows
    return [row | {key: f"{row[key]:.10g}"} if _is_number(row[key]) else row for row in rows]


def _grouped(rows: Iterable[Row], keys: Sequence[str]) -> dict[str, list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[_label(row, keys)].append(row)
    return groups


def _label(row: Row, keys: Sequence[str]) -> str:
    values = {key: format(row[key], ".10g" if _is_number(row[key]) else "") for key in keys}
    return ", ".join(f"{symbol(key)} = {value}" for key, value in values.items())


def _has(row: Row, measure: str) -> bool:
    """What a diverged run measured is no result."""
    is_about_the_run = measure in ("time", "seconds")
    return _is_number(row.get(measure)) and (is_about_the_run or row.get("status") != "diverged")


def _regime(row: Row, species: Iterable[str]) -> str:
    """With the survivors, if some are gone. An old run has only its outcome."""
    regime, survivors = row.get("regime") or row["outcome"], row.get("survivors")
    is_partial = survivors and survivors != "+".join(species) and regime != "transient"
    return f"{regime}, only {survivors}" if is_partial else regime


def _verdicts(row: Row) -> list[str]:
    return [name for name in (row["outcome"], row.get("regime")) if name]


def _outcome(row: Row) -> str:
    return str((row["outcome"] or "none") if row["status"] == "complete" else row["status"])


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _place(value: Any) -> Any:
    if isinstance(value, dict):  # On one line, a map's keys would run into the next label.
        value = "\n".join(f"{key} = {entry}" for key, entry in value.items())
    return value if _is_number(value) else str(value).replace("$", r"\$")


def _scale(rows: list[Row], key: str) -> str:
    """Logarithmic if the values are spaced more evenly that way, over a factor of 20 or more."""
    values = np.unique([row[key] for row in rows])
    if len(values) < 3 or values[0] <= 0 or values[-1] < 20 * values[0]:
        return "linear"
    linear, log = (
        np.std(gaps) / np.mean(gaps) for gaps in (np.diff(values), np.diff(np.log(values)))
    )
    return "log" if log < linear else "linear"

"""Applies a user's `limits` and `cmap` to a figure that has been drawn.

Drawing code tags whatever shows a density with the species' name. `restyled` finds those tags, so
that no figure has to pass the two options down to its panels.
"""

from collections.abc import Iterator, Mapping
from math import isfinite
from typing import Any, TypeVar

from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import Colormap

import hpc
from postprocess.errors import Unanswerable

Drawn = TypeVar("Drawn", bound=Artist)

_MARK = "density of "


def tag_as_density(artist: Artist, field: str) -> None:
    """Tags an image whose colours show this field, or axes whose height does."""
    artist.set_label(_MARK + field) if isinstance(artist, Axes) else artist.set_gid(_MARK + field)


def restyled(drawn: Drawn, limits: Any = None, cmap: Any = None) -> Drawn:
    """Sets the limits and colour maps in a figure or axes, and returns that. Each option is one
    value for all species, or a dictionary by species in which "" stands for all others."""
    if not (limits is None or isinstance(limits, Mapping)):
        limits = {"": limits}
    if not (cmap is None or isinstance(cmap, Mapping)):
        cmap = {"": cmap}
    marks = ((artist, artist.get_gid() or str(artist.get_label())) for artist in drawn.findobj())
    shown = {artist: mark.removeprefix(_MARK) for artist, mark in marks if mark.startswith(_MARK)}
    for artist, ends in _choices(shown, limits, "limits"):
        artist.set(**{"ylim" if isinstance(artist, Axes) else "clim": _ends(ends)})
    coloured = {artist: field for artist, field in shown.items() if not isinstance(artist, Axes)}
    for artist, colours in _choices(coloured, cmap, "cmap"):
        outside = artist.get_cmap().get_bad()
        artist.set_cmap(_colour_map(colours).with_extremes(bad=outside))
    return drawn


def _colour_map(colours: str | Colormap) -> Colormap:
    if not isinstance(colours, Colormap):
        known = list(colormaps)
        if (name := hpc.match_name(colours, known)) not in known:
            advice = hpc.suggest(str(colours), known, "colour maps")
            raise Unanswerable(f"there is no colour map {colours}. {advice}")
        return colormaps[name]
    return colours


def _choices(
    shown: dict[Artist, str], by_species: Mapping[str, Any] | None, what: str
) -> Iterator[tuple[Any, Any]]:
    """Each tagged artist, with the choice for its species. A species that is not shown is
    refused."""
    if not by_species:
        return
    if not (fields := list(dict.fromkeys(shown.values()))):
        raise Unanswerable(f"this figure has no scale of densities for {hpc.option(what)} to fix.")
    chosen = {hpc.match_name(name, fields): choice for name, choice in by_species.items()}
    for name in chosen.keys() - {"", *fields}:
        raise Unanswerable(f"the figure shows no {name}. {hpc.suggest(name, fields, 'species')}")
    for artist, field in shown.items():
        if (choice := chosen.get(field, chosen.get(""))) is not None:
            yield artist, choice


def _ends(given: Any) -> tuple[float, float]:
    try:
        low, high = map(float, given)
    except (TypeError, ValueError):
        low = high = 0.0
    if not (low < high and isfinite(high - low)):
        raise Unanswerable(f"{hpc.option('limits', given)} needs the low value and then the high.")
    return low, high

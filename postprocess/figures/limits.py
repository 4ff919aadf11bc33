"""Fixes the scales on which a figure shows densities."""

from collections.abc import Mapping

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import hpc
from postprocess.errors import Unanswerable

Limits = Mapping[str, tuple[float, float]]  # by species, or under "" for all others

_MARK = "density of "


def shows_density(artist: Artist, field: str) -> None:
    """By its colours; or if it is axes, by their height."""
    artist.set_label(_MARK + field) if isinstance(artist, Axes) else artist.set_gid(_MARK + field)


def apply_limits(figure: Figure, limits: Limits | None) -> Figure:
    if not limits:
        return figure
    marks = ((artist, artist.get_gid() or str(artist.get_label())) for artist in figure.findobj())
    shown = {artist: mark.removeprefix(_MARK) for artist, mark in marks if mark.startswith(_MARK)}
    if not (fields := list(dict.fromkeys(shown.values()))):
        raise Unanswerable("this figure has no scale of densities for --limits to fix.")
    limits = {hpc.match_name(name, fields): ends for name, ends in limits.items()}
    for name in limits.keys() - {"", *fields}:
        raise Unanswerable(f"the figure shows no {name}. {hpc.suggest(name, fields, 'species')}")
    for artist, field in shown.items():
        if ends := limits.get(field, limits.get("")):
            artist.set(**{"ylim" if isinstance(artist, Axes) else "clim": ends})
    return figure

"""Makes a map of a netCDF, HDF5 or xarray variable: which way round it is, and where it lies."""

import re
from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from xarray import Variable

from hpc.errors import InputError
from hpc.inputs.maps.georeference import Axis, Georeference
from hpc.inputs.maps.grid_mapping import system_of
from hpc.inputs.maps.layers import Label, layer_of
from hpc.inputs.maps.packing import decoder
from hpc.inputs.maps.source import Source, Window, as_plane
from hpc.inputs.maps.tiles import Tiles
from hpc.inputs.maps.variables import UNNAMED, Stored, Variables, direction_of, text, whole

_PLACES = re.compile(r"^(x|nav_)?(lat|long?)(itude)?(_| )|degrees?_(north|east)")
_NO_PLACE = re.compile(r"time|band|depth|lev(el)?|layer|year|month|[tz]", re.IGNORECASE)
_LEAST_TILE = 256


def source_of(
    stored: Stored,
    sel: Mapping[str, Label] | None,
    band: int | None,
    source: str,
    any_layer: bool = False,
) -> Source:
    """`sel` and `band` choose a layer, unless any will do. `source` names the file in messages."""
    variable = stored.variable
    if variable.dtype.kind not in "biuf":
        raise InputError(f"{source} has type {variable.dtype}. Save real numbers.")
    if not (variable.ndim and variable.size):
        raise InputError(f"{source} has shape {variable.shape}, and so no cells.")
    with closing(stored):
        plane = _plane(stored, sel or {}, source)
        further = [str(name) for name in variable.dims if name not in plane]
        layer = (
            dict.fromkeys(further, 0)
            if any_layer
            else layer_of(stored, further, sel or {}, band, source)
        )
        place, descending = _georeference(stored, plane, source)
    shape, decode = tuple(variable.sizes[name] for name in plane), decoder(variable)

    def read(window: Window) -> NDArray:
        spans = dict(zip(plane, window[-len(plane) :], strict=True))
        with closing(stored):  # Pages once read do not stay in memory, nor a lock on the file.
            part = variable.isel(layer | spans).compute()
        return np.atleast_2d(decode(part.transpose(*plane).to_numpy()))

    is_unsure = len(shape) == 2 and shape[0] > 1 and place.y.first is None
    found, encoding = Source(shape, read, place, "south" if is_unsure else None), variable.encoding
    if any(map(encoding.get, ("zlib", "compression", "zstd"))) and encoding.get("chunksizes"):
        chunk = dict(zip(variable.dims, encoding["chunksizes"], strict=True))
        tile = as_plane(tuple(max(chunk[name], _LEAST_TILE) for name in plane))
        found = found._replace(read=Tiles(found.plane, tile, read).read)
    return found.flipped("y" in descending, "x" in descending)


def _plane(stored: Stored, sel: Mapping[str, Label], source: str) -> list[str]:
    """The map's own dimensions, y first. Where nothing tells, they are the last two."""
    sizes = {str(name): size for name, size in stored.variable.sizes.items()}
    directions = {name: _direction(stored, name) for name in sizes}
    chosen = set(map(str.lower, sel))

    def claim(name: str) -> tuple[bool, ...]:
        """To be x or y."""
        is_free = name.lower() not in chosen and not _NO_PLACE.fullmatch(name)
        return bool(directions[name]), sizes[name] > 1, is_free

    best = sorted(sizes, key=claim)[-2:]
    plane = [name for name in sizes if name in best]
    known = [directions[name] for name in sizes if directions[name] and sizes[name] > 1]
    if len(set(known)) < len(known) or len(sizes) < stored.variable.ndim:
        raise InputError(
            f"{source} has the dimensions {stored.variable.dims}, where a map has one x and one y."
        )
    # A transect may have layers too.
    plane = [name for name in plane if directions[name] or name.lower() not in chosen] or plane
    return plane[::-1] if directions[plane[0]] == "x" or directions[plane[-1]] == "y" else plane


def _along(stored: Stored, dimension: str) -> Variables:
    """The lists of numbers that run along it. In plain HDF5, only a length may tie them to it."""
    return {
        name: each
        for name, each in stored.others.items()
        if each.shape == (stored.variable.sizes[dimension],) and each.dtype.kind in "iuf"
        if each.dims[0] == dimension or UNNAMED in (dimension[:4], str(each.dims[0])[:4])
    }


def _direction(stored: Stored, dimension: str) -> str | None:
    along = _along(stored, dimension)
    others = {direction_of(*each) for each in along.items()} - {None}
    is_tied = not dimension.startswith(UNNAMED) or len(set(stored.variable.shape)) > 1
    own = direction_of(dimension, along.get(dimension))
    return own or (others.pop() if len(others) == 1 and is_tied else None)


def _coordinate(stored: Stored, dimension: str, direction: str) -> str | None:
    """Its name. A dimension such as "row" may only count the cells, with latitudes beside it."""
    if stored.variable.sizes[dimension] == 1 and not _direction(stored, dimension):
        return None  # The one value of a time or a band is no place.
    along = _along(stored, dimension)
    own = [dimension] * (dimension in along)
    fitting = [name for name in (*own, *along) if direction_of(name, along[name]) == direction]
    return next(iter(fitting + own), None)


def _georeference(stored: Stored, plane: list[str], source: str) -> tuple[Georeference, list[str]]:
    """Also which of x and y are stored from high to low."""
    variable, axes, names, descending = stored.variable, {}, {}, []
    for dimension, direction in zip(plane, "yx"[-len(plane) :], strict=True):
        axes[direction] = Axis(variable.sizes[dimension])
        if name := _coordinate(stored, dimension, direction):
            names[direction] = name
            axes[direction], descends = _axis(name, stored.others[name], source)
            descending += [direction] * descends
    place = system_of(stored, names, Georeference(axes["x"], axes.get("y", Axis())), source)
    doubts = []
    if place.y.cells > 1:
        rows, columns = plane
        is_bare = not names and all(name.startswith(UNNAMED) for name in plane)
        is_told = is_bare or any(_direction(stored, name) for name in plane)
        if place.x.cells == place.y.cells and not is_told:
            doubts.append(
                f"does not say which dimension is x. Taking {rows} as y and {columns} as x; name "
                "them y and x to be sure."
            )
        if "y" not in names and (text(variable, "grid_mapping") or text(variable, "coordinates")):
            doubts.append(
                f"has no coordinates along {rows}. Taking its first row as the southernmost; "
                "add them to be sure."
            )
    is_curved = not (names and (place.crs or place.metres)) and any(
        each.ndim > 1
        and set(each.dims[-2:]) <= set(variable.dims)
        and _PLACES.search(f"{name} {text(each, 'units')}".lower())
        for name, each in stored.others.items()
    )
    return replace(place, doubts=tuple(doubts), is_curved=is_curved), descending


def _axis(name: str, coordinate: Variable, source: str) -> tuple[Axis, bool]:
    """Also whether it is stored from high to low."""
    centres = whole(name, coordinate).to_numpy()
    if {"scale_factor", "add_offset"} & coordinate.attrs.keys():
        centres = decoder(coordinate)(centres)
    descends = bool(centres[0] > centres[-1])
    if (axis := Axis.through(centres[::-1] if descends else centres)) is None:
        steps = np.diff(centres.astype(float))
        raise InputError(
            f"{source} is not evenly spaced: {name} has steps from "
            f"{min(steps, default=np.nan):g} to {max(steps, default=np.nan):g}. Resample it to "
            "square cells of one size."
        )
    return axis, descends

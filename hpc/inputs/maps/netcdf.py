"""Finds a map among netCDF or HDF5 variables, which way round it is stored, and where it lies."""

import re
from collections.abc import Iterator
from math import cos, radians

import numpy as np
from numpy.typing import NDArray

from hpc.errors import InputError
from hpc.inputs.maps.crs import WGS_84, crs_of_grid_mapping
from hpc.inputs.maps.georeference import Axis, Georeference
from hpc.inputs.maps.packing import Packing
from hpc.inputs.maps.source import Source, Window
from hpc.inputs.maps.tiles import Tiles
from hpc.inputs.maps.variables import Dimension, Variable, Variables

# Any of these, as a variable's axis, standard_name, units or name.
_DIRECTIONS = {
    "x": re.compile(
        r"n?x|x[ct]|x_?(dim|coords?|axis)|x_\w+|r?lon|long|(grid_)?longitude|east(ings?)?"
        r"|west_east|projection_x_\w+|degrees?_?e(ast)?"
    ),
    "y": re.compile(
        r"n?y|y[ct]|y_?(dim|coords?|axis)|y_\w+|r?lat|(grid_)?latitude|north(ings?)?"
        r"|south_north|projection_y_\w+|degrees?_?n(orth)?"
    ),
}
_NAMING_OTHERS = ("bounds", "climatology", "coordinates", "grid_mapping", "ancillary_variables")
_WKT = ("crs_wkt", "spatial_ref", "esri_pe_string", "proj4", "proj4string")
_PLACES = re.compile(r"^(x|nav_)?(lat|long?)(itude)?(_| )|degrees?_(north|east)")
_LEAST_TILE = 256
_METRES = {"m": 1, "meter": 1, "metre": 1, "km": 1000, "kilometer": 1000, "kilometre": 1000}


def find_variable(variables: Variables, wanted: str | None, source: str) -> Variable:
    """The one that is named, or else the only one that is not there to describe another."""
    found = {path: each for path, each in variables.items() if each.shape and not each.is_dimension}
    if wanted and wanted.strip("/") in found:
        return found[wanted.strip("/")]
    describing = {
        word.rpartition("/")[2]
        for each in variables.values()
        for attribute in _NAMING_OTHERS
        for word in each.text(attribute).split()
    }
    maps = [
        path
        for path, each in found.items()
        if each.name not in describing
        and not each.name.endswith(("_bnds", "_bounds"))
        and not (len(each.shape) == 1 and (each.shape == (1,) or _direction(each)))
    ] or list(found)
    if wanted or len(maps) != 1:
        raise InputError(f'{source} has the datasets {maps[:12]}. Name one with dataset = "...".')
    return found[maps[0]]


def source_of(variables: Variables, variable: Variable, band: int | None, source: str) -> Source:
    """`band` counts layers from 1, along a third dimension. `source` names the file in messages."""
    directions = [_dimension_direction(variables, variable, n) for n in range(len(variable.shape))]
    kept, layer = _plane(variable, directions, band, source)
    axes, coordinates, descending = {}, {}, []
    for index, direction in zip(kept, "yx"[-len(kept) :], strict=True):
        descends = False
        # The one value of a time or a band is no place.
        is_place = directions[index] or variable.shape[index] > 1
        if is_place and (found := _coordinates(variables, variable, index, direction)):
            coordinates[direction] = found
            axes[direction], descends = _axis(found, source)
        descending.append(descends)

    shape, doubts = tuple(variable.shape[index] for index in kept), []
    unit = coordinates["x"].text("units").lower().removesuffix("s") if "x" in coordinates else ""
    crs, is_unsure = _crs(variables, variable, _METRES.get(unit, 1)), False
    is_in_degrees = "y" in axes and _is_latitude(coordinates["y"], axes["y"])
    if len(kept) == 2 and shape[0] > 1:
        names = [dimension.name for dimension in variable.dimensions]
        rows, columns = (names[index] or f"dimension {index}" for index in kept)
        is_named = any(directions[index] for index in kept)
        if not is_named and shape[0] == shape[1] and (any(names) or coordinates):
            doubts.append(
                f"does not say which dimension is x. Taking {rows} as y and {columns} as x; name "
                "them y and x to be sure."
            )
        if "y" not in axes:
            is_unsure = True
            if {"grid_mapping", "coordinates"} & variable.attributes.keys():
                doubts.append(
                    f"has no coordinates along {rows}. Taking its first row as the southernmost; "
                    "add them to be sure."
                )
    georeference = Georeference(
        axes.get("x", Axis(shape[-1])),
        axes.get("y", Axis((1, *shape)[-2])),
        tuple(doubts),
        crs or (WGS_84 if is_in_degrees else None),
        _narrowing(axes["y"]) if is_in_degrees and shape[0] > 1 else None,
        _METRES.get(unit),
        is_curved=not (axes and (crs or unit)) and any(_has_own_places(variables, variable)),
    )
    packing = Packing.of(variable)

    def read(window: Window) -> NDArray:
        where: list[int | slice] = list(layer)
        each = zip(window[-len(kept) :], shape, kept, descending, strict=True)
        for span, length, dimension, descends in each:
            where[dimension] = slice(length - span.stop, length - span.start) if descends else span
        stored = variable.read(tuple(where)).transpose(np.argsort(kept))
        return np.atleast_2d(packing.unpack(np.flip(stored, tuple(np.flatnonzero(descending)))))

    found_source = Source(shape, read, georeference, "south" if is_unsure else None)
    if chunk := variable.compressed_chunk:
        height, width = (1, *(max(chunk[index], _LEAST_TILE) for index in kept))[-2:]
        return found_source._replace(read=Tiles(found_source.plane, (height, width), read).read)
    return found_source


def _plane(
    variable: Variable, directions: list[str | None], band: int | None, source: str
) -> tuple[list[int], list[int]]:
    """The map's dimensions, y first, and the index along each of the others."""
    kept, layer = list(range(len(variable.shape))), [0] * len(variable.shape)
    others_first = sorted(kept, key=lambda index: directions[index] is not None)
    for index in others_first:
        if len(kept) > 2 and variable.shape[index] == 1:
            kept.remove(index)
    layers = 1
    if band and len(kept) == 3:
        kept.remove(third := next(index for index in others_first if index in kept))
        layer[third], layers = band - 1, variable.shape[third]
    known = [directions[index] for index in kept if directions[index]]
    if len(kept) > 2 or len(set(known)) < len(known):
        sizes = zip(variable.dimensions, variable.shape, strict=True)
        listed = (f"{each.name} = {size}" if each.name else str(size) for each, size in sizes)
        raise InputError(
            f"{source} has the dimensions ({', '.join(listed)}), where a map has one x and one y. "
            f"Save a single layer{', or in its own table give band = 1' * (len(kept) == 3)}."
        )
    if band and band > layers:
        raise InputError(f"{source} has {layers} layer(s), and so no band {band}.")
    if directions[kept[0]] == "x" or directions[kept[-1]] == "y":
        kept.reverse()
    return kept, layer


def _direction_named(*clues: str) -> str | None:
    for clue in clues:
        for direction, pattern in _DIRECTIONS.items():
            if pattern.fullmatch(clue.lower()):
                return direction
    return None


def _direction(variable: Variable) -> str | None:
    return _direction_named(*map(variable.text, ("axis", "standard_name", "units")), variable.name)


def _near(variables: Variables, variable: Variable) -> Iterator[Variable]:
    """The others in its group, and then those at the root."""
    for group in dict.fromkeys([variable.path.rpartition("/")[0], ""]):
        for path, other in variables.items():
            if path.rpartition("/")[0] == group and other is not variable:
                yield other


def _along(variables: Variables, variable: Variable, index: int) -> Iterator[Variable]:
    """The other lists of numbers that run along one of its dimensions."""
    for other in _near(variables, variable):
        is_list = other.shape == (variable.shape[index],) and other.has_numbers
        is_along = is_list and other.dimensions[0].scale == variable.dimensions[index].scale
        if is_along and not other.is_dimension:
            yield other


def _scale(variables: Variables, dimension: Dimension) -> Variable | None:
    found = variables.get(dimension.scale)
    return found if found and found.is_dimension else None


def _dimension_direction(variables: Variables, variable: Variable, index: int) -> str | None:
    dimension = variable.dimensions[index]
    own = (scale := _scale(variables, dimension)) and _direction(scale)
    # Without a scale only its length ties a list to a dimension, so x and y may both fit.
    others = set(map(_direction, _along(variables, variable, index))) - {None}
    is_telling = len(others) == 1 and (dimension.scale or len(set(variable.shape)) > 1)
    return own or _direction_named(dimension.label) or (others.pop() if is_telling else None)


def _coordinates(
    variables: Variables, variable: Variable, index: int, direction: str
) -> Variable | None:
    scale = _scale(variables, variable.dimensions[index])
    own = scale if scale and scale.shape == (variable.shape[index],) and scale.has_numbers else None
    # A dimension such as "row" may only count the cells, and have its latitudes beside it.
    candidates = (*filter(None, [own]), *_along(variables, variable, index))
    return next((each for each in candidates if _direction(each) == direction), own)


def _axis(coordinates: Variable, source: str) -> tuple[Axis, bool]:
    """Also whether it is stored from high to low."""
    packing, centres = Packing.of(coordinates), coordinates.read((slice(None),))
    if (packing.scale, packing.offset) != (1, 0):
        centres = packing.unpack(centres)
    descends = bool(centres[0] > centres[-1])
    if (axis := Axis.through(centres[::-1] if descends else centres)) is None:
        steps = np.diff(centres.astype(float))
        raise InputError(
            f"{source} is not evenly spaced: {coordinates.name} has steps from "
            f"{min(steps, default=np.nan):g} to {max(steps, default=np.nan):g}. Resample it to "
            "square cells of one size."
        )
    return axis, descends


def _is_latitude(coordinates: Variable, axis: Axis) -> bool:
    if units := coordinates.text("units").lower():
        return units.startswith("degree")
    return coordinates.name.lower() in ("lat", "latitude") and abs(axis.first or 0) <= 90


def _has_own_places(variables: Variables, variable: Variable) -> Iterator[bool]:
    """For each other variable, whether it has the longitude or the latitude of every cell."""
    for other in _near(variables, variable):
        is_plane = len(other.shape) > 1 and set(other.dimensions[-2:]) <= set(variable.dimensions)
        yield is_plane and bool(_PLACES.search(f"{other.name} {other.text('units')}".lower()))


def _crs(variables: Variables, variable: Variable, metres: float) -> str | None:
    """From the grid mapping that it names; or else from a lone one, or its own attributes. A
    false easting is in the coordinates' unit, which has so many metres."""
    named = variable.text("grid_mapping").partition(":")[0].rpartition("/")[2]
    near = list(_near(variables, variable))
    mappings = [each for each in near if each.name == named] or [
        each for each in near if {*_WKT, "grid_mapping_name"} & each.attributes.keys()
    ]
    for each in (*mappings * (len(mappings) == 1), variable):
        if text := next(filter(None, map(each.text, _WKT)), None):
            return text
        plain = {key: each.text(key) or _plain(value) for key, value in each.attributes.items()}
        for key in plain.keys() & {"false_easting", "false_northing"}:
            plain[key] = float(str(plain[key])) * metres
        if text := crs_of_grid_mapping(plain):
            return text
    return None


def _plain(value: object) -> object:
    return np.squeeze(np.asarray(value)).tolist()


def _narrowing(latitudes: Axis) -> str | None:
    lowest = latitudes.first or 0.0
    furthest = max(abs(lowest), abs(lowest + (latitudes.cells - 1) * (latitudes.step or 0.0)))
    if (width := cos(radians(furthest))) > 0.99:
        return None
    return (
        f"is in degrees, so at latitude {furthest:.3g} its cells are only {width:.2f} times as "
        "wide as high. They are taken as square; project the map to keep distances true."
    )

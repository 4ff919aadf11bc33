"""The reference system and the unit that a variable states, by the CF conventions.

pyproj reads a grid mapping, but takes 0 or WGS 84 for whatever it does not find under the name that
it expects. So it is given each parameter under that name, and its result is checked.
"""

import re
from contextlib import suppress
from dataclasses import replace
from math import copysign
from typing import Any

import numpy as np
from xarray import Variable

from hpc.errors import InputError
from hpc.inputs.maps.crs import WGS_84, from_gis, is_in_degrees, metres_in, name_of
from hpc.inputs.maps.georeference import Georeference
from hpc.inputs.maps.variables import Stored, text

# Attributes under which programs write a whole system, in lower case, and the most exact first.
_WHOLE = (
    *("crs_wkt", "spatial_ref", "esri_pe_string", "epsg_code", "epsg", "srid", "crs"),
    *("proj4", "proj4string", "proj4text", "proj4_string", "proj4_params", "proj_params"),
)
_LONGITUDES = (
    "longitude_of_central_meridian",
    "straight_vertical_longitude_from_pole",
    "longitude_of_projection_origin",
)
_SCALES = ("scale_factor_at_central_meridian", "scale_factor_at_projection_origin")
_LATITUDE, _PARALLEL = "latitude_of_projection_origin", "standard_parallel"
_FIGURES = ("earth_radius", "semi_major_axis")
_DEGREES = re.compile(r"(decimal|arc|angular)?[ _]?(deg|°).*", re.IGNORECASE)
_NAME_IT = 'Give its grid mapping the attribute crs_wkt, or epsg_code such as "EPSG:32633"'


def system_of(
    stored: Stored, names: dict[str, str], place: Georeference, source: str
) -> Georeference:
    """The place, with its system and its unit. `names` are those of its coordinates x and y."""
    coordinates = {axis: stored.others[name] for axis, name in names.items()}
    units = {axis: unit for axis, each in coordinates.items() if (unit := text(each, "units"))}
    units = {axis: unit for axis, unit in units.items() if unit != "1"}
    mapping, metres = _mapping(stored, set(names.values()), source), {}
    for axis, unit in units.items():
        if unit.startswith("rad") and mapping.get("grid_mapping_name") == "geostationary":
            metres[axis] = float(mapping["perspective_point_height"])  # It is a satellite's view.
        elif not _DEGREES.fullmatch(unit):
            metres[axis] = metres_in(unit, f"{names[axis]} in {source}")
    along_x, along_y = (metres.get(one) or metres.get(other) for one, other in ("xy", "yx"))
    try:
        crs = _crs(mapping, along_x or 1, along_y or 1)
    except (ValueError, KeyError, TypeError, RuntimeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:200]
        raise InputError(
            f"the grid mapping of {source} is not understood: {cause}. {_NAME_IT}."
        ) from None
    # A line has no cells to be taken as squares.
    clues = f"{names['y']} {text(coordinates['y'], 'standard_name')}" if "y" in names else ""
    is_latitude = re.search(r"(\b|_)r?lat(itude)?\b", clues.lower())
    in_degrees = len(units) > len(metres) or (
        is_latitude and not units and abs(place.y.first or 0) <= 90
    )
    if (metres and (in_degrees or (crs and is_in_degrees(crs)))) or (
        in_degrees and crs and not is_in_degrees(crs)
    ):
        raise InputError(
            f"{source} has coordinates in "
            f"{' and '.join(dict.fromkeys(units.values())) or 'degrees'}, which do not go with "
            f"{name_of(crs) if crs else 'each other'}. Correct their units, or its grid mapping."
        )
    if in_degrees and clues and not crs:
        if re.search(r"\brlat|grid_lat", clues.lower()):
            raise InputError(f"{source} has rotated latitudes, but no grid mapping with the pole.")
        crs = WGS_84
    y = place.y.scaled(along_y / along_x) if along_x and along_y else place.y
    return replace(place, y=y, crs=crs, metres=along_x)


def _mapping(stored: Stored, coordinates: set[str], source: str) -> dict[str, Any]:
    """The attributes of the grid mapping that the variable names. If it names none, those of a lone
    one, or else its own or the file's if they have a system."""
    stated = text(stored.variable, "grid_mapping")
    if not stated:
        others = list(filter(_has_system, map(_plain, stored.others.values())))
        own = _plain(stored.variable), _plain(Variable((), 0, stored.file_attributes))
        if _has_system(own[0]) or len({str(_system_in(each)) for each in others}) < 2:
            return next(filter(_has_system, (own[0], *others, own[1])), {})
        raise InputError(f"{source} has several grid mappings, and its grid_mapping names none.")
    # The extended form lists each with its coordinates: "osgb: x y wgs84: lat lon".
    listed = re.findall(r"(\S+?)\s*:([^:]*)(?:\s|$)", stated)
    fitting = (name for name, its in listed if coordinates <= set(re.split(r"[\s/]", its)))
    if (name := next(fitting, stated)) not in stored.others:
        raise InputError(
            f'{source} has grid_mapping = "{stated}", but no such variable for its coordinates. '
            'Keep that variable with it, as xarray does with decode_coords="all"; or remove the '
            "attribute, if the map has the domain's system."
        )
    mapping = _plain(stored.others[name])
    # rioxarray writes such a variable also for a raster that has no system.
    if not _has_system(mapping) and mapping.keys() != {"geotransform"}:
        raise InputError(f"{source} has a grid mapping {name} that names no system. {_NAME_IT}.")
    return mapping


def _plain(variable: Variable) -> dict[str, Any]:
    """Its attributes as text, numbers and lists. By its digits, a float32 0.9996 stays 0.9996."""
    plain: dict[str, Any] = {}
    for key, value in variable.attrs.items():
        words = text(variable, key) or " ".join(map(str, np.ravel(value)))
        plain[str(key).lower()] = words
        with suppress(ValueError):
            numbers = [float(word) for word in words.replace(",", " ").split()]
            plain[str(key).lower()] = numbers[0] if len(numbers) == 1 else numbers
    return {key: value for key, value in plain.items() if value not in ([], "None")}


def _has_system(attributes: dict[str, Any]) -> bool:
    return bool({*_WHOLE, "grid_mapping_name"} & attributes.keys())


def _system_in(attributes: dict[str, Any]) -> Any:
    """A code, WKT or a PROJ string if there is one, or else all the parameters."""
    found = next(filter(None, map(attributes.get, _WHOLE)), attributes)
    return f"EPSG:{found:.0f}" if isinstance(found, float) else found


def _crs(mapping: dict[str, Any], along_x: float, along_y: float) -> str | None:
    """A false easting and northing are in the units of the coordinates, of so many metres."""
    if not _has_system(mapping):
        return None
    if isinstance(system := _system_in(mapping), str):
        return system
    pyproj, given = from_gis("pyproj", "a map with a grid mapping"), _for_pyproj(mapping)
    for key, metres in (("false_easting", along_x), ("false_northing", along_y)):
        given[key] = float(given.get(key, 0)) * metres
    crs = pyproj.CRS.from_cf(given)
    pyproj.Proj(crs)  # Some faults show only here.
    taken = crs.to_cf()
    for key in taken.keys() & {*_LONGITUDES, *_SCALES, _LATITUDE} - given.keys():
        raise KeyError(key)
    is_scaled = taken.keys() & _SCALES or given["grid_mapping_name"].startswith("lambert_cyl")
    figure = next(filter(None, map(given.get, _FIGURES)), crs.ellipsoid.semi_major_metre)
    datum = str(given.get("horizontal_datum_name", "unknown"))
    is_figured = given.keys() & {*_FIGURES, "reference_ellipsoid_name"}
    for key, is_lost in {
        "scale factor": given.get(_SCALES[0], 1) != 1 and not is_scaled,
        "towgs84": np.any(given.get("towgs84")) and not crs.is_bound,
        "size of the earth": abs(figure - crs.ellipsoid.semi_major_metre) > 1,
        f"datum {datum}": not (is_figured or re.search("84|unknown|undefined", datum.lower()))
        and "1984" in crs.datum.name,
    }.items():
        if is_lost:
            raise ValueError(f"its {key} would be passed over")
    return str(crs.to_wkt())


def _for_pyproj(mapping: dict[str, Any]) -> dict[str, Any]:
    given, kind = dict(mapping), mapping["grid_mapping_name"]
    if kind == "oblique_mercator":
        raise ValueError("the conventions do not say how an oblique Mercator grid is turned")
    for synonyms in (_LONGITUDES, _SCALES):
        for value in [given[key] for key in synonyms if key in given][:1]:
            given = dict.fromkeys(synonyms, value) | given
    if isinstance(parallel := given.get(_PARALLEL), float):
        if given.get(_SCALES[0]) == 1:
            given = {key: value for key, value in given.items() if key not in _SCALES}
        if kind == "polar_stereographic":
            given[_PARALLEL] = copysign(parallel, given.get(_LATITUDE, parallel))
        elif "conic" in kind and (_LATITUDE in given or kind.startswith("albers")):
            given[_PARALLEL] = [parallel, parallel]
    if kind == "geostationary":
        given.setdefault(_LATITUDE, 0.0)
    if "semi_major_axis" in given and not given.keys() & {"semi_minor_axis", "inverse_flattening"}:
        given["inverse_flattening"] = 0.0  # a sphere
    if datum := given.get("horizontal_datum_name"):
        given["horizontal_datum_name"] = str(datum).replace("_", " ")
    return given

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
from hpc.inputs.maps.crs import WGS_84, from_gis, is_in_degrees, metres_in, name_of, parsed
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
_LATITUDES = re.compile(r"(\b|_)r?lat(itude)?\b", re.IGNORECASE)
_ROTATED = re.compile(r"\b(r|grid_)lat", re.IGNORECASE)
_NAME_IT = 'Give its grid mapping the attribute crs_wkt, or epsg_code such as "EPSG:32633"'


def system_of(
    stored: Stored, names: dict[str, str], place: Georeference, source: str
) -> Georeference:
    """The place, with its system and its unit. `names` are those of its coordinates x and y."""
    mapping = _mapping(stored, set(names.values()), source)
    stated = {axis: text(stored.others[name], "units") for axis, name in names.items()}
    units = {axis: unit for axis, unit in stated.items() if unit not in ("", "1")}
    metres = {}
    for axis, unit in units.items():
        if unit.startswith("rad") and mapping.get("grid_mapping_name") == "geostationary":
            metres[axis] = float(mapping["perspective_point_height"])  # It is a satellite's view.
        elif not _DEGREES.fullmatch(unit):
            metres[axis] = metres_in(unit, f"{names[axis]} in {source}")
    along_x, along_y = metres.get("x", metres.get("y")), metres.get("y", metres.get("x"))
    try:
        crs = _crs(mapping, along_x or 1, along_y or 1)
    except (ValueError, KeyError, TypeError, RuntimeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:200]
        raise InputError(
            f"the grid mapping of {source} is not understood: {cause}. {_NAME_IT}."
        ) from None

    y = names.get("y")  # A line has none, and no cells that would be taken as squares.
    called = f"{y} {text(stored.others[y], 'standard_name')}" if y else ""
    has_latitudes = _LATITUDES.search(called) and abs(place.y.first or 0) <= 90
    has_angles = len(units) > len(metres) if units else bool(has_latitudes)
    if crs:
        parsed(crs, source)
    against_crs = crs and (metres or has_angles) and has_angles != is_in_degrees(crs)
    if against_crs or (metres and has_angles):
        raise InputError(
            f"{source} has coordinates in {' and '.join(sorted({*units.values()})) or 'degrees'}, "
            f"which do not go with {name_of(crs) if crs else 'each other'}. Correct their units, "
            "or its grid mapping."
        )
    if has_angles and _ROTATED.search(called) and not (crs and parsed(crs).is_derived):
        raise InputError(f"{source} has rotated latitudes, but no grid mapping with the pole.")
    return replace(
        place,
        y=place.y.scaled(along_y / along_x) if along_x and along_y else place.y,
        crs=crs or (WGS_84 if has_angles and y else None),
        metres=along_x,
    )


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
        items = value if isinstance(value, list | tuple) else getattr(value, "flat", [value])
        words = text(variable, key) or " ".join(map(str, items))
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
    _require_all_taken(given, crs)
    return str(crs.to_wkt())


def _require_all_taken(given: dict[str, Any], crs: Any) -> None:
    """Raises KeyError for a parameter that pyproj made up, and ValueError for one that it lost."""
    taken = crs.to_cf().keys()
    if made_up := taken & {*_LONGITUDES, *_SCALES, _LATITUDE} - given.keys():
        raise KeyError(min(made_up))
    # For the cylinder, it turns a scale into a parallel.
    has_scale = taken & _SCALES or given["grid_mapping_name"].startswith("lambert_cylindrical")
    radius = next(filter(None, map(given.get, _FIGURES)), crs.ellipsoid.semi_major_metre)
    datum = given.get("horizontal_datum_name", "unknown")
    has_figure = given.keys() & {*_FIGURES, "reference_ellipsoid_name"}
    names_another = not (has_figure or re.search("84|unknown|undefined", datum.lower()))
    lost = {
        "scale factor": given.get(_SCALES[0], 1) != 1 and not has_scale,
        "towgs84": np.any(given.get("towgs84")) and not crs.is_bound,
        "size of the earth": abs(radius - crs.ellipsoid.semi_major_metre) > 1,
        f"datum {datum}": names_another and "1984" in crs.datum.name,
    }
    if name := next(filter(lost.get, lost), None):
        raise ValueError(f"its {name} would be passed over")


def _for_pyproj(mapping: dict[str, Any]) -> dict[str, Any]:
    given, kind = dict(mapping), mapping["grid_mapping_name"]
    if kind == "oblique_mercator":
        raise ValueError("the conventions do not say how an oblique Mercator grid is turned")
    for synonyms in (_LONGITUDES, _SCALES):
        if stated := [key for key in synonyms if key in given]:
            given = dict.fromkeys(synonyms, given[stated[0]]) | given
    if isinstance(parallel := given.get(_PARALLEL), float):
        if given.get(_SCALES[0]) == 1:  # It would win over the parallel.
            given = {key: value for key, value in given.items() if key not in _SCALES}
        if kind == "polar_stereographic":  # pyproj takes the pole from the parallel's sign.
            given[_PARALLEL] = copysign(parallel, given.get(_LATITUDE, parallel))
        elif "conic" in kind and (_LATITUDE in given or kind.startswith("albers")):
            given[_PARALLEL] = [parallel, parallel]  # It would add 0, or lose the origin.
    if kind == "geostationary":
        given.setdefault(_LATITUDE, 0.0)
    if "semi_major_axis" in given and not given.keys() & {"semi_minor_axis", "inverse_flattening"}:
        given["inverse_flattening"] = 0.0  # a sphere
    if datum := given.get("horizontal_datum_name"):
        given["horizontal_datum_name"] = str(datum).replace("_", " ")
    return given

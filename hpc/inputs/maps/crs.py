"""Coordinate reference systems. Each is kept as text: an authority's code, or WKT."""

import re
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from hpc.errors import InputError
from hpc.inputs.text import read_text

WGS_84 = "EPSG:4326"
PROJECT_IT = (
    'Name a projected system in domain.crs, such as the UTM zone "EPSG:32633", and the size of a '
    "cell in its unit in domain.spacing"
)

_SAME_PLACE = 0.01  # of a cell
_TRUE_SCALE = 0.05  # National systems stay well within this.
_METRIC = {"m": 1.0, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "µm": 1e-6, "μm": 1e-6}
_METRIC |= {"metre": 1.0, "kilometre": 1e3, "micrometre": 1e-6, "micron": 1e-6}

Bounds = tuple[float, float, float, float]  # west, south, east, north


def from_gis(module: str, purpose: str) -> Any:
    """A module of one of the libraries in the extra `gis`."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"{purpose} needs {module.partition('.')[0]}, which comes with herdsim's extra gis. "
            "Install it with pip install '.[gis]' in herdsim's folder."
        ) from None


@cache
def parsed(crs: str, user: str = "the case") -> Any:
    pyproj = from_gis("pyproj", f"the coordinate reference system of {user}")
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise InputError(
            f"{user} has the coordinate reference system {crs[:80]!r}, which is unknown. Give a "
            'code such as "EPSG:32633", a PROJ string or WKT.'
        ) from None


def name_of(crs: str) -> str:
    """Short enough for a message."""
    named = re.match(r'\s*\w+\["([^"]+)"', crs)
    return named[1] if named else crs[:80]


def is_in_degrees(crs: str) -> bool:
    return crs == WGS_84 or bool(parsed(crs).is_geographic)


def unit_size(crs: str) -> float:
    """In metres or radians."""
    return float(parsed(crs).axis_info[0].unit_conversion_factor)


def metres_in(unit: str, user: str) -> float:
    """Of a length as the CF conventions write it, such as "km", "US_survey_feet" or "100 km"."""
    found = re.fullmatch(r"(\d[\d.]*(?:[eE][-+]?\d+)?)?[ *]*(.*)", unit, re.DOTALL)
    assert found
    name = _spelt(found[2])
    if not (metres := _METRIC.get(name)):
        pyproj = from_gis("pyproj", f'the unit "{unit}" of {user}')
        for each in pyproj.get_units_map(category="linear").values():
            if name in (_spelt(each.name), _spelt(each.proj_short_name or each.name)):
                metres = each.conv_factor
    if not (metres and (count := float(found[1] or 1))) or found[2] == "Mm":
        raise InputError(
            f'{user} has the unit "{unit}", which herdsim does not know as a length. Give it units '
            'such as "m", "100 km" or "ft"; or none, if it has the domain\'s.'
        )
    return count * metres


def _spelt(unit: str) -> str:
    """One spelling for all those of a unit."""
    name = re.sub(r"[ _-]|^(international|statute)", "", unit.lower()).replace("feet", "foot")
    return re.sub(r"(?<=..)s$", "", name).replace("meter", "metre")


def could_be_degrees(bounds: Bounds) -> bool:
    west, south, east, north = bounds
    return max(-west, east - 180) <= 180.5 and max(-south, north) <= 90.5


def looks_like_degrees(bounds: Bounds) -> bool:
    """Unlike a shape that was drawn on paper, it is small beside its distance from (0, 0)."""
    west, south, east, north = bounds
    away = max(west, -east, south, -north)
    return could_be_degrees(bounds) and away > 2 * max(east - west, north - south)


def crs_beside(path: Path) -> str | None:
    """From the .prj file that goes with a text file."""
    for sidecar in map(path.with_suffix, (".prj", ".PRJ")):
        if sidecar.is_file():
            return read_text(sidecar, 100_000).strip() or None
    return None


def grid_mapping(crs: str) -> dict[str, Any]:
    """The attributes by which the CF conventions, and GDAL, know it."""
    attributes = parsed(crs).to_cf()
    return dict(attributes) | {"spatial_ref": attributes["crs_wkt"]}


def unit_of(crs: str) -> str:
    """Of length, as the CF conventions write it."""
    metres = unit_size(crs)
    return {1: "m", 1000: "km", 0.3048: "ft"}.get(metres, f"{metres:.12g} m")


@cache
def transformer(source: str, target: str) -> Any:
    """It takes and gives x before y, and longitude before latitude."""
    pyproj = from_gis("pyproj", "a map in another coordinate reference system")
    try:
        return pyproj.Transformer.from_crs(parsed(source), parsed(target), always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(f"there is no way from {name_of(source)} to {name_of(target)}.") from None


def meet(one: Bounds, other: Bounds, crs: str | None) -> bool:
    """Whether two rectangles in that system overlap."""
    turns = (0, 360, -360) if crs and is_in_degrees(crs) else (0,)
    meet_in_x = any(one[0] + turn < other[2] and other[0] < one[2] + turn for turn in turns)
    return meet_in_x and one[1] < other[3] and other[1] < one[3]


def agree(one: str | None, other: str | None, bounds: Bounds, cell: float) -> bool:
    """Whether both put these corners in the same places. Programs spell one system differently."""
    if not (one and other) or one == other:
        return True
    corners = np.array([bounds[0::2] * 2, np.repeat(bounds[1::2], 2)])
    moved = np.array(transformer(one, other).transform(*corners))
    return bool(abs(moved - corners).max() <= _SAME_PLACE * cell)


def check_domains_crs(crs: str, bounds: Bounds) -> list[str]:
    """Refuses one that has no lengths, and warns of one whose lengths are not the ground's."""
    if is_in_degrees(crs):
        raise InputError(
            f"domain.crs is {name_of(crs)}, which is in degrees, so cells would not be squares of "
            f"one size. {PROJECT_IT}."
        )
    if not (system := parsed(crs)).is_projected:
        return []
    projection = import_module("pyproj").Proj(system)
    x, y = np.linspace(bounds[:2], bounds[2:], 9).T
    places = projection(*np.meshgrid(x, y), inverse=True)
    factors = projection.get_factors(*places)
    scales = np.ravel([factors.tissot_semimajor, factors.tissot_semiminor])
    scales = np.where(np.isfinite(scales), scales, 1)  # A world map's corners are off the Earth.
    if abs((worst := scales[abs(scales - 1).argmax()]) - 1) <= _TRUE_SCALE:
        return []
    return [
        f"in {name_of(crs)}, lengths here are up to {worst:.3g} times those on the ground, and "
        "herdsim takes them as they are. A local system in domain.crs, such as a UTM zone, keeps "
        "them true."
    ]

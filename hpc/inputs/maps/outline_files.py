"""Reads an outline from a shapefile, a GeoPackage, GeoJSON or a table of vertices.

pyogrio lets GDAL choose any driver, and some of those follow links to other files and to servers.
So it is given only a file that begins as a shapefile does, or one with its driver's name in front.
GDAL does not get GeoJSON at all: it fetches a reference system that is a link, takes an unknown one
for longitude and latitude, and drops a ring with a faulty number in silence. shapely does none of
that.
"""

import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from hpc.errors import InputError
from hpc.inputs.maps.crs import WGS_84, crs_beside, from_gis, parsed
from hpc.inputs.maps.outlines import Outline, parts_of, shapely
from hpc.inputs.messages import choose_dataset
from hpc.inputs.tables.header import column_names, find_header
from hpc.inputs.tables.rows import read_head
from hpc.inputs.tables.table import read_table
from hpc.inputs.tables.workbook import is_workbook
from hpc.inputs.text import read_text

_COLUMNS = (
    ("x", "y"),
    ("easting", "northing"),
    ("east", "north"),
    ("point_x", "point_y"),
    ("longitude", "latitude"),
    ("lon", "lat"),
    ("long", "lat"),
    ("lng", "lat"),
)
_MOST_BYTES = 200_000_000  # of GeoJSON
SHAPEFILE, GEOPACKAGE = b"\0\0\x27\x0a", b"SQLite"  # their first bytes


def is_outline(path: Path, head: list[str]) -> bool:
    """For a file of text, or a workbook."""
    return _is_json(path, head) or bool(_columns(path, head))


def read_outline(path: Path, layer: str | None, source: str) -> Outline:
    with path.open("rb") as file:
        header = file.read(28)
    if header.startswith(GEOPACKAGE):
        return _read_geopackage(path, layer, source)
    if layer:
        raise InputError(f"{source} is a single map, so it has no dataset to choose. Remove that.")
    if header.startswith(SHAPEFILE):
        return _read_shapefile(path, 2 * int.from_bytes(header[24:]), source)
    if header.startswith(b"PK") and not is_workbook(path):
        raise InputError(f"{source} is a zip file. Unpack it.")
    if _is_json(path, head := read_head(path)):
        return _read_geojson(path, source)
    return _read_vertices(path, _columns(path, head) or _COLUMNS[0], source)


def _read_layer(address: str, source: str, **chosen: str) -> tuple[Any, str | None, str]:
    """Its geometries, its reference system, and what GDAL had to say."""
    pyogrio = from_gis("pyogrio", f"{source}, an outline,")
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        facts, _, shapes, _ = pyogrio.raw.read(address, columns=[], force_2d=True, **chosen)
    return shapes, facts["crs"], " ".join(str(each.message) for each in said)


def _read_shapefile(path: Path, stated_size: int, source: str) -> Outline:
    has_index = any(path.with_suffix(ending).exists() for ending in (".shx", ".SHX"))
    if not (path.suffix.lower() == ".shp" and has_index):
        raise InputError(
            f"{source} is a part of a shapefile, which needs its .shp and its .shx file side by "
            "side. Copy all the files of that name, and give the .shp."
        )
    if path.stat().st_size < stated_size:  # GDAL would take the lost polygons for empty ones.
        raise InputError(f"{source} is cut short. Copy it again.")
    # An address of GDAL's own keeps pyogrio from taking a path for a URL.
    shapes, crs, _ = _read_layer(f"/vsisubfile/0,{path.absolute()}", source)
    # GDAL passes over a .prj that it does not understand.
    return _outline(shapes, crs or crs_beside(path), "shapefile", source)


def _read_geopackage(path: Path, layer: str | None, source: str) -> Outline:
    pyogrio, address = from_gis("pyogrio", f"{source}, an outline,"), f'GPKG:"{path.absolute()}"'
    try:
        with warnings.catch_warnings(action="ignore"):
            layers, why = [name for name, kind in pyogrio.list_layers(address) if kind], ""
    except pyogrio.errors.DataSourceError as error:
        layers, why = [], f" ({error})"
    if not layers:
        raise InputError(
            f"{source} is no GeoPackage with a layer of polygons{why}. If it holds a raster, "
            "convert it: gdal_translate OLD NEW.tif"
        )
    layer = choose_dataset(layer, layers, source)
    with warnings.catch_warnings(action="ignore"):
        column = pyogrio.read_info(address, layer)["geometry_name"]
    shapes, crs, said = _read_layer(address, source, layer=layer, where=f'"{column}" IS NOT NULL')
    if None in shapes:  # GDAL takes a geometry that it cannot decode for a missing one.
        raise InputError(f"{source} has a damaged geometry. Save it again.")
    if not crs and "srs_id" in said:
        raise InputError(f"{source} has a coordinate reference system that is unknown: {said}.")
    return _outline(shapes, None if '["Undefined ' in (crs or "") else crs, "GeoPackage", source)


def _read_geojson(path: Path, source: str) -> Outline:
    text, geometry = read_text(path, _MOST_BYTES), from_gis("shapely.geometry", "an outline")
    try:
        whole = json.loads(text)
        items = [each.get("geometry", each) for each in whole.get("features", [whole])]
        with np.errstate(invalid="ignore"):
            shapes = [geometry.shape(item).wkb for item in items if item]
    except (
        *(ValueError, KeyError, TypeError, IndexError, AttributeError, RecursionError),
        shapely().errors.ShapelyError,
    ) as error:
        reason = f"it has no {error}" if isinstance(error, KeyError) else str(error).rstrip(". ")
        raise InputError(f"{source} is not valid GeoJSON: {reason}.") from None
    match crs := whole.get("crs"):
        case {"properties": {"name": str(name)}}:
            crs = name
    return _outline(shapes, crs and str(crs), "GeoJSON", source)


def _outline(binaries: Any, crs: str | None, format: str, source: str) -> Outline:
    """From geometries as WKB. A line that closes counts as a polygon."""
    shapes, others = [], set()
    try:
        with np.errstate(invalid="ignore"):
            parts = shapely().force_2d(parts_of(shapely().from_wkb(binaries, on_invalid="fix")))
        if crs and ":" in crs[:5]:  # A code is spelled as in a case.
            crs = ":".join(parsed(crs).to_authority(min_confidence=100) or [crs])
        elif crs:
            parsed(crs)
    except (InputError, shapely().errors.ShapelyError) as error:
        raise InputError(f"cannot read {source}: {error}") from None
    if not np.isfinite(shapely().get_coordinates(parts)).all():
        raise InputError(f"{source} has a vertex that is not finite.")
    for part in parts:
        is_ring = part.geom_type == "LineString" and part.is_closed and len(part.coords) > 3
        if is_ring or part.geom_type == "Polygon":
            shapes.append(shapely().Polygon(part))
        else:
            others.add(part.geom_type)
    listed = ", ".join(sorted(others))
    if not shapes:
        only = f", only {listed}. Give those a width: buffer them in a GIS" * bool(others)
        raise InputError(f"{source} has no polygon{only}.")
    doubts = (f"has {listed} beside its polygons, which is passed over.",) * bool(others)
    return Outline(shapes, crs or None, format, doubts)


def _is_json(path: Path, head: list[str]) -> bool:
    return path.suffix.lower().endswith("json") or "".join(head).lstrip().startswith("{")


def _columns(path: Path, head: list[str]) -> tuple[str, str] | None:
    def pairs(names: list[str]) -> list[tuple[str, str]]:
        return [pair for pair in _COLUMNS if set(pair) <= {name.casefold() for name in names}]

    return next(iter(pairs(column_names(find_header(head, pairs).cells))), None)


def _read_vertices(path: Path, columns: tuple[str, str], source: str) -> Outline:
    """A ring that closes ends there, and those that follow are further polygons or holes."""
    table = read_table(path, columns)
    vertices = np.transpose([table.numbers(name) for name in columns])
    distinct = [len(np.unique(each)) for each in vertices.T]
    if min(distinct) > 2 and distinct[0] * distinct[1] < 1.5 * len(np.unique(vertices, axis=0)):
        raise InputError(
            f"{source} lists the cells of a grid, where a table with {columns[0]} and "
            f"{columns[1]} is the vertices of an outline. Save it as a raster or a matrix."
        )
    rings, first = [], 0
    for index, vertex in enumerate(vertices):
        if index == len(vertices) - 1 or (index > first + 2 and (vertex == vertices[first]).all()):
            ring = vertices[first : index + 1]
            if len(np.unique(ring, axis=0)) < 3 or not np.isfinite(ring).all():
                raise InputError(
                    f"{source} has a ring with fewer than three vertices, or one not finite, from "
                    f"line {table.lines[first]}."
                )
            rings.append(ring)
            first = index + 1
    doubts = tuple(f"has {note}, which is passed over." for note in table.notes)
    return Outline(_nested(rings), WGS_84 if "lat" in columns[1] else None, doubts=doubts)


def _nested(rings: list[Any]) -> list[Any]:
    """Polygons, in which a ring within another is a hole."""
    shapes: list[Any] = []
    for ring in sorted(rings, key=lambda ring: -np.ptp(ring, axis=0).prod()):
        for index, shape in enumerate(shapes):
            if shapely().intersects_xy(shape, ring).all():
                shapes[index] = shapely().Polygon(shape.exterior, [*shape.interiors, ring])
                break
        else:
            shapes.append(shapely().Polygon(ring))
    return shapes

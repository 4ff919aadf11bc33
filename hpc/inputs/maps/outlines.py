"""Reads polygons from GeoJSON or a table of vertices, and marks the cells within them."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc.errors import InputError
from hpc.inputs.maps.crs import (
    PROJECT_IT,
    WGS_84,
    Bounds,
    bounds_in,
    could_be_degrees,
    is_in_degrees,
    is_polar,
    looks_like_degrees,
    meet,
    transformer,
)
from hpc.inputs.maps.georeference import Georeference
from hpc.inputs.maps.rasters import gdal
from hpc.inputs.maps.source import Cells, Source, Window, shape_of
from hpc.inputs.maps.tiles import Tiles, band
from hpc.inputs.tables.header import column_names, find_header
from hpc.inputs.tables.rows import read_head
from hpc.inputs.tables.table import read_table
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
_MOST_BYTES = 200_000_000
_MOST_CHECKED = 5000  # vertices of a ring whose order is checked

Polygon = list[NDArray[np.float64]]  # its outer ring and then its holes, each [vertex, (x, y)]


@dataclass(frozen=True)
class Outline:
    """Rings do not repeat their first vertex."""

    polygons: list[Polygon]
    crs: str | None = None
    is_geojson: bool = False  # With no system named, its standard says longitude and latitude.
    doubts: tuple[str, ...] = ()

    @property
    def bounds(self) -> Bounds:
        vertices = np.vstack([polygon[0] for polygon in self.polygons])
        (west, south), (east, north) = vertices.min(axis=0).tolist(), vertices.max(axis=0).tolist()
        return west, south, east, north

    def in_system(self, crs: str | None, source: str, near: Bounds | None = None) -> "Outline":
        """In the domain's coordinates. Polygons that are not `near` may be left out, since a
        projection holds only in its own part of the world."""
        own, bounds = self.crs, self.bounds
        if not own and self.is_geojson and could_be_degrees(bounds):
            own = WGS_84 if crs or looks_like_degrees(bounds) else None
        if own and not crs and is_in_degrees(own):
            raise InputError(
                f"{source} is in degrees of longitude and latitude, which are not lengths. "
                f"{PROJECT_IT.partition(', and')[0]}."
            )
        if not (own and crs) or own == crs:
            if looks_like_degrees(bounds):
                doubt = "may be in degrees, but is taken as lengths. If it is, name its columns "
                return replace(self, doubts=(*self.doubts, f"{doubt}lon and lat."))
            return self
        area = bounds_in(own, near, crs) if near else bounds
        kept = [each for each in self.polygons if meet(Outline([each]).bounds, area, own)]
        if not kept:
            raise InputError(f"{source} lies outside the domain. Check both reference systems.")
        moved = [[_projected(ring, own, crs, source) for ring in each] for each in kept]
        return Outline(moved, crs, doubts=self.doubts)

    def on_cells(self, cells: Cells, source: str) -> Source:
        """1 where a cell's centre is inside, and 0 elsewhere."""
        if len(cells.shape) < 2:
            raise InputError(f"{source} is an outline, which needs a 2D domain.")
        shapes = [
            {"type": "Polygon", "coordinates": [np.vstack([r, r[:1]]).tolist() for r in polygon]}
            for polygon in self.polygons
        ]

        def marked(window: Window) -> NDArray:
            west, _, _, north = cells.bounds(window)
            with gdal(f"{source}, an outline,") as rasterio:
                from rasterio.features import rasterize

                place = rasterio.Affine(cells.spacing, 0, west, 0, -cells.spacing, north)
                return rasterize(shapes, shape_of(window), transform=place, dtype="uint8")[::-1]

        tiles = Tiles(cells.plane, band(cells.plane), marked)
        return Source(cells.shape, tiles.read, Georeference(doubts=self.doubts))


def _projected(ring: NDArray, own: str, crs: str, source: str) -> NDArray:
    moved = np.array(transformer(own, crs).transform(*ring.T))
    back = np.transpose(transformer(crs, own).transform(*moved))
    # Far from where it holds, a projection tears the ring apart, or does not lead back to within
    # about ten metres.
    in_degrees = is_in_degrees(own)
    is_torn = in_degrees and np.ptp(ring[:, 0]) > 180 and not is_polar(crs)
    if is_torn or not (abs(back[:, 1] - ring[:, 1]) <= (1e-4 if in_degrees else 10)).all():
        raise InputError(
            f"{source} has a polygon that reaches too far for domain.crs. Clip it first."
        )
    return moved.T


def is_outline(path: Path, head: list[str]) -> bool:
    return _is_json(path, head) or bool(_columns(path, head))


def read_outline(path: Path, source: str) -> Outline:
    head = read_head(path)
    if _is_json(path, head):
        return _read_geojson(path, source)
    return _read_vertices(path, _columns(path, head) or _COLUMNS[0], source)


def _is_json(path: Path, head: list[str]) -> bool:
    return path.suffix.lower().endswith("json") or "".join(head).lstrip().startswith("{")


def _columns(path: Path, head: list[str]) -> tuple[str, str] | None:
    def pairs(names: list[str]) -> list[tuple[str, str]]:
        return [pair for pair in _COLUMNS if set(pair) <= {name.casefold() for name in names}]

    return next(iter(pairs(column_names(find_header(path, head, pairs).cells))), None)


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
            rings.append(_ring(vertices[first : index + 1], source))
            _require_in_order(rings[-1], table.lines[first], source)
            first = index + 1
    doubts = tuple(f"has {note}, which is passed over." for note in table.notes)
    return Outline(_nested(rings), WGS_84 if "lat" in columns[1] else None, doubts=doubts)


def _require_in_order(ring: NDArray, line: int, source: str) -> None:
    from kernels.habitat.shapes import Polygon as Shape

    if len(ring) <= _MOST_CHECKED and (flaw := Shape((ring - ring[0]).tolist()).flaw()):
        raise InputError(
            f"{source} is not a simple polygon: {flaw} (counted from 0, on line {line}). List the "
            "vertices in order around the outline, and end each ring with its first."
        )


def _nested(rings: list[NDArray]) -> list[Polygon]:
    """A ring within a polygon is a hole in it."""
    from kernels.habitat.shapes import Polygon as Shape

    def holds(outer: NDArray, inner: NDArray) -> bool:
        return bool(Shape((outer - outer[0]).tolist()).contains((inner - outer[0]) @ [1, 1j]).all())

    polygons: list[Polygon] = []
    for ring in sorted(rings, key=lambda ring: -np.ptp(ring, axis=0).prod()):
        around = (
            p for p in polygons if holds(p[0], ring) and not any(holds(h, ring) for h in p[1:])
        )
        if polygon := next(around, None):
            polygon.append(ring)
        else:
            polygons.append([ring])
    return polygons


def _ring(vertices: Any, source: str) -> NDArray[np.float64]:
    ring = np.array([vertex[:2] for vertex in vertices], float).reshape(-1, 2)
    ring = ring[(ring != np.roll(ring, -1, axis=0)).any(axis=1)]
    if len(ring) < 3 or not np.isfinite(ring).all():
        raise InputError(f"{source} has a ring with fewer than three vertices, or one not finite.")
    return ring


def _read_geojson(path: Path, source: str) -> Outline:
    polygons, others = [], set()
    try:
        whole = json.loads(read_text(path, _MOST_BYTES))
        for geometry in _geometries(whole):
            kind, parts = geometry["type"], geometry["coordinates"]
            for part in parts if kind.startswith("Multi") else [parts] * bool(parts):
                if kind.endswith("Polygon"):
                    polygons.append([_ring(ring, source) for ring in part])
                elif kind.endswith("LineString") and len(part) > 3 and part[0] == part[-1]:
                    polygons.append([_ring(part, source)])
                else:
                    others.add(kind)
        crs = whole["crs"]["properties"]["name"] if whole.get("crs") else None
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, IndexError, AttributeError, RecursionError) as error:
        reason = f"it has no {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{source} is not valid GeoJSON: {reason}.") from None
    listed = ", ".join(sorted(others))
    if not (polygons := list(filter(None, polygons))):
        raise InputError(f"{source} has no polygon{f', only {listed}' * bool(others)}.")
    if crs and (code := re.fullmatch(r"urn:ogc:def:crs:(\w+):[\d.]*:(\w+)", str(crs))):
        crs = WGS_84 if code[2] == "CRS84" else f"{code[1]}:{code[2]}"
    doubts = (f"has {listed} beside its polygons, which is passed over.",) * bool(others)
    return Outline(polygons, crs and str(crs), is_geojson=True, doubts=doubts)


def _geometries(item: Any) -> Iterator[Any]:
    if item is None:
        return
    inside = {"FeatureCollection": "features", "GeometryCollection": "geometries"}.get(item["type"])
    if inside or item["type"] == "Feature":
        for part in item[inside] if inside else [item["geometry"]]:
            yield from _geometries(part)
    elif item["type"].removeprefix("Multi") in ("Point", "LineString", "Polygon"):
        yield item
    else:
        raise ValueError(f"it has the type {item['type']!r}")

"""Polygons from a file: brings them into a domain's coordinates, and marks the cells within them.

An edge is straight in the file's own reference system, and so is a curve in any other. It is
divided until its pieces follow that curve.
"""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc.errors import InputError
from hpc.inputs.maps.crs import (
    PROJECT_IT,
    WGS_84,
    Bounds,
    could_be_degrees,
    from_gis,
    is_in_degrees,
    looks_like_degrees,
    parsed,
    transformer,
    unit_size,
)
from hpc.inputs.maps.georeference import Georeference
from hpc.inputs.maps.projecting import area_in
from hpc.inputs.maps.rasters import gdal
from hpc.inputs.maps.source import Cells, Source, Window, shape_of
from hpc.inputs.maps.tiles import Tiles, band

_STRAY_METRES = 0.01  # how far a piece may lie from its curve
_STRAY_SHARE = 1e-4  # the same as a share of a habitat's size, since its corners cost time
_HALF_TURN = 180 - 1e-9  # At just 180°, PROJ may give either side of a map of the world.
_MOST_DIVISIONS = 18  # into thirds, which leaves a tenth of a metre of the equator


def shapely() -> Any:
    return from_gis("shapely", "an outline")


def rings_of(shape: Any) -> list[NDArray[np.float64]]:
    """A polygon's outer ring and then its holes, as [vertex, (x, y)] with no vertex repeated."""
    rings = map(shapely().get_coordinates, shapely().get_rings(shape))
    return [ring[:-1][np.diff(ring, axis=0).any(axis=1)] for ring in rings]


def parts_of(shapes: Any) -> NDArray:
    """The single polygons, lines and points that these geometries hold."""
    parts = shapely().get_parts(shapes)
    while (shapely().get_type_id(parts) >= shapely().GeometryType.MULTIPOINT).any():
        parts = shapely().get_parts(parts)
    return parts[~shapely().is_empty(parts)]


@dataclass(frozen=True)
class Outline:
    shapes: Any  # shapely's polygons, which may overlap
    crs: str | None = None
    format: str = "table"
    doubts: tuple[str, ...] = ()

    @property
    def polygons(self) -> list[list[NDArray[np.float64]]]:
        return list(map(rings_of, self.shapes))

    @cached_property
    def union(self) -> Any:
        """All that it covers, as one valid shape."""
        return shapely().union_all(shapely().make_valid(self.shapes))

    @property
    def bounds(self) -> Bounds:
        west, south, east, north = shapely().total_bounds(self.shapes).tolist()
        return west, south, east, north

    def in_system(self, crs: str | None, source: str, near: Bounds | None = None) -> "Outline":
        """In the domain's coordinates. What is not `near` may be left out, since a projection holds
        only in its own part of the world."""
        outline = self._checked(crs, source)
        if not (crs and (own := outline.crs)) or own == crs:
            return outline
        if not (shapes := _clipped(outline.shapes, own, crs, near)):
            raise InputError(f"{source} lies outside the domain. Check both reference systems.")
        moved = (
            [_projected(ring, own, crs, source)[0] for ring in rings_of(shape)] for shape in shapes
        )
        shapes = [shapely().Polygon(outer, holes) for outer, *holes in moved]
        return replace(outline, shapes=shapes, crs=crs)

    def as_habitat(self, crs: str | None, source: str) -> tuple["Outline", NDArray]:
        """The same for one polygon with no holes. Also the position of each vertex and of the
        ring's end, by the file's own numbers: 1.5 is the middle of its second edge."""
        outline = self._checked(crs, source)
        ring, *others = (ring for polygon in outline.polygons for ring in polygon)
        if others:
            raise InputError(
                f"{source} has {len(others) + 1} rings, where the habitat is one polygon with no "
                "holes. Keep one, or use it as the domain.mask of a model on a grid."
            )
        if not (crs and outline.crs) or outline.crs == crs:
            return outline, np.arange(len(ring) + 1)
        ring, positions = _projected(ring, outline.crs, crs, source, _STRAY_SHARE)
        return replace(outline, shapes=[shapely().Polygon(ring)], crs=crs), positions

    def _checked(self, crs: str | None, source: str) -> "Outline":
        """With the system that it is taken to be in, on a domain that has `crs`."""
        own, bounds, doubts = self.crs, self.bounds, self.doubts
        if not own and could_be_degrees(bounds) and (crs or looks_like_degrees(bounds)):
            if self.format == "GeoJSON":  # Its standard says so.
                own = WGS_84
            elif self.format != "table":
                raise InputError(
                    f"{source} names no coordinate reference system"
                    f"{', since it has no .prj file' * (self.format == 'shapefile')}, and may be "
                    "in degrees. Save it with one."
                )
            elif looks_like_degrees(bounds):
                doubt = "may be in degrees, but is taken as lengths. If it is, name its columns "
                doubts = (*doubts, f"{doubt}lon and lat.")
        if own and is_in_degrees(own):
            if not crs:
                raise InputError(
                    f"{source} is in degrees of longitude and latitude, which are not lengths. "
                    f"{PROJECT_IT.partition(', and')[0]}."
                )
            _require_on_the_globe(self, source)
        for shape in np.compress(~shapely().is_valid(self.shapes), self.shapes):
            _require_clear_inside(shape, source)
        return replace(self, crs=own, doubts=doubts)

    def on_cells(self, cells: Cells, source: str) -> Source:
        """1 where a cell's centre is inside, and 0 elsewhere."""
        if len(cells.shape) < 2:
            raise InputError(f"{source} is an outline, which needs a 2D domain.")
        shapes = [shape.__geo_interface__ for shape in self.shapes]

        def marked(window: Window) -> NDArray:
            west, _, _, north = cells.bounds(window)
            with gdal(f"{source}, an outline,") as rasterio:
                from rasterio.features import rasterize

                place = rasterio.Affine(cells.spacing, 0, west, 0, -cells.spacing, north)
                return rasterize(shapes, shape_of(window), transform=place, dtype="uint8")[::-1]

        tiles = Tiles(cells.plane, band(cells.plane), marked)
        return Source(cells.shape, tiles.read, Georeference(doubts=self.doubts))


def _require_on_the_globe(outline: Outline, source: str) -> None:
    """Programs differ on an edge from 170° to -170°. One from -180° to 180° goes right round."""
    _, south, _, north = outline.bounds
    if (furthest := max(-south, north)) > 90.001:
        raise InputError(
            f"{source} is said to be in degrees, but has a latitude of {furthest:.7g}. Check its "
            "reference system, and that the longitude comes first."
        )
    points, ring = shapely().get_coordinates(shapely().get_rings(outline.shapes), return_index=True)
    steps = abs(np.diff(points[:, 0])) * (np.diff(ring) == 0) * (abs(points[1:, 1]) < 90)
    for index in np.flatnonzero((steps > 180) & (steps < 360 - 1e-6)):
        raise InputError(
            f"{source} has an edge from longitude {points[index, 0]:g} to "
            f"{points[index + 1, 0]:g}, which reaches too far to tell which way round it goes. To "
            "cross the date line, count on past 180, and for the long way add a vertex between. "
            "Close a ring around a pole along latitude 90 or -90."
        )


def _require_clear_inside(shape: Any, source: str) -> None:
    """For a polygon that is not valid. A ring that only touches itself, as many traced ones do,
    leaves no doubt of what is inside. One that crosses itself does, and has another area."""
    if not (shape.area > 0 and abs(shapely().make_valid(shape).area / shape.area - 1) < 1e-6):
        flaw, _, place = shapely().is_valid_reason(shape).lower().rstrip("]").partition("[")
        raise InputError(
            f"{source} is not a simple polygon: {flaw} at ({place.replace(' ', ', ')}). List the "
            "vertices in order around each ring, or let a GIS fix its geometries."
        )


def _clipped(shapes: Any, own: str, crs: str, near: Bounds | None) -> list[Any]:
    """The parts in a box around the domain. In degrees, the box ends at the meridian along which
    the domain's projection cuts the globe open, and what lies beyond that is moved by a turn."""
    box, middle, turns = np.array([[-1e30] * 2, [1e30] * 2]), None, [0]
    if is_in_degrees(own):
        meridian = re.search(r"lon_0=(\S+)", from_gis("pyproj", "an outline").Proj(parsed(crs)).srs)
        # Where the system names none, as a UTM zone does not, any longitude nearby will do.
        nearby = transformer(crs, own).transform(*near[:2]) if near else shapes[0].bounds
        middle, turns = float(meridian[1] if meridian else nearby[0]), [0, -360, 360]
        box = np.array([[middle - _HALF_TURN, -90], [middle + _HALF_TURN, 90]])
    if near:
        low, high = np.reshape(area_in(own, near, crs, middle), (2, 2))
        box = np.clip([low - (high - low) / 10, high + (high - low) / 10], *box)
    found, window = [], shapely().box(*box.ravel())
    for turn in turns:
        moved = shapely().transform(shapes, np.array([turn, 0]).__add__)
        moved = moved[shapely().intersects(shapely().envelope(moved), window)]
        parts = parts_of(shapely().intersection(shapely().make_valid(moved), window))
        found += [part for part in parts if part.area]
    return found


def _projected(
    ring: NDArray, own: str, crs: str, source: str, share: float = 0.0
) -> tuple[NDArray, NDArray]:
    """The ring in `crs`, and the positions of its vertices and its end. Its pieces may stray from
    their curves by this share of its size."""
    metre, closed = 1 / unit_size(crs), np.vstack([ring, ring[0]])
    numbers = np.arange(len(closed), dtype=float)
    too_far = InputError(
        f"{source} has a polygon that reaches too far for domain.crs. Clip it first."
    )

    def image(positions: NDArray) -> NDArray:
        x, y = (np.interp(positions, numbers, each) for each in closed.T)
        moved = transformer(own, crs).transform(x, y)
        # Far from where it holds, a projection does not lead back to within about ten metres.
        back = transformer(crs, own).transform(*moved)[1]
        if not (abs(back - y) <= (1e-4 if is_in_degrees(own) else 10)).all():
            raise too_far
        return moved[0] + 1j * moved[1]

    points = image(positions := numbers)
    allowed = max(_STRAY_METRES * metre, share * abs(points - points[0]).max())
    pieces, thirds = np.arange(len(ring)), np.array([[1], [2]]) / 3
    for _ in range(_MOST_DIVISIONS):
        between = positions[pieces] + thirds * np.diff(positions)[pieces]
        found = image(between)
        strays = abs(found - points[pieces] - thirds * np.diff(points)[pieces]).max(axis=0)
        if not (bent := strays > allowed).any():
            break
        after = np.repeat(pieces[bent] + 1, 2)
        positions = np.insert(positions, after, between.T[bent].ravel())
        points = np.insert(points, after, found.T[bent].ravel())
        pieces = ((pieces[bent] + 2 * np.arange(bent.sum()))[:, None] + np.arange(3)).ravel()
    if strays.max() > max(allowed, 10_000 * metre):  # It is torn apart, and no change of datum.
        raise too_far
    if not share:  # Rounding closes the slit along a meridian, in a polygon around a pole.
        points = (points / metre).round(3) * metre
    return np.transpose([points.real, points.imag])[:-1], positions

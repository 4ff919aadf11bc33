"""Resamples a map onto other cells, in any coordinate reference system, through GDAL."""

from math import ceil, floor, isclose
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from hpc.inputs.maps.crs import Bounds, bounds_in, is_in_degrees
from hpc.inputs.maps.rasters import gdal
from hpc.inputs.maps.source import Cells, Source, Window, shape_of
from hpc.inputs.maps.tiles import Tiles

Method = Literal["mean", "nearest", "bilinear", "mode"]

_TILE = 256  # cells along a side, at most
_READ = 1024  # cells of the map, or points, along a side of a tile, about
_MARGIN = 3  # cells of the map around it
_LEAST_POINTS = 8  # along a side of a cell, for a mean between two systems
_ANY_PLANE = "EPSG:3857"  # GDAL asks for a system, also if both sides have the same.


class Resampled:
    """`bounds` are the map's, and `crs` its system if that is not the cells'. GDAL's result depends
    a little on the area that it is asked for, so it is always asked for the same tiles."""

    def __init__(
        self,
        source: Source,
        bounds: Bounds,
        crs: str | None,
        cells: Cells,
        method: Method,
        name: str,
    ) -> None:
        self._source, self._bounds, self._cells = source, bounds, cells
        self._crs, self._method, self._name = crs, method, name
        (rows, columns), (west, south, east, north) = source.plane, bounds
        self._steps = (east - west) / columns, (north - south) / rows
        west, south, east, north = bounds_in(crs, cells.bounds(), cells.crs)
        finer = max(
            (east - west) / self._steps[0] / cells.plane[1],
            (north - south) / self._steps[1] / cells.plane[0],
        )
        # GDAL's own mean takes a cell that is turned or sheared for a box between two corners.
        self._points = max(_LEAST_POINTS, ceil(4 * finer)) if crs and method == "mean" else 1
        side = int(np.clip(_READ / max(finer, self._points), 1, _TILE))
        self.read = Tiles(cells.plane, (side, side), self._tile).read

    def _tile(self, tile: Window) -> NDArray:
        cells, points, (rows, columns) = self._cells, self._points, shape_of(tile)
        (left, _, _, top), size = cells.bounds(tile), cells.spacing / points
        values, corner = self._around(bounds_in(self._crs, cells.bounds(tile), cells.crs))
        found = np.full((rows * points, columns * points), np.nan)
        method = "nearest" if points > 1 else self._method.replace("mean", "average")
        with gdal(f"resampling {self._name}") as rasterio:
            from rasterio.warp import Resampling, reproject

            width, height = self._steps
            reproject(
                values,
                found,
                src_transform=rasterio.Affine(width, 0, corner[0], 0, -height, corner[1]),
                dst_transform=rasterio.Affine(size, 0, left, 0, -size, top),
                src_crs=self._crs or _ANY_PLANE,
                dst_crs=cells.crs if self._crs else _ANY_PLANE,
                src_nodata=np.nan,
                dst_nodata=np.nan,
                resampling=Resampling[method],
                # Or bilinear would smooth over an area that it works out anew for each tile.
                **({"XSCALE": 1, "YSCALE": 1} if method == "bilinear" else {}),
            )
        if points > 1:
            by_cell = np.ma.masked_invalid(found).reshape(rows, points, columns, points)
            found = np.ma.filled(by_cell.mean(axis=(1, 3)), np.nan)
        return found[::-1]

    def _around(self, bounds: Bounds) -> tuple[NDArray, tuple[float, float]]:
        """The map's cells there, and their upper left corner. They are north up, so that a centre
        on a border goes to the same side as in a GIS. Beyond the map they have no data, or GDAL
        would stretch its outermost cells."""
        (west, south, east, north), (left, bottom, right, _) = bounds, self._bounds
        width, height = self._steps
        in_degrees = bool(self._crs and is_in_degrees(self._crs))
        if in_degrees:  # Longitudes may count from 0 to 360.
            left += 360 * round((west + east - left - right) / 720)
        down, across = (
            np.arange(floor((low - first) / step) - _MARGIN, ceil((high - first) / step) + _MARGIN)
            for low, high, first, step in (
                (south, north, bottom, height),
                (west, east, left, width),
            )
        )
        corner = left + across[0] * width, bottom + (down[-1] + 1) * height
        if in_degrees and isclose(period := round(360 / width), 360 / width, abs_tol=0.1):
            across %= period
        return self._source.at_or_beyond(down, across)[::-1].copy(), corner

"""Resamples a map onto other cells, in any coordinate reference system, through GDAL."""

from math import ceil, floor
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from hpc.inputs.maps.crs import Bounds, bounds_in, is_in_degrees
from hpc.inputs.maps.rasters import gdal
from hpc.inputs.maps.source import Cells, Source, Window, overlap, shape_of
from hpc.inputs.maps.tiles import Tiles

Method = Literal["mean", "nearest", "bilinear", "mode"]

_TILE = 256  # cells along a side, at most
_READ = 1024  # cells of the map along a side of a tile, about
_MARGIN = 3  # cells of the map around it
_ANY_PLANE = "EPSG:3857"  # GDAL asks for a system, also if both sides have the same.


class Resampled:
    """`bounds` are the map's. GDAL's result depends a little on the area that it is asked for, so
    it is always asked for the same tiles."""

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
        side = int(np.clip(_READ / finer, 1, _TILE))
        self.read = Tiles(cells.plane, (side, side), self._tile).read

    def _tile(self, tile: Window) -> NDArray:
        cells, (width, height) = self._cells, self._steps
        west, south, east, north = bounds_in(self._crs, ours := cells.bounds(tile), cells.crs)
        left, bottom = self._bounds[:2]
        if self._crs and is_in_degrees(self._crs):  # Longitudes may count from 0 to 360.
            left += 360 * round((west + east - left - self._bounds[2]) / 720)
        down, across = (
            slice(floor((low - first) / step) - _MARGIN, ceil((high - first) / step) + _MARGIN)
            for low, high, first, step in (
                (south, north, bottom, height),
                (west, east, left, width),
            )
        )
        found = np.full(shape_of(tile), np.nan)
        if not (window := overlap((down, across), self._source.plane)):
            return found
        # North up, so that a centre on a border goes to the same side as in a GIS.
        values = np.array(self._source.read(window)[::-1], float)
        corner = left + window[1].start * width, bottom + window[0].stop * height
        if len(values) == 1:  # GDAL interpolates only between rows.
            values, height = values.repeat(2, axis=0), height / 2
        with gdal(f"resampling {self._name}") as rasterio:
            from rasterio.warp import Resampling, reproject

            reproject(
                values,
                found,
                src_transform=rasterio.Affine(width, 0, corner[0], 0, -height, corner[1]),
                dst_transform=rasterio.Affine(
                    cells.spacing, 0, ours[0], 0, -cells.spacing, ours[3]
                ),
                src_crs=self._crs or _ANY_PLANE,
                dst_crs=cells.crs if self._crs else _ANY_PLANE,
                src_nodata=np.nan,
                dst_nodata=np.nan,
                resampling=Resampling[self._method.replace("mean", "average")],
                # Or bilinear would smooth over an area that it works out anew for each tile.
                **({"XSCALE": 1, "YSCALE": 1} if self._method == "bilinear" else {}),
            )
        return found[::-1]

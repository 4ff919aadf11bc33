"""Lays a map on a grid's cells, and reads the parts that a rank needs."""

from functools import cached_property
from math import isclose

import numpy as np
from numpy.typing import NDArray

from hpc.errors import InputError
from hpc.inputs.maps.crs import PROJECT_IT, Bounds, agree, is_in_degrees, meet, name_of
from hpc.inputs.maps.formats import MapKeys, name_of_map, open_map, reading
from hpc.inputs.maps.georeference import CURVED, Axis, Georeference
from hpc.inputs.maps.outlines import Outline
from hpc.inputs.maps.projecting import area_in
from hpc.inputs.maps.resampling import Resampled
from hpc.inputs.maps.source import Cells, Source, Window

_RESAMPLE = 'Give it resample = "mean", "bilinear", or for classes "nearest" or "mode"'


class Map:
    """Making one reads nothing. `allows_degrees` is for a stored run of release 0.2, which may have
    begun with cells in degrees as its squares."""

    def __init__(
        self,
        key: str,
        given: MapKeys,
        cells: Cells,
        is_mask: bool = False,
        allows_degrees: bool = False,
    ) -> None:
        self._is_mask, self._allows_degrees = is_mask, allows_degrees
        self._outline: Outline | None = None
        self.name, self._given, self._cells = name_of_map(key, given), given, cells

    @property
    def georeference(self) -> Georeference:
        """Of the map as it is stored."""
        return self._laid.georeference

    @property
    def outline(self) -> Outline | None:
        """If it is polygons: those, in the domain's coordinates."""
        return self._outline if self._laid else None  # It is found as the map is laid.

    @property
    def doubts(self) -> list[str]:
        place, cells, doubts = self.georeference, self._cells, list(self.georeference.doubts)
        if cells.crs and not place.bounds and self._laid.plane != cells.plane:
            doubts.append("has no coordinates, and is stretched over the whole domain.")
        # A matrix, with north first, is always in doubt. An array is only so among a GIS's maps.
        if (side := self._laid.first_row) and cells.plane[0] > 1 and (side == "north" or cells.crs):
            though = ", though a GIS has north first" * (side == "south")
            doubts.append(
                f"does not say which way up it is. Taking its first row as the {side}ernmost"
                f'{though}; give first_row = "south" or "north" to be sure.'
            )
        return [f"{self.name} {doubt}" for doubt in doubts]

    def read(self, rows: NDArray, columns: NDArray) -> NDArray[np.float64]:
        """At every pair of these indices."""
        source = self._laid
        with reading(self.name):
            return self._filled(source.at(rows, columns))

    def _filled(self, values: NDArray) -> NDArray[np.float64]:
        values, fill = np.asarray(values, float), self._given.fill
        return values if fill is None else np.where(np.isnan(values), fill, values)

    @cached_property
    def _laid(self) -> Source:
        cells, method = self._cells, self._given.resample
        source = open_map(self._given, self.name, cells.crs, None if method else cells.plane)
        if isinstance(source, Outline):
            self._outline = outline = source.in_system(cells.crs, self.name, near=cells.bounds())
            self._require_overlap(outline.bounds, None)
            return outline.on_cells(cells, self.name)
        if method and self._given.fill is not None:  # Filled cells count in a mean or a vote.
            with_gaps = source.read
            source = source._replace(read=lambda window: self._filled(with_gaps(window)))
        if self._is_mask and method == "mode":  # The vote is between habitat and the rest.
            read = source.read
            source = source._replace(read=lambda window: abs(np.asarray(read(window), float)) > 0)
        if len(cells.shape) == 1 and source.plane[0] > 1:
            raise InputError(
                f"{self.name} has shape {source.shape}, where the domain is a line. Give "
                "domain.size two lengths, or domain.like."
            )
        place = source.georeference
        if cells.origin and place.bounds:
            return self._by_coordinates(source, place.bounds)
        if place.is_curved and (cells.origin or method):
            raise InputError(f"{self.name} {CURVED}")
        if place.crs and is_in_degrees(place.crs) and not self._allows_degrees:
            raise InputError(
                f"{self.name} is in degrees, so its cells are not squares of one size. "
                f"{PROJECT_IT}; take the domain from it with domain.like; and resample it."
            )
        return self._cell_by_cell(source)

    def _cell_by_cell(self, source: Source) -> Source:
        cells, method, place = self._cells, self._given.resample, source.georeference
        if source.plane == cells.plane:
            return source
        if not method or place.bounds:
            remedy = (
                "Take the grid from a map with domain.like"
                if place.bounds
                else "Make domain.size the map's columns and rows times domain.spacing, or stretch "
                'it over the domain with resample = "mean"'
            )
            raise InputError(
                f"{self.name} has shape {source.shape}, where the grid has {cells.shape}, rows "
                f"first. {remedy}."
            )
        shares = np.divide(source.plane, cells.plane)
        if len(cells.shape) > 1 and not isclose(*shares, rel_tol=1 / min(cells.plane)):
            raise InputError(
                f"{self.name} has shape {source.shape} and the grid {cells.shape}, rows first, so "
                "stretching it over the domain would distort it."
            )
        return source._replace(
            read=Resampled(source, cells.bounds(), None, cells, method, self.name).read
        )

    def _by_coordinates(self, source: Source, bounds: Bounds) -> Source:
        cells, place = self._cells, source.georeference
        if place.crs and not cells.crs and is_in_degrees(place.crs):
            raise InputError(f"{self.name} is in degrees, which are not lengths. {PROJECT_IT}.")
        if len(cells.shape) == 1:
            bounds = bounds[0], 0.0, bounds[2], cells.spacing
        crs = None if agree(cells.crs, place.crs, cells.bounds(), cells.spacing) else place.crs
        self._require_overlap(bounds, crs)
        if crs:
            obstacle = f"is in {name_of(crs)}, and the domain in {name_of(cells.crs or '')}"
        elif not (obstacle := self._misfit(place.in_crs())):
            left, bottom = np.subtract(cells.bounds(), bounds)[:2] / cells.spacing
            return _cut_out(source, round(left), round(bottom))
        if not (method := self._given.resample):
            raise InputError(f"{self.name} {obstacle}. {_RESAMPLE}.")
        return source._replace(read=Resampled(source, bounds, crs, cells, method, self.name).read)

    def _misfit(self, place: Georeference) -> str:
        """Why its cells are not the grid's, if they are not."""
        cells, size = self._cells, self._cells.spacing
        each = zip("xy", (place.x, place.y), cells.bounds(), cells.shape[::-1], strict=False)
        for name, axis, corner, count in each:
            if not axis.has_step_of(Axis(count, step=size)):
                return f"has cells of size {axis.step:.10g}, and the grid of size {size:.10g}"
            centre = corner + size / 2
            nearest = centre + size * round(((axis.first or 0.0) - centre) / size)
            if axis.shift_from(Axis(first=nearest), size):
                share = abs((axis.first or 0.0) - nearest) / size
                return f"has cells that lie {share:.2g} of a cell off the grid's in {name}"
        return ""

    def _require_overlap(self, bounds: Bounds, crs: str | None) -> None:
        own, ours = self._cells.crs or "", self._cells.bounds()
        there = area_in(crs, ours, own) if crs else ours
        # Either area may be torn apart in the other's system, as the globe is in a UTM zone.
        if not (meet(there, bounds, crs) or (crs and meet(ours, area_in(own, bounds, crs), own))):
            its, domains = (
                "x from {0:.10g} to {2:.10g} and y from {1:.10g} to {3:.10g}".format(*each)
                for each in (bounds, there)
            )
            raise InputError(
                f"{self.name} has {its}, so it lies outside the domain, which has {domains}. Check "
                "domain.like or domain.origin, and the map's coordinate reference system."
            )


def _cut_out(source: Source, left: int, bottom: int) -> Source:
    """The grid's first cell is the map's (bottom, left). Beyond the map there is no data."""

    def read(window: Window) -> NDArray:
        down, across = (
            slice(span.start + shift, span.stop + shift)
            for span, shift in zip(window, (bottom, left), strict=True)
        )
        return source.read_beyond((down, across))

    return source._replace(read=read)

"""Reads GeoTIFF and PNG files, through rasterio."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc.errors import InputError
from hpc.inputs.maps.crs import crs_beside, from_gis
from hpc.inputs.maps.georeference import Axis, Georeference
from hpc.inputs.maps.no_data import is_no_data
from hpc.inputs.maps.source import Source, Window
from hpc.inputs.maps.tiles import Tiles, band
from hpc.inputs.messages import match_name

_CACHE_BYTES = 48 << 20  # GDAL's own default is a twentieth of the node's memory, for each rank.


@contextmanager
def gdal(purpose: str) -> Iterator[Any]:
    """rasterio, with a small cache, and with its errors as OSError."""
    rasterio = from_gis("rasterio", purpose)
    from rasterio._err import CPLE_BaseError

    with warnings.catch_warnings(), rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        try:
            yield rasterio
        except (rasterio.errors.RasterioError, CPLE_BaseError) as error:
            raise OSError(str(error.__cause__ or error).rstrip(".")) from None


def open_raster(
    path: Path, driver: str, dataset: str | None, number: int | None, source: str
) -> Source:
    """`dataset` names a band, and `number` counts them from 1."""
    purpose = f"{source}, a {driver.replace('GTiff', 'GeoTIFF')} file,"
    with gdal(purpose) as rasterio:
        file = rasterio.open(path, driver=driver)
        georeference, is_north_up, is_mirrored = _georeference(file, path, source)
        is_picture = not (dataset or number) and (
            driver == "PNG" or (file.count > 2 and file.colorinterp[0].name == "red")
        )
        cells = (
            _Picture(file, source)
            if is_picture
            else _Band(file, _band_number(file, dataset, number, source), source)
        )

    def as_stored(window: Window) -> NDArray:
        down, across = window
        if is_mirrored:
            across = slice(file.width - across.stop, file.width - across.start)
        with gdal(purpose):
            values = cells.read(((down.start, down.stop), (across.start, across.stop)))
        return values[:, ::-1] if is_mirrored else values

    found = Source(file.shape, as_stored, georeference)
    if driver == "PNG" or is_picture:  # It is read from the top, and all its colours matter.
        found = found._replace(read=Tiles(file.shape, band(file.shape), as_stored).make_all().read)
    return found.upside_down() if is_north_up else found


def _georeference(file: Any, path: Path, source: str) -> tuple[Georeference, bool, bool]:
    """Also whether the first row is the northernmost, and the first column the easternmost."""
    place = file.transform
    if place.is_identity and not file.gcps[0]:
        return Georeference(), True, False
    if file.gcps[0] or abs(place.b) + abs(place.d) > 1e-9 * abs(place.a):
        raise InputError(
            f"{source} is rotated, or tied to the ground at single points. Turn it north up: "
            "gdalwarp OLD.tif NEW.tif"
        )
    x, y = (
        Axis(cells, min(corner, corner + cells * step) + abs(step) / 2, abs(step))
        for cells, corner, step in ((file.width, place.c, place.a), (file.height, place.f, place.e))
    )
    crs = crs_beside(path)
    if file.crs:
        code = file.crs.to_authority(confidence_threshold=100)
        crs = ":".join(code) if code else file.crs.to_wkt()
    georeference = Georeference(x, y, crs=crs)
    return georeference, place.e < 0, place.a < 0


def _band_number(file: Any, dataset: str | None, number: int | None, source: str) -> int:
    names = list(filter(None, file.descriptions))
    data = [n for n, kind in enumerate(file.colorinterp, 1) if kind.name != "alpha"]
    if dataset and (name := match_name(dataset, names)) in names:
        return int(file.descriptions.index(name)) + 1
    if not dataset and (number or len(data) == 1) and (number or 1) <= file.count:
        return number or data[0]
    lacking = f", and no band {dataset or number}" * bool(dataset or number)
    by_name = f', or one of {names[:12]} with dataset = "..."' * bool(names)
    raise InputError(
        f"{source} has {file.count} band(s){lacking}. Choose one with band = 1{by_name}."
    )


class _Band:
    def __init__(self, file: Any, number: int, source: str) -> None:
        self._file, self._number = file, number
        if (kind := file.dtypes[number - 1]).startswith("complex"):
            raise InputError(f"{source} has type {kind}. Save real numbers.")
        self._marker = file.nodatavals[number - 1]
        flags = {flag.name for flag in file.mask_flag_enums[number - 1]}
        self._has_mask = not flags & {"all_valid", "nodata"}

    def read(self, window: Any) -> NDArray[np.float64]:
        file, number, marker = self._file, self._number, self._marker
        stored = file.read(number, window=window)
        values = stored.astype(float)
        if marker is not None and not np.isnan(marker):
            is_float = stored.dtype.kind == "f"
            values[is_no_data(values, marker) if is_float else values == marker] = np.nan
        if self._has_mask:
            values[file.read_masks(number, window=window) == 0] = np.nan
        scale, offset = file.scales[number - 1], file.offsets[number - 1]
        return values if (scale, offset) == (1, 0) else values * scale + offset


class _Picture:
    """Its brightness, as it is seen. What is mostly transparent has no data."""

    def __init__(self, file: Any, source: str) -> None:
        self._file, self._source, self._palette = file, source, None
        if file.colorinterp[0].name == "palette":
            colours = file.colormap(1)
            self._palette = np.array([colours[index] for index in range(len(colours))]).T
        self._paint: NDArray | None = None  # the first colour met, other than black
        self._is_grey = self._is_one_colour = True

    def read(self, window: Any) -> NDArray[np.float32]:
        planes = self._file.read(window=window)
        if self._palette is not None:
            planes = self._palette[:, planes[0]]
        if len(planes) in (2, 4):
            planes, is_seen = planes[:-1], planes[-1] >= (128 if planes.max() < 256 else 2**15)
        else:
            is_seen = self._file.dataset_mask(window=window) > 0
        brightness = planes.max(axis=0)
        self._require_plain(planes[:, is_seen & (brightness > 0)])
        return np.where(is_seen, brightness, np.nan).astype(np.float32)

    def _require_plain(self, colours: NDArray) -> None:
        if colours.size:
            self._paint = colours[:, :1] if self._paint is None else self._paint
            self._is_grey &= bool((colours == colours[0]).all())
            self._is_one_colour &= bool((colours == self._paint).all())
        if not (self._is_grey or self._is_one_colour):
            raise InputError(
                f"{self._source} has several colours, which are not numbers. Paint the habitat "
                "white and the rest black or transparent, or take one channel with band = 1."
            )

"""Reads rasters through rasterio.

GDAL is always told the format. Left to itself, it would also open those that lead on to other files
or to a network, such as VRT and WMS.
"""

import sqlite3
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import cache
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc.errors import InputError
from hpc.inputs.maps.crs import crs_beside, from_gis
from hpc.inputs.maps.georeference import Axis, Georeference
from hpc.inputs.maps.no_data import is_no_data
from hpc.inputs.maps.source import Source, Window
from hpc.inputs.maps.tiles import bands_of, unpacked
from hpc.inputs.messages import format_bytes, match_name

_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# By GDAL's name for it: a format's first bytes, and its name in messages.
_FORMATS = {
    "GTiff": (_TIFF, "a GeoTIFF file"),
    "PNG": ((b"\x89PNG",), "a PNG file"),
    "HFA": ((b"EHFA_H",), "an ERDAS Imagine file"),
    "RRASTER": ((b"[gener",), "a raster from R"),
    "GPKG": ((b"SQLite",), "a GeoPackage"),
}
_SETTINGS = {
    "GDAL_CACHEMAX": 48 << 20,  # bytes. Its default is a twentieth of the node's memory.
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": False,  # It would make up the rest of a file that is cut short.
}
_LARGEST_BLOCK = 10**9  # bytes


@contextmanager
def gdal(purpose: str) -> Iterator[Any]:
    """rasterio, with a small cache, and with its errors as OSError."""
    rasterio = from_gis("rasterio", purpose)
    from rasterio._err import CPLE_BaseError

    with warnings.catch_warnings(), rasterio.Env(**_SETTINGS):
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        try:
            yield rasterio
        except (rasterio.errors.RasterioError, CPLE_BaseError) as error:
            raise OSError(str(error.__cause__ or error).rstrip(".")) from None


def open_raster(
    path: Path, magic: bytes, dataset: str | None, number: int, source: str
) -> Source | None:
    """None if it is no raster. `magic` is its first bytes. `dataset` names a band or a GeoPackage's
    table, and `number` counts bands from 1, or is 0 for no choice."""
    driver = next((key for key, (signs, _) in _FORMATS.items() if magic.startswith(signs)), None)
    options = {}
    if driver == "GPKG":
        options, dataset = {"TABLE": _raster_table(path, dataset, source)}, None
    if not driver or None in options.values():
        return None
    for mask in filter(Path.is_file, (Path(f"{path}.msk"), Path(f"{path}.MSK"))):
        with mask.open("rb") as opened:  # GDAL would open it in any format.
            if not opened.read(4).startswith(_TIFF):
                raise InputError(f"{source} has a mask {mask.name} that is no TIFF. Remove that.")
    with gdal(purpose := f"{source}, {_FORMATS[driver][1]},") as rasterio:
        file = rasterio.open(path.absolute(), driver=driver, **options)
        _check_storage(file, source)
        is_picture = not (dataset or number) and (
            driver == "PNG" or (file.count > 2 and file.colorinterp[0].name == "red")
        )
        has_false_alpha = cache(lambda: _has_false_alpha(file))
        cells = (
            _Picture(file, has_false_alpha, source)
            if is_picture
            else _Band(file, _band_number(file, dataset, number, source), has_false_alpha)
        )

    def read(window: Window) -> NDArray:
        with gdal(purpose):
            return cells.read(stored_window(window))

    if driver == "PNG" or is_picture:  # It is read from the top, and all its colours matter.
        return as_source(file, unpacked(file.shape, read), path, source)
    return as_source(file, read, path, source)


def stored_window(window: Window) -> tuple[tuple[int, int], ...]:
    """As rasterio takes it."""
    return tuple((span.start, span.stop) for span in window)


def as_source(file: Any, read: Callable[[Window], NDArray], path: Path, source: str) -> Source:
    """`read` takes rows and columns in the file's order."""
    place = file.transform
    if file.gcps[0] or abs(place.b) + abs(place.d) > 1e-9 * abs(place.a):
        raise InputError(
            f"{source} is rotated, or tied to the ground at single points. Turn it north up: "
            "gdalwarp OLD.tif NEW.tif"
        )
    if place.is_identity:
        return Source(file.shape, read).upside_down()
    x, y = (
        Axis(cells, min(corner, corner + cells * step) + abs(step) / 2, abs(step))
        for cells, corner, step in ((file.width, place.c, place.a), (file.height, place.f, place.e))
    )
    if file.crs:
        code = file.crs.to_authority(confidence_threshold=100)
        crs = ":".join(code) if code else file.crs.to_wkt()
    else:
        crs = crs_beside(path)

    def mirrored(window: Window) -> NDArray:
        down, across = window
        return read((down, slice(file.width - across.stop, file.width - across.start)))[:, ::-1]

    found = Source(file.shape, mirrored if place.a < 0 else read, Georeference(x, y, crs=crs))
    return found.upside_down() if place.e < 0 else found


def _raster_table(path: Path, dataset: str | None, source: str) -> str | None:
    """Of a GeoPackage; or None, if what is meant is no raster."""
    try:
        with closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True)) as database:
            query = (
                "SELECT table_name, data_type FROM gpkg_contents WHERE data_type != 'attributes'"
            )
            kinds: dict[str, str] = dict(database.execute(query))
    except sqlite3.Error as error:
        raise InputError(f"{source} is no GeoPackage that can be read: {error}.") from None
    if set(kinds.values()) <= {"features"}:
        return None
    name = match_name(dataset, kinds) if dataset else next(iter(kinds))
    if name not in kinds or (not dataset and len(kinds) > 1):
        raise InputError(
            f'{source} has the datasets {list(kinds)[:12]}. Name one with dataset = "...".'
        )
    return None if kinds[name] == "features" else name


def _check_storage(file: Any, source: str) -> None:
    """Its blocks must be small, since GDAL unpacks a whole one for any cell of it."""
    together = file.count if file.profile.get("interleave") == "pixel" else 1
    kind = file.dtypes[0]
    if kind.startswith("complex"):
        raise InputError(f"{source} has type {kind}. Save real numbers.")
    if (size := prod(file.block_shapes[0]) * together * np.dtype(kind).itemsize) > _LARGEST_BLOCK:
        raise InputError(
            f"{source} is stored in blocks of {format_bytes(size)}, over the limit of "
            f"{format_bytes(_LARGEST_BLOCK)}. Convert it: gdal_translate -co TILED=YES OLD NEW.tif"
        )


def _has_false_alpha(file: Any) -> bool:
    """GDAL saves any four bands of bytes as red, green, blue and alpha. So the fourth is taken at
    its word only if it is 255 somewhere, and 0 everywhere else."""
    if (file.driver, file.count, file.colorinterp[-1].name) != ("GTiff", 4, "alpha"):
        return False
    seen: set[int] = set()
    for window in bands_of(file.shape) if file.dtypes[3] == "uint8" else ():
        counts = np.bincount(file.read(4, window=stored_window(window)).ravel())
        if not (seen := seen | set(np.flatnonzero(counts))) <= {0, 255}:
            return True
    return seen == {0}


def _band_number(file: Any, dataset: str | None, number: int, source: str) -> int:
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
    def __init__(self, file: Any, number: int, has_false_alpha: Callable[[], bool]) -> None:
        self._file, self._number, self._has_false_alpha = file, number, has_false_alpha
        self._marker = file.nodatavals[number - 1]
        self._flags = {flag.name for flag in file.mask_flag_enums[number - 1]}

    def read(self, window: Any) -> NDArray[np.float64]:
        file, number, marker = self._file, self._number, self._marker
        stored = file.read(number, window=window)
        values = stored.astype(float)
        if marker is not None and not np.isnan(marker):
            is_float = stored.dtype.kind == "f"
            values[is_no_data(values, marker) if is_float else values == marker] = np.nan
        has_mask = not self._flags & {"all_valid", "nodata"}
        if has_mask and not ("alpha" in self._flags and self._has_false_alpha()):
            values[file.read_masks(number, window=window) == 0] = np.nan
        scale, offset = file.scales[number - 1], file.offsets[number - 1]
        return values if (scale, offset) == (1, 0) else values * scale + offset


class _Picture:
    """Its brightness, as it is seen. What is mostly transparent has no data."""

    def __init__(self, file: Any, has_false_alpha: Callable[[], bool], source: str) -> None:
        self._file, self._source, self._palette = file, source, None
        self._has_false_alpha = has_false_alpha
        if file.colorinterp[0].name == "palette":
            colours = file.colormap(1)
            self._palette = np.array([colours[index] for index in range(len(colours))]).T
        self._paint: NDArray | None = None  # the first colour met, other than black
        self._is_grey = self._is_one_colour = True

    def read(self, window: Any) -> NDArray[np.float32]:
        if self._has_false_alpha():
            raise InputError(f"{self._source} has 4 band(s). Choose one with band = 1.")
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

"""Reads GeoTIFF and PNG files through rasterio.

GDAL is always told the format. Left to itself, it would also open those that lead on to other files
or to a network, such as VRT and WMS.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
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
from hpc.inputs.messages import choose_dataset, format_bytes

TIFF, PNG = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), b"\x89PNG"  # their first bytes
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


def open_raster(path: Path, is_png: bool, dataset: str | None, number: int, source: str) -> Source:
    """`dataset` names a band, and `number` counts bands from 1, or is 0 for no choice."""
    for mask in filter(Path.is_file, (Path(f"{path}.msk"), Path(f"{path}.MSK"))):
        with mask.open("rb") as opened:  # GDAL would open it in any format.
            if not opened.read(4).startswith(TIFF):
                raise InputError(f"{source} has a mask {mask.name} that is no TIFF. Remove that.")
    with gdal(purpose := f"{source}, a {'PNG' if is_png else 'GeoTIFF'} file,") as rasterio:
        file = rasterio.open(path.absolute(), driver="PNG" if is_png else "GTiff")
        _check_storage(file, source)
        cells = (
            _Picture(file, source)
            if is_png and not (dataset or number)
            else _Band(file, _band_number(file, dataset, number, source))
        )

    def read(window: Window) -> NDArray:
        with gdal(purpose):
            return cells.read(rasterio.windows.Window.from_slices(*window))

    # A PNG can only be read from the top, and all its colours matter.
    return as_source(file, unpacked(file.shape, read) if is_png else read, path, source)


def as_source(file: Any, read: Callable[[Window], NDArray], path: Path, source: str) -> Source:
    """`read` takes rows and columns in the file's order."""
    place = file.transform
    if file.gcps[0] or abs(place.b) + abs(place.d) > 1e-9 * abs(place.a):
        raise InputError(
            f"{source} is rotated, or tied to the ground at single points. Turn it north up: "
            "gdalwarp OLD.tif NEW.tif"
        )
    if place.is_identity:
        return Source(file.shape, read).flipped()
    x, y = (
        Axis(cells, min(corner, corner + cells * step) + abs(step) / 2, abs(step))
        for cells, corner, step in ((file.width, place.c, place.a), (file.height, place.f, place.e))
    )
    if file.crs:
        code = file.crs.to_authority(confidence_threshold=100)
        crs = ":".join(code) if code else file.crs.to_wkt()
    else:
        crs = crs_beside(path)
    return Source(file.shape, read, Georeference(x, y, crs=crs)).flipped(place.e < 0, place.a < 0)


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


def _band_number(file: Any, dataset: str | None, number: int, source: str) -> int:
    names = list(filter(None, file.descriptions))
    data = [n for n, kind in enumerate(file.colorinterp, 1) if kind.name != "alpha"]
    if dataset and names:
        return int(file.descriptions.index(choose_dataset(dataset, names, source))) + 1
    if not dataset and (number or len(data) == 1) and number <= file.count:
        return number or data[0]
    lacking = f", and no band {dataset or number}" * bool(dataset or number)
    by_name = f', or one of {names[:12]} with dataset = "..."' * bool(names)
    raise InputError(
        f"{source} has {file.count} band(s){lacking}. Choose one with band = 1{by_name}."
    )


class _Band:
    def __init__(self, file: Any, number: int) -> None:
        self._file, self._number = file, number

    def read(self, window: Any) -> NDArray[np.float64]:
        file, number = self._file, self._number
        stored, marker = file.read(number, window=window), file.nodatavals[number - 1]
        values = stored.astype(float)
        if marker is not None and not np.isnan(marker):
            is_float = stored.dtype.kind == "f"
            values[is_no_data(values, marker) if is_float else values == marker] = np.nan
        if self._has_mask:
            values[file.read_masks(number, window=window) == 0] = np.nan
        scale, offset = file.scales[number - 1], file.offsets[number - 1]
        return values if (scale, offset) == (1, 0) else values * scale + offset

    @cached_property
    def _has_mask(self) -> bool:
        """GDAL saves any four bands of bytes as red, green, blue and alpha. So the fourth is taken
        at its word only if it is 255 somewhere, and 0 everywhere else."""
        file, seen = self._file, set[int]()
        flags = {flag.name for flag in file.mask_flag_enums[self._number - 1]}
        if "alpha" not in flags or (file.driver, file.dtypes) != ("GTiff", ("uint8",) * 4):
            return not flags & {"all_valid", "nodata"}
        for window in bands_of(file.shape):
            fourth = file.read(4, window=tuple((span.start, span.stop) for span in window))
            seen.update(np.flatnonzero(np.bincount(fourth.ravel())))
            if not seen <= {0, 255}:
                return False
        return 255 in seen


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

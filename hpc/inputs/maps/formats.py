"""Opens a map of any format, which it knows by its contents."""

import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Protocol

from hpc.errors import InputError
from hpc.inputs.arrays import GivenArray
from hpc.inputs.maps.ascii_grid import is_ascii_grid, open_ascii_grid
from hpc.inputs.maps.crs import WGS_84, is_in_degrees, parsed, unit_size
from hpc.inputs.maps.matrix import open_matrix
from hpc.inputs.maps.numpy_files import open_npy, open_npz
from hpc.inputs.maps.outline_files import GEOPACKAGE, SHAPEFILE, is_outline, read_outline
from hpc.inputs.maps.outlines import Outline
from hpc.inputs.maps.rasters import PNG, TIFF, open_raster
from hpc.inputs.maps.resampling import Method
from hpc.inputs.maps.source import Side, Source
from hpc.inputs.tables.rows import read_head
from hpc.inputs.tables.workbook import is_workbook

_TO_GEOTIFF = "gdal_translate OLD NEW.tif"
# By a file's first bytes: its format, and a command that converts it.
_UNREAD_FORMATS = {
    b"CDF\x05": ("a netCDF file of the kind CDF-5", "nccopy -k nc4 OLD.nc NEW.nc"),
    b"\x0e\x03\x13\x01": ("an HDF4 file", _TO_GEOTIFF),
    b"\xff\xd8\xff": ("a JPEG file, whose values are blurred", "draw it anew as a PNG"),
}
_UNREAD_ENDINGS = (".vrt", ".kml", ".gml", ".wkt", ".img", ".grd", ".bil", ".rst", ".sdat", ".xyz")


class MapKeys(Protocol):
    """What a case says of a map. It has a file or an array."""

    @property
    def file(self) -> Path | None: ...
    @property
    def array(self) -> GivenArray | None: ...
    @property
    def dataset(self) -> str | None: ...
    @property
    def band(self) -> int | None: ...
    @property
    def sel(self) -> Mapping[str, int | float | str] | None: ...
    @property
    def resample(self) -> Method | None: ...
    @property
    def first_row(self) -> Side | None: ...
    @property
    def fill(self) -> float | None: ...


def name_of_map(key: str, given: MapKeys) -> str:
    if not given.file:
        return f"the array of {key}"
    return f"{key}{'.file' * (not key.endswith(('.like', '.file')))} = {given.file}"


@contextmanager
def reading(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (
        *(OSError, ValueError, EOFError, KeyError, RuntimeError, TypeError, IndexError),
        *(zipfile.BadZipFile, zlib.error),
    ) as error:
        raise InputError(
            f"cannot read {name}: {getattr(error, 'strerror', None) or error}."
        ) from None


def open_map(
    given: MapKeys,
    name: str,
    crs: str | None,
    wanted: tuple[int, int] | None = None,
    any_layer: bool = False,
) -> Source | Outline:
    """`crs` is the domain's, and `wanted` the shape that it needs unless it says where it lies.
    With `any_layer`, a band or a layer that the case does not choose is the first."""
    with reading(name):
        if given.array:
            _refuse_unused(given, name, "dataset", "band", "sel")
            found: Source | Outline = given.array.source(name)
        else:
            assert given.file
            found = _open_file(given.file, given, name, wanted, any_layer)
    if isinstance(found, Outline):
        _refuse_unused(given, name, "resample", "first_row", "fill")
        return found
    return _in_unit_of_crs(_turned(found, given.first_row, name), crs, name)


def _open_file(
    path: Path, given: MapKeys, name: str, wanted: tuple[int, int] | None, any_layer: bool
) -> Source | Outline:
    with path.open("rb") as file:
        magic = file.read(6)
    for sign, (kind, command) in _UNREAD_FORMATS.items():
        if magic.startswith(sign):
            raise InputError(
                f"{name} is {kind}, and herdsim does not read it. Convert it: {command}"
            )
    if magic.startswith((b"\x89HDF", b"CDF\x01", b"CDF\x02")):
        from hpc.inputs.maps import netcdf, variables  # xarray is slow to import.

        find = variables.in_netcdf_3 if magic.startswith(b"CDF") else variables.in_hdf5
        stored = find(path, given.dataset, name, any_layer)
        return netcdf.source_of(stored, given.sel, given.band, name, any_layer)
    # Each further kind of file leaves less to choose from.
    _refuse_unused(given, name, "sel")
    if magic.startswith((*TIFF, PNG)):
        number = given.band or int(any_layer)
        return open_raster(path, magic.startswith(PNG), given.dataset, number, name)
    _refuse_unused(given, name, "band")
    if magic.startswith((SHAPEFILE, GEOPACKAGE)):
        return read_outline(path, given.dataset, name)
    if magic.startswith(b"PK") and not is_workbook(path):
        return open_npz(path, given.dataset, name)
    _refuse_unused(given, name, "dataset")
    if magic == b"\x93NUMPY":
        return open_npy(path, name)
    if path.suffix.lower() in _UNREAD_ENDINGS and not magic.lower().startswith(b"ncols"):
        raise InputError(
            f"{name} is of a format that herdsim does not read. Convert it: {_TO_GEOTIFF}, or for "
            "polygons ogr2ogr NEW.geojson OLD"
        )
    if is_ascii_grid(path, head := read_head(path)):
        return open_ascii_grid(path, name)
    if is_outline(path, head):
        return read_outline(path, None, name)
    return open_matrix(path, head, wanted)


def _refuse_unused(given: MapKeys, name: str, *keys: str) -> None:
    for key in keys:
        if getattr(given, key) not in (None, {}):
            raise InputError(f"{name} is a kind of map on which {key} has no effect. Remove {key}.")


def _turned(source: Source, first_row: Side | None, name: str) -> Source:
    if not first_row:
        return source
    if not source.first_row:
        raise InputError(f"{name} says itself which way up it is. Remove first_row.")
    return source.flipped(first_row != source.first_row)._replace(first_row=None)


def _in_unit_of_crs(source: Source, of_domain: str | None, name: str) -> Source:
    """netCDF may give kilometres in a system of metres. Refuses a system that is not understood."""
    place = source.georeference
    if place.crs and place.crs != WGS_84:
        parsed(place.crs, name)
    if not (crs := place.crs or of_domain) or not place.metres or is_in_degrees(crs):
        return source
    factor = place.metres / unit_size(crs)
    # Beside a system in US survey feet, "ft" means those.
    return source._replace(
        georeference=replace(place, to_crs=factor if abs(factor - 1) > 1e-5 else 1.0)
    )


def files_beside(path: Path) -> list[Path]:
    """Those that may say where a map lies, or hold a part of it."""
    endings: tuple[str, ...] = (".prj", ".PRJ", ".tfw", ".tifw", ".pgw", ".pngw", ".wld")
    endings += (".shx", ".SHX", ".dbf", ".DBF") * (path.suffix.lower() == ".shp")
    added = (Path(f"{path}{ending}") for ending in (".aux.xml", ".msk", "-wal"))
    return list(filter(Path.is_file, [*map(path.with_suffix, endings), *added]))

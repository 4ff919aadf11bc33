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
from hpc.inputs.maps.crs import WGS_84, is_in_degrees, parsed
from hpc.inputs.maps.matrix import open_matrix
from hpc.inputs.maps.numpy_files import open_npy, open_npz
from hpc.inputs.maps.outline_files import has_layers, is_outline, read_outline
from hpc.inputs.maps.outlines import Outline
from hpc.inputs.maps.rasters import open_raster
from hpc.inputs.maps.resampling import Method
from hpc.inputs.maps.source import Side, Source
from hpc.inputs.tables.rows import read_head
from hpc.inputs.tables.workbook import is_workbook

_TO_GEOTIFF = "gdal_translate OLD NEW.tif"
# By a file's first bytes: its format, and a command that converts it.
_UNREAD_FORMATS = {
    (b"CDF\x05",): ("a netCDF file of the kind CDF-5", "nccopy -k nc4 OLD.nc NEW.nc"),
    (b"\x0e\x03\x13\x01",): ("an HDF4 file", _TO_GEOTIFF),
    (b"\xff\xd8\xff",): ("a JPEG file, whose values are blurred", "draw it anew as a PNG"),
}
_UNREAD_ENDINGS = (".vrt", ".kml", ".gml", ".wkt", ".grd", ".bil", ".rst", ".sdat", ".xyz")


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
            _refuse_unused(given, name)
            found: Source | Outline = given.array.source(name)
        else:
            assert given.file
            found = _open_file(given.file, given, name, wanted, any_layer)
    if isinstance(found, Outline):
        for key in ("resample", "first_row", "fill"):
            if getattr(given, key) is not None:
                raise InputError(f"{name} is an outline, on which {key} has no effect. Remove it.")
        return found
    return _in_unit_of_crs(_turned(found, given.first_row, name), crs, name)


def _open_file(
    path: Path, given: MapKeys, name: str, wanted: tuple[int, int] | None, any_layer: bool
) -> Source | Outline:
    with path.open("rb") as file:
        magic = file.read(6)
    for signs, (kind, command) in _UNREAD_FORMATS.items():
        if magic.startswith(signs):
            raise InputError(
                f"{name} is {kind}, and herdsim does not read it. Convert it: {command}"
            )
    is_netcdf = magic.startswith((b"\x89HDF", b"CDF\x01", b"CDF\x02"))
    if given.sel and not is_netcdf:
        raise InputError(f"{name} is no netCDF or HDF5 file, so it has no labels. Remove sel.")
    if path.suffix.lower() == ".gri":
        raise InputError(f"{name} holds only the values of a raster. Name the .grd file beside it.")
    if raster := open_raster(path, magic, given.dataset, given.band or int(any_layer), name):
        return raster
    if is_netcdf:
        from hpc.inputs.maps import netcdf, variables  # xarray is slow to import.

        find = variables.in_netcdf_3 if magic.startswith(b"CDF") else variables.in_hdf5
        stored = find(path, given.dataset, name)
        return netcdf.source_of(stored, given.sel, given.band, name, any_layer)
    if given.band:
        raise InputError(f"{name} has no bands. Remove band = {given.band}.")
    if has_layers(path):
        return read_outline(path, given.dataset, name)
    if magic == b"\x93NUMPY":
        return open_npy(path, name)
    if magic.startswith(b"PK") and not is_workbook(path):
        return open_npz(path, given.dataset, name)
    head = read_head(path)
    if is_ascii_grid(path, head):
        return open_ascii_grid(path, name)
    if path.suffix.lower() in _UNREAD_ENDINGS:
        raise InputError(
            f"{name} is of a format that herdsim does not read. Convert it: {_TO_GEOTIFF}, or for "
            "polygons ogr2ogr NEW.geojson OLD"
        )
    _refuse_unused(given, name)
    return (
        read_outline(path, None, name)
        if is_outline(path, head)
        else open_matrix(path, head, wanted)
    )


def _refuse_unused(given: MapKeys, name: str) -> None:
    for key in ("dataset", "band", "sel"):
        if getattr(given, key):
            raise InputError(f"{name} is a single map, so it has no {key} to choose. Remove that.")


def _turned(source: Source, first_row: Side | None, name: str) -> Source:
    if not first_row:
        return source
    if not source.first_row:
        raise InputError(f"{name} says itself which way up it is. Remove first_row.")
    turned = source if first_row == source.first_row else source.upside_down()
    return turned._replace(
        first_row=None, georeference=replace(source.georeference, unsure_side=None)
    )


def _in_unit_of_crs(source: Source, of_domain: str | None, name: str) -> Source:
    """netCDF may give kilometres in a system of metres. Refuses a system that is not understood."""
    place = source.georeference
    if place.crs and place.crs != WGS_84:
        parsed(place.crs, name)
    if not (crs := place.crs or of_domain) or not place.metres or is_in_degrees(crs):
        return source
    factor = place.metres / parsed(crs).axis_info[0].unit_conversion_factor
    # Beside a system in US survey feet, "ft" means those.
    return source._replace(
        georeference=replace(place, to_crs=factor if abs(factor - 1) > 1e-5 else 1.0)
    )


def files_beside(path: Path) -> list[Path]:
    """Those that may say where a map lies, or hold a part of it."""
    endings: tuple[str, ...] = (".prj", ".PRJ", ".tfw", ".tifw", ".pgw", ".pngw", ".wld")
    endings += (".shx", ".SHX", ".dbf", ".DBF") * (path.suffix.lower() == ".shp")
    endings += {".grd": (".gri", ".GRI"), ".img": (".ige",)}.get(path.suffix.lower(), ())
    added = (Path(f"{path}{ending}") for ending in (".aux.xml", ".msk", "-wal"))
    return list(filter(Path.is_file, [*map(path.with_suffix, endings), *added]))

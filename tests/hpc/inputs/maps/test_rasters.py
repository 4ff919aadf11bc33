"""Bands, masks and side files of rasters, and the size of any map. Row 0 is in the south."""

import io
import struct
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from PIL import Image

import hpc
from hpc import InputError
from hpc.case.formulas import MapFile
from hpc.inputs.maps.laying import Map
from hpc.inputs.maps.source import Cells
from tests.gis import SOUTH, UTM, WEST, labelled, save_tiff

FIELD = np.random.default_rng(0).integers(1, 200, (3, 4))
CELLS = Cells(FIELD.shape, 30, (WEST, SOUTH), UTM)


def laid(path, cells=CELLS, **keys):
    return Map("k", MapFile(file=path, **keys), cells).read(*map(np.arange, cells.plane))


def converted(path, values=FIELD, dtype="float32", nodata=None, **options):
    """As gdal_translate does it."""
    rasterio.shutil.copy(save_tiff("old.tif", values, dtype=dtype, nodata=nodata), path, **options)
    return path


def domain_of(like):
    domain = hpc.load_case("herd-2d", {"domain.like": like}).domain
    return domain.origin, domain.size, domain.data_spacing


@pytest.mark.parametrize("dtype", ["uint8", "int16", "float32"])
def test_an_ascii_grid_gives_what_its_geotiff_does(dtype):
    path = converted("m.asc", dtype=dtype, nodata=FIELD[1, 2])
    np.testing.assert_array_equal(laid(path), np.where(FIELD[1, 2] == FIELD, np.nan, FIELD))
    assert domain_of(path) == ((WEST, SOUTH), (120, 90), 30)


def test_a_domain_needs_no_choice_of_band_or_layer():
    layered = labelled(FIELD).expand_dims(time=2, depth=[0, 5, 10])
    layered.transpose("x", "time", "y", "depth").to_netcdf("m.nc", engine="h5netcdf")
    for like in (converted("m.tif", [FIELD, 2 * FIELD]), "m.nc", layered):
        assert domain_of(like) == ((WEST, SOUTH), (120, 90), 30)


@pytest.mark.parametrize("path", ["m.img", "m.grd", "m.gpkg", "m.bil"])
def test_another_format_is_refused_with_the_command_that_converts_it(path):
    with pytest.raises(InputError, match=f"{path}.*gdal_translate"):
        laid(converted(path))


@pytest.mark.parametrize("path", ["m.vrt", "m.tif", "m.asc", "m.gpkg"])
def test_a_file_that_leads_to_another_is_not_followed(path):
    converted(path, driver="VRT")
    with rasterio.open(path) as file:
        assert (file.read(1)[::-1] == FIELD).all()
    with pytest.raises(InputError, match=path):
        laid(path)


def test_a_mask_beside_a_raster_must_be_a_tiff():
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False),
        rasterio.open(save_tiff("m.tif", FIELD), "r+") as file,
    ):
        file.write_mask(FIELD[::-1] > 100)
    assert np.isnan(laid("m.tif")).tolist() == (FIELD <= 100).tolist()
    converted("m.tif.msk", driver="VRT")
    with pytest.raises(InputError, match="msk that is no TIFF"):
        laid("m.tif")


@pytest.mark.parametrize("fourth", [[0, 0, 7, 7], [0, 255, 7, 255], [0, 0, 0, 0]])
def test_a_fourth_band_is_data(fourth):
    bands = np.array([FIELD, FIELD, FIELD, [fourth] * 3], "uint8")
    with rasterio.open(save_tiff("m.tif", bands)) as file:
        assert file.colorinterp[3].name == "alpha"
    assert [laid("m.tif", band=n).tolist() for n in (1, 2, 3, 4)] == bands.tolist()
    with pytest.raises(InputError, match=r"4 band\(s\). Choose one"):
        laid("m.tif")


@pytest.mark.parametrize(("count", "keys"), [(1, {}), (3, {"band": 2})])
def test_a_true_alpha_band_still_marks_no_data(count, keys):
    save_tiff("m.tif", [*[FIELD] * count, 255 * (FIELD > 100)], dtype="uint8", alpha="yes")
    np.testing.assert_array_equal(laid("m.tif", **keys), np.where(FIELD > 100, FIELD, np.nan))


def test_a_picture_that_is_cut_short_is_refused():
    values = np.random.default_rng(1).integers(0, 200, (100, 100))
    path = Path(converted("m.png", values, "uint8"))
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(InputError, match="cannot read"):
        laid(path, CELLS._replace(shape=values.shape))


def claiming(path, side):
    """A small file whose header says that it has so many rows and columns."""
    header = io.BytesIO()
    described = {"descr": "|u1", "fortran_order": False, "shape": (side, side)}
    np.lib.format.write_array_header_1_0(header, described)
    if path == "m.npy":
        Path(path).write_bytes(header.getvalue())
    elif path.endswith(".npz"):
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("cover.npy", header.getvalue())
            if path == "whole.npz":
                archive.getinfo("cover.npy").file_size += side**2
    elif path == "m.png":
        Image.new("L", (1, 1)).save(path)
        data = Path(path).read_bytes()
        chunk = b"IHDR" + struct.pack(">II", side, side) + data[24:29]
        Path(path).write_bytes(data[:12] + chunk + struct.pack(">I", zlib.crc32(chunk)) + data[33:])
    else:
        blocks = {"tiled": True, "blockxsize": 16384, "blockysize": 16384}
        blocks = blocks if path == "m.tif" else {"blockysize": 2000, "compress": "deflate"}
        place, sparse = rasterio.Affine.scale(30, -30), {"sparse_ok": True, "bigtiff": "yes"}
        rasterio.open(path, "w", "GTiff", side, side, 1, None, place, "uint8", **blocks, **sparse)
    return path


@pytest.mark.parametrize(
    ("path", "resample", "problem"),
    [
        ("m.npy", "mean", r"header says the shape \(900000, 900000\), but it has only 128 bytes"),
        ("m.npz", "mean", "header says the shape"),
        ("whole.npz", None, r"has shape \(900000, 900000\), where the grid has"),
        ("whole.npz", "nearest", "limit of 4e.09 cells"),
        ("whole.npz", "mode", "8.1e.11 cells on the domain.*limits"),
        ("m.png", None, r"has shape \(900000, 900000\), where the grid has"),
        ("m.png", "nearest", "limit of 4e.09 cells"),
        ("m.tif", "mean", "8.1e.11 cells on the domain.*limits"),
        ("strips.tif", "nearest", "blocks of 1.8 GB, over the limit of 1 GB"),
    ],
)
def test_a_huge_map_is_refused_by_its_header(path, resample, problem):
    origin = (0, -27e6) if path.endswith("tif") else None
    with pytest.raises(InputError, match=problem):
        laid(claiming(path, 900_000), Cells((90, 90), 3e5, origin), resample=resample)


@pytest.mark.parametrize("path", ["m.png", "whole.npz"])
def test_a_domain_comes_from_the_header_alone(path):
    assert domain_of(claiming(path, 5000))[1] == (5000, 5000)

"""One field in every format, and as each is ordinarily saved. Arrays have row 0 in the south."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import hpc
from hpc import InputError
from hpc.case.formulas import MapFile
from hpc.inputs.maps import plain_rows, tiles
from hpc.inputs.maps.laying import Map
from hpc.inputs.maps.source import Cells
from tests.gis import SOUTH, UTM, WEST, labelled, on_grid, save_tiff
from tests.launching import launch

FIELD = np.random.default_rng(0).integers(1, 200, (7, 9)).astype(float)
HOLED = np.where(np.random.default_rng(1).random(FIELD.shape) < 0.2, np.nan, FIELD)
HOLED[-1, 0] = np.nan  # where a matrix's labels would have their corner
HABITAT = ~np.isnan(HOLED)


def filled(values, marker):
    return np.nan_to_num(values, nan=marker)


def ascii_grid(values, path="m.asc"):
    rows, columns = values.shape
    header = f"ncols {columns}\nnrows {rows}\nxllcorner {WEST}\nyllcorner {SOUTH}\ncellsize 30"
    np.savetxt(path, filled(values, -9999)[::-1], "%g", header=header, comments="")
    return path


def scaled_tiff(values):
    save_tiff("m.tif", filled(values * 2 - 20, -32768), dtype="int16", nodata=-32768)
    with rasterio.open("m.tif", "r+") as file:
        file.scales, file.offsets = [0.5], [10]
    return "m.tif"


def masked_tiff(values):
    with rasterio.open(save_tiff("m.tif", filled(values, 7)), "r+") as file:
        file.write_mask(~np.isnan(values)[::-1])
    return "m.tif"


def turned_tiff(values):
    """South up, and east first."""
    place = rasterio.Affine(-30, 0, WEST + 30 * values.shape[1], 0, 30, SOUTH)
    return save_tiff("m.tif", values[::-1, ::-1], transform=place)


def netcdf(data, **options):
    data.to_netcdf("m.nc", **{"engine": "h5netcdf"} | options)
    return "m.nc"


def picture(pixels, mode=None, **options):
    image = Image.fromarray(np.asarray(pixels)[::-1].copy())
    (image.convert(mode) if mode else image).save("m.png", **options)
    return "m.png"


def table(values, suffix="csv", **options):
    frame = options.pop("frame", lambda frame: frame)(pd.DataFrame(values[::-1]))
    (frame.to_csv if suffix == "csv" else frame.to_excel)(f"m.{suffix}", **options)
    return f"m.{suffix}"


def as_r(frame):
    return frame.rename(index=lambda n: str(n + 1), columns=lambda n: f"V{n + 1}")


BARE = {"header": False, "index": False}
PACKED = {"cover": {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -1}}
WRITERS = {
    "GeoTIFF": lambda v: save_tiff("m.tif", v),
    "GeoTIFF, float32": lambda v: save_tiff(
        "m.tif", filled(v, -3.4e38), dtype="float32", nodata=-3.4e38
    ),
    "GeoTIFF, bytes": lambda v: save_tiff(
        "m.tif", filled(v, 255), dtype="uint8", nodata=255, compress="lzw"
    ),
    "GeoTIFF, tiled": lambda v: save_tiff(
        "m.tif", v, tiled=True, blockxsize=16, blockysize=16, bigtiff="yes"
    ),
    "GeoTIFF, scaled": scaled_tiff,
    "GeoTIFF, masked": masked_tiff,
    "GeoTIFF, turned": turned_tiff,
    "netCDF-4": lambda v: netcdf(labelled(v)),
    "netCDF-4, a band": lambda v: netcdf(labelled(v).expand_dims(band=[1])),
    "netCDF-4, compressed": lambda v: netcdf(labelled(v).T, encoding={"cover": {"zlib": True}}),
    "netCDF 3": lambda v: netcdf(labelled(v), engine="scipy"),
    "netCDF 3, packed": lambda v: netcdf(
        labelled(v).expand_dims(time=1), engine="scipy", format="NETCDF3_CLASSIC", encoding=PACKED
    ),
    "ASCII grid": ascii_grid,
    "npy": lambda v: np.save("m.npy", v) or "m.npy",
    "npy, by column": lambda v: np.save("m.npy", np.asfortranarray(v)) or "m.npy",
    "npz": lambda v: np.savez("m.npz", cover=v.astype(">f4")) or "m.npz",
    "npz, compressed": lambda v: np.savez_compressed("m.npz", v) or "m.npz",
    "npz, compressed by column": lambda v: (
        np.savez_compressed("m.npz", np.asfortranarray(v)) or "m.npz"
    ),
    "PNG": lambda v: picture(np.dstack([filled(v, 0), 255 * ~np.isnan(v)]).astype("u1")),
    "CSV": lambda v: table(v, **BARE),
    "CSV, by NumPy": lambda v: np.savetxt("m.txt", v[::-1]) or "m.txt",
    "CSV, by pandas": table,
    "CSV, with a header": lambda v: table(v, index=False),
    "CSV, by R": lambda v: table(v, frame=as_r, na_rep="NA", quoting=2),
    "CSV, German": lambda v: table(v, sep=";", decimal=",", encoding="utf-16", **BARE),
    "CSV, from an old Mac": lambda v: table(v, lineterminator="\r", **BARE),
    "CSV, with a footnote": lambda v: np.savetxt("m.txt", v[::-1], footer="in kg") or "m.txt",
    "CSV, with coordinates": lambda v: labelled(v).to_pandas().to_csv("m.csv") or "m.csv",
    "xlsx": lambda v: table(v, "xlsx", **BARE),
}


def read(path, rows=range(7), columns=range(9), shape=FIELD.shape, **keys):
    laid = Map("k", MapFile(file=path, **keys), Cells(shape, 30))
    return laid.read(np.array(rows), np.array(columns))


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("large", [False, True])
def test_each_format_gives_the_same_field_in_any_window(monkeypatch, name, large):
    if large:
        monkeypatch.setattr(plain_rows, "LARGE", 0)
        monkeypatch.setattr(tiles, "_BAND_CELLS", 20)
        monkeypatch.setattr(tiles, "_IN_MEMORY", 100)
    path, random = WRITERS[name](HOLED), np.random.default_rng(2)
    np.testing.assert_array_equal(read(path), HOLED)
    for _ in range(3):
        rows, columns = random.integers(0, 7, 3), random.integers(0, 9, 4)
        np.testing.assert_array_equal(read(path, rows, columns), HOLED[np.ix_(rows, columns)])


@pytest.mark.parametrize("name", [n for n in WRITERS if n.startswith(("Geo", "net", "ASCII"))])
def test_each_format_with_coordinates_gives_the_same_domain(name):
    Path("m.prj").write_text(pyproj.CRS(UTM).to_wkt("WKT1_ESRI"))
    domain = hpc.load_case("herd-2d", {"domain.like": WRITERS[name](HOLED)}).domain
    assert (domain.size, domain.data_spacing, domain.origin) == ((270, 210), 30, (WEST, SOUTH))
    assert pyproj.CRS(domain.crs).to_epsg() == 32633


def test_one_system_in_other_spellings_needs_no_resampling():
    Path("m.prj").write_text(pyproj.CRS(UTM).to_wkt("WKT1_ESRI"))
    without_wkt = labelled(FIELD)
    del without_wkt.spatial_ref.attrs["crs_wkt"]
    in_km = {n: (n, without_wkt[n].values / 1000, {"units": "km"}) for n in "xy"}
    eastings_in_km = without_wkt.assign_coords(in_km).copy()
    eastings_in_km.spatial_ref.attrs["false_easting"] = 500
    others = (labelled(FIELD, crs=crs).assign_coords(in_km) for crs in (UTM, None))
    for data in (None, without_wkt, eastings_in_km, *others):
        path = ascii_grid(FIELD) if data is None else netcdf(data)
        found, warnings = on_grid({"file": path}, like=save_tiff("m.tif", FIELD))
        assert found.tolist() == FIELD.tolist() and not warnings
    assert (
        hpc.load_case("herd-2d", {"domain": {"like": path, "crs": UTM}}).domain.data_spacing == 30
    )


def test_coordinates_in_single_precision_give_the_domain_that_was_meant():
    data = labelled(FIELD, south=9_700_010.5)
    netcdf(data.assign_coords({name: data[name].astype("f4") for name in "xy"}))
    domain = hpc.load_case("herd-2d", {"domain.like": "m.nc"}).domain
    assert (domain.data_spacing, domain.size) == (30, (270, 210))
    assert domain.origin == pytest.approx((WEST, 9_700_010.5), abs=0.5)


@pytest.mark.parametrize(
    "write",
    [
        lambda: picture(HABITAT),
        lambda: picture(HABITAT, "L"),
        lambda: picture(HABITAT, "RGB"),
        lambda: picture(HABITAT.astype("u2") * 65535),
        lambda: picture((HABITAT[..., None] * [0, 128, 0]).astype("u1")),
        lambda: picture(
            np.where(HABITAT[..., None], [0, 128, 0, 255], [255, 255, 255, 0]).astype("u1")
        ),
        lambda: picture(HABITAT * np.uint8(255), transparency=0),
    ],
)
def test_a_picture_is_a_mask_as_it_is_seen(write):
    found, _ = on_grid(1, like=write(), mask={"file": "m.png"})
    assert (found == 1).tolist() == HABITAT.tolist()


def test_a_palette_counts_by_its_colours_and_a_world_file_places_it():
    image = Image.fromarray((~HABITAT)[::-1].astype("u1")).convert("P")
    image.putpalette([255, 255, 255, 0, 0, 0])
    image.save("m.png")
    Path("m.pgw").write_text(f"30\n0\n0\n-30\n{WEST + 15}\n{SOUTH + 195}\n")
    found, _ = on_grid("x", like="m.png", mask={"file": "m.png"})
    np.testing.assert_array_equal(found, np.where(HABITAT, WEST + 15 + 30 * np.arange(9), np.nan))


def test_a_layer_is_chosen_by_number_or_name():
    with rasterio.open(save_tiff("m.tif", [FIELD, 2 * FIELD]), "r+") as file:
        file.descriptions = "grass", "trees"
    netcdf(labelled(FIELD) * labelled(FIELD)[0, 0].expand_dims(time=2).copy(data=[1, 2]))
    np.savez("m.npz", grass=FIELD, trees=2 * FIELD)
    by_number = [{"path": path, "band": 2} for path in ("m.tif", "m.nc")]
    for keys in by_number + [{"path": path, "dataset": "trees"} for path in ("m.tif", "m.npz")]:
        assert read(**keys).tolist() == (2 * FIELD).tolist()


def test_which_way_up_is_asked_where_it_is_in_doubt():
    np.savetxt("m.csv", FIELD, delimiter=",")
    np.save("m.npy", FIELD[::-1])
    like = save_tiff("m.tif", FIELD)
    for path, first_row in (("m.csv", "south"), ("m.npy", "north")):
        found, (warning,) = on_grid({"file": path}, like=like)
        assert found.tolist() == FIELD[::-1].tolist() and "which way up" in warning
        found, warnings = on_grid({"file": path, "first_row": first_row}, like=like)
        assert found.tolist() == FIELD.tolist() and not warnings


@settings(max_examples=30)
@given(
    title=st.sampled_from(["", "Cover in 2020\n", "# made by hand\n\n", "Cover,,,,,,,,\n"]),
    end=st.sampled_from(["\n", "\r\n", ",\n", "\n\n"]),
    missing=st.sampled_from(["", "NA", "nan", "#N/A"]),
    after=st.sampled_from(["", ",,,,,,,,\n"]),
)
def test_a_matrix_may_have_been_through_a_spreadsheet(title, end, missing, after):
    lines = (",".join(missing if v != v else f"{v}" for v in row) for row in HOLED[::-1])
    Path("m.csv").write_text(title + "".join(line + end for line in lines) + after, newline="")
    np.testing.assert_array_equal(read("m.csv"), HOLED)


def test_a_matrix_is_found_anywhere_in_a_workbook():
    with pd.ExcelWriter("m.xlsx") as book:
        pd.DataFrame([["Surveyed in", 2020]]).to_excel(book, sheet_name="Read me", **BARE)
        pd.DataFrame(FIELD[::-1]).to_excel(book, sheet_name="cover", startrow=2, startcol=1, **BARE)
    assert read("m.xlsx").tolist() == FIELD.tolist()


@pytest.mark.parametrize("name", [name for name in WRITERS if name.startswith("CSV")])
@pytest.mark.parametrize("large", [0, 10**6])
def test_a_matrix_that_gives_the_domain_is_without_its_labels(monkeypatch, name, large):
    monkeypatch.setattr(plain_rows, "LARGE", large)
    found, _ = on_grid({"file": (path := WRITERS[name](FIELD))}, like=path)
    assert found.tolist() == FIELD.tolist()


def cut_short(path):
    Path(path).write_bytes(Path(path).read_bytes()[:-200])
    return path


def text(content):
    return Path("m.csv").write_text(content) and "m.csv"


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize(
    ("write", "keys", "problem"),
    [
        (lambda: save_tiff("m.tif", [FIELD, FIELD]), {}, r"2 band\(s\). Choose one"),
        (lambda: save_tiff("m.tif", FIELD), {"band": 2}, "no band 2"),
        (lambda: save_tiff("m.tif", FIELD), {"first_row": "north"}, "says itself"),
        (lambda: save_tiff("m.tif", FIELD, transform=rasterio.Affine.rotation(5)), {}, "rotated"),
        (lambda: save_tiff("m.tif", FIELD, 0.01, 15, 37, "EPSG:4326"), {}, "is in degrees"),
        (lambda: cut_short(save_tiff("m.tif", FIELD)), {}, "cannot read"),
        (lambda: cut_short(WRITERS["netCDF 3"](FIELD)), {}, "cannot read"),
        (lambda: cut_short(WRITERS["npz"](FIELD)), {}, r"not a whole \.npz"),
        (lambda: cut_short(WRITERS["npy"](FIELD)), {}, "cannot read"),
        (lambda: np.savez("m.npz", a=FIELD, b=FIELD) or "m.npz", {}, r"datasets \['a', 'b'\]"),
        (lambda: picture(np.dstack([FIELD, 0 * FIELD, FIELD]).astype("u1")), {}, "several colours"),
        (lambda: text("1,2,3\n4,5\n"), {"shape": (2, 3)}, "line 2 has 2 values"),
        (lambda: text("1,2,3\n4,x5,6\n"), {"shape": (2, 3)}, 'line 2: "x5"'),
        (lambda: text("1,x2,3\n4,5,6\n"), {"shape": (2, 3)}, r"line 1|shape \(1, 3\)"),
        (lambda: text("about 1,2,3\n4,5,6\n"), {"shape": (2, 3)}, 'line 1: "about 1"'),
        (lambda: Path("m.vrt").write_text("<VRTDataset/>") and "m.vrt", {}, "gdal_translate"),
        (lambda: text("some words\n"), {}, "no kind of map"),
        (lambda: labelled(FIELD).to_series().to_csv("m.csv") or "m.csv", {}, "cells of a grid"),
    ],
)
def test_what_cannot_be_read_is_named(monkeypatch, large, write, keys, problem):
    monkeypatch.setattr(plain_rows, "LARGE", 0 if large else plain_rows.LARGE)
    with pytest.raises(InputError, match=problem):
        read(write(), range(2), range(3), **keys)


def test_a_large_text_is_parsed_only_where_it_is_read(monkeypatch):
    monkeypatch.setattr(plain_rows, "LARGE", 0)
    monkeypatch.setattr(tiles, "_BAND_CELLS", 9)
    lines = Path(table(FIELD, **BARE)).read_text().splitlines()
    Path("m.csv").write_text("\n".join([*lines[:3], ",".join(["spoilt"] * 9), *lines[4:]]))
    assert read("m.csv", range(3)).tolist() == FIELD[:3].tolist()
    with pytest.raises(InputError, match='line 4: "spoilt"'):
        read("m.csv")


_WITHOUT_GIS = """
import sys
sys.modules.update(rasterio=None, pyproj=None)
import numpy as np, hpc, postprocess
def run(path):
    case = {"domain.like": path, "initial.prey": {"file": path}, "time.end": 0}
    try:
        return postprocess.open_run(hpc.run(hpc.load_case("herd-2d", case), "a.h5", overwrite=True))
    except hpc.InputError as error:
        print(error)
for path in sys.argv[1:]:
    if opened := run(path):
        print(opened.export("a.nc", overwrite=True), opened.origin, bool(opened.crs))
"""


def test_what_needs_the_extra_says_so_and_the_rest_works_without():
    labelled(FIELD / 200, crs=None).to_netcdf("plain.nc", engine="h5netcdf")
    paths = [
        "plain.nc",
        *(WRITERS[name](FIELD / 200) for name in ("netCDF 3", "GeoTIFF", "ASCII grid")),
    ]
    worked, *refused = launch([sys.executable, "-c", _WITHOUT_GIS, *paths]).stdout.splitlines()
    assert worked == "a.nc (500000.0, 4100000.0) False"
    assert (
        "m.nc needs pyproj" in refused[0]
        and ["needs rasterio" in each for each in refused[1:]] == [True] * 2
    )
    assert all("[gis]" in each for each in refused)

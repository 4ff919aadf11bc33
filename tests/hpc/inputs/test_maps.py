"""Maps as GDAL, xarray and the netCDF library write them. Arrays here have row 0 in the south."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from hpc import InputError
from hpc.case.formulas import MapFile
from hpc.inputs.maps import checks
from hpc.inputs.maps.laying import Map
from hpc.inputs.maps.source import Cells

WEST, SOUTH = 500_000, 4_100_000
COVER = np.array([[1.0, 2, 3], [4, 5, 6]])


def opened(path, shape=(2, 3), **keys):
    return Map("k", MapFile(file=path, **keys), Cells(shape))


def check_maps(maps, spacing):
    return checks.check_maps(maps, Cells((), spacing))


def whole(path, shape=(2, 3), **keys):
    rows, columns = (1, *shape)[-2:]
    return opened(path, shape, **keys).read(np.arange(rows), np.arange(columns))


def save_ascii(path="map.asc", body="4 5 6\n1 2 3", **entries):
    header = {"ncols": 3, "nrows": 2, "xllcorner": WEST, "yllcorner": SOUTH, "cellsize": 30}
    lines = [f"{key:13}{value}" for key, value in (header | entries).items() if value is not None]
    Path(path).write_text("\n".join([*lines, body]))
    return path


def labelled(values=COVER, size=30, west=WEST, south=SOUTH, dtype=float):
    y, x = (
        (start + size * (np.arange(count) + 0.5)).astype(dtype)
        for start, count in zip((south, west), values.shape, strict=True)
    )
    return xr.DataArray(values, {"y": y, "x": x}, ("y", "x"), "cover")


def save(data, path="map.nc", **encoding):
    data.to_netcdf(path, engine="h5netcdf", encoding={"cover": encoding})
    return path


@pytest.mark.parametrize(
    ("marker", "cell", "neighbour"),
    [
        ("1e+20", "1.0000000200408773427e+20", "1.000001e+20"),
        ("1.0000000200408773427e+20", "1e+20", "9.99999e+19"),
        ("-9999.9", "-9999.900390625", "-9999.9013671875"),
        ("-9999.900390625", "-9999.90", "-10000"),
        ("-9999.999", "-9999.9990234375", "-10000"),
        ("-3.4028234663852886e+38", "-3.40282e+38", "3.40282e+38"),
        ("-3.4e+38", "-3.4028234663852886e+38", "-3e38"),
        ("-2.147484e+09", "-2147483648", "-2147483392"),
        ("2147483647", "2147483648", "2147483520"),
        ("99999999", "99999999", "100000000"),
        ("-9999", "-9999.00", "-9999.0001"),
        ("0", "0", "1e-50"),
        (None, "-9999", "-9998"),
        ("nan", "nan", "-9999"),
        ("-inf", "-inf", "-9999"),
        ("-1.79769313486232e+308", "-1.79769313486232e+308", "-9999"),
    ],
)
def test_no_data_is_known_and_its_neighbour_is_data(marker, cell, neighbour):
    save_ascii(body=f"4 5 6\n{cell} {neighbour} 3", NODATA_value=marker)
    np.testing.assert_array_equal(whole("map.asc")[0], [np.nan, float(neighbour), 3])


@given(
    marker=st.builds(
        "{}.{}e{}".format,
        st.integers(-9, 9).filter(bool),
        st.integers(0, 9999),
        st.integers(-30, 37),
    ),
    style=st.sampled_from([".20g", ".9g", ".17e"]),
)
def test_no_data_of_any_size_survives_single_precision(marker, style):
    cell = np.float32(marker)
    cells = [float(value) for value in (cell, cell * np.float32(1.00002), -cell)]
    save_ascii(body="4 5 6\n" + " ".join(f"{v:{style}}" for v in cells), NODATA_value=marker)
    assert np.isnan(whole("map.asc")[0]).tolist() == [True, False, False]


def test_one_place_is_known_in_every_format():
    centres = {
        "xllcorner": None,
        "yllcorner": None,
        "xllcenter": WEST + 15,
        "yllcenter": SOUTH + 15,
    }
    np.save("map.npy", COVER)
    paths = save_ascii(), save_ascii("b.asc", **centres), save(labelled()[::-1].T), "map.npy"
    assert check_maps(map(opened, paths), 30) == []
    (warning,) = check_maps(map(opened, paths), 1)
    assert "cells of size 30, but domain.spacing is 1" in warning


@settings(max_examples=20)
@given(size=st.floats(2, 1000), south=st.floats(-9e6, 9e6), shift=st.sampled_from([0, 0.5, -1]))
def test_rounded_coordinates_agree_and_shifted_ones_do_not(size, south, shift):
    size, shape = 4 * size, (40, 3)
    save(labelled(np.ones(shape), size, south=south, dtype="f4"))
    entries = {"yllcorner": f"{south + shift * size:.2f}", "cellsize": f"{size:.6g}"}
    save_ascii(body="1 " * 120, nrows=40, **entries)
    maps = opened("map.asc", shape), opened("map.nc", shape)
    if shift:
        with pytest.raises(InputError, match="apart in y"):
            check_maps(maps, size)
    else:
        assert check_maps(maps, size) == []


@pytest.mark.parametrize(
    ("make", "problem"),
    [
        (lambda: save_ascii("b.asc", xllcorner=WEST + 200_000), "lie 200000 apart in x"),
        (lambda: save_ascii("b.asc", yllcorner=SOUTH - 15), "lie 15 apart in y"),
        (lambda: save_ascii("b.asc", cellsize=1000), r"size 30, and .*b\.asc of size 1000"),
        (lambda: save_ascii("b.asc", cellsize=None, dx=30, dy=25), "30 wide and 25 high"),
        (lambda: save(labelled(size=30.1)), "of size 30.1"),
        (lambda: save(labelled().assign_coords(y=[0, 20])), "30 wide and 20 high"),
        (lambda: save(labelled().assign_coords(x=[0, 30, 70])), "x has steps from 30 to 40"),
        (lambda: save(labelled().assign_coords(x=[0, 60, 30])), "not evenly spaced"),
        (lambda: save(labelled().expand_dims(time=2)), r"\(time = 2, y = 2, x = 3\)"),
        (lambda: save(labelled().rename(x="y", y="x")), r"shape \(3, 2\)"),
        (lambda: save(labelled().assign_attrs(valid_range=[1, 2, 3])), "must be two numbers"),
        (lambda: Path("b.nc").write_bytes(b"CDF\x05") and "b.nc", "CDF-5.*nccopy"),
        (lambda: Path("b.tif").write_bytes(b"II*\0\x08") and "b.tif", "cannot read .*b.tif"),
    ],
)
def test_a_map_that_does_not_fit_is_refused(make, problem):
    np.save("map.npy", COVER)
    with pytest.raises(InputError, match=problem):
        check_maps(map(opened, ("map.npy", save_ascii(), make())), 30)


def test_a_run_lays_its_maps_together(simulate, caplog):
    save_ascii(body="1 1 1.0000000200408773427e+20\n1 1 1", NODATA_value="1e+20")
    keys = {
        "model": "reaction-diffusion",
        "parameters.K": {
            "file": save(labelled()[::-1], dtype="i2", scale_factor=0.5, _FillValue=-1)
        },
        "domain": {"size": [3, 2], "mask": {"file": "map.asc"}},
        "species.u.initial": "K",
        "time.end": 0,
    }
    assert simulate(keys).frame("u").tolist() == [[1, 2, 3], [4, 5, 0]]
    assert caplog.text.count("domain.spacing is 1") == 1
    save(labelled(west=0))
    with pytest.raises(InputError, match="apart in x"):
        simulate(keys)

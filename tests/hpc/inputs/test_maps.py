"""Maps as GDAL, xarray and the netCDF library write them. Arrays here have row 0 in the south."""

from pathlib import Path

import h5netcdf
import h5py
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from hpc import InputError
from hpc.case.formulas import MapFile
from hpc.inputs.maps import checks
from hpc.inputs.maps.laying import Map
from hpc.inputs.maps.source import Cells

WEST, SOUTH = 500_000, 4_100_000
COVER = np.array([[1.0, 2, 3], [4, 5, 6]])
SQUARE = np.arange(9.0).reshape(3, 3)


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
        ("nan", "-nan", "-9999"),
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


@given(
    breaks=st.lists(st.booleans(), min_size=6, max_size=6),
    marks=st.sampled_from([(" ", "."), (" ", ","), (",", "."), (";", ","), ("\t", ".")]),
    part=st.sampled_from(["", ".5"]),
)
def test_ascii_rows_may_break_anywhere(breaks, marks, part):
    delimiter, decimal = marks
    ends = ["\n" if ends else delimiter for ends in breaks]
    body = "".join(f"{v}{part}{end}" for v, end in zip("456123", ends, strict=True))
    save_ascii(body=body.replace(".", decimal))
    assert whole("map.asc").tolist() == (COVER + 0.5 * bool(part)).tolist()


def test_as_many_lines_as_rows_need_not_be_the_rows():
    assert whole(save_ascii(body="4 5 6 1\n2 3")).tolist() == COVER.tolist()


@given(
    shape=st.sampled_from([(4, 4), (3, 5), (1, 4), (4, 1)]),
    names=st.sampled_from(
        [
            ("x", "y", {}, {}),
            ("lon", "lat", {}, {}),
            ("Easting", "Northing", {}, {}),
            ("b", "a", {"axis": "X"}, {"axis": "Y"}),
            ("a", "b", {}, {"standard_name": "projection_y_coordinate"}),
        ]
    ),
    order=st.permutations(["x", "y", "time"]),
    steps=st.tuples(*[st.sampled_from([1, -1])] * 2),
    timed=st.booleans(),
    encoding=st.sampled_from(
        [
            {},
            {"dtype": "f4", "_FillValue": 1e20, "zlib": True},
            {"dtype": "f4", "missing_value": -99.9, "_FillValue": None},
            {"dtype": "i2", "scale_factor": 0.25, "add_offset": 10, "_FillValue": -32768},
            {"dtype": "i1", "_Unsigned": "true", "scale_factor": 0.25, "_FillValue": -1},
        ]
    ),
    seed=st.integers(0, 999),
)
def test_any_window_of_netcdf_is_what_xarray_saved(
    shape, names, order, steps, timed, encoding, seed
):
    random = np.random.default_rng(seed)
    values = np.where(random.random(shape) < 0.2, np.nan, random.integers(0, 250, shape) / 4)
    data = labelled(values).expand_dims(time=[2020]).transpose(*order)
    data = data.isel(x=slice(None, None, steps[0]), y=slice(None, None, steps[1]))
    data.x.attrs, data.y.attrs = names[2:]
    save((data if timed else data.squeeze("time")).rename(x=names[0], y=names[1]), **encoding)
    rows, columns = (random.integers(0, length, 3) for length in shape)
    found = opened("map.nc", shape)
    np.testing.assert_array_equal(found.read(rows, columns), values[np.ix_(rows, columns)])
    assert check_maps([found], 30) == []


@pytest.mark.parametrize(
    ("dtype", "stored", "attributes", "meant"),
    [
        ("i2", [0, 100, 101], {"valid_range": [0, 100], "scale_factor": 0.5}, [0, 50, None]),
        (
            "i2",
            [0, 100, 101],
            {"valid_range": [9.0, 59], "scale_factor": 0.5, "add_offset": 9},
            [9, 59, None],
        ),
        ("i2", [0, 8192, 32700], {"valid_max": 1e4, "scale_factor": 2.0**-13}, [0, 1, None]),
        ("f4", [-1, 0.25, 0.3], {"valid_min": 0, "valid_max": 0.3}, [None, 0.25, np.float32(0.3)]),
        ("i2", [1, -8, -9], {"missing_value": [-8, -9]}, [1, None, None]),
        ("f4", [1, -99.9, 2], {"missing_value": "-99.9"}, [1, None, 2]),
        ("f8", [1, np.float32(1e20), 2], {"missing_value": 1e20}, [1, None, 2]),
        ("i2", [10, 20, 5], {"scale_factor": np.float32(0.1)}, [1, 2, 0.5]),
        # Bytes as GDAL writes them in the classic model
        ("i1", [1, -56, -1], {"_Unsigned": "true", "_FillValue": np.int8(-1)}, [1, 200, None]),
        ("i1", [1, -56, -1], {"valid_range": np.int16([0, 254])}, [1, 200, None]),
        (
            ">i2",
            [1, -6, -5],
            {"_Unsigned": "true", "valid_range": np.int16([0, -6])},
            [1, 65530, None],
        ),
        ("i2", [1, -32767, 2], {}, [1, -32767, 2]),
    ],
)
def test_attributes_say_what_stored_numbers_mean(dtype, stored, attributes, meant):
    with h5py.File("map.h5", "w") as file:
        file.create_dataset("cover", data=np.array(stored, dtype)).attrs.update(attributes)
    np.testing.assert_array_equal(whole("map.h5", (3,))[0], np.array(meant, float))


@pytest.mark.parametrize(
    ("dtype", "fill", "meant"),
    [("f4", 9.96921e36, np.nan), ("i2", -32767, np.nan), ("u2", 65535, np.nan), ("u1", 255, 255)],
)
def test_cells_that_netcdf_never_wrote_have_no_data(dtype, fill, meant):
    with h5py.File("map.nc", "w") as file:
        file.create_dataset("cover", (2, 3), dtype, fillvalue=fill)[0] = 1
    np.testing.assert_array_equal(whole("map.nc"), [[1] * 3, [meant] * 3])


def test_variables_that_describe_the_map_are_not_taken_for_it():
    data = labelled()[::-1].assign_attrs(grid_mapping="crs").to_dataset()
    data["crs"] = xr.DataArray(0, attrs={"grid_mapping_name": "transverse_mercator"})
    data["edges"] = data.x + xr.DataArray([-15, 15], dims="side")
    data.x.attrs["bounds"] = "edges"
    data.coords["lat"] = 0 * data.cover + 37
    assert whole(save(data)).tolist() == COVER.tolist()
    save(data.assign(depth=2 * data.cover))
    assert whole("map.nc", dataset="depth").tolist() == (2 * COVER).tolist()
    with pytest.raises(InputError, match=r"datasets \['cover', 'depth'\]"):
        whole("map.nc")


def test_coordinates_beside_the_map_turn_it_too():
    data = xr.DataArray(SQUARE[::-1].T, {"lat": ("j", [2.0, 1, 0])}, ("i", "j"), "cover")
    assert whole(save(data), (3, 3)).tolist() == SQUARE.tolist()
    with h5py.File("map.h5", "w") as file:
        file.update({"cover": COVER[::-1].T, "lat": [1, 0], "lon": [0, 1, 2]})
    assert whole("map.h5").tolist() == COVER.tolist()
    with h5py.File("map.h5", "w") as file:
        file.update({"group/cover": COVER[::-1], "y": [1, 0], "x": [0, 1, 2]})
    assert whole("map.h5", dataset="group/cover").tolist() == COVER.tolist()


def test_dimensions_without_coordinates_are_known_by_name():
    with h5netcdf.File("map.nc", "w") as file:
        file.dimensions = {"x": 3, "y": 3}
        file.create_variable("cover", ("x", "y"), data=SQUARE.T)
    assert whole("map.nc", (3, 3)).tolist() == SQUARE.tolist()
    assert check_maps([opened("map.nc", (3, 3))], 5) == []


def test_a_transect_may_run_backwards():
    assert whole(save(labelled()[0, ::-1]), (3,)).tolist() == [[1, 2, 3]]


@pytest.mark.parametrize(
    ("data", "doubt"),
    [
        (labelled(SQUARE).rename(y="a", x="b"), "Taking a as y and b as x"),
        (labelled(SQUARE).drop_vars(["x", "y"]).assign_attrs(grid_mapping="crs"), "southernmost"),
        (
            labelled(SQUARE).assign_coords(y=("y", [0, 30, 60], {"units": "degrees_north"})),
            "latitude 60 its cells are only 0.50 times",
        ),
    ],
)
def test_what_is_assumed_is_said(data, doubt):
    (warning,) = check_maps([opened(save(data), (3, 3))], 30)
    assert doubt in warning
    assert whole("map.nc", (3, 3)).tolist() == SQUARE.tolist()


def test_a_window_across_a_periodic_seam_reads_only_itself(monkeypatch):
    found = opened(save(labelled(np.ones((200, 300)))[::-1].T), (200, 300))
    check_maps([found], 30)
    sizes, read = [], h5py.Dataset.__getitem__
    monkeypatch.setattr(
        h5py.Dataset, "__getitem__", lambda *key: sizes.append((part := read(*key)).size) or part
    )
    found.read(np.arange(-2, 8) % 200, np.arange(-2, 18) % 300)
    assert sum(sizes) == 10 * 20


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
        (lambda: save_ascii("b.asc", yllcorner=None, yllcenter=SOUTH), "lie 15 apart in y"),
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


def test_a_place_that_cannot_be_read_is_said():
    (warning,) = check_maps([opened(save_ascii(xllcorner="500,000"))], 30)
    assert 'xllcorner "500,000" on line 3' in warning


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

"""Maps as xarray, h5py and the netCDF library write them. Arrays here have row 0 in the south."""

import h5netcdf
import h5py
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from hpc import InputError
from tests.hpc.inputs.test_maps import COVER, check_maps, labelled, opened, save, whole

SQUARE = np.arange(9.0).reshape(3, 3)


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
        ("?", [1, 0, 1], {}, [1, 0, 1]),
        ("u1", [1, 200, 255], {"_Unsigned": "false", "_FillValue": np.uint8(255)}, [1, -56, None]),
        ("i1", [1, -56, -1], {"_Unsigned": "True", "missing_value": np.int8(-1)}, [1, 200, None]),
        ("i2", [1, 2, 4000], {"scale_factor": np.int16(10), "_FillValue": 2}, [10, None, 40000]),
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
    data["crs"] = xr.DataArray(0, attrs={"epsg_code": "EPSG:32633"})
    data["edges"] = data.x + xr.DataArray([-15, 15], dims="side")
    data.x.attrs["bounds"] = "edges"
    data.coords["lat"] = 0 * data.cover + 37
    assert whole(save(data)).tolist() == COVER.tolist()
    save(data.assign(depth=2 * data.cover))
    assert whole("map.nc", dataset="depth").tolist() == (2 * COVER).tolist()
    with pytest.raises(InputError, match=r"datasets \['cover', 'depth'\]"):
        whole("map.nc")


def test_coordinates_beside_the_map_turn_it_too():
    data = xr.DataArray(SQUARE[::-1].T, {"northing": ("j", [2.0, 1, 0])}, ("i", "j"), "cover")
    assert whole(save(data), (3, 3)).tolist() == SQUARE.tolist()
    with h5py.File("map.h5", "w") as file:
        file.update({"cover": COVER[::-1].T, "north": [1, 0], "east": [0, 1, 2]})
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
        (labelled(SQUARE).drop_vars(["x", "y"]).assign_coords(year=2020), "southernmost"),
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

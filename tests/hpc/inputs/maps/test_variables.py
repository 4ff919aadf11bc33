"""netCDF and HDF5 files, where xarray and HDF5 by themselves would misread them."""

from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr

import hpc
from hpc import InputError
from tests.gis import on_grid
from tests.hpc.inputs.maps.netcdf_files import TWELVE, X, Y, opened, placed, save_netcdf, values_of


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("dtype", ["i2", "i4", "f4", "f8"])
def test_invalid_and_unwritten_cells_are_those_that_the_netcdf_library_masks(format, dtype):
    with netCDF4.Dataset("m.nc", "w", format=format) as file:
        file.createDimension("y", 3), file.createDimension("x", 4)
        for name in ("ranged", "partial"):
            file.createVariable(name, dtype, ("y", "x"))[:2] = TWELVE[:2]
            file[name].scale_factor = -0.5
        file["ranged"].valid_range = np.array([2, 7], dtype)
    with netCDF4.Dataset("m.nc") as file:
        for name, count in (("ranged", 6), ("partial", 8)):
            assert file[name][:].count() == count
            np.testing.assert_array_equal(
                values_of("m.nc", dataset=name), file[name][:].filled(np.nan)
            )


def test_a_file_is_neither_locked_nor_held_up_by_another_handle():
    save_netcdf(placed())
    with xr.open_dataset("m.nc", engine="h5netcdf"):
        assert values_of("m.nc").tolist() == TWELVE.tolist()
    held = opened("m.nc")
    assert held.shape == (3, 4)
    assert values_of(save_netcdf(placed(values=-TWELVE))).tolist() == (-TWELVE).tolist()


def test_scales_that_are_not_attached_do_not_turn_a_square_map():
    with h5py.File("m.h5", "w") as file:
        file.update({"K": TWELVE[:, :3], "x": X[:3], "y": Y, "alias": h5py.SoftLink("/K")})
        file["x"].make_scale(), file["y"].make_scale()
    assert values_of("m.h5").tolist() == TWELVE[:, :3].tolist()
    with h5py.File("m.h5", "r+") as file:
        file["K"].dims[0].label, file["K"].dims[1].label = "xy"
    assert values_of("m.h5").tolist() == TWELVE[:, :3].T.tolist()


def test_what_xarray_cannot_open_is_named():
    with h5py.File("m.h5", "w") as file:
        file.update({"a/K": TWELVE, "a/x": X, "b/K": TWELVE})
        file["a/x"].make_scale()
        file["a/K"].dims[1].attach_scale(file["a/x"])
    with pytest.raises(InputError, match=r"group /a.*scales on all its dimensions or none"):
        values_of("m.h5")
    assert values_of("m.h5", dataset="b/K").tolist() == TWELVE.tolist()


def test_an_axis_too_long_to_hold_is_refused_unread():
    with netCDF4.Dataset("m.nc", "w") as file:
        file.createDimension("x", 10**10)
        for name in "xK":
            file.createVariable(name, "f8", ("x",), chunksizes=[1000])
    with pytest.raises(InputError, match="10000000000"):
        values_of("m.nc")


def mosaic(inner="part", files=("west.h5", "east.h5"), **options):
    """In a folder of its own, whose files it names from there."""
    Path("maps").mkdir(exist_ok=True)
    layout = h5py.VirtualLayout((3, 4), float)
    for name, columns in zip(files, (slice(0, 2), slice(2, 4)), strict=False):
        with h5py.File(f"maps/{name if name != '.' else 'm.h5'}", "a") as file:
            file[inner] = TWELVE[:, columns]
        layout[:, columns] = h5py.VirtualSource(name, inner, (3, 2))
    with h5py.File("maps/m.h5", "a") as file:
        file.create_virtual_dataset("K", layout, **options)
    return "maps/m.h5"


@pytest.mark.parametrize("keys", [{}, {"inner": "K"}, {"files": (".", "east.h5")}])
def test_a_virtual_dataset_is_read_from_its_parts(keys):
    with h5py.File("east.h5", "w") as file:  # of the same name, in the working directory
        file.update({"part": np.zeros((3, 2)), "K": np.zeros((3, 2))})
    found, _ = on_grid({"file": mosaic(**keys), "dataset": "K"}, size=[4, 3])
    assert found.tolist() == TWELVE.tolist()


def test_a_link_leads_to_another_file():
    mosaic("K")
    with h5py.File("link.h5", "w") as file:
        file["K"] = h5py.ExternalLink("maps/west.h5", "K")
    assert values_of("link.h5").tolist() == TWELVE[:, :2].tolist()


def test_gaps_in_a_mosaic_have_no_data_or_are_refused():
    with pytest.raises(InputError, match="virtual dataset K has gaps, which would read as 0"):
        values_of(path := mosaic(files=["west.h5"]))
    Path(path).unlink()
    found = values_of(mosaic(files=["other.h5"], fillvalue=np.nan))
    np.testing.assert_array_equal(found, np.where([1, 1, 0, 0], TWELVE, np.nan))


@pytest.mark.parametrize("fault", ["no file", "no dataset", "a circle", "too small"])
def test_a_mosaic_with_a_lost_part_is_refused(fault):
    path = mosaic()
    with h5py.File("maps/east.h5", "w") as file:
        if fault == "a circle":
            layout = h5py.VirtualLayout((3, 2), float)
            layout[:] = h5py.VirtualSource("m.h5", "K", (3, 4))[:, 2:]
            file.create_virtual_dataset("part", layout)
        elif fault == "too small":
            file["part"] = TWELVE[:2, :2]
    if fault == "no file":
        Path("maps/east.h5").unlink()
    with pytest.raises(InputError, match=r"virtual dataset K needs part in .*east\.h5"):
        values_of(path)


def test_a_virtual_dataset_that_grows_is_refused():
    mosaic("K")
    layout = h5py.VirtualLayout((3, 2), float, maxshape=(None, 2))
    part = h5py.VirtualSource("maps/west.h5", "K", (3, 2), maxshape=(None, 2))
    layout[: h5py.h5s.UNLIMITED] = part[: h5py.h5s.UNLIMITED]
    with h5py.File("m.h5", "w") as file:
        file.create_virtual_dataset("K", layout)
    with pytest.raises(InputError, match="virtual dataset K grows"):
        values_of("m.h5")


def test_a_resume_notices_a_changed_part():
    on_grid({"file": mosaic()}, size=[4, 3])
    with h5py.File("maps/east.h5", "r+") as file:
        file["part"][0, 0] = 0
    with pytest.raises(InputError, match="has changed"):
        hpc.run(hpc.load_case("laid.h5", {"time.end": 1}), "laid.h5", resume=True)

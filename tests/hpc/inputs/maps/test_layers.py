"""Choosing a layer of a map that has further dimensions."""

from datetime import date
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import hpc
from hpc import InputError
from postprocess import open_run, open_sweep
from tests.gis import labelled, on_grid, save_tiff
from tests.hpc.inputs.maps.netcdf_files import TWELVE, placed, save_netcdf, values_of
from tests.launching import herdsim_here

TIMES = np.array(["2019-06-15", "2020-06-15", "2020-07-15"], "M8[ns]")
LABELS = {"time": TIMES, "depth": np.float32([0.1, 10]), "kind": ["roe", "élan"]}
FACTORS = xr.DataArray(np.arange(1.0, 13).reshape(3, 2, 2), LABELS)
STACK = (FACTORS * labelled(TWELVE, crs=None)).rename("K")
CASE = """
model = "reaction-diffusion"
time.end = 0
domain = { size = [120, 90], spacing = 30 }
parameters.K = { file = "m.nc", sel = { time = 2020-06-15, depth = 10, kind = "roe" } }
species.u.initial = "K"
"""


@pytest.mark.parametrize("seed", range(8))
def test_labels_choose_what_xarray_does_in_any_order(seed):
    random = np.random.default_rng(seed)
    STACK.transpose(*random.permutation(STACK.dims)).to_netcdf(
        "m.nc", engine=("netcdf4", "scipy")[seed % 2]
    )
    time, depth, kind = (random.integers(count) for count in FACTORS.shape)
    sel = {"time": str(TIMES[time])[:10], "depth": (0.1, 10)[depth], "kind": LABELS["kind"][kind]}
    meant = (FACTORS[time, depth, kind].item() * TWELVE).tolist()
    assert values_of("m.nc", sel=sel).tolist() == meant
    del sel["time"]
    assert values_of("m.nc", sel=sel, band=int(time) + 1).tolist() == meant


@pytest.mark.parametrize(
    ("time", "attributes", "label"),
    [
        ([0, 200, 400], {"units": "days since 2018-12-01"}, 2019),
        ([0, 200, 400], {"units": "days since 2018-12-01"}, "2019-06"),
        ([0, 200, 400], {"units": "days since 2018-12-01"}, date(2019, 6, 19)),
        ([0, 360, 720], {"units": "days since 2018-01-01", "calendar": "360_day"}, "2019-01-01"),
        ([0, 6, 12], {"units": "months since 2018-01-01"}, 6),
        ([2018, 2019, 2020], {}, 2019),
        (None, {}, 1),
    ],
)
def test_a_time_is_a_date_or_else_its_number(time, attributes, label):
    variables = placed() | {"K": (("time", "y", "x"), [0 * TWELVE, TWELVE, 2 * TWELVE], {})}
    variables |= {"time": (("time",), time, attributes)} if time else {}
    assert values_of(save_netcdf(variables), sel={"time": label}).tolist() == TWELVE.tolist()


def test_labels_from_python_may_be_the_files_own():
    STACK.rename(depth="Depth").to_netcdf("m.nc")
    sel = {"time": STACK.time[1], "Depth": STACK.depth.values[0], "kind": STACK.kind[1]}
    found, _ = on_grid({"file": "m.nc", "sel": sel}, size=[120, 90], spacing=30)
    assert found.tolist() == (6 * TWELVE).tolist()


def test_a_transect_has_layers_too():
    STACK.isel(y=-1, depth=0, kind=0).to_netcdf("m.nc")
    assert values_of("m.nc", sel={"time": 2019}).tolist() == [TWELVE[0].tolist()]


@pytest.mark.parametrize(
    ("keys", "problem"),
    [
        ({}, r'sel = \{ time = "2019-06-15", depth = 0.1, kind = "roe" \}'),
        ({"band": 1}, r"dimensions \(time = 3, depth = 2, kind = 2, y = 3, x = 4\)"),
        ({"sel": {"time": 2020}}, '2 layers with sel.time = 2020. Give one of "2019-06-15", '),
        ({"sel": {"time": 0}}, "no layers with sel.time = 0"),
        ({"sel": {"depth": 5}}, "no layers with sel.depth = 5. Give one of 0.1, 10.0"),
        ({"sel": {"height": 5}}, "no height to choose from"),
        ({"sel": {"x": 500015}}, "no x to choose from"),
        ({"sel": {"time": 2019, "depth": 10}, "band": 3}, r"2 layer\(s\), and so no band 3"),
    ],
)
def test_a_choice_that_is_not_one_layer_is_refused(keys, problem):
    STACK.to_netcdf("m.nc")
    with pytest.raises(InputError, match=problem):
        values_of("m.nc", **keys)


def test_only_netcdf_has_labels():
    for given in ({"file": save_tiff("m.tif", TWELVE)}, {"array": TWELVE}):
        with pytest.raises(InputError, match="sel"):
            on_grid(given | {"sel": {"time": 1}}, size=[4, 3])


def test_labels_are_kept_in_a_run_and_may_be_set_and_swept():
    STACK.to_netcdf("m.nc")
    Path("case.toml").write_text(CASE)
    herdsim_here("run", "case.toml", "--set", "parameters.K.sel.time=2020-07-15")
    swept = hpc.load_case("case.h5", {"sweep.parameters.K.sel.depth": [0.1, 10]})
    hpc.run_sweep(swept, "out")
    with open_run("case.h5") as run:
        assert run.frame("u").tolist() == (11 * TWELVE).tolist()
    with open_sweep("out").open_run(0) as run:
        assert run.frame("u").tolist() == (9 * TWELVE).tolist()
    keys = {"domain.like": "m.nc", "domain.like.sel": {"time": 2019, "depth": 10, "kind": "roe"}}
    assert hpc.load_case("herd-2d", keys).domain.size == (120, 90)

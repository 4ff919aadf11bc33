"""Outlines as parameters and starts."""

import json
from math import exp
from pathlib import Path

import numpy as np
import pytest
import shapely

import hpc
from hpc.inputs.maps.outlines import rings_of
from hpc.models.grid.landscape.mask.polygons import covered_shares, sides_of
from hpc.models.grid.resolution.first_grid import with_first_grid
from hpc.parallel.communicator import Communicator
from tests.resolved import case
from tests.runs import assert_same_run, run, run_all


def outline(name, *shapes):
    features = [{"type": "Feature", "geometry": shape.__geo_interface__} for shape in shapes]
    Path(f"{name}.geojson").write_text(json.dumps({"features": features}))
    return {"file": f"{name}.geojson"}


@pytest.mark.parametrize("seed", range(5))
def test_the_shares_of_cells_are_those_that_shapely_gives(seed):
    random = np.random.default_rng(seed)
    discs = shapely.buffer(shapely.points(random.uniform(-1, 9, (6, 2))), random.uniform(0.1, 3, 6))
    shape = shapely.union_all([*discs[:5], shapely.box(2, 3, 5, 3.001)]).difference(discs[5])
    shape &= shapely.box(0, 0, 8, 8)
    sides = sides_of(list(map(rings_of, shapely.get_parts(shape))))
    y, x = np.mgrid[2:7, :8]
    for height in (1, 0.01):
        strips = shapely.box(x, y + (1 - height) / 2, x + 1, y + (1 + height) / 2)
        exact = shapely.area(shapely.intersection(shape, strips)) / height
        assert covered_shares(sides, y[:, 0], 8, height) == pytest.approx(exact, abs=1e-10)


def test_a_release_between_the_centres_keeps_its_area(simulate):
    site = shapely.Point(410, 390).buffer(20)
    keys = case([1000, 800], 1, u={"initial": outline("site", site)}) | {"domain.spacing": 100}
    assert simulate(keys).totals["u"] == pytest.approx(site.area)


@pytest.mark.parametrize("axis", "xy")
def test_a_thin_river_resists_by_its_width(simulate, axis):
    river = shapely.box(*((4.6, -1, 4.7, 11) if axis == "x" else (-1, 4.6, 11, 4.7)))
    first, last = ("left", "right") if axis == "x" else ("bottom", "top")
    held = {first: {"u": {"value": 1}}, last: {"u": {"value": 0}}}
    keys = case([10, 10], 1000, held, u={"diffusion": "where(river, 0.01, 1)"})
    result = simulate(keys | {"parameters.river": outline("river", river), "domain.spacing": 1})
    assert result.frame("u")[-1, -1] == pytest.approx(0.5 / (9.9 + 0.1 / 0.01), rel=1e-4)


def test_two_outlines_that_adjoin_leave_nothing_between(simulate):
    west = shapely.Polygon([(-1, -1), (3.3, -1), (6.1, 9), (-1, 9)])
    parameters = {"a": outline("a", west), "b": outline("b", shapely.box(-1, -1, 11, 9) - west)}
    u = {"equation": "where(a, 1, where(b, 2, 1000))"}
    result = simulate(case([10, 8], 1, u=u) | {"parameters": parameters, "domain.spacing": 1})
    assert result.totals["u"][-1] == pytest.approx(160 - (west & shapely.box(0, 0, 10, 8)).area)


def test_a_reserve_that_reaches_the_coast_covers_the_cells_there(simulate):
    island = outline("island", shapely.Point(5, 4).buffer(3.3))
    keys = case([10, 8], 1, u={"reaction": "where(reserve, -1, -50) * u", "initial": 1})
    keys |= {"parameters.reserve": island, "domain.mask": island, "domain.spacing": 1}
    totals = simulate(keys).totals["u"]
    assert totals[-1] / totals[0] == pytest.approx(exp(-1), rel=1e-4)


def _reserve_on_a_map(reserve):
    np.save("sea.npy", np.full((10, 10), 0.4))
    u = {"reaction": "r * u * (1 - u) - 0.8 * (1 - reserve) * u", "diffusion": 0.5, "initial": 0.5}
    return case([20, 20], 20, u=u) | {"parameters": {"r": {"file": "sea.npy"}, "reserve": reserve}}


def test_a_reserve_on_a_coarse_map_is_the_formula_with_its_shape(simulate):
    drawn = outline("reserve", shapely.box(6.7, 5.9, 13.2, 12.4))
    typed = simulate(_reserve_on_a_map("6.7 < x < 13.2 and 5.9 < y < 12.4")).totals["u"]
    assert simulate(_reserve_on_a_map(drawn)).totals["u"] == pytest.approx(typed, rel=0.01)


def test_a_gap_between_two_fences_is_open_on_the_first_grid():
    fences = shapely.box(500, -100, 500.1, 249), shapely.box(500, 251, 500.1, 600)
    keys = case([1000, 500], 1, u={"diffusion": "1 - fence", "initial": 1})
    loaded = hpc.load_case(keys, {"parameters.fence": outline("fence", *fences)})
    assert with_first_grid(loaded, Communicator()).domain.spacing <= 1


@pytest.mark.mpi
def test_ranks_change_no_bit():
    keys = _reserve_on_a_map(outline("reserve", shapely.Point(9.3, 10.2).buffer(4)))
    keys["species"]["u"]["diffusion"] = "0.5 + reserve"
    keys |= {"domain.spacing": 0.5, "domain.data_spacing": 2}
    run_all({"three.h5": keys}, ranks=3)
    assert_same_run(run(keys, "one.h5"), "three.h5")

"""A mask from a formula or an outline cuts cells."""

import csv
from math import cos, pi, radians, sin

import h5py
import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components
from scipy.special import jn_zeros, jnp_zeros

import hpc
from hpc.parallel.communicator import Communicator
from postprocess.measures.distance import relative_distances
from tests.gis import save_geojson
from tests.masks import Discretised, masked
from tests.runs import assert_same_on_ranks_and_resumed, equations

DISC = "hypot(x - 1.213, y - 1.271) < 1"
POND = "hypot(x - 9.3, y - 10.1) < 8"
FISHER = {"reaction": "u * (1 - u)", "diffusion": 1}


def across(degrees, x, y):
    """The distance from a line through that place."""
    return f"((y - {y}) * {cos(radians(degrees))} - (x - {x}) * {sin(radians(degrees))})"


def disc_errors(keys, cells):
    """Of the slowest decay in the unit disc: closed, or else deadly."""
    is_closed = "edges.mask.u.value" not in keys
    exact = (jnp_zeros(1, 1) if is_closed else jn_zeros(0, 1))[0] ** 2
    discs = (Discretised(masked(DISC, [2.5, 2.5], 1 / n) | keys) for n in cells)
    return np.array([abs(disc.decay_rates(2)[int(is_closed)] / exact - 1) for disc in discs])


@pytest.mark.parametrize("edge", [{}, {"edges.mask.u.value": 0}], ids=["closed", "deadly"])
def test_the_eigenvalues_of_a_disc_converge_at_second_order(edge):
    errors = disc_errors(edge, [12, 24, 48])
    assert errors[0] < 0.01
    assert np.log2(errors[:-1] / errors[1:]) == pytest.approx(2, abs=0.2)
    for order in (4, 6):
        assert disc_errors(edge | {"domain.order": order}, [12]) < errors[0]


@pytest.mark.parametrize("edge", [{}, {"edges.mask.u.value": 0}], ids=["closed", "deadly"])
def test_a_run_at_the_limit_of_a_fixed_step_decays_as_the_disc_does(simulate, edge):
    """That step is the longest that whole cells allow."""
    keys = masked(DISC, [2.5, 2.5], 1 / 12, initial="3 + x" if edge else "x", diffusion=1)
    run = simulate(keys | edge | {"time": {"step": 1 / 576, "end": 2}, "output.frame_every": 1})
    early, late = (np.ptp(run.frame("u", index)[run.mask]) for index in (1, 2))
    exact = (jn_zeros(0, 1) if edge else jnp_zeros(1, 1))[0] ** 2
    assert np.log(early / late) == pytest.approx(exact, rel=0.01)


def test_totals_and_the_run_file_count_the_shares(simulate, tmp_path):
    keys = equations(u=("laplace(u)", "x"), v=("mean(u)", 0), w=("mean(2 + 0 * u, 2.5)", 0))
    keys |= {"domain": {"size": [20, 20], "spacing": 1, "mask": POND}, "time.end": 3}
    run, area = simulate(keys), pi * 64
    assert run.info["habitat_area"] == pytest.approx(area, rel=3e-4)
    assert run.shares.sum() == pytest.approx(run.info["habitat_area"], rel=1e-14)
    np.testing.assert_allclose(run.totals["u"], (run.shares * run.frame("u")).sum(), rtol=1e-13)
    assert run.habitat_means["u"] == pytest.approx(9.3, rel=3e-4)
    assert run.frame("v")[run.mask] == pytest.approx(3 * run.info["habitat_mean"]["u"], rel=1e-12)
    assert run.frame("w")[run.mask] == pytest.approx(6, rel=1e-12)
    with h5py.File(run.path) as file:
        assert file["mask"].dtype == np.uint8 and ((file["share"][()] > 0) == file["mask"]).all()
    assert run.fields == ("u", "v", "w") and (run.to_xarray().share == run.shares).all()
    with run.export(tmp_path / "cells.csv", table="frames").open() as file:
        rows = list(csv.DictReader(line for line in file if not line.startswith("#")))
    total = sum(float(row["u"] or 0) * float(row["share"]) for row in rows[-400:])
    assert total == pytest.approx(run.info["total"]["u"], rel=1e-12)


def test_two_grids_differ_by_their_error_at_a_deadly_border(simulate):
    keys = masked(POND, [20, 20], initial=1, diffusion=1) | {"edges.mask.u.value": 0, "time.end": 9}
    coarse, middle, fine = (simulate(keys | {"domain.spacing": each}) for each in (1, 0.5, 0.25))
    far, near = (relative_distances(*pair)["u"] for pair in ((coarse, middle), (middle, fine)))
    assert near < far / 2 < 0.01


def test_noise_grows_as_a_cells_share_shrinks(simulate):
    keys = masked("mod(x, 2) < 1.4", [8000], diffusion=0, noise=1, signed=True, initial=0)
    found = simulate(keys | {"time": {"step": 1, "end": 1}}).frame("u")
    assert [found[::2].var(), found[1::2].var()] == pytest.approx([1, 1 / 0.4], rel=0.08)


@pytest.mark.parametrize(("place", "width"), [(50, 0.4), (50, 1e-5), (50.5, 1e-5), (50.3, 0.01)])
def test_a_fence_on_a_line_parts_it_wherever_it_lies(simulate, place, width):
    keys = masked(f"abs(x - {place}) > {width / 2}", [100], initial=f"x < {place}", **FISHER)
    run = simulate(keys | {"time.end": 100})
    assert not run.frame("u")[51:].any() and run.info["patches"] == 2
    assert run.info["habitat_area"] == pytest.approx(100 - width, abs=1e-7)
    assert run.info["total"]["u"] == pytest.approx(place - width / 2, abs=1e-6)


@pytest.mark.parametrize(
    ("degrees", "y"), [(0, 10), (0, 10.5), (2, 10.2), (27, 10.3), (45, 10), (45, 10.5), (90, 10)]
)
def test_a_thin_fence_parts_and_a_thin_corridor_joins(simulate, degrees, y):
    line, time = across(degrees, 10, y), {"time.end": 80}
    run = simulate(masked(f"abs({line}) > 5e-5", [20, 20], initial=f"{line} > 3", **FISHER) | time)
    assert run.info["patches"] == 2
    assert run.info["habitat_area"] == pytest.approx(400, abs=0.003)
    below = 20 * y if degrees < 45 else 200 + 20 * (y - 10) - (y - 10) ** 2 / 2
    assert run.info["total"]["u"] == pytest.approx(400 - below, abs=0.003)

    along = across(degrees - 90, 10, y)
    mask = f"abs({line}) < 5e-5 or abs({along}) > 6"
    run = simulate(masked(mask, [20, 20], initial=f"{along} > 8", **FISHER) | time)
    assert "patches" not in run.info and run.frame("u")[run.mask] == pytest.approx(1, abs=1e-3)


def test_a_thin_ring_is_one_patch_and_a_ring_fence_makes_two(simulate):
    ring = "abs(hypot(x - 9.3, y - 10.1) - 7)"
    run = simulate(masked(f"{ring} < 1e-4", [20, 20], initial=1, **FISHER) | {"time.end": 0})
    assert "patches" not in run.info
    assert run.info["habitat_area"] == pytest.approx(14 * pi * 2e-4, rel=0.01)
    run = simulate(masked(f"{ring} > 1e-4", [20, 20], initial=1, **FISHER) | {"time.end": 0})
    assert run.info["patches"] == 2


def test_patches_that_touch_in_a_point_are_apart():
    board = Discretised(masked("sin(x) * sin(y) > 0", [25, 25]))
    assert connected_components(board.matrix())[0] == 32


def test_a_habitat_may_be_a_part_of_one_cell():
    assert Discretised(masked("x < 0.3", [1])).shares == pytest.approx(0.3)


def test_a_corridor_one_cell_wide_fills_the_far_patch(simulate):
    mask = "hypot(x - 8, y - 8) < 7 or hypot(x - 32, y - 32) < 6 or abs(x - y) / sqrt(2) < 0.5"
    run = simulate(masked(mask, [40, 40], initial="x + y < 15", **FISHER) | {"time.end": 100})
    assert run.frame("u")[run.mask] == pytest.approx(1, abs=1e-6)


def test_an_invasion_is_as_fast_in_an_oblique_corridor_as_on_a_line(simulate):
    species = {"reaction": "0.1 * u * (1 - u)", "diffusion": 10}
    mask = "abs(x - y - 0.25) / sqrt(2) < 1.5"
    corridor = masked(mask, [200, 200], initial="x + y < 20", **species)
    line = masked("x > 0", [283], initial="x < 20 / sqrt(2)", **species)
    speeds = []
    for keys, width in ((corridor, 3), (line, 1)):
        totals = simulate(keys | {"time.end": 120, "output.series_every": 20}).totals["u"]
        speeds.append((totals[-1] - totals[-2]) / 20 / width)
    assert speeds[0] == pytest.approx(speeds[1], rel=0.002) and 1.8 < speeds[0] < 2


def test_an_outline_cuts_cells_as_its_formula_does():
    """It is a square on its corner with a hole, in two polygons that share a side."""
    west, east = ([[10.2, 2.1], [10.2, 18.1], [10.2 + reach, 10.1]] for reach in (-8, 8))
    hole = [[11.55, 9.2], [13.3, 9.2], [13.3, 11.1], [11.55, 11.1]]
    formula = "abs(x - 10.2) + abs(y - 10.1) < 8 and not (11.55 < x < 13.3 and 9.2 < y < 11.1)"
    path = save_geojson("pond.json", [np.add(west, 1000)], [np.add(east, 1000), np.add(hole, 1000)])
    placed = {"domain.origin": [1000, 1000]}
    outline = Discretised(masked({"file": path}, [20, 20]) | placed)
    assert outline.shares.sum() == pytest.approx(128 - 1.75 * 1.9, rel=3e-4)
    np.testing.assert_allclose(
        outline.shares, Discretised(masked(formula, [20, 20])).shares, atol=1e-6
    )
    half = masked("pond and x < 1010.2", [20, 20]) | {"parameters.pond.file": path} | placed
    assert Discretised(half).shares.sum() == pytest.approx(64, rel=3e-4)


def test_a_formula_may_join_a_raster_and_a_curve():
    cover = np.ones((20, 20))
    cover[:, 9:] = np.nan
    keys = masked("cover > 0 and hypot(x - 9, y - 10.1) < 8", [20, 20]) | {
        "parameters.cover": cover
    }
    half = Discretised(keys | {"edges.mask.u.flux": -1})
    assert half.shares.sum() == pytest.approx(32 * pi, rel=3e-4)
    assert (half.shares * half.rate(0)).sum() == pytest.approx(8 * pi + 16, rel=2e-3)


def test_formulas_and_maps_need_hold_only_within_the_habitat(simulate):
    x, y = np.meshgrid(*[np.arange(20) + 0.5] * 2)
    inward = "(1 - hypot(x - 9.3, y - 10.1)^2 / 64)"
    clipped = np.where(np.hypot(x - 9.3, y - 10.1) < 8, 2.0, np.nan)
    species = {"diffusion": inward, "reaction": "u * (K - u) * r", "initial": f"K * {inward}"}
    keys = masked(POND, [20, 20], **species) | {
        "parameters": {"K": clipped, "r": f"2 + 0 * log{inward}"}
    }
    run = simulate(keys | {"time.end": 200})
    assert run.frame("u")[run.mask] == pytest.approx(2, rel=1e-4)
    clipped[10, 10] = np.nan
    with pytest.raises(hpc.InputError, match=r"parameters\.K is nan at x = 10\.5, y = 10\.5"):
        simulate(keys)


def test_centres_keep_the_staircase():
    staircase = Discretised(masked(POND, [20, 20]) | {"domain.sampling": "centres"})
    assert (staircase.shares == (np.hypot(staircase.x - 9.3, staircase.y - 10.1) < 8)).all()


def test_the_seams_of_tiles_and_of_a_periodic_domain_leave_no_trace():
    """A disc is moved by whole cells: over the corner of four tiles, and over that of the grid."""
    found = []
    for centre in (100, 256, 300):
        x, y = (f"mod({axis} - {centre} + 150, 300) - 150" for axis in "xy")
        keys = masked(f"hypot({x} - 0.3, {y} + 0.2) < 20", [300, 300])
        disc = Discretised(keys | {"domain.boundary": "periodic"})
        parts = disc.shares, disc.values(disc.terms.outflow) * disc.inside
        found.append(np.roll(parts, 150 - centre, axis=(1, 2)))
    for moved in found[1:]:
        np.testing.assert_allclose(moved, found[0], atol=1e-6)


@pytest.mark.parametrize(
    ("mask", "edges", "is_resolved"),
    [
        (POND, {}, True),
        (POND, {"edges.mask.u.value": 0}, False),
        ("hypot(x - 20, y - 20) < 12", {"edges.mask.u.value": 0}, True),
        (f"abs({across(27, 20, 20)}) > 1e-4", {}, True),
        (f"abs({across(27, 20, 20)}) < 1.5", {}, True),
        ("hypot(x - 10, y - 20) > 10 and hypot(x - 30, y - 20) > 10", {}, True),
        ("abs(y - 20.3) < (x - 2) / 5", {}, True),
        ("hypot(mod(x, 4) - 2.1, mod(y, 4) - 2.2) < 0.3", {}, False),
        (f"abs(mod({across(27, 20, 20)}, 0.4) - 0.2) < 0.1", {}, False),
    ],
)
def test_a_mask_asks_for_finer_cells_only_if_its_shape_needs_them(mask, edges, is_resolved):
    landscape = hpc.load_case({}, masked(mask, [40, 40]) | edges).landscape()
    assert (landscape.mask_needs_finer(Communicator()) <= 1) == is_resolved


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [4, 3])
def test_ranks_and_resumes_change_no_bit_with_cut_cells(ranks):
    moving = "laplace(u) - ddx(u * y / 9) - ddy(0.3 * u) + u * (1 - mean(u))"
    keys = equations(u=(moving, "uniform()")) | {"time.end": 2, "domain.spacing": 1}
    keys |= {"domain.size": [24, 20], "edges.mask.u": {"rate": 0.3, "value": "x / 20"}}
    x, y = np.meshgrid(np.arange(24), np.arange(20))
    np.save("coast.npy", 1.0 * (np.hypot(x - 9, y - 10) < 11))
    fences = "abs(x - 12) > 1e-3 and abs(y - 10.4 - x / 9) > 1e-3"
    cases = {
        "cut": keys | {"domain.mask": f"hypot(x - 11, y - 9) < 12 and {fences}"},
        "raster": keys | {"domain.mask.file": "coast.npy", "time.step": 0.02},
    }
    assert_same_on_ranks_and_resumed(cases, ranks, 2, resume_at=1)

"""Domains that lie somewhere, and maps, outlines and starts on them. Row 0 is in the south."""

import json
from pathlib import Path

import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.path import Path as Shape

import hpc
from hpc import InputError
from hpc.inputs.maps import resampling
from postprocess import analyze, converge, open_run
from tests.gis import (
    SOUTH,
    UTM,
    WEST,
    centres,
    labelled,
    lengths_in_common,
    on_grid,
    save_geojson,
    save_tiff,
)
from tests.launching import herdsim, herdsim_here
from tests.runs import assert_same_on_ranks_and_resumed, equations, state

FIELD = np.random.default_rng(0).uniform(1, 2, (24, 30))
TO_DEGREES = pyproj.Transformer.from_crs(UTM, 4326, always_xy=True).transform
CORNER = np.array([WEST, SOUTH])
STAR = np.add(CORNER, [[41, 52], [433, 211], [850, 33], [702, 391], [811, 688], [97, 605]])
HOLE = np.add(CORNER, [[301, 331], [523, 347], [411, 508]])


def in_degrees(function, west=14.9, turn=0):
    """A map of that function of longitude and latitude, around the domain."""
    lon, lat = centres((200, 200), 0.001, west, 36.95)
    return save_tiff("degrees.tif", function(lon, lat), 0.001, west + turn, 36.95, "EPSG:4326")


@pytest.mark.mpi
def test_a_geotiff_goes_through_three_ranks_and_comes_back_to_its_place():
    x, y = centres(shape := (45, 64))
    lake = np.hypot(x - WEST - 600, y - SOUTH - 900) < 250
    capacity = np.where(lake, -9999, np.random.default_rng(1).uniform(1, 2, shape)).astype("f4")
    save_tiff("cover.tif", capacity, nodata=-9999)
    Path("case.toml").write_text(
        'model = "herd"\ntime.end = 10\ninitial = { prey = "K", predator = 0.2 }\n'
        'domain = { like = "cover.tif", mask = { file = "cover.tif" } }\n'
        'parameters = { K = { file = "cover.tif" }, D_prey = 900, D_predator = 900 }\n'
    )
    herdsim_here("run", "case.toml", "-o", "alone.h5")
    herdsim("run", "case.toml", ranks=3)
    for time in (0, 10):
        herdsim_here("export", "case.h5", "-o", f"{time}.tif", "--time", time)
    with rasterio.open("cover.tif") as theirs, rasterio.open("10.tif") as ours:
        assert (ours.crs, ours.transform, ours.shape) == (theirs.crs, theirs.transform, shape)
        assert ours.descriptions == ("prey", "predator")
        assert (ours.read_masks() == theirs.read_masks(1)).all()
        with open_run("alone.h5") as alone:
            assert (ours.read(masked=True).filled(0)[:, ::-1] == state(alone)).all()
        with rasterio.open("0.tif") as start:
            assert (start.read(1, masked=True) == theirs.read(1, masked=True)).all()


@pytest.mark.mpi
def test_resampled_maps_and_outlines_are_the_same_on_ranks_and_resumed():
    keys = {
        "model": "herd",
        "domain": {"origin": [WEST, SOUTH], "crs": UTM, "size": [900, 720], "spacing": 3},
        "domain.mask": {"file": save_geojson("reserve.json", [STAR, HOLE])},
        "parameters.K": {
            "file": in_degrees(lambda x, y: 2 + np.sin(900 * x * y)),
            "resample": "bilinear",
        },
        "initial.prey": {"file": save_tiff("prey.tif", FIELD, 31), "resample": "mean"},
        "initial.predator": "K * uniform() / 10",
        "time.end": 1,
    }
    assert_same_on_ranks_and_resumed({"map": keys}, 3, 2, 0.5)


def test_x_and_y_are_the_maps_in_formulas_edges_and_findings(simulate):
    keys = {"model": "reaction-diffusion", "time": {"end": 60, "tolerance": 1e-9}}
    keys |= {"domain": {"origin": [100], "size": [4], "spacing": 0.5}}
    keys |= {f"edges.{side}.u.value": "x" for side in ("left", "right")}
    run = simulate(keys | {"species.u.initial": 0})
    assert run.coordinates("x").tolist() == [100.25 + n / 2 for n in range(8)]
    assert run.frame("u") == pytest.approx(run.coordinates("x"), rel=1e-7)
    x, y = centres(FIELD.shape)
    found, _ = on_grid("x - y", like=save_tiff("m.tif", FIELD), mask=f"abs(x - {WEST + 315}) > 15")
    np.testing.assert_array_equal(found, np.where(x == WEST + 315, np.nan, x - y))
    with open_run("laid.h5") as run:
        assert run.info["patch_places"] == [[WEST + 345, SOUTH + 15], [WEST + 15, SOUTH + 15]]


def test_a_conserved_total_in_the_theory_follows_the_origin():
    species = {"a": {"reaction": "b - a", "initial": "x"}, "b": {"reaction": "a - b"}}
    case = {"model": "reaction-diffusion", "species": species}
    facts = analyze(case | {"domain": {"origin": [100], "size": [10]}})
    assert "52.5" in json.dumps(facts["equilibria"], default=str).replace("52.49999", "52.5")


def test_a_domain_may_be_a_part_of_its_map_or_reach_beyond_it():
    path = save_tiff("m.tif", FIELD)
    found, warnings = on_grid(
        {"file": path}, like=path, origin=[WEST + 60, SOUTH + 90], size=[90, 60]
    )
    assert found.tolist() == FIELD[3:5, 2:5].tolist() and not warnings
    wider = {"like": path, "origin": [WEST - 30, SOUTH]}
    found, _ = on_grid({"file": path}, mask={"file": path}, **wider)
    np.testing.assert_array_equal(found, np.pad(FIELD, ((0, 0), (1, 0)), constant_values=np.nan))
    with pytest.raises(InputError, match=r"is nan at x = 499985.*beyond a map"):
        on_grid({"file": path}, **wider)


@settings(max_examples=15)
@given(
    size=st.sampled_from([7, 30, 47.5, 60, 110]),
    shift=st.floats(-50, 200),
    read=st.sampled_from([8, 1024]),
)
def test_a_mean_weighs_cells_by_their_area_and_leaves_out_no_data(size, shift, read):
    values = np.where(FIELD > 1.97, np.nan, FIELD)
    (rows, columns), path = (int(600 // size), int(800 // size)), save_tiff("m.tif", values)
    given = {"file": path, "resample": "mean"}
    domain = {"origin": [WEST + shift, SOUTH + shift], "size": [columns * size, rows * size]}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(resampling, "_AT_ONCE", read)
        found, _ = on_grid(given, spacing=size, mask=given, **domain)
    down = lengths_in_common(rows, size, shift, 24)
    across = lengths_in_common(columns, size, shift, 30)
    area = down @ ~np.isnan(values) @ across.T
    exact = down @ np.nan_to_num(values) @ across.T / np.where(area > 0, area, np.nan)
    sure = (area == 0) | (area > 1e-3)
    np.testing.assert_allclose(found[sure], exact[sure], rtol=1e-6)


def test_nearest_bilinear_and_mode_are_what_they_say():
    x, y = centres(FIELD.shape)
    plane = save_tiff("plane.tif", 2 * (x - WEST) - (y - SOUTH))
    domain = {"origin": [WEST + 20, SOUTH + 20], "size": [770, 630], "spacing": 70}
    x, y = centres((9, 11), 70, 20, 20)
    found, _ = on_grid({"file": plane, "resample": "bilinear"}, **domain)
    np.testing.assert_allclose(found, 2 * x - y, atol=1e-6)
    found, _ = on_grid({"file": save_tiff("m.tif", FIELD), "resample": "nearest"}, **domain)
    assert found.tolist() == FIELD[(y // 30).astype(int), (x // 30).astype(int)].tolist()
    classes = np.random.default_rng(2).integers(1, 3, FIELD.shape)
    given = {"file": save_tiff("m.tif", classes, dtype="uint8"), "resample": "mode"}
    found, _ = on_grid(given, like="m.tif", spacing=90)
    assert found.tolist() == classes.reshape(8, 3, 10, 3).mean(axis=(1, 3)).round().tolist()


def test_a_map_with_no_coordinates_is_stretched_over_the_domain():
    found, _ = on_grid({"array": FIELD, "resample": "mean"}, size=[15, 12], spacing=1)
    np.testing.assert_allclose(found, FIELD.reshape(12, 2, 15, 2).mean(axis=(1, 3)))
    line, _ = on_grid({"array": np.arange(6.0), "resample": "bilinear"}, size=[12], spacing=1)
    np.testing.assert_allclose(line[1:-1], np.arange(1, 11) / 2 - 0.25)


@pytest.mark.parametrize("turn", [0, 360])
def test_a_map_in_degrees_is_projected_onto_the_grid(turn):
    path = in_degrees(lambda lon, lat: 300 * (lon - 15) + 500 * (lat - 37), turn=turn)
    found, warnings = on_grid(
        {"file": path, "resample": "bilinear"}, like=save_tiff("m.tif", FIELD)
    )
    lon, lat = TO_DEGREES(*centres(FIELD.shape))
    # A cell of the map is 0.3 to 0.5 of this field.
    np.testing.assert_allclose(found, 300 * (lon - 15) + 500 * (lat - 37), atol=1e-3)
    assert not warnings


@pytest.mark.parametrize(
    ("first", "crs", "origin"),
    [(0, 27700, [480_000, 150_000]), (-180, 3460, [2_080_000, 4_000_000])],
)
@pytest.mark.parametrize("method", ["nearest", "bilinear", "mean", "mode"])
def test_a_map_of_the_world_has_no_seam(first, crs, origin, method):
    lon, _ = centres((360, 720), 0.5, first, -90)
    path = save_tiff("world.tif", np.sin(np.radians(lon)), 0.5, first, -90, "EPSG:4326")
    domain = {"origin": origin, "size": [120_000, 20_000], "spacing": 10_000, "crs": crs}
    found, _ = on_grid({"file": path, "resample": method}, **domain)
    to_degrees = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform
    exact = np.sin(np.radians(to_degrees(*centres((2, 12), 10_000, *origin))[0]))
    assert exact.min() < 0 < exact.max()
    half_a_cell = np.radians(0.25)
    np.testing.assert_allclose(found, exact, atol=half_a_cell * (2 if method == "mode" else 1.01))


def test_a_mean_between_sheared_systems_is_that_of_many_points():
    modis = "+proj=sinu +R=6371007.181"
    to_modis = pyproj.Transformer.from_crs(32756, modis, always_xy=True).transform
    west, south = np.subtract(to_modis(300_000, 6_200_000), 40_000)
    forest = np.random.default_rng(4).integers(0, 2, (160, 160)).astype(float)
    given = {"file": save_tiff("m.tif", forest, 500, west, south, modis), "resample": "mean"}
    domain = {"origin": [300_000, 6_200_000], "size": [8000, 8000], "spacing": 1000, "crs": 32756}
    x, y = to_modis(*centres((800, 800), 10, *domain["origin"]))
    points = forest[((y - south) // 500).astype(int), ((x - west) // 500).astype(int)]
    error = on_grid(given, **domain)[0] - points.reshape(8, 100, 8, 100).mean(axis=(1, 3))
    assert abs(error).max() < 1 / 16


def test_a_mask_by_mode_is_a_vote_on_habitat():
    cover = np.random.default_rng(5).choice([np.nan, 0, 1, 2], FIELD.shape)
    mask = {"file": save_tiff("m.tif", cover), "resample": "mode"}
    found, _ = on_grid(1, like="m.tif", spacing=90, mask=mask)
    assert (found == 1).tolist() == ((cover > 0).reshape(8, 3, 10, 3).sum(axis=(1, 3)) > 4).tolist()


@pytest.mark.parametrize("spacing", [47, 90, 110, 200, 360])
def test_other_cells_over_a_map_all_have_their_centres_on_it(spacing):
    given = {"file": save_tiff("m.tif", FIELD), "resample": "nearest"}
    found, _ = on_grid(given, like="m.tif", spacing=spacing)
    assert abs(np.multiply(found.shape, spacing) - [720, 900]).max() <= spacing / 2


def test_a_map_with_a_place_for_each_cell_is_not_stretched():
    lon, lat = centres(FIELD.shape, 0.1, 14, 36)
    places = {"XLONG": (("j", "i"), lon), "XLAT": (("j", "i"), lat)}
    xr.DataArray(FIELD, places, ("j", "i"), "cover").to_netcdf("wrf.nc", engine="h5netcdf")
    for start, like in (({"file": "wrf.nc", "resample": "mean"}, labelled(FIELD)), (1, "wrf.nc")):
        with pytest.raises(InputError, match="for each cell"):
            on_grid(start, like=like)
    given = {"array": FIELD, "resample": "mean", "first_row": "south"}
    assert "stretched" in on_grid(given, like=labelled(FIELD), spacing=60)[1][0]


def test_a_resume_notices_a_changed_file_beside_a_map():
    header = f"ncols 2\nnrows 1\nxllcorner {WEST}\nyllcorner {SOUTH}\ncellsize 30\n"
    Path("m.asc").write_text(f"{header}1 2")
    Path("m.prj").write_text(wkt := pyproj.CRS(UTM).to_wkt("WKT1_ESRI"))
    on_grid({"file": "m.asc", "resample": "nearest"}, like=labelled(FIELD[:1, :2]))
    Path("m.prj").write_text(wkt.replace("500000", "500010"))
    with pytest.raises(InputError, match="has changed"):
        hpc.run(hpc.load_case("laid.h5", {"time.end": 1}), "laid.h5", resume=True)


def test_polygons_elsewhere_in_the_world_change_nothing():
    like, box = save_tiff("m.tif", FIELD), np.array([[-1, -1], [1, -1], [1, 1], [-1, 1.0]])
    alone, _ = on_grid(1, like=like, mask={"file": save_geojson("a.json", as_degrees(STAR))})
    far = ([np.add(box, [lon, 0])] for lon in (-165, 105))
    found, _ = on_grid(1, like=like, mask={"file": save_geojson("b.json", as_degrees(STAR), *far)})
    np.testing.assert_array_equal(found, alone)
    with pytest.raises(InputError, match="reaches too far"):
        on_grid(1, like=like, mask={"file": save_geojson("c.json", [box * [170, 60]])})


def test_a_polygon_around_a_pole_is_a_disc():
    cap = [*([lon, -80] for lon in range(-180, 181)), [180, -90], [-180, -90]]
    domain = {"origin": [-1.5e6] * 2, "size": [3e6] * 2, "spacing": 1e5, "crs": 3031}
    domain |= {"sampling": "centres"}
    found, _ = on_grid(1, mask={"file": save_geojson("cap.json", [cap])}, **domain)
    to_degrees = pyproj.Transformer.from_crs(3031, 4326, always_xy=True).transform
    assert ((found == 1) == (to_degrees(*centres((30, 30), 1e5, -1.5e6, -1.5e6))[1] < -80)).all()


def test_a_domain_is_made_over_a_map_in_degrees():
    given = {"file": in_degrees(lambda lon, lat: lat), "resample": "nearest"}
    on_grid(given, like="degrees.tif", crs=32633, spacing=200, mask=given)
    ground, _ = pyproj.Geod(ellps="WGS84").polygon_area_perimeter(
        [14.9, 15.1, 15.1, 14.9], [36.95, 36.95, 37.15, 37.15]
    )
    with open_run("laid.h5") as run:
        assert run.crs == UTM and run.info["habitat_area"] == pytest.approx(ground, rel=0.01)
        assert TO_DEGREES(*run.origin) == pytest.approx((14.9, 36.95), abs=1e-3)


def test_lengths_that_are_not_the_grounds_are_said():
    _, (warning,) = on_grid(1, like=save_tiff("m.tif", FIELD, 30, 0, 8_399_738, "EPSG:3857"))
    assert "up to 2 times" in warning  # at 60 degrees north


@pytest.mark.parametrize(
    ("start", "domain", "problem"),
    [
        (1, {"like": "degrees.tif"}, "domain.like = .* is in degrees.*domain.crs"),
        (1, {"like": "degrees.nc"}, "is in degrees"),
        (1, {"like": "named.nc"}, "is in degrees"),
        (1, {"like": "degrees.json", "spacing": 1}, "is in degrees"),
        (1, {"origin": [15, 37], "size": [1, 1], "crs": 4326}, "domain.crs is .* in degrees"),
        (1, {"origin": [0, 0], "size": [1, 1], "crs": "UTM-ish"}, "is unknown"),
        (1, {"size": [1, 1], "crs": UTM}, "needs a place"),
        (1, {"origin": [0], "size": [1, 1]}, "a number for each"),
        (1, {"like": "gone.tif"}, "cannot read domain.like"),
        (1, {"like": "m.tif", "spacing": "wide"}, "domain.spacing"),
        ("m.tif", {"like": "m.tif"}, r'write \{ file = "m.tif" \}'),
        ({"file": "m.tif"}, {"size": [10, 10]}, "domain.like"),
        ({"file": "m.tif"}, {"like": "m.tif", "spacing": 60}, "size 30.*size 60.*resample"),
        ({"file": "m.tif"}, {"like": "m.tif", "origin": [WEST + 15, SOUTH]}, "0.5 of a cell"),
        ({"file": "degrees.tif"}, {"like": "m.tif"}, "is in EPSG:4326.*resample"),
        ({"file": "zone.tif", "resample": "mean"}, {"like": "m.tif"}, "lies outside the domain"),
        (
            {"file": "degrees.nc", "resample": "mean"},
            {"origin": [14, 36], "size": [2, 2]},
            "degrees",
        ),
        (
            {"file": "zone.tif"},
            {"size": [900, 720], "spacing": 30, "mask": {"file": "m.tif"}},
            "is in EPSG:32634",
        ),
        ({"array": FIELD, "resample": "mean"}, {"size": [10, 30]}, "distort"),
        (1, {"size": [10, 10], "mask": {"file": "degrees.json"}}, "is in degrees"),
    ],
)
def test_what_does_not_fit_is_refused(start, domain, problem):
    save_tiff("m.tif", FIELD), save_tiff("zone.tif", FIELD, crs="EPSG:32634")
    in_degrees(np.add), save_geojson("degrees.json", [np.transpose(TO_DEGREES(*STAR.T))])
    lat_lon = labelled(FIELD, 0.01, 15, 37, None)
    lat_lon.rename(x="lon", y="lat").to_netcdf("named.nc", engine="h5netcdf")
    lat_lon.y.attrs["units"] = "degrees_north"
    lat_lon.to_netcdf("degrees.nc", engine="h5netcdf")
    with pytest.raises(InputError, match=problem):
        on_grid(start, **domain)


def vertices(header, *rings):
    rows = [f"{x!r};{y!r}" for ring in rings for x, y in np.vstack([ring, ring[:1]]).tolist()]
    return Path("outline.csv").write_text("\n".join([header, *rows])) and "outline.csv"


def as_degrees(*rings):
    return [np.transpose(TO_DEGREES(*ring.T)) for ring in rings]


OUTLINES = [
    lambda *rings: save_geojson("outline.json", rings, crs="urn:ogc:def:crs:EPSG::32633"),
    lambda *rings: save_geojson("outline.json", as_degrees(*rings)),
    lambda *rings: vertices("Easting (m);Northing (m)", *rings),
    lambda *rings: vertices("lon;lat", *as_degrees(*rings)),
]


@pytest.mark.parametrize("write", OUTLINES)
def test_an_outline_gives_the_habitat_its_area_or_the_cells_whose_centres_it_holds(write):
    places = np.reshape(centres(FIELD.shape), (2, -1)).T
    inside = Shape(STAR).contains_points(places) & ~Shape(HOLE).contains_points(places)
    domain = {"like": save_tiff("m.tif", FIELD), "mask": {"file": write(STAR, HOLE)}, "spacing": 30}
    found, warnings = on_grid(1, sampling="centres", **domain)
    assert (found == 1).ravel().tolist() == inside.tolist() and not warnings
    on_grid(1, **domain)
    rings = [(ring - CORNER) @ [1, 1j] for ring in (STAR, HOLE)]
    star, hole = (abs((ring.conj() * np.roll(ring, 1)).imag.sum()) / 2 for ring in rings)
    with open_run("laid.h5") as run:
        assert run.info["habitat_area"] == pytest.approx(star - hole, rel=0.005)


@pytest.mark.parametrize("write", OUTLINES)
def test_the_habitats_outline_may_come_from_a_file(simulate, write):
    square = np.array([[0, 0], [300, 0], [300, 200], [0, 200.0]])
    keys = {"model": "habitat", "parameters": {"q0": 0.001, "alpha": 0}, "domain.spacing": 10}
    domain = {"vertices": {"file": write(CORNER + square)}, "crs": UTM, "protected": [[3, 4]]}
    run = simulate(keys | {"domain": domain})
    plain = {"shape": "polygon", "vertices": square, "protected": [[3, 4]]}
    expected = simulate(keys | {"domain": plain})
    assert run.info["total_prey"] == pytest.approx(expected.info["total_prey"], rel=1e-7)
    with rasterio.open(run.export("prey.tif")) as file:
        ((value,),) = file.sample([run.origin + np.array([105, 55])])
        assert file.crs == UTM and file.bounds == pytest.approx(
            [WEST, SOUTH, WEST + 300, SOUTH + 200], abs=5.001
        )
        assert value == run.frame("prey")[5, 10]


@pytest.mark.parametrize(
    ("write", "problem"),
    [
        (lambda: save_geojson("o.json", [STAR, HOLE]), "2 rings"),
        (lambda: save_geojson("o.json", as_degrees(STAR)), "in degrees.*domain.crs"),
        (lambda: vertices("x;y", STAR[[0, 3, 1, 4, 2, 5]]), "not a simple polygon"),
        (
            lambda: (
                Path("o.json").write_text('{"type": "Point", "coordinates": [1, 2]}') and "o.json"
            ),
            "no polygon, only Point",
        ),
        (lambda: Path("o.json").write_text('{"type": "Polygon"') and "o.json", "not valid GeoJSON"),
    ],
)
def test_an_outline_that_is_no_habitat_is_refused(write, problem):
    with pytest.raises(InputError, match=problem):
        hpc.load_case({"model": "habitat", "domain": {"vertices": write()}})


def test_land_cover_becomes_rates_and_prey_start_at_the_local_capacity(simulate):
    cover = np.random.default_rng(3).integers(1, 4, FIELD.shape)
    capacity = np.choose(cover - 1, [4, 0.5, 0.5])
    shared = {"domain.like": save_tiff("cover.tif", cover, dtype="uint8"), "time.end": 1}
    shared |= {"initial": {"preset": "patch", "radius": 0.2, "prey": "K"}, "domain.spacing": 30}
    by_class = {"cover": {"file": "cover.tif"}, "k": 4, "K": "where(cover == 1, k, 0.5)"}
    run = simulate(shared | {"parameters": by_class})
    assert run.frame("prey", 0).tolist() == capacity.tolist()
    assert run.frame("predator", 0).max() == 0.8 * 4
    direct = simulate(shared | {"parameters.K": labelled(capacity)})
    np.testing.assert_allclose(state(run), state(direct), rtol=1e-13)
    uniform = hpc.load_case(run, {"parameters.K": 2})  # Its formula was their only use.
    assert analyze(uniform)["equilibria"]["prey_only"]["prey"] == 2
    with pytest.raises(InputError, match=r"parameters\.k has no effect"):
        hpc.load_case(run, {"parameters.K": 2, "sweep.parameters.k": [1, 2]})
    with pytest.raises(InputError, match=r"unknown key parameters.Kk.*Did you mean K\?"):
        hpc.load_case(run, {"parameters.Kk": 2})


def test_an_extra_parameter_never_becomes_the_models_own():
    case = hpc.load_case({"model": "herd", "parameters": {"R": 3, "K": "2 * R"}})
    assert (case.parameters.r, hpc.load_case(case, {"parameters.K": 2}).parameters.r) == (1, 1)


def test_the_theory_of_a_herd_follows_its_extra_parameters():
    case = {"model": "herd", "parameters": {"w": 0.4, "mu": "2 * w"}}
    assert analyze(case) == analyze({"model": "herd", "parameters": {"mu": 0.8}})
    (hopf,) = (each for each in analyze(case, {"w": (0.2, 0.4)})["thresholds"])
    assert (hopf["kind"], hopf["value"]) == ("hopf", pytest.approx(3**-0.5 / 2))
    assert analyze(case, {"mu": (0.4, 0.8)})["thresholds"][0]["value"] == pytest.approx(3**-0.5)


@pytest.mark.parametrize("suffix", ["tif", "nc"])
def test_an_exported_frame_starts_the_next_run(simulate, suffix):
    lake = save_tiff("m.tif", np.where(FIELD > 1.9, np.nan, 1))
    keys = {"domain": {"like": lake, "mask": {"file": lake}}, "parameters.D_prey": 500}
    keys["time.step"] = 0.01  # Adaptive steps would begin anew.
    keys["domain.spacing"] = 30  # A frame would hold only the means of finer cells.
    whole = simulate(
        keys | {"time.end": 20, "initial.prey": labelled(FIELD / 2), "initial.predator": 0.01}
    )
    start = whole.export(f"half.{suffix}", time=10)
    assert (state(simulate(keys | {"time.end": 10, "initial.file": start})) == state(whole)).all()


def test_a_study_refines_a_placed_domain_under_its_maps():
    domain = {"like": labelled(FIELD[:8, :10]), "mask": np.tri(8, 10, 4), "spacing": 30}
    species = {"u": {"initial": labelled(FIELD[:8, :10]), "diffusion": 900}}
    case = {"model": "reaction-diffusion", "domain": domain, "species": species, "time": {"end": 2}}
    facts = converge(case)
    assert [run["spacing"] for run in facts["runs"][:3]] == [30, 15, 10]
    assert 0 < facts["space_error"] < 0.01 and facts["series"]["u"]["space_error"] < 1e-9


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.sampled_from([0, 0.1, -3]), st.sampled_from([1, 2, 3]))
def test_gaps_are_filled_before_a_mean_and_so_is_what_lies_beyond(seed, fill, factor):
    gaps = np.random.default_rng(seed).random(FIELD.shape) < 0.4
    stored = np.where(gaps, -9999, FIELD).astype("f4")
    start = {"file": save_tiff("m.tif", stored, nodata=-9999), "fill": fill, "resample": "mean"}
    domain = {"origin": [WEST - 180, SOUTH], "size": [1080, 900], "spacing": 30 * factor}
    whole = np.pad(
        np.where(gaps, fill, stored.astype(float)), [(0, 6), (6, 0)], constant_values=fill
    )
    means = whole.reshape(30 // factor, factor, 36 // factor, factor).mean(axis=(1, 3))
    assert on_grid(start, **domain, crs=UTM)[0] == pytest.approx(means, abs=1e-12)


def test_a_filled_mask_has_habitat_where_it_has_no_data():
    save_tiff("m.tif", np.array([[1, 0, 255], [255, 1, 0]], "u1"), nodata=255)
    found, _ = on_grid(1, like="m.tif", mask={"file": "m.tif", "fill": 1})
    assert np.isnan(found).tolist() == [[False, True, False], [False, False, True]]


def test_an_outline_has_nothing_to_fill():
    mask = {"file": save_geojson("star.geojson", [STAR], crs=UTM), "fill": 0}
    with pytest.raises(InputError, match="fill has no effect"):
        on_grid(1, like=save_tiff("m.tif", FIELD), mask=mask)


@pytest.mark.parametrize(
    ("keys", "kept"),
    [
        ({"parameters.K": {"file": "b.nc"}}, {}),
        ({"parameters": {"K": {"file": "b.nc", "fill": 2}}}, {"fill": 2}),
        ({"parameters.K": {"file": "b.nc"}, "parameters.K.fill": 2}, {"fill": 2}),
        ({"sweep.parameters.K": [{"file": "b.nc"}]}, {}),
        ({"parameters.K.file": "b.nc"}, {"fill": 9, "first_row": "north", "band": 2}),
        ({"parameters.K": {"fill": 2}}, {"fill": 2, "first_row": "north", "band": 2}),
    ],
)
def test_a_whole_map_takes_only_the_dataset_from_the_one_it_replaces(keys, kept):
    old = {"file": "a.nc", "dataset": "K", "fill": 9, "first_row": "north", "band": 2}
    draft = hpc.read_draft(equations(u=("K - u", 1)) | {"parameters": {"K": old}}, keys)
    case = hpc.sweep_points(draft)[0].case if draft.has_sweep else draft.validated()
    found = case.resolved()["parameters"]["K"]
    assert found == kept | {"dataset": "K", "file": found["file"]}


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_like_needs_no_dataset_among_variables_on_one_grid(engine):
    east = labelled(np.ones((3, 4)))
    both = xr.Dataset({"east": east, "north": east})
    both.to_netcdf("same.nc", engine=engine)
    both.assign(other=(("j", "i"), np.ones((2, 2)))).to_netcdf("mixed.nc", engine=engine)
    keys = {"model": "reaction-diffusion", "species.u.initial": 1}
    assert hpc.load_case({}, keys | {"domain.like": "same.nc"}).domain.size == (120, 90)
    with pytest.raises(InputError, match="Name one with dataset"):
        hpc.load_case({}, keys | {"domain.like": "mixed.nc"})

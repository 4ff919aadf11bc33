"""The systems and units that netCDF files state, against PROJ strings written out from the CF
conventions."""

import json
import sys
from pathlib import Path

import h5py
import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr

import hpc
from hpc import InputError
from postprocess import open_run
from tests.gis import SOUTH, UTM, WEST, centres, labelled, on_grid, save_tiff
from tests.hpc.inputs.maps.netcdf_files import TWELVE, X, Y, opened, placed, save_netcdf
from tests.launching import launch

DOMAIN = {"crs": UTM, "origin": [WEST, SOUTH], "size": [120, 90], "spacing": 30}
NAME, PARALLEL = "grid_mapping_name", "standard_parallel"
MERIDIAN, LON = "longitude_of_central_meridian", "longitude_of_projection_origin"
LAT, SCALE = "latitude_of_projection_origin", "scale_factor_at_projection_origin"
ZONE = {NAME: "transverse_mercator", MERIDIAN: 15.0, LAT: 0.0, "false_easting": 5e5}
ZONE |= {"scale_factor_at_central_meridian": np.float32(0.9996)}
POLAR = {NAME: "polar_stereographic", LON: -45.0, LAT: 90.0, PARALLEL: 70.0}
ROTATED = {NAME: "rotated_latitude_longitude", "grid_north_pole_latitude": 39.25}
ROTATED |= {"grid_north_pole_longitude": -162.0}
CONE, SINE = {MERIDIAN: 9.0, LAT: 40.0}, {NAME: "sinusoidal", LON: 9.0}
CENTRE, AT_CENTRE = {LON: 9.0, LAT: 40.0}, "+lon_0=9 +lat_0=40"
MAPPINGS = [
    (POLAR, "stere +lat_0=90 +lat_ts=70 +lon_0=-45"),
    (POLAR | {LAT: -90.0}, "stere +lat_0=-90 +lat_ts=-70 +lon_0=-45"),
    (
        {NAME: POLAR[NAME], "straight_vertical_longitude_from_pole": 9.0, LAT: 90.0, SCALE: 0.9},
        "stere +lat_0=90 +k=0.9 +lon_0=9",
    ),
    *(
        ({NAME: name, PARALLEL: parallels} | CONE, f"{short} +lat_1=50 +lat_2={second} {AT_CENTRE}")
        for name, short in (
            ("albers_conical_equal_area", "aea"),
            ("lambert_conformal_conic", "lcc"),
        )
        for parallels, second in ((50.0, 50), ([50.0, 30.0], 30), ("50, 30", 30))
    ),
    (ZONE, "utm +zone=33"),
    ({NAME: ZONE[NAME], SCALE: 0.9} | CENTRE, f"tmerc +k=0.9 {AT_CENTRE}"),
    ({NAME: "azimuthal_equidistant"} | CENTRE, f"aeqd {AT_CENTRE}"),
    ({NAME: "lambert_azimuthal_equal_area"} | CONE, f"laea {AT_CENTRE}"),
    ({NAME: "orthographic"} | CENTRE, f"ortho {AT_CENTRE}"),
    ({NAME: "stereographic", SCALE: 0.9} | CENTRE, f"stere +k=0.9 {AT_CENTRE}"),
    ({NAME: "mercator", LON: 9.0, PARALLEL: 20.0, SCALE: 1.0}, "merc +lon_0=9 +lat_ts=20"),
    ({NAME: "mercator", LON: 9.0, SCALE: 0.9}, "merc +lon_0=9 +k=0.9"),
    ({NAME: "lambert_cylindrical_equal_area", MERIDIAN: 9.0, SCALE: 0.9}, "cea +lon_0=9 +k=0.9"),
    (
        {NAME: "vertical_perspective", "perspective_point_height": 3e7, "earth_radius": 6.4e6}
        | CENTRE,
        f"nsper +h=3e7 +R=6.4e6 {AT_CENTRE}",
    ),
    ({NAME: "sinusoidal", MERIDIAN: 9.0}, "sinu +lon_0=9"),
    (SINE | {"semi_major_axis": 6371007.0}, "sinu +lon_0=9 +R=6371007"),
    (SINE | {"horizontal_datum_name": "OSGB_1936"}, "sinu +lon_0=9 +ellps=airy"),
    (SINE | {"longitude_of_prime_meridian": 2.5}, "sinu +lon_0=9 +pm=2.5 +ellps=WGS84"),
]
UNITS = {"m": 1, "km": 1e3, "100 km": 1e5, "ft": 0.3048, "US_survey_feet": 1200 / 3937}
UNITS |= {"Meters": 1, "1e3 metre": 1e3, "nautical_miles": 1852, "miles": 1609.344}


@pytest.mark.parametrize("number", range(len(MAPPINGS)))
def test_a_mapping_in_any_units_puts_cells_where_proj_does(number):
    (mapping, meant), random = MAPPINGS[number], np.random.default_rng(number)
    units, shift = random.choice(list(UNITS), 2), random.uniform(-1e5, 1e5, 2)
    x, y = (random.uniform(-1e6, 1e6) + 1000 * np.arange(count) for count in (4, 3))
    of_x, of_y = map(UNITS.get, units)
    false = {"false_easting": (mapping.get("false_easting", 0) + shift[0]) / of_x}
    false |= {"false_northing": shift[1] / of_y}
    variables = placed(mapping | false, (x + shift[0]) / of_x, (y + shift[1]) / of_y, units)
    place = opened(save_netcdf(variables, format=("NETCDF4", "NETCDF3_CLASSIC")[number % 2]))
    bounds = place.georeference.bounds
    found = pyproj.Proj(place.georeference.crs)(bounds[0::2], bounds[1::2], inverse=True)
    edges = (each[[0, -1]] + [-500, 500] for each in (x, y))
    proj = pyproj.Proj(
        f"+proj={meant}" + " +ellps=WGS84" * ("+R" not in meant and "ellps" not in meant)
    )
    np.testing.assert_allclose(found, proj(*edges, inverse=True), atol=1e-8, rtol=0)


def test_a_polar_map_is_turned_to_the_domains_meridian():
    along = np.arange(-3e6, 3e6, 5e4) + 2.5e4
    longitude, _ = pyproj.Proj("EPSG:3413")(*np.meshgrid(along, along), inverse=True)
    path = save_netcdf(placed(POLAR, along, along, values=longitude))
    corner = np.subtract(pyproj.Proj("EPSG:3995")(16, 78), 500)
    domain = {"crs": "EPSG:3995", "origin": corner, "size": [2000, 2000], "spacing": 1000}
    found, _ = on_grid({"file": path, "resample": "bilinear"}, **domain)
    assert found[0, 0] == pytest.approx(16, abs=0.02)


@pytest.mark.parametrize("as_text", [False, True])
def test_a_rotated_pole_is_laid_where_it_lies(as_text):
    rotated = "+proj=ob_tran +o_proj=longlat +o_lat_p=39.25 +lon_0=18 +datum=WGS84"
    x, y = centres((200, 200), 0.02, -4.5, -15.5)
    variables = placed(
        {"proj4": rotated} if as_text else ROTATED, x[0], y[:, 0], "degrees", x + 2 * y
    )
    variables["y"][2]["standard_name"] = "grid_latitude"
    path = save_netcdf(variables)
    domain = DOMAIN | {"size": [4e4, 3e4], "spacing": 1e4}
    found, _ = on_grid({"file": path, "resample": "bilinear"}, **domain)
    there = pyproj.Transformer.from_crs(UTM, rotated, always_xy=True)
    x, y = there.transform(*centres((3, 4), 1e4))
    np.testing.assert_allclose(found, x + 2 * y, atol=1e-3)


def test_a_satellites_angles_become_lengths():
    height = 35_786_023.0
    view = {NAME: "geostationary", LON: -75.0, "perspective_point_height": height}
    variables = placed(view | {"sweep_angle_axis": "x"}, X / height, Y / height, "rad")
    place = opened(save_netcdf(variables)).georeference
    assert place.bounds == pytest.approx((WEST, SOUTH, WEST + 120, SOUTH + 90), rel=1e-12)


def test_feet_give_a_domain_in_its_systems_unit():
    mapping = ZONE | {"false_easting": 5e5 / 0.3048}
    path = save_netcdf(placed(mapping, X / 0.3048, Y / 0.3048, "ft"))
    domain = hpc.load_case("herd-2d", {"domain.like": path}).domain
    assert (domain.data_spacing, domain.origin) == (30, (WEST, SOUTH))
    assert on_grid({"file": path}, **DOMAIN)[0].tolist() == TWELVE.tolist()
    survey_feet = save_netcdf(placed({"epsg_code": "EPSG:2263"}, units="feet"))
    assert opened(survey_feet).georeference.bounds == (WEST, SOUTH, WEST + 120, SOUTH + 90)


def test_an_export_in_feet_is_read_back_in_its_place():
    domain = DOMAIN | {"crs": "EPSG:2263"}
    on_grid(TWELVE, **domain)
    with open_run("laid.h5") as run:
        path = run.export("out.nc", time=0)
    assert on_grid({"file": path, "dataset": "u"}, **domain)[0].tolist() == TWELVE.tolist()


def with_both(stated):
    variables = placed({"epsg_code": "EPSG:32632"}, grid_mapping=stated)
    return variables | {"wgs": ((), np.int32(0), {NAME: "latitude_longitude"})}


@pytest.mark.parametrize(
    ("variables", "of_file"),
    [
        (placed({"epsg_code": "EPSG:32632"}), {}),
        (placed({"EPSG": 32632}), {}),
        (placed({"proj4_params": "+proj=utm +zone=32 +datum=WGS84"}), {}),
        (placed(ZONE | {MERIDIAN: 9.0}, grid_mapping=""), {}),
        (placed(crs="EPSG:32632"), {}),
        (placed(), {"crs": "EPSG:32632"}),
        (with_both("wgs: lat lon crs: x y"), {}),
        (with_both("crs: y x wgs: lat lon"), {}),
        (placed(grid_mapping="/about/crs") | {"about/crs": ((), 0, {"epsg": 32632})}, {}),
    ],
)
def test_another_zone_is_not_taken_for_the_domains(variables, of_file):
    path = save_netcdf(variables, **of_file)
    assert pyproj.Proj(opened(path).georeference.crs)(9, 0) == pytest.approx((5e5, 0), abs=1e-6)
    with pytest.raises(InputError, match="lies outside the domain"):
        on_grid({"file": path}, **DOMAIN)


def without(mapping, key):
    return {name: value for name, value in mapping.items() if name != key}


def named(x, y, **attributes):
    steps = np.arange(4) / 10
    coordinates = {x: ((x,), 10 + steps, attributes), y: ((y,), 60 + steps[:3], attributes)}
    return coordinates | {"K": ((y, x), TWELVE, {})}


@pytest.mark.parametrize(
    ("variables", "problem"),
    [
        (placed(grid_mapping="crs"), 'grid_mapping = "crs", but no such variable'),
        (with_both("wgs: lat lon"), "no such variable for its coordinates"),
        (with_both(""), "several grid mappings"),
        (placed({"long_name": "UTM"}), "names no system"),
        (placed({"crs_wkt": 'PROJCS["cut short'}), "is unknown"),
        (placed({NAME: "healpix"}), "healpix"),
        (placed({NAME: "oblique_mercator"} | CENTRE), "oblique Mercator"),
        (placed(without(ZONE, MERIDIAN)), f"lacks '{MERIDIAN}'"),
        (placed(without(ZONE, "scale_factor_at_central_meridian")), "lacks 'scale_factor"),
        (placed({NAME: "lambert_conformal_conic", PARALLEL: 40.0, SCALE: 0.9} | CONE), "scale"),
        (placed(SINE | {"horizontal_datum_name": "Our own"}), "datum Our own"),
        (placed(ZONE | {"horizontal_datum_name": "WGS84", "earth_radius": 6e6}), "size of the"),
        (placed({NAME: "latitude_longitude", "towgs84": [90.0, 0, 0]}, units=""), "towgs84"),
        (placed(units="leagues"), 'in the map has the unit "leagues"'),
        (placed(units="0 km"), 'unit "0 km"'),
        (placed(units="Mm"), 'unit "Mm"'),
        (placed(units="radians"), 'unit "radians"'),
        (placed(units=["m", "degrees_north"]), "do not go with each other"),
        (placed(ZONE, units="degrees"), "in degrees, which do not go with"),
        (placed({NAME: "latitude_longitude"}), "in m, which do not go with"),
        (named("rlon", "rlat", units="degrees"), "rotated latitudes"),
        (named("rlon", "rlat") | {"crs": ((), 0, {"epsg": 4326})}, "rotated latitudes"),
    ],
)
def test_what_is_stated_but_not_understood_is_refused(variables, problem):
    with pytest.raises(InputError, match=problem):
        opened(save_netcdf(variables))


def test_an_array_that_left_its_mapping_behind_is_refused():
    path = save_netcdf(placed({"epsg_code": "EPSG:32633"}))
    with pytest.raises(InputError, match='decode_coords="all"'):
        on_grid(xr.load_dataset(path).K, **DOMAIN)
    kept = xr.load_dataset(path, decode_coords="all").K
    assert hpc.load_case("herd-2d", {"domain.like": kept}).domain.crs == UTM


def test_an_array_may_have_any_objects_as_attributes():
    attributes = {"crs": rasterio.CRS.from_string(UTM), "notes": [[1, 2], [3]], "none": None}
    data = labelled(TWELVE, crs=None).assign_attrs(attributes)
    assert hpc.load_case("herd-2d", {"domain.like": data}).domain.crs == UTM


def test_an_array_that_an_earlier_release_kept_is_read():
    on_grid(labelled(TWELVE), **DOMAIN)
    with h5py.File("laid.h5", "r+") as file:
        (kept,) = (group["values"].attrs for group in file["arrays"].values())
        former = {"narrowing": None, "needs_projecting": False}
        kept["georeference"] = json.dumps(json.loads(kept["georeference"]) | former)
    with open_run(hpc.run(hpc.load_case("laid.h5"), "again.h5")) as run:
        assert run.frame("u").tolist() == TWELVE.tolist()


@pytest.mark.slow
def test_a_run_with_a_system_opens_and_exports_without_the_extra():
    on_grid(TWELVE, **DOMAIN)
    script = (
        "import sys; sys.modules.update(rasterio=None, pyproj=None); import postprocess; run = "
        "postprocess.open_run('laid.h5'); run.export('out.nc', time=0); print(run.info['model'])"
    )
    assert launch([sys.executable, "-c", script]).stdout.split() == ["reaction-diffusion"]
    assert pyproj.CRS(opened("out.nc", dataset="u").georeference.crs).to_epsg() == 32633


def ascii_grid(prj):
    header = "ncols 4\nnrows 3\nxllcorner 10\nyllcorner 60\ncellsize 0.1"
    np.savetxt("m.asc", TWELVE, header=header, comments="")
    Path("m.prj").write_text(prj)
    return {"file": "m.asc"}


@pytest.mark.parametrize(
    "write",
    [
        lambda: {"file": save_netcdf(named("lon", "lat"))},
        lambda: {"file": save_netcdf(named("x", "y", units="degrees"), format="NETCDF3_CLASSIC")},
        lambda: {"file": save_netcdf(placed(ROTATED, X / 1e5, Y / 1e5, "degrees"))},
        lambda: {"file": save_tiff("m.tif", TWELVE, 0.1, 10, 0, "EPSG:4326")},
        lambda: ascii_grid(pyproj.CRS(4326).to_wkt("WKT1_ESRI")),
        lambda: labelled(TWELVE, 0.1, 10, 0, None).rename(x="longitude", y="latitude"),
        lambda: labelled(TWELVE, 0.1, 10, 60, None).rename(x="lon", y="lat").to_pandas(),
    ],
)
def test_degrees_are_never_taken_as_squares(write):
    with pytest.raises(InputError, match="is in degrees"):
        on_grid(write(), size=[4, 3])


def test_a_prj_file_that_is_not_understood_is_refused():
    with pytest.raises(InputError, match=r"m\.asc has the coordinate reference system 'UTM, I"):
        on_grid(ascii_grid("UTM, I think"), size=[4, 3])


def test_maps_in_two_units_need_a_system_to_meet_in():
    start, mask = save_netcdf(placed()), save_netcdf(placed(None, X / 1e3, Y / 1e3, "km"), "km.nc")
    found, _ = on_grid({"file": start}, mask={"file": mask}, **DOMAIN)
    assert found.tolist() == TWELVE.tolist()
    with pytest.raises(InputError, match=r"units of 1(000)? m, and"):
        on_grid({"file": start}, mask={"file": mask}, size=[4, 3])

"""Resampling and reprojection against pyproj and plain sums. Row 0 is in the south."""

from pathlib import Path

import numpy as np
import pyproj
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import map_coordinates

import hpc
from hpc.case.formulas import MapFile
from hpc.inputs.maps import resampling
from hpc.inputs.maps.laying import Map
from hpc.inputs.maps.source import Cells
from tests.gis import SOUTH, UTM, WEST, centres, labelled, lengths_in_common, on_grid, save_tiff

METHODS = ["nearest", "bilinear", "mean", "mode"]
# A longitude and a latitude, and systems that hold there
REGIONS = [
    ((15, 47), [4326, 32632, 32633, 3035, 3857, 31287, "+proj=sinu +R=6371007.181"]),
    ((0, 52), [4326, 27700, 32631, 3035, 4807]),
    ((-122, 38), [4326, 4269, 5070, 2227, 32610]),
    ((180, -17), [4326, 3460, 32760, 3832]),
    ((173, -41), [4326, 2193, 6933]),
    ((-45, 90), [3413, 3995, 6931]),
]


def laid(path, cells, method, rows=None, columns=None):
    every_row, every_column = map(np.arange, cells.plane)
    return Map("k", MapFile(file=path, resample=method), cells).read(
        every_row if rows is None else rows, every_column if columns is None else columns
    )


def moved(source, target, x, y):
    return np.array(pyproj.Transformer.from_crs(source, target, always_xy=True).transform(x, y))


def metres_in(crs):
    """Its unit, roughly."""
    return 1e5 if crs.is_geographic else crs.axis_info[0].unit_conversion_factor


def save_ascii(values, size, west, south, crs):
    rows, columns = values.shape
    header = f"ncols {columns}\nnrows {rows}\nxllcorner {west}\nyllcorner {south}\ncellsize {size}"
    np.savetxt("m.asc", np.nan_to_num(values[::-1], nan=-9999), header=header, comments="")
    Path("m.prj").write_text(pyproj.CRS(crs).to_wkt("WKT1_GDAL"))
    return "m.asc"


WRITERS = [
    lambda *map_: save_tiff("m.tif", *map_),
    save_ascii,
    lambda *map_: labelled(*map_).to_netcdf("m.nc", engine="h5netcdf") or "m.nc",
]


@pytest.mark.parametrize(
    "seed", [*range(12), *(pytest.param(n, marks=pytest.mark.slow) for n in range(12, 48))]
)
def test_a_random_map_lies_where_pyproj_says(seed):
    random = np.random.default_rng(seed)
    place, systems = REGIONS[seed // 2 % len(REGIONS)]
    theirs = pyproj.CRS(systems[random.integers(len(systems))])
    projected = [each for each in map(pyproj.CRS, systems) if each.is_projected]
    ours = projected[random.integers(len(projected))]
    values = random.normal(size=random.integers(15, 30, 2))
    values[random.random(values.shape) < 0.05] = np.nan
    size = random.uniform(300, 900) / metres_in(theirs)
    corner = moved(4326, theirs, *place) - size * random.uniform(6, 9, 2)
    path = WRITERS[seed % 3](values, size, *corner, theirs.to_wkt())
    shape, spacing = tuple(random.integers(20, 40, 2)), random.uniform(200, 700) / metres_in(ours)
    origin = tuple(moved(4326, ours, *place) - spacing * random.uniform(8, 12, 2))
    cells = Cells(shape, spacing, origin, ours.to_wkt())

    x, y = moved(ours, theirs, *centres(shape, spacing, *origin))
    column = ((x - corner[0]) % 360 if theirs.is_geographic else x - corner[0]) / size
    row = (y - corner[1]) / size
    nearest, bilinear = (
        map_coordinates(values, [row - 0.5, column - 0.5], None, order, "grid-constant", np.nan)
        for order in (0, 1)
    )
    np.testing.assert_array_equal(laid(path, cells, "nearest"), nearest)
    found, is_whole = laid(path, cells, "bilinear"), ~np.isnan(bilinear)
    assert is_whole.sum() > 20 and (np.isnan(found) == np.isnan(nearest)).all()
    np.testing.assert_allclose(found[is_whole], bilinear[is_whole], atol=1e-4)


@settings(max_examples=15)
@given(
    size=st.sampled_from([17, 47.5, 60, 100, 410]),
    shift=st.integers(-50, 200),
    at_once=st.sampled_from([8, 512]),
)
def test_a_mode_is_the_maps_own_value_that_covers_most_area(size, shift, at_once):
    classes = np.array([0.1, 16777217, 16777218, np.nan])
    values = np.random.default_rng(shift + 50).choice(classes, (20, 25))
    cells = Cells((min(9, int(600 // size)), 7), size, (WEST + shift, SOUTH + shift), UTM)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(resampling, "_AT_ONCE", at_once)
        found = laid(save_tiff("m.tif", values), cells, "mode")
    down = lengths_in_common(cells.shape[0], size, shift, 20)
    across = lengths_in_common(7, size, shift, 25)
    areas = np.array([down @ (values == each) @ across.T for each in classes[:3]])
    assert (np.isnan(found) == ~areas.any(axis=0)).all()
    area_of_found = (areas * (found == classes[:3, None, None])).sum(axis=0)
    assert area_of_found.tolist() == areas.max(axis=0).tolist()


def test_a_tie_goes_to_the_value_under_the_centre():
    path = save_tiff("m.tif", np.array([[1, 2, 2, 1], [2, 1, 1, 2]], "uint8"))
    assert laid(path, Cells((1, 2), 60, (WEST, SOUTH), UTM), "mode").tolist() == [[2, 1]]


def test_a_mode_between_two_systems_goes_by_area():
    woods = np.random.default_rng(0).integers(0, 2, (60, 60))
    path = save_tiff("m.tif", woods, 0.0004, 14.995, 37.04, "EPSG:4326", dtype="uint8")
    lon, lat = moved(UTM, 4326, *centres((500, 500), 2))
    points = woods[((lat - 37.04) // 0.0004).astype(int), ((lon - 14.995) // 0.0004).astype(int)]
    share = points.reshape(10, 50, 10, 50).mean(axis=(1, 3))
    found = laid(path, Cells((10, 10), 100, (WEST, SOUTH), UTM), "mode")
    is_clear = abs(share - 0.5) > 1 / 16
    assert is_clear.sum() > 50 and (found == (share > 0.5))[is_clear].all()


def globe(first, function, size=2.0, on_poles=False):
    """`on_poles` puts its first and last rows' centres there, as climate models do."""
    west, south = (corner - on_poles * size / 2 for corner in (first, -90))
    lon, lat = centres((round(180 / size) + on_poles, round(360 / size)), size, west, south)
    return save_tiff("globe.tif", function(lon, lat), size, west, south, "EPSG:4326")


def tilt(lon, lat):
    """Smooth on the whole sphere. It changes by at most 1 in a radian."""
    return np.cos(np.radians(lat)) * np.sin(np.radians(lon + 20))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("first", "on_poles"), [(-180, False), (0, False), (0, True)])
def test_no_cell_is_lost_at_a_pole_or_the_date_line(method, first, on_poles):
    path = globe(first, tilt, on_poles=on_poles)
    for crs, place in (("EPSG:3413", (0, 90)), ("EPSG:3031", (0, -90)), ("EPSG:3832", (180, 5))):
        origin = tuple(moved(4326, crs, *place) - 10.5 * 3e4)  # The middle cell has the place.
        found = laid(path, Cells((21, 21), 3e4, origin, crs), method)
        exact = tilt(*moved(crs, 4326, *centres((21, 21), 3e4, *origin)))
        assert abs(found - exact).max() < np.radians(2**0.5)  # from a cell's centre to its corner


def test_a_pole_is_on_a_map_whose_cell_size_was_rounded():
    path = save_tiff("m.tif", np.ones((540, 1080)), 0.333333, -180, -90, "EPSG:4326")
    assert (laid(path, Cells((21, 21), 5, (-52.5, -52.5), "EPSG:3413"), "nearest") == 1).all()


def test_a_map_on_a_cylinder_may_run_on_beyond_the_date_line():
    x, _ = centres((20, 40), 1e4, west := 19_840_000, -2e6)
    path = save_tiff("m.tif", x, 1e4, west, -2e6, "EPSG:3857")
    origin = tuple(moved(4326, 3460, 179.5, -17.5))
    lon, _ = moved(3460, 4326, *centres((5, 10), 1e4, *origin))
    found = laid(path, Cells((5, 10), 1e4, origin, "EPSG:3460"), "bilinear")
    assert lon.min() < 0 and found == pytest.approx(6378137 * np.radians(lon % 360))


@pytest.mark.parametrize("first", [-180, 0])
@pytest.mark.parametrize(
    "crs", ["EPSG:6933", "EPSG:8859", "ESRI:54009", "ESRI:54008", "+proj=laea +lat_0=50"]
)
def test_the_whole_globe_has_its_area_in_systems_that_keep_areas(first, crs):
    keys = {"like": globe(first, lambda lon, lat: 1 + 0 * lon), "crs": crs, "spacing": 2e5}
    domain = hpc.load_case("herd-2d", {"domain": keys}).domain
    cells = Cells(tuple(round(n / 2e5) for n in domain.size[::-1]), 2e5, domain.origin, crs)
    # A row of whole cells more or less is 1.4 % of it.
    area = np.nansum(laid("globe.tif", cells, "nearest")) * 2e5**2
    assert area == pytest.approx(5.1007e14, rel=0.01)


@pytest.mark.parametrize("spacing", [1e5, 78046.88])
def test_a_run_over_the_globe_has_every_cell(spacing):
    mask = {"file": globe(-180, lambda lon, lat: 1 + 0 * lon, 360 / 512), "resample": "nearest"}
    found, (warning,) = on_grid(1, like="globe.tif", crs="EPSG:6933", spacing=spacing, mask=mask)
    assert found.shape == tuple(np.round(2 * moved(4326, 6933, 180, 90) / spacing))[::-1]
    assert (found == 1).all() and "inf" not in warning


@pytest.mark.parametrize("method", METHODS)
def test_a_cell_has_one_value_whatever_window_asks(monkeypatch, method):
    monkeypatch.setattr(resampling, "_AT_ONCE", 64)
    random = np.random.default_rng(0)
    path = globe(0, lambda lon, lat: random.normal(size=lon.shape))
    cells = Cells((40, 40), 4e4, (-3e5, -4e5), "EPSG:3413")
    whole = laid(path, cells, method)
    for _ in range(3):
        rows, columns = (np.arange(start, start + 9) % 40 for start in random.integers(0, 40, 2))
        assert (laid(path, cells, method, rows, columns) == whole[np.ix_(rows, columns)]).all()

"""Outlines in every format, and their edges in other reference systems."""

import http.server
import json
import sqlite3
import sys
import threading
import warnings
import zipfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pyogrio.raw
import pyproj
import pytest
import shapely
from matplotlib.path import Path as Shape

import hpc
from hpc import InputError
from hpc.case.formulas import MapFile
from hpc.inputs.maps.laying import Map
from hpc.inputs.maps.source import Cells
from postprocess import open_run
from tests.gis import SOUTH, UTM, WEST, centres, on_grid, save_geojson

CORNER = np.array([WEST, SOUTH])
STAR = np.add(CORNER, [[41, 52], [433, 211], [850, 33], [702, 391], [811, 688], [97, 605]])
HOLE = np.add(CORNER, [[301, 331], [523, 347], [411, 508]])
RESERVE = shapely.Polygon(STAR, [HOLE])
CELLS = Cells((24, 30), 30, (WEST, SOUTH), UTM)
PLACES = np.reshape(centres(CELLS.shape), (2, -1)).T
IN_STAR = Shape(STAR).contains_points(PLACES).reshape(CELLS.shape)
INSIDE = IN_STAR & ~Shape(HOLE).contains_points(PLACES).reshape(CELLS.shape)


def save(path, *shapes, crs=UTM, layer=None):
    """By GDAL, in the format of the name's ending."""
    binaries = shapely.to_wkb(np.array(shapes, object))
    with warnings.catch_warnings(action="ignore"):
        pyogrio.raw.write(path, binaries, [], [], layer=layer, geometry_type="Unknown", crs=crs)
    return path


def zipped(path):
    with zipfile.ZipFile("all.zip", "w") as archive:
        for part in Path().glob(f"{path[:-3]}*"):
            archive.write(part)
    return "all.zip"


def written(text, path="o.geojson"):
    Path(path).write_text(text if isinstance(text, str) else json.dumps(text))
    return path


def changed(path, ending, change):
    """With one of a shapefile's files rewritten, or removed."""
    part = Path(path).with_suffix(ending)
    part.write_bytes(change(part.read_bytes())) if change else part.unlink()
    return path


def with_srs(number):
    with closing(sqlite3.connect(save("o.gpkg", RESERVE))) as database, database:
        database.execute("update gpkg_geometry_columns set srs_id = ?", [number])
    return "o.gpkg"


def with_damage():
    with closing(sqlite3.connect(save("o.gpkg", *[RESERVE] * 3))) as database, database:
        for (name,) in list(
            database.execute("select name from sqlite_master where type='trigger'")
        ):
            database.execute(f"drop trigger {name}")  # They need GDAL's own functions.
        database.execute("update o set geom = substr(geom, 1, 60) where fid = 2")
    return "o.gpkg"


def renamed(rename):
    for part in list(Path().glob(f"{save('o.shp', RESERVE)[:-3]}*")):
        part.rename(rename(part.name))
    return rename("o.shp")


def laid(path, cells=CELLS, **keys):
    found = Map("domain.mask", MapFile.model_construct(file=Path(path), **keys), cells)
    return found.read(*map(np.arange, cells.shape)) == 1, found.doubts


def moved(shape, crs):
    change = pyproj.Transformer.from_crs(UTM, crs, always_xy=True).transform
    return shapely.transform(shape, change, interleaved=False)


def polygon(*rings, crs=UTM):
    named = {"type": "name", "properties": {"name": crs}} if isinstance(crs, str) else crs
    return {"type": "Polygon", "coordinates": list(rings), "crs": named}


WKT_2 = pyproj.CRS(3035).to_wkt().encode()
SAVED = {
    "shapefile": lambda: save("o.shp", RESERVE),
    "in capitals": lambda: renamed(str.upper),
    "with an odd name": lambda: renamed(lambda name: f"s3:a!é #{name}"),
    "in degrees": lambda: save("o.shp", moved(RESERVE, 4326), crs="EPSG:4326"),
    "no .prj": lambda: changed(save("o.shp", RESERVE), ".prj", None),
    "no .dbf": lambda: changed(save("o.shp", RESERVE), ".dbf", None),
    "WKT 2": lambda: changed(save("o.shp", moved(RESERVE, 3035)), ".prj", lambda _: WKT_2),
    "heights": lambda: save("o.shp", shapely.force_3d(RESERVE, 9)),
    "empty ones": lambda: save("o.shp", RESERVE, None, shapely.Polygon()),
    "in feet": lambda: save("o.shp", moved(RESERVE, 2263), crs="EPSG:2263"),
    "GeoPackage": lambda: save("o.gpkg", moved(RESERVE, 3035), crs="EPSG:3035"),
    "missing ones": lambda: save("o.gpkg", None, RESERVE, shapely.Polygon()),
    "no system": lambda: save("o.gpkg", RESERVE, crs=None),
    "an undefined one": lambda: with_srs(0),
    "overlapping": lambda: save("o.gpkg", shapely.MultiPolygon([RESERVE, RESERVE.buffer(-20)])),
    "nested": lambda: save("o.gpkg", shapely.GeometryCollection([shapely.MultiPolygon([RESERVE])])),
    "GeoJSON": lambda: save("o.geojson", shapely.force_3d(RESERVE), None),
    "in CRS84": lambda: save("o.geojson", moved(RESERVE, 4326), crs="EPSG:4326"),
    "not closed": lambda: written(polygon(STAR.tolist(), HOLE.tolist())),
    "a ring that touches itself": lambda: save(
        "o.gpkg", shapely.Polygon([*STAR, STAR[0], HOLE[0], *HOLE[::-1], STAR[0]])
    ),
}


@pytest.mark.parametrize("form", SAVED)
def test_an_outline_is_the_same_however_it_is_saved(form):
    found, doubts = laid(SAVED[form]())
    assert (found == INSIDE).all() and not doubts


def test_a_closed_line_is_a_polygon_and_other_lines_and_points_are_passed_over_aloud():
    others = shapely.LineString(HOLE), shapely.Point(CORNER)
    found, (doubt,) = laid(save("o.gpkg", shapely.LineString([*STAR, STAR[0]]), *others))
    assert (found == IN_STAR).all() and "LineString, Point beside its polygons" in doubt


def test_a_layer_is_chosen_by_name():
    save("o.gpkg", shapely.Polygon(HOLE), layer="lake")
    path = save("o.gpkg", shapely.Polygon(STAR), layer="park")
    assert (laid(path, dataset="Park")[0] == IN_STAR).all()
    with pytest.raises(InputError, match=r"datasets \['lake', 'park'\]\. Name one with dataset"):
        laid(path)
    with pytest.raises(InputError, match=r"nothing named parc\. Did you mean park"):
        laid(path, dataset="parc")
    domain = {"vertices": {"file": path, "dataset": "park"}}
    case = hpc.load_case({"model": "habitat", "domain": domain})
    assert shapely.Polygon(case.domain.vertices).equals(shapely.Polygon(STAR))
    assert case.domain.crs == UTM


RING = [*STAR.tolist(), STAR[0].tolist()]
REFUSED = {
    "its .shp and its .shx": lambda: changed(save("o.shp", RESERVE), ".shx", None),
    "give the .shp": lambda: save("o.shp", RESERVE).replace("shp", "shx"),
    "zip file.*Unpack it": lambda: zipped(save("o.shp", RESERVE)),
    "cut short": lambda: changed(save("o.shp", RESERVE, RESERVE), ".shp", lambda old: old[:-30]),
    "no .prj file, and may be in degrees": lambda: save("o.shp", moved(RESERVE, 4326), crs=None),
    "o.shp.*'Ours'": lambda: changed(save("o.shp", RESERVE), ".prj", lambda _: b"Ours"),
    "cannot read .*o.shp": lambda: changed(save("o.shp", RESERVE), ".prj", lambda old: old[:50]),
    "unknown.*777": lambda: with_srs(777),
    "o.geojson.*EPSG:99": lambda: written(polygon(RING, crs="EPSG:99")),
    "(damaged|Unable to read) geometry": with_damage,
    "no GeoPackage": lambda: changed(save("o.gpkg", RESERVE), ".gpkg", lambda old: old[:2000]),
    "no polygon, only Point": lambda: save("o.shp", shapely.MultiPoint(STAR)),
    "no polygon, only LineString": lambda: save("o.shp", shapely.LineString(STAR)),
    r"no polygon\.": lambda: save("o.gpkg", shapely.Polygon(), None),
    r"self-intersection at \(500": lambda: save("o.shp", shapely.Polygon(STAR[[0, 4, 2, 5]])),
    "hole lies outside": lambda: save("o.gpkg", shapely.Polygon(STAR, [HOLE + 900])),
    "not valid GeoJSON.*'a'": lambda: written(polygon(RING, [[1, 2], [3, "a"], [5, 7], [1, 2]])),
    "not valid GeoJSON.*topology": lambda: written({"type": "Topology", "arcs": []}),
    "not finite": lambda: written(polygon([*RING[:3], [1, float("nan")], *RING[3:]])),
    "latitude of 4": lambda: written(polygon(RING, crs="EPSG:4326")),
    "which way round": lambda: save_geojson("o.json", [[[170, 0], [-170, 0], [-170, 9], [170, 9]]]),
    "outside the domain": lambda: save_geojson("o.json", [[[70, 0], [71, 0], [71, 9]]]),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_file_that_gives_no_sure_outline_is_refused(cause):
    path = REFUSED[cause]()
    with pytest.raises(InputError, match=cause):
        laid(path)


@pytest.mark.parametrize("library", ["pyogrio", "shapely"])
def test_a_missing_library_is_named(library, monkeypatch):
    path = save("o.shp", RESERVE)
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match=f"needs {library}.*extra gis"):
        laid(path)


def test_no_file_leads_to_a_server():
    asked = []

    class Listener(http.server.BaseHTTPRequestHandler):
        def handle(self):
            asked.append(self.client_address)

    with http.server.HTTPServer(("127.0.0.1", 0), Listener) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/o"
        virtual = (
            f'<OGRVRTDataSource><OGRVRTLayer name="o"><SrcDataSource>{url}</SrcDataSource>'
            "</OGRVRTLayer></OGRVRTDataSource>"
        )
        link = {"type": "link", "properties": {"href": url, "url": url}}
        paths = [
            written(polygon(RING, crs=link), "link.json"),
            written(polygon(RING, crs=url), "name.json"),
            *(written(virtual, f"v.{ending}") for ending in ("shp", "shx", "gpkg", "geojson")),
            written(f"SQLite {virtual}", "w.gpkg"),
            zipped("v.shp"),
        ]
        for path in paths:
            with pytest.raises(InputError):
                laid(path)
        server.shutdown()
    assert not asked


def test_a_shapefile_is_a_domain_a_mask_and_a_parameter_and_its_side_files_are_inputs():
    save("park.shp", shapely.Polygon(STAR)), save("lake.shp", shapely.Polygon(HOLE))
    on_grid({"file": "lake.shp"}, like="park.shp", mask={"file": "park.shp"}, spacing=10)
    with open_run("laid.h5") as run:
        assert run.crs == UTM
        assert run.info["habitat_area"] == pytest.approx(shapely.Polygon(STAR).area, rel=1e-3)
        assert np.nansum(run.frame("u")) * 100 == pytest.approx(shapely.Polygon(HOLE).area, 0.02)
    for ending in (".prj", ".shx", ".dbf"):
        changed("park.shp", ending, lambda old: old + b" ")
        with pytest.raises(InputError, match="has changed"):
            hpc.run(hpc.load_case("laid.h5", {"time.end": 1}), "laid.h5", resume=True)
        changed("park.shp", ending, lambda old: old[:-1])


def square(crs, half, x=0.0, y=0.0, count=101):
    return Cells((count, count), 2 * half / count, (x - half, y - half), crs)


def assert_straight_in(own, path, rings, cells):
    """Cell by cell, against the centres' own places in the file's system."""
    back = pyproj.Transformer.from_crs(cells.crs, own, always_xy=True).transform
    x, y = back(*centres(cells.shape, cells.spacing, *cells.origin))
    turns = (-360, 0, 360) if own == 4326 else (0,)
    places = [np.transpose([x.ravel() + turn, y.ravel()]) for turn in turns]
    inside = np.any([Shape(ring).contains_points(each) for ring in rings for each in places], 0)
    assert inside.any() and (laid(path, cells)[0].ravel() == inside).all()
    return inside.sum()


def box(west, south, east, north):
    return [[west, south], [east, south], [east, north], [west, north]]


def test_a_box_of_degrees_follows_the_parallels():
    cells = square("+proj=laea +lon_0=-107.5 +lat_0=43 +datum=WGS84", 350_000, count=700)
    path = save_geojson("box.geojson", [ring := box(-111, 41, -104, 45)])
    assert assert_straight_in(4326, path, [ring], cells) == 253_566


GLOBE = {"shape": (73, 173), "spacing": 2e5, "origin": (-1.73e7, -7.3e6)}


@pytest.mark.parametrize(
    ("rings", "cells"),
    [
        ([box(177, -19, 180, -16), box(-180, -18, -178, -15)], square("EPSG:32760", 4e5, 8e5, 8e6)),
        ([box(177, -19, 182, -16)], square("EPSG:32701", 4e5, 2e5, 8e6)),
        ([box(160, -30, 215, 40)], Cells(**GLOBE, crs="EPSG:6933")),
        ([[[-80, -50], [60, -20], [0, 70]]], Cells(**GLOBE, crs="+proj=cea +lon_0=150 +lat_ts=30")),
        ([box(-180, -90, 180, -80)], square("EPSG:3031", 1.5e6, count=100)),
        ([box(-180, -90, 180, -80)], square("EPSG:3031", 1.5e6, y=9e3)),
        ([box(-180, 70, 180, 80)], square("EPSG:3413", 3e6)),
        ([box(101, 75, 250, 90)], square("EPSG:3413", 2e6, y=9e3)),
        ([box(-180, -90, 180, 37.1)], square(UTM, 1e5, WEST, SOUTH)),
        ([box(-180, -90, 180, 52.1)], square("EPSG:3035", 1e6, 4e6, 3e6)),
    ],
)
def test_edges_are_straight_at_the_date_line_at_a_pole_and_over_the_globe(rings, cells):
    assert_straight_in(4326, save_geojson("o.json", *([ring] for ring in rings)), rings, cells)


@pytest.mark.parametrize("seed", range(8))
def test_edges_are_straight_in_any_files_own_system(seed):
    random = np.random.default_rng(seed)
    lon, lat = random.uniform(-180, 180), random.uniform(-60, 60)
    kinds = random.permutation(["laea", "stere", "tmerc", "sinu", "merc", "aeqd"])
    own, crs = (
        f"+proj={kind} +lon_0={lon + away} +lat_0={lat} +datum=WGS84 +units={unit}"
        for kind, away, unit in zip(kinds, (20, 0), ("ft", "m"), strict=False)
    )
    own = 4326 if seed % 2 else own
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(lon, lat)
    angles = np.sort(random.uniform(0, 2 * np.pi, 5))
    corners = x + 1j * y + random.uniform(4e5, 1.5e6) * np.exp(1j * angles)
    to_own = pyproj.Transformer.from_crs(crs, own, always_xy=True).transform
    ring = np.transpose(to_own(corners.real, corners.imag))
    ring[:, 0] = np.unwrap(ring[:, 0], period=360) if own == 4326 else ring[:, 0]
    path = save(f"o.{('shp', 'gpkg')[seed // 4]}", shapely.Polygon(ring), crs=pyproj.CRS(own).srs)
    assert_straight_in(own, path, [ring], square(crs, 1e6, x, y))


def test_a_habitats_edges_follow_their_curves_and_keep_their_protection(caplog):
    path = save_geojson("box.json", [box(14, 41, 16, 42)])
    keys = {"vertices": path, "crs": UTM, "protected": [[2, 3]]}
    domain = hpc.load_case({"model": "habitat", "domain": keys}).domain
    to_degrees = pyproj.Transformer.from_crs(UTM, 4326, always_xy=True).transform
    ((start, stop),) = domain.protected
    north = domain.habitat.outline.point(np.linspace(start, stop, 50))
    lon, lat = to_degrees(north.real, north.imag)
    assert lon[[0, -1]] == pytest.approx([16, 14]) and lat == pytest.approx(42, abs=2e-4)
    assert "4 vertices became" in caplog.text
    with pytest.raises(InputError, match="vertex numbers from 0 to 4"):
        hpc.load_case({"model": "habitat", "domain": keys | {"protected": [[2, 5]]}})

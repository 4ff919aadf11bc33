"""Memory and time for reading a map of 10 000² cells: python -m tests.benchmarks.maps"""

import json
import sys

import numpy as np
from PIL import Image

from tests.benchmarks.harness import main, run_on_ranks
from tests.gis import SOUTH, UTM, WEST, labelled, save_tiff
from tests.launching import launch

SIDE, RANKS = 10_000, 4
DOMAIN = {"origin": [WEST, SOUTH], "size": [30 * SIDE] * 2, "spacing": 30, "crs": UTM}
# One rank's part of a run: its window, filled as a landscape is.
_READ_WINDOW = """
import json, pathlib, sys, time
import numpy as np
import hpc
from hpc.parallel.arrays import Piece
def peak():
    return int(pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024
landscape = hpc.load_case(json.loads(sys.argv[1])).landscape()
before, began = peak(), time.perf_counter()
window = np.empty((side := int(sys.argv[2]), side))
landscape.grid.fill(Piece(window, (side, 0)), landscape.scope.parameter("k"))
print(peak() - before - window.nbytes, time.perf_counter() - began, np.nanmean(window))
"""


def writers(values):
    north_first, text = values[::-1], {"fmt": "%d", "comments": ""}
    header = f"ncols {SIDE}\nnrows {SIDE}\nxllcorner {WEST}\nyllcorner {SOUTH}\ncellsize 30"
    floats = labelled(values.astype("f4"))
    tiled = {"tiled": True, "compress": "deflate", "dtype": "float32"}
    return {
        "GeoTIFF": ("a.tif", lambda path: save_tiff(path, values, dtype="float32")),
        "GeoTIFF, tiled and compressed": ("a.tif", lambda path: save_tiff(path, values, **tiled)),
        "GeoTIFF, reprojected": (
            "a.tif",
            lambda path: save_tiff(path, values, 0.0004, 14.8, 36.5, "EPSG:4326", **tiled),
        ),
        "netCDF-4, compressed": (
            "a.nc",
            lambda path: floats.to_netcdf(path, engine="h5netcdf", encoding={"cover": {"zlib": 1}}),
        ),
        "netCDF 3": ("a.nc", lambda path: floats.to_netcdf(path, engine="scipy")),
        "ASCII grid": ("a.asc", lambda path: np.savetxt(path, north_first, header=header, **text)),
        "CSV": ("a.csv", lambda path: np.savetxt(path, north_first, delimiter=",", **text)),
        "PNG": ("a.png", lambda path: Image.fromarray(north_first).save(path, compress_level=1)),
        ".npy": ("a.npy", lambda path: np.save(path, values.astype(float))),
        ".npz, compressed": ("a.npz", lambda path: np.savez_compressed(path, values)),
    }


def case_with(k):
    species = {"u": {"reaction": "-k * u / 100", "initial": 1}}
    case = {"model": "reaction-diffusion", "domain": DOMAIN, "species": species}
    return case | {"parameters": {"k": k}, "time": {"end": 0}}


def read_window(case, side):
    """Bytes beyond the window, seconds, and the window's mean."""
    command = [sys.executable, "-c", _READ_WINDOW, json.dumps(case), str(side)]
    return map(float, launch(command, timeout=900).stdout.split())


def window(report, folder):
    """A quarter of the map, beyond the window itself and what Python and herdsim take anyway."""
    values = np.random.default_rng(0).integers(1, 10, (SIDE, SIDE), "u1")
    for label, (name, write) in writers(values).items():
        write(path := folder / name)
        given = {"file": str(path)} | ({"resample": "bilinear"} if "reprojected" in label else {})
        extra, seconds, mean = read_window(case_with(given), SIDE // 2)
        allowed = 0.01 if "resample" in given else 1e-12
        report.wrong |= not abs(mean - values[SIDE // 2 :, : SIDE // 2].mean()) < allowed
        report.figure(f"{label}: MB", extra / 1e6, at_most=200, detail=f"in {seconds:.1f} s")
        path.unlink()


def coarsened(report, folder):
    """The whole map onto a few cells, so that each is far more than can be held at once."""
    values = np.random.default_rng(0).integers(1, 10, (SIDE, SIDE), "u1")
    path = save_tiff(folder / "a.tif", values, dtype="float32", tiled=True, compress="deflate")
    quarter = values[SIDE // 2 :, : SIDE // 2]
    for method, exact in (("mean", quarter.mean()), ("mode", np.bincount(quarter.flat).argmax())):
        case = case_with({"file": str(path), "resample": method})
        case["domain"] = DOMAIN | {"spacing": 15 * SIDE}
        extra, seconds, found = read_window(case, 1)
        report.wrong |= not abs(found - exact) < 1e-9
        report.figure(f"{method}: MB", extra / 1e6, at_most=200, detail=f"in {seconds:.1f} s")


def whole_run(report, folder):
    """Beside the same run with a formula in place of the map, which is stored in the same way."""
    values = np.random.default_rng(0).integers(1, 10, (SIDE, SIDE), "u1")
    path = save_tiff(folder / "a.tif", values, dtype="float32", tiled=True, compress="deflate")
    _compiling, by_formula, by_map = (
        run_on_ranks(case_with(k), folder / "run.h5", RANKS)
        for k in ("x / y", "x / y", {"file": str(path)})
    )
    label = f"a run on {RANKS} ranks: MB more than with a formula"
    report.figure(label, (by_map - by_formula) / 1e6, at_most=200, detail=f"of {by_map / 1e6:.0f}")


if __name__ == "__main__":
    main(window, coarsened, whole_run)

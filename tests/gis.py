"""Writes maps as a GIS would. Arrays here have row 0 in the south."""

import json
from pathlib import Path

import numpy as np
import pyproj
import rasterio
import xarray as xr

import hpc
from postprocess import open_run

UTM, WEST, SOUTH = "EPSG:32633", 500_000, 4_100_000


def save_tiff(path, values, size=30, west=WEST, south=SOUTH, crs=UTM, **profile):
    bands = np.reshape(values, (-1, *np.shape(values)[-2:]))[:, ::-1]
    count, rows, columns = bands.shape
    place = rasterio.Affine(size, 0, west, 0, -size, south + rows * size)
    profile = {"driver": "GTiff", "dtype": bands.dtype, "crs": crs, "transform": place} | profile
    with rasterio.open(path, "w", width=columns, height=rows, count=count, **profile) as file:
        file.write(bands.astype(profile["dtype"]))
    return path


def centres(shape, size=30, west=WEST, south=SOUTH):
    """x and y of each cell."""
    return np.meshgrid(
        *(s + size * (np.arange(n) + 0.5) for s, n in zip((west, south), shape[::-1], strict=True))
    )


def labelled(values, size=30, west=WEST, south=SOUTH, crs=UTM):
    """North first, with a variable for the system, as rioxarray has it."""
    x, y = centres(values.shape, size, west, south)
    data = xr.DataArray(values, {"y": y[:, 0], "x": x[0]}, ("y", "x"), "cover")[::-1]
    if crs:
        data.coords["spatial_ref"] = xr.DataArray(0, attrs=pyproj.CRS(crs).to_cf())
        data.attrs["grid_mapping"] = "spatial_ref"
    return data


def save_geojson(path, *polygons, crs=None):
    """Each polygon is its rings, which need not be closed."""
    closed = [[[*np.asarray(r).tolist(), np.asarray(r)[0].tolist()] for r in p] for p in polygons]
    features = [
        {"type": "Feature", "properties": {}, "geometry": {"type": "Polygon", "coordinates": each}}
        for each in closed
    ]
    named = {"crs": {"type": "name", "properties": {"name": crs}}} if crs else {}
    Path(path).write_text(json.dumps({"type": "FeatureCollection", "features": features} | named))
    return path


def on_grid(start, **domain):
    """A map or a formula as a run lays it, with NaN outside any mask; and the run's warnings."""
    case = {
        "model": "reaction-diffusion",
        "domain": domain,
        "species": {"u": {"initial": start, "signed": True, "diffusion": 0}},
        "time": {"end": 0},
    }
    result = hpc.run(case, "laid.h5", overwrite=True)
    with open_run(result) as run, run.to_xarray() as data:
        return data.u[0].to_numpy(), result.warnings


def lengths_in_common(count, size, start, cells):
    """[new cell, old cell], for old cells of 30."""
    new, old = start + size * np.arange(count + 1)[:, None], 30 * np.arange(cells + 1)
    return (np.minimum(new[1:], old[1:]) - np.maximum(new[:-1], old[:-1])).clip(0)

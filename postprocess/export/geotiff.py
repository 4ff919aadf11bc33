"""One frame as a GeoTIFF: a band for each field, north up, with no data outside the habitat."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import hpc
from postprocess.errors import RunFileError
from postprocess.output_files import replacing
from postprocess.reading.run_file import RunReader

log = logging.getLogger("herdsim")


def write_geotiff(run: RunReader, output: Path, frames: Sequence[int], stride: int) -> None:
    """Write the last of the `frames`. With a stride, a pixel is centred on the cell that it
    shows."""
    fields, index = run.grid_fields, frames[-1]
    if not fields or len(run.shape(fields[0])) < 2:
        raise RunFileError(f"{run.path} has no field on a plane for a GeoTIFF. Use .nc or .csv.")
    x, y = (run.coordinates(axis, stride) for axis in "xy")
    size, dtype = run.spacing * stride, run.stored(fields[0]).dtype
    # From the domain's own corner, which the centres would give only to rounding.
    west, south = (corner + (run.spacing - size) / 2 for corner in run.origin)
    with replacing(output) as temporary, hpc.gdal("a GeoTIFF") as rasterio:
        profile = {
            "transform": rasterio.Affine(size, 0, west, 0, -size, south + len(y) * size),
            "crs": run.crs,
            "nodata": np.nan if dtype.kind == "f" else None,
            "compress": "deflate",
            "interleave": "band",
            "photometric": "minisblack",
            "bigtiff": "if_safer",
            "blockysize": 1,  # so that no strip is written twice
        }
        with rasterio.open(
            temporary, "w", "GTiff", len(x), len(y), len(fields), dtype=dtype, **profile
        ) as file:
            file.update_tags(model=run.model, time=repr(float(run.times[index])))
            for band, field in enumerate(fields, 1):
                file.set_band_description(band, field)
                for first, slab in run.slabs(field, index, stride, masked=True):
                    top = len(y) - first // stride - len(slab)
                    file.write(slab[::-1], band, window=((top, top + len(slab)), (0, len(x))))
        # GDAL may only log a write that fails as it closes the file.
        with rasterio.open(temporary) as file:
            for band in file.indexes:
                file.checksum(band)
    if not run.crs and "spacing" in run.case["domain"]:
        log.warning(
            "%s has no coordinate reference system: the case has no domain.like or domain.crs",
            output,
        )

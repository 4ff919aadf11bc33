"""`herdsim export`: checks the choices, picks the frames, and calls the writer for the output's
suffix."""

import logging
import os
from math import inf, isclose
from pathlib import Path

from hpc import count, option, worded
from postprocess.errors import RunFileError
from postprocess.export.geotiff import write_geotiff
from postprocess.export.netcdf import write_netcdf
from postprocess.export.tables import TABLES, write_csv
from postprocess.export.xdmf import companion_of, write_xdmf
from postprocess.output_files import require_other_file, require_suffix
from postprocess.reading.run_file import RunReader

_WRITERS = {".tif": write_geotiff, ".nc": write_netcdf, ".xdmf": write_xdmf}
_WRITERS |= {".tiff": write_geotiff, ".xmf": write_xdmf}


def export_run(
    run: RunReader,
    output: Path,
    table: str | None,
    time: float | None,
    frame_range: tuple[float, float, int],
    stride: int,
    overwrite: bool,
) -> None:
    """As `Run.export`, whose `since`, `until` and `every` are the `frame_range`."""
    # It is None for CSV, which takes a table as well.
    write = _WRITERS.get(require_suffix(output, "export", (".csv", *_WRITERS), listed=4))
    has_range = frame_range != (-inf, inf, 1)
    if (time is not None or write is write_geotiff) and has_range:
        reason = f"{option('time')} chooses" if time is not None else "a GeoTIFF has"
        since, until, every = map(option, ("since", "until", "every"))
        raise RunFileError(f"{reason} one frame. Leave out {since}, {until} and {every}.")
    wants_frames = bool(has_range or time is not None or write)
    if table not in (None, *TABLES):
        raise RunFileError(f"{option('table', table)} must be one of {', '.join(TABLES)}.")
    if wants_frames and table not in (None, "frames"):
        raise RunFileError(f"{option('table', table)} is for CSV, with no choice of frames.")
    stride = count("stride", stride)
    for target in (output, companion_of(output)) if write is write_xdmf else (output,):
        if os.path.lexists(require_other_file(target, run.path)) and not overwrite:
            raise RunFileError(
                f"{target} exists. Replace it with {option('overwrite', True)}, or choose another "
                f"name{worded(' with -o', '')}."
            )
    frames = run.frames_between(*frame_range) if time is None else [run.frame_at(time)]
    if time is not None and not isclose(nearest := run.times[frames[0]], time):
        text = "there is no frame at t = %g, so this is the nearest, at t = %g"
        logging.getLogger("herdsim").warning(text, time, nearest)
    table = table or ("frames" if wants_frames or run.steady else "series")
    if write:
        write(run, output, frames, stride)
    else:
        write_csv(run, output, table, frames, stride)
    if table == "frames":
        run.warn_if_mask_is_lost()

"""A run's frames and series as netCDF-4, by the CF conventions, a slab at a time."""

from collections.abc import Mapping, Sequence
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from postprocess.output_files import replacing
from postprocess.reading.run_file import RunReader
from postprocess.reading.windows import SLAB


def write_netcdf(run: RunReader, output: Path, frames: Sequence[int], stride: int) -> None:
    """Write the variables of `Run.to_xarray`. The `frames` must be evenly spaced."""
    import h5netcdf

    from postprocess.reading.xarray_backend import as_dataset

    with as_dataset(RunReader(Path(run))) as whole, replacing(output) as temporary:
        thinned = {axis: slice(None, None, stride) for axis in ("x", "y", "particle")}
        chosen = slice(frames[0], frames[-1] + 1, frames[1] - frames[0] if frames[1:] else 1)
        dataset = whole.isel(thinned | {"time": chosen}, missing_dims="ignore")
        with h5netcdf.File(temporary, "w", locking=False) as file:
            file.dimensions = dict(dataset.sizes)
            about = {
                "Conventions": "CF-1.9",
                "source": f"herdsim {run.info['versions']['herdsim']}",
            }
            file.attrs.update(_as_characters(about | dataset.attrs))
            for name, variable in dataset.variables.items():
                is_field = name in run.fields and variable.size > 0
                has_gaps = name in dataset.data_vars and variable.dtype.kind == "f"
                stored = file.create_variable(
                    name,
                    variable.dims,
                    variable.dtype,
                    fillvalue=np.nan if has_gaps else None,
                    **(_compressed(variable.dims, variable.shape) if is_field else {}),
                )
                stored.attrs.update(_as_characters(variable.attrs))
                if is_field and (
                    others := [n for n in dataset[name].coords if n not in dataset.dims]
                ):
                    stored.attrs.update(_as_characters({"coordinates": " ".join(map(str, others))}))
                for part in _parts(variable.dims, variable.shape):
                    stored[part] = variable[part].to_numpy()


def _rows_at_once(shape: Sequence[int]) -> int:
    """How many rows of an array of this shape make a slab."""
    return max(1, min(shape[0], SLAB // max(1, prod(shape[1:]))))


def _compressed(dims: Sequence[Any], shape: tuple[int, ...]) -> dict[str, Any]:
    """The options that store a field compressed, in chunks that are the slabs in which it is
    written."""
    frame = shape[dims[0] == "time" :]
    chunks = (1, _rows_at_once(frame), *frame[1:])[-len(shape) :]
    return {"chunks": chunks, "compression": "gzip", "compression_opts": 1, "shuffle": True}


def _parts(dims: Sequence[Any], shape: tuple[int, ...]) -> list[tuple[Any, ...]]:
    """Indices that cover a variable slab by slab, and a field one frame at a time."""
    if not (shape and all(shape)):
        return [] if shape else [()]
    by_frame = dims[0] == "time" and len(shape) > 1
    frame = shape[by_frame:]
    count = _rows_at_once(frame)
    rows = [slice(n, min(n + count, frame[0])) for n in range(0, frame[0], count)]
    return [(n, part) for n in range(shape[0]) for part in rows] if by_frame else list(zip(rows))


def _as_characters(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """Text attributes as netCDF's characters, since some programs cannot read its strings."""
    return {
        key: np.bytes_(value) if isinstance(value, str) and value.isascii() else value
        for key, value in attributes.items()
    }

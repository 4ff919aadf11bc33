"""A run as an xarray Dataset whose arrays are read only where they are indexed.

It follows xarray's interface for backends. xarray could open the file as netCDF, but would then
show the room that an unfinished run has not filled, and zeros outside the habitat.
"""

import json
from typing import Any

import h5py
import numpy as np
import xarray
from numpy.typing import NDArray
from xarray.core import indexing

from postprocess.reading.run_file import RunReader

# Attributes that describe the file's structure, and mean nothing to a user.
_STRUCTURAL = ("CLASS", "NAME", "REFERENCE_LIST", "DIMENSION_LIST", "constant", "coordinates")
_MODEL_TIME = {"long_name": "model time", "units": "1"}


def as_dataset(run: RunReader) -> xarray.Dataset:
    """The dataset takes over the open run, and closes it when it is closed."""
    return xarray.open_dataset(run.path, engine=_Backend, cache=False, run=run)


class _Committed(xarray.backends.BackendArray):
    """A lazy array of a dataset's first `count` entries, which are those that the run has
    committed. Values are multiplied by `factor`, and a field is NaN outside the habitat."""

    def __init__(self, run: RunReader, name: str, count: int | None, factor: float) -> None:
        self._run, self._factor = run, factor  # The run keeps the file open.
        self._dataset: h5py.Dataset = run.stored(name)
        self._mask = run.stored_mask if name in run.fields else None
        self.dtype, whole = self._dataset.dtype, self._dataset.shape
        self.shape = whole if count is None else (count, *whole[1:])

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.OUTER_1VECTOR
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> NDArray:
        first = slice(*key[0].indices(self.shape[0])) if isinstance(key[0], slice) else key[0]
        values = np.asarray(self._dataset[(first, *key[1:])])
        if self._mask is not None:
            return np.where(self._mask[key[1:]], values, np.nan)
        return values if self._factor == 1 else values * self._factor


class _Backend(xarray.backends.BackendEntrypoint):
    """Builds the variables that `Run.to_xarray` describes."""

    def open_dataset(
        self, filename_or_obj: Any, *, drop_variables: Any = None, run: Any = None
    ) -> xarray.Dataset:
        def lazy(
            dims: tuple[str, ...], name: str, count: int | None = None, factor: float = 1
        ) -> xarray.Variable:
            values = indexing.LazilyIndexedArray(_Committed(run, name, count, factor))
            return xarray.Variable(dims, values)

        def attributes_of(name: str) -> dict[str, Any]:
            stored = run.stored(name).attrs
            return {key: stored[key] for key in stored if key not in (*_STRUCTURAL, "steady")}

        def unused(name: str) -> str:
            """A species may itself be called series_something, or even series_time."""
            return unused(f"{name}_") if name in variables else name

        variables: dict[str, Any] = {}
        axes: dict[str, Any] = {}
        for field in run.fields:
            own = run.axes(field)
            axes |= {axis: (axis, run.coordinates(axis), attributes_of(axis)) for axis in own}
            dims, count = (own, None) if run.steady else (("time", *own), len(run.times))
            variables[field] = lazy(dims, field, count)
            variables[field].attrs = attributes_of(field)
        if name := run.name_of("crs"):
            axes[name] = ((), 0, attributes_of(name))
        for name in filter(None, map(run.name_of, ("mask", "share"))):
            axes[name] = lazy(run.axes(run.fields[0]), name)
            axes[name].attrs = attributes_of(name)
        run.warn_if_mask_is_lost()
        if not run.steady:
            axes["time"] = ("time", run.times, _MODEL_TIME | {"axis": "T"})
            along, count = (unused("series_time"),), run.record.samples
            variables[along[0]] = (along, run.stored("series/time")[:count], _MODEL_TIME)
            for kind, factor in ({"series": 1} | run.series_factors).items():
                for name in run.series_names[1:]:
                    variables[unused(f"{kind}_{name}")] = lazy(
                        along, f"series/{name}", count, factor
                    )
        for column, values in run.events.items():
            variables[f"event_{column}"] = xarray.Variable(("event",), values)
        facts = {key: run.info[key] for key in ("model", "status", "outcome", "settling_time")}
        attributes = {key: value for key, value in facts.items() if value is not None}
        dataset = xarray.Dataset(variables, axes, attributes | {"case": json.dumps(run.case)})
        dataset.set_close(run.close)
        return dataset

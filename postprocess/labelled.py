"""A run as an xarray Dataset whose arrays are read only where they are indexed."""

import json
from typing import Any

import h5py
import numpy as np
import xarray
from numpy.typing import NDArray
from xarray.core import indexing


def as_dataset(run: Any) -> xarray.Dataset:
    """It takes over a `Run`, and closes it when it is closed."""
    return xarray.open_dataset(run.path, engine=_Backend, cache=False, run=run)


class _Committed(xarray.backends.BackendArray):
    """A dataset's first entries, beyond which a run that is still going has only room."""

    def __init__(self, run: Any, name: str, count: int | None) -> None:
        self._run = run  # It keeps the file open.
        self._dataset: h5py.Dataset = run.stored(name)
        self.dtype, whole = self._dataset.dtype, self._dataset.shape
        self.shape = whole if count is None else (count, *whole[1:])

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.OUTER_1VECTOR
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> NDArray:
        first = slice(*key[0].indices(self.shape[0])) if isinstance(key[0], slice) else key[0]
        return np.asarray(self._dataset[(first, *key[1:])])


class _Backend(xarray.backends.BackendEntrypoint):
    def open_dataset(
        self, filename_or_obj: Any, *, drop_variables: Any = None, run: Any = None
    ) -> xarray.Dataset:
        def lazy(dims: tuple[str, ...], name: str, count: int | None) -> xarray.Variable:
            return xarray.Variable(dims, indexing.LazilyIndexedArray(_Committed(run, name, count)))

        variables = {}
        axes: dict[str, NDArray] = {}
        for field in run.fields:
            own = run.axes(field)
            axes |= {axis: run.coordinates(axis) for axis in own}
            dims, count = (own, None) if run.steady else (("time", *own), len(run.times))
            variables[field] = lazy(dims, field, count)
        if not run.steady:
            axes["time"] = run.times
            for name in run.series_names:
                # A species may itself be called series_something, or even series_time.
                label = _unused(f"series_{name}", run.fields)
                along = _unused("series_time", run.fields)
                variables[label] = lazy((along,), f"series/{name}", run.info["samples"])
        for column, values in run.events.items():
            variables[f"event_{column}"] = xarray.Variable(("event",), values)
        facts = {key: run.info[key] for key in ("model", "status", "outcome", "settling_time")}
        attributes = {key: value for key, value in facts.items() if value is not None}
        dataset = xarray.Dataset(variables, axes, attributes | {"case": json.dumps(run.case)})
        dataset.set_close(run.close)
        return dataset


def _unused(name: str, taken: tuple[str, ...]) -> str:
    return _unused(f"{name}_", taken) if name in taken else name

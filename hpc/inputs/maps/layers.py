"""Chooses one layer of a map that has further dimensions, such as time and depth."""

import warnings
from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import xarray

from hpc.errors import InputError
from hpc.inputs.maps.variables import Stored, whole
from hpc.inputs.messages import match_name, show

Label = int | float | str


def layer_of(
    stored: Stored, further: list[str], sel: Mapping[str, Label], band: int | None, source: str
) -> dict[str, int]:
    """The index along each of the further dimensions. `band` counts from 1 along the only one that
    `sel` leaves open."""
    sizes, layer = stored.variable.sizes, {}
    for typed, label in sel.items():
        labels = _labels(stored, name := match_name(typed, {*stored.others, *sizes}))
        if labels is None or (dimension := str(labels.dims[0])) not in further:
            raise InputError(f"{source} has no {name} to choose from. {_how(stored, further)}")
        layer[dimension] = _index(labels, label, f"sel.{name} = {show(label)}", source)
    left = [name for name in further if name not in layer and sizes[name] > 1]
    if len(left) > bool(band):
        listed = ", ".join(f"{name} = {size}" for name, size in sizes.items())
        raise InputError(
            f"{source} has the dimensions ({listed}), where a map has one x and one y. "
            + _how(stored, left)
            + " Or count from 1 with band = 1." * (len(left) == 1)
        )
    if band and band > (count := sizes[left[0]] if left else 1):
        raise InputError(f"{source} has {count} layer(s), and so no band {band}.")
    return dict.fromkeys(further, 0) | layer | dict.fromkeys(left, (band or 1) - 1)


def _labels(stored: Stored, name: str) -> xarray.DataArray | None:
    """As in xarray, a dimension with no coordinate counts from 0."""
    if (coordinate := stored.others.get(name)) is None:
        size = stored.variable.sizes.get(name)
        return xarray.DataArray(np.arange(size), dims=name) if size else None
    encoded = xarray.Dataset({"labels": whole(name, coordinate)})
    with warnings.catch_warnings(action="ignore", category=xarray.SerializationWarning):
        labels = xarray.decode_cf(encoded, decode_times=False, decode_timedelta=False).labels
        # "Months since" has no dates, and a model's own calendar has them only with cftime.
        with suppress(ValueError, ImportError, OverflowError):
            labels = xarray.decode_cf(encoded, decode_timedelta=False).labels.compute()
    if labels.dtype.kind == "S":
        labels = labels.str.decode("utf-8").str.strip()
    return labels if labels.ndim == 1 else None


def _index(labels: xarray.DataArray, label: Label, typed: str, source: str) -> int:
    """A date may be a year or a month, if that holds just one layer."""
    indices = xarray.DataArray(np.arange(labels.size), {"label": labels.to_numpy()})
    found = np.empty(0)
    with suppress(KeyError, ValueError, TypeError):
        found = np.ravel(indices.sel(label=label if labels.dtype.kind in "iuf" else str(label)))
    if len(found) != 1:
        shown = [_shown(labels, index) for index in range(min(labels.size, 6))]
        shown += ["...", _shown(labels, -1)] * (labels.size > 6)
        raise InputError(
            f"{source} has {len(found) or 'no'} layers with {typed}. Give one of "
            f"{', '.join(shown)}."
        )
    return int(found[0])


def _shown(labels: xarray.DataArray, index: int) -> str:
    """As it is typed in a case."""
    label = labels.to_numpy()[index]
    if labels.dtype.kind == "M":
        label = np.datetime_as_string(label, "auto")
    return str(label) if labels.dtype.kind in "iuf" else show(str(label))


def _how(stored: Stored, dimensions: list[str]) -> str:
    each = ((name, _labels(stored, name)) for name in dimensions)
    keys = ", ".join(f"{name} = {_shown(labels, 0)}" for name, labels in each if labels is not None)
    return f"Choose a layer by its labels, as in sel = {{ {keys} }}." if keys else "Remove sel."

"""Finds a map in a netCDF-4 or plain HDF5 file, and which way round it is stored."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from math import cos, radians

import h5py
import numpy as np
from numpy.typing import NDArray

from hpc.errors import InputError
from hpc.inputs.georeference import Axis, Georeference
from hpc.inputs.packing import Packing, text_attribute

# Any of these, as a variable's axis, standard_name, units or name.
_DIRECTIONS = {
    "x": re.compile(
        r"n?x|x[ct]|x_?(dim|coords?|axis)|x_\w+|r?lon|long|(grid_)?longitude|east(ings?)?"
        r"|west_east|projection_x_\w+|degrees?_?e(ast)?"
    ),
    "y": re.compile(
        r"n?y|y[ct]|y_?(dim|coords?|axis)|y_\w+|r?lat|(grid_)?latitude|north(ings?)?"
        r"|south_north|projection_y_\w+|degrees?_?n(orth)?"
    ),
}
_NAMING_OTHERS = ("bounds", "climatology", "coordinates", "grid_mapping", "ancillary_variables")
_NO_COORDINATES = "This is a netCDF dimension but not a netCDF variable"


@dataclass(frozen=True)
class Variable:
    """A map as it is stored. Its rows and columns count up from the lowest y and x."""

    name: str
    shape: tuple[int, ...]  # rows first
    dimensions: tuple[int, ...]  # those of the stored array, in the same order
    descending: tuple[bool, ...]
    packing: Packing
    georeference: Georeference

    def read(self, file: h5py.File, window: tuple[slice, ...]) -> NDArray[np.float64]:
        dataset = file[self.name]
        where: list[int | slice] = [0] * dataset.ndim
        each = zip(window, self.shape, self.dimensions, self.descending, strict=True)
        for span, length, dimension, descends in each:
            where[dimension] = slice(length - span.stop, length - span.start) if descends else span
        stored = dataset[tuple(where)].transpose(np.argsort(self.dimensions))
        return self.packing.unpack(np.flip(stored, tuple(np.flatnonzero(self.descending))))


def find_dataset(file: h5py.File, wanted: str | None, source: str) -> h5py.Dataset:
    """The one that is named, or else the only one that is not there to describe another."""
    everything: dict[str, h5py.Dataset] = {}
    file.visititems(
        lambda name, item: everything.update({name: item} if isinstance(item, h5py.Dataset) else {})
    )
    found = {name: item for name, item in everything.items() if item.ndim and not item.is_scale}
    if wanted and wanted.strip("/") in found:
        return found[wanted.strip("/")]
    describing = {
        word.rpartition("/")[2]
        for item in everything.values()
        for attribute in _NAMING_OTHERS
        for word in text_attribute(item, attribute).split()
    }
    maps = [
        name
        for name, item in found.items()
        if _name(item) not in describing
        and not _name(item).endswith(("_bnds", "_bounds"))
        and not (item.ndim == 1 and (item.size == 1 or _direction(item)))
    ] or list(found)
    if wanted or len(maps) != 1:
        raise InputError(f'{source} has the datasets {maps[:12]}. Name one with dataset = "...".')
    return found[maps[0]]


def describe(dataset: h5py.Dataset, source: str) -> Variable:
    """`source` names the file in messages."""
    names = [_dimension_name(dataset, index) for index in range(dataset.ndim)]
    directions = [_dimension_direction(dataset, index) for index in range(dataset.ndim)]
    kept = list(range(dataset.ndim))
    for index in sorted(kept, key=lambda index: directions[index] is not None):
        if len(kept) > 2 and dataset.shape[index] == 1:
            kept.remove(index)
    known = [directions[index] for index in kept if directions[index]]
    if len(kept) > 2 or len(set(known)) < len(known):
        sizes = zip(names, dataset.shape, strict=True)
        listed = (f"{name} = {size}" if name else str(size) for name, size in sizes)
        raise InputError(
            f"{source} has the dimensions ({', '.join(listed)}), where a map has one x and one y. "
            "Save a single layer."
        )
    if directions[kept[0]] == "x" or directions[kept[-1]] == "y":
        kept.reverse()

    axes, coordinates, descending = {}, {}, []
    for index, direction in zip(kept, "yx"[-len(kept) :], strict=True):
        descends = False
        # The one value of a time or a band is no place.
        is_place = directions[index] or dataset.shape[index] > 1
        if is_place and (found := _coordinates(dataset, index, direction)) is not None:
            coordinates[direction] = found
            axes[direction], descends = _axis(found, source)
        descending.append(descends)

    shape, doubts = tuple(dataset.shape[index] for index in kept), []
    if len(kept) == 2 and shape[0] > 1:
        rows, columns = (names[index] or f"dimension {index}" for index in kept)
        if not known and shape[0] == shape[1] and (any(names) or coordinates):
            doubts.append(
                f"does not say which dimension is x. Taking {rows} as y and {columns} as x; name "
                "them y and x to be sure."
            )
        if "y" not in axes and {"grid_mapping", "coordinates"} & set(dataset.attrs):
            doubts.append(
                f"has no coordinates along {rows}. Taking its first row as the southernmost; add "
                "them to be sure."
            )
        if "y" in axes and text_attribute(coordinates["y"], "units").lower().startswith("degree"):
            doubts += _narrowing(axes["y"])
    georeference = Georeference(axes.get("x", Axis()), axes.get("y", Axis()), tuple(doubts))
    return Variable(
        dataset.name, shape, tuple(kept), tuple(descending), Packing.of(dataset), georeference
    )


def _name(item: h5py.Dataset) -> str:
    return item.name.rpartition("/")[2]


def _direction_named(*clues: str) -> str | None:
    for clue in clues:
        for direction, pattern in _DIRECTIONS.items():
            if pattern.fullmatch(clue.lower()):
                return direction
    return None


def _direction(item: h5py.Dataset) -> str | None:
    clues = (text_attribute(item, name) for name in ("axis", "standard_name", "units"))
    return _direction_named(*clues, _name(item))


def _scale(dataset: h5py.Dataset, index: int) -> h5py.Dataset | None:
    """HDF5's word for a netCDF dimension."""
    return next(iter(dataset.dims[index].values()), None)


def _dimension_name(dataset: h5py.Dataset, index: int) -> str:
    scale = _scale(dataset, index)
    return dataset.dims[index].label if scale is None else _name(scale)


def _along(dataset: h5py.Dataset, index: int) -> Iterator[h5py.Dataset]:
    """The other lists of numbers in its group that run along one of its dimensions."""
    scale = _scale(dataset, index)
    for item in (*dataset.parent.values(), *dataset.file.values()):
        is_list = isinstance(item, h5py.Dataset) and item.shape == (dataset.shape[index],)
        is_numbers = is_list and item.dtype.kind in "iuf" and not item.is_scale
        if is_numbers and item != dataset and _scale(item, 0) == scale:
            yield item


def _dimension_direction(dataset: h5py.Dataset, index: int) -> str | None:
    scale = _scale(dataset, index)
    own = None if scale is None else _direction(scale)
    # Without a scale only its length ties a list to a dimension, so x and y may both fit.
    others = set(map(_direction, _along(dataset, index))) - {None}
    is_telling = len(others) == 1 and (scale or len(set(dataset.shape)) > 1)
    by_others = others.pop() if is_telling else None
    return own or _direction_named(dataset.dims[index].label) or by_others


def _coordinates(dataset: h5py.Dataset, index: int, direction: str) -> h5py.Dataset | None:
    scale = _scale(dataset, index)
    usable = (
        scale is not None
        and scale.shape == (dataset.shape[index],)
        and scale.dtype.kind in "iuf"
        and not text_attribute(scale, "NAME").startswith(_NO_COORDINATES)
    )
    # A dimension such as "row" may only count the cells, and have its latitudes beside it.
    for item in (*[scale] * usable, *_along(dataset, index)):
        if _direction(item) == direction:
            return item
    return scale if usable else None


def _axis(coordinates: h5py.Dataset, source: str) -> tuple[Axis, bool]:
    """Also whether it is stored from high to low."""
    packing, centres = Packing.of(coordinates), coordinates[()]
    if (packing.scale, packing.offset) != (1, 0):
        centres = packing.unpack(centres)
    descends = bool(centres[0] > centres[-1])
    if (axis := Axis.through(centres[::-1] if descends else centres)) is None:
        steps = np.diff(centres.astype(float))
        raise InputError(
            f"{source} is not evenly spaced: {_name(coordinates)} has steps from "
            f"{min(steps, default=np.nan):g} to {max(steps, default=np.nan):g}. Resample it to "
            "square cells of one size."
        )
    return axis, descends


def _narrowing(latitudes: Axis) -> list[str]:
    lowest = latitudes.first or 0.0
    furthest = max(abs(lowest), abs(lowest + (latitudes.cells - 1) * (latitudes.step or 0.0)))
    if (width := cos(radians(furthest))) > 0.99:
        return []
    return [
        f"is in degrees, so at latitude {furthest:.3g} its cells are only {width:.2f} times as "
        "wide as high. They are taken as square; project the map to keep distances true."
    ]

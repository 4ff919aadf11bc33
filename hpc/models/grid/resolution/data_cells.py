"""Finds the cells of a case's maps and stored start, where it does not state them."""

from collections.abc import Iterator
from pathlib import Path

from hpc.inputs.decimals import as_typed
from hpc.inputs.maps.crs import is_in_degrees
from hpc.inputs.maps.formats import name_of_map, open_map
from hpc.inputs.maps.outlines import Outline
from hpc.inputs.npz import open_array
from hpc.models.grid.case import GridCase, layers_of_start
from hpc.models.grid.keys import GridDomain
from hpc.models.grid.resolution.spacings import round_spacing


def on_cells_of_data(case: GridCase) -> GridCase:
    """If any values come cell by cell: the case with the width of those cells as that of its data
    and of its frames, where it leaves these open."""
    domain, widths = case.domain, sorted(_widths(case))
    if not (widths or (domain.data_spacing and domain.origin)):
        return case
    width = domain.data_spacing or _fitting(domain, *widths[0])
    keys = (key for key in ("data_spacing", "frame_spacing") if not getattr(domain, key))
    return case.choosing({f"domain.{key}": width for key in keys})


def _fitting(domain: GridDomain, is_resampled: bool, width: float) -> float:
    """A map that does not fit the result is refused later, when it is laid on the grid."""
    if is_resampled or (domain.origin and not domain.is_divided_by(width)):
        return round_spacing(domain, width)
    # The default size says nothing of the data.
    if "size" not in domain.model_fields_set or not domain.is_divided_by(width):
        return round_spacing(domain, 1.0)
    return float(as_typed(domain.size[0]) / round(domain.size[0] / width))


def _widths(case: GridCase) -> Iterator[tuple[bool, float]]:
    """For each raster or array, whether it is to be resampled, and the width of its cells. So one
    that is not sorts first."""
    domain, length = case.domain, case.domain.size[0]
    for key, given in case.landscape().maps.values():
        source = open_map(given, name_of_map(key, given), domain.crs)
        if isinstance(source, Outline):
            continue
        place = source.georeference.in_crs()
        is_placed = domain.origin and place.bounds and not (place.crs and is_in_degrees(place.crs))
        own = place.sized.step if is_placed else None
        yield bool(given.resample), own or length / source.shape[-1]
    if isinstance(file := case.initial.file, Path) and not layers_of_start(file, ["any"]):
        with open_array(file, next(iter(case.landscape().edges))) as (_, shape, _, _):
            yield False, length / max(1, (1, *shape)[-1])

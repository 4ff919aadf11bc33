"""Whether a case's maps belong together, and on its grid."""

from collections.abc import Iterable
from itertools import combinations

import numpy as np

from hpc.errors import InputError
from hpc.inputs.maps.crs import agree, check_domains_crs, name_of
from hpc.inputs.maps.georeference import Axis
from hpc.inputs.maps.laying import Map
from hpc.inputs.maps.source import Cells

_ALIGN = 'Take the grid from one with domain.like, and give the other resample = "mean".'


def check_maps(maps: Iterable[Map], cells: Cells) -> list[str]:
    """Refuses maps that cannot be laid on the grid, and returns any warnings. For rank 0."""
    maps, warnings = list(maps), check_domains_crs(cells.crs, cells.bounds()) if cells.crs else []
    for each in maps:
        each.read(np.array([0]), np.array([0]))
        warnings += each.doubts
    for first, second in combinations(maps, 2) if not cells.crs else ():
        _require_one_system(first, second)
    # Those that are not laid by their coordinates must at least agree with each other.
    by_cell = [each for each in maps if not (cells.origin and each.georeference.bounds)]
    for each in by_cell:
        if not (place := each.georeference).x.has_step_of(place.y):
            raise InputError(
                f"{each.name} has cells {place.x.step:.10g} wide and {place.y.step:.10g} high. "
                "Resample it to square cells."
            )
    for first, second in combinations(by_cell, 2):
        _require_aligned(first, second)
    for each in by_cell:
        if not (sized := each.georeference.sized).has_step_of(Axis(step=cells.spacing)):
            warnings.append(
                f"{each.name} has cells of size {sized.step:.7g}, but domain.spacing is "
                f"{cells.spacing:.7g}. The run uses {cells.spacing:.7g}, which is right only if "
                "the case has another unit of length than the map."
            )
            break  # The other maps agree with this one.
    return list(dict.fromkeys(warnings))


def _require_one_system(first: Map, second: Map) -> None:
    one, other = first.georeference, second.georeference
    if not (one.crs and other.crs) and len({one.metres, other.metres} - {None}) > 1:
        raise InputError(
            f"{first.name} has coordinates in units of {one.metres:g} m, and {second.name} of "
            f"{other.metres:g} m. Give them one unit, or give domain.crs."
        )
    if one.bounds and not agree(one.crs, other.crs, one.bounds, one.in_crs().sized.step or 0.0):
        raise InputError(
            f"{first.name} is in {name_of(one.crs or '')}, and {second.name} in "
            f"{name_of(other.crs or '')}. {_ALIGN}"
        )


def _require_aligned(first: Map, second: Map) -> None:
    one, other = first.georeference, second.georeference
    if one.crs and other.crs:
        one, other = one.in_crs(), other.in_crs()
    if not one.sized.has_step_of(other.sized):
        raise InputError(
            f"{first.name} has cells of size {one.sized.step:.10g}, and {second.name} of size "
            f"{other.sized.step:.10g}. {_ALIGN}"
        )
    cell_size = one.sized.step or other.sized.step or 0.0
    for name, ours, theirs in (("x", one.x, other.x), ("y", one.y, other.y)):
        if shift := ours.shift_from(theirs, cell_size):
            raise InputError(
                f"{first.name} and {second.name} lie {abs(shift):.7g} apart in {name}: their first "
                f"cells have their centres at {ours.first:.10g} and {theirs.first:.10g}. {_ALIGN}"
            )

"""The grid that covers a map, for `domain.like`."""

from math import ceil, floor, log10
from typing import Any

from hpc.errors import InputError
from hpc.inputs.maps.crs import (
    PROJECT_IT,
    Bounds,
    agree,
    is_in_degrees,
    looks_like_degrees,
    name_of,
)
from hpc.inputs.maps.formats import MapKeys, name_of_map, open_map
from hpc.inputs.maps.georeference import CURVED, Axis
from hpc.inputs.maps.outlines import Outline
from hpc.inputs.maps.projecting import area_in

_FEWEST_UNITS = 8  # along the longer side of the box around an outline


def domain_like(
    given: MapKeys, spacing: float | None, origin: tuple[float, ...] | None, crs: str | None
) -> tuple[dict[str, Any], list[str]]:
    """The domain's `size`, `spacing`, `origin` and `crs`, but for those given; and any warnings.
    It has the cells whose centres are on the map."""
    name, doubts = name_of_map("domain.like", given), list[str]()
    found, own_spacing, ndim = open_map(given, name, crs, any_layer=True), None, 2
    if isinstance(found, Outline):
        bounds, crs = found.in_system(crs, name).bounds, crs or found.crs
        if not spacing:
            return _around(bounds, origin) | {"crs": crs}, doubts
    elif not (own := (place := found.georeference.in_crs()).bounds):
        if place.is_curved:
            raise InputError(f"{name} {CURVED}")
        spacing = spacing or 1.0
        size = [length * spacing for length in found.shape[::-1]]
        return {"size": size, "spacing": spacing}, [f"{name} {doubt}" for doubt in place.doubts]
    else:
        if place.crs and is_in_degrees(place.crs) and not (crs and spacing):
            remedy = (
                "Give domain.data_spacing too, in the unit of domain.crs" if crs else PROJECT_IT
            )
            raise InputError(
                f"{name} is in degrees, so its cells are not squares of one size. {remedy}; "
                "and give each map in degrees a resample."
            )
        sized, ndim = place.sized, len(found.shape)
        reach = 1e-15 * max(map(abs, own))  # Its step is a difference of such numbers.
        step = _simplest(sized.step or 0.0, (sized.rounding + reach) / max(1, sized.cells - 1))
        if agree(place.crs, crs, own, step):
            own_spacing = step if place.x.has_step_of(place.y) else None
            bounds = _lower_end(place.x, own[0]), _lower_end(place.y, own[1]), *own[2:]
        else:
            assert crs and place.crs
            bounds = area_in(crs, own, place.crs)
        crs = crs or place.crs
        if not crs and looks_like_degrees(own) and step < 0.1:
            doubts.append(
                f"{name} names no coordinate reference system, and may be in degrees. Its cells "
                f"are taken as squares of size {step:.7g}"
            )
    if not (spacing := spacing or own_spacing):
        system = f" in {name_of(crs)}" if crs else ""
        raise InputError(f"{name} has no square cells{system}. Give domain.data_spacing.")
    origin = origin or tuple(map(_simplest, bounds[:ndim]))
    each = zip(origin, bounds[2:], strict=False)
    cells = [ceil((end - start) / spacing - 0.501) for start, end in each]
    if min(cells) < 1:
        raise InputError(f"domain.origin = {list(origin)} leaves no cell of {spacing:g} on {name}.")
    size = [float(f"{count * spacing:.15g}") for count in cells]
    return {"size": size, "spacing": spacing, "origin": origin, "crs": crs}, doubts


def _around(bounds: Bounds, origin: tuple[float, ...] | None) -> dict[str, Any]:
    """The `origin` and `size` of a box that holds an outline. Its corners are round numbers, so
    that coarse square cells divide it."""
    west, south, east, north = bounds
    unit = 10.0 ** floor(log10(max(east - west, north - south) / _FEWEST_UNITS))
    origin = origin or tuple(_simplest(unit * floor(each / unit)) for each in (west, south))
    counts = [ceil((end - start) / unit) for start, end in zip(origin, (east, north), strict=False)]
    return {"size": [_simplest(count * unit) for count in counts], "origin": origin}


def _lower_end(axis: Axis, end: float) -> float:
    return _simplest(end, axis.rounding / 2)


def _simplest(length: float, within: float = 0.0) -> float:
    """The number with the fewest digits, within the rounding of stored coordinates. A cell of
    29.999999999999996 is one of 30."""
    shortened = (float(f"{length:.{digits}g}") for digits in range(1, 18))
    return next(each for each in shortened if abs(each - length) <= within + 1e-13 * abs(length))

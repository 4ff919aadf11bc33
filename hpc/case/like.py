"""Fills in the keys of [domain] that a case leaves to a file.

`domain.like` names a map, whose size, cells, origin and coordinate system the grid then takes.
`domain.vertices` may name a file with a polygon. Either is replaced by the values that it gives, so
a stored case no longer needs the file.
"""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError, ValidationInfo

from hpc.case.error_messages import explain
from hpc.case.formulas import MapFile, as_map, warn_once
from hpc.case.schema import Section
from hpc.case.values import Corner, Crs, Positive
from hpc.inputs.maps.extent import domain_like
from hpc.inputs.maps.formats import name_of_map, reading
from hpc.inputs.maps.outline_files import read_outline
from hpc.inputs.messages import show


class _TypedKeys(Section):
    """The typed keys of [domain] that affect how the file is read, and so are checked first."""

    spacing: Positive | None = None
    data_spacing: Positive | None = None
    origin: Corner | None = None
    crs: Crs | None = None

    @classmethod
    def of(cls, table: dict[str, Any], *keys: str) -> "_TypedKeys":
        try:
            return cls.model_validate({key: table.get(key) for key in keys})
        except ValidationError as error:
            raise ValueError(f"domain.{explain(error, cls)}") from None


def completed_like(domain: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
    """A [domain] table without its `like`, and with the keys that it left to that map."""
    typed = {key: value for key, value in domain.items() if value is not None}
    if "like" not in typed:
        return domain
    like = _map_of("domain.like", typed.pop("like"), info)
    given = _TypedKeys.of(typed, "spacing", "data_spacing", "origin", "crs")
    cell = given.spacing or given.data_spacing
    keys, warnings = domain_like(like, cell, given.origin, given.crs)
    if (
        not given.spacing
    ):  # The map's cells are those of the data, and may be too coarse to solve on.
        keys["data_spacing"] = keys.pop("spacing", None)
    for text in warnings:
        warn_once(text)
    return keys | typed


def completed_outline(domain: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
    """A [domain] table with the vertices themselves, if it names a file of them."""
    if not isinstance(domain.get("vertices"), str | Path | dict):
        return domain
    given = _map_of("domain.vertices", domain["vertices"], info)
    name, crs = name_of_map("domain.vertices", given), _TypedKeys.of(domain, "crs").crs
    if not given.file or given.model_fields_set - {"file", "dataset"}:
        raise ValueError(
            f'domain.vertices = {show(domain["vertices"])} takes only file = "..." and a dataset'
        )
    with reading(name):
        outline, positions = read_outline(given.file, given.dataset, name).as_habitat(crs, name)
    for warning in outline.doubts:
        warn_once(f"{name} {warning}")
    found = {"vertices": outline.polygons[0][0].tolist(), "crs": crs or outline.crs}
    if len(positions) > positions[-1] + 1:
        found["protected"] = _renumbered(domain.get("protected", [[0, 1]]), positions)
        warn_once(
            f"{name} has edges that are curves in domain.crs, so its {positions[-1]:g} vertices "
            f"became {len(positions) - 1}. The run counts those, and has domain.protected = "
            f"{show(found['protected'])}."
        )
    return {"shape": "polygon"} | domain | found


def _renumbered(stretches: Any, positions: NDArray) -> Any:
    """`positions` has the file's number for each vertex of the run."""
    try:
        ends = np.array(stretches, float)
        if ((ends >= 0) & (ends <= positions[-1])).all():
            return np.interp(ends, positions, np.arange(len(positions))).round(9).tolist()
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"domain.protected = {show(stretches)} must be stretches [[from, to], ...] of vertex "
        f"numbers from 0 to {positions[-1]:g}"
    )


def _map_of(key: str, value: Any, info: ValidationInfo) -> MapFile:
    try:
        return as_map({"file": value} if isinstance(value, str | Path) else value, info, "a file")
    except ValueError as error:
        raise ValueError(f"{key} = {show(value)} {error}") from None

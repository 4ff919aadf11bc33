"""Arrays that a program gives in place of files. A run file keeps a copy of each."""

import hashlib
import json
import re
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np
from numpy.typing import NDArray

from hpc.errors import InputError
from hpc.inputs.hdf5 import open_to_read
from hpc.inputs.maps.georeference import Axis, Georeference
from hpc.inputs.maps.source import Source, Window

_REFERENCE = re.compile(r"array ([0-9a-f]{32})(?: in (.+))?", re.DOTALL)
_UNPACKED = {"scale_factor": 1, "add_offset": 0, "_Unsigned": None}
_SCALED = (
    "has a scale_factor or an add_offset, but its values are taken as they are. Open it with "
    "mask_and_scale=True, or drop those attributes."
)


class GivenArray:
    """It is known by its digest. Its values are in memory or in a run file; or they are nowhere,
    if it comes from the text of a case, which is enough for the theory."""

    def __init__(self, digest: str, kept_in: Path | None = None) -> None:
        self.digest, self.kept_in = digest, kept_in
        self._values: NDArray | None = None
        self._georeference = Georeference()

    @classmethod
    def of(cls, given: Any, key: str) -> Self:
        """A copy, so that later changes to the original do not reach the case. A labelled array
        keeps its place, and masked cells have no data."""
        name, georeference = f"the array of {key}", Georeference()
        if (kind := np.asarray(given).dtype).kind not in "biuf":
            raise InputError(f"{name} has type {kind}. Give real numbers.")
        any_layer = hasattr(given, "coords") and key.lower().startswith("domain.like")
        if not any_layer and sum(length > 1 for length in np.shape(given)) > 2:
            raise InputError(f"{name} has shape {np.shape(given)}, where it needs one or two axes.")
        if hasattr(given, "coords") and "component" not in given.dims and given.size:
            from hpc.inputs.maps import netcdf, variables  # xarray is slow to import.

            source = netcdf.source_of(variables.in_memory(given), None, None, name, any_layer)
            whole = slice(0, source.plane[0]), slice(0, source.plane[1])
            packed = (given.attrs.get(key, idle) != idle for key, idle in _UNPACKED.items())
            doubts = source.georeference.doubts + (_SCALED,) * (kind.kind == "f" and any(packed))
            given = source.read(whole).reshape(source.shape)
            georeference = replace(source.georeference, doubts=doubts)
        if np.ma.is_masked(given):
            given = given.astype(float).filled(np.nan)
        values = np.asarray(given)
        values = np.array(values, np.uint8 if values.dtype == bool else float, order="C")
        if values.ndim > 2:
            raise InputError(f"{name} has shape {values.shape}, where it needs one or two axes.")
        values.flags.writeable = False
        described = f"{values.dtype}{values.shape}{georeference.bounds}{georeference.crs}"
        digest = hashlib.sha256(described.encode())
        digest.update(values.reshape(-1).data)
        made = cls(digest.hexdigest()[:32])
        made._values, made._georeference = values, georeference
        return made

    @classmethod
    def named(cls, text: str) -> Self | None:
        """From its `str` or its `reference`."""
        found = _REFERENCE.fullmatch(text)
        return cls(found[1], Path(found[2]) if found[2] else None) if found else None

    def __str__(self) -> str:
        return f"array {self.digest}"

    __repr__ = __str__

    def __eq__(self, other: object) -> bool:
        return isinstance(other, GivenArray) and other.digest == self.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __deepcopy__(self, _memo: object) -> Self:
        return self

    @property
    def reference(self) -> str:
        return f"{self} in {self.kept_in}" if self.kept_in else str(self)

    def describe(self) -> tuple[tuple[int, ...], np.dtype, Georeference]:
        if self._values is not None:
            return self._values.shape, self._values.dtype, self._georeference
        with self._opened() as file:
            stored = self._in(file)
            place = json.loads(stored.attrs["georeference"])
            place |= {name: Axis(**place[name]) for name in "xy"} | {
                "doubts": tuple(place["doubts"])
            }
            known = place.keys() & asdict(Georeference())  # Earlier releases stored more.
            return stored.shape, stored.dtype, Georeference(**{key: place[key] for key in known})

    def georeference_as_text(self) -> str:
        return json.dumps(asdict(self.describe()[2]))

    def read(self, window: tuple[slice, ...] = ()) -> NDArray:
        if self._values is not None:
            return self._values[window]
        with self._opened() as file:
            return self._in(file)[window]

    def source(self, name: str) -> Source:
        shape, _, georeference = self.describe()
        if not all(shape):
            raise InputError(f"{name} has shape {shape}, and so no cells.")

        def read(window: Window) -> NDArray:
            return np.atleast_2d(self.read(window[-len(shape) :]))

        return Source(shape, read, georeference, None if georeference.y.step else "south")

    def _opened(self) -> Any:
        if not (self.kept_in and self.kept_in.is_file()):
            raise self._lost()
        return open_to_read(self.kept_in)

    def _in(self, file: h5py.File) -> h5py.Dataset:
        if (name := f"{file.attrs.get('arrays')}/{self.digest}/values") not in file:
            raise self._lost()
        return file[name]

    def _lost(self) -> InputError:
        where = f"is no longer in {self.kept_in}" if self.kept_in else "is not at hand"
        return InputError(
            f"the case's {self} {where}. Give the array again, or give a run file that has it as "
            "the case."
        )


class StartArrays(dict[str, GivenArray]):
    """In place of an .npz file."""

    def __str__(self) -> str:
        return f"(the arrays {', '.join(self)})"


def with_arrays_in(run_file: Path, case_as_json: str) -> Any:
    """A stored case, whose arrays say where they are kept."""

    def reference(found: re.Match[str]) -> str:
        return json.dumps(GivenArray(found[1], run_file.absolute()).reference)

    return json.loads(re.sub(r'"array ([0-9a-f]{32})"', reference, case_as_json))

"""The one reader of run files. Resuming, sweeps and `postprocess` all open them through it.

A file may be finished, paused, killed, or still being written by another job. Its datasets have
their full size from the start, so only the progress record says how much of them holds data (see
`writing/run_file.py`). The reader takes that record once, as it opens the file, and takes no lock.

Every command that shows a run imports this module, so it must not import MPI, numba or pydantic.
"""

import json
import os
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from math import inf
from pathlib import Path
from typing import Any, Self

import h5py
from numpy.typing import NDArray

from hpc.errors import InputError, option
from hpc.storage import migrations
from hpc.storage.format import FORMAT, FORMAT_VERSION, Place, Record, places_in


class UnreadableRunFile(InputError):
    """The file is missing, damaged, or not a run file at all."""


class RunFileReader:
    """An open run file of any format version up to this release's. Close it, or use `with`."""

    def __init__(self, path: Path) -> None:
        self.path, self._absolute_path = path, path.absolute()
        try:
            with ExitStack() as stack:
                # Through a Python file, HDF5 takes no lock, so a writer is never in the way.
                raw = stack.enter_context(path.open("rb", buffering=0))
                self._file = stack.enter_context(h5py.File(raw, "r"))
                self.format_version = self._known_version()
                self.record, self._record_slot = self._committed_record()
                self.resolved_case: dict[str, Any] = json.loads(self._file.attrs["case"])
                self.versions: dict[str, str] = json.loads(self._file.attrs["versions"])
                self._handles = stack.pop_all()
        except InputError:
            raise
        except (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError) as error:
            if isinstance(error, OSError) and error.strerror and error.filename:
                raise UnreadableRunFile(f"cannot read {path}: {error.strerror}.") from None
            raise UnreadableRunFile(f"{path} is not a whole herdsim run file ({error}).") from None

    def __fspath__(self) -> str:
        return str(self._absolute_path)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._handles.close()

    @cached_property
    def case(self) -> dict[str, Any]:
        """The resolved case, in which each array that was given from Python names this file as the
        place where it is kept. So it can be loaded and run again."""
        if "arrays" not in self._file.attrs:
            return self.resolved_case
        from hpc.inputs.arrays import with_arrays_in  # It is slow to import, and rarely needed.

        return dict(with_arrays_in(self._absolute_path, self._file.attrs["case"]))

    @cached_property
    def fields(self) -> tuple[str, ...]:
        """The names of the arrays that make up a frame."""
        others = set(map(self.name_of, ("mask", "share", "crs")))
        return tuple(name for name in _variables(self._file) if name not in others)

    @cached_property
    def series_names(self) -> tuple[str, ...]:
        """`time`, and then the name of each series."""
        return tuple(dict.fromkeys(("time", *_variables(self._file["series"]))))

    @cached_property
    def steady(self) -> bool:
        """Whether the run is a steady state, whose one frame has no time axis."""
        return any("steady" in self._file[name].attrs for name in self.fields)

    @cached_property
    def events(self) -> dict[str, NDArray]:
        """The model's table of events by column, such as a swarm's captures, if it has one."""
        if not (name := self.name_of("events")):
            return {}
        table = self._file[name]
        return {column: table[column][: self.record.events] for column in _variables(table)}

    @cached_property
    def stored_mask(self) -> h5py.Dataset | None:
        """The dataset that is 1 in the habitat, if the file has one."""
        return self._file[name] if (name := self.name_of("mask")) else None

    @cached_property
    def stored_shares(self) -> h5py.Dataset | None:
        """The dataset with each cell's share of habitat. Where no cell is cut, that is the mask."""
        return self._file[name] if (name := self.name_of("share")) else self.stored_mask

    @property
    def has_lost_mask(self) -> bool:
        """Whether the case has a mask that the file does not hold."""
        return self.stored_mask is None and "mask" in self.case.get("domain", {})

    def name_of(self, role: str) -> str | None:
        """Where the "mask", the "share", the "crs" or the "events" are stored. A species may have
        taken the usual name, so the file's attributes say."""
        return self._file.attrs.get(role)

    def stored(self, name: str) -> h5py.Dataset:
        """A dataset as it is in the file, with any room that is not yet filled."""
        return self._file[name]

    def _known_version(self) -> int:
        attributes = self._file.attrs
        if attributes.get("format") != FORMAT:
            raise ValueError("it is HDF5, but not a herdsim run")
        if (version := int(attributes["format_version"])) > FORMAT_VERSION:
            raise InputError(
                f"{self.path} has format version {version}, and this herdsim knows up to "
                f"{FORMAT_VERSION}. Upgrade herdsim."
            )
        return version

    def _committed_record(self) -> tuple[Record, int]:
        """The valid record and its slot. A writer may reuse the slot while we read it, so read
        until two readings agree."""
        progress, previous = self._file["progress"], None
        while True:
            slot = int(progress["current"][()])
            if (text := text_in(progress["record"], slot)) == previous:
                return Record(**json.loads(text)), slot
            previous = text


@dataclass(frozen=True)
class StoredRun:
    """What a resume must know of a run file. Rank 0 reads it, and sends it to the others."""

    case: dict[str, Any]
    input_digests: dict[str, str]
    release: str  # of herdsim, which created the file
    record: Record
    record_slot: int
    places: dict[str, Place]
    format_version: int
    choices: dict[str, Any]

    @classmethod
    def read(cls, path: Path) -> Self:
        """Raises InputError, with advice, if the file cannot be resumed."""
        try:
            with RunFileReader(path) as run:
                return cls(
                    case=run.resolved_case,
                    input_digests=json.loads(run._file.attrs["input_digests"]),
                    release=run.versions["herdsim"],
                    record=run.record,
                    record_slot=run._record_slot,
                    places=places_in(run._file),
                    format_version=run.format_version,
                    choices=migrations.choices_in(run._file.attrs),
                )
        except UnreadableRunFile as error:
            problem = str(error)
        except (OSError, KeyError, RuntimeError) as error:  # The damage is further in.
            problem = f"{path} is not a whole herdsim run file ({error})."
        raise InputError(
            f"cannot resume: {problem} Choose another output, or replace it with "
            f"{option('overwrite', True)}."
        )


def case_stored_in(name: str | os.PathLike[str]) -> dict[str, Any] | None:
    """The case of the run file of that name, or None if it is no run file."""
    path = Path(os.path.expanduser(name))
    if not os.path.isfile(path):
        return None
    try:
        with RunFileReader(path) as run:
            return migrations.case_as_typed(run.case, run._file.attrs)
    except UnreadableRunFile:
        return None


def text_in(texts: h5py.Dataset, slot: int) -> bytes:
    """The text in one slot of a dataset. It ends at the first zero byte."""
    return bytes(texts[slot].tobytes().partition(b"\0")[0])


def _variables(group: h5py.Group) -> tuple[str, ...]:
    """A group's datasets other than axes, in the order of creation, which is that of their offsets.
    HDF5 itself would list them alphabetically."""
    names = [
        name for name, item in group.items() if isinstance(item, h5py.Dataset) and not item.is_scale
    ]
    return tuple(sorted(names, key=lambda name: group[name].id.get_offset() or inf))

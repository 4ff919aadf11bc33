"""The progress record: the one thing in a run file that says what else in it is valid."""

import json
import os
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from math import inf, nextafter
from pathlib import Path
from typing import Any

from hpc.errors import InputError, option
from hpc.inputs.arrays import with_arrays_in
from hpc.inputs.hdf5 import open_to_read
from hpc.storage.writing.layout import FORMAT, FORMAT_VERSION, Place, places_in, text_in


@dataclass
class Record:
    status: str = "running"
    time: float = 0.0
    frames: int = 0
    samples: int = 0
    events: int = 0
    frame_time: float = -1.0  # of the last one written
    sample_time: float = -1.0
    checkpoints: list[int] = field(default_factory=list)  # slots, the newest first
    ranks: int = 1
    route: str = ""
    timing: dict[str, float] = field(default_factory=dict)
    findings: dict[str, Any] = field(default_factory=dict)
    last_sample: dict[str, float | None] = field(default_factory=dict)
    message: str | None = None

    def done_through(self) -> tuple[float, float]:
        """The times up to which frames, and samples, have been dealt with."""
        frames, samples = (
            self.time if last == self.time else nextafter(self.time, -inf)
            for last in (self.frame_time, self.sample_time)
        )
        return frames, samples

    def as_text(self) -> str:
        return json.dumps(asdict(self), allow_nan=False)


@dataclass(frozen=True)
class StoredRun:
    """What an existing run file says of itself."""

    case: dict[str, Any]
    input_digests: dict[str, str]
    release: str
    record: Record
    current: int
    places: dict[str, Place]
    format_version: int

    @classmethod
    def read(cls, path: Path) -> "StoredRun":
        try:
            with open_to_read(path) as file:
                if file.attrs["format"] != FORMAT:
                    raise KeyError("format")
                if (version := file.attrs["format_version"]) > FORMAT_VERSION:
                    raise InputError(
                        f"{path} has format version {version}, and this herdsim knows up to "
                        f"{FORMAT_VERSION}. Upgrade herdsim."
                    )
                current = int(file["progress/current"][()])
                return cls(
                    case=json.loads(file.attrs["case"]),
                    input_digests=json.loads(file.attrs["input_digests"]),
                    release=json.loads(file.attrs["versions"])["herdsim"],
                    record=Record(**json.loads(text_in(file["progress/record"], current))),
                    current=current,
                    places=places_in(file),
                    format_version=int(version),
                )
        except InputError:
            raise
        except (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError) as error:
            raise InputError(
                f"cannot resume {path}: it is not a whole herdsim run file ({error}). Choose "
                f"another output, or replace it with {option('overwrite', True)}."
            ) from None


def case_stored_in(name: str | os.PathLike[str]) -> dict[str, Any] | None:
    """None unless that is a run file. Releases before 0.3 listed the step that they chose in
    `left_open`, and it is open again."""
    path = Path(os.path.expanduser(name))
    with suppress(OSError, KeyError, ValueError, RuntimeError):
        if path.is_file():
            with open_to_read(path) as file:
                case = with_arrays_in(path, file.attrs["case"])
                for key in json.loads(file.attrs.get("left_open", "[]")):
                    table, _, entry = key.partition(".")
                    del case[table][entry]
                return dict(case)
    return None

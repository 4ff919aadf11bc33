"""Opens HDF5 files."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py


@contextmanager
def open_to_read(path: Path) -> Iterator[h5py.File]:
    """Through a Python file, HDF5 takes no lock and shares nothing with other open handles."""
    with path.open("rb", buffering=0) as raw, h5py.File(raw, "r") as file:
        yield file

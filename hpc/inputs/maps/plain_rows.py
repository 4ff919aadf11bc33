"""Reads parts of a large text map that has one row on each line, as programs write them."""

import re
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hpc.inputs.maps.source import Window
from hpc.inputs.maps.tiles import Tiles, band

LARGE = 1 << 22  # bytes. A smaller file is read whole.


class PlainRows:
    """The lines from the index `first` on. `delimiter` is None for spaces."""

    def __init__(self, path: Path, first: int, delimiter: str | None, sought: str = "") -> None:
        self._path, self._delimiter = path, delimiter
        self._starts: list[int] = []
        self.is_plain = True  # unless it has comments, other line ends or wide characters
        self.has_sought = False  # whether that text is in some row
        with path.open("rb") as file:
            place = 0
            for index, line in enumerate(file):
                if index >= first and not line.isspace():
                    self._starts.append(place)
                    self.is_plain &= not (line.startswith((b"#", b"\0")) or b"\r" in line[:-2])
                    self.has_sought = self.has_sought or sought.encode() in line
                place += len(line)
        self.count = len(self._starts)

    def reader(
        self,
        columns: int,
        mark_no_data: Callable[[NDArray], NDArray],
        read_whole: Callable[[], NDArray],
    ) -> Callable[[Window], NDArray]:
        """Of rows in the file's order. For a row that is anything but plain numbers, `read_whole`
        takes over, which knows every spelling and names what is wrong."""
        shape = self.count, columns

        @cache
        def whole() -> NDArray:
            if (values := read_whole()).shape != shape:
                raise ValueError("it has lines that are not rows of the map. Remove them")
            return values

        def rows_in(window: Window) -> NDArray:
            values = self._parsed(window[0])
            is_plain = values is not None and values.shape[1] == columns
            return mark_no_data(values) if values is not None and is_plain else whole()[window]

        return Tiles(shape, band(shape), rows_in).read

    def _parsed(self, rows: slice) -> NDArray | None:
        with self._path.open("rb") as file:
            lines = []
            for start in self._starts[rows]:
                file.seek(start)
                lines.append(file.readline().decode("utf-8-sig", "replace").strip("\r\n"))
        for spelled in (lines, map(self._with_nan, lines)):
            try:
                return np.loadtxt(spelled, delimiter=self._delimiter, comments=None, ndmin=2)
            except ValueError:
                continue
        return None

    def _with_nan(self, line: str) -> str:
        line = re.sub(r"\bNA\b", "nan", line)
        if not self._delimiter:
            return line
        return self._delimiter.join(cell or "nan" for cell in line.split(self._delimiter))

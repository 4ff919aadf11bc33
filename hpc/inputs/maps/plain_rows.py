"""Reads parts of a large matrix that has one row on each line, as programs write them."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

LARGE = 1 << 22  # bytes. A smaller file is read whole.


def row_starts(path: Path) -> list[int]:
    """Where each row begins; nowhere if the file has comments, other line ends or UTF-16."""
    starts, place = [], 0
    with path.open("rb") as file:
        for line in file:
            if line.startswith(b"#") or b"\0" in line[:4] or b"\r" in line[:-2]:
                return []
            starts += [] if line.isspace() else [place]
            place += len(line)
    return starts


def read_rows(path: Path, starts: list[int], delimiter: str | None) -> NDArray | None:
    """None unless they are plain numbers and gaps. `delimiter` is None for spaces.

    NumPy is as exact as pandas can be, and several times as fast on rows of 10 000 values.
    """

    def with_nan(line: str) -> str:
        cells = re.sub(r"\bNA\b", "nan", line).split(delimiter)
        return (delimiter or " ").join(cell or "nan" for cell in cells)

    lines = []
    with path.open("rb") as file:
        for start in starts:
            file.seek(start)
            lines.append(file.readline().decode("utf-8-sig", "replace").strip("\r\n"))
    for spelled in (lines, map(with_nan, lines)):
        with suppress(ValueError):
            return np.loadtxt(spelled, delimiter=delimiter, comments=None, ndmin=2)
    return None

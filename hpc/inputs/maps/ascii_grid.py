"""Reads an ESRI ASCII grid through GDAL, and refuses one that GDAL would misread.

GDAL takes a word or a missing value for 0, stops at the first odd character of a number, and puts
the map at (0, 0) if a line of the header is not as it expects.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hpc.errors import InputError
from hpc.inputs.maps.crs import crs_beside
from hpc.inputs.maps.no_data import is_no_data
from hpc.inputs.maps.rasters import as_source, gdal, stored_window
from hpc.inputs.maps.source import Source, Window
from hpc.inputs.maps.tiles import Tiles, band
from hpc.inputs.messages import show

_KEY = rb"(?:n(?:cols|rows)|[xy]llc\w+|cellsize|d[xy]|nodata\w*)\b"
_HEADER = re.compile(rb"(?i)(?:\A|\xef\xbb\xbf|[\r\n])[ \t]*((?:%s[^\r\n]*\s*)+)" % _KEY)
_HEADERS = [
    sorted(["ncols", "nrows", f"xll{point}", f"yll{point}", *size, *marker])
    for point in ("corner", "center")
    for size in (["cellsize"], ["dx", "dy"])
    for marker in ([], ["nodata_value"])
]
_NUMBER = re.compile(
    rb"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?|nan|NaN|-?inf"
    rb"|-?1\.#QNAN|-1\.#IND"  # NaN, as older programs for Windows print it
)
_COULD_BE_THOUSANDS = re.compile(rb"[+-]?[1-9]\d{0,2},\d{3}")
_ONE_DIGIT = bytes.maketrans(b"023456789", b"1" * 9)
_HEAD, _BLOCK = 4096, 1 << 18  # bytes
_AS_A_GIS_WRITES = "Save it as plain ASCII or UTF-8, with spaces between numbers"


def is_ascii_grid(path: Path, head: list[str]) -> bool:
    """`head` is its first lines."""
    return path.suffix.lower() == ".asc" or any(
        re.match(r"\W*n(cols|rows)\W+\d[\d.e]*\W*$", line, re.IGNORECASE) for line in head
    )


def open_ascii_grid(path: Path, source: str) -> Source:
    start, header = _checked_header(path, source)
    # GDAL needs the header to come first, so it is not shown a title or a byte-order mark.
    address = f"/vsisubfile/{start}," * bool(start) + str(path.absolute())
    with gdal(purpose := f"{source}, an ASCII grid,") as rasterio:
        file = rasterio.open(address, driver="AAIGrid", DATATYPE="Float64")
    if 2 * file.height * file.width > (size := path.stat().st_size):
        raise InputError(
            f"{source} has only {size} bytes, where its header says {file.height} rows of "
            f"{file.width}. It may have been cut short."
        )
    marker = -9999.0 if file.nodata is None else file.nodata  # the format's default
    checked = cache(lambda: _check_values(path, start, header, file.shape, source))

    def parsed(window: Window) -> NDArray:
        # A grid of integers holds its marker unrounded, and the integers next to it are data.
        is_exact = checked() and marker.is_integer() and abs(marker) <= 2**32
        with gdal(purpose):
            values = file.read(1, window=stored_window(window))
        values[values == marker if is_exact else is_no_data(values, marker)] = np.nan
        return values

    found = as_source(file, Tiles(file.shape, band(file.shape), parsed).read, path, source)
    if "[" in (wkt := crs_beside(path) or ""):  # Only ESRI's older form is left to GDAL.
        return found._replace(georeference=replace(found.georeference, crs=wkt))
    return found


def _checked_header(path: Path, source: str) -> tuple[int, dict[str, bytes]]:
    """The byte at which it begins, and its entries."""
    with path.open("rb") as file:
        head = file.read(_HEAD)
    if not (found := _HEADER.search(head)):
        raise InputError(f"{source} does not begin with ncols and nrows. {_AS_A_GIS_WRITES}.")
    entries = []
    for number, line in enumerate(found[1].splitlines(), head.count(b"\n", 0, found.start(1)) + 1):
        if not line.strip():
            continue
        name, value = (*line.split(), b"")[:2]
        entries.append((key := name.decode("latin-1").lower(), value))
        if line.startswith(name) and len(line.split()) == 2 and _suits(key, value):
            continue
        raise InputError(
            f"{source}, line {number}: {_shown(line)} is not understood. Begin the line with the "
            "name, then a space, and a number with a decimal point and no thousands separator."
        )
    if sorted(keys := [key for key, _ in entries]) not in _HEADERS:
        raise InputError(
            f"{source} has the header {', '.join(keys)}. It needs ncols, nrows, xllcorner, "
            "yllcorner and cellsize, once each, and may have NODATA_value."
        )
    # GDAL would take any other first value that begins with a letter for a line of the header.
    if re.fullmatch(rb"(?i)(?!nan )[a-z].*", after := head[found.end() :].split(b"\n")[0][:40]):
        raise InputError(
            f"{source} has {_shown(after)} after its header, where a number is needed. For no "
            "data, use the NODATA_value, such as -9999."
        )
    return found.start(1), dict(entries)


def _suits(key: str, value: bytes) -> bool:
    if key in ("ncols", "nrows"):  # 1.000 may be a thousand.
        return bool(re.fullmatch(rb"[1-9]\d*([.,]00?)?", value))
    is_plain = _NUMBER.fullmatch(value) and not _COULD_BE_THOUSANDS.fullmatch(value)
    if key.startswith("nodata") or not is_plain:
        return bool(is_plain)
    lowest = 0 if key in ("cellsize", "dx", "dy") else -np.inf
    return lowest < float(value.replace(b",", b".")) < np.inf


def _check_values(
    path: Path, start: int, header: dict[str, bytes], shape: tuple[int, int], source: str
) -> bool:
    """Returns whether the header's NODATA_value is among them, letter for letter."""
    marker, markers, count = header.get("nodata_value", b"-9999"), 0, -2 * len(header)
    forms: set[bytes] = set()  # of its words. With every digit as 1, there are few.
    for block in _blocks(path, start):
        words = block.translate(_ONE_DIGIT).split()
        count, markers = count + len(words), markers + (markers < 2 and block.count(marker))
        forms.update(words)
        forms -= {form for form in forms if form.decode("latin-1").lower() in header}
        if odd := {form for form in forms if not _NUMBER.fullmatch(form)}:
            raise InputError(
                f"{source}, {_first_of(odd, path, start)} is no plain number. For no data, use the "
                f"NODATA_value, such as -9999. {_AS_A_GIS_WRITES}."
            )
    commas = {form for form in forms if b"," in form}
    has_points = any(b"." in form and b"#" not in form for form in forms)
    if commas and (has_points or all(map(_COULD_BE_THOUSANDS.fullmatch, commas))):
        raise InputError(
            f"{source}, {_first_of(commas, path, start)} is ambiguous. Use decimal points "
            "throughout, no thousands separator, and spaces between numbers."
        )
    if count != shape[0] * shape[1]:
        raise InputError(
            f"{source} has {count} values parted by spaces, where its header says {shape[0]} rows "
            f"of {shape[1]}."
        )
    return markers > ("nodata_value" in header)


def _blocks(path: Path, start: int) -> Iterator[bytes]:
    """They end between two words, unless one is far too long for a number."""
    with path.open("rb") as file:
        file.seek(start)
        while block := file.read(_BLOCK):
            while len(block) < _BLOCK + 99 and not block[-1:].isspace() and (more := file.read(1)):
                block += more
            yield block.removesuffix(b"\x1a")  # DOS ends a text with it.


def _first_of(forms: set[bytes], path: Path, start: int) -> str:
    """The line and the first word that has one of these forms."""
    with path.open("rb") as file:
        number = file.read(start).count(b"\n") + 1
    for block in _blocks(path, start):
        for word in re.finditer(rb"\S+", block):
            if word[0].translate(_ONE_DIGIT) in forms:
                number += block.count(b"\n", 0, word.start())
                return f"line {number}: {_shown(word[0])}"
        number += block.count(b"\n")
    raise AssertionError


def _shown(text: bytes) -> str:
    return show(text.strip().decode(errors="replace"))

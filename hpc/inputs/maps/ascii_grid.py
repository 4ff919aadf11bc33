"""Reads an ESRI ASCII grid through GDAL, and refuses one that GDAL would misread.

GDAL takes a word or a missing value for 0, stops at the first odd character of a number, and puts
the map at (0, 0) if a line of the header is not as it expects. So the text must be the usual
header, and then just as many plain numbers as that says.
"""

import re
from dataclasses import replace
from functools import cache
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hpc.errors import InputError
from hpc.inputs.maps.crs import crs_beside
from hpc.inputs.maps.no_data import is_no_data
from hpc.inputs.maps.rasters import as_source, gdal
from hpc.inputs.maps.source import Source, Window
from hpc.inputs.maps.tiles import Tiles, band
from hpc.inputs.messages import show
from hpc.inputs.numbers import DECIMAL, could_be_thousands

_KEY = rb"(?:n(?:cols|rows)|[xy]llc\w+|cellsize|d[xy]|nodata\w*)\b"
_HEADER = re.compile(rb"(?i)(?:\A|\xef\xbb\xbf|[\r\n])[ \t]*((?:%s[^\r\n]*\s*)+)" % _KEY)
_SORTED_KEYS = re.compile(r"(cellsize|dx dy) ncols (nodata_value )?nrows xll(corner|center) yll\3")
# The last two are NaN, as older programs for Windows print it.
_NUMBER = re.compile(rf"{DECIMAL}|nan|NaN|-?inf|-?1\.#QNAN|-1\.#IND", re.ASCII)
_ENTRY = re.compile(
    r"(?i:ncols|nrows)[ \t]+[1-9]\d*([.,]00?)?"  # 1.000 may be a thousand.
    rf"|(?i:cellsize|d[xy])[ \t]+(?=[+0.,]*[1-9]){DECIMAL}"  # above 0
    rf"|(?i:[xy]llc\w+)[ \t]+{DECIMAL}"
    rf"|(?i:nodata\w*)[ \t]+({_NUMBER.pattern})",
    re.ASCII,
)
# A word's form has every digit as 1, so there are few. Python alone takes the last four for spaces.
_TO_FORM = str.maketrans("023456789\x1c\x1d\x1e\x1f", "111111111????")
_HEAD, _LONGEST_LINE = 4096, 10_000_000  # bytes
_AS_A_GIS_WRITES = "Save it as plain ASCII or UTF-8, with spaces between numbers"
_FOR_NO_DATA = "For no data, use the NODATA_value, such as -9999"


def is_ascii_grid(path: Path, head: list[str]) -> bool:
    """`head` is its first lines."""
    return path.suffix.lower() == ".asc" or any(
        re.match(r"\W*n(cols|rows)\W+\d[\d.e]*\W*$", line, re.IGNORECASE) for line in head
    )


def open_ascii_grid(path: Path, source: str) -> Source:
    start, last_line, header = _checked_header(path, source)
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
    checked = cache(lambda: _check_values(path, last_line, header, file.shape, source))

    def parsed(window: Window) -> NDArray:
        # A grid of integers holds its marker unrounded, and the integers next to it are data.
        is_exact = checked() and marker.is_integer() and abs(marker) <= 2**32
        with gdal(purpose):
            values = file.read(1, window=rasterio.windows.Window.from_slices(*window))
        values[values == marker if is_exact else is_no_data(values, marker)] = np.nan
        return values

    found = as_source(file, Tiles(file.shape, band(file.shape), parsed).read, path, source)
    if "[" in (wkt := crs_beside(path) or ""):  # Only ESRI's older form is left to GDAL.
        return found._replace(georeference=replace(found.georeference, crs=wkt))
    return found


def _checked_header(path: Path, source: str) -> tuple[int, int, dict[str, str]]:
    """The byte at which it begins, its last line, and its entries."""
    with path.open("rb") as file:
        head = file.read(_HEAD)
    if not (found := _HEADER.search(head)):
        raise InputError(f"{source} does not begin with ncols and nrows. {_AS_A_GIS_WRITES}.")
    entries, first = [], len(head[: found.start(1) + 1].splitlines())
    for number, typed in enumerate(found[1].rstrip().splitlines(), first):
        if not (line := typed.rstrip(b" \t").decode(errors="replace")):
            continue
        if not _ENTRY.fullmatch(line) or could_be_thousands(line.split()[1]):
            raise InputError(
                f"{source}, line {number}: {show(line.strip())} is not understood. Begin the line "
                "with the name, then a space, and a number with a decimal point and no thousands "
                "separator."
            )
        entries.append((line.split()[0].lower(), line.split()[1]))
    if not _SORTED_KEYS.fullmatch(" ".join(sorted(keys := [key for key, _ in entries]))):
        raise InputError(
            f"{source} has the header {', '.join(keys)}. It needs ncols, nrows, xllcorner, "
            "yllcorner and cellsize, once each, and may have NODATA_value."
        )
    # GDAL would take any other first value that begins with a letter for a line of the header.
    if word := re.match(rb"(?i)(?!nan )[a-z]\w*", head[found.end() :]):
        raise InputError(
            f'{source} has "{word[0].decode()}" after its header, where a number is needed. '
            f"{_FOR_NO_DATA}."
        )
    return found.start(1), number, dict(entries)


def _check_values(
    path: Path, after: int, header: dict[str, str], shape: tuple[int, int], source: str
) -> bool:
    """Those after that line. Returns whether the NODATA_value is among them, letter for letter."""
    count, marker, has_marker = 0, header.get("nodata_value", "-9999"), False
    # Where each form is first met. The header too shows what a point and a comma mean.
    first_of = {v.translate(_TO_FORM): f"{source}: {key} {v}" for key, v in header.items()}
    with path.open(encoding="ascii", errors="replace") as file:
        lines = enumerate(iter(lambda: file.readline(_LONGEST_LINE), ""), 1)
        for number, line in islice(lines, after, None):
            if len(line) == _LONGEST_LINE:
                raise InputError(f"{source}, line {number} is over 10 MB. Give each row a line.")
            forms = line.rstrip("\x1a").translate(_TO_FORM).split()  # DOS ends a text with it.
            count, has_marker = count + len(forms), has_marker or marker in line
            for form in [form for form in dict.fromkeys(forms) if form not in first_of]:
                word = re.findall(r"\S+", line, re.ASCII)[forms.index(form)]
                first_of[form] = f"{source}, line {number}: {show(word)}"
                if not _NUMBER.fullmatch(form):
                    raise InputError(
                        f"{first_of[form]} is no plain number. {_FOR_NO_DATA}. {_AS_A_GIS_WRITES}."
                    )
    commas = [form for form in first_of if "," in form]
    has_points = any("." in form and "#" not in form for form in first_of)
    if commas and (has_points or all(map(could_be_thousands, commas))):
        raise InputError(
            f"{first_of[commas[0]]} is ambiguous. Use decimal points throughout, no thousands "
            "separator, and spaces between numbers."
        )
    if count != shape[0] * shape[1]:
        raise InputError(
            f"{source} has {count} values parted by spaces, where its header says {shape[0]} rows "
            f"of {shape[1]}."
        )
    return has_marker

"""Reads a text file however an editor or a spreadsheet saved it."""

import codecs
import os
from pathlib import Path

from hpc.errors import InputError
from hpc.inputs.messages import format_bytes

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A file does not say which code page it is in. Only its ASCII characters are certain.
GUESSED_CODE_PAGES = ("cp1252", "latin-1")


def read_text(path: Path, most_bytes: int) -> str:
    """The file's text, with plain line ends and no byte-order mark."""
    return read_text_and_encoding(path, most_bytes)[0]


def read_text_and_encoding(path: Path, most_bytes: int) -> tuple[str, str]:
    data, size = _read_bytes(path, most_bytes + 1, whole=True)
    if max(size, len(data)) > most_bytes:
        raise InputError(f"{path} is over the limit of {format_bytes(most_bytes)} for such a file.")
    return _decoded(path, data)


def read_beginning(path: Path, most_bytes: int) -> str:
    """Whole lines of a text that may be longer, unless its first is longer too."""
    data, size = _read_bytes(path, most_bytes, whole=False)
    if size <= most_bytes:
        return _decoded(path, data)[0]
    text = data.decode(_likely_encodings(data)[0], "replace").replace("\r\n", "\n")
    return (text.rpartition("\n")[0] or text).replace("\r", "\n").lstrip("\ufeff")


def _read_bytes(path: Path, count: int, whole: bool) -> tuple[bytes, int]:
    """Also the file's size, which is 0 for a pipe."""
    try:
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            data = file.read(8 if whole and size >= count else count)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None
    if data.startswith((b"\x89HDF", b"PK\x03\x04", b"\x93NUMPY", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(
            f"{path} is a binary file, where a text file is needed. Save a spreadsheet as CSV, or "
            "a table as .xlsx."
        )
    return data, size


def _decoded(path: Path, data: bytes) -> tuple[str, str]:
    for encoding in _likely_encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        text = text.replace("\r\n", "\n").replace("\r", "\n")
        return text.lstrip("\ufeff").rstrip("\x1a"), encoding
    raise InputError(f"{path} is not text in a known encoding. Save it as UTF-8.")


def _likely_encodings(data: bytes) -> tuple[str, ...]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return (encoding,)
    if b"\0" in data[:2]:
        return ("utf-16-be" if data[0] == 0 else "utf-16-le",)
    return ("utf-8", *GUESSED_CODE_PAGES)

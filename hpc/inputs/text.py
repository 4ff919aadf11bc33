"""Reads a text file, and names the characters in it that nobody can have meant."""

import os
import unicodedata
from pathlib import Path

import webencodings

from hpc.errors import InputError
from hpc.inputs.messages import format_bytes, is_invisible

UNDECODED = "\ufffd"  # stands for each byte that is not UTF-8


def read_text(path: Path, most_bytes: int, *, whole: bool = True) -> str:
    """The file's text, with plain line ends. A longer file is refused, or else cut if it need not
    be `whole`.

    It is UTF-8, unless a byte-order mark says UTF-16. So of a Windows code page only the ASCII is
    read, which serves unless the rest is used: see `odd_character`.
    """
    too_large = InputError(f"{path} is over the limit of {format_bytes(most_bytes)} for its kind.")
    try:
        with path.open("rb") as file:
            if whole and os.fstat(file.fileno()).st_size > most_bytes:
                raise too_large
            data = file.read(most_bytes)
            if whole and file.read(1):  # A pipe has no size.
                raise too_large
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None
    text, _ = webencodings.decode(data, "utf-8")
    if "\0" in text:
        raise InputError(
            f"{path} is a binary file, or text in UTF-32 or in UTF-16 with no byte-order mark. "
            "Save text as UTF-8, and a spreadsheet as CSV or .xlsx."
        )
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def odd_character(typed: str) -> tuple[str, str] | None:
    """The first that is invisible or was not decoded, and words that continue "the text ..."."""
    if UNDECODED in typed:
        return UNDECODED, "cannot be read, since the file is not in UTF-8. Save it as UTF-8"
    if not (odd := next(filter(is_invisible, typed), None)):
        return None
    name = unicodedata.name(odd, "control character").lower().replace("no-break", "non-breaking")
    return odd, f"has an invisible {name} (U+{ord(odd):04X}). Remove it, or type a plain space"

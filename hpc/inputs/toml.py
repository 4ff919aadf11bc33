"""Reads a TOML file, and says how to mend one that is not valid."""

import os
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hpc.errors import InputError
from hpc.inputs.text import GUESSED_CODE_PAGES, read_text_and_encoding

_MOST_BYTES = 1_000_000
_HINTS = (
    ("[“”‘’−–\u00a0\u200b]", "Retype its typographic quotes, dashes or spaces as plain ones."),
    (r"=\s*-?\d+,\d", "Write numbers with a decimal point and no separators."),
    (r"=\s*\[.*;", "Part the entries of a list by commas, and write decimal points."),
    (r"=\s*-?\.\d|\d\.(\s|$)", "A decimal point needs a digit on each side."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true or false in lower case."),
    (r"\\", "Put a path with backslashes in single quotes."),
    (r"=\s*([A-Za-z]|\d+\s*/)", "Put words and fractions in double quotes."),
    (r"^[^=\[]*$", "Begin a title or a comment with #, and write key = value."),
)


def read_toml(path: Path) -> dict[str, Any]:
    text, encoding = read_text_and_encoding(path, _MOST_BYTES)
    lines = text.split("\n")
    try:
        table = tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to be a case file.") from None
    except ValueError as error:
        number = re.search(r"at line (\d+)", str(error))
        line = (lines[int(number[1]) - 1] if number else text.rstrip().rpartition("\n")[2]).strip()
        hint = next((hint for sign, hint in _HINTS if re.search(sign, line[:1000])), "")
        raise InputError(
            f"{path} is not valid TOML: {error}: {line[:80]!r}. {hint}".rstrip()
        ) from None
    for typed in _texts(table) if encoding in GUESSED_CODE_PAGES else ():
        # A file that is there under the guessed name shows that the guess is right.
        if not typed.isascii() and not os.path.exists(path.parent / typed.replace("\\", "/")):
            odd = next(letter for letter in typed if not letter.isascii())
            numbers = [
                n
                for n, line in enumerate(lines, 1)
                if odd in line and not line.lstrip().startswith("#")
            ]
            if numbers:  # Otherwise it was written as an escape, which is certain.
                raise InputError(
                    f"{path}, line {numbers[0]}: the file is not in UTF-8, so the text "
                    f"{typed[:80]!r} could be misread. Save it as UTF-8."
                )
    return table


def _texts(value: Any) -> Iterator[str]:
    """Every key and every string."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for part in (*value, *value.values()) if isinstance(value, dict) else value:
            yield from _texts(part)

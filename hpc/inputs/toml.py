"""Reads a TOML file, and says how to mend one that is not valid."""

import os
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hpc.errors import InputError
from hpc.inputs.messages import show
from hpc.inputs.text import odd_character, read_text

_MOST_BYTES = 1_000_000
_HINTS = (
    ("[“”‘’−–]", "Retype its typographic quotes or dashes as plain ones."),
    (r"=\s*-?\d+,\d", "Write numbers with a decimal point and no separators."),
    (r"=\s*\[.*;", "Part the entries of a list by commas, and write decimal points."),
    (r"=\s*-?\.\d|\d\.(\s|$)", "A decimal point needs a digit on each side."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true or false in lower case."),
    (r"\\", "Put a path with backslashes in single quotes."),
    (r"=\s*([A-Za-z]|\d+\s*/)", "Put words and fractions in double quotes."),
    (r"^[^=\[]*$", "Begin a title or a comment with #, and write key = value."),
)


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, _MOST_BYTES)
    lines = text.split("\n")
    try:
        table = tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to be a case file.") from None
    except ValueError as error:
        number = re.search(r"at line (\d+)", str(error))
        line = lines[int(number[1]) - 1] if number else text.rstrip(" \n").rpartition("\n")[2]
        line = line.strip(" \t")
        hint = next((hint for sign, hint in _HINTS if re.search(sign, line[:1000])), "")
        if odd := odd_character(line.partition("#")[0]):
            hint = f"The line {odd[1]}."
        raise InputError(
            f"{path} is not valid TOML: {error}: {line[:80]!r}. {hint}".rstrip()
        ) from None
    for around, problem in odd_texts(table, path.parent):
        # If no line has it, it was typed as an escape, and so on purpose.
        if found := [n for n, line in enumerate(lines) if around in line]:
            in_code = (n for n in found if around in lines[n].partition("#")[0])
            raise InputError(f"{path}, line {next(in_code, found[0]) + 1}: {problem}.")
    return table


def odd_texts(value: Any, folder: Path) -> Iterator[tuple[str, str]]:
    """Of each key or string that has an odd character: the words around that, and what is wrong.

    The name of a file in `folder` may have any character.
    """
    for typed in _texts(value):
        if (odd := odd_character(typed)) and not os.path.exists(
            folder / os.path.expanduser(typed.replace("\\", "/"))
        ):
            around = re.findall(rf"[\w ]{{,20}}{odd[0]}[\w ]{{,20}}", typed)[0]
            yield around, f"{show(typed)} {odd[1]}"


def _texts(value: Any) -> Iterator[str]:
    """Every key and every string."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for part in (*value, *value.values()) if isinstance(value, dict) else value:
            yield from _texts(part)

"""Users' names and values, as messages quote them and as they are matched."""

import json
from collections.abc import Collection
from difflib import get_close_matches
from typing import Any

from hpc.errors import InputError


def is_invisible(character: str) -> bool:
    """Such as a non-breaking or a zero-width space. A plain space, a tab or a line break is not."""
    is_blank = character in "\u034f\u2800\u3164" or "\ufe00" <= character <= "\ufe0f"
    return is_blank or not (character.isprintable() or character in "\t\n\r")


def show(value: Any) -> str:
    """A value as it would be typed in a case file, on one short line."""
    typed = json.dumps(value, default=str, ensure_ascii=False)[:201]
    text = "".join(json.dumps(each)[1:-1] if is_invisible(each) else each for each in typed)
    return text if len(text) <= 200 else f"{text[:197]}..."


def suggest(typed: str, known: list[str], what: str) -> str:
    by_lower_case = {name.lower(): name for name in known}
    if close := get_close_matches(typed.lower(), by_lower_case, n=1):
        return f"Did you mean {by_lower_case[close[0]]}?"
    return f"The {what} are {', '.join(known)}."


def match_name(typed: Any, names: Any) -> Any:
    """The one name that differs from `typed` at most in letter case, or else `typed` itself."""
    if not isinstance(typed, str) or typed in names:
        return typed
    matches = [name for name in names if str(name).casefold() == typed.strip().casefold()]
    return matches[0] if len(matches) == 1 else typed


def choose_dataset(typed: str | None, names: list[str], source: str) -> str:
    """The one of a file's arrays, variables or layers that is named, or else its only one."""
    if typed and (name := match_name(typed, names)) in names:
        return str(name)
    if not typed and len(names) == 1:
        return names[0]
    if typed:
        raise InputError(f"{source} has nothing named {typed}. {suggest(typed, names, 'names')}")
    raise InputError(f'{source} has the datasets {names[:12]}. Name one with dataset = "...".')


def match_key(typed: str, keys: Collection[str]) -> str:
    """The same among a case's keys, where a parameter needs no prefix."""
    spelled = (match_name(each, keys) for each in (typed, f"parameters.{typed}"))
    return next((key for key in spelled if key in keys), typed)


def format_bytes(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB", "PB"):
        if count < 999.5 or unit == "PB":
            break
        count /= 1000
    return f"{count:.3g} {unit}"

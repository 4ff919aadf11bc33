"""Gives typed keys the letter case of the schema, so that `Time.End` overrides `time.end`.

Names that users choose, such as those of parameters, stay as they are typed: a model may have both
`K` and `k`.
"""

import re
from collections.abc import Collection
from typing import Any, get_args, get_origin

from hpc.case.schema import Section, flatten
from hpc.inputs.messages import match_name

_NO_FORMULAS = (".file", ".dataset", ".array", "domain.like", "domain.crs")


def words_in(*tables: dict[str, Any]) -> set[str]:
    """The names that the tables' formulas use. Any text counts as a formula, except a file's
    name."""
    entries = (entry for table in tables for entry in flatten(table).items())
    values = (value for key, value in entries if not key.lower().endswith(_NO_FORMULAS))
    texts = (each for v in values for each in (v if isinstance(v, list | tuple) else [v]))
    return {word for text in texts if isinstance(text, str) for word in re.findall(r"\w+", text)}


def spelled(key: str, schema: type[Section], words: Collection[str]) -> str:
    """A dotted key as the schema spells it. It may be within [sweep].

    In a table where users may add names to the model's own, one that is among the `words` of the
    case's formulas is the user's, and stays as it is.
    """
    parts: list[str] = []
    inside: Any = schema
    for part in key.split("."):
        if inside is None:  # a range's or a map's own keys
            part = part.lower()
        elif get_origin(inside) is dict:
            inside = _table_in(get_args(inside)[1])
        elif inside.KEYS_AS_TYPED and part in words:
            inside = None
        elif (part := match_name(part, inside.model_fields)) != "sweep":
            if part not in inside.model_fields:  # A wrong key is quoted as it was typed.
                return ".".join([*parts, *key.split(".")[len(parts) :]])
            inside = _table_in(inside.model_fields[part].annotation)
        parts.append(part)
    return ".".join(parts)


def respelled(
    table: dict[str, Any], schema: type[Section], words: Collection[str], prefix: str = ""
) -> dict[str, Any]:
    """Nested tables with every key `spelled`. A key that is there in two spellings keeps both, so
    that it can be refused."""
    result = {}
    for typed, value in table.items():
        key = typed
        if isinstance(typed, str):
            key = spelled(prefix + typed, schema, words).removeprefix(prefix)
            if isinstance(value, dict):
                value = respelled(value, schema, words, f"{prefix}{key}.")
        result[typed if key != typed and (key in table or key in result) else key] = value
    return result


def _table_in(annotation: Any) -> Any:
    """The section, or the table of chosen names, that a field holds; otherwise None."""
    if get_origin(annotation) is dict:
        return annotation
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return annotation
    return next(filter(None, map(_table_in, get_args(annotation))), None)

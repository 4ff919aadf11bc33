"""Applies overrides, such as `--set parameters.mu=0.8`, to a case's tables before they are checked.

Setting a key may leave others in the file without a meaning, and the case would then be refused for
keys that the user never meant to keep. So an override also removes what it replaces:

- keys that exclude it, as `time.step` excludes `time.tolerance` (see `Case.REPLACES`);
- the keys of another kind of start, or those that belonged to a map which it replaces;
- its own entry in [sweep], since the key is now fixed.
"""

import os
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hpc.case.formulas import MapFile
from hpc.case.from_python import is_start_array
from hpc.case.schema import Case, flatten
from hpc.errors import InputError, worded
from hpc.inputs.arrays import GivenArray
from hpc.inputs.messages import match_name, show
from hpc.inputs.toml import odd_texts

_KINDS_OF_START = ("initial.preset", "initial.file")
_PATHS = (".file", "domain.like", "domain.vertices")  # the endings of keys that name a file
# A map comes from a file or from an array. Each with the map's keys that it excludes:
_MAP_SOURCES = {"array": ("file", "dataset", "band", "sel"), "file": ("array",)}
_MAP_OPTIONS = MapFile.model_fields.keys() - _MAP_SOURCES.keys()  # how to read it


def parse_override(text: str) -> tuple[str, Any]:
    """The key and the value of a text such as "parameters.mu=0.8"."""
    key, equals, value = (part.strip(" \t\r\n") for part in text.partition("="))
    if not (key and equals and value):
        raise InputError(
            f"{worded('--set', 'the override')} {text!r} is not key=value. Write it like "
            "parameters.mu=0.8."
        )
    parsed = parse_value(value)
    for _, problem in odd_texts([key, parsed], Path()):
        raise InputError(f"in {worded('--set', 'the override')} {show(key)[1:-1]}: {problem}.")
    return key, parsed


def parse_value(text: str) -> Any:
    """The value that the text is in TOML, or else the text itself."""
    try:
        parsed = tomllib.loads(f"value = {text}")
    except (ValueError, RecursionError):
        # A shell has usually removed the quotes around a word.
        return {"true": True, "false": False}.get(text.lower(), text)
    return parsed["value"] if len(parsed) == 1 else text


def apply_overrides(
    table: dict[str, Any], changes: dict[str, Any], schema: type[Case], paths_as_in_file: bool
) -> list[str]:
    """Change `table` in place, and return the dotted keys that were set.

    A relative path is taken from the working directory, unless it is `paths_as_in_file`.
    """
    for key, value in changes.items():
        if key.startswith("sweep.") and isinstance(value, dict):
            _stop_sweeping(table.get("sweep"), key.split(".")[1:])
    for key in _whole_maps(changes):
        _drop_keys_of_old_map(table, key)
    for key in flatten(changes):
        _drop_replaced(table, key, schema)
    values = {
        _full_key_of_start(key, value, schema): value for key, value in flatten(changes).items()
    }
    # A new kind of start drops the old kind's keys, so it has to come before its own.
    for key in sorted(values, key=lambda key: not key.startswith(_KINDS_OF_START)):
        value = values[key]
        is_path = key.endswith(_PATHS) and isinstance(value, str | os.PathLike)
        if is_path and not paths_as_in_file:
            value = Path(os.path.expanduser(value)).absolute()
        if key.startswith(_KINDS_OF_START) and isinstance(table.get("initial"), dict):
            _drop_unused_start_keys(table["initial"], schema, key, value)
        set_key(table, key, value)
        _stop_sweeping(table.get("sweep"), key.split("."))
    return list(values)


def set_key(table: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key in nested tables, and make those that are missing."""
    *sections, name = key.split(".")
    for depth, section in enumerate(sections):
        if depth and not isinstance(table.get(section, {}), dict):
            given = table.pop(section)  # A range replaces a list, and a map a number.
            inner = key.split(".")[depth + 1]
            if sections[0] == "sweep":
                _require_unswept(given, section, inner)
            elif inner in _MAP_OPTIONS and (isinstance(given, GivenArray) or section == "like"):
                table[section] = {"array" if isinstance(given, GivenArray) else "file": given}
        table = table.setdefault(section, {})
        if not isinstance(table, dict):
            raise InputError(f"cannot set {key} = {show(value)}: {section} is not a table.")
    table[name] = value


def gather_start_arrays(table: dict[str, Any], schema: type[Case]) -> None:
    """From Python, `initial.prey = array` is short for `initial.file.prey`. Move each such array
    there."""
    start = table.get("initial")
    for name, value in list(start.items()) if isinstance(start, dict) else ():
        if (key := _full_key_of_start(f"initial.{name}", value, schema)) != f"initial.{name}":
            if not isinstance(table["initial"].get("file", {}), dict):
                raise InputError(f"initial.{name} has no effect with initial.file. Remove one.")
            set_key(table, key, table["initial"].pop(name))


def _whole_maps(changes: dict[str, Any], prefix: str = "") -> Iterator[str]:
    """The keys that are given a whole map, such as `{ file = "b.tif" }`, and not just one of its
    keys."""
    for name, value in changes.items():
        if isinstance(value, dict) and not (key := prefix + name).startswith("sweep"):
            is_map = "." in key and value.keys() & _MAP_SOURCES.keys()
            yield from [key] if is_map else _whole_maps(value, f"{key}.")


def _drop_keys_of_old_map(table: Any, key: str) -> None:
    """A new map does not inherit the old one's options, except for `dataset`, as the manual
    promises."""
    for section in key.split("."):
        table = table.get(section) if isinstance(table, dict) else None
    for name in _MAP_OPTIONS - {"dataset"} if isinstance(table, dict) else ():
        table.pop(name, None)


def _drop_replaced(table: Any, key: str, schema: type[Case]) -> None:
    """Remove the keys beside this one that cannot be given together with it."""
    *sections, name = key.split(".")
    if name in _MAP_SOURCES and len(sections) > 1:  # It sets a map, which is one value.
        _drop_replaced(table, ".".join(sections), schema)
    for section in sections:
        table = table.get(section) if isinstance(table, dict) else None
    # What stands beside a domain.like was chosen to go with one.
    if sections and isinstance(table, dict) and not (name == "like" and name in table):
        of_map = _MAP_SOURCES.get(name, ()) if len(sections) > 1 else ()
        for other in schema.REPLACES.get((sections[0], name), of_map):
            table.pop(other, None)


def _full_key_of_start(key: str, value: Any, schema: type[Case]) -> str:
    """`initial.file.NAME` for an array that is given as `initial.NAME`; any other key as it is."""
    is_short = isinstance(value, GivenArray) and is_start_array(key, schema)
    return key.replace(".", ".file.") if is_short else key


def _stop_sweeping(swept: Any, path: list[str]) -> None:
    """Remove a key, given by its parts, from the [sweep] table, with any table that this leaves
    empty."""
    if isinstance(swept, dict) and (name := path[0]) in swept:
        if path[1:]:
            _require_unswept(swept[name], name, path[1])
            _stop_sweeping(swept[name], path[1:])
        is_new_map = path[-1] in _MAP_SOURCES and isinstance(swept[name], list)
        if not path[1:] or swept[name] == {} or is_new_map:
            del swept[name]


def _require_unswept(swept: Any, name: str, key: str) -> None:
    """Refuses to set one option of a map where [sweep] lists whole maps."""
    if isinstance(swept, list) and key in _MAP_OPTIONS:
        raise InputError(
            f"{name}.{key} cannot be set by itself, since [sweep] has whole maps for {name}. Give "
            f"it in each of those, or sweep {name}.file instead."
        )


def _drop_unused_start_keys(
    start: dict[str, Any], schema: type[Case], key: str, value: Any
) -> None:
    """Remove the keys of [initial] that a new preset or file has no use for."""
    field = schema.model_fields.get("initial")
    presets = getattr(field and field.annotation, "PRESETS", {}) if key == "initial.preset" else {}
    kept = presets.get(match_name(str(value), presets), {}).keys()
    if key.startswith("initial.file.") and isinstance(start.get("file"), dict):
        kept = {"file"}
    for name in start.keys() - kept:
        del start[name]

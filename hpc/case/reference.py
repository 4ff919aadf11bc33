"""Writes the manual's page of case keys, in Markdown, from the schemas themselves.

A key's row is made from its pydantic field: the annotation gives what it takes, and the description
its meaning. So the page cannot fall behind the code.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from hpc.case.formulas import OR_FORMULA, OR_MAP
from hpc.case.schema import Section, choices
from hpc.inputs.messages import show

_HEADING = """\
# Keys

These are all the keys of a case, model by model. `herdsim cases --keys [MODEL]` prints them too.
You may leave out any key but `model`, unless it is marked as required. "With" names the choice
under which a key applies; under any other it is refused.

See also how to write [values and formulas](cases.md), [maps](maps.md) and
[the `[sweep]` table](../how-to/sweeps.md).
"""
_KINDS = {float: "number", int: "whole number", bool: "true or false", Path: "file", str: "text"}
_BOUNDS = {"gt": ">", "ge": "≥", "le": "≤"}


def reference(schemas: Mapping[str, type[Section]]) -> str:
    """The whole page, with a table for each model."""
    parts = [_HEADING]
    for model, schema in schemas.items():
        rows = ["| key | takes | default | meaning |", "|---|---|---|---|"]
        rows += [f"| {' | '.join(row)} |" for row in key_rows(schema)]
        parts += [f'## `model = "{model}"`\n', "\n".join(rows) + "\n"]
    return "\n".join(parts)


def key_rows(table: type[Section], prefix: str = "") -> Iterator[tuple[str, str, str, str]]:
    """For each key of a table and of those within it: its name, what it takes, its default and its
    meaning."""
    listed: set[type] = set()
    for name, field in table.model_fields.items():
        if field.exclude or prefix + name == "model":
            continue
        parts = list(_parts(field))
        key = prefix + name + (".NAME" if get_origin(field.annotation) is dict else "")
        inner = [part for part in parts if isinstance(part, type) and issubclass(part, Section)]
        if inner:
            if inner[0] not in listed:  # The four edges are alike.
                yield from key_rows(inner[0], f"{key}.")
            listed.add(inner[0])
        else:
            yield f"`{key}`", _takes(parts), _default(table, name), field.description or ""


def _parts(item: Any) -> Iterator[Any]:
    """Every type and constraint in an annotation, outermost first."""
    yield item
    if isinstance(item, FieldInfo):
        inside = [item.annotation, *item.metadata]
    elif get_origin(item) is dict:
        inside = list(get_args(item)[1:])
    else:
        inside = [] if get_origin(item) is Literal else list(get_args(item))
    for part in inside:
        yield from _parts(part)


def _takes(parts: list[Any]) -> str:
    """In words, such as "list of numbers > 0". `parts` is from `_parts`, so the second is the
    annotation."""
    if named := choices(parts[1]):
        return ", ".join(f"`{show(choice)}`" for choice in named)
    kinds = [_KINDS[part] for part in parts if isinstance(part, type) and part in _KINDS]
    limits = {}
    for part in parts:
        for name, sign in _BOUNDS.items():
            if type(part).__name__.lower() == name:
                limits[name[0]] = f"{sign} {getattr(part, name):.3g}"
    depth = _list_depth(parts[1])
    inner = "rows" if parts.count(...) == 2 else "pairs"
    is_table = any(get_origin(part) is dict for part in parts[2:])
    form = "table of " if is_table else ("", "list of ", f"list of {inner} of ")[depth]
    kind = f"{form}{kinds[-1]}s" if form else kinds[-1]
    words = [
        "true, false or a list" if bool in parts and depth else kind,
        " and ".join(limits.values()),
    ]
    text = " ".join(words).strip()
    for annotation, alternative in ((OR_MAP, ", formula or map"), (OR_FORMULA, " or formula")):
        if annotation[0] in parts:
            return text + alternative + ("s" if form else "")
    return text


def _list_depth(annotation: Any) -> int:
    """0 for a single value, 1 for a list, and 2 for a list of lists."""
    inside = get_args(annotation)[: 1 if get_origin(annotation) is Annotated else None]
    return (get_origin(annotation) is tuple) + max(map(_list_depth, inside), default=0)


def _default(table: type[Section], name: str) -> str:
    """A key's default, in words. It may depend on other keys, so this asks `Section.complete`:
    under each choice of the table's first key, and else beside each other key."""
    if (fields := table.model_fields)[name].is_required():
        return "required"
    first = next(iter(fields))
    options = choices(fields[first].annotation) if first != name else []
    by_value: dict[str, list[str]] = {}
    for option in options:
        if (value := table.complete({first: option}).get(name)) is not None:
            by_value.setdefault(f"`{show(value)}`", []).append(option)
    if by_value:
        return "; ".join(
            text if under == options else f"{text} with {', '.join(under)}"
            for text, under in by_value.items()
        )
    for given in ({}, *({key: ()} for key in fields if key != name)):
        with suppress(ValueError):
            if (value := table.complete(given).get(name)) is not None:
                return f"`{show(value)}`"
    default = fields[name].default
    return "" if fields[name].default_factory or default in (None, ()) else f"`{show(default)}`"

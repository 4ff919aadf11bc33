"""Turns a failed validation into one short message: the key, the value and the remedy."""

from typing import get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from hpc.inputs.messages import show, suggest

_REMEDIES = {
    "finite_number": "must be a finite number",
    "float_parsing": "must be a number",
    "float_type": "must be a number",
    "int_parsing": "must be a whole number",
    "int_type": "must be a whole number",
    "int_from_float": "must be a whole number",
    "bool_type": "must be true or false",
    "tuple_type": "must be a list, such as [200, 100]",
    "model_type": "must be a table of keys",
    "dict_type": "must be a table of keys",
    "path_type": "must be the name of a file",
    "greater_than": "must be above {gt:g}",
    "greater_than_equal": "must be at least {ge:g}",
    "less_than": "must be below {lt:g}",
    "less_than_equal": "must be at most {le:g}",
    "literal_error": "must be {expected}",
    "value_error": "{error}",
}


def explain(error: ValidationError, schema: type[BaseModel]) -> str:
    """One sentence for the first of pydantic's errors. `schema` is the class that raised them."""
    # A misspelt key often causes the other errors.
    first = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
    if first["type"] == "extra_forbidden":
        return _unknown_key(first, schema)
    key = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in first["loc"]).lstrip(".")
    if first["type"] == "missing":
        return f"{key} is missing. Give it a value."
    template = _REMEDIES.get(first["type"])
    remedy = template.format(**first.get("ctx", {})) if template else f"is wrong: {first['msg']}"
    if first["type"] == "value_error" and not remedy.startswith("must "):
        return f"{remedy.removesuffix('.')}."  # A check across keys names them itself.
    return f"{key} = {show(first['input'])} {remedy}."


def _unknown_key(problem: ErrorDetails, schema: type[BaseModel]) -> str:
    """The message suggests the same name in another table, or else a similar one in this table."""
    *sections, name = map(str, problem["loc"])
    prefix = "".join(f"{section}." for section in sections)
    keys = _all_keys(schema)
    # Where users choose the names of tables, any name stands for the one they chose.
    for depth in range(2, len(sections) + 1):
        chosen = ".".join(sections[:depth])
        keys = [key.replace(".".join([*sections[: depth - 1], "*"]), chosen) for key in keys]
    siblings = [key.removeprefix(prefix) for key in keys if key.rpartition(".")[0] == prefix[:-1]]
    elsewhere = [key for key in keys if key.rpartition(".")[2].lower() == name.lower()]
    advice = suggest(name, siblings, "keys there")
    if elsewhere:
        advice = f"Did you mean {elsewhere[0]}?"
    elif advice.startswith("Did"):
        advice = advice.replace("mean ", f"mean {prefix}")
    return f"unknown key {prefix}{name} = {show(problem['input'])}. {advice}"


def _all_keys(schema: type[BaseModel]) -> list[str]:
    """Every dotted key of a schema, with * in place of a name that users choose."""
    keys = []
    for name, field in schema.model_fields.items():
        keys.append(field.alias or name)
        for kind in (field.annotation, *get_args(field.annotation)):
            if isinstance(kind, type) and issubclass(kind, BaseModel):
                named = ".*" if get_origin(field.annotation) is dict else ""
                keys += [f"{name}{named}.{key}" for key in _all_keys(kind)]
    return keys

"""Reads a case from a file, a dictionary or another case, and has its model check it.

There are two stages. A `Draft` holds the tables unchecked, so overrides can still be applied to it,
as a sweep does for each of its points. `Draft.validated` then gives the `Case`, which is complete
and cannot be changed.
"""

import copy
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol, TypeVar

from pydantic import ValidationError

from hpc.case.bundled import find_case
from hpc.case.error_messages import explain
from hpc.case.from_python import case_values
from hpc.case.overrides import apply_overrides, gather_start_arrays, parse_override, set_key
from hpc.case.schema import Case, Section, flatten
from hpc.case.spelling import respelled, spelled, words_in
from hpc.errors import InputError
from hpc.inputs.messages import match_name, show, suggest
from hpc.inputs.toml import read_toml

Overrides = Mapping[str, Any] | Iterable[str]
Source = str | os.PathLike[str] | Mapping[str, Any] | Case
Settings = TypeVar("Settings", bound=Section)


class Model(Protocol):
    """What reading a case needs of its model."""

    @property
    def schema(self) -> type[Case]: ...

    def require_runnable(self, case: Case) -> None: ...


@dataclass(frozen=True)
class Draft:
    """A case's tables before they are checked, and the folder that its paths are relative to.

    `models` is the registry. It is handed in, since this package must not import the models.
    """

    table: dict[str, Any]
    folder: Path
    models: Mapping[str, Model]
    fixed: frozenset[str] = frozenset()  # the keys that overrides have set
    words: frozenset[str] = frozenset()  # the names in every formula that it has had

    @classmethod
    def read(
        cls, source: "Source | Draft", overrides: Overrides, models: Mapping[str, Model]
    ) -> "Draft":
        """`overrides` is a mapping of dotted keys, or texts such as "parameters.mu=0.8"."""
        if isinstance(overrides, str):
            overrides = [overrides]
        keys = overrides if isinstance(overrides, Mapping) else dict(map(parse_override, overrides))
        if isinstance(source, Case):
            source = source._origin.draft or source.reloadable() | {"sweep": source.sweep}
        if isinstance(source, Draft):
            return source.changed(keys)
        if isinstance(source, Mapping):
            schema = _schema_of(flatten(dict(source)) | flatten(dict(keys)), models)
            draft = cls(case_values(source, schema), Path.cwd(), models)
            gather_start_arrays(draft.table, schema)
        elif isinstance(source, str | os.PathLike):
            path = find_case(source)
            draft = cls(read_toml(path), path.absolute().parent, models)
        else:
            raise InputError(
                "a case must be a file, a bundled name, a dictionary or what load_case gives, not "
                f"{type(source).__name__}."
            )
        # "parameters.mu" in quotes and parameters.mu without are the same swept key.
        if isinstance(swept := draft.table.get(name := match_name("sweep", draft.table)), dict):
            schema, words = _schema_of(draft.table, models), words_in(draft.table)
            del draft.table[name]
            for key, value in flatten(swept, "sweep.").items():
                set_key(draft.table, spelled(key, schema, words), value)
        return draft.changed(keys)

    @property
    def has_sweep(self) -> bool:
        return bool(self.table.get("sweep"))

    def without_sweep(self) -> "Draft":
        return replace(
            self, table={key: value for key, value in self.table.items() if key != "sweep"}
        )

    def changed(self, keys: Mapping[str, Any], paths_as_in_file: bool = False) -> "Draft":
        """A copy with these overrides. `overrides.py` says what else they may remove."""
        schema = _schema_of(flatten(self.table) | flatten(dict(keys)), self.models)
        # A name of the user's own keeps its spelling, also if its last use is being overridden.
        if issubclass(earlier := _schema_of(self.table, self.models), schema):
            schema = earlier
        keys = case_values(keys, schema)
        words = words_in(self.table, keys) | self.words
        table = copy.deepcopy(respelled(self.table, schema, words))
        changes = respelled(keys, schema, words)
        schema.drop_idle(table, words, apply_overrides(table, changes, schema, paths_as_in_file))
        fixed = self.fixed | flatten(changes).keys()
        return replace(self, table=table, fixed=fixed, words=frozenset(words))

    def parameter_names(self) -> list[str]:
        """The names that the case gives or sweeps under [parameters], and its model's own."""
        tables = (self.table, self.table.get("sweep", {}))
        given = [table.get("parameters") for table in tables if isinstance(table, dict)]
        field = _schema_of(self.table, self.models).model_fields.get("parameters")
        given.append(getattr(field and field.annotation, "model_fields", None))
        return list({name: 0 for table in given if isinstance(table, dict) for name in table})

    def key_named(self, typed: str) -> str | None:
        """The key that a column's heading means, in the schema's spelling. None unless that is
        `seed`, or within one of the case's tables."""
        schema = _schema_of(self.table, self.models)
        key = spelled(typed, schema, words_in(self.table))
        table, dot, name = key.partition(".")
        known = self.parameter_names()
        if table == "parameters" and name.partition(".")[0] not in known:
            if name in words_in(self.table):
                return f"parameters.{name}"
            name = match_name(name, known)
            return f"parameters.{name}" if name in known else None
        return key if key == "seed" or (dot and table in schema.model_fields) else None

    def validated(self, to_run: bool = True) -> Case:
        """The checked case, or InputError. Unless it is `to_run`, it may have keys that only the
        theory can use, such as a step that is unstable."""
        model = match_name(self.table.get(match_name("model", self.table)), self.models)
        if not isinstance(model, str) or model not in self.models:
            unknown = f"model = {show(model)} is unknown"
            problem = "the case has no model key" if model is None else unknown
            raise InputError(f"{problem}. {suggest(str(model), list(self.models), 'models')}")
        schema = self.models[model].schema.form_for(self.table)
        try:
            case = schema.model_validate(self.table, context={"folder": self.folder})
        except ValidationError as error:
            raise InputError(explain(error, schema)) from None
        case._origin.draft = self
        if to_run:
            self.models[model].require_runnable(case)
        return case


def read_settings(path: Path, schema: type[Settings]) -> Settings:
    """Read and check a TOML file other than a case, such as a cluster's profile."""
    try:
        return schema.model_validate(read_toml(path))
    except ValidationError as error:
        raise InputError(f"in {path}: {explain(error, schema)}") from None


def _schema_of(table: dict[str, Any], models: Mapping[str, Model]) -> type[Case]:
    """The Case class that reads this table. With no known model, that of the keys which all
    share."""
    named = [value for key, value in table.items() if match_name(key, ["model"]) == "model"]
    model = match_name(named[-1], models) if named else None
    schema = models[model].schema if isinstance(model, str) and model in models else Case
    return schema.form_for(table)

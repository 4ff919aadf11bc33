"""The base classes of every model's case, and the tables that all models share.

A case is a pydantic model whose fields are its TOML tables, each a `Section`. A field's type and
description are all that is needed to check a key, to word its error (`error_messages.py`) and to
list it in the manual (`reference.py`).
"""

import hashlib
import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple, Self, get_args, get_origin

from pydantic import BaseModel, ConfigDict, Field, PrivateAttr, model_validator

from hpc.case.values import Count, Flag, NonNegative, Positive
from hpc.errors import InputError
from hpc.inputs.arrays import GivenArray
from hpc.inputs.hdf5 import files_behind
from hpc.inputs.messages import match_name, show


def choices(annotation: Any) -> list[Any]:
    """The words that a key allows: every value of a `Literal` within its annotation."""
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return list(dict.fromkeys(choice for part in get_args(annotation) for choice in choices(part)))


class Section(BaseModel):
    """A table of a case. Keys and choices may be typed in any letter case."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)
    KEYS_AS_TYPED: ClassVar[bool] = False  # where users name keys, and A is not a

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """A rank that is sent a table has validated none, so the schema is still to be built.
        pydantic before 2.14 fails to do that for a table within a value of any type, as a map
        is."""
        self.model_rebuild()
        super().__setstate__(state)

    @model_validator(mode="before")
    @classmethod
    def _as_meant(cls, table: Any) -> Any:
        """Before pydantic sees a table: mend its letter case, drop any None, and `complete` it."""
        if not isinstance(table, dict):
            return table
        spelled: dict[str, Any] = {}
        for typed, value in table.items():
            if value is None:  # From Python, None asks for the default.
                continue
            key = typed if cls.KEYS_AS_TYPED else match_name(typed, cls.model_fields)
            if key in spelled:
                raise ValueError(f"{key} is given twice, once as {typed}. Remove one")
            known = cls.model_fields.get(key)
            spelled[key] = match_name(value, choices(known.annotation)) if known else value
        return cls.complete(spelled)

    @classmethod
    def complete(cls, table: dict[str, Any]) -> dict[str, Any]:
        """Add the defaults that depend on other keys."""
        return table


def optional_table() -> Any:
    """The default of a table that may be left out: every key at its own default."""
    return Field(default_factory=dict, validate_default=True)


def one_of_two_forms(
    table: dict[str, Any], usual: dict[str, Any], other: dict[str, Any]
) -> dict[str, Any]:
    """For a model whose [parameters] have two forms, such as scaled and dimensional: add the
    defaults of the form that the table's keys belong to. Refuses a mixture."""
    given = [[key for key in form if key in table] for form in (usual, other)]
    if all(given):
        first, second = (f"parameters.{keys[0]} = {show(table[keys[0]])}" for keys in given)
        raise ValueError(
            f"{first} and {second} belong to different forms. Use either {', '.join(usual)} or "
            f"{', '.join(other)}"
        )
    return (other if given[1] else usual) | table


def keys_of_choice(
    key: str, table: dict[str, Any], options: dict[str, dict[str, Any]]
) -> dict[str, Any]:
    """Add the defaults to a table in which one `key`, such as `initial.preset`, chooses which
    others apply. Refuses a key that belongs to another choice.

    `options` has each choice's keys with their defaults. The first choice is the default.
    """
    section, name = key.split(".")
    choice = table.get(name, next(iter(options)))
    if not isinstance(choice, str) or choice not in options:
        return table
    for other, value in table.items():
        if other not in options[choice] and any(other in keys for keys in options.values()):
            raise ValueError(
                f'{section}.{other} = {value} has no effect with {key} = "{choice}". Remove one'
            )
    return {name: choice} | options[choice] | table


class Start(Section):
    """An [initial] table: a `file`, or a `preset` with the keys that it uses."""

    # By preset: its keys, with their defaults. The first preset is the default.
    PRESETS: ClassVar[dict[str, dict[str, Any]]]

    @classmethod
    def complete(cls, table: dict[str, Any]) -> dict[str, Any]:
        if "file" not in table:
            return keys_of_choice("initial.preset", table, cls.PRESETS)
        for key, value in table.items():
            if key in cls.model_fields and key != "file":
                beside = "initial.file. Remove one"
                if isinstance(table["file"], dict):
                    beside = "a start from arrays. Give each species an array, or none"
                raise ValueError(f"initial.{key} = {value} has no effect with {beside}")
        return table


class Time(Section):
    end: NonNegative = Field(description="the time at which the run ends")
    stop_when_settled: Flag = Field(False, description="end as soon as the outcome is final")


class Output(Section):
    frame_every: Positive = Field(10.0, description="model time between frames")
    series_every: Positive = Field(1.0, description="model time between points of the series")
    checkpoint_minutes: NonNegative = Field(10.0, description="wall-clock time between checkpoints")


class Roughness(NamedTuple):
    """What is not smooth in a grid case's landscape and start. It limits how a convergence study
    may refine the grid."""

    has_cell_data: bool  # maps, a start file or noise
    has_jumps: bool  # formulas of x and y are discontinuous
    has_moved_jumps: bool  # inside a cell, where the grid takes them for jumps on a face


@dataclass
class Origin:
    """The draft that a case was made from. It has no part in whether two cases are equal."""

    draft: Any = field(default=None, compare=False)


class Choices(NamedTuple):
    """What herdsim has chosen for a run, where its case left it open. A run file keeps this."""

    keys: Sequence[str] = ()  # such as "domain.spacing"; their values are in the case
    abandoned: Sequence[Any] = ()  # an engine's notes on each earlier attempt, as JSON values


class Case(Section):
    """A validated case. Each model's subclass adds its tables."""

    # What a resume may change: none of it alters the states that a run passes through.
    ADJUSTABLE: ClassVar[tuple[str, ...]] = ("time.end", "time.stop_when_settled", "output.")
    # By (top table, name): the keys beside it that an override of this key removes.
    REPLACES: ClassVar[dict[tuple[str, str], tuple[str, ...]]] = {}
    # The keys that take a map, in lower case. * is any one name.
    MAP_KEYS: ClassVar[tuple[str, ...]] = ()
    # From Python, initial.NAME may be an array that an .npz file would hold under that name.
    START_ARRAYS: ClassVar[tuple[str, ...]] = ()

    model: str
    seed: Count = Field(1, description="chooses every random number")
    time: Time
    output: Output = optional_table()
    sweep: dict[str, Any] = Field(default_factory=dict, exclude=True, repr=False)
    _origin: Origin = PrivateAttr(default_factory=Origin)
    _choices: Choices = PrivateAttr(default_factory=Choices)

    def __repr__(self) -> str:
        lines = [f"<{self.model} case"]
        for name, value in (self.resolved() | {"sweep": flatten(self.sweep)}).items():
            if isinstance(value, dict) and value:
                keys = (f"{key} = {show(each)}" for key, each in flatten(value).items())
                lines.append(f"[{name}] {', '.join(keys)}")
            elif name != "model" and value != {}:
                lines.append(f"{name} = {show(value)}")
        return "\n  ".join(lines) + ">"

    __str__ = __repr__

    def model_copy(self, **changes: Any) -> Self:
        """A changed copy forgets the draft, which no longer describes it."""
        copied = super().model_copy(**changes)
        copied._origin = Origin()
        return copied

    @property
    def leaves_grid_open(self) -> bool:
        """Whether herdsim has yet to choose its spacing."""
        return False

    @property
    def choices(self) -> Choices:
        return self._choices

    def choosing(self, values: Mapping[str, Any], abandoned: Sequence[Any] = ()) -> Self:
        """A copy with these values for keys that were left open, each named as "table.key"."""
        tables: dict[str, Section] = {}
        for dotted, value in values.items():
            name, key = dotted.split(".")
            tables[name] = tables.get(name, getattr(self, name)).model_copy(update={key: value})
        chosen = self.model_copy(update=tables)
        chosen._choices = Choices(sorted({*self.choices.keys, *values}), list(abandoned))
        return chosen

    @classmethod
    def form_for(cls, table: dict[str, Any]) -> type["Case"]:
        """The class that reads this table, if one of its keys changes what the others are."""
        return cls

    @classmethod
    def drop_idle(
        cls, table: dict[str, Any], once_used: Collection[str], keys: Collection[str]
    ) -> None:
        """After overrides, remove from `table` the keys that only a replaced formula used, if the
        case would be refused for having them.

        `once_used` has the names in every formula that the case has had. `keys` are those that the
        overrides set, which stay.
        """

    def enlarged(self, factor: int) -> dict[str, Any]:
        """For weak scaling: the overrides that make a step this many times the work."""
        raise self.no_scaling_study()

    def steps_taken(self, info: dict[str, Any]) -> int:
        """How many steps a run of this case took, from what `herdsim info` says of it."""
        raise self.no_scaling_study()

    def roughness(self) -> Roughness:
        """Only a model on a grid has one, and so only that can have a convergence study."""
        raise InputError(f"the model {self.model} has no spacing and time step to refine.")

    def no_scaling_study(self) -> InputError:
        return InputError(f"the model {self.model} has no scaling study.")

    def input_files(self) -> dict[str, Path]:
        """The files that the case names, by key."""
        values = flatten(self.model_dump())
        return {key: value for key, value in values.items() if isinstance(value, Path)}

    def input_arrays(self) -> list[GivenArray]:
        """The arrays that were given from Python in place of files, each once."""
        values = flatten(self.model_dump()).values()
        return list(dict.fromkeys(value for value in values if isinstance(value, GivenArray)))

    def input_digests(self) -> dict[str, str]:
        """The SHA-256 of each input file, by key, so that a resume notices if one has changed. A
        file that cannot be read is left out, and reported when it is needed."""
        digests: dict[str, str] = {}
        for key, path in self._files_read():
            with path.open("rb") as file:
                digest = hashlib.file_digest(file, "sha256").hexdigest()
            digests[key] = digests.get(key, "") + digest
        return digests

    def require_apart(self, output: Path) -> None:
        """Refuse an output that would replace one of the case's own inputs."""
        for key, path in self._files_read() if os.path.isfile(output) else ():
            if path.samefile(output):
                raise InputError(
                    f"the output {output} is a file that {key} reads. Give the run another name."
                )

    def _files_read(self) -> Iterator[tuple[str, Path]]:
        for key, path in self.input_files().items():
            if os.path.isfile(path) and os.access(path, os.R_OK):
                files = [path]
                with suppress(OSError, ValueError):  # Only HDF5 has parts in other files.
                    files += files_behind(path)
                yield from ((key, each) for each in files)

    def resolved(self) -> dict[str, Any]:
        """Every key that applies, defaults included, as JSON values."""
        return self.model_dump(mode="json", exclude_none=True)

    def reloadable(self) -> dict[str, Any]:
        """As `resolved`, but with the arrays themselves in place of their names, for
        `load_case`."""
        arrays = {str(array): array for array in self.input_arrays()}

        def with_arrays(value: Any) -> Any:
            if isinstance(value, dict):
                return {key: with_arrays(each) for key, each in value.items()}
            return arrays.get(value, value) if isinstance(value, str) else value

        return dict(with_arrays(self.resolved()))


def flatten(table: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested tables as one table with dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        flat |= (
            flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
        )
    return flat

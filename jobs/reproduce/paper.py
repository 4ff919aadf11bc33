"""Describes a paper: its citation, and the experiments that are run to reproduce it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import hpc


@dataclass(frozen=True)
class Experiment:
    """An ordinary case or sweep, in the paper's cases/NAME.toml. `quick` has the overrides for the
    quick form, and `reduced` says in words what they leave out."""

    name: str
    summary_only: bool = False
    quick: Mapping[str, Any] = field(default_factory=dict)
    reduced: str = ""


@dataclass(frozen=True)
class Paper:
    name: str
    title: str
    citation: str
    experiments: tuple[Experiment, ...]

    @staticmethod
    def named(name: str) -> "Paper":
        """The `PAPER` of that subpackage."""
        return import_module(_package(name)).PAPER

    def module(self, part: str) -> ModuleType:
        """The paper's `claims` or `figures` module. They are slow to import, so only the rank that
        needs them does."""
        return import_module(f"{_package(self.name)}.{part}")

    def case_file(self, experiment: Experiment) -> Path:
        folder = Path(__file__).with_name(self.name.replace("-", "_"))
        return folder / "cases" / f"{experiment.name}.toml"

    def draft(self, experiment: Experiment, quick: bool) -> hpc.Draft:
        return hpc.read_draft(self.case_file(experiment), experiment.quick if quick else {})


def _package(name: str) -> str:
    return f"{__package__}.{name.replace('-', '_')}"

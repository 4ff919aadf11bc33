"""Reads a case of any registered model."""

import os

from hpc.case.draft import Draft, Overrides, Source
from hpc.case.reference import reference
from hpc.case.schema import Case
from hpc.errors import InputError
from hpc.inputs.messages import suggest
from hpc.models import MODELS
from hpc.storage.reader import case_stored_in


def load_case(source: Source, overrides: Overrides = (), *, to_run: bool = True) -> Case:
    """Read and check a case. Raises InputError, naming the key, if it cannot be run.

    `source` is a TOML file, a bundled case's name, the tables as a dictionary, a case, or a run
    whose case is wanted. `overrides` is `{"parameters.mu": 0.8}` or, as on the command line,
    `["parameters.mu=0.8"]`. A relative path in a file is relative to that file; one in an override,
    to the working directory. A case that is not `to_run`, but to analyse, may have any time step.
    """
    return read_draft(source, overrides).validated(to_run)


def read_draft(source: Source | Draft, overrides: Overrides = ()) -> Draft:
    """As `load_case`, but with the tables not yet checked."""
    if isinstance(source, str | os.PathLike):
        source = case_stored_in(source) or source
    return Draft.read(source, overrides, MODELS)


def case_reference(model: str | None) -> str:
    """The manual's table of keys, for one model or for all."""
    if model and model not in MODELS:
        raise InputError(f"no model is called {model}. {suggest(model, list(MODELS), 'models')}")
    return reference({name: MODELS[name].schema for name in ([model] if model else MODELS)})

"""Load a case and run it, alone or under MPI. Only the names in `__all__` are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hpc.errors import Diverged, HerdsimError, InputError, Paused

if TYPE_CHECKING:
    from hpc.case.loading import load_case
    from hpc.driver import RunResult, run

__all__ = ["Diverged", "HerdsimError", "InputError", "Paused", "RunResult", "load_case", "run"]

_HOMES = {"load_case": "hpc.case.loading", "run": "hpc.driver", "RunResult": "hpc.driver"}


def __getattr__(name: str) -> Any:
    """Import on first use, so that a command loads only the libraries that it needs."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)

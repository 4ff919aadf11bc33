"""Load a case and run or sweep it, alone or under MPI.

Only the names in `__all__` are public. The others here are all that `jobs` and `postprocess` may
use of this package.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hpc.errors import (
    IN_COMMAND,
    Diverged,
    HerdsimError,
    InputError,
    Paused,
    ReportingFailure,
    option,
    worded,
)

if TYPE_CHECKING:
    from hpc.case.bundled import bundled_cases, find_case
    from hpc.case.draft import Draft, read_settings
    from hpc.case.schema import Case, Section, flatten
    from hpc.case.values import Count
    from hpc.driver.pausing import PauseRequest, pausable_command
    from hpc.driver.progress import show_progress
    from hpc.driver.resuming import require_resumable
    from hpc.inputs.arguments import count, number, seconds
    from hpc.inputs.arrays import with_arrays_in
    from hpc.inputs.maps.rasters import gdal
    from hpc.inputs.messages import match_key, match_name, show, suggest
    from hpc.inputs.numbers import parse_number
    from hpc.inputs.table import read_table
    from hpc.models import check_inputs, workload
    from hpc.models.loading import case_reference, load_case, read_draft
    from hpc.models.running import RunResult, run
    from hpc.parallel.communicator import Communicator
    from hpc.parallel.launch import detect_launch, ranks_of, say_once, world_communicator
    from hpc.parallel.report import describe_mpi
    from hpc.storage.lock import OutputLock
    from hpc.storage.record import case_stored_in
    from hpc.storage.text_files import as_csv, replace_text
    from hpc.sweep.folder.journal import Journal
    from hpc.sweep.folder.sweep_folder import SweepFolder
    from hpc.sweep.points.bisection import UNFINISHED, borders_of
    from hpc.sweep.points.combinations import sweep_points, swept_values
    from hpc.sweep.points.ranges import BisectedRange
    from hpc.sweep.runner import SweepResult, run_sweep

__all__ = [
    "Case",
    "Diverged",
    "HerdsimError",
    "InputError",
    "Paused",
    "RunResult",
    "SweepResult",
    "bundled_cases",
    "load_case",
    "run",
    "run_sweep",
]

_NAMES_BY_MODULE = {
    "case.bundled": ("bundled_cases", "find_case"),
    "case.draft": ("Draft", "read_settings"),
    "case.schema": ("Case", "Section", "flatten"),
    "case.values": ("Count",),
    "driver.pausing": ("PauseRequest", "pausable_command"),
    "driver.progress": ("show_progress",),
    "driver.resuming": ("require_resumable",),
    "inputs.arguments": ("count", "number", "seconds"),
    "inputs.arrays": ("with_arrays_in",),
    "inputs.maps.rasters": ("gdal",),
    "inputs.messages": ("match_key", "match_name", "show", "suggest"),
    "inputs.numbers": ("parse_number",),
    "inputs.table": ("read_table",),
    "models": ("check_inputs", "workload"),
    "models.loading": ("case_reference", "load_case", "read_draft"),
    "models.running": ("RunResult", "run"),
    "parallel.communicator": ("Communicator",),
    "parallel.launch": ("detect_launch", "ranks_of", "say_once", "world_communicator"),
    "parallel.report": ("describe_mpi",),
    "storage.lock": ("OutputLock",),
    "storage.record": ("case_stored_in",),
    "storage.text_files": ("as_csv", "replace_text"),
    "sweep.bisection": ("UNFINISHED", "borders_of"),
    "sweep.folder": ("SweepFolder",),
    "sweep.journal": ("Journal",),
    "sweep.points": ("sweep_points", "swept_values"),
    "sweep.ranges": ("BisectedRange",),
    "sweep.runner": ("SweepResult", "run_sweep"),
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that a command loads only the libraries that it needs."""
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    """For a notebook's completion."""
    return __all__

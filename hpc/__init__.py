"""Load a case and run or sweep it, alone or under MPI.

Only the names in `__all__` are public. The others here are all that `jobs` and `postprocess` may
use of this package.

A command should load only the libraries that it needs, so the imports under `TYPE_CHECKING` are
not run at the start. `__getattr__` finds a name among them when it is first used.
"""

import ast
from functools import cache
from importlib import import_module
from pathlib import Path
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
    from hpc.driver.pausing import Interruptible, PauseRequest, pausable_command
    from hpc.driver.progress import show_progress
    from hpc.driver.resuming import require_resumable
    from hpc.inputs.arguments import count, number, seconds
    from hpc.inputs.maps.rasters import gdal
    from hpc.inputs.messages import match_key, match_name, show, suggest
    from hpc.inputs.numbers import parse_number
    from hpc.inputs.tables.table import read_table
    from hpc.models import check_inputs, completed, workload
    from hpc.models.grid.resolution.data_cells import on_cells_of_data
    from hpc.models.loading import case_reference, load_case, read_draft
    from hpc.models.running import RunResult, run
    from hpc.parallel.communicator import Communicator
    from hpc.parallel.launch import detect_launch, ranks_of, say_once, world_communicator
    from hpc.parallel.report import describe_mpi
    from hpc.storage.lock import OutputLock
    from hpc.storage.migrations import LOST_MASK
    from hpc.storage.reader import RunFileReader, case_stored_in
    from hpc.storage.text_files import as_csv, replace_text
    from hpc.sweep.folder.reader import StoredSweep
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


@cache
def _modules_by_name() -> dict[str, str]:
    """Where each name under `TYPE_CHECKING` comes from, read from this file's own source."""
    statements = ast.parse(Path(__file__).read_bytes()).body
    deferred = next(each for each in statements if isinstance(each, ast.If))
    imports = (line for line in deferred.body if isinstance(line, ast.ImportFrom))
    return {alias.name: str(line.module) for line in imports for alias in line.names}


def __getattr__(name: str) -> Any:
    if name not in _modules_by_name():
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_modules_by_name()[name]), name)


def __dir__() -> list[str]:
    """The public names, for a notebook's completion."""
    return __all__

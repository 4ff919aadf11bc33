"""What a case hands the engine."""

from collections.abc import Callable
from dataclasses import dataclass

from hpc.models.grid.detector import OutcomeDetector
from hpc.models.grid.landscape.landscape import Landscape
from hpc.parallel.arrays import Piece
from kernels.grid.discretise.scheme import Scheme

LEAVE_IT_OPEN = "Remove time.step and time.method, and herdsim chooses the steps."


@dataclass(frozen=True)
class System:
    names: tuple[str, ...]  # of the species
    landscape: Landscape
    scheme: Scheme
    fill_start: Callable[[dict[str, Piece]], None]  # writes this rank's piece of each species
    make_detector: Callable[[], OutcomeDetector]
    forced_until: float  # From this time on, no formula changes with t.
    is_preset: bool = False  # Its case has no [species] keys.


@dataclass(frozen=True)
class Failure:
    """Why a run cannot go on."""

    text: str
    blames_step: bool = True
    hopeless: bool = False  # No other step could help.

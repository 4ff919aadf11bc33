"""The list of all observers. To add one, add its class here."""

from hpc.models.grid.observers.checks.delay_history import DelayHistory
from hpc.models.grid.observers.checks.floor import FloorAccounts
from hpc.models.grid.observers.checks.forcing import ShortPulses
from hpc.models.grid.observers.checks.lost_traces import LostTraces
from hpc.models.grid.observers.checks.noisy_step import NoisyStep
from hpc.models.grid.observers.checks.resolution import Resolution
from hpc.models.grid.observers.checks.scales import SpeciesScales
from hpc.models.grid.observers.checks.stability import Stability
from hpc.models.grid.observers.checks.step_errors import StepErrors
from hpc.models.grid.observers.observer import Observer
from hpc.models.grid.observers.outcomes import Outcomes
from hpc.models.grid.observers.regime.regime import Regime
from hpc.models.grid.observers.sampler import Sampler
from hpc.models.grid.observers.series import Series, Totals

# Those that are due at one moment handle it in this order, and findings come in this order too. If
# two checks fail together, the earlier one names the cause.
OBSERVERS: list[type[Observer]] = [
    Series,
    Outcomes,
    Sampler,
    Regime,
    Totals,
    SpeciesScales,
    NoisyStep,
    FloorAccounts,
    Stability,
    LostTraces,
    ShortPulses,
    StepErrors,
    DelayHistory,
    Resolution,
]

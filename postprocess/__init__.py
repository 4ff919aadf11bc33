"""Read runs, draw them, and work out the theory. The names in `__all__` are public."""

from postprocess.convergence.api import converge, plot_convergence
from postprocess.errors import RunFileError, Unanswerable
from postprocess.habitat_fit import HabitatFit, fit_habitat
from postprocess.runs import Run, open_run
from postprocess.sweeps import Sweep, open_sweep
from postprocess.theory import analyze, plot_theory

__all__ = [
    "HabitatFit",
    "Run",
    "RunFileError",
    "Sweep",
    "Unanswerable",
    "analyze",
    "converge",
    "fit_habitat",
    "open_run",
    "open_sweep",
    "plot_convergence",
    "plot_theory",
]

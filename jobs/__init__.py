"""The command line, and the jobs that go beyond one run. The names in `__all__` are public."""

from jobs.reproduce.api import reproduce_papers
from jobs.scaling.api import study_scaling
from jobs.slurm.api import submit

__all__ = ["reproduce_papers", "study_scaling", "submit"]

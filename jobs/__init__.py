"""The command line, and the jobs that go beyond one run. The names in `__all__` are public."""

from jobs.reproduce.calling import reproduce_papers
from jobs.scaling.calling import study_scaling
from jobs.submitting import submit

__all__ = ["reproduce_papers", "study_scaling", "submit"]

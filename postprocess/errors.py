"""The errors of `postprocess`. Both are InputErrors, so a command that meets one exits with code
2."""

from hpc import InputError


class Unanswerable(InputError):
    """The question has no answer for this case or these data."""


class RunFileError(Unanswerable):
    """The file is not a run, or does not hold what was asked for."""

"""What postprocessing refuses."""


class RunFileError(ValueError):
    """The file is not a run, or does not hold what was asked for."""

"""Read run files and draw them. Only the names in `__all__` are public."""

from postprocess.errors import RunFileError
from postprocess.reading import Run, open_run

__all__ = ["Run", "RunFileError", "open_run"]

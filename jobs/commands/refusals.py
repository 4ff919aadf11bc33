"""How subcommands that postprocess refuse what they are given."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hpc.errors import InputError


@contextmanager
def as_bad_input() -> Iterator[None]:
    """What postprocessing refuses is the user's to correct, like a wrong key in a case."""
    from postprocess import Unanswerable

    try:
        yield
    except Unanswerable as error:
        raise InputError(str(error)) from None


def require_other_file(output: Path, run: Path) -> Path:
    if os.path.exists(output) and os.path.samefile(output, run):
        raise InputError(f"{output} would replace the run {run}. Choose another name with -o.")
    return output

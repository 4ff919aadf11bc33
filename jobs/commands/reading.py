"""How subcommands that postprocess report a refusal."""

from collections.abc import Iterator
from contextlib import contextmanager

from hpc.errors import InputError


@contextmanager
def as_bad_input() -> Iterator[None]:
    """What postprocessing refuses is the user's to correct, like a wrong key in a case."""
    from postprocess import Unanswerable

    try:
        yield
    except Unanswerable as error:
        raise InputError(str(error)) from None

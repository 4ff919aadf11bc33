"""Writes a figure, a movie or a table so that a failure leaves what was there before."""

import os
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from hpc import worded
from postprocess.errors import RunFileError


def require_suffix(output: Path, what: str, suffixes: Sequence[str], listed: int = 3) -> str:
    """The output's suffix in lower case. Refuses any but these, and names the first `listed` of
    them."""
    if (suffix := output.suffix.lower()) not in suffixes:
        raise RunFileError(
            f"cannot tell what kind of {what} {output} is. End it in "
            f"{' or '.join(suffixes[:listed])}."
        )
    return suffix


def require_other_file(output: str | os.PathLike[str], run: Path) -> Path:
    """The output as a path. Refuses one that is the run file itself."""
    path = Path(os.path.expanduser(output))
    if os.path.exists(path) and os.path.exists(run) and os.path.samefile(path, run):
        raise RunFileError(
            f"{path} would replace the run {run}. Choose another name{worded(' with -o', '')}."
        )
    return path


@contextmanager
def replacing(output: Path) -> Iterator[Path]:
    """Gives a temporary file to write, with the same suffix. It takes the output's name only if the
    block succeeds."""
    target = Path(os.path.realpath(os.path.expanduser(output)))
    temporary = target.with_name(f".{uuid.uuid4().hex}{output.suffix}")
    try:
        os.makedirs(target.parent, exist_ok=True)
        if target.exists() and not target.is_file():
            raise RunFileError(f"cannot write {output}: it is not a file.")
        temporary.touch()
        yield temporary
        os.replace(temporary, target)
    except OSError as error:
        reason = error.strerror or " ".join(str(error).split())[-300:]
        raise RunFileError(f"cannot write {output}: {reason}.") from None
    finally:
        with suppress(OSError):
            temporary.unlink()

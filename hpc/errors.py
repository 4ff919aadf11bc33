"""The ways a run can end early, each with its exit code, and helpers for wording their messages.

A HerdsimError must be raised on every rank, or some would wait for ever. `Communicator.on_root` and
`sharing_errors` arrange that.
"""

import os
from contextvars import ContextVar
from pathlib import Path

# Messages name flags to one who typed a command, and arguments to a program.
IN_COMMAND = ContextVar("in a command", default=False)


def worded(in_command: str, in_python: str) -> str:
    """The first text if the user typed a command, and the second if a program made a call."""
    return in_command if IN_COMMAND.get() else in_python


def option(name: str, value: object = None) -> str:
    """An option as the user would give it: `--ranks-per-run 2` in a command, `ranks_per_run=2` in
    Python. With the value True, it is a switch that is on."""
    flag = f"--{name.replace('_', '-')}"
    if value is None:
        return worded(flag, name)
    return worded(flag if value is True else f"{flag} {value}", f"{name}={value!r}")


def how_to_resume() -> str:
    return f"Continue with the same {worded('command', 'call')} and {option('resume', True)}."


class HerdsimError(Exception):
    """A failure whose message says all that the user needs."""

    exit_code = 1

    def __init__(self, message: str) -> None:
        # It quotes what users typed, which must not break the line or steer the terminal.
        super().__init__("".join(c if c.isprintable() else ascii(c)[1:-1] for c in message))


class InputError(HerdsimError, ValueError):
    """The case or the command cannot be run as given. Nothing has been written."""

    exit_code = 2


class Diverged(HerdsimError):
    """The solution blew up, and the run file ends with the last good state; or none was found."""

    exit_code = 3


class Paused(HerdsimError):
    """The run stopped at a checkpoint, and can be resumed."""

    exit_code = 75


class Interrupted(KeyboardInterrupt):
    """A signal abandons work that has nothing to save. Libraries let it pass as they do Ctrl-C, and
    `driver.pausing.Interruptible` turns it into Paused."""


class ReportingFailure:
    """Within it, an OSError becomes a HerdsimError which says that `path` cannot be written.
    `kinds` are further exceptions that mean the same, from libraries that raise their own."""

    def __init__(self, path: Path, *kinds: type[Exception]) -> None:
        self._path = path
        self._kinds: tuple[type[Exception], ...] = (OSError, *kinds)

    def __enter__(self) -> None:
        pass

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        if isinstance(error, self._kinds):
            code = getattr(error, "errno", None)
            reason = os.strerror(code) if code else " ".join(str(error).split())[:300]
            raise HerdsimError(
                f"cannot write {self._path}: {reason}. What it held is safe; once there is room or "
                f"the fault is mended, continue with {option('resume', True)}."
            ) from None

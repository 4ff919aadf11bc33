"""The `herdsim` command: its subcommands, and how a failure becomes a message and an exit code."""

import atexit
import gc
import logging
import os
import sys
from functools import partial
from typing import NoReturn

import click

import hpc
from hpc import HerdsimError, InputError, Paused
from jobs.commands.analyze import analyze
from jobs.commands.cases import cases
from jobs.commands.converge import converge
from jobs.commands.doctor import doctor
from jobs.commands.export import export
from jobs.commands.fit_habitat import fit_habitat
from jobs.commands.info import info
from jobs.commands.movie import movie
from jobs.commands.options import with_typed_paths
from jobs.commands.plot import plot
from jobs.commands.reproduce import reproduce
from jobs.commands.run import run
from jobs.commands.scaling import scaling
from jobs.commands.submit import submit
from jobs.commands.sweep import sweep


@click.group(
    commands=[
        with_typed_paths(command)
        for command in (
            *(run, sweep, converge, reproduce, submit, scaling),
            *(info, plot, movie, export, analyze, fit_habitat, cases, doctor),
        )
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="herdsim", prog_name="herdsim")
@click.pass_context
def herdsim(context: click.Context) -> None:
    """Simulate predators and grouped prey, alone or under mpiexec, mpirun or srun.

    \b
    Example:
      mpiexec -n 2 herdsim run herd-2d
      herdsim plot herd-2d.h5
    """
    context.call_on_close(partial(hpc.IN_COMMAND.reset, hpc.IN_COMMAND.set(True)))


def main() -> None:
    """The entry point. It tunes the process, which `obey` alone would leave as it is."""
    # Ranks are the parallelism. Idle BLAS threads would only compete with them, and start slowly.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Importing numba makes many objects and no garbage; collecting as usual slows the start.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    obey(sys.argv[1:])


def obey(arguments: list[str]) -> NoReturn:
    """Carry out a command line, and exit. A failure that herdsim foresaw prints one line, with no
    traceback."""
    handler, log = logging.StreamHandler(), logging.getLogger("herdsim")
    handler.setFormatter(logging.Formatter("herdsim: %(message)s"))
    log.addHandler(handler)
    try:
        sys.exit(herdsim.main(arguments, prog_name="herdsim", standalone_mode=False))
    except click.exceptions.NoArgsIsHelpError as error:
        _fail(error.format_message(), InputError.exit_code)
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "herdsim"
        _fail(f"error: {error.format_message()} See `{command} --help`.", InputError.exit_code)
    except click.Abort:
        _fail("interrupted.", HerdsimError.exit_code)
    except Paused as pause:
        _fail(str(pause), pause.exit_code)
    except HerdsimError as error:
        _fail(f"error: {error}", error.exit_code)
    finally:
        log.removeHandler(handler)


def _fail(message: str, exit_code: int) -> NoReturn:
    hpc.say_once(lambda: click.echo(message, err=True))
    sys.exit(exit_code)

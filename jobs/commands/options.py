"""Options that several subcommands share, as click's decorators, and the callbacks that parse
them."""

import json
import os
import re
from collections.abc import Callable
from math import inf, isnan
from pathlib import Path
from typing import Any

import click

import hpc

overrides = click.option(
    "--set",
    "overrides",
    multiple=True,
    metavar="KEY=VALUE",
    help="Override a key of the case, as in parameters.mu=0.8. May be repeated.",
)

as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON instead of text.")

overwrite = click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")


class Finite(click.FloatRange):
    """A range of floats. click's own lets "nan" through."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if isnan(number := super().convert(value, param, ctx)):
            self.fail("nan is not a number.", param, ctx)
        return number


class TypedPath(click.ParamType):
    """A path in which ~ means home, also in quotes and after "=", where a shell leaves it alone."""

    name = "path"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Path:
        text = os.fspath(value)
        if isinstance(param, click.Option):  # click takes -o=NAME for a name that begins with "=".
            text = text.removeprefix("=")
        return Path(os.path.expanduser(text))


def with_typed_paths(command: click.Command) -> click.Command:
    """Makes each parameter of `type=Path` a TypedPath, so that no command can forget to."""
    for parameter in command.params:
        if getattr(parameter.type, "func", None) is Path:
            parameter.type = TypedPath()
    return command


def output(metavar: str, help: str, default: str | None = None) -> Callable[..., Any]:
    return click.option("-o", "--output", type=Path, default=default, metavar=metavar, help=help)


def dpi(default: int) -> Callable[..., Any]:
    return click.option(
        "--dpi", type=Finite(20, 1200), default=default, help=f"Dots per inch. Default: {default}."
    )


def frame_range(command: Callable[..., Any]) -> Callable[..., Any]:
    """Adds --since, --until and --every."""
    every = click.IntRange(1, 10**12)
    for option in (
        click.option("--every", type=every, default=1, metavar="N", help="Take every N-th frame."),
        click.option("--until", type=float, default=inf, metavar="T", help="End at this time."),
        click.option("--since", type=float, default=-inf, metavar="T", help="Begin at this time."),
    ):
        command = option(command)
    return command


def named_ends(text: str, example: str) -> tuple[str, tuple[float, float] | None]:
    """The name and the two numbers of NAME=FROM:TO. Without "NAME=" the name is empty, and a name
    alone has None for its ends."""
    name, _, ends = text.rpartition("=") if "=" in text or ":" in text else (text, "", "")
    if "=" not in text and not ends:
        return name.strip(), None
    numbers = [hpc.parse_number(end) if "," not in end else None for end in ends.split(":")]
    if len(numbers) != 2 or numbers[0] is None or numbers[1] is None or numbers[0] == numbers[1]:
        raise click.BadParameter(f"{text!r} needs two different numbers, as in {example}.")
    return name.strip(), (numbers[0], numbers[1])


def _limits(
    _context: click.Context, _option: click.Parameter, texts: tuple[str, ...]
) -> dict[str, tuple[float, float]]:
    limits = {}
    for text in texts:
        field, ends = named_ends(text, "prey=0:1")
        if not ends or ends[0] > ends[1]:
            raise click.BadParameter(
                f"{text!r} needs the low value and then the high, as in prey=0:1."
            )
        limits[field] = ends
    return limits


limits = click.option(
    "--limits",
    multiple=True,
    metavar="[SPECIES=]LOW:HIGH",
    callback=_limits,
    help="Fix the scale of densities, which otherwise follows the data. May be repeated.",
)


def _colour_maps(
    _context: click.Context, _option: click.Parameter, texts: tuple[str, ...]
) -> dict[str, str]:
    return {
        name.strip(): colours.strip() for name, _, colours in (t.rpartition("=") for t in texts)
    }


cmap = click.option(
    "--cmap",
    multiple=True,
    metavar="[SPECIES=]NAME",
    callback=_colour_maps,
    help="A colour map of matplotlib's, such as cividis. May be repeated.",
)


def seconds(_context: click.Context, _option: click.Parameter, text: str | None) -> float | None:
    """A duration as SLURM writes it, HH:MM:SS or D-HH:MM:SS, in seconds."""
    if text is None:
        return None
    if not (match := re.fullmatch(r"(?:(\d{1,4})-)?(\d{1,5}):([0-5]?\d):([0-5]?\d)", text.strip())):
        raise click.BadParameter(f"{text!r} is not HH:MM:SS or D-HH:MM:SS, such as 11:50:00.")
    days, hours, minutes, seconds = (int(part or 0) for part in match.groups())
    return ((days * 24 + hours) * 60 + minutes) * 60 + seconds


walltime = click.option(
    "--walltime",
    metavar="HH:MM:SS",
    callback=seconds,
    help="After this long, save a checkpoint and exit with code 75.",
)

ranks_per_run = click.option(
    "--ranks-per-run",
    type=click.IntRange(min=1),
    default=1,
    metavar="K",
    help="Ranks that work on each run of a sweep. Default: 1.",
)

points = click.option(
    "--points",
    type=Path,
    metavar="TABLE",
    help="Make a run for each row of this table, whose columns are keys of the case.",
)


def with_points(overrides: tuple[str, ...], table: Path | None) -> tuple[str, ...]:
    """--points is short for a key of the case."""
    if not table:
        return overrides
    return (
        *overrides,
        f"sweep.points.file={json.dumps(str(table.absolute()), ensure_ascii=False)}",
    )


summary_only = click.option("--summary-only", is_flag=True, help="Keep no run files of a sweep.")

weak = click.option(
    "--weak", is_flag=True, help="In a scaling study, grow the case with the ranks."
)


def rank_counts(
    _context: click.Context, _option: click.Parameter, text: str | None
) -> list[int] | None:
    """A list such as 1,2,4, sorted."""
    if text is None:
        return None
    if not re.fullmatch(r"[1-9]\d{0,6}(\s*,\s*[1-9]\d{0,6})*", text.strip()):
        raise click.BadParameter(f"{text!r} is not a list of rank counts, such as 1,2,4.")
    return sorted(set(map(int, text.split(","))))

"""Options that several subcommands share."""

import re

import click

overrides = click.option(
    "--set",
    "overrides",
    multiple=True,
    metavar="KEY=VALUE",
    help="Override a key of the case, as in parameters.mu=0.8. May be repeated.",
)

as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON instead of text.")


def _seconds(_context: click.Context, _option: click.Parameter, text: str | None) -> float | None:
    if text is None:
        return None
    if not (match := re.fullmatch(r"(?:(\d{1,4})-)?(\d{1,5}):([0-5]?\d):([0-5]?\d)", text.strip())):
        raise click.BadParameter(f"{text!r} is not HH:MM:SS or D-HH:MM:SS, such as 11:50:00.")
    days, hours, minutes, seconds = (int(part or 0) for part in match.groups())
    return ((days * 24 + hours) * 60 + minutes) * 60 + seconds


walltime = click.option(
    "--walltime",
    metavar="HH:MM:SS",
    callback=_seconds,
    help="After this long, save a checkpoint and exit with code 75.",
)

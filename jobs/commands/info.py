"""`herdsim info`: prints the `info` of a run or a sweep, as a table or as JSON."""

import json
from pathlib import Path
from typing import Any

import click

from jobs.commands import options


@click.command()
@click.argument("path", type=Path, metavar="RUN.h5|DIR")
@options.as_json
def info(path: Path, as_json: bool) -> None:
    """Show a run's status, outcome, timings and case, or a sweep's progress.

    \b
    Example:
      herdsim info herd-2d.h5 --json
    """
    from postprocess import open_run, open_sweep

    if path.is_dir():
        facts = open_sweep(path).info
    else:
        with open_run(path) as run:
            facts = run.info
    click.echo(json.dumps(facts, indent=2) if as_json else _as_text(facts))


def _as_text(facts: dict[str, Any]) -> str:
    rows = {key.replace("_", " "): value for key, value in facts.items() if key != "case"}
    if "warnings" in facts:
        rows["warnings"] = " ".join(facts["warnings"])
    if "extinction_times" in facts:
        times = facts["extinction_times"].items()
        rows["extinction times"] = {name: t for name, t in times if t is not None} or None
    for number, border in enumerate(rows.pop("borders", ()), 1):
        rows[f"border {number}"] = {key: each for key, each in border.items() if each is not None}
    if "timing" in facts:
        rows["timing"] = {phase: f"{seconds:.2f} s" for phase, seconds in facts["timing"].items()}
    for key, value in facts.get("case", {}).items():
        if key != "model" and value != {}:
            rows[f"[{key}]" if isinstance(value, dict) else key] = value
    width = max(map(len, rows))
    return "\n".join(
        f"{label:{width}}  {one_line(value)}" for label, value in rows.items() if value is not None
    )


def one_line(value: Any) -> str:
    """Any JSON value as short text for a person, with floats rounded to eight digits."""
    if isinstance(value, dict):
        return ", ".join(f"{key} = {one_line(item)}" for key, item in value.items())
    if isinstance(value, list):
        return f"[{', '.join(map(one_line, value))}]"
    if isinstance(value, float):
        return f"{value:.8g}"
    return value if isinstance(value, str) and value.isprintable() else json.dumps(value)

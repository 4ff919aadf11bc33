"""`herdsim info`"""

import json
from pathlib import Path
from typing import Any

import click

from jobs.commands import options
from jobs.commands.reading import as_bad_input


@click.command()
@click.argument("path", type=Path, metavar="RUN.h5")
@options.as_json
def info(path: Path, as_json: bool) -> None:
    """Show a run's status, outcome, timings and case. The run may still be going.

    \b
    Example:
      herdsim info herd-2d.h5 --json
    """
    from postprocess import open_run

    with as_bad_input(), open_run(path) as run:
        click.echo(json.dumps(run.info, indent=2) if as_json else _as_text(run.info))


def _as_text(facts: dict[str, Any]) -> str:
    rows = {key.replace("_", " "): value for key, value in facts.items() if key != "case"}
    rows["timing"] = {phase: f"{seconds:.2f} s" for phase, seconds in facts["timing"].items()}
    for key, value in facts["case"].items():
        if key != "model":
            rows[f"[{key}]" if isinstance(value, dict) else key] = value
    width = max(map(len, rows))
    return "\n".join(
        f"{label:{width}}  {one_line(value)}" for label, value in rows.items() if value is not None
    )


def one_line(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} = {one_line(item)}" for key, item in value.items())
    if isinstance(value, list):
        return f"[{', '.join(map(one_line, value))}]"
    if isinstance(value, float):
        return f"{value:.8g}"
    return value if isinstance(value, str) and value.isprintable() else json.dumps(value)

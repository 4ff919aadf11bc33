"""`herdsim analyze`"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

import hpc
from jobs.commands import options
from jobs.commands.info import one_line


@click.command()
@click.argument("case")
@options.overrides
@options.as_json
@options.output("FIGURE", "Also draw the theory, as .png, .pdf or .svg.")
def analyze(case: str, overrides: tuple[str, ...], as_json: bool, output: Path | None) -> None:
    """Say what theory predicts for CASE, without simulating it.

    \b
    Example:
      herdsim analyze herd-patterns --set parameters.mu=0.56 -o theory.png
    """
    import postprocess

    resolved = hpc.load_case(case, overrides, to_run=False).resolved()
    theory = postprocess.analyze(resolved)
    if output:
        from postprocess.figures import plot_theory

        plot_theory(resolved, theory, output)
    click.echo(json.dumps(theory, indent=2) if as_json else "\n".join(_lines(theory)))


def _lines(facts: dict[str, Any], indent: str = "") -> Iterator[str]:
    width = max(map(len, facts), default=0)
    for key, value in facts.items():
        label = f"{indent}{key.replace('_', ' ')}"
        if isinstance(value, dict):
            yield label
            yield from _lines(value, f"{indent}  ")
        else:
            text = "none" if value is None else one_line(value)
            too_long = isinstance(value, list) and len(text) > 200
            shown = "(a curve: see --json or -o)" if too_long else text
            yield f"{label:{len(indent) + width}}  {shown}"

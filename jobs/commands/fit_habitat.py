"""`herdsim fit-habitat`"""

import json
import logging
from dataclasses import asdict
from pathlib import Path

import click

import hpc
from jobs.commands import options

_COLUMNS = ("boundary", "interior", "distance")


@click.command("fit-habitat")
@click.argument("path", type=Path, metavar="OBSERVATIONS.csv")
@options.as_json
def fit_habitat(path: Path, as_json: bool) -> None:
    """Estimate the habitat's q0 and alpha from pairs of densities.

    The table has columns boundary (the density at the hunted edge), interior (the density a little
    way inside, along the normal) and distance (how far inside).

    \b
    Example:
      herdsim fit-habitat transects.csv --json
    """
    import postprocess

    table = hpc.read_table(path, _COLUMNS, skip_incomplete=True)
    for warning in table.warnings():
        logging.getLogger("herdsim").warning("warning: %s", warning)
    columns = [table.numbers(name) for name in _COLUMNS]
    for name, values in zip(_COLUMNS, columns, strict=True):
        wrong = (values > 1e30) | (values <= 0 if name == "distance" else values < 0)
        if wrong.any():
            lowest = "above 0" if name == "distance" else "at least 0"
            raise table.refuse(int(wrong.argmax()), name, f"must be {lowest} and at most 1e30")
    fit = postprocess.fit_habitat(*columns)

    if as_json:
        click.echo(json.dumps(asdict(fit), indent=2))
    else:
        if fit.identifiable or (fit.q0 and fit.q0_error is None):
            click.echo(
                f"q0    = {_estimate(fit.q0, fit.q0_error)}\nalpha = "
                f"{_estimate(fit.alpha, fit.alpha_error)}"
            )
        click.echo(
            f"q0 (1 - alpha u^2) = {_estimate(fit.rate, fit.rate_error)} at u = "
            f"{fit.density:.4g}, from {fit.rows} rows"
        )
    if not fit.identifiable:
        click.echo(
            "herdsim: these data cannot tell q0 and alpha apart. Measure where the boundary "
            "density differs more, or more often.",
            err=True,
        )


def _estimate(value: float | None, error: float | None) -> str:
    return f"{value:.6g} " + ("(too few rows for an error)" if error is None else f"+- {error:.2g}")

"""`herdsim fit-habitat`: prints the estimates of `postprocess.fit_habitat`."""

import json
from dataclasses import asdict
from pathlib import Path

import click

from jobs.commands import options


@click.command("fit-habitat")
@click.argument("path", type=Path, metavar="TABLE")
@options.as_json
def fit_habitat(path: Path, as_json: bool) -> None:
    """Estimate the habitat's q0 and alpha from pairs of densities.

    The .csv or .xlsx has columns boundary (the density at the hunted edge), interior (the density a
    little way inside, along the normal) and distance (how far inside).

    \b
    Example:
      herdsim fit-habitat transects.csv --json
    """
    import postprocess

    fit = postprocess.fit_habitat(path)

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

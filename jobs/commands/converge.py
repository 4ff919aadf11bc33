"""`herdsim converge`: runs `postprocess.converge`, prints its errors as a table, and draws them."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

import hpc
from jobs.commands import options


@click.command()
@click.argument("case")
@click.option(
    "--target",
    type=options.Finite(1e-10, 0.5),
    metavar="ERROR",
    help="Also find the cheapest keys that reach this relative error, such as 1e-3.",
)
@options.overrides
@options.as_json
@options.output("FIGURE", "Default: the case's name and -convergence.png.")
def converge(
    case: str, target: float | None, overrides: tuple[str, ...], as_json: bool, output: Path | None
) -> None:
    """Say how wrong a grid CASE is, by repeating it on finer grids and with finer steps.

    \b
    Example:
      mpiexec -n 2 herdsim converge allee-invasion --target 1e-3
    """
    import postprocess

    figure = output or Path(f"{Path(case).stem}-convergence.png")
    with hpc.world_communicator() as comm:
        checked = comm.on_root(lambda: _checked(case, overrides, figure))
        facts = postprocess.converge(checked, target, comm, scratch=figure.parent, progress=True)
    if comm.is_root:
        click.echo(json.dumps(facts, indent=2) if as_json else "\n".join(_lines(facts, figure)))
        postprocess.plot_convergence(facts, figure)


def _checked(case: str, overrides: tuple[str, ...], figure: Path) -> "hpc.Case":
    """The case. A wrong name for the figure is refused now, and not after all the runs."""
    from postprocess.figures import require_figure_name

    require_figure_name(figure)
    return hpc.load_case(case, overrides)


def _lines(facts: dict[str, Any], figure: Path) -> Iterator[str]:
    rows = {f"last frame of {name}": each for name, each in facts["fields"].items()}
    rows |= {f"late mean of {name}": each for name, each in facts["series"].items()}
    width = max(map(len, rows))
    yield f"{'relative error':{width}}  from spacing  from steps"
    for label, each in rows.items():
        yield f"{label:{width}}  {each['space_error']:12.1e}  {each['time_error']:10.1e}"
    yield from facts["caveats"]
    outcomes = ", ".join(dict.fromkeys(run["outcome"] for run in facts["runs"]))
    verdict = "holds" if facts["outcome_holds"] else f"does not hold: finer runs give {outcomes}"
    if outcomes != "undecided":
        yield f"The outcome, {facts['outcome']}, {verdict}."
    if times := [run["settling_time"] for run in facts["runs"] if run["settling_time"] is not None]:
        yield f"Settling times are from {min(times):.6g} to {max(times):.6g}."
    if facts.get("suggested"):
        error = facts["suggested_error"]
        basis = f"which gave {error:.1e}" if error is not None else "by extrapolation, and untested"
        yield f"For an error of {facts['target']:g}, use this, {basis}:"
        yield "  " + " ".join(f"--set {k}={v:.12g}" for k, v in facts["suggested"].items())
    elif "target" in facts:
        yield f"No order converges, so no keys are known to reach {facts['target']:g}."
    yield f"Figure: {figure}"

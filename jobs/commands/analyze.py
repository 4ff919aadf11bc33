"""`herdsim analyze`: prints the dictionary that `postprocess.analyze` returns, as text or as
JSON."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

import hpc
from jobs.commands import options
from jobs.commands.info import one_line

# The facts on thresholds, which have a layout of their own.
_OF_THRESHOLDS = ("varied", "thresholds", "branches", "curves", "threshold_notes")
_DETAILS = ("wavenumber", "angle", "frequency", "grows", "direction", "mode")  # of a threshold
_WORDS_FOR_NONE = {"wavenumber": "infinite", "direction": "unknown"}

Vary = dict[str, tuple[float, float] | None]


def _vary(_context: click.Context, _option: click.Parameter, texts: tuple[str, ...]) -> Vary:
    vary = dict(options.named_ends(text, "parameters.K=0.2:5") for text in texts)
    if "" in vary or len(vary) < len(texts):
        raise click.BadParameter("each needs a key of its own, as in parameters.K=0.2:5.")
    return vary


@click.command()
@click.argument("case")
@options.overrides
@click.option(
    "--vary",
    multiple=True,
    metavar="KEY=FROM:TO",
    callback=_vary,
    help="Find the thresholds along this range; with a second, their curves in the plane. "
    "Default: from the case's [sweep] table.",
)
@options.as_json
@options.output("FIGURE", "Also draw the theory, as .png, .pdf or .svg.")
def analyze(
    case: str, overrides: tuple[str, ...], vary: Vary, as_json: bool, output: Path | None
) -> None:
    """Say what theory predicts for CASE, without simulating it.

    \b
    Example:
      herdsim analyze herd-patterns --set parameters.mu=0.56 -o theory.png
      herdsim analyze keller-segel --vary parameters.c=1:6 -o thresholds.png
    """
    import postprocess
    from postprocess.theory.cases import keys_and_swept

    if output:
        from postprocess.figures import require_figure_name

        require_figure_name(output)
    draft = hpc.read_draft(case, overrides)
    theory = postprocess.analyze(draft, vary)
    if output:
        postprocess.plot_theory(draft, theory, output)
    if as_json:
        click.echo(json.dumps(theory, indent=2))
    else:
        click.echo("\n".join(_lines({k: v for k, v in theory.items() if k not in _OF_THRESHOLDS})))
        if "varied" in theory:
            click.echo("\n".join(_threshold_lines(theory, hpc.flatten(keys_and_swept(draft)[0]))))


def _threshold_lines(theory: dict[str, Any], case: dict[str, Any]) -> Iterator[str]:
    """The thresholds along the first varied key and, with a second, their curves in the plane.
    `case` has dotted keys."""
    (key, (low, high)), *second = theory["varied"].items()
    held = "".join(f", at {other} = {one_line(case.get(other))}" for other, _ in second)
    yield f"\nthresholds along {key} from {low:g} to {high:g}{held}"
    for each in theory["thresholds"]:
        remark = "" if each["changes_stability"] else " (an equilibrium that is unstable already)"
        yield f"  {each['kind']:13}  {each['value']:.8g}{remark}"
        yield f"    at {one_line(each['equilibrium'])}"
        details = {name: each[name] for name in _DETAILS if name in each}
        details |= {
            name: word for name, word in _WORDS_FOR_NONE.items() if details.get(name, 0) is None
        }
        if details:
            yield f"    {one_line(details)}"
        if "modes" in each:
            modes = (f"{one_line(mode['mode'])} at {mode['value']:.8g}" for mode in each["modes"])
            yield f"    modes of this domain: {', '.join(modes) or 'none in this range'}"
    if not theory["thresholds"]:
        yield "  none"
    for other, (first, last) in second:
        yield f"\ncurves in the plane with {other} from {first:g} to {last:g}: see --json or -o"
        for curve in theory["curves"]:
            ends = (f"({a:.5g}, {b:.5g})" for a, b in (curve["values"][0], curve["values"][-1]))
            yield f"  {curve['kind']:13}  {' to '.join(ends)}"
    yield from (f"note: {text}" for text in theory["threshold_notes"])


def _with_waves(equilibrium: dict[str, Any]) -> str:
    """The stability of an equilibrium that has a band of growing wavenumbers (a Turing
    instability). The domain may be too small to hold any of them."""
    stability, rate = (
        equilibrium["stability"],
        equilibrium.get("fastest_mode", {}).get("growth_rate"),
    )
    if stability not in ("stable", "marginal"):
        return stability
    if rate is None:
        return f"{stability}, but unstable to waves on an endless domain"
    return f"{stability}, but unstable to waves" if rate > 0 else f"{stability} in this domain"


def _lines(facts: dict[str, Any], indent: str = "") -> Iterator[str]:
    """Nested facts as an indented table. A list too long to read is only mentioned."""
    width = max(map(len, facts), default=0)
    if (facts.get("dispersion") or {}).get("turing_band"):
        facts = facts | {"stability": _with_waves(facts)}
    for key, value in facts.items():
        label = f"{indent}{key.replace('_', ' ')}"
        if isinstance(value, dict):
            yield label
            yield from _lines(value, f"{indent}  ")
        else:
            text = "none" if value is None else one_line(value)
            too_long = isinstance(value, list) and len(text) > 200
            shown = "(too long to show: see --json)" if too_long else text
            yield f"{label:{len(indent) + width}}  {shown}"

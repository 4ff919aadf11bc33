"""The claims of Venturino and Petrovskii (2013), beside our results. The values of their tables are
in `published.py`.

Outcomes have the paper's names: BCC for prey alone, CSS for steady coexistence, CPP for lasting
patterns, EXT for extinction, and EXTAP for extinction after patterns.
"""

from collections.abc import Iterator

import numpy as np

from jobs.reproduce.claims import Claim, exact, trend, verdict
from jobs.reproduce.herd import published
from jobs.reproduce.results import Results, Row
from kernels.grid.discretise.herd import Herd
from postprocess import Run
from postprocess.measures.estimates import zero_crossing
from postprocess.theory.herd import dispersion, extinction_time_bound, mu_star

METHOD = (
    "The paper read its times off plots, and its own readings of one and the same front differ by "
    "up to a tenth (110 and 120 in Tables 2 and 5). So a time may differ by a tenth, plus half the "
    "unit that it is rounded to. Ours is the first time at which both fields are uniform to 0.001, "
    "or prey are gone. The paper gives no starting densities; we take 1 and 1. "
    "We read Table 6 as the model without space, from the start's mean density of 1/2."
)
_READING = 0.1  # the relative error of a time that was read off a plot
# The published times that the paper's own tables speak against.
_SUSPECT_TIMES = {
    120: "A coarse reading: the paper has 110 for the same front elsewhere.",
    2300: "Probably a misprint: it is out of line with the rest of its row and column.",
}
_SENSITIVE = "The collapse is chaotic: its time and place change with the start and with rounding."


def claims(results: Results) -> Iterator[Claim]:
    yield from _without_space(results)
    yield from _figures(results)
    yield from _tables(results)


def _without_space(results: Results) -> Iterator[Claim]:
    """Claims on the model without diffusion: its theorem on extinction, and its bifurcations."""
    in_time = []
    for _, run in results.runs("fig-1"):
        series, herd = run.series, Herd.from_keys(run.case["parameters"])
        bound = extinction_time_bound(herd, series["prey"][0], series["predator"][0])
        in_time.append(np.isfinite(bound) and (series["prey"][series["time"] <= bound] == 0).any())
    claim = "Fig. 1, Theorem 1: share of starts above the curve whose prey are gone by Eq. (16)"
    yield Claim(claim, 1, np.mean(in_time), detail=f"There are {len(in_time)} starts.")
    mortalities = np.linspace(0.55, 0.61, 7)
    growth = [dispersion(Herd.scaled(0.5, 1, mu), 0.0) for mu in mortalities]
    yield Claim("Eq. (21): μ at the Hopf point", 0.58, zero_crossing(mortalities, growth), 0.01)
    yield Claim(
        "Section 2.2: μ where the limit cycle vanishes", 0.55, mu_star(1, 0.5) or np.nan, 0.01
    )


def _figures(results: Results) -> Iterator[Claim]:
    prey, predators = (results.run("fig-5").frame(name, 0) > 0 for name in ("prey", "predator"))
    yield Claim(
        "Fig. 3: share of the line with both species", 0.01, np.mean(prey & predators), 0.005
    )
    for name, where, outcome in (
        ("fig-4", "Fig. 4", "BCC"),
        ("fig-5", "Fig. 5", "CPP"),
        ("fig-6", "Fig. 6", "EXT"),
        ("fig-7", "Figs. 7 and 8", "EXTAP"),
        ("fast-predators", "Section 3, θ = 115.3 and D = 3.5", "CPP"),
        ("fig-9", "Fig. 9", "CPP"),
        ("fig-10", "Fig. 10", "CPP"),
    ):
        yield Claim(f"{where}: outcome", outcome, str(results.run(name).outcome))
    collapse = results.run("fig-7")
    claim = "Fig. 8: time of extinction, between 1360 and 1500"
    yield Claim(claim, 1430, collapse.settling_time or np.nan, 70, reason=_SENSITIVE)
    last = collapse.frame("prey", last_frame_with_prey(collapse))
    claim = "Fig. 8: the last prey are in the left half"
    on_the_left = last[: len(last) // 2].sum() > last.sum() / 2
    yield Claim(claim, "yes", verdict(on_the_left), reason=_SENSITIVE)
    totals = [results.run(name).series["prey"] for name in ("fig-9", "fig-10")]
    swings = [late.std() / late.mean() for late in (each[len(each) // 2 :] for each in totals)]
    claim = "Figs. 9 and 10: relative swing of the total prey, from L = 1000 to 3000"
    yield trend(claim, "falls", exact(swings))


def last_frame_with_prey(run: Run) -> int:
    return max(index for index in range(len(run.times)) if run.frame("prey", index).any())


def _tables(results: Results) -> Iterator[Claim]:
    rows = {(row["D"], row["mu"], row["theta"]): row for row in results.rows("table-1")}
    for (D, mu), outcomes in published.OUTCOMES.items():
        for theta, outcome in zip(published.THETAS, outcomes, strict=True):
            cell = "Table 1", f"D = {D}, μ = {mu}", f"θ = {theta}"
            yield Claim(_named(cell, "outcome"), outcome, rows[D, mu, theta]["outcome"], cell=cell)
    for (D, mu), times in published.SETTLING.items():
        for theta, time in zip(published.THETAS, times, strict=True):
            yield _settling("Table 2", f"D = {D}, μ = {mu}", time, rows[D, mu, theta])
    longer = {(r["mu"], r["D"], r["size"][0], r["theta"]): r for r in results.rows("table-3")}
    for (number, mu), table in published.ON_LONGER_LINES.items():
        for (D, length), times in table.items():
            for theta, time in zip(published.THETAS, times, strict=True):
                if row := longer.get((mu, D, length, theta)):
                    yield _settling(f"Table {number}", f"D = {D}, L = {length}", time, row)
    for theta, (alone, unit) in zip(published.THETAS, published.WITHOUT_PREDATORS, strict=True):
        series = results.run("table-6", theta=theta).series
        cell = "Table 6", "no predators", f"θ = {theta}"
        found = series["time"][series["prey"] > 1 - 1e-3].min(initial=np.inf)
        yield Claim(
            _named(cell, "settling time"), alone, found, _READING * alone + unit / 2, cell=cell
        )


def _settling(table: str, label: str, time: int, row: Row) -> Claim:
    """The claim for one entry of a table of settling times. `time` is the published one."""
    cell, found = (table, label, f"θ = {row['theta']}"), row["settling_time"] or np.nan
    reason = _SUSPECT_TIMES.get(time, "")
    if row["outcome"] == "EXT" and found < time:
        reason = (
            "We time the loss of the last prey. The paper read the totals, in which predators "
            "linger, and its delay at small θ may come from starting densities that it omits."
        )
    tolerance = _READING * time + 5
    return Claim(_named(cell, "settling time"), time, found, tolerance, reason=reason, cell=cell)


def _named(cell: tuple[str, str, str], what: str) -> str:
    return f"{cell[0]}: {what} at {cell[1]}, {cell[2]}"

"""The claims of Cazaubiel, Lütz and Arenzon (2017), beside our results.

x and y are the shares of predators and of prey that form groups. A site's state, or a phase, is
named by its xy: in 10, the predators group and the prey do not.
"""

from collections import Counter
from collections.abc import Iterator
from itertools import combinations, groupby
from math import hypot
from typing import NamedTuple

import numpy as np

import hpc
from jobs.reproduce.claims import STANDARD_ERRORS, Claim, measured, trend, verdict
from jobs.reproduce.results import Results, Row, grouped
from postprocess import analyze
from postprocess.measures import Estimate, growth_rate, mean, threshold
from postprocess.measures.estimates import slope, stationary_point
from postprocess.theory.lattice_game import game_of, replicator_orbit

METHOD = (
    "A value that the paper calls approximate has a precision of one unit in its last digit, and "
    "an exponent read from its inset one of 0.05. Standard errors are over seeds. The paper does "
    "not say how long it ran; a lattice coexists if both species still have both strategies at "
    "our end."
)
STATES = ("00", "01", "10", "11")
_CRITICAL_BETA = 2 / 3
_NEAR = 0.2  # the paper's epsilon
# Fig. 8b: winner, loser, and the state through which it invades.
_ARROWS = (
    ("00", "10", None),
    ("10", "11", None),
    ("11", "01", None),
    ("01", "00", None),
    ("00", "11", "10"),
    ("10", "01", "11"),
)


class Invasion(NamedTuple):
    winner: str
    loser: str
    gain: Estimate  # in the winner's share of the lattice, less the loser's
    through: str | None


def claims(results: Results) -> Iterator[Claim]:
    yield from _mean_field()
    yield from _time_series(results)
    yield from _final_states(results)
    yield from _domains(results)


def mean_field_case(alpha: float, beta: float) -> dict:
    return hpc.load_case(
        {"model": "lattice-game", "parameters": {"alpha": alpha, "beta": beta}}
    ).resolved()


def _mean_field() -> Iterator[Claim]:
    """Claims on the replicator equations, which need no runs."""
    for alpha, beta, phase in (
        (0.2, 0.5, "11"),
        (0.5, 0.8, "01"),
        (0.8, 0.2, "10"),
        (0.8, 0.5, "coexistence"),
    ):
        found = analyze(mean_field_case(alpha, beta))["phase"]
        yield Claim(f"Fig. 1: mean-field phase at α = {alpha}, β = {beta}", phase, found)
    case, times = mean_field_case(0.2, 0.5), np.linspace(0, 200, 50)
    facts = analyze(case)
    x = replicator_orbit(game_of(case), (1 - 1e-3, 1), times)[0]
    # The orbit's time is in Monte Carlo steps, which is the replicator's times the largest payoff.
    found = -1 / growth_rate(times, 1 - x) / np.max(facts["predator_payoffs"])
    yield Claim(
        "Section 2.1: relaxation time 1/α₂₁ in phase 11, at α = 0.2, β = 0.5",
        1 / facts["coefficients"]["alpha21"],
        found,
        0.01 * abs(1 / facts["coefficients"]["alpha21"]),
        reason="A slip of sign: α₂₁ is negative in this phase, and the time is 1/|α₂₁|.",
    )


def relaxation_times(results: Results) -> dict[int, dict[int, list[tuple[float, float]]]]:
    """By side of the transition and seed: (distance from it, the time from which x stays near)."""
    found = []
    for row, run in results.runs("relaxation"):
        side = 1 if row["beta"] > _CRITICAL_BETA else -1
        far = abs(run.series["predator"] - (side < 0)) >= _NEAR
        time = run.series["time"][min(np.flatnonzero(far)[-1] + 1, len(far) - 1)]
        found.append((side, (row["seed"], (abs(row["beta"] - _CRITICAL_BETA), time))))
    return {side: grouped(seeds) for side, seeds in grouped(found).items()}


def _time_series(results: Results) -> Iterator[Claim]:
    """Figs. 2 and 3: the approach to the final state, which slows down near beta = 2/3."""
    for name, beta, phase in (
        ("fig-2", 0.664, "11"),
        ("fig-2", 0.669, "01"),
        ("fig-3", 0.3, "10"),
        ("fig-3", 0.5, "coexistence"),
        ("fig-3", 0.7, "01"),
    ):
        claim = f"Fig. {name[-1]}: final state at β = {beta}"
        yield Claim(claim, phase, results.rows(name, beta=beta)[0]["fate"])
    x = results.run("fig-2", beta=0.6).series["predator"]
    yield Claim("Fig. 2: x falls before it rises, at β = 0.6", "yes", verdict(x.min() < 0.9 * x[0]))
    plateau = mean([row["final_predator"] for row in results.rows("plateau")])
    yield measured("Fig. 2: the plateau of x at β = 2/3", 0.26, 0.01, plateau)
    levels = {}
    for side, seeds in relaxation_times(results).items():
        logs = [np.log10(pairs).T for pairs in seeds.values()]
        exponent = mean([-slope(*pair).value for pair in logs])
        claim = (
            f"Fig. 2: exponent of the relaxation time, for β {'above' if side > 0 else 'below'} 2/3"
        )
        reason = "The first, fast approach to the plateau adds a constant to the shorter times."
        yield measured(claim, 1, 0.05, exponent, reason)
        levels[side] = mean([pair.sum(axis=0).mean() for pair in logs])
    ratio = Estimate(levels[-1].value - levels[1].value, hypot(levels[-1].error, levels[1].error))
    yield measured("Fig. 2: orders of magnitude between the two sides' times", 1, 0.5, ratio)


def _final_states(results: Results) -> Iterator[Claim]:
    """Figs. 4 to 6: the phases of the lattice, and how they depend on its size."""
    rows = results.rows("onset")
    onset = threshold([row["alpha"] for row in rows], [_coexists(row) for row in rows])
    yield measured("Fig. 4: α at which coexistence begins", 0.45, 0.01, onset)
    curves = grouped((r["seed"], (r["alpha"], r["prey_mean"])) for r in results.rows("minimum"))
    lowest = mean([stationary_point(*np.transpose(curve)) for curve in curves.values()])
    reason = (
        "The minimum is shallow, and on small lattices it is cut short by absorption into y = 1. "
        "The paper also leaves details of its rule open, such as the largest payoff."
    )
    yield measured("Fig. 4: α at which y is lowest", 0.59, 0.01, lowest, reason)
    by_size = grouped((row["size"][0], row) for row in results.rows("fig-4", alpha=0.5))
    small, large = (
        mean([row["predator_mean"] for row in rows]) for rows in list(by_size.values())[-2:]
    )
    gap = Estimate(large.value - small.value, hypot(small.error, large.error))
    yield measured("Fig. 4: change of x between the two largest L, at α = 0.5", 0, 0.01, gap)
    for name, key in (("fig-4", "alpha"), ("fig-5", "beta")):
        rows = results.rows(name)
        step = np.diff(np.unique([row[key] for row in rows])).mean()
        counts = grouped(((row["size"][0], row["seed"]), _coexists(row)) for row in rows)
        widths = grouped((size, step * sum(each)) for (size, _), each in counts.items())
        sizes = ", ".join(map(str, widths))
        claim = f"Fig. {name[-1]}: width of the range of coexistence, over L = {sizes}"
        yield trend(claim, "rises", [mean(each) for each in widths.values()])
    rows = [row for row in results.rows("fig-5", size=[100, 100]) if row["beta"] < _CRITICAL_BETA]
    usual = most_common(rows, "beta").values()
    yield Claim(
        "Fig. 5: the usual final states at L = 100, as β rises to 2/3",
        "10, 00, 01, coexistence, 11",
        ", ".join(name for name, _ in groupby(usual)),
        reason="The small phases are a matter of chance and of run length at this size.",
    )
    phases = most_common(results.rows("fig-6"), "alpha", "beta")
    inside = {name for (alpha, beta), name in phases.items() if alpha > 0.5 and 1 < 3 * beta < 2}
    claim = "Fig. 6: phases within the mean field's region of coexistence"
    yield Claim(claim, "00, 01, 10, 11, coexistence", ", ".join(sorted(inside)))
    below = any(name == "coexistence" for (alpha, _), name in phases.items() if alpha < 0.5)
    yield Claim("Fig. 6: coexistence reaches below α = 1/2", "yes", verdict(below))


def most_common(rows: list[Row], *keys: str) -> dict[tuple[float, ...], str]:
    """The outcome of most seeds, for each value of the keys."""
    groups = grouped((tuple(row[key] for key in keys), row["fate"]) for row in rows)
    return {place: Counter(names).most_common(1)[0][0] for place, names in groups.items()}


def _coexists(row: Row) -> bool:
    return bool(row["fate"] == "coexistence")


def invasions(results: Results) -> list[Invasion]:
    """Each state is put inside the other in turn, so that a disc's curvature favours neither."""
    changes = grouped(
        (
            tuple(sorted((row["inside"], row["outside"]))),
            [np.diff(run.series[f"state_{state}"][[0, -1]])[0] for state in STATES],
        )
        for row, run in results.runs("fig-8")
    )
    found = []
    for pair in combinations(STATES, 2):
        change = dict(zip(STATES, np.transpose(changes[pair]), strict=True))
        loser, winner = sorted(pair, key=lambda state: change[state].mean())
        third = max(set(STATES) - set(pair), key=lambda state: change[state].mean())
        gain = mean(change[winner] - change[loser])
        found.append(Invasion(winner, loser, gain, third if change[third].any() else None))
    return found


def _domains(results: Results) -> Iterator[Claim]:
    """Figs. 7 and 8: the four states' domains, and which invades which."""
    for state in ("00", "01"):
        shares = [run.series[f"state_{state}"] for _, run in results.runs("fig-7")]
        stretches = (np.array_split(each[len(each) // 2 :], 8) for each in shares)
        later = [mean([part.mean() for part in parts]) for parts in stretches]
        yield trend(f"Fig. 7: share of {state}, over α = 0.6, 0.7, 0.8", "rises", later)
    arrows = {frozenset(arrow[:2]): arrow for arrow in invasions(results)}
    for winner, loser, through in _ARROWS:
        found = arrows[frozenset((winner, loser))]
        clear = found.gain.value > STANDARD_ERRORS * found.gain.error
        yield Claim(
            f"Fig. 8: who invades, of {winner} and {loser}",
            _in_words(winner, loser, through),
            _in_words(found.winner, found.loser, found.through) if clear else "neither",
            detail=f"It gains {found.gain.value:.3f} ± {found.gain.error:.3f} of the lattice.",
        )


def _in_words(winner: str, loser: str, through: str | None) -> str:
    return f"{winner} invades {loser}" + (f" through {through}" if through else "")

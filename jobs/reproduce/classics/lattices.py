"""Classic results of lattice models."""

from collections.abc import Iterator

import numpy as np

from jobs.reproduce.claims import Claim, asymptotic_law, measured
from jobs.reproduce.results import Results
from postprocess.measures import Estimate, critical_point, mean, threshold

# By cost: the share of cooperators, from the authors' data in evoludolab/IBS-MSPD.
COOPERATORS = {0.005: 0.513, 0.01: 0.403, 0.015: 0.294, 0.02: 0.163}
_NO_ERROR_GIVEN = "The published share has no error. A plain serial program gives 0.316 too."


def claims(results: Results) -> Iterator[Claim]:
    birth, decay = critical_point(results.sweep("contact-ring"), "occupied")
    claim = "Jensen and Dickman (1993): the contact process's critical birth rate on a ring"
    yield measured(claim, 3.29785, 0.00008, birth)
    yield asymptotic_law("Jensen (1999): the exponent of the decay at that rate", 0.159464, decay)
    decay = critical_point(results.sweep("contact-plane"), "occupied").exponent
    yield asymptotic_law("Voigt and Ziff (1997): the same exponent on a plane", 0.451, decay)

    share = mean([row["cooperator_mean"] for row in results.rows("nowak-may")])
    claim = "Nowak and May (1992): the share of cooperators"
    yield measured(claim, 0.318, 0.001, share, _NO_ERROR_GIVEN)
    for cost, published in COOPERATORS.items():
        claim = f"Hauert and Szabó (2024): the share of cooperators at a cost of {cost}"
        yield measured(claim, published, 0.001, cooperators(results, cost))

    claim = "Reichenbach, Mobilia and Frey (2007): the mobility that ends diversity, times 10⁴"
    yield measured(claim, 4.5, 0.5, threshold(*zip(*losses(results), strict=True)))
    growth = []
    for _, run in results.runs("cyclic-ring"):
        early, late = (np.count_nonzero(np.diff(run.frame("state", i))) for i in (1, -1))
        growth.append(np.log(early / late) / np.log(run.times[-1] / run.times[1]))
    claim = "Frachebourg, Krapivsky and Ben-Naim (1996): the exponent of three species' domains"
    yield asymptotic_law(claim, 0.75, mean(growth))


def cooperators(results: Results, cost: float) -> Estimate:
    rows = results.rows("hauert-szabo", r=cost)
    return mean([(row["predator_mean"] + row["prey_mean"]) / 2 for row in rows])


def losses(results: Results) -> list[tuple[float, bool]]:
    """Of each run: its mobility times 10⁴, and whether a species died out."""
    side = results.sweep("mobility").case["domain"]["size"][0]
    return [
        (
            1e4 * row["mobility"] / (2 * side**2),
            not all(row[f"final_{name}"] for name in ("rock", "scissors", "paper")),
        )
        for row in results.rows("mobility")
    ]

"""Classic results of reaction-diffusion equations."""

from collections.abc import Iterator
from math import pi, sqrt

import numpy as np
from numpy.typing import NDArray

from jobs.reproduce.claims import Claim, asymptotic_law, exact_result
from jobs.reproduce.results import Results
from postprocess import Run
from postprocess.measures import Estimate, front, growth_rate
from postprocess.measures.estimates import zero_crossing

_SLOW_LAG = (
    "The law is approached slowly, and at t = 400 terms in 1/t still matter. A plain solver gives "
    "the same 1.318, and a fit with such a term 1.46."
)


def claims(results: Results) -> Iterator[Claim]:
    yield from _fronts(results)
    diffusivity, delay, nonlocal_ = (zero_crossing(*each) for each in growth_rates(results))
    claim = "Skellam (1951), Kierstead and Slobodkin (1953): the smallest patch, in √(D / r)"
    yield exact_result(claim, pi, 1 / sqrt(diffusivity))
    yield exact_result("Hutchinson (1948): r τ at which cycles begin", pi / 2, delay)
    claim = "Needham, Billingham, Ladas and Meyer (2024): D below which competition makes clumps"
    yield exact_result(claim, 0.00297, nonlocal_)
    run = results.run("klausmeier")
    way = "uphill" if np.angle(_change_of_strongest_wave(run, "plants")) < 0 else "downhill"
    found = way if run.info["wave_speed"] else run.info["regime"]
    yield Claim("Klausmeier (1999): which way bands of plants move", "uphill", found)
    claim = "Sherratt, Lewis and Fowler (1995): the wake of a predators' invasion"
    yield Claim(claim, "irregular", results.run("wake").info["regime"])


def _fronts(results: Results) -> Iterator[Claim]:
    fisher = front(results.run("fisher"), "u", level=0.5)
    yield exact_result("Fisher (1937): the front's speed, in √(r D)", 2, fisher.speed)
    t, x = (each[fisher.times >= 50] for each in (fisher.times, fisher.positions))
    # The last term is the next in the expansion, by Ebert and van Saarloos.
    terms = np.column_stack([t, -np.log(t), np.ones_like(t), t**-0.5])
    lag = Estimate(np.linalg.lstsq(terms, x)[0][1], 0)
    yield asymptotic_law("Bramson (1978): that front's lag, in units of ln t", 1.5, lag, _SLOW_LAG)
    for row, run in results.runs("allee"):
        claim = f"Lewis and Kareiva (1993): the speed of an Allee front, at A = {row['A']}"
        yield exact_result(claim, (1 - 2 * row["A"]) / sqrt(2), front(run, "u", level=0.5).speed)
    claim = "Porous Fisher equation, as in Simpson and McCue (2024): the sharp front's speed"
    yield exact_result(claim, 1 / sqrt(2), front(results.run("crowding"), "u", level=0.5).speed)


def growth_rates(results: Results) -> Iterator[NDArray]:
    """For the patch, the delay and nonlocal competition: the swept values, and at each the rate at
    which a small disturbance grows."""
    yield np.transpose(
        [
            (row["D"], growth_rate(run.series["time"], run.series["u"], since=10))
            for row, run in results.runs("patch")
        ]
    )
    yield np.transpose(
        [
            (row["r"], growth_rate(run.series["time"], abs(run.series["u"] - 1), since=10))
            for row, run in results.runs("hutchinson")
        ]
    )
    yield np.transpose(
        [
            (row["D"], np.log(abs(_change_of_strongest_wave(run, "u"))) / np.ptp(run.times[-2:]))
            for row, run in results.runs("nonlocal")
        ]
    )


def _change_of_strongest_wave(run: Run, field: str) -> complex:
    """The factor by which its Fourier coefficient changed between the last two frames."""
    before, after = (np.fft.rfft(run.frame(field, index))[1:] for index in (-2, -1))
    strongest = abs(after).argmax()
    return complex(after[strongest] / before[strongest])

"""Measures of a series whose samples are too far apart give the right number, or none."""

import re
from contextlib import suppress

import numpy as np
import pytest

from postprocess import Unanswerable, measures
from tests.regimes import line
from tests.runs import equations


def brusselator(pace):
    """By SciPy, its period is 6.37 / pace."""
    keys = equations(u=("k * (1 - 3.2 * u + u^2 * v)", 1.2), v=("k * (2.2 * u - u^2 * v)", 2))
    return keys | line(4, 1, 200, tolerance=1e-6) | {"parameters.k": pace}


@pytest.mark.parametrize("pace", [9, 6.6, 6.37, 12.5])
def test_an_aliased_run_is_refused_with_an_interval_that_gives_its_period(simulate, pace):
    """The aliases of all but the first are slow and smooth."""
    series = simulate(brusselator(pace)).series
    with pytest.raises(Unanswerable, match=r"output\.series_every") as raised:
        measures.oscillation(series["time"], series["u"])
    every = float(re.findall(r"series_every = (\S+)", str(raised.value))[0])
    series = simulate(brusselator(pace) | {"output.series_every": every}).series
    period = measures.oscillation(series["time"], series["u"]).period
    assert period == pytest.approx(6.37 / pace, rel=1e-3)


def test_spikes_between_the_samples_give_no_wrong_period():
    times = np.arange(2000.0)
    for period in np.random.default_rng(0).uniform(3, 40, 200):
        spikes = np.exp(-((((times % period) - period / 2) / 0.2) ** 2))
        with suppress(Unanswerable):
            assert measures.oscillation(times, spikes).period == pytest.approx(period, rel=0.01)
        wide = np.exp(-((((times % period) - period / 2) / (period / 5)) ** 2))
        if period > 6:
            assert measures.oscillation(times, wide).period == pytest.approx(period, rel=0.01)


def test_a_growth_rate_is_not_read_from_a_few_unresolved_swings():
    times = np.arange(40.0)
    for frequency in (1.1, 1.3, 2.0, 4.2):
        with pytest.raises(Unanswerable, match=r"output\.series_every"):
            measures.growth_rate(times, np.exp(0.01 * times) * abs(np.cos(frequency * times)))
        fine = np.arange(0, 40, 0.02)
        sizes = np.exp(0.01 * fine) * abs(np.cos(frequency * fine))
        assert measures.growth_rate(fine, sizes) == pytest.approx(0.01, rel=0.01)

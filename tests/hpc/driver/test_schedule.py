from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hpc.driver.schedule import Plan, StepClock

STEPS = st.sampled_from([0.01, 0.03, 0.1, 1 / 3, 2.5e-7, 1.0])


@given(STEPS, st.integers(0, 10**14))
def test_a_time_names_its_step(step, count):
    clock = StepClock(step)
    assert clock.steps(clock.time(count)) == count


@given(STEPS, st.floats(0.1, 50), st.integers(1, 400))
def test_room_is_what_a_walk_through_the_steps_would_write(step, steps_between, last):
    clock = StepClock(step)
    plan = Plan(last * step, steps_between * step, step, clock)
    times = [time for index in range(last + 1) if (time := plan.frames.time(index)) <= plan.end]
    assert times == sorted(set(times))
    for index, time in enumerate(times):
        assert abs(time / step - index * max(steps_between, 1)) <= 0.5 + 1e-9
    assert plan.room_after() == (len({*times, plan.end}), last + 1)


def test_times_are_the_decimals_that_were_typed(simulate):
    run = simulate({"time.end": 0.75, "output.frame_every": 0.1, "output.series_every": 0.07})
    assert run.times.tolist() == [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.75]
    assert run.series["time"].tolist()[:4] == [0, 0.07, 0.14, 0.21]
    assert run.series["time"].tolist()[-2:] == [0.7, 0.75]


def test_an_end_between_steps_is_rounded_with_a_warning(simulate, caplog):
    assert simulate({"time.end": 1, "time.step": 0.03, "domain.spacing": 1}).time == 0.99
    assert "ending at 0.99" in caplog.text


def test_every_sample_is_the_mean_of_its_frame(simulate):
    run = simulate({"time.end": 7, "output.frame_every": 0.01, "output.series_every": 0.01})
    sparse = simulate({"time.end": 7, "output.series_every": 0.01})
    means = [run.frame("predator", index).mean() for index in range(701)]
    assert abs(sparse.series["predator"] - means).max() < 1e-15


@pytest.mark.parametrize("step", [1 / 300, 0.2 * 0.1**2, 0.1 / 7])
def test_a_computed_step_counts_as_what_was_meant(simulate, caplog, step):
    run = simulate({"time": {"end": 1, "step": step}, "output.frame_every": 0.1})
    assert run.times.tolist() == [index / 10 for index in range(11)] and not caplog.text


@pytest.mark.parametrize("spacing", [0.1, 0.3, 0.007, 1 / 3])
def test_cell_centres_are_the_decimals_that_one_would_type(simulate, spacing):
    keys = {"model": "reaction-diffusion", "species.u": {"diffusion": 0, "initial": "x"}}
    run = simulate(keys | {"domain": {"size": 300 * spacing, "spacing": spacing}, "time.end": 0})
    exact = Fraction(spacing).limit_denominator(1000)
    centres = [float(exact * (2 * index + 1) / 2) for index in range(300)]
    assert run.to_xarray().u.sel(x=centres, time=0).values.tolist() == centres

"""Narrow sources that move, against the totals that they must leave."""

import re
from math import pi, sqrt

import numpy as np
import pytest

import hpc
from hpc.errors import InputError
from hpc.models.grid.landscape.moving import movers
from hpc.parallel.communicator import Communicator
from kernels.formulas.language.scope import Scope
from tests.runs import equations, one_quick


def source(formula, size=(100,)):
    species = {"reaction": formula, "diffusion": 1, "initial": 0}
    return equations(u=species) | {"domain.size": list(size), "time.end": 10}


def laid_out(keys):
    return hpc.load_case({}, {"domain.spacing": 1} | keys).system(Communicator())


@pytest.mark.parametrize(
    ("formula", "total"),
    one_quick(
        ("(t > 5) * (abs(x - 10 - 0.01 * t) < 0.107)", 1.07),
        ("abs(x + 0.25 - 0.05 * t) < 0.1", 1),
        ("abs(x + 5 - 2 * t) < 0.1", 1.5),
        ("(t > 5) * exp(-((x - 10 - 0.01 * t) / 0.1)^2)", sqrt(pi) / 2),
    ),
)
def test_a_chosen_grid_keeps_the_total_of_a_source_that_is_unseen_at_first(
    simulate, formula, total
):
    keys = {key: value for key, value in source(formula).items() if key != "domain.spacing"}
    assert simulate(keys).series["u"][-1] * 100 == pytest.approx(total, rel=0.02)


def test_the_spacing_that_a_refusal_names_keeps_the_total(simulate):
    keys = source("abs(x - 10 - 0.01 * t) < 0.107")
    with pytest.raises(InputError, match=r"moves and is about 0\.2") as refusal:
        laid_out(keys)
    spacing = float(re.search(r"spacing of (\S+)", str(refusal.value))[1])
    found = simulate(keys | {"domain.spacing": spacing})
    assert found.series["u"][-1] * 100 == pytest.approx(2.14, rel=0.02)


@pytest.mark.parametrize(
    ("formula", "size"),
    [
        ("-u * (x > 10 + t / 100) * (x < 10.2 + t / 100)", [100]),
        ("where(abs(x - 10 - t / 100) > 0.1, -u, u * (1 - u))", [100]),
        ("mod(x - t / 100, 7) < 0.1", [100]),
        ("hypot(x - 3 - t, y - 10) < 0.1", [20, 20]),
        ("abs(y - 10 - t / 100) < 0.1", [20, 20]),
    ],
)
def test_what_may_be_lost_between_the_centres_is_refused(formula, size):
    with pytest.raises(InputError, match="lost between the centres"):
        laid_out(source(formula, size))
    assert laid_out(source(formula, size) | {"domain.sampling": "centres"})


@pytest.mark.parametrize(
    ("formula", "size"),
    [
        ("abs(x - 10 - 2 * t) < 0.1", [100]),
        ("abs(x - 3 - 2 * t) < 0.1", [30, 5]),
        ("abs(x - 10 - t / 100) < 0.5", [100]),
        ("abs(x - 50 - 20 * sin(8 * pi * t)) < 0.1", [100]),
        ("x < t / 100", [100]),
        ("1 + sin(x - t)", [100]),
        ("where(t > 5 and abs(x - 10) < 0.1, 1, 0)", [100]),
        ("exp(-t - ((x - 10) / 0.1)^2)", [100]),
        ("hypot(x - 10, y - 10) < t", [20, 20]),
    ],
)
def test_what_is_wide_or_sweeps_or_is_averaged_is_allowed(formula, size):
    assert laid_out(source(formula, size))


@pytest.mark.parametrize("seed", range(4))
def test_a_moving_disc_is_measured_in_any_units(seed):
    random = np.random.default_rng(seed)
    side = 10.0 ** random.integers(-3, 4)
    radius, (x, y) = side * 10 ** random.uniform(-6, -1), side * random.uniform(0.2, 0.4, 2)
    disc = Scope({}, [], 2).formula(f"hypot(x - {x} - {side / 30} * t, y - {y}) < {radius}")
    domain = hpc.load_case({}, source("0", [side, side]) | {"domain.spacing": side / 10}).domain
    (mover,) = movers([disc], domain, 10)
    assert mover.widths == pytest.approx(2 * radius, rel=0.05)
    assert mover.travel == pytest.approx([side / 3, 0], abs=0.01 * side)

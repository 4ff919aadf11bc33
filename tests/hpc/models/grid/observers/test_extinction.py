"""A species is gone only if it is exactly 0, or if zero attracts it."""

import pytest

from tests.regimes import line
from tests.runs import assert_same_on_ranks_and_resumed, equations, info, one_quick

STEPS = {"adaptive": {"tolerance": 1e-5}, "fixed": {"step": 0.02}}
BOTH_STEPS = pytest.mark.parametrize("steps", one_quick(*STEPS))


def case(end, length=4, edges=None, **species):
    return equations(**species) | line(length, 1, end) | ({"edges": edges} if edges else {})


def single(end, start=1, growth=0, crowding=0, source=0):
    """One formula for many cases, since each new one must be compiled."""
    keys = case(end, u=("u * (r - c * u) + s", start))
    return keys | {"parameters": {"r": growth, "c": crowding, "s": source}}


def seasonal(end, mean, slow=0, pulse=0):
    growth = "m + 2 * sin(2 * pi * t) - a * sin(2 * pi * t / 1000)"
    keys = case(end, u=(f"u * ({growth} - u) + p * (mod(t, 500) > 499.99)", 1))
    return keys | {"parameters": {"m": mean, "a": slow, "p": pulse}}


def patch(end, growth, beyond=0):
    """Its edges take 0.27 of it in a unit of time."""
    edges = {side: {"u": {"value": "b"}} for side in ("left", "right")}
    keys = case(end, 6, edges, u=("laplace(u) + u * (r - u)", 1))
    return keys | {"parameters": {"r": growth, "b": beyond}}


def stages(end, birth, crowding=0):
    """It grows when rare if the birth rate is above 2."""
    keys = case(end, young=("b * old / (1 + c * old) - 2 * young", 1), old=("young - old", 1))
    return keys | {"parameters": {"b": birth, "c": crowding}}


def delayed(end, birth, crowding=0):
    keys = case(end, u=("b * delay(u, 2) / (1 + c * delay(u, 2)) - u", 1))
    return keys | {"parameters": {"b": birth, "c": crowding}}


def verdict(simulate, keys, steps):
    found = simulate(keys | {"time": keys["time"] | STEPS[steps]}).info
    return found["regime"], found["survivors"]


GONE, LEFT, OPEN = ("extinct", []), ("uniform", ["u"]), ("transient", ["u"])
WINDOW = "u * (where(abs(u / 1e-20 - 1.5) < 0.5, 2, 0) - 1)"
REFUGE = ("0.001 * laplace(u) + u * (where(x > 299, 0.1, -0.5) - u)", "where(x < 9, 1, 1e-40)")
QUICK = {
    "decay": (single(30, growth=-1), GONE),
    "decay, long after it has settled": (single(200, growth=-1), GONE),
    "decay to exactly 0": (single(2000, growth=-1), GONE),
    "a source that is not yet felt": (single(30, growth=-1, source=1e-30), LEFT),
    "a source that is felt": (single(300, growth=-1, source=1e-30), LEFT),
}
SLOW = {
    "a tiny capacity": (case(30, u=("u * (2 / (1 + 1e30 * u) - 1)", 1)), LEFT),
    "bad years": (seasonal(100, -0.2), GONE),
    "a bad century": (seasonal(300, 0.01, slow=0.3), OPEN),
    "a brief restocking that is yet to come": (seasonal(100, -0.2, pulse=1), OPEN),
    "ever better years": (case(100, u=("u * (t / 500 - 1 - u)", 1)), OPEN),
    "a cull that will end": (case(100, u=("u * (where(t < 250, -1, 1) - u)", 1)), OPEN),
    "deadly edges": (patch(150, 0.1), GONE),
    "deadly edges, long after it has settled": (patch(1000, 0.1), GONE),
    "a trickle through the edges, not yet felt": (patch(100, 0.1, 1e-30), OPEN),
    "a trickle through the edges": (patch(1500, 0.1, 1e-30), ("pattern", ["u"])),
    "two stages that die out": (stages(60, 1), GONE),
    "two stages on their way to a tiny level": (
        stages(30, 3, 1e30),
        ("transient", ["young", "old"]),
    ),
    "two stages at a tiny level": (stages(600, 3, 1e30), ("uniform", ["young", "old"])),
    "too few delayed births": (delayed(100, 0.5), GONE),
    "delayed births on their way to a tiny level": (delayed(30, 2, 1e30), OPEN),
    "delayed births at a tiny level": (delayed(400, 2, 1e30), LEFT),
    "growth within a narrow range far below": (case(20, u=(WINDOW, 1)), OPEN),
    "a trace in a refuge of one cell": (case(40, 300, u=REFUGE), OPEN),
    "a source in one cell of many": (case(20, 5000, u=("1e-30 * (x < 1) - u", 1)), OPEN),
    "prey that outlast their predators": (
        case(20, u=("u * (1 - u - v)", 1), v=("v * (u - 0.05)", 5)),
        ("transient", ["u", "v"]),
    ),
    "fed by a survivor": (
        case(300, u=("1e-30 * v - u", 1), v=("v * (1 - v)", 0.5)),
        ("uniform", ["u", "v"]),
    ),
    "a ratio-dependent predator that starves": (
        case(60, u=("u * (1 - u) - u * v / (u + v)", 1), v=("v * (u / (u + v) - 1.5)", 0.1)),
        LEFT,
    ),
}


@BOTH_STEPS
@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(n, marks=pytest.mark.slow) for n in SLOW)])
def test_zero_must_attract(simulate, name, steps):
    keys, expected = (QUICK | SLOW)[name]
    assert verdict(simulate, keys, steps) == expected


@BOTH_STEPS
@pytest.mark.parametrize(("density", "day"), [(1, 1), (1e6, 1), (1e-6, 0.25)])
def test_an_infection_with_imported_cases_never_dies_out(simulate, steps, density, day):
    """I' = 0.09 I (1 - I) - 0.1 I + 1e-6 settles near 1e-4."""

    def infection(days):
        rates = -0.01 / day, 0.09 / (density * day), 1e-6 * density / day
        return single(days * day, 0.5 * density, *rates)

    assert verdict(simulate, infection(1000), steps) == LEFT
    assert verdict(simulate, infection(5000), steps) == LEFT


@BOTH_STEPS
@pytest.mark.parametrize(("source", "expected"), [(0, GONE), (1e-12, LEFT), (1e-50, LEFT)])
def test_a_run_that_stops_when_settled_knows_of_a_source(simulate, steps, source, expected):
    keys = single(1e4, growth=-1, source=source)
    keys["time"]["stop_when_settled"] = True
    assert verdict(simulate, keys, steps) == expected


@pytest.mark.slow
def test_a_source_in_a_small_patch_leaves_the_largest_extinct(simulate):
    keys = case(300, 30, u=("1e-30 * (x < 1) - u", 1))
    keys["domain"]["mask"] = "x < 5 or x > 8"
    assert verdict(simulate, keys, "adaptive") == ("extinct", ["u"])


@pytest.mark.mpi
@pytest.mark.slow
def test_ranks_change_no_fate():
    names = "deadly edges", "a trickle through the edges", "a bad century", "bad years"
    cases = {name: SLOW[name][0] | {"time.tolerance": 1e-5} for name in names}
    assert_same_on_ranks_and_resumed(cases, ranks=3, then=2, resume_at=10)
    for name in names:
        assert info(f"{name}.h5")["regime"] == SLOW[name][1][0]

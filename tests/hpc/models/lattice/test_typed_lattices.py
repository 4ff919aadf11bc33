"""Runs of typed lattices: ranks, output, starts, endings and refusals."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hpc
from hpc import InputError, load_case
from hpc.models.lattice import block
from hpc.models.lattice.typed import case
from postprocess import open_run
from tests.lattices import (
    CIRCLE,
    contact,
    cyclic,
    epidemic,
    lattices_at,
    lotka_volterra,
    playing,
    reacting,
    started,
)
from tests.plain.lattice import neighbour_table
from tests.runs import assert_same_on_ranks_and_resumed, assert_same_run, one_quick, run

BRIEF = {"time.end": 9, "output": {"frame_every": 2.5, "series_every": 0.3}}
WHOLE_STEPS = {"time.end": 9, "output.frame_every": 2}
SIXTEEN = {f"s{n} + s{(n + 1) % 16} -> s{n} + s{n}": 1 + n / 9 for n in range(16)}
CASES = {
    "predators": lotka_volterra(2, 1.5, 0.4, [263, 211]) | BRIEF,
    "ring": contact(3.3, [5003]) | BRIEF,
    "diagonals": cyclic(1.7, [157, 163], 8) | BRIEF,
    "one tile": lotka_volterra(1, 1, 0.2, [37, 41]) | BRIEF,
    "smallest": reacting("a b", {"a -> b": 1, "b -> a": 2}, [3]) | BRIEF,
    "dies early": contact(0.5, [131, 149]) | BRIEF | {"reactions": {"A -> 0": 9}},
    "dies late": epidemic(0.7, [131, 149]) | BRIEF | {"time.end": 99},
    "sixteen": reacting(" ".join(f"s{n}" for n in range(16)), SIXTEEN, [4001, 3]) | BRIEF,
    "fermi": playing(CIRCLE, [151, 149], rule="fermi", mutation=0.1, mobility=0.4) | BRIEF,
    "best": playing(CIRCLE, [201, 149], 8, rule="best") | BRIEF,
    "at once": playing(CIRCLE, [151, 99], 8, rule="best", updating="synchronous") | WHOLE_STEPS,
    "at once by chance": playing(CIRCLE, [2001], updating="synchronous", mutation=0.1)
    | WHOLE_STEPS,
}


@pytest.mark.mpi
@pytest.mark.parametrize(("ranks", "then"), one_quick((2, 3), (4, 2), (3, 1)))
def test_they_are_identical_on_any_ranks_and_across_a_resume(ranks, then):
    assert_same_on_ranks_and_resumed(CASES, ranks, then, resume_at=4)


@pytest.mark.parametrize("name", one_quick(*CASES))
def test_patches_with_margins_that_are_too_narrow_change_no_bit(monkeypatch, name):
    run(CASES[name], "whole.h5")
    monkeypatch.setattr(block, "_PATCH_SIDE", 40)
    monkeypatch.setattr(block, "_MARGINS_PER_PATCH", 1)
    monkeypatch.setattr(case, "first_margin", lambda spread: 5)
    run(CASES[name], "patches.h5")
    assert_same_run("patches.h5", "whole.h5")


@pytest.mark.parametrize("name", one_quick(*CASES))
def test_output_times_change_nothing_and_series_are_what_frames_show(simulate, name):
    every = 1 if "at once" in name else 0.7
    often = simulate(CASES[name] | {"output.frame_every": every, "output.series_every": every})
    seldom = simulate(CASES[name] | {"output.frame_every": 100, "output.series_every": 100})
    np.testing.assert_array_equal(often.frame("state"), seldom.frame("state"))
    unlike = dict.fromkeys(("frames", "samples", "timing", "case"))
    assert often.info | unlike == seldom.info | unlike
    for state in often.states:
        shown = [often.frame(state, index).mean() for index in range(len(often.times))]
        assert often.series[state] == pytest.approx(shown)


@st.composite
def random_reactions(draw):
    state = st.sampled_from("abc")
    texts = st.builds("{} + {} -> {} + {}".format, *[state] * 4)
    texts |= st.builds("{} -> {}".format, state, state)
    return draw(st.dictionaries(texts, st.sampled_from([0.5, 1, 3]), min_size=1, max_size=4))


@settings(max_examples=40)
@given(random_reactions(), st.sampled_from([([9], None), ([5, 4], 8), ([70, 66], 4)]))
def test_a_lattice_is_frozen_exactly_when_no_reaction_fits(reactions, domain):
    engine = started(reacting("a b c", reactions, *domain))
    (lattice,) = lattices_at(engine, [30])
    names, around = np.array(list("abc"))[lattice], neighbour_table(domain[0], domain[1])
    present = set(names) | {
        f"{a} + {b}" for a, others in zip(names, names[around], strict=True) for b in others
    }
    sides = [text.split(" -> ") for text in reactions]
    can_change = any(before in present and before != after for before, after in sides)
    assert (engine.findings()["settling_time"] is None) == can_change


@pytest.mark.parametrize("size", [[200], [70, 66]])
def test_an_epidemic_ends_at_its_last_recovery(simulate, size):
    keys = epidemic(1, size)
    ended = simulate(keys)
    assert ended.info["extinction_times"] == {"S": None, "I": ended.time, "R": None}
    assert (ended.outcome, ended.settling_time) == ("S+R", ended.time)
    assert simulate(keys | {"time.end": ended.time - 1e-9}).frame("I").sum() == 1
    full = simulate(keys | {"time.stop_when_settled": False})
    assert (full.time, full.settling_time, full.info["I_mean"]) == (1000, ended.time, 0)


def test_one_extinction_does_not_end_a_run_and_a_state_that_can_return_is_not_extinct(simulate):
    reactions = {"egg -> a": 1, "a -> b": 1, "b -> c": 1, "c -> a": 1}
    facts = simulate(reacting("egg a b c never", reactions, [3], initial={"shares": {"egg": 1}}))
    times = facts.info["extinction_times"]
    assert (facts.time, times["never"], times["a"], times["b"]) == (1000, 0, None, None)
    assert not facts.series["a"].all()
    assert ((facts.series["egg"] > 0) == (facts.series["time"] < times["egg"])).all()


def test_a_run_of_a_few_long_steps_gives_no_mean(simulate):
    slow = reacting("a b", {"a -> b": 0.001, "b -> a": 0.003}, initial={"shares": {"b": 0.25}})
    assert simulate(slow | {"time.end": 1999}).info["b_mean"] is None
    assert simulate(slow | {"time.end": 9999}).info["b_mean"] == pytest.approx(0.25, abs=0.01)


def test_random_dimers_jam_a_ring_at_florys_coverage(simulate):
    jammed = simulate(reacting("0 A", {"0 + 0 -> A + A": 1}, [10**6], initial={"shares": {"0": 1}}))
    assert jammed.settling_time == jammed.time < 100
    assert jammed.info["A_mean"] == pytest.approx(1 - np.exp(-2), abs=4 * np.sqrt(0.074 / 10**6))


def test_starts(simulate):
    def start(size=(300, 200), **initial):
        return simulate(epidemic(1, size, initial=initial) | {"time.end": 0}).frame("state")

    def shares(sites):
        return pytest.approx(np.bincount(sites.ravel(), minlength=3) / sites.size, abs=0.01)

    assert shares(start()) == [1 / 3] * 3
    assert shares(start(shares={"R": "1/5", "I": 0.1})) == [0.7, 0.1, 0.2]
    halves = start(preset="interface", inside={"I": 0.5}, outside="R")
    assert shares(halves[:, :150]) == [0.5, 0.5, 0] and (halves[:, 150:] == 2).all()
    assert start(preset="disc").sum() == pytest.approx(np.pi * 40**2, rel=0.01)
    assert start([100], preset="disc").nonzero()[0].tolist() == list(range(30, 70))
    assert np.argwhere(start([7, 5], preset="seed")).tolist() == [[2, 3]]
    np.savez("start.npz", state=halves)
    np.testing.assert_array_equal(start(file="start.npz"), halves)
    np.savez("start.npz", state=halves + 1)
    with pytest.raises(InputError, match="0 for S, 1 for I, 2 for R"):
        start(file="start.npz")


@pytest.mark.parametrize(
    ("text", "rate", "expected"),
    [
        ("prey + emty -> prey + prey", 1, 'unknown state "emty". Did you mean empty?'),
        ("prey -> prey + prey", 1, "unequal sides: 1 and 2"),
        ("prey + empty -> 2 prey", 1, "Write it like"),
        ("prey ->", 1, "lacks a state"),
        ("prey = empty", 1, "needs one arrow"),
        ("prey <-> empty", 1, "each direction"),
        ("prey + prey + prey -> empty + empty + empty", 1, "3 sites"),
        ("prey->empty", 1, "are the same"),
        ("empty -> prey", -1, "must not be negative"),
        ("empty -> prey", "1 - 2 * k", '"1 - 2 * k" = -5'),
        ("empty -> prey", "kk", "kk"),
        ("empty -> prey", "1 / (k - 3)", "1 / (k - 3)"),
    ],
)
def test_a_wrong_reaction_is_quoted(text, rate, expected):
    keys = reacting("empty prey", {"prey -> empty": "k", text: rate}, parameters={"k": 3})
    with pytest.raises(InputError) as raised:
        load_case(keys)
    assert text in str(raised.value) and expected in str(raised.value)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        (reacting("a", {"a -> a": 1}), "2 to 16"),
        (reacting("a time", {"a -> time": 1}), "in use"),
        (reacting("a b/c", {"a -> a": 1}), "not a name"),
        (reacting("a b", None), "needs [reactions]"),
        (contact(2) | {"game": {"payoffs": [[1, 0], [0, 1]]}}, "Remove one"),
        (contact(2) | {"dynamics.updating": "synchronous"}, "is for a [game]"),
        (contact(2, [9], 8), "A ring has 2"),
        (contact(2, [9, 9], 6), "4 or 8"),
        (contact(1e12), "attempts per site"),
        (contact(2) | {"initial.shares": {"0": 0.5, "A": 0.2}}, "adds up to 0.7"),
        (contact(2) | {"initial": {"preset": "seed", "inside": "B"}}, "unknown state"),
        (playing(CIRCLE) | {"states": ["a", "b"]}, "3 rows"),
        (playing([[1, 2], [3]]), "square matrix"),
        (playing(CIRCLE, rule="best", temperature=1), "no effect"),
        (playing(CIRCLE, updating="synchronous", mobility=1), "must be 0"),
    ],
)
def test_a_senseless_case_is_refused(keys, expected):
    with pytest.raises(InputError) as raised:
        load_case({}, keys)
    assert expected in str(raised.value)


def test_the_way_that_reactions_are_typed_changes_no_bit(simulate):
    typed = {"B→0": "d", " B+A  -->  B+B": "3 / 2", "0 + A -> A + A": "5 * d"}
    other = simulate(reacting("0 A B", typed, parameters={"d": 0.4}) | BRIEF)
    plain = simulate(lotka_volterra(2, 1.5, 0.4) | BRIEF)
    np.testing.assert_array_equal(other.frame("state"), plain.frame("state"))


@pytest.mark.slow
def test_the_bundled_game_of_nowak_and_may_makes_their_symmetric_kaleidoscope():
    keys = {"initial.preset": "seed", "domain.size": 99, "time.end": 200}
    hpc.run(load_case("nowak-may", keys), "run.h5")
    with open_run("run.h5") as opened:
        sites = opened.frame("defector")
    assert (sites == sites.T).all() and (sites == sites[::-1]).all() and 0.4 < sites.mean() < 0.9

"""Typed lattice models, and their engine without a run file."""

import numpy as np

import hpc
from hpc.driver.timing import Stopwatch
from hpc.models import make_engine
from hpc.parallel.communicator import Communicator

CIRCLE = [[0, -1.0, 0.5], [0.5, 0, -1.0], [-1.0, 0.5, 0.1]]  # Each strategy beats the next.


def reacting(states, reactions, size=(100, 100), neighbours=None, **tables):
    domain = {"size": list(size)} | ({"neighbours": neighbours} if neighbours else {})
    keys = {"model": "lattice", "states": states.split(), "domain": domain} | tables
    return keys | ({"reactions": reactions} if reactions else {})


def playing(payoffs, size=(100, 100), neighbours=None, self_play=False, **dynamics):
    states = " ".join("ABCDEFGHIJKLMNOP"[: len(payoffs)])
    game = {"payoffs": payoffs, "self_play": self_play}
    return reacting(states, None, size, neighbours, game=game, dynamics=dynamics)


def contact(birth, *domain, **tables):
    return reacting("0 A", {"A + 0 -> A + A": birth, "A -> 0": 1}, *domain, **tables)


def lotka_volterra(birth, predation, death, *domain, **tables):
    reactions = {"A + 0 -> A + A": birth, "B + A -> B + B": predation, "B -> 0": death}
    return reacting("0 A B", reactions, *domain, **tables)


def cyclic(swaps, *domain):
    reactions = {f"{a} + {b} -> {a} + 0": 1 for a, b in ("AB", "BC", "CA")}
    reactions |= {f"{a} + 0 -> {a} + {a}": 1 for a in "ABC"}
    return reacting("0 A B C", reactions, *domain, dynamics={"mobility": swaps})


def epidemic(infection, *domain, **tables):
    return reacting("S I R", {"I + S -> I + I": infection, "I -> R": 1}, *domain, **tables)


def started(keys, **overrides):
    engine = make_engine(hpc.load_case({}, keys | overrides), Communicator(), Stopwatch())
    engine.allocate()
    engine.start()
    return engine


def standard_errors_apart(ours, theirs):
    """Of the means over the first axis."""
    variance = ours.var(axis=0, ddof=1) / len(ours) + theirs.var(axis=0, ddof=1) / len(theirs)
    return abs(ours.mean(axis=0) - theirs.mean(axis=0)) / np.sqrt(variance)


def lattices_at(engine, times):
    for time in times:
        while engine.time < time:
            engine.advance(time, [])
        yield engine.frame()["state"].values.astype(np.int64).ravel()

"""Swarms of awkward shapes, and their sums over pairs on any number of ranks."""

import numpy as np

import hpc
from hpc.driver.timing import Stopwatch
from hpc.models.swarm.laws.rules import CompiledRules
from hpc.models.swarm.messages import Messages
from hpc.models.swarm.ownership import Ownership
from tests.threads import on_threads

KINDS = ["uniform", "ring", "circle", "clustered", "every scale", "lattice", "collinear", "slanted"]


def points(kind, count, seed=0):
    random = np.random.default_rng(seed)
    uniform, turns = random.random((count, 2)), np.exp(2j * np.pi * random.random(count))
    radii = {
        "ring": np.sqrt(0.2 + uniform[:, 0]),
        "circle": 1.0,
        "every scale": 10 ** (-18 * uniform[:, 0]),
    }
    if kind in radii:
        return (radii[kind] * turns).view(float).reshape(-1, 2)
    if kind == "clustered":
        cluster = random.integers(0, 5, count)
        return (
            random.random((5, 2))[cluster]
            + random.normal(size=(count, 2)) * 0.01 ** cluster[:, None]
        )
    if kind == "lattice":
        return np.transpose(np.divmod(np.arange(count), 64)).astype(float)
    return {
        "uniform": uniform,
        "collinear": uniform[:, :1] * [1, 0],
        "slanted": 1e3 + uniform[:, :1] * [3, 4],
    }[kind]


def shared_out(keys, state, comm):
    """The Ownership of a state [row, prey], after a migration, and its Messages. No predators."""
    case = hpc.load_case({"model": "swarm"}, keys)
    compiled, messages = CompiledRules(case, 0), Messages(comm, Stopwatch())
    ownership = Ownership(case, compiled.rules, 0, messages)
    ownership.compiled, ids = compiled, np.arange(comm.rank, state.shape[1], comm.size)
    ownership.take(ids, state[:, ids])
    ownership.swarm.trial[:] = ownership.swarm.state
    return ownership, messages


def summed(keys, bodies, ranks=1, earlier=None):
    """The sums [prey, axis] of bodies [prey, row], which last migrated when they were `earlier`."""

    def work(comm):
        ownership, _ = shared_out(keys, (bodies if earlier is None else earlier).T, comm)
        swarm = ownership.swarm
        swarm.trial[:] = bodies[swarm.ids].T
        ownership.summation.sum(swarm)
        return swarm.ids, swarm.pair_sums.T

    ids, sums = map(np.concatenate, zip(*on_threads(ranks, work), strict=True))
    assert sorted(ids) == list(range(len(bodies)))
    return sums[np.argsort(ids)]

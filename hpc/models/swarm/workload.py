"""Estimates the memory, work and messages of a swarm's busiest rank.

The memory decides whether a run may start, and the rest goes into projections of scaling. The
benchmark `swarm counts` checks the multipole method's constants against counted work.
"""

from math import log2, prod, sqrt

from hpc.driver.workload import Workload
from hpc.models.swarm.case import SwarmCase
from kernels.swarm.stepping.dormand_prince import STAGES
from kernels.swarm.sums.multipole.essential import record_size
from kernels.swarm.sums.multipole.passes import terms_for

SHARED_FROM = 257  # prey. Of fewer, messages would cost more than sums, so each rank has them all.

_NEIGHBOURS = 8  # ranks that border on one
# The multipole method, with work in units of one prey's share:
_UNEVEN = 1.04  # the busiest rank's pairs and expansions over the mean
_BRANCHES = 6.3  # for each rank
_NODE_OF_THE_TRUNK = 0.5  # the work for each branch's part of the trunk, which every rank repeats
_NODES_ON_THE_BORDER = 11  # These two a rank receives, per square root of its number of prey.
_POINTS_ON_THE_BORDER = 80


def bytes_needed(case: SwarmCase, prey: int, predators: int, ranks: int) -> int:
    """By one rank: for copies of the state, in the steps and the output, and for the pair sums."""
    row_bytes, copies = 8 * case.state_rows, 5 if case.is_vicsek else STAGES + 8
    for_sums = {"direct": (2 * row_bytes + 32) * ranks, "cells": 150, "multipole": 280}
    each = copies * row_bytes + 40 + for_sums[case.summation_for(prey)]
    return each * (prey // ranks + predators)


def workload(case: SwarmCase, ranks: int) -> Workload:
    """Of one step, which takes one sum over pairs for each new stage."""
    prey = case.prey_count()
    ranks = ranks if prey >= SHARED_FROM else 1
    estimates = {"direct": _direct, "cells": _cells, "multipole": _multipole}
    load = estimates[case.summation_for(prey)](case, prey, ranks)
    stages = 1 if case.is_vicsek else STAGES - 1
    sends = stages if ranks > 1 else 0
    return Workload(
        stages * load.work, sends * load.messages, sends * load.bytes, sends * load.collectives
    )


def _direct(case: SwarmCase, prey: int, ranks: int) -> Workload:
    each = 32 if case.has_own_pairs else 16 + 32  # a state; or a position, and its sums' digits
    return Workload(prey**2 / ranks, 0, each * prey * (1 - 1 / ranks), collectives=3)


def _cells(case: SwarmCase, prey: int, ranks: int) -> Workload:
    """At the density of a random start."""
    area = (case.initial.width or 0) ** 2 or prod(case.box) or 1
    side, margin = sqrt(prey / ranks), 2 * case.range * sqrt(prey / area)
    ghosts = min((side + margin) ** 2, prey) - side**2
    return Workload(side**2 + ghosts / 2, min(_NEIGHBOURS, ranks - 1), 40 * ghosts, collectives=3)


def _multipole(case: SwarmCase, prey: int, ranks: int) -> Workload:
    node_bytes = 8 * record_size(terms_for(case.solver.tolerance))
    branches, side = _BRANCHES * (ranks - 1), sqrt(prey / ranks)
    border = side * (_NODES_ON_THE_BORDER * node_bytes + _POINTS_ON_THE_BORDER * 16)
    return Workload(
        work=side**2 * (_UNEVEN if ranks > 2 else 1) + _NODE_OF_THE_TRUNK * branches,
        messages=3 * min(_NEIGHBOURS, ranks - 1),
        bytes=border * (1 - 1 / ranks) ** 2 + branches * (node_bytes + 80),
        collectives=2 * log2(_BRANCHES * 32 * ranks) + 4,
    )

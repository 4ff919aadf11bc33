"""The sums of `neighbours` in linear time, by cell lists.

Prey are sorted into rows of cells, each as high as the range, and along a row by x. A prey's
neighbours then lie in three runs of that order, which slide along with it. Nothing is stored for an
empty cell, so a swarm may be spread as thinly as it likes. The order depends on the prey alone, so
a rank that has all neighbours of its own prey gets the same bits as any other.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernels.compile.decorators import borrowing, helper, kernel
from kernels.compile.lanes import WIDTH
from kernels.swarm.rules import Box, PairRules
from kernels.swarm.space import wrapped
from kernels.swarm.sums.direct import Doubles
from kernels.swarm.sums.general_laws import WORK_SIZE, add_sources, give_sums, take_targets
from kernels.swarm.sums.sorting import Indices, sort_few, sort_roughly

REACH = 1 + 1e-6  # in ranges: how far to look, so that rounding loses no pair
_COST_OF_A_PREY = 60  # in pairs that are looked at


class Cells(NamedTuple):
    points: Doubles  # [the rows of a state and then the id, point]
    in_order: Doubles  # [the rows of a state, point]
    order: Indices
    keys: Doubles  # [4, point]
    spare: Indices


def room_for_cells(rows: int, count: int) -> Cells:
    order, spare = np.empty(count, np.int32), np.empty((3, count + 2), np.int32)
    return Cells(
        np.empty((rows + 1, count)), np.empty((rows, count)), order, np.empty((4, count)), spare
    )


@kernel
def take_points(state: Doubles, ids: NDArray[np.int64], box: Box, points: Doubles) -> None:
    """A rank's own prey come first, at their places within the box."""
    for row in range(len(points) - 1):
        side, given, taken = box[row] if row < 2 else 0.0, state[row], points[row]
        for j in range(len(ids)):
            taken[j] = wrapped(given[j], side)
    for j in range(len(ids)):
        points[-1, j] = ids[j]


@helper
def _add_images(points: Doubles, count: int, box: Box, reach: float) -> int:
    """Of the points near the box's edges, beyond the opposite edge. It counts on without room."""
    for axis in range(2 if box.width else 0):
        side, places = box[axis], points[axis]
        for j in range(min(count, len(places))):
            if places[j] <= reach or places[j] >= side - reach:
                if count < len(places):
                    for row in range(len(points)):
                        points[row, count] = points[row, j]
                    places[count] += side if places[j] <= reach else -side
                count += 1
    return count


@borrowing
def _end_of_row(rows: Doubles, first: int) -> int:
    stop = first
    while stop < len(rows) and rows[np.uint64(stop)] == rows[first]:
        stop += 1
    return stop


@borrowing
def _sort(cells: Cells, count: int, reach: float) -> None:
    """By row, x and id. The rows' numbers are left in the first of the keys."""
    points, order, in_order = cells.points, cells.order[:count], cells.in_order
    rows, xs, ids, spare_keys = cells.keys[0, :count], cells.keys[1], cells.keys[2], cells.keys[3]
    for j in range(count):
        rows[j], order[j] = np.floor(points[1, j] * (1 / reach)), j
    sort_roughly(rows, order, 1.0, spare_keys, cells.spare)
    first = 0
    while first < count:
        members = order[first : _end_of_row(rows, first)]
        length = len(members)
        for j in range(length):
            xs[j] = points[0, np.uint32(members[j])]
        sort_roughly(xs[:length], members, 0.0, spare_keys, cells.spare)
        for j in range(length):
            ids[j] = points[-1, np.uint32(members[j])]
        sort_few(xs, ids, members, 0, length)
        for row in range(len(in_order)):
            given, taken = points[row], in_order[row, first:]
            for j in range(length):
                taken[j] = given[np.uint32(members[j])]
        first += length


@kernel
def order_by_cells(cells: Cells, count: int, height: float) -> Indices:
    _sort(cells, count, height)
    return cells.order[:count]


@kernel
def sum_by_cells(rules: PairRules, cells: Cells, count: int, sums: Doubles, costs: Doubles) -> int:
    """Set `sums` [axis, target] for the first of `count` points, and their `costs` unless that is
    empty. A box must be wider and higher than twice the reach.

    Returns the number of points with their images. If `cells` has no room for those, it does no
    more.
    """
    reach = REACH * rules.range
    count = _add_images(cells.points, count, rules.box, reach)
    if count > len(cells.order):
        return count
    _sort(cells, count, reach)
    rules = PairRules(rules[0], rules[1], rules[2], rules[3], Box(0.0, 0.0))  # It has images now.
    rows, work, runs = cells.keys[0, :count], np.zeros(WORK_SIZE), np.zeros((3, 3), np.int64)
    below, first, stop = 0, 0, _end_of_row(rows, 0)
    while first < count:
        above = _end_of_row(rows, stop)
        bounds = (
            below if rows[first] - rows[below] == 1 else first,
            first,
            stop,
            above if stop < count and rows[stop] - rows[first] == 1 else stop,
        )
        for band in range(3):
            runs[band, 0], runs[band, 1], runs[band, 2] = (
                bounds[band],
                bounds[band],
                bounds[band + 1],
            )
        _sum_row(rules, cells, first, stop, runs, work, sums, costs)
        below, first, stop = first, stop, above
    return count


@borrowing
def _sum_row(
    rules: PairRules,
    cells: Cells,
    first: int,
    stop: int,
    runs: Indices,
    work: Doubles,
    sums: Doubles,
    costs: Doubles,
) -> None:
    """`runs` has, for the rows below, here and above, a run's start and end, and the row's end."""
    prey, order, reach, targets = cells.in_order, cells.order, REACH * rules.range, sums.shape[1]
    xs = prey[0]
    for j in range(first, stop, WIDTH):
        last, least = min(j + WIDTH, stop) - 1, targets
        for index in range(j, last + 1):
            least = min(least, order[np.uint64(index)])
        if least == targets:
            continue
        take_targets(prey, j, last, work)
        left, right, cost = xs[j], xs[last], _COST_OF_A_PREY
        for band in range(3):
            low, high, end = runs[band, 0], runs[band, 1], runs[band, 2]
            while high < end and xs[np.uint64(high)] - right <= reach:
                high += 1
            while low < high and left - xs[np.uint64(low)] > reach:
                low += 1
            add_sources(rules, prey, low, high, work)
            runs[band, 0], runs[band, 1], cost = low, high, cost + high - low
        for lane in range(last + 1 - j):
            target = order[np.uint64(j + lane)]
            if target < targets:
                give_sums(work, lane, sums, target)
                if len(costs):
                    costs[target] = cost

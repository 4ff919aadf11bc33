"""The sums of `general_laws.py` for laws with a range, in linear time, by cell lists.

The plane is cut into horizontal *strips*, each as high as the range. Points are sorted by their
strip, and within it by x. A prey's neighbours then lie in three windows of that order, in its own
strip and the two beside it, which slide along with it. Nothing is stored for empty space, so a
swarm may be spread as thinly as it likes.

The *points* are this rank's prey, then other ranks' prey nearby, and then periodic images. Their
order depends on positions and ids alone. So a rank that has all neighbours of its own prey gets the
same bits as any other.
"""

import numpy as np

from kernels.compile.arrays import Doubles, Doubles1D, Doubles2D, Indices1D, Integers2D, row_from
from kernels.compile.decorators import borrowing, borrowing_kernel
from kernels.compile.hints import keep_small
from kernels.compile.intrinsics import address_of
from kernels.compile.lanes import WIDTH
from kernels.compile.structs import Struct
from kernels.swarm.local_swarm import LocalSwarm
from kernels.swarm.rules import PairRules
from kernels.swarm.space import Box, wrapped
from kernels.swarm.sums.general_laws import add_sources, load_targets, store_sums
from kernels.swarm.sums.sorting import SortingRoom, bucket_sort, insertion_sort, new_sorting_room

SEARCH_FACTOR = 1 + 1e-6  # on the range: how far to look, so that rounding loses no pair
_COST_OF_A_PREY = 60  # in pairs that are looked at
_LOW, _HIGH, _STRIP_END = range(3)  # of a window, in the sorted order


class Cells(Struct):
    points: Doubles2D  # [the rows of a state and then the id, point]
    count: int = 0  # of the points in use

    # After sorting:
    sorted_points: Doubles2D  # [the rows of a state, point]
    order: Indices1D  # each one's index in `points`
    strips: Doubles1D  # each one's strip, a whole number

    # Working space:
    strip_xs: Doubles1D  # These three are for the points of one strip.
    strip_ids: Doubles1D
    strip_order: Indices1D
    sorting_room: SortingRoom
    windows: Integers2D  # [the strip below or here or above, _LOW or _HIGH or _STRIP_END]


def new_cells(rows: int, points: int) -> Cells:
    """With room for so many points, of so many rows of a state."""
    return Cells(
        points=np.empty((rows + 1, points)),
        sorted_points=np.empty((rows, points)),
        order=np.empty(points, np.int32),
        strips=np.empty(points),
        strip_xs=np.empty(points),
        strip_ids=np.empty(points),
        strip_order=np.empty(points, np.int32),
        sorting_room=new_sorting_room(points),
        windows=np.empty((3, 3), np.int64),
    )


@borrowing_kernel
def load_points(cells: Cells, swarm: LocalSwarm, state: Doubles2D) -> None:
    """Make this rank's prey the only points, at their positions within the box."""
    points, ids, count = cells.points, swarm.ids, swarm.local_prey
    for row in range(len(points) - 1):
        side = swarm.rules.box[row] if row < 2 else 0.0
        for j in range(count):
            points[row, j] = wrapped(state[row, j], side)
    for j in range(count):
        points[-1, j] = ids[j]
    cells.count = count


@borrowing_kernel
def add_periodic_images(cells: Cells, box: Box, reach: float) -> None:
    """Copy each point within `reach` of an edge to beyond the opposite edge. The box must be wider
    and higher than twice that. If room runs out, it only goes on counting."""
    keep_small()
    points, count, room = cells.points, cells.count, len(cells.order)
    for axis in range(2):
        side, coordinates = box[axis], points[axis]
        for j in range(min(count, room)):
            if coordinates[j] <= reach or coordinates[j] >= side - reach:
                if count < room:
                    for row in range(len(points)):
                        points[row, count] = points[row, j]
                    coordinates[count] += side if coordinates[j] <= reach else -side
                count += 1
    cells.count = count


@borrowing_kernel
def sort_into_strips(cells: Cells, height: float) -> None:
    """Sort the points by their strip of that height, then by x, and then by id."""
    points, sorted_points, order, strips = (
        cells.points,
        cells.sorted_points,
        cells.order,
        cells.strips,
    )
    xs, ids, members = cells.strip_xs, cells.strip_ids, cells.strip_order
    for j in range(cells.count):
        strips[j], order[j] = np.floor(points[1, j] * (1 / height)), j
    bucket_sort(strips, order, cells.count, np.bool_(True), cells.sorting_room)
    first = np.int64(0)
    while first < cells.count:
        length = _end_of_strip(cells, first) - first
        for j in range(length):
            members[j] = order[np.uint64(first + j)]
            xs[j] = points[0, np.uint32(members[j])]
        bucket_sort(xs, members, length, np.bool_(False), cells.sorting_room)
        for j in range(length):
            ids[j] = points[-1, np.uint32(members[j])]
        insertion_sort(xs, ids, members, 0, length)
        for j in range(length):
            order[np.uint64(first + j)] = members[j]
        for row in range(len(sorted_points)):
            values, in_order = points[row], row_from(sorted_points, row, first)
            for j in range(length):
                in_order[j] = values[np.uint32(members[j])]
        first += length


@borrowing
def _end_of_strip(cells: Cells, first: int) -> int:
    strips, stop = cells.strips, first
    while stop < cells.count and strips[np.uint64(stop)] == strips[first]:
        stop += 1
    return stop


@borrowing_kernel
def sum_over_strips(cells: Cells, swarm: LocalSwarm, costs: Doubles1D) -> None:
    """Set `swarm.pair_sums` from the sorted points. Unless `costs` is empty, it gets the work that
    each prey took, by which ranks can balance their shares."""
    strips, windows = cells.strips, cells.windows
    below = first = np.int64(0)
    stop = _end_of_strip(cells, first)
    while first < cells.count:
        above = _end_of_strip(cells, stop)
        # The strips that come before and after in the order may be further away than the next.
        begin = below if strips[first] - strips[below] == 1 else first
        end = above if stop < cells.count and strips[stop] - strips[first] == 1 else stop
        bounds = begin, first, stop, end
        for band in range(3):
            windows[band, _LOW] = windows[band, _HIGH] = bounds[band]
            windows[band, _STRIP_END] = bounds[band + 1]
        _sum_strip(cells, swarm, first, stop, costs)
        below, first, stop = first, stop, above


@borrowing
def _sum_strip(cells: Cells, swarm: LocalSwarm, first: int, stop: int, costs: Doubles) -> None:
    """For those of the sorted points from `first` to `stop` that are this rank's own prey."""
    pairs, sums, own_prey = swarm.rules.pairs, swarm.pair_sums, swarm.local_prey
    open_space = Box(0.0, 0.0)  # The periodic images are points of their own.
    rules = PairRules(pairs.force, pairs.alignment, pairs.sums_velocities, pairs.range, open_space)
    points, order, windows = cells.sorted_points, cells.order, cells.windows
    xs, reach, work = (
        points[0],
        SEARCH_FACTOR * pairs.range,
        address_of(swarm.scratch.for_pair_sums),
    )
    for j in range(first, stop, WIDTH):
        last, has_own_prey = min(j + WIDTH, stop) - 1, False
        for index in range(j, last + 1):
            has_own_prey |= order[np.uint64(index)] < own_prey
        if not has_own_prey:
            continue
        load_targets(points, j, last, work)
        left, right, cost = xs[j], xs[last], _COST_OF_A_PREY
        for band in range(3):
            low, high, end = windows[band, _LOW], windows[band, _HIGH], windows[band, _STRIP_END]
            while high < end and xs[np.uint64(high)] - right <= reach:
                high += 1
            while low < high and left - xs[np.uint64(low)] > reach:
                low += 1
            add_sources(rules, points, low, high, work)
            windows[band, _LOW], windows[band, _HIGH], cost = low, high, cost + high - low
        for lane in range(last + 1 - j):
            target = np.int64(order[np.uint64(j + lane)])
            if target < own_prey:
                store_sums(work, lane, sums, target)
                if len(costs):
                    costs[target] = cost

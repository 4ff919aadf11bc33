"""What a swarm costs the busiest rank."""

from hpc.driver.workload import Workload
from hpc.models.swarm.case import SwarmCase

SHARED_FROM = 257  # prey. Of fewer, messages would cost more than sums, so each rank has them all.


def bytes_per_prey(case: SwarmCase, ranks: int) -> float:
    return 8 * 13 * 4 + 200


def workload(case: SwarmCase, ranks: int) -> Workload:
    raise NotImplementedError

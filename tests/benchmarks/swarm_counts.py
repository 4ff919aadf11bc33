"""What one evaluation of the multipole sums costs each rank, counted rather than timed.

mpiexec -n RANKS python -m tests.benchmarks.swarm_counts KEYS_AS_JSON
"""

import json
import sys
import tracemalloc

import hpc
from hpc.driver.timing import Stopwatch
from hpc.models import make_engine
from hpc.parallel.launch import world_communicator

STEPS = 2
PAIRS_PER_EXPANSION = 500  # that take about as long


def counts_of(case, comm):
    """Per step, and the most memory that this rank's arrays took from the start on."""
    engine = make_engine(case, comm, Stopwatch())
    comm.on_root(engine.compile)
    engine.compile()
    tracemalloc.start()
    engine.allocate()
    engine.start()
    sums, messages = engine.ownership.summation, engine.messages

    def totals():
        return {
            "pairs": sums.pairs,
            "expansions": sums.expansions,
            "bytes": messages.bytes_received,
        }

    before = totals()
    while engine.time < STEPS * case.time.step:
        engine.advance(STEPS * case.time.step, ())
    counts = {name: (total - before[name]) / STEPS for name, total in totals().items()}
    return counts | {"memory": tracemalloc.get_traced_memory()[1], "prey": engine.swarm.local_prey}


if __name__ == "__main__":
    comm = world_communicator()
    if counts := comm.gather(counts_of(hpc.load_case({}, json.loads(sys.argv[1])), comm)):
        print(json.dumps(counts))

"""A run has only the kernels that its case uses, and has them all before its first step."""

import json
import subprocess
import sys

import pytest

SCRIPT = """
import json, sys
import hpc
from hpc.driver.timing import Stopwatch
from hpc.models import make_engine
from hpc.parallel.communicator import Communicator

def kernels():
    return sorted(
        f"{name.rpartition('.')[2]}.{function.__name__}"
        for name, module in sys.modules.items() if name.startswith("kernels.swarm")
        for function in vars(module).values() if getattr(function, "__module__", "") == name
        if not getattr(function, "targetoptions", {}).get("no_cpython_wrapper")
        for _ in getattr(function, "signatures", ())
    )

case = hpc.load_case({"model": "swarm"}, json.loads(sys.argv[1]))
engine = make_engine(case, Communicator(), Stopwatch())
engine.compile()
compiled = kernels()
engine.allocate(), engine.start(), engine.advance(1.0, [0.0]), engine.frame()
print(json.dumps([compiled, kernels()]))
"""
ADAPTIVE = "loop.advance adaptive_steps.propose adaptive_steps.judge"


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, f"{ADAPTIVE} direct.sum_repulsion"),
        ({"initial.prey": 2000}, f"{ADAPTIVE} tree.grow passes.upward_pass passes.downward_pass"),
        (
            {"dynamics.rule": "vicsek", "domain.size": 10},
            "vicsek.advance survey.circular_means survey.add_velocity_sums space.wrap_along_axis "
            "cell_lists.load_points cell_lists.add_periodic_images cell_lists.sort_into_strips "
            "cell_lists.sum_over_strips",
        ),
    ],
)
def test_a_run_compiles_just_what_it_needs_for_one_signature_each(keys, expected):
    command = [sys.executable, "-c", SCRIPT, json.dumps(keys)]
    output = subprocess.run(command, capture_output=True, check=True, timeout=200).stdout
    assert json.loads(output) == [sorted(expected.split())] * 2

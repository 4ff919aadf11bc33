"""Peak memory of drawing runs of gigabytes: python -m tests.benchmarks.postprocess"""

import sys

import hpc
from tests.benchmarks.harness import main
from tests.launching import launch

_PEAK = """
import pathlib, sys
from jobs.cli import obey
try:
    obey(sys.argv[1:])
finally:
    print(pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
"""
CASES = {
    "8192² herd": {
        "model": "herd",
        "domain.size": [8192, 8192],
        "domain.spacing": 1,
        "time": {"end": 0.02, "step": 0.01},
    },
    "16384² lattice": {"model": "lattice-game", "domain.size": 16384, "time.end": 1},
    "2e7 prey": {"model": "swarm", "initial.prey": 2e7, "time.end": 0},
}


def memory(report, folder):
    path = folder / "run.h5"
    for label, keys in CASES.items():
        hpc.run(hpc.load_case({}, keys | {"output.frame_every": 0.01}), path, overwrite=True)
        report.note(f"{label}: the run file, in MB", f"{path.stat().st_size / 1e6:.0f}")
        for command in (["plot"], ["movie"], ["export", "-o", folder / "a.xdmf", "--overwrite"]):
            printed = launch([sys.executable, "-c", _PEAK, *command, path], timeout=600).stdout
            report.figure(f"  {command[0]}: peak memory, in MB", int(printed.split()[-1]) / 977)


if __name__ == "__main__":
    main(memory)

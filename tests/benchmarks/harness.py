"""Times contenders in turns, so that a noisy machine slows them alike, and reports ratios."""

import json
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from llvmlite.binding import get_host_cpu_name

from postprocess import open_run
from tests.launching import launch

_RUN_AND_REPORT_MEMORY = """
import json, pathlib, sys
import hpc
from hpc.parallel.launch import detect_launch
hpc.run(json.loads(sys.argv[1]), sys.argv[2], overwrite=True)
peak = pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
pathlib.Path(f"{sys.argv[2]}.peak{detect_launch().rank}").write_text(peak)
"""


def take_turns(rounds, **contenders):
    """Each contender returns its seconds. The result has a list of them for each."""
    seconds = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, contender in contenders.items():
            seconds[name].append(contender())
    return seconds


def stepping_seconds(path, phases=("compute", "exchange")):
    with open_run(path) as run:
        return sum(run.info["timing"][phase] for phase in phases)


def run_on_ranks(case, path, ranks):
    """Run in new processes. Returns the highest peak of resident memory of any rank, in bytes."""
    launch(
        [sys.executable, "-c", _RUN_AND_REPORT_MEMORY, json.dumps(case), path], ranks, timeout=3600
    )
    return max(1024 * int(Path(f"{path}.peak{rank}").read_text()) for rank in range(ranks))


class Report:
    def __init__(self):
        self.wrong = False

    def note(self, label, text):
        print(f"{label:58}{text}", flush=True)

    def figure(self, label, value, at_least=None, at_most=None, detail=""):
        if at_least is None and at_most is None:
            self.note(label, f"{value:<27.3g}{detail}")
            return
        met = value >= at_least if at_most is None else value <= at_most
        target = f">= {at_least:g}" if at_most is None else f"<= {at_most:g}"
        self.note(label, f"{value:<9.3g}{target:10}{'met' if met else 'MISSED':8}{detail}")

    def error(self, label, value, at_most, detail=""):
        """Unlike a speed, this does not depend on the machine's mood, so a miss is a failure."""
        self.wrong |= not value <= at_most
        self.figure(label, value, at_most=at_most, detail=detail)

    def speed_ratio(self, label, ours, theirs, at_least=None, goal=None):
        """The median over rounds of their time over ours."""
        ratios = [peer / own for own, peer in zip(ours, theirs, strict=True)]
        spread = f"({min(ratios):.3g} to {max(ratios):.3g} in {len(ratios)} rounds)"
        beyond = f", goal {goal:g}" if goal else ""
        self.figure(label, statistics.median(ratios), at_least, detail=spread + beyond)

    def rate(self, label, work, seconds, unit):
        self.note(label, f"{work / statistics.median(seconds):.4g} {unit}")


def main(*benchmarks):
    """Run the benchmarks named on the command line, or all. Exits 1 on a wrong answer."""
    by_name = {benchmark.__name__: benchmark for benchmark in benchmarks}
    if unknown := set(sys.argv[1:]) - set(by_name):
        sys.exit(f"no benchmark {', '.join(unknown)}; choose from {', '.join(by_name)}")
    if len(names := sys.argv[1:] or list(by_name)) > 1:
        # A process each: once Devito has run, py-pde computes wrong values in the same one.
        module = sys.modules["__main__"].__spec__.name
        sys.exit(max(bool(subprocess.call([sys.executable, "-m", module, name])) for name in names))
    report = Report()
    report.note(f"{names[0]}, on", get_host_cpu_name())
    with tempfile.TemporaryDirectory() as folder:
        by_name[names[0]](report, Path(folder))
    sys.exit(report.wrong)

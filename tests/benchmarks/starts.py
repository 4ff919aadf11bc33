"""What compiling adds to a whole command: python -m tests.benchmarks.starts

Each time is given as a multiple of a second run of the same case, when all is in the cache. The
runs are brief, so that their start is nearly all of them.

The targets are multiples of a second run in release 0.2. To measure against that, install it
elsewhere and set HERDSIM_YARDSTICK to its `herdsim` command.
"""

import itertools
import os
import shutil
import statistics
import time
from functools import partial

import tomli_w

from tests.benchmarks.harness import main, take_turns
from tests.launching import HERDSIM, launch

YARDSTICK = os.environ.get("HERDSIM_YARDSTICK")

TERMS = ("{k} * u * v", "u^2 / ({k} + u)", "v * exp(-{k} * u)", "sqrt(u + {k})", "u * v^2 / {k}")


def grid(reactions, **time_keys):
    species = {
        name: {"reaction": reaction, "diffusion": 1, "initial": "0.5 + 0.1 * uniform()"}
        for name, reaction in reactions.items()
    }
    tables = {"species": species, "domain": {"size": [32, 32], "spacing": 1}}
    return {"model": "reaction-diffusion", "time": {"end": 0.1, **time_keys}} | tables


def two_species(edit, **time_keys):
    eaten = f"u * v / ({edit} + u)"
    return grid({"u": f"u * (1 - u) - {eaten}", "v": f"{eaten} - 0.4 * v"}, **time_keys)


def fixed_steps(edit):
    return two_species(edit, step=0.01)


def eight_species(edit):
    def eaten(k):
        return f"n{k % 8} * n{(k + 1) % 8} / ({edit} + n{k % 8})"

    return grid({f"n{k}": f"n{k} * (1 - n{k}) - {eaten(k)} + {eaten(k - 1)}" for k in range(8)})


def hundred_terms(edit):
    def terms(numbers):
        return " + ".join(TERMS[k % len(TERMS)].format(k=k + 1) for k in numbers)

    return grid(
        {
            "u": f"u / {edit} - u * ({terms(range(50))}) / 1e3",
            "v": f"({terms(range(50, 100))}) / 1e3",
        }
    )


def force_law(edit):
    case = {"model": "swarm", "time": {"end": 0.1}}
    return case | {"forces": {"F": f"exp(-r / {edit}) / r"}}


def seconds_of(folder, *case, command=HERDSIM, cache="cache"):
    began, env = time.perf_counter(), {"HERDSIM_CACHE_DIR": str(folder / cache)}
    if command != HERDSIM:
        env["PYTHONPATH"] = ""  # It must not find this checkout.
    launch([*command, "run", *case, "-o", folder / "run.h5", "--overwrite"], env=env)
    return time.perf_counter() - began


def compare(report, label, first, folder, case, rounds, at_most):
    def yardstick():
        """The first of these fills its cache."""
        run = partial(seconds_of, folder, *case, command=[YARDSTICK], cache="yardstick")
        return [run(), run()][1]

    again = {"again": partial(seconds_of, folder, *case)}
    seconds = take_turns(rounds, first=first, **again, **({"then": yardstick} if YARDSTICK else {}))
    firsts, *_, units = seconds.values()
    ratios = [each / unit for each, unit in zip(firsts, units, strict=True)]
    medians = ", ".join(f"{name} {statistics.median(s):.2f} s" for name, s in seconds.items())
    detail = f"({min(ratios):.3g} to {max(ratios):.3g}); {medians}"
    report.figure(label, statistics.median(ratios), at_most=YARDSTICK and at_most, detail=detail)


def edits(report, folder):
    """A number in a formula is part of its kernel, so another number is an edit."""
    path, numbers = folder / "case.toml", itertools.count(2)

    def edited(case):
        path.write_text(tomli_w.dumps(case(next(numbers))))
        return seconds_of(folder, path)

    limits = {two_species: 1.35, fixed_steps: 1.35, force_law: 1.35}
    for case, at_most in (limits | {eight_species: 2, hundred_terms: 2}).items():
        edited(case)
        label = f"an edited formula, {case.__name__.replace('_', ' ')}"
        compare(report, label, partial(edited, case), folder, [path], 5, at_most)


def empty_cache(report, folder):
    def from_nothing(*case):
        shutil.rmtree(folder / "cache", ignore_errors=True)
        return seconds_of(folder, *case)

    limits = {"herd-prey-only": 7, "rosenzweig-macarthur": 7, "swarm-ring": 12, "swarm-mill": 12}
    for name, at_most in (limits | {"lattice-disc": None}).items():
        case = name, "--set", "time.end=1"
        first = partial(from_nothing, *case)
        compare(report, f"an empty cache, {name}", first, folder, case, 5, at_most)


if __name__ == "__main__":
    main(edits, empty_cache)

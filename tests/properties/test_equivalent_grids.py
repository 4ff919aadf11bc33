"""Random grid cases, rough ones included, give the same result however they are written down.

Every feature of the grid belongs in one of the families, each value marked with its dimensions.
"""

import random
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import count

import numpy as np
import pytest

import hpc
from postprocess import open_run
from tests.properties.seeds import over_seeds

SPACING, STEP = 0.5, 0.01
SIDES = (("left", "right"), ("bottom", "top"))


@dataclass(frozen=True)
class View:
    """One way of writing a case down. Formulas are given in {x}, {y}, {t} and the species."""

    mirrored: tuple[bool, bool] = (False, False)
    transposed: bool = False
    reordered: bool = False
    length: float = 1.0
    time: float = 1.0
    densities: tuple[float, ...] = (1.0, 1.0, 1.0)
    constants: str = "number"
    stops: bool = False


class Writer:
    """Draws a case's random choices, and writes them down as a view wants them."""

    def __init__(self, seed, view):
        self.random, self.view, self._files = random.Random(seed), view, count()
        self.cells = [self.random.randint(5, 21) for _ in range(self.random.choice([1, 2, 2]))]
        self.transposed = view.transposed and len(self.cells) == 2
        self.keys = {
            "domain.size": [n * SPACING * view.length for n in self.cells][
                :: 1 - 2 * self.transposed
            ],
            "domain.spacing": SPACING * view.length,
            "time.step": STEP * view.time,
            "time.end": 150 * view.time,
            "time.method": self.random.choice(["euler", "rk3"]),
            "time.stop_when_settled": view.stops,
            "output": {"frame_every": 3 * view.time, "series_every": view.time},
        }
        self._words = {"t": f"(t / {view.time})", "y": "0.7"}
        for axis, cells in enumerate(self.cells):
            place = f"({'xy'[axis ^ self.transposed]} / {view.length})"
            self._words["xy"[axis]] = (
                f"({cells * SPACING} - {place})" if view.mirrored[axis] else place
            )
        self._words |= {u: f"({u} / {unit})" for u, unit in zip("uvw", view.densities, strict=True)}

    def seen(self, array):
        """An array [..., y, x] as this view has it."""
        array = np.flip(
            array, [-1 - axis for axis in range(len(self.cells)) if self.view.mirrored[axis]]
        )
        return array.swapaxes(-1, -2) if self.transposed else array

    def noise(self):
        return np.random.default_rng(self.random.getrandbits(32)).random(self.cells[::-1])

    def map(self, values):
        np.save(path := f"map{next(self._files)}.npy", self.seen(values))
        return {"file": path}

    def formula(self, text, unit=1.0):
        return f"{unit} * ({text.format(**self._words)})"

    def derivative(self, axis, text):
        """Along an axis of the plain view, and in its units."""
        sign = -1 if self.view.mirrored[axis] else 1
        return f"({sign * self.view.length}) * dd{'xy'[axis ^ self.transposed]}({text})"

    def constant(self, value):
        return {
            "number": lambda: value,
            "formula": lambda: f"{value} + 0 * x",
            "map": lambda: self.map(np.full(self.cells[::-1], value)),
            "forced": lambda: f"{value} * (1 + 0 * t)",
        }[self.view.constants]()

    def coefficient(self, typical, unit=1.0, forms=()):
        """A constant, or something that varies about as large."""
        kind = self.random.choice(["constant", "constant", "constant", "map", *forms])
        if kind == "constant":
            return self.constant(typical * unit)
        if kind == "map":
            return self.map(typical * unit * (0.5 + self.noise() / 2))
        return self.formula(kind, typical * unit)

    def add_surroundings(self, units):
        """A mask, and periodic or open edges. `units` has each species' density."""
        if self.random.random() < 0.4:
            inside = self.noise() < self.random.choice([0.6, 0.9])
            inside.flat[0] = True
            ring = self.formula("abs(hypot({x} - 1.1, {y} - 0.9) - 2) > 0.45")
            self.keys["domain.mask"] = self.random.choice([self.map(inside), ring])
        kind = self.random.choice(["periodic", "closed", "closed", "open"])
        if kind == "periodic":
            self.keys["domain.boundary"] = "periodic"
        for axis, end, name in np.ndindex(len(self.cells) * (kind == "open"), 2, len(units)):
            name, unit = list(units.items())[name]
            side = SIDES[axis ^ self.transposed][end ^ self.view.mirrored[axis]]
            values = ["0", "0.5", "0.3 + 0.02 * ({x} + 2 * {y})", "0.4 * ({t} > 2.003)"]
            edge = {"value": self.formula(self.random.choice(values), unit)}
            if rate := self.random.choice([None, "0.7", "0.1 * {y} + exp(-{t})"]):
                edge["rate"] = self.formula(rate, self.view.length / self.view.time)
            inflow = f"-0.1 * ({self.random.choice(values)})"
            flux = {"flux": self.formula(inflow, unit * self.view.length / self.view.time)}
            rise = self.random.choice(["0", "0.1 * exp(-{t})"])
            slope = {"slope": self.formula(rise, unit / self.view.length)}
            edge = self.random.choice([edge, edge, flux, slope])
            if self.random.random() < 0.5:
                self.keys[f"edges.{side}.{name}"] = edge

    def add_accuracy(self):
        """Fluxes have no high order, and open edges only on plain grids: see test_manufactured."""
        if not any(key.startswith(("edges", "terms")) for key in self.keys):
            self.keys["domain.order"] = self.random.choice([2, 4, 6])
        del self.keys["time.step"], self.keys["time.method"]
        self.keys |= {"time.tolerance": 1e-9, "time.end": 6 * self.view.time}

    def add_start(self, units):
        arrays = {
            name: self.seen(unit * self.noise() * (self.noise() < self.random.choice([0.3, 1])))
            for name, unit in units.items()
        }
        np.savez("start.npz", **arrays)
        self.keys["initial.file"] = "start.npz"


IN_SPACE_AND_TIME = (
    "abs({x} - 1.3) > 0.3",
    "0.6 + 0.4 * ({t} > 4.003)",
    "0.8 + 0.2 * sin({x} - {t})",
)


def typed(writer):
    view, pick = writer.view, writer.random.choice
    names = "uvw"[: pick([1, 2, 2, 3])]
    units = dict(zip(names, view.densities, strict=False))
    tables = {}
    for name, unit in units.items():
        u, other = f"{{{name}}}", f"{{{pick(names)}}}"
        gain = pick([f"{u} * (1 - {u})", f"0.6 - {u}", f"{u} * (1 - {u}^2) * exp(-{other})"])
        loss = pick(["0", f"{u} * {other}", f"sqrt({u}) * {other}", f"{u} * {other} / (0.5 + {u})"])
        crowding = pick(["1", "1", "1", u, f"1 / (1 + {other})", f"min({other} + {u}, 1)"])
        diffusivity = view.length**2 / view.time * pick([0, 1, 1, 1, 1])
        writer.keys[f"parameters.r_{name}"] = writer.coefficient(0.9, 1, IN_SPACE_AND_TIME)
        writer.keys[f"parameters.D_{name}"] = writer.coefficient(
            1.5, diffusivity, IN_SPACE_AND_TIME
        )
        tables[f"species.{name}"] = {
            "reaction": writer.formula(f"r_{name} * ({gain}) - 0.4 * {loss}", unit / view.time),
            "diffusion": f"D_{name}" + f" * {writer.formula(crowding)}" * (crowding != "1"),
            "signed": pick([False, False, True]) and "sqrt" not in loss,
            "overshoot": unit,
        }
    writer.keys |= dict(list(tables.items())[:: 1 - 2 * view.reordered])
    writer.keys["model"] = "reaction-diffusion"
    return units


def equation(writer):
    """Each species follows the gradients of later ones alone, so the system is well-posed."""
    view, pick = writer.view, writer.random.choice
    names, area = "uvw"[: pick([1, 2, 2, 3])], view.length**2
    units, tables = dict(zip(names, view.densities, strict=False)), {}
    for index, (name, unit) in enumerate(units.items()):
        u, other = f"{{{name}}}", f"{{{pick(names)}}}"
        later = f"{{{pick(names[index + 1 :])}}}" if names[index + 1 :] else "sin({x} + {y})"
        axis = writer.random.randrange(len(writer.cells))
        radius, lag = pick([0.4, 1.1, 2.0]) * view.length, pick([0.2, 0.373]) * view.time
        seen = [
            other,
            f"mean({other})",
            f"mean({other}, {radius})",
            f"mean({other}^2, {radius}, exp(-r / {view.length}))",
            f"delay({other} * (1 + 0.1 * sin({{t}})), {lag})",
            f"delay(mean({other}, {radius}), {lag})",
        ]
        moves = [
            f"- {area} * div(c_{name} * {u} * grad({later}))",
            f"+ {area} * div(c_{name} * {u} / (1 + {u}) * grad({later}))",
            f"+ {area} * laplace(c_{name} * {later}^2 * {u})",
            "- " + writer.derivative(axis, f"c_{name} * {pick(['1', 'cos({x})', other])} * {u}"),
            f"+ c_{name} * {pick(['cos({x})', other])} / {unit} * " + writer.derivative(axis, name),
            "+ " + writer.derivative(axis, f"c_{name} * {writer.derivative(axis, u)}"),
        ]
        writer.keys[f"parameters.c_{name}"] = writer.coefficient(0.6, 1, IN_SPACE_AND_TIME)
        writer.keys[f"terms.crowd_{name}"] = writer.formula(f"0.7 * {u} + 0.3 * {pick(seen)}")
        moving = " ".join(writer.random.sample(moves, 2))
        rate = f"{u} * (1 - crowd_{name}) + {pick([0.1, 1]) * area} * laplace({u}) {moving}"
        tables[f"species.{name}"] = {
            "equation": writer.formula(rate, unit / view.time),
            "overshoot": unit,
        }
    writer.keys |= dict(list(tables.items())[:: 1 - 2 * view.reordered])
    writer.keys |= {"model": "reaction-diffusion", "time.end": 12 * view.time}
    return units


def herd(writer):
    view, pick = writer.view, writer.random.choice
    units = dict(zip(("prey", "predator"), view.densities, strict=False))
    alpha, (prey, predator), rate = pick([0.5, 0.5, 0.7, 1]), units.values(), 1 / view.time
    varying = pick([(), (), IN_SPACE_AND_TIME])

    def coefficient(typical, unit):
        return (
            writer.coefficient(typical, unit, varying)
            if varying
            else writer.constant(typical * unit)
        )

    writer.keys["model"] = "herd"
    writer.keys["parameters"] = {
        "alpha": writer.constant(alpha),
        "r": coefficient(pick([0.4, 1.3, 5.3]), rate),
        "K": writer.constant(prey),
        "a": writer.constant(rate * prey ** (1 - alpha) / predator),
        "e": writer.constant(predator / prey),
        "m": coefficient(pick([0.2, 0.5, 0.8, 1.5]), rate),
        "D_prey": coefficient(1, rate * view.length**2),
        "D_predator": coefficient(pick([0.35, 3.5]), rate * view.length**2),
    }
    return units


def other_views(seed):
    pick = random.Random(seed).choice
    turned = View((pick([True, False]), True), pick([True, False]), reordered=True)
    scales = [1e-9, 0.003, 7.0, 4e7]
    return [
        replace(turned, mirrored=(True, turned.mirrored[0])),
        View(length=pick(scales), time=pick(scales), densities=tuple(pick(scales) for _ in "uvw")),
        replace(turned, constants=pick(["formula", "map", "forced"])),
        View(stops=True),
    ]


def run_as(seed, view, is_adaptive=False):
    writer = Writer(seed, view)
    units = (herd, typed, typed, equation)[seed % 4](writer)
    writer.add_surroundings(units)
    writer.add_start(units)
    if is_adaptive:
        writer.add_accuracy()
    with suppress(hpc.Diverged):  # Then the others must be stopped too.
        hpc.run(hpc.load_case({}, writer.keys), "run.h5", overwrite=True)
    return open_run("run.h5"), writer, units


@pytest.mark.slow
@over_seeds(4)
def test_equivalent_cases_agree_with_adaptive_steps(seed):
    """Each view takes other steps, so they agree only as closely as each is right."""
    plain = run_as(seed, View(), is_adaptive=True)[0]
    for view in other_views(seed)[:3]:
        run, writer, units = run_as(seed, view, is_adaptive=True)
        assert run.status == plain.status, view
        for name, unit in units.items() if plain.status == "complete" else ():
            expected = writer.seen(plain.frame(name))
            np.testing.assert_allclose(
                run.frame(name) / unit, expected, atol=1e-6, err_msg=str(view)
            )


@pytest.mark.slow
@over_seeds(12)
def test_equivalent_cases_agree(seed):
    plain = run_as(seed, View())[0]
    for view in other_views(seed):
        run, writer, units = run_as(seed, view)
        # Where the floor has made a run diverge, rounding has changed its end.
        last = len(run.times) - 1 - view.stops if plain.status == "complete" else 0
        for name, unit in units.items():
            for index in (1, 2, last):
                expected = writer.seen(plain.frame(name, min(index, last)))
                found = run.frame(name, min(index, last)) / unit
                np.testing.assert_allclose(found, expected, atol=1e-9, err_msg=str(view))
        if last and not view.stops:
            added = {name: value / units[name] for name, value in run.info["floor_added"].items()}
            assert added == pytest.approx(plain.info["floor_added"], rel=1e-4, abs=1e-12), view
        assert run.status == plain.status, view
        assert verdicts(run, view.time) == verdicts(plain, 1.0), view


def verdicts(run, time_unit):
    """By patch, in no order, since patches of one size are ranked by place."""
    outcomes = run.info.get("patch_outcomes", [run.outcome])
    times = run.info.get("patch_settling_times", [run.settling_time])
    rounded = [-1 if time is None else round(time / time_unit, 6) for time in times]
    each = sorted(zip(run.info.get("patch_cells", [0]), outcomes, rounded, strict=True))
    patches = run.info.get("patches", 1)
    return patches, each if patches <= 13 else each[-1:], len(run.info.get("warnings", ()))

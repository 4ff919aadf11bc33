"""What a cell holds of a start that jumps or is narrow, against exact totals and shares."""

from math import cos, pi, sin, sqrt

import numpy as np
import pytest

import hpc
from hpc.parallel.arrays import Piece
from hpc.parallel.communicator import Communicator
from kernels.formulas.language.parser import NOISES
from kernels.formulas.language.scope import Scope
from postprocess.theory.uniform.start_means import StartMeans
from tests.runs import equations


def starts(keys):
    """Each species' start on the whole grid."""
    case = hpc.load_case({}, {"domain.spacing": 1} | keys)
    system = case.system(Communicator())
    shape = [axis.length for axis in case.domain.axes]
    pieces = {name: Piece(np.empty(shape), (0,) * len(shape)) for name in system.names}
    system.model.fill_start(pieces)
    return [piece.values for piece in pieces.values()]


def start(formula, size, **domain):
    keys = {f"domain.{key}": value for key, value in (domain | {"size": size}).items()}
    return starts(equations(u={"initial": formula}) | keys)[0]


def releases_on_a_line(d, w):
    """Formulas in a signed distance and a width, each with its integral."""
    return [
        (f"abs({d}) < {w}", 2 * w),
        (f"-{w} < {d} < {w}", 2 * w),
        (f"exp(-({d})^2 / (2 * {w}^2))", sqrt(2 * pi) * w),
        (f"exp(-abs({d}) / {w})", 2 * w),
        (f"max(0, 1 - (({d}) / {w})^2)", 4 / 3 * w),
        (f"1 / cosh(({d}) / {w})^2", 2 * w),
        (f"tanh(({d}) / {w} + 1) - tanh(({d}) / {w} - 1)", 4 * w),
        (f"1 / (1 + (({d}) / {w})^4)", pi / sqrt(2) * w),
    ]


def releases_on_a_plane(dx, dy, w, angle):
    r, along = f"hypot({dx}, {dy})", f"({cos(angle)} * {dx} + {sin(angle)} * {dy})"
    across = f"({cos(angle)} * {dy} - {sin(angle)} * {dx})"
    return [
        (f"{r} < {w}", pi * w**2),
        (f"{dx}^2 + {dy}^2 <= {w}^2", pi * w**2),
        (f"abs({r} - {w}) < {w} / 1000", 4e-3 * pi * w**2),
        (f"max(abs({dx}), abs({dy})) < {w}", 4 * w**2),
        (f"(abs({dx}) < {w}) * (abs({dy}) < {w})", 4 * w**2),
        (f"abs({along}) < {w} and abs({across}) < {w} / 3", 4 / 3 * w**2),
        (f"exp(-({dx}^2 + {dy}^2) / (2 * {w}^2))", 2 * pi * w**2),
        (f"exp(-({dx}^2 + {dx} * {dy} + {dy}^2) / {w}^2)", 2 * pi / sqrt(3) * w**2),
        (f"exp(-{r} / {w})", 2 * pi * w**2),
    ]


@pytest.mark.parametrize("seed", range(12))
def test_a_narrow_start_on_a_line_keeps_its_total_in_any_units(seed):
    random = np.random.default_rng(seed)
    h = 10.0 ** random.integers(-3, 4)
    w = h * 10 ** random.uniform(*((-6, -1), (-1, 0.4))[seed % 2])
    centre = h * (50 + (random.random(), 0, 0.5)[seed % 3])
    for formula, total in releases_on_a_line(f"x - {centre}", w):
        found = start(formula, [100 * h], spacing=h).sum() * h
        assert found == pytest.approx(total, rel=1e-3, abs=0), formula


@pytest.mark.parametrize("seed", range(6))
def test_a_narrow_start_on_a_plane_keeps_its_total_in_any_units(seed):
    random = np.random.default_rng(seed)
    h = 10.0 ** random.integers(-3, 4)
    w = h * 10 ** random.uniform(*((-6, -1), (-1, 0.4))[seed % 2])
    x, y = h * (30 + random.random(2) * (seed % 3 > 0))
    for formula, total in releases_on_a_plane(f"(x - {x})", f"(y - {y})", w, random.random()):
        found = start(formula, [60 * h] * 2, spacing=h).sum() * h * h
        assert found == pytest.approx(total, rel=1e-3, abs=0), formula


@pytest.mark.parametrize("width", [0.5, 0.7, 0.9, 1.1, 1.3, 1.5])
def test_a_gaussian_about_as_wide_as_a_cell_keeps_its_total(width):
    for centre in (20, 20.25, 20.5):
        bell = f"exp(-hypot(x - {centre}, y - 20.4)^2 / (2 * {width}^2))"
        assert start(bell, [40, 40]).sum() == pytest.approx(2 * pi * width**2, rel=3e-4)


@pytest.mark.parametrize(
    ("formula", "total"),
    [
        ("abs(hypot(x - 12.3, y - 11.9) - 8) < 5e-7", 16e-6 * pi),
        ("abs(x - y) < 5e-7", 24e-6),
        ("0.3 * x + 5 < y < 0.3 * x + 5 + 1e-6", 24e-6),
        ("exp(-((y - 0.7 * x - 2) / 1e-3)^2)", 24e-3 * sqrt(pi)),
    ],
)
def test_a_thin_curve_keeps_its_total(formula, total):
    assert start(formula, [24, 24]).sum() == pytest.approx(total, rel=1e-3)


def test_countless_stripes_are_sampled_without_falling_in_with_them():
    """A thousand random points would give the share to 0.015 in each cell."""
    assert start("mod(x + y, 0.01) < 0.003", [4, 4]) == pytest.approx(0.3, abs=0.015)


def test_each_cell_has_its_own_share():
    assert start("1.25 < x < 3.5", [5]) == pytest.approx([0, 0.75, 1, 0.5, 0])
    expected = [[0.25, 0.75, 1], [0, 0, 0.25]]
    assert start("y < x / 2", [3, 2]) == pytest.approx(np.array(expected), abs=1e-9)


@pytest.mark.parametrize(
    "formula",
    [
        "2 + sin(x) * cos(y / 3)",
        "exp(-(hypot(x - 20, y - 13) / 2.5)^2)",
        "1 / (1 + exp((x - 20) / 2))",
        "(x > 10) * exp(-x / 3) + (mod(y, 4) < 2)",
        "x == 20.5 and y == 3.5",
        "x == y",
        "1 / x",
    ],
)
def test_smooth_formulas_jumps_on_faces_and_marked_cells_keep_their_centres(formula):
    assert (start(formula, [40, 30]) == start(formula, [40, 30], sampling="centres")).all()


def test_a_jump_changes_only_its_own_cell_of_a_gentle_formula():
    formula = "3 + sin(x / 20) + (x > 50.3)"
    changed = start(formula, [100]) != start(formula, [100], sampling="centres")
    assert np.flatnonzero(changed).tolist() == [50]


def test_a_start_follows_another_species_and_its_noise_within_a_cell():
    species = {"u": "(abs(x - 5) < 0.1) * uniform()", "v": "u > 0", "w": "uniform() + 2 * u"}
    keys = equations(**{name: {"initial": text} for name, text in species.items()})
    u, v, w = starts(keys | {"domain.size": [10]})
    drawn = start("uniform()", [10])
    assert u[4:6] == pytest.approx(0.1 * drawn[4:6])
    assert v == pytest.approx([0, 0, 0, 0, 0.1, 0.1, 0, 0, 0, 0])
    plain = starts(keys | {"domain.size": [10], "domain.sampling": "centres"})[2]
    assert w == pytest.approx(plain + 2 * u)


def test_a_narrow_start_is_scaled_by_a_map():
    np.save("K.npy", np.arange(10.0))
    keys = equations(u={"initial": "K * (abs(x - 5) < 0.1)"}) | {"domain.size": [10]}
    assert starts(keys | {"parameters.K": {"file": "K.npy"}})[0][4:6] == pytest.approx([0.4, 0.5])


@pytest.mark.parametrize("outside", ["0", "1000", "sqrt(-x)"])
def test_what_a_start_is_outside_the_habitat_does_not_count(outside):
    disc = "hypot(x - 8.2, y - 7.9) < 5"
    found = start(f"where({disc}, 3, {outside})", [16, 16], mask=disc)
    assert found[start(disc, [16, 16]) > 1e-9] == pytest.approx(3)


@pytest.mark.parametrize("boundary", ["no-flux", "periodic"])
def test_the_herds_presets_have_their_true_areas(boundary):
    keys = {"model": "herd", "domain.size": [31, 20], "domain.boundary": boundary}
    prey, predator = starts(keys | {"initial.preset": "invasion"})
    assert (prey.sum(), predator.sum()) == pytest.approx((310, 12.4))
    for radius in (1e-3, 0.02, 0.3):
        patch = {"initial.preset": "patch", "initial.radius": radius, "initial.center": [0, 0.43]}
        area = pi * (20 * radius) ** 2 / (1 if boundary == "periodic" else 2)
        assert starts(keys | patch)[1].sum() == pytest.approx(area)


@pytest.mark.parametrize(
    ("formula", "size", "mean"),
    [
        ("abs(x - 5) < 0.01", [10], 0.002),
        ("(hypot(x - 5, y - 2) < 0.1) * uniform()", [10, 4], pi / 8000),
    ],
)
def test_the_theory_counts_a_narrow_start_as_a_run_does(formula, size, mean):
    tree = Scope({}, [], len(size)).formula(formula, functions=NOISES)
    assert StartMeans([tree], size, over_cells=True)(np.array([True]), {}) == pytest.approx(
        mean, rel=1e-4
    )

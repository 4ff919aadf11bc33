"""Equations whose parameters jump or are narrow within cells, against exact solutions."""

from math import exp, pi, sqrt

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import j0, j1, k0e, k1e

import hpc
from hpc.parallel.communicator import Communicator
from kernels.formulas.tree import Field
from postprocess import open_run
from tests.runs import assert_same_on_ranks_and_resumed, equations, one_quick, run, state


def case_of(equation, start, size, **keys):
    return equations(u=(equation, start)) | {"domain.size": size, "domain.spacing": 1} | keys


def first_and_last(keys, end):
    run(keys | {"time.end": end}, "run.h5")
    with open_run("run.h5") as opened:
        return state(opened, 0)[0], state(opened)[0]


def rate(keys, u, time=0.0):
    """The rate of change of a state, by the scheme's own trees, with mirrors for walls."""
    system = hpc.load_case({}, keys).system(Communicator())
    grid = system.landscape.grid
    u = np.broadcast_to(u, grid.shape)

    def field(leaf: Field):
        moved = (np.arange(n) + by for n, by in zip(grid.shape, leaf.offset, strict=True))
        rows, columns = grid.within_walls(*moved)
        return u[np.ix_(rows % grid.shape[0], columns % grid.shape[1])]

    tree = system.scheme.terms[0].rate
    return grid.values(tree, *map(range, grid.shape), field, time).squeeze()


def test_a_point_release_spreads_as_one_individual():
    release = "exp(-(x - 50)^2 / (2 * 0.1^2)) / sqrt(2 * pi * 0.1^2)"
    _, u = first_and_last(case_of("laplace(u)", release, [100]), 20)
    exact = np.exp(-((np.arange(100) - 49.5) ** 2) / 80) / sqrt(80 * pi)
    assert u.sum() == pytest.approx(1, rel=1e-5)
    assert u == pytest.approx(exact, abs=0.01 * exact.max())


def test_a_start_between_two_centres_invades():
    first, last = first_and_last(
        case_of("laplace(u) + u * (1 - u)", "abs(x - 50) < 0.5", [100]), 50
    )
    assert first.sum() == pytest.approx(1)
    assert last == pytest.approx(1, abs=1e-3)


def test_a_narrow_kernel_spreads_at_its_true_rate():
    keys = case_of("mean(u, 10, exp(-r / 0.2)) - u", "exp(-(x - 50)^2 / 50)", [100])
    before, after = (
        np.average((np.arange(100) - 49.5) ** 2, weights=u) for u in first_and_last(keys, 20)
    )
    assert after - before == pytest.approx(1.6, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("size", [[16], [16, 12]])
def test_a_kernel_with_a_cusp_damps_a_wave_by_its_exact_transform(size):
    keys = case_of("mean(u, 12, exp(-r / 0.5)) - u", "2 + cos(pi * x / 8)", size)
    first, last = first_and_last(keys | {"domain.boundary": "periodic"}, 10)
    transform = (1 + (pi / 16) ** 2) ** (-(len(size) + 1) / 2)
    assert np.log(np.ptp(last) / np.ptp(first)) / 10 == pytest.approx(transform - 1, rel=0.01)


def test_a_reserve_just_too_small_loses_its_population():
    """The exact rate matches J0 inside the disc to K0 outside it. The density falls off within 0.14
    of the rim, which a spacing of 1 does not resolve. It has the sign right, and finer ones close
    in at nearly second order."""
    reaction = "where(hypot(x - 12, y - 12) < 10, 0.055 * u * (1 - u), -50 * u)"
    keys = case_of(f"laplace(u) + {reaction}", 1e-6, [24, 24], **{"output.frame_every": 50})

    def growth_at(spacing):
        run(keys | {"time.end": 100, "domain.spacing": spacing}, f"{spacing}.h5")
        with open_run(f"{spacing}.h5") as opened:
            return np.log(state(opened, 2).sum() / state(opened, 1).sum()) / 50

    def mismatch(growth):
        k, q = sqrt(0.055 - growth), sqrt(50 + growth)
        return k * j1(10 * k) / j0(10 * k) - q * k1e(10 * q) / k0e(10 * q)

    found = np.array([growth_at(spacing) for spacing in (1, 0.5, 0.25)])
    errors = abs(found - brentq(mismatch, -0.002, 0.01))
    assert (found < 0).all()
    assert (np.log2(errors[:-1] / errors[1:]) > 1.5).all()


@pytest.mark.parametrize(
    ("reaction", "expected"),
    [
        ("where(x < 2.3, u * (1 - u), -50 * u)", 0.3 * -2 + 0.7 * -100),
        ("u * (1 - u / where(x < 2.3, 1, 4))", 0.3 * -2 + 0.7 * 1),
        ("(1 + (x < 2.6)) * u * (1 - u / where(x < 2.3, 1, 4))", 0.3 * -4 + 0.3 * 2 + 0.4 * 1),
        ("u / (u + where(x < 2.3, 1, 4))", 0.3 * 2 / 3 + 0.7 / 3),
        ("u^(1 + (x < 2.3))", 0.3 * 4 + 0.7 * 2),
        ("exp(-((x - 2.2) / 0.01)^2) * cos(t)", 0.01 * sqrt(pi) * np.cos(1)),
        ("exp(-((x - 2.2) / 0.01)^2 - t)", 0.01 * sqrt(pi) * exp(-1)),
        ("where(t > 0.5 and abs(x - 2.2) < 0.01, u, 0)", 0.04),
        ("mean(u * (abs(x - 2.2) < 0.01))", None),
    ],
)
def test_a_cell_has_the_mean_of_the_reaction_within_it(reaction, expected):
    keys = case_of(reaction, 2, [5])
    if expected is None:
        assert first_and_last(keys, 10)[1] == pytest.approx(2 * exp(0.04), rel=1e-5)
    else:
        assert rate(keys, 2.0, time=1.0)[2] == pytest.approx(expected, rel=1e-5)


def test_a_branch_that_is_undefined_does_no_harm_where_it_is_not_taken():
    found = rate(case_of("where(x < 2.3, log(u), 1)", 0, [5]), [1.0, 1, 1, 0, 0])
    assert found == pytest.approx([0, 0, 0.7, 1, 1])


@pytest.mark.parametrize(
    "equation",
    [
        "div((abs(x - 10.2) > 0.01) * grad(u))",
        "div(where(abs(x - 10.2) < 0.01, 0, u) * grad(u))",
        "ddx((abs(x - 10.2) > 0.01) * ddx(u))",
        "-ddx((abs(x - 10.2) > 0.01) * u)",
        "-ddx(min(1, abs(x - 10.2) / 0.01) * u)",
    ],
)
def test_a_thin_fence_or_weir_lets_nothing_by(equation):
    first, last = first_and_last(case_of(equation, "x < 5", [20]), 40)
    assert last.sum() == pytest.approx(first.sum())
    assert last[9:11].sum() > 0.3
    assert not last[11:].any()


def test_a_thin_fence_holds_at_any_angle():
    ring = "hypot(x - 8.3, y - 7.6)"
    keys = case_of(f"div((abs({ring} - 5) > 1e-4) * grad(u))", f"{ring} < 2", [16, 16])
    last, (y, x) = first_and_last(keys, 100)[1], np.indices((16, 16)) + 0.5
    assert ((last > 0) == (np.hypot(x - 8.3, y - 7.6) < 5)).all()


@pytest.mark.parametrize("place", [0.2, 10, 10.2, 10.5])
@pytest.mark.parametrize("order", [2, 4])
def test_a_poor_strip_has_its_true_resistance(place, order):
    """The steady flux is 1 over the integral of 1 / D, and the walls keep the total."""
    keys = case_of(f"div(where(abs(x - {place}) < 0.05, 0.01, 1) * grad(u))", 0, [20])
    keys["domain.order"] = order
    assert rate(keys, np.random.default_rng(0).random(20)).sum() == pytest.approx(0, abs=1e-12)
    if order == 2 and place > 1:
        x = np.arange(20) + 0.5
        exact = x + 99 * np.clip(x - (place - 0.05), 0, 0.1)
        assert rate(keys, exact)[1:-1] == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("outside", ["0", "sqrt(-x)"])
def test_what_a_parameter_is_outside_the_habitat_does_not_count(outside):
    disc = "hypot(x - 8.2, y - 7.9) < 5"
    keys = case_of("div(K * grad(u)) + u * (1 - u / K)", 1, [16, 16], **{"domain.mask": disc})
    found, plain = (
        rate(keys | {"parameters.K": K}, np.random.default_rng(0).random((16, 16)))
        for K in (f"where({disc}, 2, {outside})", 2)
    )
    y, x = np.indices((16, 16)) + 0.5
    inside = (
        hpc.load_case({}, keys | {"parameters.K": 2})
        .system(Communicator())
        .landscape.grid.inside(range(16), range(16))
    )
    assert (np.hypot(x - 8.2, y - 7.9)[inside] > 5).any()
    assert found[inside] == pytest.approx(plain[inside])


def test_a_narrow_inlet_on_an_edge_lets_in_its_total():
    keys = case_of("laplace(u)", 0, [6, 6], **{"edges.left.u.flux": "-(abs(y - 3) < 0.01)"})
    assert rate(keys, 0.0).sum() == pytest.approx(0.02)


@pytest.mark.parametrize(
    ("diffusivity", "ratio"),
    one_quick(("(1 + 2 * cue)", 3), ("1", exp(2)), ("((1 + 2 * cue) / (1 + (x < 2.2)))", 3)),
)
def test_a_cue_keeps_its_jump_and_a_diffusivity_jumps_with_it(diffusivity, ratio):
    keys = case_of(f"div({diffusivity} * grad(u) - 2 * u * grad(cue))", 1, [10])
    last = first_and_last(keys | {"parameters.cue": "x > 5.3"}, 300)[1]
    assert last[5:] / last[:5] == pytest.approx(ratio, rel=1e-3)


@pytest.mark.parametrize(
    "equation",
    [
        "div((2 + sin(x)) * grad(u)) + u * (1 - u / (1 + exp(-(x - 9)^2 / 50)))",
        "laplace(u) + ddx(u) / x - u / x^2",
        "laplace(u) - ddx((1 + (x > 4)) * u) + where(x < 7, u, -u)",
    ],
)
def test_equations_that_are_smooth_within_cells_are_left_as_they_are(equation):
    keys = case_of(equation, 1, [20])
    averaged, plain = (
        hpc.load_case({}, keys | {"domain.sampling": way}).system(Communicator()).scheme.species
        for way in ("cells", "centres")
    )
    assert list(averaged) == list(plain)


def slope_of_map(heights, parts):
    """Of a map on a line, in the cells into which its own are divided."""
    np.save("height.npy", heights)
    keys = case_of("u * ddx(height)", 1, [len(heights)], **{"domain.data_spacing": 1})
    keys |= {"domain.spacing": 1 / parts, "parameters.height": {"file": "height.npy"}}
    return rate(keys, 1.0)


def test_a_divided_map_keeps_its_slope_and_its_jumps():
    assert slope_of_map(10 + 3.0 * np.arange(8), 4) == pytest.approx(3)
    x = (np.arange(80) + 0.5) / 4
    smooth = slope_of_map(np.sin((np.arange(20) + 0.5) / 15), 4)
    # The slope is constant within a cell of the map, so it is off by up to half its change there.
    assert smooth[8:-8] == pytest.approx(np.cos(x / 15)[8:-8] / 15, abs=0.5 / 15**2)
    assert np.flatnonzero(slope_of_map(np.repeat([1.0, 5], 4), 4)).tolist() == [15, 16]


def test_a_divided_map_of_motility_stays_flat(simulate):
    """Ecological diffusion leaves a density in proportion to 1 / motility."""
    motility = np.array([2, 2, 0.5, 0.05, 0.05])
    np.save("motility.npy", motility)
    keys = case_of("laplace(motility * u)", 1, [5], **{"domain.data_spacing": 1})
    keys |= {"domain.spacing": 0.5, "parameters.motility": {"file": "motility.npy"}}
    settled = simulate(keys | {"time.end": 500}).frame("u")
    assert settled == pytest.approx(np.repeat(1 / motility / np.mean(1 / motility), 2), rel=1e-4)


def test_a_divided_map_keeps_the_mean_and_the_sign_of_each_cell():
    heights = np.random.default_rng(1).random((6, 7)) ** 4
    np.save("height.npy", heights)
    keys = case_of("div(u * grad(height))", 1, [7, 6], **{"domain.data_spacing": 1})
    keys |= {"domain.spacing": 0.2, "parameters.height": {"file": "height.npy"}}
    system = hpc.load_case({}, keys).system(Communicator())
    cue = system.scheme.species[0].fluxes[0].potential
    fine = system.landscape.grid.values(cue, range(30), range(35)).reshape(6, 5, 7, 5)
    assert fine.mean(axis=(1, 3)) == pytest.approx(heights)
    assert fine.min() >= 0
    assert fine.std(axis=(1, 3)).max() > 0.01


@pytest.mark.mpi
@pytest.mark.slow
def test_ranks_and_resumes_change_no_bit():
    ring = "hypot(x - 250.3, y - 7.6)"
    equation = (
        f"div(where(abs({ring} - 5) < 0.01, 0.01, 1) * grad(u)) + mean(u, 3, exp(-r / 0.3)) - u"
        f" + where({ring} < 6.5, u * (1 - u), -u)"
    )
    keys = case_of(
        equation, f"exp(-({ring} / 0.7)^2) + (abs(x - 130 - y / 3) < 0.1) * uniform()", [270, 16]
    )
    keys |= {"time.end": 1, "time.step": 0.05, "output.frame_every": 0.5}
    assert_same_on_ranks_and_resumed({"rough": keys}, 2, 3, 0.5)

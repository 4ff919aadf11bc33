"""Taxis across a jump in its cue, and drift at a jump or a zero of its speed."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from hpc import InputError
from kernels.formulas.integration import PROGRESS, solution, unknown
from kernels.formulas.tree import Variable, call, evaluate
from tests.kernels.evaluating import compiled
from tests.runs import assert_same_on_ranks_and_resumed, equations, one_quick

slow = pytest.mark.slow
SHORT_LINE = {"domain": {"size": [2], "spacing": 0.5}, "time": {"end": 400, "tolerance": 1e-8}}


def function_of(formula):
    return eval(f"lambda u, v: {formula.replace('^', '**')}", {"exp": np.exp, "sqrt": np.sqrt})


def beyond_jump(diffusivity, coefficient, density, cues):
    """By SciPy, from D du = coefficient dv."""
    spreading, pull = function_of(diffusivity), function_of(coefficient)
    found = solve_ivp(
        lambda v, u: pull(u, v) / spreading(u, v), cues, [density], rtol=1e-11, atol=0
    )
    return found.y[0, -1]


def frames(run, name="u"):
    return np.array([run.frame(name, index) for index in range(len(run.times))])


def test_each_lane_integrates_by_itself_and_as_numpy_does():
    """y' = 2 s rate (1 - y) has y(1) = 1 - exp(-rate)."""
    rate = Variable("rate")
    tree = solution([PROGRESS * rate * 2 * (1 - unknown(0))], call("less", rate, 400))
    rates = np.random.default_rng(0).permutation([*np.geomspace(1e-3, 300, 30), -5, 0, 500])
    exact = np.where(rates < 400, -np.expm1(-rates), 0)
    found = compiled(tree, rate=rates)
    np.testing.assert_allclose([found, evaluate(tree, lambda _: rates)], [exact] * 2, 1e-7, 1e-8)
    assert found.max() <= 1
    assert np.array_equal(found, [compiled(tree, rate=[each])[0] for each in rates])


@pytest.mark.parametrize(
    ("coefficient", "cue", "start", "exact"),
    one_quick(
        ("2 * u / v", "where(x > 10, 1, 0.1)", 1, (2 / 101, 200 / 101)),
        ("4 * u * (1 - u)", "x > 10", 0.5, (1 / (1 + np.e**2), 1 / (1 + np.e**-2))),
    ),
)
def test_taxis_to_a_species_that_stays_put(simulate, coefficient, cue, start, exact):
    keys = equations(u=(f"laplace(u) - div({coefficient} * grad(v))", start), v=("0", cue))
    run = simulate(keys | {"domain": {"size": [20], "spacing": 1}, "time.end": 1000})
    np.testing.assert_allclose(run.frame("u"), np.repeat(exact, 10), rtol=1e-5)
    assert "warnings" not in run.info


@pytest.mark.parametrize("seed", one_quick(*range(9)))
def test_random_forms_jump_as_their_ordinary_differential_equation_says(simulate, seed):
    random = np.random.default_rng(seed)
    crowding = random.choice(["u", "u * (1 - u)", "u / (1 + u^2)", "u * exp(-u)"])
    sensing = random.choice(["1", "1 / v", "3 / (1 + v)^2", "v / (1 + v)", "1 / sqrt(v)"])
    diffusivity = random.choice(["1", "(1 + u)", "(1 + v)", "(0.5 + u * v)", "(1 + u^2) / sqrt(v)"])
    coefficient = f"{random.choice([-1, 1]) * random.uniform(1, 3):.3f} * {crowding} * {sensing}"
    cues = random.permutation([random.uniform(0.05, 0.3), random.uniform(1, 2)])
    equation = f"div({diffusivity} * grad(u) - {coefficient} * grad(v))"
    keys, cue = equations(u=(equation, 0.4)), f"where(x < 1, {cues[0]}, {cues[1]})"
    if seed % 3 == 0:
        keys["parameters.v"] = cue
    elif seed % 3 == 1:
        keys = equations(u=(equation, 0.4), v=("0", cue))
    else:
        np.save("cue.npy", np.repeat(cues, 2))
        keys["parameters.v"] = {"file": "cue.npy"}
    u = simulate(keys | SHORT_LINE).frame("u")
    assert u[-1] == pytest.approx(beyond_jump(diffusivity, coefficient, u[0], cues), rel=1e-5)
    assert u.mean() == pytest.approx(0.4, rel=1e-12)


@slow
@pytest.mark.parametrize(
    ("equation", "level"),
    [
        ("laplace(u) - div(u * (1 - u) * grad(3 * m - log(v)))", "log(u / (1 - u) * v) - 3 * m"),
        ("laplace(u / v) - div(u / v * (grad(m) + grad(v)))", "log(u / v) - m - v"),
        ("laplace(exp(-2 * v) * u)", "log(u) - 2 * v"),
        ("(1 + x) * div(grad(u) - u * (1 + m) * grad(m))", "log(u) - m - m**2 / 2"),
        ("laplace(u) - div((1 + u) * grad(m / 9))", "log(1 + u) - m / 9"),
    ],
)
def test_several_cues_on_a_masked_plane_of_patches(simulate, equation, level):
    """Each cell differs from all its neighbours. At rest, `level` is the same in all of them."""
    m, v = np.random.default_rng(1).uniform(0.2, 1.5, (2, 4, 5))
    np.save("m.npy", m)
    np.save("v.npy", v)
    keys = equations(u=(equation, 0.5), v=("0", {"file": "v.npy"})) | SHORT_LINE
    keys["domain"] = {"size": [2.5, 2], "spacing": 0.5, "mask": "x > 0.5 or y > 0.5"}
    u = simulate(keys | {"parameters.m": {"file": "m.npy"}, "time.end": 100}).frame("u")
    u, m, v = (each.ravel()[1:] for each in (u, m, v))
    assert np.ptp(eval(level, {"log": np.log, "u": u, "m": m, "v": v})) < 1e-5


@slow
@pytest.mark.parametrize(
    ("taxis", "ratio"),
    [
        ("2 * u * grad(sqrt(v))", np.exp(2)),
        ("3 * (0.35 < v < 0.55) * u * grad(v)", np.exp(0.6)),
        ("2 * u / (0.1 + delay(v, 5)) * grad(delay(v, 5))", 121),
        ("2 * u / (1.0002 + tanh((x - 1) / 1e-6)) * grad(tanh((x - 1) / 1e-6))", 10001**2),
    ],
)
def test_roots_thresholds_delays_and_steep_formulas_at_a_jump(simulate, taxis, ratio):
    keys = equations(u=(f"laplace(u) - div({taxis})", 1), v=("0", "x > 1")) | SHORT_LINE
    u = simulate(keys | {"time.end": 40}).frame("u")
    assert u[-1] / u[0] == pytest.approx(ratio, rel=1e-3)


@slow
def test_two_species_that_share_their_room_jump_together(simulate):

    keys = equations(
        u=("laplace(u) - div(4 * u * (1 - u - w) * grad(m))", 0.3),
        w=("laplace(w) - div(w * (1 - u - w) * grad(m))", 0.4),
    )
    run = simulate(keys | SHORT_LINE | {"parameters.m": "x > 1"})
    u, w = run.frame("u"), run.frame("w")
    slopes = lambda _, y: np.array([4, 1]) * y * (1 - y.sum())  # noqa: E731
    exact = solve_ivp(slopes, (0, 1), [u[0], w[0]], rtol=1e-11, atol=0).y[:, -1]
    np.testing.assert_allclose([u[-1], w[-1]], exact, rtol=1e-5)


@slow
@pytest.mark.parametrize("steps", [{"step": 0.001}, {"tolerance": 1e-7}])
def test_a_huge_jump_neither_overdraws_nor_overfills_a_cell(simulate, steps):
    keys = equations(u=("laplace(u) - div(30 * u * (1 - u) * grad(m))", "1 < x < 2.5 or x > 3.5"))
    keys |= {"parameters.m": "2 < x < 3", "domain": {"size": [4], "spacing": 0.25}}
    run = simulate(keys | {"time": {"end": 2} | steps, "output.frame_every": 0.01})
    assert frames(run).min() >= 0
    assert frames(run).max() <= 1 + steps.get("tolerance", 1e-12)
    np.testing.assert_allclose(frames(run).mean(axis=1), 0.5, rtol=1e-12)
    assert run.frame("u")[8:12].min() > 0.999
    assert "warnings" not in run.info


@slow
@pytest.mark.parametrize(
    ("equation", "cue"),
    [
        ("laplace(u) - div(2 * u * (1 - u) / v * grad(v))", "2 + sin(x)"),
        ("-ddx(v * u)", "2 + sin(x)"),
        ("-ddx(v * u)", "sin(x + 0.3)"),
    ],
)
def test_a_smooth_species_as_cue_or_speed_keeps_second_order(simulate, equation, cue):
    keys = equations(u=(equation, "0.5 + 0.2 * cos(x)"), v={"equation": 0, "initial": cue})
    keys["species"]["v"]["signed"] = True
    keys |= {"time": {"end": 0.5, "tolerance": 1e-9}}
    domain = {"size": [2 * np.pi], "boundary": "periodic"}
    ends = [
        simulate(keys | {"domain": domain | {"spacing": 2 * np.pi / n}}).frame("u")
        for n in (64, 128, 256)
    ]
    coarse, fine = (abs(ends[k] - ends[k + 1].reshape(-1, 2).mean(1)).mean() for k in (0, 1))
    assert coarse / fine > 3.5


@slow
@pytest.mark.mpi
def test_jumps_are_the_same_on_any_ranks_and_resumed():
    moving = "laplace(u) - div(2 * u * (1 - u) / v * grad(v)) - ddx((y > 3) * u)"
    keys = equations(u=(moving, "0.2 + 0.5 * uniform()"), v=("-u * v", "1 + 3 * (x + y > 9)"))
    keys |= {"domain": {"size": [12, 8], "spacing": 0.5}, "time.end": 0.5}
    assert_same_on_ranks_and_resumed({"jumps": keys | {"output.frame_every": 0.25}}, 2, 3, 0.25)


@pytest.mark.parametrize(
    ("equation", "advice"),
    one_quick(
        ("div(where(x > 1, 3, 1) * grad(u) - u * grad(m))", "formulas in it"),
        ("laplace(u) - div(where(x > 1, 3, 1) * u * grad(v))", "formulas in it"),
        ("laplace(u) - div(u * v * grad(m))", "formulas in it"),
        ("(1 + x / 9) * laplace(u) - div(u * grad(m))", "as one flux"),
    ),
)
def test_a_jump_that_the_case_leaves_open_is_refused(simulate, equation, advice):
    keys = equations(u=(equation, 0.5), v=("0", "1 + (x > 1)")) | SHORT_LINE
    with pytest.raises(InputError, match=advice):
        simulate(keys | {"parameters.m": "where(x > 1, 2, 0)"})


@slow
@pytest.mark.parametrize(
    ("diffusivity", "sampling", "ratio"),
    [("where(x > 0.5, 4, 1)", {}, np.exp(0.5)), ("where(x > 1, 3, 1)", {"sampling": "centres"}, 3)],
)
def test_jumps_that_lie_apart_or_rise_in_step_are_solved(simulate, diffusivity, sampling, ratio):
    keys = equations(u=(f"div({diffusivity} * grad(u) - u * grad(2 * (x >= 1)))", 1)) | SHORT_LINE
    u = simulate(keys | {"domain": SHORT_LINE["domain"] | sampling}).frame("u")
    assert u[-1] / u[0] == pytest.approx(ratio, rel=1e-6)


@pytest.mark.parametrize(
    ("speed", "flux", "sign"),
    one_quick(
        ("1 - (50 < x < 51)", "u", 1),
        ("1 - (50 < x < 51)", "u", -1),
        ("1 - (50 < x < 51)", "u * (1 - u / 2)", 1),
        ("x != 50", "u", -1),
        ("sqrt(abs(x - 50))", "u", 1),
        ("min(1, abs(x - 50.5))", "u", -1),
    ),
)
def test_a_speed_of_zero_stops_a_drift(simulate, speed, flux, sign):
    keys = equations(u=(f"-ddx({sign} * speed * {flux})", f"abs(x - {50 - 30 * sign}) < 5"))
    keys |= {"parameters.speed": speed, "domain": {"size": [100], "spacing": 1}, "time.end": 90}
    u = simulate(keys).frame("u")[::sign]
    assert not u[50:].any()
    assert u[40:50].sum() == pytest.approx(10, rel=1e-3)


@slow
@pytest.mark.parametrize("speeds", [(1, 0.25), (0.25, 1), (-1, -0.25), (-0.25, -1)])
def test_a_current_that_changes_its_speed_carries_the_same_flux_in_every_cell(simulate, speeds):
    keys = equations(u=("-ddx(where(x < 5, a, b) * u)", 1)) | {"time.end": 200}
    keys |= {"parameters": dict(zip("ab", speeds, strict=True))}
    inlet, outlet = ("left", "right")[:: int(np.sign(speeds[0]))]
    keys |= {f"edges.{inlet}.u": {"flux": -1}, f"edges.{outlet}.u": {"slope": 0}}
    run = simulate(keys | {"domain": {"size": [10], "spacing": 1}})
    np.testing.assert_allclose(run.frame("u") * np.repeat(np.abs(speeds), 5), 1, rtol=1e-4)


@slow
@pytest.mark.parametrize("sign", [1, -1])
def test_nothing_crosses_where_two_currents_meet_or_part(simulate, sign):
    keys = equations(u=("-ddx(c * where(x < 5, 1, -0.4) * u)", 1)) | {"parameters.c": sign}
    u = simulate(keys | {"domain": {"size": [10], "spacing": 1}, "time.end": 60}).frame("u")
    np.testing.assert_allclose(u[[4, 5] if sign > 0 else [0, 9]], 5, rtol=1e-4)

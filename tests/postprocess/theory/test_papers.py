"""Each closed form against an independent numerical computation."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.path import Path as Polygon
from scipy.integrate import quad, solve_ivp
from scipy.optimize import approx_fprime, brentq, curve_fit, minimize_scalar

import hpc
from kernels.grid.discretise.herd import Herd
from postprocess import analyze, plot_theory
from postprocess.theory import herd, lattice_game, swarm
from postprocess.theory.uniform.equilibria import find_equilibria
from tests.launching import herdsim
from tests.plain.herd import evolve
from tests.plain.lattice_game import payoffs

DIMENSIONAL = {
    "alpha": 0.4,
    "r": 1.5,
    "K": 3.0,
    "a": 0.7,
    "e": 0.6,
    "m": 0.5,
    "D_prey": 0.8,
    "D_predator": 2.0,
}


def theory(model, **parameters):
    return analyze(hpc.load_case({"model": model, "parameters": parameters}))


def plain_rates(h):
    def rates(state):
        prey, predator = max(state[0], 0), state[1]
        eaten = h.a * prey**h.alpha * predator
        return np.array([h.r * prey * (1 - prey / h.K) - eaten, h.e * eaten - h.m * predator])

    return rates


def plain_orbit(h, start, end, **options):
    rates, gone = plain_rates(h), lambda _time, state: state[0] - 1e-18
    gone.terminal = True
    return solve_ivp(
        lambda _time, state: rates(state),
        (0, end),
        start,
        "DOP853",
        events=gone,
        rtol=1e-10,
        atol=1e-20,
        **options,
    )


def test_herd_equilibria_and_their_eigenvalues():
    facts, rates = theory("herd", **DIMENSIONAL), plain_rates(Herd(**DIMENSIONAL))
    for name, kind in (("prey_only", "saddle"), ("coexistence", "stable focus")):
        found = facts["equilibria"][name]
        state = np.array([found["prey"], found["predator"]])
        assert abs(rates(state)).max() < 1e-14
        numerical = np.sort_complex(np.linalg.eigvals(approx_fprime(state, rates)))
        assert np.array(found["eigenvalues"]) @ (1, 1j) == pytest.approx(numerical, abs=1e-6)
        assert found["stability"] == kind
    assert facts["rho"] == pytest.approx(state[0] / 3)


@pytest.mark.parametrize("alpha", [0.2, 0.5, 0.8])
def test_the_hopf_threshold(alpha):
    def trace(mu):
        h = Herd.scaled(alpha, 2.0, mu)
        return np.trace(approx_fprime(h.coexistence(), plain_rates(h)))

    assert herd.mu_hopf(alpha) == pytest.approx(brentq(trace, 0.15, 0.99), abs=1e-6)


@pytest.mark.parametrize(("theta", "expected"), [(1, 0.5415), (0.4, 0.5238), (15.3, 0.5738)])
def test_where_the_limit_cycle_vanishes(theta, expected):
    assert herd.mu_star(theta, 0.5) == pytest.approx(expected, abs=5e-5)


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [1 / 3, 0.5, 0.7])
def test_orbits_die_just_below_mu_star_and_cycle_above_it(alpha):
    star = herd.mu_star(1, alpha)
    below, above = (Herd.scaled(alpha, 1, mu) for mu in (star - 0.001, star + 0.005))
    assert plain_orbit(below, np.multiply(below.coexistence(), 1.3), 3000).status == 1
    prey = plain_orbit(
        above, np.multiply(above.coexistence(), 1.1), 1500, t_eval=np.arange(1400, 1500, 0.01)
    ).y[0]
    assert herd.cycle_range(above) == pytest.approx((prey.min(), prey.max()), abs=1e-4)


@given(
    st.floats(0.1, 0.9),
    st.floats(0.1, 5),
    st.floats(0.05, 2),
    st.floats(0.01, 6),
    st.floats(1.01, 5),
)
def test_theorem_1(alpha, r, m, prey, excess):
    h = Herd(**DIMENSIONAL | {"alpha": alpha, "r": r, "m": m})
    predator = excess * float(herd.extinction_boundary(h, prey))
    bound = herd.extinction_time_bound(h, prey, predator)
    path, gone = herd.orbit(h, prey, predator, [0, bound, bound + 1])
    assert 0 < gone <= bound * (1 + 1e-9)
    assert path[:, 2] == pytest.approx([0, path[1, 1] * np.exp(-m)])


def test_an_orbit_through_extinction_and_the_separatrix():
    h = Herd(**DIMENSIONAL)
    plain = plain_orbit(h, (1, 6), 10, dense_output=True)
    path, gone = herd.orbit(h, 1, 6, [plain.t[-1] / 2, 10])
    assert gone == pytest.approx(plain.t[-1], abs=1e-7)
    assert path[:, 0] == pytest.approx(plain.sol(plain.t[-1] / 2), rel=1e-7)
    for prey, predator in herd.separatrix(h)[:, 30::40].T:
        assert predator < herd.extinction_boundary(h, prey)
        assert [plain_orbit(h, (prey, predator * side), 15).status for side in (1.001, 0.999)] == [
            1,
            0,
        ]


@pytest.mark.parametrize("mode", [0, 3, 12])
def test_the_dispersion_relation_against_a_simulated_wave(mode):
    h, x = Herd(**DIMENSIONAL), (np.arange(200) + 0.5) / 4
    wave, level = np.cos(np.pi * mode * x / 50), np.array(h.coexistence())[:, None]
    response = [
        (
            evolve(
                level + 1e-7 * np.outer(push, wave),
                100,
                step=0.005,
                spacing=0.25,
                method="rk3",
                **DIMENSIONAL,
            )
            - level
        )
        @ wave
        for push in np.eye(2)
    ]
    growth = np.log(abs(np.linalg.eigvals(response)).max() / (1e-7 * wave @ wave)) / 0.5
    assert herd.dispersion(h, np.pi * mode / 50) == pytest.approx(growth, rel=0.005)


def test_the_band_of_growing_waves_and_the_stable_step():
    facts = theory("herd", mu=0.3)
    edge = facts["dispersion"]["unstable_up_to_wavenumber"]
    assert herd.dispersion(Herd.scaled(0.5, 1.3, 0.3, 3.5), edge) == pytest.approx(0, abs=1e-12)
    case = {"model": "herd", "parameters": {"theta": 8, "D": 0.1}, "domain": {"spacing": 1}}
    limit = analyze(hpc.load_case(case))["stable_step"]["with_reactions"]
    start = np.array([1 + 1e-6 * (-1.0) ** np.arange(10), np.zeros(10)])
    scaled = vars(Herd.scaled(0.5, 8, 0.5, 0.1))
    grown = [
        np.ptp(evolve(start, 200, step=limit * f, periodic=True, **scaled)[0]) > 2e-6
        for f in (0.99, 1.01)
    ]
    assert grown == [False, True]


def test_front_speeds_against_a_run(simulate):
    keys = {
        "parameters.mu": 0.8,
        "initial.preset": "patch",
        "domain.spacing": 1,
        "time.end": 250,
        "output.frame_every": 125,
    }
    run = simulate(keys)
    reach = [(run.frame("predator", index) > 0.05).sum() / 2 for index in (1, 2)]
    assert (reach[1] - reach[0]) / 125 == pytest.approx(
        analyze(run.case)["front_speeds"]["predator"], rel=0.03
    )


def replicator(table):
    def rates(state):
        mixes = [np.array([1 - share, share]) for share in state]
        earned = [table[species] @ mixes[1 - species] for species in (0, 1)]
        return np.array([state[s] * (earned[s][1] - mixes[s] @ earned[s]) for s in (0, 1)])

    return rates


@settings(max_examples=25)
@given(st.lists(st.integers(0, 9), min_size=8, max_size=8, unique=True))
def test_the_games_fixed_points_and_phase(entries):
    table = np.reshape(entries, (2, 2, 2)).astype(float)
    a, b = table[:, ::-1, ::-1].tolist()
    facts, rates = theory("lattice-game", predator_payoffs=a, prey_payoffs=b), replicator(table)
    for point in facts["fixed_points"].values():
        state = np.array([point["x"], point["y"]], float)
        assert abs(rates(state)).max() < 1e-14
        claimed = [
            complex(*value) if isinstance(value, list) else value for value in point["eigenvalues"]
        ]
        assert np.poly(claimed) == pytest.approx(np.poly(approx_fprime(state, rates)), abs=1e-5)
    starts = ((0.01, 0.01), (0.01, 0.99), (0.99, 0.01), (0.99, 0.99))
    if facts["phase"] != "coexistence":
        ends = [
            solve_ivp(lambda _, s: rates(s), (0, 30), start, rtol=1e-9, atol=1e-12).y[:, -1]
            for start in starts
        ]
        assert sorted({"{:.0f}{:.0f}".format(*abs(end)) for end in ends}) == facts["stable_states"]
        assert (facts["phase"] == "bistable") == (len(facts["stable_states"]) == 2)


def test_the_papers_game():
    phases = {
        (0.2, 0.4): "11",
        (0.2, 0.9): "01",
        (0.8, 0.1): "10",
        (0.7, 0.4): "coexistence",
        (0.2, "2/3"): "marginal",
    }
    assert {
        key: theory("lattice-game", alpha=key[0], beta=key[1])["phase"] for key in phases
    } == phases
    cyclic = theory("lattice-game", alpha=0.7, beta=0.4, gamma=0.99, G=2, F=3)
    assert cyclic["coefficients"] == pytest.approx(
        {
            "alpha12": -0.5 * (0.4 - 1 / 3) * 2,
            "alpha21": 0.7 * 0.5 * (0.4 - 2 / 3) * 2,
            "beta12": (0.99 - 1 + 0.4 * 0.5 * (1 - 0.7 * 0.99)) * 3,
            "beta21": (1 - 0.99 - 0.5 * (1 - 2 * 0.7 * 0.99)) * 3,
        }
    )
    assert sorted(cyclic["invasions"]) == [
        "00 invades 10",
        "01 invades 00",
        "10 invades 11",
        "11 invades 01",
    ]
    rates = replicator(payoffs(0.2, 0.6))
    x = solve_ivp(
        lambda _, s: rates(s), (0, 2000), (0.5, 0.5), t_eval=(1800, 2000), rtol=1e-11, atol=1e-14
    ).y[0]
    assert theory("lattice-game", alpha=0.2, beta=0.6)["relaxation_time"] == pytest.approx(
        200 / np.log((1 - x[0]) / (1 - x[1])), rel=1e-3
    )


def test_the_replicator_keeps_its_conserved_quantity_and_its_period():
    case = hpc.load_case({"model": "lattice-game"}).resolved()
    game, facts = lattice_game.game_of(case), analyze(case)
    x, y = lattice_game.replicator_orbit(game, (0.1, 0.2), np.linspace(0, 2000, 500))
    assert np.ptp(x) > 0.8 and np.ptp(lattice_game.conserved_quantity(game, x, y)) < 1e-7
    start = facts["fixed_points"]["interior"]["x"] + 1e-3, facts["fixed_points"]["interior"]["y"]
    assert lattice_game.replicator_orbit(game, start, [facts["period_steps"]])[
        :, 0
    ] == pytest.approx(start, abs=1e-6)


def test_the_swarms_thresholds():
    facts = theory("swarm")
    assert (facts["c0"], facts["c_hopf"]) == pytest.approx((0.2190, 0.7557), abs=1e-4)
    assert [theory("swarm", c=c)["regime"] for c in (0.2, 0.4, 0.8)] == [
        "escape or trailing",
        "ring",
        "chasing or capture",
    ]
    assert "regime" not in analyze(hpc.load_case("swarm-ring", {"dynamics.fixed_predators": True}))
    best = minimize_scalar(
        lambda p: swarm.c_hopf(1, 2, p), bounds=(2.1, 9), options={"xatol": 1e-9}
    ).x
    assert swarm.best_p(1, 2) == pytest.approx(best, abs=1e-6) == pytest.approx(4.27177, abs=1e-5)


@given(st.floats(0.2, 3), st.floats(0.1, 3), st.floats(2.1, 3.9))
def test_the_swarms_eigenvalues_are_those_of_the_papers_matrix(a, b, p):
    def spectrum(c):
        inner, outer = np.sqrt([b / a, (1 + b) / a]) ** (2 - p)
        rows = [
            [-b - 1, b, 1],
            [-b - b / (1 + b), b, b / (1 + b)],
            [-c * inner, c * outer, c * (inner - outer)],
        ]
        return np.poly(a * np.array(rows))

    assert np.poly(swarm.eigenvalues(a, b, 0.6, p)) == pytest.approx(spectrum(0.6), abs=1e-9)
    assert (
        spectrum(swarm.c_escape(a, b, p))[2],
        spectrum(swarm.c_hopf(a, b, p))[1],
    ) == pytest.approx((0, 0), abs=1e-8)


def test_the_swarms_eigenvalues_against_particles(simulate):
    keys = {"model": "swarm", "parameters": {"a": 1.5, "b": 0.5, "c": 0.7}, "time.end": 10}
    run = simulate(keys | {"initial": {"preset": "ring", "prey": 3000}})
    rate = complex(*analyze(run.case)["eigenvalues"][-1])

    def ringing(time, decay, frequency, cosine, sine, rest):
        return rest + np.exp(decay * time) * (
            cosine * np.cos(frequency * time) + sine * np.sin(frequency * time)
        )

    x = run.series["predator_x"]
    fitted, _ = curve_fit(ringing, run.series["time"], x, (-0.1, 0.7, x[0], 0, 0))
    assert complex(*fitted[:2]) == pytest.approx(rate, abs=0.04)


@pytest.mark.parametrize("q", [1.5, 2, 3])
def test_the_ring_holds_all_prey_and_is_at_rest(q):
    inner, outer = swarm.ring_radii(1.3, 0.5, q)

    def within(radius):
        return quad(lambda r: 2 * np.pi * r * swarm.ring_density(r, 1.3, 0.5, q), inner, radius)[0]

    assert within(outer) == pytest.approx(1)
    for radius in (inner, (inner + outer) / 2, outer):  # Only prey further in push outward.
        assert within(radius) / radius - 1.3 * radius + 0.5 * radius ** (1 - q) == pytest.approx(
            0, abs=1e-10
        )


@pytest.mark.slow
def test_the_outline_of_one_predator_is_the_ring():
    radii = sorted(
        (np.linalg.norm(curve, axis=1) for curve in swarm.outline([[0, 0]], 1, 0.5, 3)), key=np.mean
    )
    for found, exact in zip(radii, swarm.ring_radii(1, 0.5, 3), strict=True):
        assert abs(found - exact).max() < 0.015


@pytest.mark.slow
@pytest.mark.parametrize(
    ("places", "b"),
    [([[-1, 0], [1, 0]], 2), ([[-0.6, 0], [0.6, 0]], 2), ([[0.3, 0.1], [-0.2, 0.5]], 0.1)],
)
def test_the_outline_holds_the_simulated_swarm(simulate, places, b):
    keys = {
        "model": "swarm",
        "dynamics": {"fixed_predators": True, "hold_center": True},
        "parameters.b": b,
    }
    prey = simulate(keys | {"initial": {"prey": 600, "predator_positions": places}}).frame("prey")
    curves = swarm.outline(places, 1, b)
    inside = sum(Polygon(curve).contains_points(prey).astype(int) for curve in curves) % 2
    assert inside.mean() > 0.97
    area = sum((c[:-1, 0] * c[1:, 1] - c[1:, 0] * c[:-1, 1]).sum() / 2 for c in curves)
    perimeter = sum(np.linalg.norm(np.diff(curve, axis=0), axis=1).sum() for curve in curves)
    size = np.ptp(prey, axis=0).max()
    assert abs(abs(area) - np.pi) / perimeter < 0.002 * size  # the edge's mean displacement


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["herd-patterns", "lattice-coexistence", "swarm-ring", "habitat-disc"]
)
def test_analyze_prints_text_and_json_and_draws(name):
    case = hpc.load_case(name).resolved()
    facts = analyze(case)
    assert json.loads(json.dumps(facts, allow_nan=False)) == facts
    plot_theory(case, facts, Path("theory.png"))
    assert Path("theory.png").stat().st_size > 10_000


def test_the_command():
    assert json.loads(herdsim("analyze", "swarm-ring", "--json").stdout)["regime"] == "ring"
    text = herdsim("analyze", "herd-patterns", "--set", "parameters.theta=1").stdout
    assert float(text.split("mu star")[1].split()[0]) == pytest.approx(0.5415, abs=5e-5)


@pytest.mark.parametrize(
    "keys",
    [
        {"alpha": 1},
        {"mu": 0},
        {"mu": 1},
        {"mu": 3},
        {"alpha": 0.05},
        {"alpha": 0.95},
        {"theta": 115.3},
        {"D": 0},
    ],
)
def test_the_herds_theory_at_the_edges(keys):
    facts = theory("herd", **keys)
    assert (
        facts["mu_star"] is None
        if keys == {"alpha": 1}
        else 0 < facts["mu_star"] < facts["mu_hopf"]
    )


@pytest.mark.parametrize("mu", [0.3, 0.7])
def test_the_herds_waves_are_those_of_its_jacobian_in_closed_form(mu):
    h = Herd.scaled(0.4, 1.3, mu, 3.5)
    prey, predator = h.coexistence()
    hunting = h.alpha * prey ** (h.alpha - 1) * predator
    jacobian = np.array([[h.r * (1 - 2 * prey) - hunting, -mu], [hunting, 0]])
    k = np.linspace(0, 2, 6).reshape(2, 3)
    matrices = jacobian - np.multiply.outer(k**2, np.diag([1, 3.5]))
    assert herd.dispersion(h, k) == pytest.approx(np.linalg.eigvals(matrices).real.max(axis=-1))
    waves = theory("herd", alpha=0.4, theta=1.3, mu=mu, D=3.5)["dispersion"]
    trace = jacobian.trace()
    # Waves grow until both the trace and the determinant of their matrix have the stable sign.
    squares = np.append(np.roots([3.5, -3.5 * trace, np.linalg.det(jacobian)]), trace / 4.5)
    edge = (
        pytest.approx(np.sqrt(squares[squares.imag == 0].real.max()), rel=1e-12)
        if trace > 0
        else None
    )
    assert waves["unstable_up_to_wavenumber"] == edge


@pytest.mark.parametrize(("alpha", "beta"), [(0.2, 0.4), (0.8, 0.1), (0.7, 0.4)])
def test_the_general_search_finds_the_games_fixed_points(alpha, beta):
    keys = {"model": "lattice-game", "parameters": {"alpha": alpha, "beta": beta}}
    case = hpc.load_case(keys).resolved()
    found = [state[::2] for state in find_equilibria(lattice_game.uniform_system(case, ()))]
    points = sorted([point["x"], point["y"]] for point in analyze(case)["fixed_points"].values())
    assert np.array(sorted(np.round(found, 12).tolist())) == pytest.approx(np.array(points))

"""Theory, figures, exports and sweeps of typed lattices."""

from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import ndimage

import hpc
from postprocess import Unanswerable, analyze, measures, open_sweep
from postprocess.figures import plot_run
from postprocess.figures.lattice import draw_snapshot, draw_spacetime, kinds
from postprocess.figures.sweep import draw_curves
from postprocess.theory.lattice import uniform_system
from tests.lattices import CIRCLE, contact, cyclic, epidemic, lotka_volterra, playing, reacting
from tests.launching import herdsim_here
from tests.runs import one_quick


def theory(keys):
    return analyze(hpc.load_case({}, keys))


@pytest.mark.parametrize(("domain", "z"), [(([9],), 2), (([9, 9],), 4), (([9, 9], 8), 8)])
@pytest.mark.parametrize("birth", [1.1, 3])
def test_the_contact_process_has_the_textbooks_approximations(domain, z, birth):
    facts = theory(contact(birth, *domain))
    assert facts["mean_field"]["shares"]["A"] == pytest.approx(1 - 1 / birth)
    paired = max(0, ((z - 1) * birth - z) / ((z - 1) * birth - 1)) if (z - 1) * birth > 1 else 0
    assert facts["pair_approximation"]["shares"]["A"] == pytest.approx(paired, abs=1e-7)


def test_fast_mixing_takes_the_pair_approximation_to_the_mean_field():
    facts = theory(contact(2, dynamics={"mobility": 1000}))
    assert facts["pair_approximation"]["shares"]["A"] == pytest.approx(0.5, abs=1e-3)


def test_predators_and_prey_have_their_fixed_points():
    points = theory(lotka_volterra(2, 1.5, 0.4))["fixed_points"]
    prey = 0.4 / 1.5
    predators = 2 * (1 - prey) / 3.5
    assert list(points) == ["0", "A", "0+A+B"]
    assert [point["stability"] for point in points.values()] == ["saddle", "saddle", "stable"]
    assert list(points["0+A+B"]["shares"].values())[1:] == pytest.approx([prey, predators])
    exact = np.linalg.eigvals([[-2 * prey, -3.5 * prey], [1.5 * predators, 0]])
    found = [complex(*pair) for pair in points["0+A+B"]["eigenvalues"]]
    assert np.sort_complex(found) == pytest.approx(np.sort_complex(exact))


def test_an_epidemic_has_the_final_size_of_kermack_and_mckendrick():
    left = theory(epidemic(3, initial={"shares": {"I": 0.01}}))["mean_field"]["shares"]["S"]
    assert left == pytest.approx(0.99 * np.exp(-3 * (1 - left)))


@pytest.mark.slow
def test_an_orbit_between_saddles_is_not_called_steady():
    assert theory(cyclic(1))["mean_field"]["shares"] is None


def test_a_symmetric_start_has_no_winner():
    facts = theory(playing([[1, 0], [0, 1]]))["mean_field"]
    assert (facts["ends"], facts["shares"]) == ("wherever chance tips it", None)


@pytest.mark.parametrize("rates", one_quick([1, 1, 1, 1], [1, 2, 2, 1], [1, 2, 3, 1]))
def test_a_cycle_of_four_has_a_line_of_fixed_points_if_its_rates_balance(rates):
    texts = [f"{a} + {b} -> {a} + {a}" for a, b in ("ab", "bc", "cd", "da")]
    points = theory(reacting("a b c d", dict(zip(texts, rates, strict=True))))["fixed_points"]
    inner = [point["shares"] for name, point in points.items() if name.startswith("a+b+c+d")]
    assert inner == [None] * (rates[0] * rates[2] == rates[1] * rates[3])


def test_stability_tells_a_slow_rate_from_rounding():
    voter = reacting("a b", {"a + b -> a + a": "0.1 + 0.2", "b + a -> b + b": 0.3})
    assert theory(voter)["fixed_points"]["a"]["stability"] == "marginal"
    leak = reacting("a b c", {"a -> b": 1, "b -> a": 1, "b -> c": 1e-9})
    assert theory(leak)["fixed_points"]["c"]["stability"] == "stable"


@pytest.mark.slow
def test_a_sparse_colony_spreads_as_fast_as_its_flat_fronts(simulate):
    """Behind them, 46 % of the sites are occupied. The flat ones start at the edge."""
    flat = simulate(contact(2.3, [900, 300], initial={"preset": "interface"}) | {"time.end": 300})
    right, left = (measures.front(flat, "A", side=side).speed for side in ("right", "left"))
    gained = (flat.series["A"][300] - flat.series["A"][150]) * 900 / flat.frame("A")[:, :450].mean()
    assert [right, left] == pytest.approx([gained / 150 / 2] * 2, rel=0.1)
    disc = {"initial": {"preset": "disc", "radius": 0.1}, "time.end": 300}
    colony = simulate(contact(2.3, [400, 400]) | disc)
    assert measures.front(colony, "A", side="radial").speed == pytest.approx(right, rel=0.1)
    with pytest.raises(Unanswerable, match="spreads in y too"):
        measures.front(colony, "A", side="left", level=0.1)


def test_a_start_that_fills_a_ring_keeps_its_fronts_on_the_ring(simulate):
    run = simulate(contact(0, [200], initial={"shares": {"A": 1}}) | {"output.frame_every": 0.1})
    positions = measures.front(run, "A", level=0.5, since=0).positions
    assert 0 < np.nanmin(positions) <= np.nanmax(positions) < 200


def test_a_mean_over_only_some_runs_is_marked():
    rows = [{"b": b, "t": t} for b, t in [(1, 2), (1, 4), (2, 9), (2, None), (3, None)]]
    rows.append({"b": 2, "t": 1e99, "status": "diverged"})
    *_, rings, ticks = draw_curves(Figure().subplots(), rows, "b", "t").lines
    assert list(ticks.get_xdata()) == [3]
    assert rings.get_xydata().tolist() == [[2, 9]] and "3 of 6 runs" in rings.get_label()


def test_hawks_and_doves_mix_as_the_replicator_says():
    assert theory(playing([[-1, 2], [0, 1]]))["mean_field"]["shares"]["A"] == pytest.approx(0.5)


@pytest.mark.parametrize("draw", [draw_snapshot, draw_spacetime])
def test_the_legend_names_the_colours_that_are_drawn(simulate, draw):
    start = {"preset": "interface", "inside": "R", "outside": "S"}
    axes = draw(Figure().subplots(), simulate(epidemic(1, [100], initial=start)))
    drawn, legend = axes.images[0].to_rgba(axes.images[0].get_array()), axes.get_legend()
    colours = {patch.get_label(): patch.get_facecolor() for patch in legend.get_patches()}
    assert (tuple(drawn[0, 0]), tuple(drawn[0, -1])) == (colours["R"], colours["S"])
    assert len(set(colours.values())) == 3


@pytest.mark.parametrize(
    "keys",
    one_quick(
        epidemic(9, [300]),
        playing(CIRCLE, [30, 50], 8),
        reacting(" ".join(f"état_{n}" for n in range(16)), {"état_0 -> état_1": 1}),
        contact(2) | {"time.end": 0},
    ),
)
def test_every_kind_is_drawn(simulate, keys):
    run = simulate({"time.end": 20} | keys)
    for kind in kinds(run).keys() - {"fronts"}:
        plot_run(run, Path(f"{kind}.png"), kind, dpi=100)
        assert Path(f"{kind}.png").stat().st_size > 10_000


def test_an_invasion_of_a_ring_moves_at_half_the_birth_rate(simulate):
    keys = reacting("0 A", {"A + 0 -> A + A": 2}, [30_000], initial={"preset": "seed"})
    run = simulate(keys | {"time.end": 10_000, "output.frame_every": 500})
    assert measures.front(run, "A", side="right").speed == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("seed", range(5))
def test_clusters_join_along_diagonals_and_round_a_ring(seed):
    sites = np.pad(np.random.default_rng(seed).random((30, 40)) < 0.35, 1)
    for array, structure in ((sites, np.ones((3, 3))), (sites[9], None)):
        sizes = sorted(np.bincount(ndimage.label(array, structure)[0].ravel())[1:])
        moved = np.roll(array, 13, range(array.ndim))
        assert sorted(measures.clusters(moved, diagonals=True).sizes) == sizes
    assert measures.clusters(np.eye(9, dtype=bool), diagonals=True).percolates
    assert not measures.clusters(np.eye(9, dtype=bool)).percolates


@pytest.mark.slow
def test_the_commands_work_with_any_states():
    small = "--set", "domain.size=30", "--set", "time.end=60"
    herdsim_here("run", "lotka-volterra-lattice", "-o", "run.h5", *small)
    herdsim_here("movie", "run.h5", "-o", "run.gif", "--dpi", 40)
    herdsim_here("export", "run.h5", "-o", "run.csv")
    herdsim_here("export", "run.h5", "-o", "run.xdmf")
    assert Path("run.csv").read_text().startswith("time,empty,prey,predator\n")
    swept = "--set", "sweep.parameters.death=[0.2, 3]", "--set", "sweep.parameters.birth=[1, 2]"
    herdsim_here("sweep", "lotka-volterra-lattice", "-o", "sweep", *small, *swept)
    assert [row["outcome"] for row in open_sweep("sweep").rows[1::2]] == [
        "empty+prey+predator",
        "prey",
    ]
    assert all(row["survivors"] == row["outcome"] for row in open_sweep("sweep").rows)
    herdsim_here("plot", "sweep", "--kind", "phases", "-o", "phases.svg")
    assert "empty+prey+predator" in Path("phases.svg").read_text()
    herdsim_here("scaling", "lotka-volterra-lattice", "--ranks", 1, "--repeats", 1, *small)


def plain_mean_field(case, shares):
    """From the numbers that the engine plays with."""
    process = case.process()
    if not case.game:
        flows = np.einsum("abcd,a,b->abcd", process.rates, shares, shares)
        return sum(
            sign * np.einsum(f"abcd->{i}", flows)
            for i, sign in zip("abcd", (-1, -1, 1, 1), strict=True)
        )
    game, count = process.game, len(shares)
    matrix = game.payoffs[:count, :count]
    payoffs = case.domain.neighbours * matrix @ shares + game.self_play * matrix.diagonal()
    lead = payoffs[:, None] - payoffs
    net = np.tanh(lead / (2 * game.temperature)) if game.temperature else lead / game.widest
    return shares * (net @ shares) + game.mutation * (1 - count * shares) / (count - 1)


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("cyclic-spirals", {}),
        ("contact-process", {}),
        ("nowak-may", {}),
        (
            "nowak-may",
            {"dynamics.rule": "fermi", "dynamics.temperature": 0.3, "dynamics.mutation": 0.1},
        ),
    ],
)
def test_a_lattices_formulas_are_its_mean_field(name, keys):
    case = hpc.load_case(name, keys)
    shares = np.random.default_rng(0).dirichlet([1] * len(case.states))
    rates = uniform_system(case.resolved(), ()).rates(shares)
    assert rates == pytest.approx(plain_mean_field(case, shares), abs=1e-14)

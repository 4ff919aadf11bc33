import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import ndimage
from scipy.special import j0

from postprocess import Unanswerable, measures
from postprocess.figures.measured import draw_structure_factor
from postprocess.measures.estimates import zero_crossing
from postprocess.measures.radial import ring_edges, separate_parts

ALLEE = {
    "model": "reaction-diffusion",
    "species.u.reaction": "u * (u - 0.25) * (1 - u)",
    "domain.spacing": 0.25,
    "output.frame_every": 2,
}
ALLEE_SPEED = 0.5 / 2**0.5


def test_a_front_is_placed_between_cells_and_only_while_it_is_inside():
    x = np.arange(10.0)
    hill = np.interp(x, [1, 3, 5, 9], [0, 1, 1, 0])
    assert measures.front_position(x, hill, 0.4) == pytest.approx(7.4)
    assert measures.front_position(x, hill, 0.4, "left") == pytest.approx(1.8)
    assert np.isnan([measures.front_position(x, hill, level) for level in (0, 2)]).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "side", "size"), [("x < 10", "right", [50]), ("x > 40", "left", [50, 1])]
)
def test_the_allee_front_has_its_exact_speed(simulate, start, side, size):
    run = simulate(ALLEE | {"species.u.initial": start, "domain.size": size, "time.end": 140})
    found = measures.front(run, "u", side=side, until=80)
    assert found.speed == pytest.approx(ALLEE_SPEED, rel=2e-3)
    assert np.isnan(measures.front(run, "u", side=side).positions[-1])


def test_a_mask_is_not_taken_for_part_of_the_pattern(simulate):
    keys = ALLEE | {"species.u.initial": "x < 10", "domain.size": [30, 8], "time.end": 20}
    runs = simulate(keys), simulate(keys | {"domain.mask": "abs(y - 4) < 1"})
    np.testing.assert_allclose(*(measures.front(run, "u").positions for run in runs))
    stripes = {"species.u.initial": "2 + sin(pi * x)", "domain.mask": "hypot(x - 15, y - 15) < 13"}
    stripes |= {"domain.size": [30, 30]}
    axes = draw_structure_factor(Figure().subplots(), simulate(keys | stripes), "u", 0)
    assert axes.lines[0].get_label() == "u: peak at wavelength 2"


def test_a_round_front_is_slowed_by_its_curvature(simulate):
    disc = {"species.u.initial": "hypot(x - 30, y - 30) < 15", "domain.size": [60, 60]}
    found = measures.front(simulate(ALLEE | disc | {"time.end": 24}), "u", side="radial", level=0.5)
    radius = found.positions[found.times >= found.fitted[0]].mean()
    assert found.speed == pytest.approx(ALLEE_SPEED - 1 / radius, rel=0.01)


@pytest.mark.parametrize("periodic", [True, False])
def test_stripes_have_their_wavenumber_and_a_bessel_correlation(periodic):
    stripes = np.sin(2 * np.pi * np.arange(256) / 32) * np.ones((192, 1))
    wavenumbers, power = measures.structure_factor(stripes, 0.5, periodic)
    assert wavenumbers[power.argmax()] == pytest.approx(2 * np.pi / 16, rel=0.01)
    distances, values = measures.correlation(stripes, 0.5, periodic)
    near = (distances > 3) & (distances < 20)
    np.testing.assert_allclose(values[near], j0(2 * np.pi * distances[near] / 16), atol=0.1)
    line = measures.correlation_length(stripes[0], 0.5, periodic)
    assert line == pytest.approx(np.arccos(1 / np.e) * 16 / (2 * np.pi), rel=0.03)


@pytest.mark.parametrize("periodic", [True, False])
def test_noise_is_flat_and_smoothed_noise_has_the_smoothing_length(periodic):
    noise = np.random.default_rng(1).normal(5, 2, (400, 500))
    assert measures.structure_factor(noise, 1, periodic)[1][20:].mean() == pytest.approx(
        4, rel=0.03
    )
    smooth = ndimage.gaussian_filter(noise, 3, mode="wrap")  # exp(-r² / (4 sigma²))
    smooth[:100, :100] = np.nan
    assert measures.correlation_length(smooth, 2, periodic) == pytest.approx(12, rel=0.04)


@given(st.floats(3, 60), st.floats(0, 7), st.floats(-1, 1))
def test_a_period_is_found_under_a_trend_and_a_harmonic(period, phase, drift):
    times = np.arange(0, 800, 0.3)
    angles = 2 * np.pi * times / period + phase
    found = measures.oscillation(times, np.sin(angles) + 0.5 * np.sin(2 * angles) + drift * times)
    assert (found.period, found.share) == (
        pytest.approx(period, rel=2e-3),
        pytest.approx(0.8, abs=0.02),
    )


def test_a_run_has_the_period_and_the_damping_of_its_eigenvalues(simulate):
    mu, theta = 0.58, 1.3
    near = {"prey": 1.001 * mu**2, "predator": theta * mu * (1 - mu**2), "preset": "uniform"}
    keys = {
        "parameters.mu": mu,
        "domain.size": [1],
        "domain.spacing": 1,
        "initial": near,
        "time.method": "rk3",
    }
    series = simulate(keys | {"time.end": 200, "output.series_every": 0.1}).series
    trace, determinant = theta * (1 - 3 * mu**2) / 2, theta * mu * (1 - mu**2) / 2
    period = measures.oscillation(series["time"], series["prey"]).period
    assert period == pytest.approx(2 * np.pi / np.sqrt(determinant - trace**2 / 4), rel=1e-3)
    rate = measures.growth_rate(series["time"], abs(series["prey"] - mu**2))
    assert rate == pytest.approx(trace / 2, rel=0.01)


def _walk(sites):
    """Sizes and windings, by a search site by site on the unrolled plane."""
    seen, sizes, winds = {}, [], [False, False]
    for start in map(tuple, np.argwhere(sites)):
        if start not in seen:
            seen[start], waiting = start, [start]
            for y, x in waiting:
                for place in ((y + 1, x), (y - 1, x), (y, x + 1), (y, x - 1)):
                    if sites[site := (place[0] % len(sites), place[1] % sites.shape[1])]:
                        if site not in seen:
                            seen[site] = place
                            waiting.append(place)
                        winds = [w or seen[site][i] != place[i] for i, w in enumerate(winds)]
            sizes.append(len(waiting))
    return sorted(sizes, reverse=True), winds


@given(st.integers(1, 14), st.integers(1, 14), st.floats(0.3, 0.8), st.integers(0, 999))
def test_clusters_on_a_torus_equal_a_plain_search(rows, columns, share, seed):
    sites = np.random.default_rng(seed).random((rows, columns)) < share
    found = measures.clusters(sites)
    assert (list(found.sizes), [found.percolates_y, found.percolates_x]) == _walk(sites)
    assert list(np.bincount(found.labels.ravel())[1:]) == list(found.sizes)


def test_spanning_a_torus_is_not_winding_around_it():
    step = np.array([[1, 1, 0, 0], [0, 1, 1, 1], [0, 0, 0, 0]])
    assert measures.clusters(step, periodic=False).percolates_x
    assert not measures.clusters(step).percolates


def test_random_sites_wind_as_often_as_is_known_at_the_threshold():
    random = np.random.default_rng(2)
    winds = [
        measures.clusters(random.random((32, 32)) < 0.592746).percolates_x for _ in range(1500)
    ]
    assert np.mean(winds) == pytest.approx(0.521058, abs=0.04)  # Pinson (1994); 3 standard errors


@pytest.mark.slow
def test_a_ring_has_the_continuums_density_and_radii(simulate):
    ring = {"model": "swarm", "initial": {"preset": "ring", "prey": 20_000}, "time.end": 0}
    prey = simulate(ring).frame("prey")
    prey[0] = np.nan
    density = measures.radial_density(prey, bins=[0, 0.4, 0.5, 0.8, 1.05, 1.1, 2])[1]
    assert density[[0, 2, 3, 5]] == pytest.approx([0, 1 / np.pi, 1 / np.pi, 0], rel=2e-3)
    assert ring_edges(prey) == pytest.approx(np.sqrt([0.2, 1.2]), rel=1e-3)
    assert separate_parts(np.vstack([prey[1:], prey[1:] + 3]), 0.03) == 2


def test_a_threshold_is_unbiased_and_its_error_is_its_scatter():
    random, settings = np.random.default_rng(3), np.repeat(np.linspace(0, 2, 41), 6)
    found = [
        measures.threshold(settings, random.normal(0.9, 0.15, 246) < settings) for _ in range(300)
    ]
    values, errors = np.transpose(found)
    assert values.mean() == pytest.approx(0.9, abs=3 * values.std() / 300**0.5)
    assert values.std() < errors.mean() < 1.3 * values.std()
    assert zero_crossing([1, 2, 3, 4], [-6, -3, 2, 9]) == pytest.approx(7**0.5)


@pytest.mark.parametrize(
    ("measure", "arguments", "problem"),
    [
        (measures.correlation_length, [np.ones((4, 4))], "uniform"),
        (measures.structure_factor, [np.ones((2, 2, 2))], "1D or 2D"),
        (measures.oscillation, [np.arange(99), np.full(99, 0.3)], "steady"),
        (measures.oscillation, [np.arange(99), np.sin(np.arange(99) / 9)], "Run longer"),
        (measures.oscillation, [np.arange(99), np.arange(98)], "one length"),
        (measures.clusters, [np.full((3, 3), 0.5)], "0 and 1"),
        (measures.radial_density, [np.full((3, 2), np.nan)], "no prey"),
        (measures.radial_density, [np.eye(2), None, 0], "bins"),
        (measures.threshold, [[1, 2, 3], [0, 1, 0]], "Widen the range"),
        (measures.growth_rate, [[1, 2], [0, 1]], "above 0"),
    ],
)
def test_what_has_no_answer_is_refused(measure, arguments, problem):
    with pytest.raises(Unanswerable, match=problem):
        measure(*arguments)

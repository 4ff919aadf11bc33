import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import RK45
from scipy.spatial import KDTree

import hpc
from hpc.driver.timing import Stopwatch
from hpc.models.swarm.forces import Forces
from hpc.parallel.communicator import Communicator
from kernels.swarm.dormand_prince import (
    STAGES,
    TABLEAU,
    dense_weights,
    first_contact,
    slope_weights,
)
from kernels.swarm.motion import Laws, complete_rates
from kernels.swarm.multipole import Multipoles
from kernels.swarm.mutual import mutual_digits, read_digits, room_for_digits
from kernels.swarm.pairs import direct_sums
from tests.plain.swarm import forces, repulsion


def points(kind, count, seed=0):
    random = np.random.default_rng(seed)
    uniform, turns = random.random((count, 2)), np.exp(2j * np.pi * random.random(count))
    radii = {
        "ring": np.sqrt(0.2 + uniform[:, 0]),
        "circle": 1.0,
        "every scale": 10 ** (-18 * uniform[:, 0]),
    }
    if kind in radii:
        return (radii[kind] * turns).view(float).reshape(-1, 2)
    if kind == "clustered":
        cluster = random.integers(0, 5, count)
        return (
            random.random((5, 2))[cluster]
            + random.normal(size=(count, 2)) * 0.01 ** cluster[:, None]
        )
    if kind == "lattice":
        return np.transpose(np.divmod(np.arange(count), 64)).astype(float)
    return {
        "uniform": uniform,
        "collinear": uniform[:, :1] * [1, 0],
        "slanted": 1e3 + uniform[:, :1] * [3, 4],
    }[kind]


def by_multipoles(positions, tolerance, cuts=()):
    (x, y), sums = positions.T.copy(), np.full(positions.shape, np.nan)
    for first, stop in zip((0, *cuts), (*cuts, len(x)), strict=True):
        order = Multipoles(tolerance).sums(x, y, first, stop, sums)
    return sums[np.argsort(order)]


def directly(positions, cuts=()):
    (x, y), sums = positions.T.copy(), np.full(positions.shape, np.nan)
    for first, stop in zip((0, *cuts), (*cuts, len(x)), strict=True):
        direct_sums(x, y, first, stop, sums)
    return sums


def mutually(positions, parts):
    """None where the digits overflow."""
    (x, y), sums = positions.T.copy(), np.full(positions.shape, np.nan)
    shares = [room_for_digits(len(x)) for _ in range(parts)]
    for part, digits in enumerate(shares):
        mutual_digits(x, y, part, parts, digits)
    return sums if read_digits(x, y, sum(shares), sums) else None


KINDS = ["uniform", "ring", "circle", "clustered", "every scale", "lattice", "collinear", "slanted"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("tolerance", [1e-2, 1e-5, 1e-9, 1e-12])
def test_multipole_error_is_within_the_tolerance(kind, tolerance):
    positions = points(kind, 6000)
    exact = repulsion(positions, slice(None, None, 20))
    error = np.linalg.norm(by_multipoles(positions, tolerance)[::20] - exact, axis=1)
    assert np.linalg.norm(error) <= tolerance * np.linalg.norm(exact)
    # Also point by point, where a few huge forces cannot hide the rest.
    distances = np.linalg.norm(positions[::20, None] - positions, axis=2)
    assert (error <= tolerance * (1 / np.where(distances, distances, np.inf)).sum(axis=1)).all()


@given(
    st.sampled_from(KINDS),
    st.integers(1, 700),
    st.lists(st.floats(0, 1), max_size=4),
    st.integers(0, 99),
)
def test_sums_equal_numpy_and_shares_change_no_bit(kind, count, shares, seed):
    positions, cuts = points(kind, count, seed), sorted(int(share * count) for share in shares)
    exact = repulsion(positions)
    for whole, shared in (
        (directly(positions), directly(positions, cuts)),
        (by_multipoles(positions, 1e-13), by_multipoles(positions, 1e-13, cuts)),
    ):
        assert whole.tobytes() == shared.tobytes()
        assert np.linalg.norm(whole - exact) <= 1e-12 * np.linalg.norm(exact)


@given(st.sampled_from(KINDS), st.integers(1, 3000), st.integers(2, 40), st.integers(-12, 25))
def test_mutual_sums_equal_numpy_and_shares_change_no_bit(kind, count, parts, magnitude):
    scale = 1.0 if kind in ("every scale", "clustered") else 10.0**magnitude
    positions = scale * points(kind, count, parts)
    whole, shared = mutually(positions, 1), mutually(positions, parts)
    if whole is None:
        nearest = KDTree(positions).query(positions, 2)[0][:, 1].min()
        assert shared is None and nearest < 1e-9 * np.ptp(positions, axis=0).max()
    else:
        assert whole.tobytes() == shared.tobytes()
        exact = repulsion(positions, slice(None, None, 7))
        assert np.linalg.norm(whole[::7] - exact) <= 1e-12 * np.linalg.norm(exact)


@given(
    st.integers(1, 40),
    st.integers(0, 3),
    st.sampled_from([2, 3, 2.5]),
    st.sampled_from([2, 1.5, 3]),
)
def test_forces_equal_a_plain_sum(count, pack, p, q):
    bodies = points("uniform", count + pack)
    laws = {"a": 1.3, "b": 0.4, "c": 0.9, "p": float(p), "q": float(q)}
    state = bodies.T.copy()
    rates = np.empty((2, count + pack))
    order = np.arange(count, dtype=np.int32)
    complete_rates(
        state,
        directly(bodies[:count]),
        order,
        tuple(Laws(**laws)),
        np.zeros(pack, bool),
        np.zeros((0, 2)),
        rates,
    )
    np.testing.assert_allclose(
        rates.T, forces(bodies[:count], bodies[count:], **laws), rtol=1e-10, atol=1e-13
    )


@pytest.mark.parametrize("kind", ["uniform", "every scale"])
def test_an_engines_forces_hold_also_where_digits_overflow(kind):
    prey, laws = points(kind, 300), {"a": 1.0, "b": 0.0, "c": 0.0, "p": 3.0, "q": 2.0}
    assert (mutually(prey, 1) is None) == (kind == "every scale")
    case = hpc.load_case({"model": "swarm", "parameters": laws})
    derivative = Forces(case, 0, Communicator(), Stopwatch())
    derivative(prey.T.copy(), rates := np.empty((2, 300)))
    np.testing.assert_allclose(rates.T, forces(prey, prey[:0], **laws), rtol=1e-9)


def test_the_tableau_and_dense_output_are_scipys():
    for row, expected in zip(TABLEAU, [*RK45.A, RK45.B], strict=True):
        np.testing.assert_allclose(row, expected[: len(row)], rtol=1e-15)
    np.testing.assert_allclose(dense_weights(0.3), RK45.P @ 0.3 ** np.arange(1, 5), atol=1e-14)
    slope = (dense_weights(0.3 + 1e-6) - dense_weights(0.3 - 1e-6)) / 2e-6
    np.testing.assert_allclose(slope_weights(0.3), slope, atol=1e-9)


@given(st.floats(0, 0.009999) | st.floats(0.010001, 0.02))
def test_a_fast_predator_cannot_pass_through_a_prey(miss):
    start, stages = np.array([[0.0, -30.0], [0.0, miss]]), np.zeros((STAGES, 2, 2))
    stages[:, 0, 1] = 100
    expected = (30 - np.sqrt(0.01**2 - miss**2)) / 100 if miss <= 0.01 else np.inf
    assert first_contact(start, 1.0, stages, 1, 0.01) == pytest.approx(expected, abs=1e-8)

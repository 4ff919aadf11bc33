import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import KDTree

from kernels.swarm.sums.symmetric import new_tiling, read_digits, sum_into_digits
from tests.plain.swarm import pair_sums, repulsion, separations
from tests.swarms import KINDS, points, summed

DIRECT = {"solver.forces": "direct"}


def by_multipoles(tolerance):
    return {"solver": {"forces": "multipole", "tolerance": tolerance}}


def symmetrically(positions, parts):
    """None where the digits overflow."""
    sums, shares = np.full(positions.T.shape, np.nan), []
    tiling = new_tiling(len(positions))
    for part in range(parts):
        sum_into_digits(tiling, positions.T.copy(), part, parts)
        shares.append(tiling.digits.copy())
    tiling.digits[:] = sum(shares)
    return sums.T if read_digits(tiling, 0, sums) else None


def shaken(positions, seed):
    """Where they might have been when they last migrated."""
    random = np.random.default_rng(seed)
    shares = random.choice([0.02, 1]) * random.random((len(positions), 1)) ** random.choice(
        [1, 999]
    )
    return positions + shares * (random.permutation(positions) - positions)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("tolerance", [1e-2, 1e-5, 1e-9, 1e-12])
def test_multipole_error_is_within_the_tolerance(kind, tolerance):
    positions = points(kind, 6000)
    exact = repulsion(positions, slice(None, None, 20))
    error = np.linalg.norm(summed(by_multipoles(tolerance), positions)[::20] - exact, axis=1)
    assert np.linalg.norm(error) <= tolerance * np.linalg.norm(exact)
    # Also point by point, where a few huge forces cannot hide the rest.
    distances = np.linalg.norm(positions[::20, None] - positions, axis=2)
    assert (error <= tolerance * (1 / np.where(distances, distances, np.inf)).sum(axis=1)).all()


@given(st.sampled_from(KINDS), st.integers(1, 700), st.integers(2, 7), st.integers(0, 99))
def test_sums_equal_numpy_and_ranks_change_no_bit(kind, count, ranks, seed):
    positions = points(kind, count, seed)
    exact = repulsion(positions)
    for keys in (DIRECT, by_multipoles(1e-13)):
        whole = summed(keys, positions)
        assert whole.tobytes() == summed(keys, positions, ranks, shaken(positions, seed)).tobytes()
        assert np.linalg.norm(whole - exact) <= 1e-12 * np.linalg.norm(exact)


@settings(max_examples=20)
@given(st.sampled_from(KINDS), st.integers(2, 40), st.integers(0, 99), st.integers(0, 5))
def test_each_rank_gets_all_that_it_needs_of_a_deep_tree(kind, ranks, seed, outliers):
    positions, keys = points(kind, 20_000, seed), by_multipoles(1e-3)
    positions[:outliers] += np.random.default_rng(seed).normal(0, 30, (outliers, 2))
    shared = summed(keys, positions, ranks, shaken(positions, seed))
    assert summed(keys, positions).tobytes() == shared.tobytes()


@given(st.sampled_from(KINDS), st.integers(1, 3000), st.integers(2, 40), st.integers(-12, 25))
def test_symmetric_sums_equal_numpy_and_shares_change_no_bit(kind, count, parts, magnitude):
    scale = 1.0 if kind in ("every scale", "clustered") else 10.0**magnitude
    positions = scale * points(kind, count, parts)
    whole, shared = symmetrically(positions, 1), symmetrically(positions, parts)
    if whole is None:
        nearest = KDTree(positions).query(positions, 2)[0][:, 1].min()
        assert shared is None and nearest < 1e-9 * np.ptp(positions, axis=0).max()
    else:
        assert whole.tobytes() == shared.tobytes()
        exact = repulsion(positions, slice(None, None, 7))
        assert np.linalg.norm(whole[::7] - exact) <= 1e-12 * np.linalg.norm(exact)


def test_the_direct_sum_holds_also_where_digits_overflow():
    prey = points("every scale", 600)
    assert symmetrically(prey, 1) is None
    np.testing.assert_allclose(summed(DIRECT, prey, ranks=2), repulsion(prey), rtol=1e-9)


@given(
    st.sampled_from(KINDS),
    st.integers(1, 500),
    st.integers(2, 12),
    st.sampled_from([None, (1, 1), (0.7, 1.9), (5, 0.65)]),
    st.sampled_from([0.003, 0.07, 0.31]),
    st.booleans(),
)
def test_cell_lists_equal_the_direct_sum_and_ranks_change_no_bit(
    kind, count, ranks, box, reach, vicsek
):
    """Most kinds lie across the box's edges, or many boxes away."""
    positions = points(kind, count, ranks) * (np.pi / 100 if kind == "lattice" else 1)
    velocities = np.random.default_rng(count).normal(size=(count, 2))
    keys = {"forces.range": reach} | ({"domain.size": box} if box else {})
    if vicsek:
        keys["dynamics.rule"] = "vicsek"
        exact = (separations(positions, positions, box)[1][..., 0] <= reach) @ velocities
    else:
        keys |= {"forces.F": "r * (2 - r)", "forces.alignment": "exp(-r)", "dynamics.order": 2}
        keys |= {"parameters.prey_friction": 0}
        laws = (lambda r: r * (2 - r)), (lambda r: np.exp(-r))
        exact = pair_sums(positions, velocities, *laws, reach, box)
    bodies = np.hstack([positions, velocities])
    for path in ("cells", "direct"):
        if box and kind == "every scale" and not vicsek:
            continue  # Wrapped, the closest would coincide, and so not align.
        whole = summed(keys | {"solver.forces": path}, bodies)
        shared = summed(keys | {"solver.forces": path}, bodies, ranks, shaken(bodies, count))
        assert whole.tobytes() == shared.tobytes()
        np.testing.assert_allclose(whole, exact, rtol=0, atol=1e-9)


@pytest.mark.parametrize("path", ["cells", "direct"])
def test_prey_exactly_a_range_apart_see_each_other(path):
    grid = np.transpose(np.divmod(np.arange(144), 12)).astype(float)
    keys = {"dynamics.rule": "vicsek", "domain.size": 12, "solver.forces": path}
    assert (summed(keys, np.hstack([grid, np.ones((144, 2))]), ranks=4) == 5).all()

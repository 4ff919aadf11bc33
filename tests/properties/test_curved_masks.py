"""Random masks with curved borders, thin fences and thin corridors, in any units."""

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components
from scipy.special import jn_zeros, jnp_zeros

from tests.masks import Discretised, masked
from tests.properties.seeds import over_seeds

CELLS = 32


def ellipse(random, unit):
    """A formula that is 1 on it and less within, and its two radii. It lies inside the domain."""
    (x, y), (a, b) = random.uniform(14.5, 17.5, 2) * unit, random.uniform(4, 14, 2) * unit
    cos, sin = np.cos(angle := random.uniform(0, np.pi)), np.sin(angle)
    along, across = (f"((x - {x}) * {p} + (y - {y}) * {q})" for p, q in ((cos, sin), (-sin, cos)))
    return f"hypot({along} / {a}, {across} / {b})", a, b


def tangled(random, unit):
    """Islands, with a corridor through them and a fence across it all."""
    waves = " + ".join(
        f"sin(x * {p / unit} + y * {q / unit} + {phase})"
        for p, q, phase in random.uniform(-0.7, 0.7, (3, 3))
    )
    corridor, fence = (f"abs({ellipse(random, unit)[0]} - 1)" for _ in range(2))
    widths = 10 ** random.uniform(-5, -1, 2)
    return (
        f"({waves} > {random.uniform(-1, 1)} or {corridor} < {widths[0]}) and {fence} > {widths[1]}"
    )


@over_seeds(6)
def test_any_mask_keeps_mass_and_a_uniform_density_and_allows_the_usual_step(seed):
    random = np.random.default_rng(seed)
    unit = 10 ** random.uniform(-3, 3)
    keys = masked(tangled(random, unit), [CELLS * unit] * 2, unit, diffusion=unit**2)
    keys |= {"domain.boundary": str(random.choice(["periodic", "no-flux"]))}
    found = Discretised(keys)
    matrix, shares = found.matrix().toarray(), found.shares[found.inside]
    assert abs(shares @ matrix).max() < 1e-13 and not found.rate(1).any()
    assert matrix.diagonal().min() >= -4 * (1 + 1e-14)
    assert (matrix - np.diag(matrix.diagonal())).min() == 0

    drifting = f"{unit**2} * laplace(u) - ddx(u * y) - ddy(u^2 * x) - div(u * grad(x * y))"
    found = Discretised(keys | {"species.u": {"equation": drifting}})
    gains = found.shares * found.rate(random.uniform(0, 1, (CELLS, CELLS)))
    assert abs(gains.sum()) < 1e-13 * abs(gains).sum()


@over_seeds(6)
def test_a_closed_fence_parts_the_habitat_into_its_true_areas(seed):
    random = np.random.default_rng(seed)
    unit, width = 10 ** random.uniform(-3, 3), 10 ** random.uniform(-6, -1.5)
    shape, a, b = ellipse(random, unit)
    found = Discretised(masked(f"abs({shape} - 1) > {width}", [CELLS * unit] * 2, unit))
    count, patch = connected_components(found.matrix())
    inner, outer = (np.pi * a * b / unit**2 * (1 + each) ** 2 for each in (-width, width))
    areas = sorted(np.bincount(patch, found.shares[found.inside]))
    assert count == 2 and areas == pytest.approx(sorted([inner, CELLS**2 - outer]), rel=2e-3)


@over_seeds(6)
def test_a_closed_corridor_of_any_width_conducts_as_a_ring_of_its_length(seed):
    random = np.random.default_rng(seed)
    (x, y), radius = random.uniform(15, 17, 2), random.uniform(9, 14)
    # One that is far thinner than a cell takes a crooked way through the cells' centres.
    for width, allowed in ((random.uniform(1, 2), 0.005), (10 ** random.uniform(-5, 0), 0.04)):
        mask = f"abs(hypot(x - {x}, y - {y}) - {radius}) < {width / 2}"
        rates = Discretised(masked(mask, [CELLS] * 2)).decay_rates(3)
        assert rates[1:] ** 0.5 == pytest.approx(1 / radius, rel=allowed)


@over_seeds(3)
@pytest.mark.parametrize("is_deadly", [False, True])
def test_a_disc_of_twelve_cells_has_its_eigenvalue_wherever_it_lies(seed, is_deadly):
    random = np.random.default_rng(seed)
    unit = 10 ** random.uniform(-3, 3)
    x, y = random.uniform(13, 19, 2) * unit
    keys = masked(f"hypot(x - {x}, y - {y}) < {12 * unit}", [CELLS * unit] * 2, unit)
    rates = Discretised(keys | ({"edges.mask.u.value": 0} if is_deadly else {})).decay_rates(2)
    (root,) = jn_zeros(0, 1) if is_deadly else jnp_zeros(1, 1)
    assert rates[0 if is_deadly else 1] == pytest.approx((root / 12 / unit) ** 2, rel=0.01)

"""The tests for ill-posed systems against eigenvalues, for any number of species in any units."""

import numpy as np
import pytest

from kernels.formulas.tree import Number
from kernels.grid.indicators.spectra import imaginary_eigenvalue, negative_eigenvalue


def is_flagged(test, matrix, random):
    units = 10.0 ** random.uniform(-6, 6, len(matrix))
    rows = (matrix * units[:, None] / units).tolist()
    trees = test([[Number(value + 0.0) for value in row] for row in rows])
    return max(tree.constant() for tree in trees) > 0


@pytest.mark.parametrize("species", [2, 3, 4, 5])
def test_diffusion_is_backward_just_where_an_eigenvalue_is(species):
    random, verdicts = np.random.default_rng(species), set()
    for _ in range(60):
        matrix = random.normal(size=(species, species)) + np.eye(species) * random.uniform(0, 3)
        is_backward = bool(np.linalg.eigvals(matrix).real.min() < 0)
        verdicts.add((is_flagged(negative_eigenvalue, matrix, random), is_backward))
    assert verdicts == {(True, True), (False, False)}


@pytest.mark.parametrize("species", [2, 3, 4])
def test_waves_are_unreal_just_where_an_eigenvalue_is(species):
    random, verdicts = np.random.default_rng(species), set()
    for _ in range(60):
        matrix = random.normal(size=(species, species))
        matrix += random.uniform(0, 1) * matrix.T
        is_unreal = bool(np.linalg.eigvals(matrix).imag.any())
        verdicts.add((is_flagged(imaginary_eigenvalue, matrix, random), is_unreal))
    assert verdicts == {(True, True), (False, False)}


@pytest.mark.parametrize("test", [negative_eigenvalue, imaginary_eigenvalue])
@pytest.mark.parametrize("species", [3, 4, 6])
def test_eigenvalues_that_are_zero_or_equal_are_no_fault(test, species):
    random = np.random.default_rng(species)
    for _ in range(20):
        shape = random.normal(size=(species, species)) + 3 * np.eye(species)
        matrix = shape @ np.diag(random.integers(0, 3, species)) @ np.linalg.inv(shape)
        assert not is_flagged(test, matrix, random)

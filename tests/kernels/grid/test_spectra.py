"""The test for ill-posed diffusion, against eigenvalues."""

import numpy as np
import pytest

from kernels.formulas.tree import Number
from kernels.grid.indicators.spectra import negative_eigenvalue


@pytest.mark.parametrize("species", [1, 2, 3, 4])
def test_a_matrix_is_backward_where_an_eigenvalue_is(species):
    random, verdicts = np.random.default_rng(species), set()
    for _ in range(150):
        matrix = random.normal(size=(species, species)) * (random.random((species, species)) < 0.7)
        matrix += np.eye(species) * random.uniform(0, 2)
        trees = negative_eigenvalue(
            [[Number(value + 0.0) for value in row] for row in matrix.tolist()]
        )
        found = max(tree.constant() for tree in trees) > 0
        verdicts.add((found, bool(np.linalg.eigvals(matrix).real.min() < 0)))
    assert verdicts == {(True, True), (False, False)}

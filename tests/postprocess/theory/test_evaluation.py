"""The flat evaluator and the theory's Jacobians, against the values of the trees themselves."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kernels.formulas.language.scope import Scope
from kernels.formulas.tree import Field, evaluate
from postprocess.theory.uniform.evaluation import Evaluator, partial_derivatives
from tests.kernels.formulas.test_formula_analysis import TREES, A, B


@given(st.lists(TREES, max_size=4), st.sampled_from([0.0, 0.7, np.linspace(-1, 2, 7)]))
def test_an_evaluator_gives_the_values_of_its_trees(trees, a):
    trees = [*trees, *(arg for tree in trees for arg in tree.args)]  # Results may be parts too.
    evaluator = Evaluator(trees, [A, B])
    for b in (0.0, 1.5):
        for found, tree in zip(evaluator([a, b]), trees, strict=True):
            np.testing.assert_allclose(found, evaluate(tree, {A: a, B: b}.get), rtol=1e-13)


@pytest.mark.parametrize(
    ("text", "slope"),
    [("u - off * sqrt(u)", 1), ("sqrt(off * u) + 2 * u", 2), ("abs(u)", 1), ("max(0, 3 * u)", 3)],
)
def test_an_absent_species_has_the_slope_that_an_invader_meets(text, slope):
    trees = partial_derivatives([Scope({"off": 0}, ["u"], 1).formula(text)], [Field(0)])
    assert Evaluator(trees, [Field(0)])([0]) == [slope]

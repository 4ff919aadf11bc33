"""Curves of the share of runs that have an outcome or a regime."""

from math import nan

import numpy as np
import pytest

import hpc
from postprocess import open_sweep
from tests.runs import equations


@pytest.mark.parametrize(
    ("word", "label", "shares"),
    [("uniform", "outcome uniform", [1, 0, 1, nan]), ("extinct", "regime extinct", [1, 0, 0, nan])],
)
def test_a_share_is_of_one_column_and_leaves_out_diverged_runs(word, label, shares):
    case = equations(u=("where(a > 1, u^2, u * (a - u))", 0.5)) | {"parameters": {"a": 0}}
    keys = {"domain.size": [8], "time": {"end": 200, "tolerance": 1e-6}}
    keys["sweep.parameters.a"] = [-0.5, 0.1, 0.5, 2]
    sweep = open_sweep(hpc.run_sweep(hpc.load_case(case, keys), "out", summary_only=True))
    assert sweep.rows[1]["regime"] == "uniform" != sweep.rows[1]["outcome"]
    (axes,) = sweep.plot(measure=word).axes
    assert axes.get_ylabel().endswith(label)
    np.testing.assert_array_equal(axes.lines[0].get_ydata().astype(float), shares)

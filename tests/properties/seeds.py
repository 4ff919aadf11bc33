"""Each seed is one random combination of features. HERDSIM_TEST_SEEDS=200 tries many more."""

import os

import pytest


def over_seeds(count):
    return pytest.mark.parametrize("seed", range(int(os.environ.get("HERDSIM_TEST_SEEDS", count))))

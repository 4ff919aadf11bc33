"""Each line of the stored list is a released name and its arguments."""

import inspect
from importlib import import_module

import pytest

from tests.launching import ROOT


@pytest.mark.parametrize("line", (ROOT / "tests/stored/public-names.txt").read_text().splitlines())
def test_a_released_name_is_still_public_and_takes_its_arguments(line):
    path, *arguments = line.split()
    module, _, name = path.rpartition(".")
    assert name in import_module(module).__all__
    found = getattr(import_module(module), name)
    if arguments:
        assert list(inspect.signature(found).parameters)[: len(arguments)] == arguments

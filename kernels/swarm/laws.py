"""Force laws that are formulas in one variable, a distance or a speed.

Each is compiled alone, as a function from a row of values to another. The loops that use it are
given its address, so they are compiled once for all laws.
"""

from typing import NamedTuple

import numpy as np

from kernels.compile.decorators import inlined
from kernels.compile.intrinsics import call_address
from kernels.formulas.lowering import OverArrays
from kernels.formulas.passes import FoldConstants
from kernels.formulas.tree import Node, Variable


class Law(NamedTuple):
    """The addresses of a compiled law and of its numbers. With none, the law is absent."""

    function: int = 0
    numbers: int = 0


class CompiledLaw:
    """Its `law` is valid for as long as this is kept."""

    def __init__(self, tree: Node) -> None:
        constants = FoldConstants()
        function = OverArrays(constants(tree), tuple(tree.find(Variable)))
        self._numbers = np.array(constants.numbers, float)
        self.law = Law(function.address(), self._numbers.ctypes.data)


@inlined
def apply_law(law: Law, given: int, found: int, count: int) -> None:
    """From one address to another, in whole vectors."""
    call_address(law.function, (given, found, np.int64(count), law.numbers))

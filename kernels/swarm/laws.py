"""Force laws that are formulas in one variable, a distance or a speed.

Each is compiled alone, as a function from a row of values to another. The loops that use it are
given its address, so they are compiled once for all laws.
"""

from typing import NamedTuple

import numpy as np

from kernels.compile.decorators import generated_module, inlined
from kernels.compile.intrinsics import call_address
from kernels.formulas.passes import FoldConstants
from kernels.formulas.printer import IMPORTS, assignments, number_loads
from kernels.formulas.tree import Node, Variable

_MODULE = """\
from kernels.compile.decorators import callback
from kernels.compile.intrinsics import doubles_at
{imports}


def law(given, found, count, numbers_at):
    numbers = doubles_at(numbers_at)
    {numbers}
    for at in range(0, 8 * count, 8 * WIDTH):
        x = load(given + at)
        {law}
        store(found + at, value)
    return 0


compiled = callback("int64(int64, int64, int64, int64)", law)
"""


class Law(NamedTuple):
    """The addresses of a compiled law and of its numbers. With none, the law is absent."""

    function: int = 0
    numbers: int = 0


class CompiledLaw:
    """Its `law` is valid for as long as this is kept."""

    def __init__(self, tree: Node) -> None:
        constants = FoldConstants()
        in_x = tree.replaced({variable: Variable("x") for variable in tree.find(Variable)})
        law = assignments({"value": constants(in_x)})
        source = _MODULE.format(
            imports="\n".join(IMPORTS),
            numbers="; ".join(number_loads(constants, "numbers")),
            law="; ".join(law),
        )
        self._numbers = np.array(constants.numbers, float)
        self.law = Law(generated_module(source).compiled.address, self._numbers.ctypes.data)


@inlined
def apply_law(law: Law, given: int, found: int, count: int) -> None:
    """From one address to another, in whole vectors."""
    call_address(law.function, (given, found, np.int64(count), law.numbers))

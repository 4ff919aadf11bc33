"""Hints that shorten the compilation of a helper. Each is called as the helper's first statement.

Left alone, LLVM copies a helper into every place that calls it, and unrolls and vectorises each
copy's loops. For a swarm's steps, that would be a third of the time of a first run.
"""

from typing import Any

from numba import types
from numba.extending import intrinsic


def _adds_to_function(*attributes: str) -> Any:
    def build(context: Any, builder: Any, _signature: Any, _values: Any) -> Any:
        # numba passes this on from a caller that is inlined.
        builder.function.attributes.discard("alwaysinline")
        for attribute in attributes:
            builder.function.attributes.add(attribute)
        return context.get_dummy_value()

    return intrinsic(lambda _context: (types.none(), build))


# For a helper that has several callers, and does enough work to be worth a call.
never_inline = _adds_to_function("noinline")
# The same, for one whose loops are too short to gain from being unrolled or vectorised.
keep_small = _adds_to_function("noinline", "optsize")

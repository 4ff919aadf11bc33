"""Decorators for the kernels that are written by hand, and compiled by numba.

A *kernel* is called from Python, and its machine code is cached on disk. A *helper* is called only
by kernels, and becomes part of each. None uses fastmath: that lets vector and scalar loops round
differently, which would make results depend on where a rank's block begins.

numba counts the references to every array that a function is given, unless it is told that the
function allocates none. `borrowing_kernel`, `borrowing` and `uncounted` tell it so.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numba
from numba.core import ccallback, sigutils
from numba.extending import overload

from kernels.compile.numba_internals import KernelCache, KernelPipeline

# With NumPy's error model, a division by zero gives inf or NaN and needs no test.
_KERNEL = {"error_model": "numpy", "no_cfunc_wrapper": True}
_INTERNAL = _KERNEL | {"no_cpython_wrapper": True}


def kernel(function: Callable[..., Any]) -> Any:
    """Compiled at its first call with each set of types, or loaded from the cache."""
    return _cached(function, _nrt=True)


def borrowing_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that allocates nothing and returns no array."""
    return _cached(function, _nrt=False)


def _cached(function: Callable[..., Any], **options: bool) -> Any:
    compiled = numba.njit(pipeline_class=KernelPipeline, **_KERNEL, **options)(function)
    compiled._cache = KernelCache(function)
    return compiled


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return numba.njit(_nrt=True, **_INTERNAL)(function)  # Or it would take after its first caller.


def inlined(function: Callable[..., Any]) -> Any:
    """The same, for a small function in a hot loop."""
    return numba.njit(forceinline=True, **_INTERNAL)(function)


def uncounted(function: Callable[..., Any]) -> Any:
    """The same, for one that allocates nothing. Where it branches much, numba would otherwise count
    the references to its arrays at every call."""
    return numba.njit(forceinline=True, _nrt=False, **_INTERNAL)(function)


def borrowing(function: Callable[..., Any]) -> Any:
    """A helper that allocates nothing, and so need not count the references to its arrays."""
    return numba.njit(_nrt=False, **_INTERNAL)(function)


def by_class(choices: Mapping[type, Any]) -> Any:
    """For kernels: it calls the choice for the named tuple that is its first argument."""

    def chosen(*_arguments: Any) -> Any:
        raise TypeError("only a kernel can call this")

    @overload(chosen, jit_options={"forceinline": True, **_INTERNAL})
    def _choose(*arguments):  # type: ignore[no-untyped-def]  # numba compares the two signatures
        function = choices[arguments[0].instance_class]
        return lambda *arguments: function(*arguments)

    return chosen


def callback(signature: Any, function: Callable[..., Any]) -> Any:
    """Compile now, cache on disk, and expose the machine code's address as `.address`."""
    types = sigutils.normalize_signature(signature)
    compiled: Any = ccallback.CFunc(function, types, {}, {"error_model": "numpy"}, KernelPipeline)
    compiled._cache = KernelCache(function)
    compiled.compile()
    return compiled

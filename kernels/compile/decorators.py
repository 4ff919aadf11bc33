"""How kernels are compiled, and where the compiled code is kept between runs."""

import atexit
import functools
import hashlib
import importlib.util
import os
import shutil
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
from numba.core import caching
from numba.extending import overload

_INTERNAL = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


@functools.cache
def cache_directory() -> Path:
    """A writable folder for compiled code, named after the kernels' source.

    numba does not notice a change in a function that another file calls, so any change to this
    package moves the whole cache.
    """
    digest = hashlib.sha256(numba.__version__.encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    with suppress(OSError, RuntimeError):
        folder = _cache_root() / digest.hexdigest()[:16]
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder):
            return folder
    # Cached code is executed, so a guessable folder shared with other users will not do.
    private = tempfile.mkdtemp(prefix="herdsim-")
    atexit.register(shutil.rmtree, private, ignore_errors=True)
    return Path(private)


def _cache_root() -> Path:
    if chosen := os.environ.get("HERDSIM_CACHE_DIR"):
        return Path(os.path.expanduser(chosen)).absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "herdsim"


class _UniquelyNamedFiles(caching.IndexDataCacheFile):
    """numba takes the first free number for a file. Two jobs that compile a kernel at once, for
    other types or CPUs, would take the same, and one would later be given the other's code."""

    def _data_name(self, number: int) -> str:
        return f"{uuid.uuid4().hex[:16]}.nbc"


@contextmanager
def _our_cache() -> Iterator[None]:
    """numba reads these when it decorates; the user's own functions keep theirs."""
    config: Any = numba.config
    theirs = config.CACHE_DIR, caching.IndexDataCacheFile
    config.CACHE_DIR, caching.IndexDataCacheFile = str(cache_directory()), _UniquelyNamedFiles
    try:
        yield
    finally:
        config.CACHE_DIR, caching.IndexDataCacheFile = theirs


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first call and cache on disk.

    There is no fastmath: it lets vector and scalar loops round differently, which would make
    results depend on where a block begins.
    """
    with _our_cache():
        return numba.njit(cache=True, error_model="numpy")(function)


def borrowing_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that allocates nothing and returns no array, like `borrowing`."""
    with _our_cache():
        return numba.njit(cache=True, error_model="numpy", _nrt=False)(function)


def unchecked(function: Any, *examples: Any) -> Any:
    """A kernel's compiled code for arguments of these types, which it then takes on trust. Checking
    them costs two microseconds for each named tuple."""
    return function.compile(tuple(map(numba.typeof, examples)))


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


def spliced(function: Callable[..., Any]) -> Any:
    """Copy it into its one caller. Each level of helpers optimises all those below it again."""
    return numba.njit(inline="always", **_INTERNAL)(function)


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
    with _our_cache():
        return numba.cfunc(signature, cache=True, error_model="numpy")(function)


@functools.cache
def generated_module(source: str) -> ModuleType:
    """Import generated source from a file in the cache, since numba caches only what has one."""
    name = f"herdsim_generated_{hashlib.sha256(source.encode()).hexdigest()[:24]}"
    path = cache_directory() / f"{name}.py"
    if not path.exists() or path.read_bytes() != source.encode():
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as draft:
            draft.write(source.encode())
        os.chmod(draft.name, 0o644)
        os.replace(draft.name, path)
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module

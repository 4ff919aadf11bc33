"""Reads a swarm's start from an .npz file or a table."""

from pathlib import Path

import numpy as np

from hpc.errors import InputError
from hpc.inputs.arrays import StartArrays
from hpc.inputs.npz import open_array, read_arrays
from hpc.inputs.tables.table import read_table
from kernels.compile.arrays import Doubles

Bodies = tuple[Doubles, Doubles]  # prey and predators, each [particle, (x, y) or (x, y, vx, vy)]

_SPECIES = ("prey", "predator")
_IS_PREY = {"prey": True, "predator": False, "predators": False}
_FURTHEST = 1e30  # of any coordinate or velocity, so that no force overflows


def prey_in_header(path: Path | StartArrays) -> int:
    """How many prey an .npz file says that it holds, or 0 for any other start."""
    if isinstance(path, StartArrays) or path.suffix.lower() != ".npz":
        return 0
    with open_array(path, "prey") as (_, shape, _, _):
        return shape[0] if shape[1:] == (2,) else 0


def read_start(path: Path | StartArrays, has_velocities: bool) -> tuple[Bodies, list[str]]:
    """The prey and predators in a file, and any warnings about it."""
    if isinstance(path, StartArrays) or path.suffix.lower() == ".npz":
        (prey, predators), warnings = _read_npz(path), list[str]()
    else:
        (prey, predators), warnings = _read_positions(path)
    if not len(prey):
        raise InputError(f"initial.file = {path} has no prey.")
    for name, bodies in zip(_SPECIES, (prey, predators), strict=True):
        if not (sound := (abs(bodies) < _FURTHEST).all(axis=1)).all():
            index = sound.argmin()
            raise InputError(
                f"{name} {index} in initial.file = {path} is at {bodies[index].tolist()}. "
                f"Values must be finite and under {_FURTHEST:g}."
            )
        if not has_velocities and bodies[:, 2:].any():
            raise InputError(
                f"initial.file = {path} has velocities, which need dynamics.order = 2."
            )
    rows = 4 if has_velocities else 2
    return (prey[:, :rows], predators[:, :rows]), warnings


def _read_npz(path: Path | StartArrays) -> Bodies:
    arrays = read_arrays(path, _SPECIES, optional=[f"{name}_velocity" for name in _SPECIES])
    found = []
    for name in _SPECIES:
        parts = [arrays[name], arrays.get(f"{name}_velocity", np.zeros_like(arrays[name]))]
        parts = [part.reshape(-1, 2) if part.shape in ((0,), (2,)) else part for part in parts]
        if parts[0].ndim != 2 or parts[0].shape[1] != 2 or parts[1].shape != parts[0].shape:
            shapes = " and its velocity ".join(dict.fromkeys(str(part.shape) for part in parts))
            raise InputError(
                f"{name} in initial.file = {path} has shape {shapes}. It needs (count, 2)."
            )
        found.append(np.hstack(parts))
    return found[0], found[1]


def _read_positions(path: Path) -> tuple[Bodies, list[str]]:
    table = read_table(path, ("species", "x", "y"), ("vx", "vy", "time"), data_words=_IS_PREY)
    if "time" in table and (later := table.numbers("time") != table.numbers("time")[0]).any():
        raise table.refuse(int(later.argmax()), "time", "begins a second frame. Keep only one")
    is_prey = np.array(table.choices("species", _IS_PREY))
    columns = [
        table.numbers(name) if name in table else np.zeros(len(is_prey))
        for name in ("x", "y", "vx", "vy")
    ]
    bodies = np.transpose(columns)
    return (bodies[is_prey], bodies[~is_prey]), table.warnings()

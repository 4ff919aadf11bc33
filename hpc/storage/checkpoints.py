"""Saves and loads checkpoints: the engine's arrays, and its *notes*, which are the rest of its
state as JSON.

A run file has two slots for them, which are used in turn. A kill may leave one half written, so
each has a checksum, and a resume falls back on the other if that fails. The checksum does not
depend on how the arrays are split, so a run may resume on any number of ranks.
"""

import json
import zlib
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from hpc.parallel.arrays import ArraySpec, Piece
from hpc.parallel.communicator import Communicator
from hpc.storage import migrations
from hpc.storage.reader import RunFileReader, text_in
from hpc.storage.writing.run_file import CheckpointsOnly, RunFile

_COUNTS = ("frames", "samples", "events", "frame_time", "sample_time")


@dataclass(frozen=True)
class State:
    """The arrays of a checkpoint: what each is as a whole, and this rank's piece of it."""

    specs: dict[str, ArraySpec]
    pieces: dict[str, Piece]


def save_checkpoint(
    comm: Communicator, file: RunFile | CheckpointsOnly, state: State, notes: dict[str, Any]
) -> None:
    """Collective. The checkpoint is valid once the file next commits."""
    stored = {name: getattr(file.record, name) for name in _COUNTS}
    stored |= {"engine": notes, "version": migrations.NOTES_VERSION}
    file.add_checkpoint(
        state.pieces, json.dumps(stored | {"checksum": _checksum(comm, state, stored)})
    )


def load_checkpoint(
    comm: Communicator, path: Path, slot: int, state: State
) -> tuple[dict[str, Any], dict[str, Any]] | None:
    """Collective. Fills the pieces of `state`, and returns the engine's notes and the record's
    counts at that checkpoint. Returns None if it is damaged."""
    with comm.sharing_errors(), RunFileReader(path) as run:
        text = text_in(run.stored("checkpoint/notes"), slot)
        for name, piece in state.pieces.items():
            for slab in piece.slabs():
                slab.values[...] = run.stored(f"checkpoint/{name}")[(slot, *slab.window)]
    try:
        stored = dict(json.loads(text))
    except (ValueError, TypeError):
        stored = {}
    expected = stored.pop("checksum", None)
    if not all(comm.allgather(_checksum(comm, state, stored) == expected)):
        return None
    notes, version = stored.pop("engine"), stored.pop("version", None)
    return migrations.current_notes(notes, version, run.resolved_case), stored


def _checksum(comm: Communicator, state: State, notes: dict[str, Any]) -> int:
    """The sum, modulo 2⁶⁴, of a hash of each value with its index, plus a hash of the notes. A sum
    can be taken in any order, so it is the same for any split."""
    total = np.zeros(1, np.uint64)
    for name, piece in state.pieces.items():
        for slab in piece.slabs():
            total += _hash(slab, state.specs[name].shape, zlib.crc32(name.encode()))
    return (sum(comm.allgather(int(total[0]))) + zlib.crc32(json.dumps(notes).encode())) % 2**64


def _hash(slab: Piece, shape: tuple[int, ...], salt: int) -> np.uint64:
    """One slab's part of the checksum. `shape` is that of the whole array, and `salt` stands for
    its name. Multiplying and shifting mixes the bits, as in SplitMix64."""
    mixed = slab.values.view(f"u{slab.values.itemsize}").astype(np.uint64)
    for axis, indices in enumerate(np.ogrid[slab.window]):
        place = (indices * prod(shape[axis + 1 :]) + salt).astype(np.uint64)
        mixed += place * np.uint64(0x9E3779B97F4A7C15)
    mixed ^= mixed >> np.uint64(32)
    mixed *= np.uint64(0xD6E8FEB86659FD93)
    mixed ^= mixed >> np.uint64(32)
    return mixed.sum()

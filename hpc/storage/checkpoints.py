"""Saves an engine's state with a checksum, and takes back the newest state that passes it."""

import json
import zlib
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from hpc.arrays import Piece
from hpc.engines import Engine
from hpc.parallel.team import Team
from hpc.storage.checkpoints_only import CheckpointsOnly
from hpc.storage.layout import open_to_read
from hpc.storage.run_file import RunFile

_COUNTS = ("frames", "samples", "events", "frame_time", "sample_time")


def save_checkpoint(team: Team, engine: Engine, file: RunFile | CheckpointsOnly) -> None:
    notes = {name: getattr(file.record, name) for name in _COUNTS} | {"engine": engine.notes()}
    pieces = engine.state()
    checksum = _checksum(team, engine, pieces, notes)
    file.add_checkpoint(pieces, json.dumps(notes | {"checksum": checksum}))


def load_checkpoint(team: Team, engine: Engine, path: Path, slot: int) -> dict[str, Any] | None:
    """Restore the engine and return the record's counts as of then; None if it is damaged."""
    pieces = engine.state()
    with open_to_read(path) as file:
        text = file["checkpoint/notes"][slot]
        for name, piece in pieces.items():
            for slab in piece.slabs():
                slab.values[...] = file[f"checkpoint/{name}"][(slot, *slab.window)]
    try:
        notes = dict(json.loads(text))
    except (ValueError, TypeError):
        notes = {}
    expected = notes.pop("checksum", None)
    if not all(team.gather(_checksum(team, engine, pieces, notes) == expected)):
        return None
    engine.restore(notes["engine"])
    return {name: notes[name] for name in _COUNTS}


def _checksum(team: Team, engine: Engine, pieces: dict[str, Piece], notes: dict[str, Any]) -> int:
    """A sum over values of a hash of each and its place, so it is the same for any split."""
    total = np.zeros(1, np.uint64)
    for name, piece in pieces.items():
        shape = engine.contents.state[name].shape
        for slab in piece.slabs():
            total += _hash(slab, shape, zlib.crc32(name.encode()))
    return (sum(team.gather(int(total[0]))) + zlib.crc32(json.dumps(notes).encode())) % 2**64


def _hash(slab: Piece, shape: tuple[int, ...], salt: int) -> np.uint64:
    mixed = slab.values.view(f"u{slab.values.itemsize}").astype(np.uint64)
    for axis, indices in enumerate(np.ogrid[slab.window]):
        place = (indices * prod(shape[axis + 1 :]) + salt).astype(np.uint64)
        mixed += place * np.uint64(0x9E3779B97F4A7C15)
    mixed ^= mixed >> np.uint64(32)
    mixed *= np.uint64(0xD6E8FEB86659FD93)
    mixed ^= mixed >> np.uint64(32)
    return mixed.sum()

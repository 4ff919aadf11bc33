"""The lattice game's initial states. A site's state depends on its place, not on who holds it."""

import numpy as np

from hpc.models.lattice.case import LatticeGameCase
from hpc.parallel.arrays import Piece
from hpc.parallel.start_files import Rule, read_piece
from kernels.random_streams import Stream, uniform_rows

_STRATEGY = Rule(lambda values: (values == 0) | (values == 1), "Use 1 for grouped and 0 for alone.")


def fill_start(case: LatticeGameCase, pieces: dict[str, Piece]) -> None:
    start, (width, height) = case.initial.model_dump(), case.domain.size
    for digit, name in enumerate(("predator", "prey")):
        piece = pieces[name]
        if start["file"]:
            read_piece(start["file"], name, (height, width), piece, _STRATEGY)
        elif start["preset"] == "random":
            for slab in piece.slabs():
                slab.values[...] = (
                    uniform_rows(case.seed, Stream.START_NOISE, digit, *slab.spans) < start[name]
                )
        else:
            for slab in piece.slabs():
                y, x = np.ogrid[slab.window]
                if start["preset"] == "disc":
                    from_centre = np.hypot(x - (width - 1) / 2, y - (height - 1) / 2)
                    inside = from_centre <= start["radius"] * min(width, height)
                else:
                    inside = x < width // 2
                slab.values[...] = np.where(
                    inside, int(start["inside"][digit]), int(start["outside"][digit])
                )

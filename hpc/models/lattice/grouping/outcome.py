"""The findings of a game of grouping strategies: how it has ended, or must end.

The `outcome` is the state that has taken the whole lattice, or else "coexistence". The `fate` looks
further ahead, since the last stage of a takeover can be very slow.
"""

from typing import Any

from hpc.models.lattice.system import History
from kernels.lattice.rules.grouping_game import STATE_NAMES, Game


def describe(game: Game, history: History) -> dict[str, Any]:
    found: dict[str, Any] = {"outcome": "coexistence", "settling_time": None}
    if history.settling_time is not None:
        outcome = STATE_NAMES[history.shares.index(1)]
        found = {"outcome": outcome, "settling_time": float(history.settling_time)}
    return found | {"fate": _fate(game, history.shares)}


def _fate(game: Game, shares: list[float]) -> str:
    """The state that the lattice must end in, if that is known.

    Once one species is uniform, the other's two strategies have fixed payoffs, and the better can
    only spread. That is "undecided" if they are equal, or if the Fermi rule lets a worse one be
    copied.
    """
    present = [state for state, share in enumerate(shares) if share]
    strategies = [{state >> species & 1 for state in present} for species in (0, 1)]
    mixed = [species for species in (0, 1) if len(strategies[species]) == 2]
    if len(mixed) == 2 or game.mutation:
        return "coexistence"
    grouped = [min(each) for each in strategies]
    for species in mixed:
        matrix = game.payoffs[species]
        together, alone = matrix[:, 1 - grouped[1 - species]]
        if game.temperature or abs(together - alone) <= 1e-14 * abs(matrix).max():
            return "undecided"
        grouped[species] = int(together > alone)
    return "".join(map(str, grouped))

"""What can be said of any system's outcome: whether it has come to rest, uniform in space."""

from typing import Any

from hpc.engines.reaction_diffusion.judge import Judge

_FLAT = 1e-9  # of the largest size that a species has had
_LOOKS_AT_REST = 20


class UniformityJudge(Judge):
    unit = swing = 1.0
    uniform = float("inf")

    def __init__(self, interval: float) -> None:
        self.interval = interval
        self._notes: dict[str, Any] = {"sizes": None, "band": None, "since": 0.0, "looks": 0}

    def look(self, time: float, extremes: list[list[float]], shares: list[float]) -> bool:
        notes = self._notes
        sizes = notes["sizes"] = [
            max(size, *map(abs, pair))
            for size, pair in zip(notes["sizes"] or [0] * len(extremes), extremes, strict=True)
        ]
        band = [
            list(map(max, old, new))
            for old, new in zip(notes["band"] or extremes, extremes, strict=True)
        ]
        if all(sum(pair) <= _FLAT * size for pair, size in zip(band, sizes, strict=True)):
            notes.update(
                band=band, since=notes["since"] if notes["band"] else time, looks=notes["looks"] + 1
            )
        else:
            notes.update(band=None, looks=0)
        return self._at_rest()

    def _at_rest(self) -> bool:
        return bool(self._notes["looks"] > _LOOKS_AT_REST)

    def findings(self) -> dict[str, Any]:
        if self._at_rest():
            return {"outcome": "uniform", "settling_time": self._notes["since"]}
        return {"outcome": "undecided", "settling_time": None}

    def notes(self) -> dict[str, Any]:
        return self._notes

    def restore(self, notes: dict[str, Any]) -> bool:
        self._notes = notes
        return self._at_rest()

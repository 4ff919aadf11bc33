"""The waves that fit a case's own domain."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from kernels.formulas.tree import Coordinate, MapValue, Node, Time
from postprocess.models.reaction_diffusion.linearised import Linearised
from postprocess.models.reaction_diffusion.uniform import UniformSystem
from postprocess.thresholds.peaks import NO_WAVE, Wave, highest_peaks, wave_of
from postprocess.thresholds.ranges import SIZE, Range

_SIDES = {"x": ("left", "right"), "y": ("bottom", "top")}
_MOST_ROWS = 2000  # of modes in y that are searched


class Mode(NamedTuple):
    numbers: tuple[float, ...]  # by axis: half waves between edges, or whole ones if periodic
    vector: complex

    def listed(self) -> list[float]:
        return [int(number) if number.is_integer() else number for number in self.numbers]


class Domain:
    """If it has no simple modes, `obstacle` says why."""

    def __init__(
        self, case: Mapping[str, Any], system: UniformSystem, ranges: Sequence[Range]
    ) -> None:
        domain, edges = case.get("domain", {}), case.get("edges", {})
        self._size, self._axes = np.array(domain.get("size", ()), float), system.axes
        self._is_periodic = domain.get("boundary") == "periodic"
        keys = [each.key for each in ranges]
        self._size_setting = list(system.settings)[keys.index(SIZE)] if SIZE in keys else None
        self._open = {side: given for side, given in edges.items() if given}
        self._held: list[tuple[int, Node]] = [
            (system.names.index(name), system.scope.formula(edge["value"]))
            for given in self._open.values()
            for name, edge in given.items()
        ]
        self.is_held, self.size_varies = bool(self._open), bool(self._size_setting)
        self.obstacle = "it has a mask" if "mask" in domain else self._obstacle_in_edges(system)

    def _obstacle_in_edges(self, system: UniformSystem) -> str | None:
        moving = {system.names[s] for s, flux in system.fluxes if not _is_idle(flux.coefficient)}
        for given in self._open.values():
            if any("rate" in edge for edge in given.values()):
                return "an edge has a rate"
            if not moving <= given.keys():
                return "an edge holds only some of the species that move"
        if any(tree.has(Coordinate, Time, MapValue) for _, tree in self._held):
            return "an edge's value varies in place or time"
        return None

    def obstacle_at(self, linear: Linearised) -> str | None:
        """The same for one equilibrium."""
        if self.obstacle or not linear.has_waves:
            return self.obstacle or "a formula has no slope there"
        if not self._is_periodic and any(map(linear.drifts_along, self._axes)):
            return "a drift runs into its edges"
        if not self._is_periodic and any(mean.radius or self.is_held for mean in linear.means):
            return "its edges cut a mean short"
        species, trees = [s for s, _ in self._held], [tree for _, tree in self._held]
        held = linear.system.values(trees, linear.state)
        if not np.allclose(held, linear.state[species], 1e-9, 1e-12 * abs(linear.state).max()):
            return "its edges are held at other values"
        return None

    def modes_near(self, linear: Linearised, vector: complex, count: int) -> list[Mode]:
        """Those whose wavenumbers are nearest, or their vectors if the direction matters."""
        size = self._size
        if self._size_setting:
            size = size / size[0] * linear.system.settings[self._size_setting]
        units = np.append((1 + self._is_periodic) * np.pi / size, np.inf)[:2]
        firsts = [sum(side in self._open for side in _SIDES[axis]) / 2 for axis in self._axes]
        is_isotropic, around = len(linear.directions(90)) == 1, np.arange(-count, count + 1)
        if len(size) == 1:
            numbers = (np.floor(abs(vector) / units[0]) + around + firsts[0])[:, None]
        elif is_isotropic:
            rows = np.arange(min(abs(vector) / units[1] + count, _MOST_ROWS)) + firsts[1]
            across = np.sqrt(np.maximum(abs(vector) ** 2 - (rows * units[1]) ** 2, 0)) // units[0]
            columns = np.add.outer(across, around) + firsts[0]
            numbers = np.stack(np.broadcast_arrays(columns, rows[:, None]), -1).reshape(-1, 2)
        else:
            parts = np.array([vector.real, vector.imag])
            centre = (parts if self._is_periodic else abs(parts)) // units + firsts
            numbers = centre + np.array(list(product(around, around)))
        # A wave differs from its mirror image only if direction matters and nothing reflects.
        is_free = self._is_periodic and not is_isotropic
        numbers = numbers[(is_free | (numbers >= firsts).all(axis=1)) & numbers.any(axis=1)]
        vectors = (numbers * units[: len(size)]) @ np.array([1, 1j])[: len(size)]
        target = vector if is_free else complex(abs(vector.real), abs(vector.imag))
        gaps = abs(abs(vectors) - abs(vector)) if is_isotropic else abs(vectors - target)
        order = np.argsort(gaps, kind="stable")
        alike = np.round(np.log(abs(vectors[order])), 11) if is_isotropic else vectors[order]
        order = order[np.sort(np.unique(alike, return_index=True)[1])][:count]
        return [Mode(tuple(numbers[i].tolist()), complex(vectors[i])) for i in order]

    def fastest(self, linear: Linearised) -> Wave:
        """Of the modes that are not uniform."""
        if not linear.has_waves:
            return NO_WAVE
        peaks = [wave.vector for wave in highest_peaks(linear).values() if np.isfinite(wave.vector)]
        modes = [mode for near in (0, *peaks) for mode in self.modes_near(linear, near, 4)]
        wave = np.array([mode.vector for mode in modes])
        best = int((roots := linear.leading(wave)).real.argmax())
        return wave_of(linear, linear.roots_near(wave[best:][:1], roots[best])[0], wave[best])


def _is_idle(coefficient: Node) -> bool:
    return coefficient.is_constant and not coefficient.constant()

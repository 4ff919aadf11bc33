"""A run as figures, measures and exports read it: frames, series and coordinates as NumPy arrays.

`hpc.RunFileReader` opens the file and knows its format. This adds what analysis needs. A frame may
be larger than memory, so it can be thinned by a stride, or read in *slabs* of bounded size.

`postprocess.Run` adds the methods that draw and export. Those import this module, and so cannot be
in it.
"""

import logging
import os
from collections.abc import Callable, Iterator
from functools import cached_property, wraps
from inspect import signature
from math import ceil, inf, prod
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

import hpc
from postprocess.errors import RunFileError
from postprocess.reading.tagged_arrays import SparseTimes, in_box
from postprocess.reading.windows import SLAB, Occupancy, every_of, strided, thinned
from postprocess.registry import GRID_MODELS

log = logging.getLogger("herdsim")

_SHOWN_PROGRESS = ("message", "frames", "samples", "ranks", "route", "timing")

Function = TypeVar("Function", bound=Callable[..., Any])


def taking_any_run(function: Function) -> Function:
    """A decorator. The function's argument `run` may then also be a result of `hpc.run` or the name
    of a run file, which is opened for the call."""
    parameters = signature(function)

    @wraps(function)
    def with_open_run(*given: Any, **named: Any) -> Any:
        call = parameters.bind(*given, **named)
        if isinstance(call.arguments["run"], RunReader):
            return function(*given, **named)
        with RunReader(Path(os.path.expanduser(call.arguments["run"]))) as call.arguments["run"]:
            return function(*call.args, **call.kwargs)

    return cast(Function, with_open_run)


class RunReader(hpc.RunFileReader):
    """Only what the run has committed is shown, and frames are read when asked for.

    `info` is what `herdsim info --json` prints; `model`, `status`, `time`, `outcome`,
    `settling_time` and `case` repeat its entries. `fields` names the arrays of a frame. A typed
    lattice's `states` can stand for a field too, which is 1 where a site is in that state.
    """

    def __init__(self, path: Path) -> None:
        try:
            super().__init__(path)
        except hpc.InputError as error:
            raise RunFileError(str(error)) from None
        record = self.record
        self.model: str = self.case["model"]
        self.status, self.time = record.status, record.time
        self.outcome: str | None = record.findings["outcome"]
        self.settling_time: float | None = record.findings["settling_time"]
        self.states: tuple[str, ...] = tuple(self.case.get("states", ()))
        self.info: dict[str, Any] = (
            {"model": self.model, "status": self.status, "time": self.time}
            | record.findings
            | {key: getattr(record, key) for key in _SHOWN_PROGRESS}
            | {"format_version": self.format_version, "versions": self.versions, "case": self.case}
        )
        self._time_axes = 0 if self.steady else 1  # in front of a frame's own
        self._shapes = {name: self.shape(name) for name in self.fields}  # for a closed run's repr

    @cached_property
    def times(self) -> NDArray[np.float64]:
        """The time of each frame."""
        return self._file["time"][: self.info["frames"]]

    @cached_property
    def series(self) -> dict[str, NDArray[np.float64]]:
        """Each series by name, and their times as `time`."""
        series, period = self.samples(range(self.info["samples"])), self.info.get("period")
        if period and period < 4 * self.case["output"]["series_every"]:
            series["time"] = times = series["time"].view(SparseTimes)
            times.period = period
        return series

    @cached_property
    def totals(self) -> dict[str, NDArray[np.float64]]:
        """How much there is of each species on a grid, at the times of the series."""
        return self._scaled_series("total")

    @cached_property
    def habitat_means(self) -> dict[str, NDArray[np.float64]]:
        """The same over the habitat's area. The series themselves are means over the whole grid."""
        return self._scaled_series("habitat_mean")

    @cached_property
    def series_factors(self) -> dict[str, float]:
        """On a grid, a series is a mean over all cells. These are the factors that make of it the
        "total" and the "habitat_mean", where they are known. Not public."""
        if self.model not in GRID_MODELS:
            return {}
        factors = {"total": float(prod(self.case["domain"]["size"]))}
        if (shares := self.stored_shares) is None:
            return factors | ({} if self.has_lost_mask else {"habitat_mean": 1.0})
        count = max(1, SLAB // prod(shares.shape[1:]))
        cells = sum(float(shares[row : row + count].sum()) for row in range(0, len(shares), count))
        return factors | {"habitat_mean": shares.size / cells}

    def _scaled_series(self, kind: str) -> dict[str, NDArray[np.float64]]:
        if kind not in self.series_factors:
            problem = hpc.LOST_MASK if self.series_factors else "has no densities on a grid"
            raise RunFileError(f"{self.path} {problem}.")
        factor = self.series_factors[kind]
        return {k: v if k == "time" else v * factor for k, v in self.series.items()}

    @cached_property
    def mask(self) -> NDArray[np.bool_] | None:
        """True in the habitat, and shaped like a frame. None if the case has no mask."""
        if self.has_lost_mask:
            raise RunFileError(f"{self.path} {hpc.LOST_MASK}.")
        return None if self.stored_mask is None else self.mask_in(())

    @cached_property
    def shares(self) -> NDArray[np.float64] | None:
        """Each cell's share of habitat, shaped like a frame. A total is the sum of share times
        density, times the area of a cell. None if the case has no mask."""
        return None if self.mask is None else self.shares_in(())

    def shares_in(self, window: tuple[int | slice, ...]) -> NDArray[np.float64]:
        """The shares within a window of a frame. Not public."""
        return np.asarray(thinned(self.stored_shares, (), window), float)

    def mask_in(self, window: tuple[int | slice, ...]) -> NDArray[np.bool_]:
        """The mask within a window of a frame. Not public."""
        return thinned(self.stored_mask, (), window) != 0

    def warn_if_mask_is_lost(self) -> None:
        """For exports, which would otherwise mark the cells outside the habitat. Not public."""
        if self.has_lost_mask:
            log.warning("cells outside the habitat show as 0: %s %s", self.path, hpc.LOST_MASK)

    @property
    def crs(self) -> str | None:
        """The coordinate reference system of x and y, as a code or as WKT."""
        return self.case.get("domain", {}).get("crs")

    @cached_property
    def origin(self) -> tuple[float, ...]:
        """The lower left corner of the cells or sites, x first."""
        if given := self.case["domain"].get("origin"):
            return tuple(given)
        centres = (self._file[axis][0] for axis in "xy" if axis in self._file)
        return tuple(float(centre) - self.spacing / 2 for centre in centres)

    def samples(self, rows: range) -> dict[str, NDArray[np.float64]]:
        """Some rows of the series."""
        group = self._file["series"]
        return {name: every_of(group[name], (), rows) for name in self.series_names}

    def thinned_series(self, most: int = 100_000) -> dict[str, NDArray[np.float64]]:
        """About this many evenly spaced rows of the series at most, the last among them."""
        count = self.info["samples"]
        rows = range(0, count - 1, max(1, ceil(count / most)))
        early, last = self.samples(rows), self.samples(range(count)[-1:])
        return {name: np.append(early[name], last[name]) for name in early}

    def shape(self, field: str) -> tuple[int, ...]:
        """The shape of one frame of a field."""
        return self._field(field).shape[self._time_axes :]

    def axes(self, field: str) -> tuple[str, ...]:
        """The names of the dimensions of one frame of a field."""
        return tuple(scales.keys()[0] for scales in self._field(field).dims)[self._time_axes :]

    @cached_property
    def has_particles(self) -> bool:
        return any("component" in self.axes(field) for field in self.fields)

    @cached_property
    def grid_fields(self) -> tuple[str, ...]:
        """The fields that have a value in each cell or site."""
        return tuple(field for field in self.fields if "x" in self.axes(field))

    @cached_property
    def spacing(self) -> float:
        """The width of a frame's cells or sites."""
        domain = self.case.get("domain", {})
        given = domain.get("frame_spacing") or domain.get("spacing")
        for axis in "xy":
            if axis in self._file and len(centres := self._file[axis][:2]) == 2:
                return float(given or centres[1] - centres[0])
        return float(given or 1)

    def coordinates(self, axis: str, stride: int = 1) -> NDArray:
        """The centres of the cells along `x` or `y`."""
        if axis == "time" or axis not in self._file or not self._file[axis].is_scale:
            raise RunFileError(f"{self.path} has no axis {axis!r} in space.")
        return every_of(self._file[axis], (), strided(len(self._file[axis]), stride))

    def frame(
        self, field: str, index: int = -1, stride: int = 1, row: int | None = None
    ) -> NDArray:
        """One frame of a field, or one `row` of it, keeping every `stride`-th cell each way, or
        every `stride`-th particle."""
        dataset, where, shape = self._field(field), self._frame_index(index), self.shape(field)
        if row is not None:
            if len(shape) != 2 or not -shape[0] <= row < shape[0]:
                raise RunFileError(f"a frame of {field} has the shape {shape}, and no row {row}.")
            return every_of(dataset, (*where, row), strided(shape[1], stride))
        slabs = [] if stride == 1 else [slab for _, slab in self.slabs(field, index, stride)]
        values = np.concatenate(slabs) if slabs else dataset[where]
        if self.model == "swarm" and field in ("prey", "predator"):
            return in_box(values, self.case.get("domain", {}).get("size"))
        return values

    def slabs(
        self, field: str, index: int = -1, stride: int = 1, *, masked: bool = False
    ) -> Iterator[tuple[int, NDArray]]:
        """The same frame in parts of bounded size, cut along its first axis, each with the index
        at which it begins there. If `masked`, they are NaN outside the habitat."""
        dataset, where, shape = self._field(field), self._frame_index(index), self.shape(field)
        outer = strided(shape[0], stride)
        thins_columns = stride > 1 and len(shape) == 2 and not self.has_particles
        inner = len(strided(shape[1], stride)) if thins_columns else prod(shape[1:])
        count = max(1, SLAB // inner)
        for first in range(0, len(outer), count):
            part = outer[first : first + count]
            columns = [slice(None, None, stride)] if thins_columns else []
            window = (slice(part.start, part.stop, stride), *columns)
            values = thinned(dataset, where, window)
            if masked and self.stored_mask is not None:
                values[~self.mask_in(window)] = np.nan
            yield part[0], values

    def part(self, field: str, index: int, window: tuple[int | slice, ...]) -> NDArray:
        """A window of one frame, as an index or a slice for each axis. Not public."""
        return thinned(self._field(field), self._frame_index(index), window)

    def frame_at(self, time: float) -> int:
        """The index of the frame nearest to a time."""
        time = hpc.number("time", time)
        if not len(self.times) or not self.times[0] <= time <= self.time:
            raise RunFileError(f"{self.path} has frames up to t = {self.time:g}, not at {time:g}.")
        return int(abs(self.times - time).argmin())

    def frames_between(self, since: float = -inf, until: float = inf, every: int = 1) -> range:
        """The indices of the frames from one time to another, of which there must be one."""
        since, until = hpc.number("since", since), hpc.number("until", until)
        if not len(self.times):
            raise RunFileError(f"{self.path} has no frame yet.")
        if not len(found := np.flatnonzero((since <= self.times) & (self.times <= until))):
            raise RunFileError(
                f"{self.path} has no frame from t = {since:g} to {until:g}. Its frames are from "
                f"{self.times[0]:g} to {self.times[-1]:g}."
            )
        return range(found[0], found[-1] + 1, hpc.count("every", every))

    def _frame_index(self, index: int) -> tuple[int, ...]:
        """What selects this frame in a field's dataset. A steady state's has no time axis."""
        if not -(count := self.info["frames"]) <= index < count:
            raise RunFileError(f"{self.path} has {count} frames, so there is no frame {index}.")
        return () if self.steady else (index % count,)

    def _field(self, name: str) -> Any:
        """A field's dataset, or the like for a lattice's state."""
        if name in self.states:
            return Occupancy(self._file["state"], self.states.index(name))
        if name not in self.fields:
            known = ", ".join(self.fields + self.states)
            raise RunFileError(f"{self.path} has no field {name!r}, only {known}.")
        return self._file[name]

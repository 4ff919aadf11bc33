"""The tables [domain], [time] and [edges], which every case on a grid has.

A key's `description` is its entry in the manual. A validator's ValueError becomes the user's error.
"""

from collections.abc import Sequence
from functools import partial
from hashlib import file_digest, sha256
from math import ceil, isclose
from typing import Annotated, Any, ClassVar, Literal, Self, get_args

from pydantic import (
    BeforeValidator,
    Field,
    SerializerFunctionWrapHandler,
    ValidationInfo,
    model_serializer,
    model_validator,
)

from hpc.case.formulas import Varying
from hpc.case.like import completed_like
from hpc.case.schema import Case, Section, Time, optional_table
from hpc.case.values import (
    ONE_OR_LIST,
    Corner,
    Crs,
    InputFile,
    NonNegative,
    Number,
    Positive,
    read_number,
)
from hpc.inputs.decimals import as_typed
from hpc.inputs.maps.formats import files_beside
from hpc.inputs.maps.source import Cells
from hpc.inputs.messages import match_name, show
from hpc.models.grid.edge_keys import Edges
from hpc.parallel.arrays import Axis
from hpc.parallel.decomposition import tiled

DEFAULT_TOLERANCE = 1e-5
_FIXED = ("step", "method")  # the keys of [time] that ask for a fixed step
_MOST_CELLS = 2**50
_CELLS_UNTIL_CHOSEN = 64  # along the longer side
_FURTHEST = 1e9  # cells from 0 to the origin

Boundary = Literal["no-flux", "periodic"]


def _as_whole(value: Any) -> Any:
    """An integer may come as text, from the command line."""
    number = read_number(value)
    return int(number) if isinstance(number, str) and number.strip().isdecimal() else number


def _by_axis(given: Any) -> Any:
    """One word if all axes have the same, so that equal cases are stored alike."""
    kinds = get_args(Boundary)
    listed = given if isinstance(given, list | tuple) else [given]
    words = [match_name(word, kinds) for word in listed]
    if len(words) not in (1, 2) or any(word not in kinds for word in words):
        raise ValueError('must be "no-flux" or "periodic", or a list of one for x and one for y')
    return words[0] if words[0] == words[-1] else words


class GridDomain(Section):
    size: Annotated[tuple[Positive, ...], ONE_OR_LIST] = Field(
        (1000.0,), description="lengths, [Lx] or [Lx, Ly]; whole multiples of any spacing"
    )
    spacing: Positive | None = Field(
        None, description="the width of a cell; herdsim chooses one that resolves the model"
    )
    origin: Corner | None = Field(
        None,
        description="x and y of the lower left corner; maps are then laid by their coordinates",
    )
    crs: Crs | None = Field(None, description='their reference system, such as "EPSG:32633"')
    like: InputFile | None = Field(
        None, description="a map that gives the size, origin and crs, and the cells of the data"
    )
    data_spacing: Positive | None = Field(
        None,
        description="that of maps and random or stored starts, if it is a multiple of the spacing",
    )
    frame_spacing: Positive | None = Field(
        None, description="frames are averaged over cells of this width, a multiple of the spacing"
    )
    order: Annotated[Literal[2, 4, 6], BeforeValidator(_as_whole)] = Field(
        2, description="of the differences in space; with no spacing, herdsim chooses it too"
    )
    boundary: Annotated[Boundary | tuple[Boundary, Boundary], BeforeValidator(_by_axis)] = Field(
        "no-flux",
        description="the edges, where [edges] does not open them; or a list, for x and for y",
    )
    mask: Varying | None = Field(
        None, description="the habitat: where this formula or map is not 0"
    )
    sampling: Literal["cells", "centres"] | None = Field(
        "cells",
        description="whether formulas and outlines count over whole cells, or at their centres",
    )

    @model_validator(mode="before")
    @classmethod
    def _like_a_map(cls, table: Any, info: ValidationInfo) -> Any:
        """Replace `like` by the keys that its map gives, so that a stored case needs no map."""
        return completed_like(table, info) if isinstance(table, dict) else table

    @model_validator(mode="after")
    def _placed(self) -> Self:
        if self.origin is not None and len(self.origin) != len(self.size):
            raise ValueError(
                f"domain.origin = {list(self.origin)} needs a number for each of the "
                f"{len(self.size)} length(s) of domain.size"
            )
        if self.crs and not self.origin:
            raise ValueError(
                "domain.crs needs a place: give domain.origin, or in domain.like a map that has "
                "coordinates"
            )
        if max(map(abs, self.corner)) > _FURTHEST * self.cell_width:
            raise ValueError(
                f"domain.origin = {list(self.corner)} is so far out that x and y could not tell "
                f"cells of {self.cell_width:g} apart"
            )
        return self

    @model_validator(mode="after")
    def _whole_cells(self) -> Self:
        if len(self.size) not in (1, 2):
            raise ValueError(f"domain.size has {len(self.size)} lengths. Give [Lx] or [Lx, Ly]")
        if len(self.size) == 1 and not isinstance(self.boundary, str):
            raise ValueError("domain.boundary names two axes, and a line has one. Give one word")
        for length in self.size:
            if (cells := self._cells(length)) > _MOST_CELLS:
                raise ValueError(
                    f"{self.describe()} has {cells:.3g} cells along one side, which is beyond any "
                    "amount of memory. Use a smaller size or a wider spacing"
                )
        if self.spacing and not self.is_divided_by(self.spacing):
            lengths = ", ".join(f"{self._cells(n) * self.spacing:.12g}" for n in self.size)
            nearest = self.widest_spacing / self._cells(self.widest_spacing)
            raise ValueError(
                f"{self.describe()} is not a whole number of cells. Change the size to "
                f"[{lengths}], or the spacing to {nearest:.12g}"
            )
        for key in ("data_spacing", "frame_spacing"):
            if not (wider := getattr(self, key)):
                continue
            is_multiple = isclose(self._cells(wider) * self.cell_width, wider, rel_tol=1e-9)
            if not (is_multiple and self.is_divided_by(wider)):
                raise ValueError(
                    f"domain.{key} = {wider:.12g} must be a whole multiple of the spacing, and "
                    f"divide the size: the case has {self.describe()}"
                )
        return self

    @model_serializer(mode="wrap")
    def _keys_that_apply(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return {k: value for k, value in dump(self).items() if k != "order" or self.has_order}

    @property
    def has_order(self) -> bool:
        """If not, the order is left to herdsim."""
        return bool(self.spacing) or "order" in self.model_fields_set

    def is_periodic(self, axis: str) -> bool:
        """Along "x" or "y"."""
        is_shared = isinstance(self.boundary, str)
        return (self.boundary if is_shared else self.boundary["xy".index(axis)]) == "periodic"

    @property
    def cell_width(self) -> float:
        """The spacing. Until one is chosen, a coarse one stands in, on which a case is checked."""
        return self.spacing or self.given_cell or max(self.size) / _CELLS_UNTIL_CHOSEN

    @property
    def given_cell(self) -> float | None:
        """The widest cell that divides those of the data and of the frames, if either are given."""
        widths = list(filter(None, (self.data_spacing, self.frame_spacing)))
        return _common_part(widths) if widths else None

    @property
    def widest_spacing(self) -> float:
        """Every spacing that divides the size is a whole part of this."""
        return _common_part(self.size)

    @property
    def samples_whole_cells(self) -> bool:
        """Whether a mask cuts cells, and a formula that jumps or is narrow is averaged."""
        return self.sampling == "cells"

    @property
    def subdivisions(self) -> int:
        """The cells along a side of one cell of a map."""
        return self._cells(self.data_spacing or self.cell_width)

    @property
    def cells_per_frame_cell(self) -> int:
        """The same for one cell of a frame."""
        return self._cells(self.frame_spacing or self.cell_width)

    def _cells(self, length: float) -> int:
        return max(1, round(length / self.cell_width))

    def is_divided_by(self, spacing: float) -> bool:
        return all(isclose(round(n / spacing) * spacing, n, rel_tol=1e-9) for n in self.size)

    @property
    def axes(self) -> tuple[Axis, ...]:
        """Cell centres, in the order of a frame's dimensions: (x,) or (y, x)."""
        return self.axes_at(self.cell_width)

    def axes_at(self, spacing: float) -> tuple[Axis, ...]:
        return tuple(
            Axis(name, max(1, round(length / spacing)), start + spacing / 2, spacing)
            for name, length, start in zip("xy", self.size, self.corner, strict=False)
        )[::-1]

    @property
    def corner(self) -> tuple[float, ...]:
        return self.origin or (0.0,) * len(self.size)

    @property
    def cells_of_maps(self) -> Cells:
        """The grid on which maps and stored starts lie. It is coarser with a `data_spacing`."""
        shape = tuple(axis.length // self.subdivisions for axis in self.axes)
        return Cells(shape, self.cell_width * self.subdivisions, self.origin, self.crs)

    def describe(self) -> str:
        lengths = ", ".join(f"{length:.12g}" for length in self.size)
        spacing = f" at domain.spacing = {self.spacing:.12g}" if self.spacing else ""
        return f"domain.size = [{lengths}]{spacing}"


def _common_part(lengths: Sequence[float]) -> float:
    """The greatest length of which both of these, or the one, are whole multiples."""
    first, last = as_typed(lengths[0]), as_typed(lengths[-1])
    return float(first / (first / last).numerator)


class GridTime(Time):
    end: NonNegative = Field(2000.0, description="the time at which the run ends")
    tolerance: Annotated[Number, Field(ge=1e-12, le=0.1)] | None = Field(
        DEFAULT_TOLERANCE,
        description="the relative error allowed in a step; herdsim chooses the steps",
    )
    step: Positive | None = Field(None, description="instead, a fixed step")
    method: Literal["euler", "rk3"] = Field(
        "euler", description="for a fixed step: forward Euler, or third-order Runge-Kutta"
    )
    history: Annotated[int, BeforeValidator(_as_whole), Field(ge=8, le=100_000)] | None = Field(
        None, description="for delays with a tolerance: how many past states are kept"
    )

    @classmethod
    def complete(cls, table: dict[str, Any]) -> dict[str, Any]:
        for key in _FIXED if "tolerance" in table else ():
            if key in table:
                raise ValueError(
                    f"time.{key} = {show(table[key])} is for fixed steps, and time.tolerance = "
                    f"{show(table['tolerance'])} lets herdsim choose them. Remove one"
                )
        return table | ({"tolerance": None} if table.keys() & _FIXED else {})

    @model_serializer(mode="wrap")
    def _keys_that_apply(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        unused = (*(_FIXED if self.tolerance else ()), *(() if self.history else ["history"]))
        return {key: value for key, value in dump(self).items() if key not in unused}

    @property
    def moments_kept(self) -> int:
        """How many past states adaptive steps keep for a delay. The interpolation between them is
        of order 4, so the default grows with the fourth root of the accuracy."""
        return self.history or max(16, ceil(4 / (self.tolerance or 1) ** 0.25))


class GridKeys(Case):
    """`Case` describes the class variables, and the methods that have no docstring here."""

    REPLACES: ClassVar = {
        ("time", "tolerance"): ("step", "method"),
        ("time", "step"): ("tolerance",),
        ("time", "method"): ("tolerance",),
        ("species", "equation"): ("reaction", "diffusion"),
        ("domain", "like"): ("size", "spacing", "data_spacing", "origin", "crs"),
    }
    MAP_KEYS: ClassVar = (
        *("parameters.*", "domain.mask", "domain.like"),
        *("species.*.initial", "initial.prey", "initial.predator"),
    )

    domain: GridDomain = optional_table()
    time: GridTime = optional_table()
    edges: Edges | None = None

    @property
    def leaves_grid_open(self) -> bool:
        return not self.domain.spacing

    def enlarged(self, factor: int) -> dict[str, Any]:
        return {"domain.size": tiled(self.domain.size, factor)}

    def input_digests(self) -> dict[str, str]:
        """Where maps are laid by their coordinates, a .prj or a world file is a part of its map.
        The side files that hold its data always are."""
        digests = super().input_digests()
        for key, path in self.input_files().items():
            has_parts = self.domain.origin or path.suffix.lower() == ".shp"
            for beside in files_beside(path) if has_parts and key in digests else ():
                with beside.open("rb") as file:
                    digests[key] = file_digest(
                        file, partial(sha256, digests[key].encode())
                    ).hexdigest()
        return digests

    def steps_taken(self, info: dict[str, Any]) -> int:
        """With adaptive steps, a stage counts as one."""
        return info.get("evaluations") or round(info["time"] / (self.time.step or info["step"]))

    def noisy_species(self) -> list[str]:
        return []

    def has_delays(self) -> bool:
        return False

    def with_steps(self, step: float | None = None, tolerance: float | None = None) -> Self:
        """A copy with this fixed step, or with adaptive steps of this tolerance."""
        time = self.time.model_copy(update={"step": step, "tolerance": tolerance})
        return self.model_copy(update={"time": time})

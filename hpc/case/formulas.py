"""The types of keys that take more than a number: `Formula`, and `Varying`, which may also be a
map.

Here a formula is only kept as text. The model parses it, since only that knows the names in it.
"""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import date
from functools import cache
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    PlainSerializer,
    ValidationError,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)

from hpc.case.error_messages import explain
from hpc.case.schema import Section
from hpc.case.values import Count, InputArray, InputFile, Number, read_number
from hpc.inputs.arrays import GivenArray
from hpc.inputs.messages import show
from kernels.formulas.language.parser import FormulaError

_MAP_FILE = re.compile(r"(?i)\.(tiff?|nc|asc|img|grd|gpkg|shp|png|np[yz]|csv|h5|(geo)?json)$")


def _label(value: Any) -> int | float | str:
    """TOML has dates of its own, which a run file keeps as text."""
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError("must be one number, date or name")
    return value


_Label = Annotated[int | float | str, BeforeValidator(_label)]


class MapFile(Section):
    """A map as a case gives it: where its values come from, and how to read them."""

    file: InputFile | None = Field(None, description="a raster, a matrix or an outline")
    array: InputArray | None = Field(None, description="instead, from Python")
    dataset: str | None = Field(None, description="its name, in a file that has several")
    band: Annotated[Count, Field(ge=1)] | None = Field(None, description="or its number, from 1")
    sel: dict[str, _Label] | None = Field(
        None, description='which layer, by its labels: { time = "2020-06", depth = 10 }'
    )
    resample: Literal["mean", "nearest", "bilinear", "mode"] | None = Field(
        None, description="how to bring it onto the grid, if its cells are others"
    )
    first_row: Literal["north", "south"] | None = Field(
        None, description="which way up it is, if it does not say"
    )
    fill: Number | None = Field(None, description="the value where it has no data, and beyond it")

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if (self.file is None) == (self.array is None):
            raise ValueError("a map needs a file, or else from Python an array")
        return self


def as_map(value: Any, info: ValidationInfo, wanted: str) -> MapFile:
    """From a map's table, or its array alone. `wanted` says what else the key takes."""
    table = {"array": value} if isinstance(value, GivenArray) else value
    try:
        return MapFile.model_validate(table, context=info.context)
    except ValidationError as error:
        raise ValueError(
            f'must be {wanted} or {{ file = "..." }}: {explain(error, MapFile).rstrip(".")}'
        ) from None


def _number_or_formula(value: Any, as_number: ValidatorFunctionWrapHandler) -> Any:
    """Text that is a number, such as "2/3", counts as one. Any other text is a formula."""
    if isinstance(value, str):
        with suppress(ValueError):
            value = float(read_number(value))
    return value if isinstance(value, str) else as_number(value)


def _or_map(value: Any, as_number: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Any:
    if isinstance(value, dict | GivenArray):
        return as_map(value, info, "a number, a formula")
    return _number_or_formula(value, as_number)


_AS_IT_IS = PlainSerializer(lambda value: value, return_type=Any)
# As annotations of a kind of number: it may also be a formula, or a formula or a map.
OR_FORMULA = WrapValidator(_number_or_formula), _AS_IT_IS
OR_MAP = WrapValidator(_or_map), _AS_IT_IS

Formula = Annotated[Number, *OR_FORMULA]
Varying = Annotated[Number, *OR_MAP]


@cache
def warn_once(text: str) -> None:
    """Log a warning the first time only, since a sweep validates its case once for each point."""
    logging.getLogger("herdsim").warning("%s", text)


@contextmanager
def formula_of(key: str, given: Any) -> Iterator[None]:
    """Within it, an error in the formula `given` becomes pydantic's error for that key."""
    try:
        yield
    except FormulaError as error:
        is_file = isinstance(given, str) and _MAP_FILE.search(given)
        cause = f"for a map, write {{ file = {show(given)} }}" if is_file else error
        raise ValueError(f"{key} = {show(given)} must be a number or a formula: {cause}") from None

"""Keys that take a number or a formula, or a map as well."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Annotated, Any

from pydantic import (
    Field,
    PlainSerializer,
    ValidationError,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WrapValidator,
)

from hpc.case.error_messages import explain
from hpc.case.schema import Section
from hpc.case.values import InputFile, Number, read_number
from hpc.inputs.messages import show
from kernels.formulas.parser import FormulaError


class MapFile(Section):
    file: InputFile = Field(description="a .npy, netCDF-4, HDF5 or ESRI ASCII grid file")
    dataset: str | None = Field(None, description="in a netCDF or HDF5 file that has several")


def _number_or_formula(value: Any, as_number: ValidatorFunctionWrapHandler) -> Any:
    if isinstance(value, str):
        with suppress(ValueError):
            value = float(read_number(value))
    return value if isinstance(value, str) else as_number(value)


def _or_map(value: Any, as_number: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Any:
    if not isinstance(value, dict):
        return _number_or_formula(value, as_number)
    try:
        return MapFile.model_validate(value, context=info.context)
    except ValidationError as error:
        raise ValueError(
            f'must be a number, a formula or {{ file = "..." }}: '
            f"{explain(error, MapFile).rstrip('.')}"
        ) from None


_AS_IT_IS = PlainSerializer(lambda value: value, return_type=Any)
# As annotations of a kind of number: it may also be a formula, or a formula or a map.
OR_FORMULA = WrapValidator(_number_or_formula), _AS_IT_IS
OR_MAP = WrapValidator(_or_map), _AS_IT_IS

Formula = Annotated[Number, *OR_FORMULA]
Varying = Annotated[Number, *OR_MAP]


@cache
def warn_once(text: str) -> None:
    """A case is validated many times over in a sweep."""
    logging.getLogger("herdsim").warning("%s", text)


@contextmanager
def formula_of(key: str, given: Any) -> Iterator[None]:
    try:
        yield
    except FormulaError as error:
        raise ValueError(f"{key} = {show(given)} must be a number or a formula: {error}") from None

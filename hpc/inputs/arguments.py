"""Checks the numbers that a program passes, as the command line checks those of its flags."""

from datetime import timedelta
from math import inf
from numbers import Real
from typing import Any

from hpc.errors import InputError, option


def number(name: str, value: Any, least: float = -inf, most: float = inf) -> float:
    if not (isinstance(value, Real) and least <= float(value) <= most):
        limits = f" from {least:g} to {most:g}" if most < inf else f" of at least {least:g}"
        raise InputError(f"{option(name, value)} must be a number{limits * (least > -inf)}.")
    return float(value)


def count(name: str, value: Any, least: int = 1) -> int:
    if not (isinstance(value, Real) and least <= float(value) < inf and float(value).is_integer()):
        raise InputError(f"{option(name, value)} must be a whole number of at least {least}.")
    return int(float(value))


def seconds(name: str, value: Any) -> float:
    if isinstance(value, timedelta):
        value = value.total_seconds()
    if not (isinstance(value, Real) and float(value) >= 0):
        raise InputError(f"{option(name, value)} must be a number of seconds, or a timedelta.")
    return float(value)

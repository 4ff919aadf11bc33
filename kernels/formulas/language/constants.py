"""Evaluates formulas that come to one number, such as a lattice's rates and payoffs.

They may use the case's parameters, which may be formulas in each other, but not place or time.
"""

import json
from collections.abc import Mapping, Sequence
from math import isfinite

import numpy as np
from numpy.typing import NDArray

from kernels.formulas.language.parser import FormulaError, canonical, is_name
from kernels.formulas.language.scope import Scope

_LARGEST = 1e60  # as for a number that is typed


class Constants:
    """The parameters of a case, checked, and the values of formulas in them. Anything wrong raises
    a ValueError that quotes the key and the formula."""

    def __init__(self, parameters: Mapping[str, float | str]) -> None:
        self._names, self._scope = list(parameters), Scope(parameters, (), ndim=0)
        for index, name in enumerate(parameters):
            if not is_name(name):
                raise ValueError(
                    f"parameters.{_quoted(name)} is not a name. Use letters, digits and _, "
                    "beginning with a letter"
                )
            if canonical(name) in map(canonical, self._names[:index]):
                raise ValueError(f"parameters.{name} takes a name that is in use. Rename it")
        for name, given in parameters.items():
            self.value(f"parameters.{name}", given)

    def value(self, key: str, given: float | str) -> float:
        """The value of a number or a formula. `key` is its name in the case, for messages."""
        typed = f"{key} = {_quoted(given)}"
        try:
            tree = self._scope.formula(given)
        except FormulaError as error:
            raise ValueError(f"{typed} must be a number or a formula: {error}") from None
        if not tree.is_constant:
            raise ValueError(f"{typed} cannot depend on the time t. Use parameters alone")
        if not isfinite(value := tree.constant()) or abs(value) > _LARGEST:
            raise ValueError(f"{typed} comes to {value:g}, and must be under {_LARGEST:g} in size")
        return value

    def matrix(self, key: str, rows: Sequence[Sequence[float | str]]) -> NDArray[np.float64]:
        return np.array(
            [
                [self.value(f"{key}[{i}][{j}]", entry) for j, entry in enumerate(row)]
                for i, row in enumerate(rows)
            ]
        )

    def unused(self) -> list[str]:
        """The parameters that no formula has used so far."""
        return [name for name in self._names if name not in self._scope.used]


def _quoted(given: float | str) -> str:
    return json.dumps(given[:200] if isinstance(given, str) else given, ensure_ascii=False)

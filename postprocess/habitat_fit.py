"""Estimates the habitat model's q0 and alpha from densities measured at, and just inside, the
hunted boundary.

There the density u rises inward with the slope q0 (1 - alpha u²) (u - 1). Each row of data gives u
and, by a difference, that slope. The fit is a regression with instrumental variables.
"""

import logging
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

import hpc
from postprocess.errors import Unanswerable

log = logging.getLogger("herdsim")

_COLUMNS = ("boundary", "interior", "distance")


@dataclass(frozen=True)
class HabitatFit:
    """Errors are standard errors, or None where too few rows are left to estimate them.

    `rate` is q0 (1 - alpha u²) at u = `density`, which is known even when its two parts are not.
    """

    q0: float | None
    q0_error: float | None
    alpha: float | None
    alpha_error: float | None
    identifiable: bool
    rate: float
    rate_error: float | None
    density: float
    rows: int


def fit_habitat(
    boundary: Any, interior: ArrayLike | None = None, distance: ArrayLike | None = None
) -> HabitatFit:
    """Fit interior - boundary = distance q0 (1 - alpha boundary²) (boundary - 1).

    The boundary density's noise is on both sides of that, which would bias least squares. So the
    mean of the two densities, whose noise is unrelated to their difference, serves as instrument.
    Rows with a value that is NaN or masked are passed over, with a warning.

    Given alone, the first argument is a table with those three columns: a file or a DataFrame.
    """
    is_table = interior is None and distance is None
    columns = _columns_of(boundary) if is_table else (boundary, interior, distance)
    edge, inside, apart = _complete_rows(*columns)
    if not (edge.size and np.isfinite([edge, inside, apart]).all() and (apart > 0).all()):
        raise Unanswerable("the fit needs finite densities and distances above 0.")
    if np.allclose(edge, 1, rtol=0, atol=1e-12):
        raise Unanswerable(
            "every boundary density is 1, where no prey are lost whatever q0 and alpha are."
        )
    rise, density = inside - edge, float(np.sqrt(np.mean(edge**2)))
    # The equation is linear in two numbers: the rate at u = density, and q0 alpha.
    terms, instruments = (
        np.transpose([apart * (u - 1), apart * (u - 1) * (density**2 - u**2)])
        for u in (edge, (edge + inside) / 2)
    )
    varied = (
        np.linalg.matrix_rank(terms, rtol=1e-9)
        == np.linalg.matrix_rank(instruments, rtol=1e-9)
        == 2
    )
    used = 2 if varied else 1  # With one boundary density, only the rate can be found.
    influence = np.linalg.pinv(instruments[:, :used].T @ terms[:, :used]) @ instruments[:, :used].T
    estimate = influence @ rise
    residuals, degrees_of_freedom = rise - terms[:, :used] @ estimate, len(rise) - used

    def error(*gradient: float) -> float | None:
        """The standard error of a function of the two numbers, by the delta method."""
        spread = np.linalg.norm(np.array(gradient[:used]) @ influence) * np.linalg.norm(residuals)
        return float(spread / np.sqrt(degrees_of_freedom)) if degrees_of_freedom else None

    rate = float(estimate[0]), error(1, 0), density, len(rise)
    q0 = float(estimate[0] + estimate[-1] * density**2)
    if not (varied and q0):
        return HabitatFit(None, None, None, None, False, *rate)
    alpha = float(estimate[1] / q0)
    q0_error, alpha_error = error(1, density**2), error(-alpha / q0, (1 - alpha * density**2) / q0)
    # Unless q0 is clear of zero, alpha could be anything.
    return HabitatFit(
        q0, q0_error, alpha, alpha_error, q0_error is not None and abs(q0) > 2 * q0_error, *rate
    )


def _columns_of(given: Any) -> list[Any]:
    """The three columns of a table, which is a file or anything that is indexed by their names."""
    if not isinstance(given, str | os.PathLike):
        if not (hasattr(given, "keys") and set(_COLUMNS) <= set(given.keys())):
            raise Unanswerable(
                f"the fit needs three arrays, or a table with {', '.join(_COLUMNS)}."
            )
        return [given[name] for name in _COLUMNS]
    table = hpc.read_table(Path(os.path.expanduser(given)), _COLUMNS, skip_incomplete=True)
    for warning in table.warnings():
        log.warning("warning: %s", warning)
    columns = [table.numbers(name) for name in _COLUMNS]
    for name, values in zip(_COLUMNS, columns, strict=True):
        wrong = (values > 1e30) | (values <= 0 if name == "distance" else values < 0)
        if wrong.any():
            lowest = "above 0" if name == "distance" else "at least 0"
            raise table.refuse(int(wrong.argmax()), name, f"must be {lowest} and at most 1e30")
    return columns


def _complete_rows(*columns: ArrayLike) -> NDArray[np.float64]:
    """The columns as one array, without the rows that have a missing value."""
    arrays: list[NDArray] = [
        np.ma.filled(np.ma.asarray(column, float), np.nan) for column in columns
    ]
    if len({array.shape for array in arrays if array.size != 1}) > 1:
        shapes = ", ".join(str(array.shape) for array in arrays)
        raise Unanswerable(f"boundary, interior and distance have different shapes: {shapes}.")
    table = np.array([array.ravel() for array in np.broadcast_arrays(*arrays)])
    if (incomplete := np.isnan(table).any(axis=0)).any():
        log.warning(
            "passed over %d of %d rows for a missing value, the first at index %d",
            incomplete.sum(),
            incomplete.size,
            incomplete.argmax(),
        )
    return table[:, ~incomplete]

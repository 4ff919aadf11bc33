"""The engine for the habitat, which finds a steady state and so takes no time steps.

The root solves the boundary problem in `start`, and sends the solution to all ranks.
Each evaluates it on its own block for the run's one frame. That has the density on a grid,
with NaN outside the habitat, and profiles along shrunken copies of the outline. The residual around
the boundary is stored as the run's table of events.
"""

from collections.abc import Callable, Sequence
from functools import partial
from math import ceil
from typing import Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from hpc.driver.engine import Engine
from hpc.driver.timing import Stopwatch
from hpc.errors import Diverged
from hpc.inputs.maps.crs import check_domains_crs
from hpc.models.habitat.case import HabitatCase
from hpc.parallel.arrays import ArraySpec, Axis, Piece
from hpc.parallel.communicator import Communicator
from hpc.parallel.decomposition import Decomposition, share
from hpc.parallel.memory import require_memory
from hpc.storage.contents import Contents, EventTable
from kernels.habitat import collocation, elements, loss
from kernels.habitat.shapes import Ellipse, Habitat, Points

_CELLS_ACROSS = 256  # the longer side, unless the case gives a spacing
_AROUND = 720  # the least number of positions in a profile
_POOR_FIT = 0.1  # several times the misfit of the paper's own case
_BOUNDARY_COLUMNS = dict.fromkeys(("position", "x", "y", "residual"), "float64") | {
    "protected": "uint8"
}

# u at any points, the residuals around the outline, and the findings
Solved = tuple[Callable[[Points], NDArray[np.float64]], NDArray[np.float64], dict[str, Any]]


def _axis(name: str, length: float, centre: float, spacing: float) -> Axis:
    """An axis of cells that covers this length about a centre."""
    count = ceil(length / spacing * (1 - 1e-12))
    return Axis(name, count, centre - (count - 1) * spacing / 2, spacing)


class HabitatEngine(Engine):
    _case: HabitatCase
    clock = None

    def __init__(self, case: HabitatCase, comm: Communicator, stopwatch: Stopwatch) -> None:
        super().__init__(case, comm, stopwatch)
        self._habitat = case.domain.habitat
        self._q0, self._alpha = case.parameters.q0, case.parameters.alpha
        outline = self._habitat.outline
        extent, middle = outline.box[1] - outline.box[0], (outline.box[0] + outline.box[1]) / 2
        spacing = case.domain.spacing or max(extent.real, extent.imag) / _CELLS_ACROSS
        self._axes = (
            _axis("y", extent.imag, middle.imag, spacing),
            _axis("x", extent.real, middle.real, spacing),
        )
        shape = self._axes[0].length, self._axes[1].length
        cause = f"domain.spacing = {spacing:g} gives {shape[1]:.3g} by {shape[0]:.3g} cells, which"
        require_memory(comm, 8 * shape[0] * shape[1] // comm.size, cause, "Use a wider spacing.")
        self._block = Decomposition.choose(shape, comm.size).block(comm.rank)

        steps = ceil(_AROUND / outline.period)  # per degree or per edge, so that corners are hit
        around = Axis("position", round(steps * outline.period) + 1, 0.0, 1 / steps)
        self._positions = np.arange(around.length) / steps
        profiles = ArraySpec((Axis("profile", len(case.output.radii)), around), "float64")
        fields = {"prey": ArraySpec(self._axes, "float64"), "profiles": profiles}
        boundary = EventTable("boundary", _BOUNDARY_COLUMNS, around.length)
        self.contents = Contents(fields, (), {}, boundary, steady=True, crs=case.domain.crs)
        if crs := case.domain.crs:
            bounds = (
                outline.box[0].real,
                outline.box[0].imag,
                outline.box[1].real,
                outline.box[1].imag,
            )
            self.input_warnings = comm.on_root(lambda: check_domains_crs(crs, bounds))
        self._boundary_rows: list[Sequence[float]] = []

    def compile(self) -> None:
        """A disc that is protected all round needs every kernel, and no refinement."""
        if self._case.solver.method != "collocation":
            elements.solve(Habitat(Ellipse(2, 2), [(0, 360)]), 1, 0, 1)

    def allocate(self) -> None:
        self._field = np.empty([len(span) for span in self._block])

    def start(self) -> None:
        residuals = self._solve_and_share()
        points = self._habitat.outline.point(self._positions)
        protected = self._habitat.protects(self._positions)
        columns = self._positions, points.real, points.imag, residuals, protected
        self._boundary_rows = np.transpose(columns).tolist()

    def _solve_and_share(self) -> NDArray[np.float64]:
        self._density, residuals, self._findings = self._comm.on_root(self._solve)
        return residuals

    def _solve(self) -> Solved:
        """Solve by the case's method, and add the probes to its findings."""
        with threadpool_limits(1):  # The number of threads would change the rounding.
            collocated = self._case.solver.method == "collocation"
            density, residuals, details = self._collocate() if collocated else self._solve_fully()
        if details["total_loss"] < -1e-6 * self._q0 * self._habitat.outline.size:
            details.setdefault("warnings", []).append(
                f"at parameters.alpha = {self._alpha:g}, the hunted boundary is a source of prey."
            )
        probes = density(np.array([complex(*probe) for probe in self._case.output.probes], complex))
        found = {"outcome": None, "settling_time": None, "probes": probes.tolist()}
        return density, residuals, found | details

    def _solve_fully(self) -> Solved:
        """By boundary elements. Missing the tolerance is an error."""
        tolerance = self._case.solver.model_dump()["tolerance"]
        try:
            solution = elements.solve(self._habitat, self._q0, self._alpha, tolerance)
        except elements.NoSolution:
            raise Diverged(
                "no convergence: Newton's method finds no steady state for parameters.alpha = "
                f"{self._alpha:g} and parameters.q0 = {self._q0:g}. Above alpha = 0.25 there may "
                "be none. Lower either."
            ) from None
        except elements.NotResolved as error:
            residual, worst = error.args
            raise Diverged(
                f"no convergence: the boundary residual stopped at {residual:.2g}, near "
                f"({worst.real:.7g}, {worst.imag:.7g}), and solver.tolerance = {tolerance:g}. "
                "Raise that, or simplify the outline there."
            ) from None
        prey, lost = solution.totals()
        details = {"total_prey": prey, "total_loss": lost, "residual": solution.residual}
        return solution, solution.residuals[solution.panels.find(self._positions)[0]], details

    def _collocate(self) -> Solved:
        """By the paper's expansion. A poor fit is only a warning, since the method has no
        tolerance."""
        solver, constants = self._case.solver.model_dump(), (self._q0, self._alpha)
        terms, points, order = solver["N"], solver["M"], solver["order"]
        with np.errstate(all="ignore"):
            if solver["search"]:
                terms, points = collocation.search(*constants, terms, points, order)
            coefficients = collocation.collocate(*constants, terms, points, order)
        if not abs(coefficients).max() < 1e3:
            raise Diverged(
                f"no convergence: the expansion in parameters.alpha = {self._alpha:g} grows with "
                f"solver.order = {order}. Use the default method."
            )
        at_points = collocation.error_curve(coefficients, *constants, collocation.angles(points))
        density = partial(collocation.density, coefficients)
        angles, weights = self._habitat.quadrature()
        lost = loss(density(self._habitat.outline.point(angles)), *constants) * np.radians(weights)
        details: dict[str, Any] = {
            "total_prey": float(np.pi * coefficients[0]),  # The other terms have a mean of 0.
            "total_loss": float(lost[~self._habitat.protects(angles)].sum()),
            "residual": collocation.largest_error(coefficients, *constants),
            "N": terms,
            "M": points,
        }
        if at_points.max() > _POOR_FIT:
            details["warnings"] = [
                f"collocation misses the boundary conditions by {at_points.max():.2g}. Use the "
                "default method."
            ]
        curve = collocation.error_curve(coefficients, *constants, np.radians(self._positions))
        return density, curve, details | {"residual_at_points": float(at_points.max())}

    def _inside(self, points: Points) -> NDArray[np.float64]:
        """The density at these points, and NaN at those outside the habitat."""
        values, inside = np.full(points.shape, np.nan), self._habitat.outline.contains(points)
        values[inside] = self._density(points[inside])
        return values

    def frame(self) -> dict[str, Piece]:
        field = Piece(self._field, (self._block[0].start, self._block[1].start))
        for slab in field.slabs():
            y, x = (
                axis.coordinates(span) for axis, span in zip(self._axes, slab.spans, strict=True)
            )
            slab.values[...] = self._inside(x + 1j * y[:, None])
        outline, radii = self._habitat.outline, self._case.output.radii
        mine = share(len(radii), self._comm.size, self._comm.rank)
        rings = np.outer(
            radii[mine.start : mine.stop], outline.point(self._positions) - outline.centre
        )
        profiles = Piece(self._inside(outline.centre + rings), (mine.start, 0))
        self._stopwatch.charge("compute")
        return {"prey": field, "profiles": profiles}

    def take_events(self) -> Sequence[Sequence[float]]:
        taken, self._boundary_rows = self._boundary_rows, []
        return taken

    def findings(self) -> dict[str, Any]:
        return self._findings

    def advance(self, until: float, sample_times: Sequence[float]) -> list[Sequence[float]]:
        raise RuntimeError("a steady state has no time to advance")

    def sample(self) -> Sequence[float]:
        return ()

    def state(self) -> dict[str, Piece]:
        return {}

    def notes(self) -> dict[str, Any]:
        return {}

    def restore(self, notes: dict[str, Any]) -> None:
        """A checkpoint holds nothing, since solving again gives the same bits."""
        self._solve_and_share()

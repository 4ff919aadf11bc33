"""Names the cause when a fixed step blows up.

The kernels only tell in which cell a value left its bounds. So that step is taken again with NumPy,
in a small window around the cell, and each formula is examined on the way. The cause may be a
formula with no value, an ill-posed equation, a loss where there is nothing to lose, or the step.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from hpc.models.grid.block import Block, Cell
from hpc.models.grid.failure import Failure, explain_loss_at_zero
from hpc.models.grid.system import System
from kernels.formulas.language.distant import Mean
from kernels.formulas.language.faults import explain_fault
from kernels.formulas.tree import Field, Node
from kernels.grid.discretise.species import HUGE, SIDES, Along
from kernels.grid.indicators.fourier_modes import diffusion_matrix, imaginary_speeds
from kernels.grid.loops.stage_kernel import FLOOR
from kernels.grid.stepping.methods import METHODS


def explain_blow_up(block: Block, cell: Cell, time: float, steps: int) -> Failure:
    """The block has the state from before that step. Collective."""
    block.look_at_state(time, steps)
    window = window_around(block, cell, len(METHODS[block.system.scheme.method]), time)
    where = f"the run diverged in the step after t = {time:.10g}, at {block.describe(cell)}"
    failure = block.comm.on_root(window.cause)
    # Nothing but the start goes into the first stage of a run.
    hopeless = failure.hopeless or (time == 0 and window.wrong_formula() is not None)
    return replace(failure, text=f"{where}: {failure.text}", hopeless=hopeless)


def window_around(block: Block, cell: Cell, stages: int, time: float) -> "Window":
    """All the cells that can affect this one within that many stages. It needs
    `Block.look_at_state` first. Collective."""
    system, scheme = block.system, block.system.scheme
    rows, columns = block.grid.around(cell, stages * scheme.local_reach)
    distant = system.landscape.scope.distant
    # A mean or a delay that no rate uses has a species in its place.
    fields = [Field(s) for s in range(len(distant.names))]
    fields = [f if f not in distant.fields or f in scheme.derived else Field(0) for f in fields]
    return Window(system, rows, columns, cell, block.gather(rows, columns, fields), time)


@dataclass(frozen=True)
class Window:
    """A copy of the state around one cell. Its means and delays stay as they are at first."""

    system: System
    rows: range
    columns: range
    cell: Cell
    state: NDArray[np.float64]  # [field, row, column]
    time: float

    def cause(self) -> Failure:
        """Take the step stage by stage, until something goes wrong in the cell."""
        scheme, now = self.system.scheme, self
        signed = np.array([each.signed for each in scheme.species])[:, None, None]
        start, distant = np.split(self.state, [len(signed)])
        for stage in METHODS[scheme.method]:
            now = replace(now, time=self.time + stage.moment * scheme.step)
            if text := now.wrong_formula():
                return Failure(text, blames_step=False)
            with np.errstate(all="ignore"):
                new = now.state[: len(signed)] + scheme.step * now._everywhere(
                    [terms.rate for terms in scheme.terms]
                )
                if failure := now._out_of_bounds(new[self.index(self.cell)]):
                    return failure
                new = np.where(np.where(signed, abs(new), new) < FLOOR, 0, new)
                new *= self.system.landscape.grid.inside(self.rows, self.columns)
                new += stage.start_weight * (start - new)
                now = replace(now, state=np.concatenate([new, distant]))
        for index, (name, each) in enumerate(zip(self.system.names, scheme.species, strict=True)):
            if each.noise is not None and not each.signed and each.may_pass_zero(Field(index)):
                return Failure(explain_loss_at_zero(name), blames_step=False, hopeless=True)
        return self._too_long(".")

    def wrong_formula(self) -> str | None:
        """What is wrong with the equations in the cell, whatever the step; or None."""
        for label, tree, place, densities, may_be_negative in self._formulas():

            def leaf(node: Node, place: Cell = place, densities: NDArray = densities) -> float:
                return self._value(node, place, densities)

            if fault := explain_fault(tree, leaf, self.system.landscape.scope.distant.names):
                return f"{label} {fault}"
            if not may_be_negative and leaf(tree) < 0:
                return (
                    f"{label} is negative there, {leaf(tree):.4g}. Such an equation is ill-posed, "
                    "as backward diffusion is: it has no stable solution. If that should count as "
                    "0, write max(..., 0)."
                )
        if problem := self._ill_posed():
            return problem
        for side in self.system.scheme.sides:
            trees = self.system.scheme.edges.solved(side)
            if trees and self._value(Along(side), self.cell, self.state[:, 0, 0]):
                found = self._everywhere(trees)[self.index(self.cell)]
                if np.isnan(found).any():
                    return (
                        f"no densities were found on edges.{side} at which its flux equals that of "
                        "diffusion. They change too steeply there: use a finer domain.spacing."
                    )
        return None

    def _ill_posed(self) -> str | None:
        scheme, own = self.system.scheme, self.state[self.index(self.cell)]
        for axis in self.system.landscape.scope.axes if scheme.modes.is_transported else ():
            trees = diffusion_matrix(scheme.species, scheme.edges.transports, axis)
            matrix = np.nan_to_num([[self._value(t, self.cell, own) for t in row] for row in trees])
            if (least := np.linalg.eigvals(matrix).real.min()) < -1e-12 * abs(matrix).max():
                what = (
                    "the diffusivity" if len(matrix) == 1 else "an eigenvalue of the diffusivities"
                )
                return (
                    f"the equations are ill-posed there: {what} along {axis} is {least:.4g}. "
                    "Diffusion then runs backward, and ever shorter waves grow ever faster."
                )
            unreal = imaginary_speeds(scheme.species, scheme.edges.transports, axis)
            if any(self._value(tree, self.cell, own) > 0 for tree in unreal):
                return (
                    f"the equations are ill-posed there: waves along {axis} have no real speed, "
                    "and ever shorter ones grow ever faster."
                )
        return None

    def _formulas(self) -> Iterator[tuple[str, Node, Cell, NDArray, bool]]:
        """Each formula that the cell uses: its name in a message, its tree, the cell and the
        densities at which it is evaluated, and whether it may be negative."""
        grid, scheme = self.system.landscape.grid, self.system.scheme
        own, distant = self.state[self.index(self.cell)], self.system.landscape.scope.distant
        for leaf, field in distant.fields.items():
            if isinstance(field, Mean) and leaf in scheme.derived:
                yield distant.names[leaf.species], field.operand, self.cell, own, True
        for index, (name, each) in enumerate(zip(self.system.names, scheme.species, strict=True)):
            yield f"the reaction of {name}", each.reaction, self.cell, own, True
            if each.noise is not None:
                yield f"the noise of {name}", each.noise, self.cell, own, True
            diffusivity = f"the diffusivity of {name}", each.diffusion
            for side in scheme.sides:
                row, column = grid.within_walls(*np.add(self.cell, SIDES[side]))
                if grid.inside(range(row, row + 1), range(column, column + 1)).all():
                    theirs = self.state[self.index((row, column))]
                    for densities in (own, theirs, (own + theirs) / 2):
                        yield *diffusivity, self.cell, densities, False
                        yield *diffusivity, (row, column), densities, False
                    for tree in (tree for flux in each.fluxes for tree in flux.formulas):
                        yield f"a flux of {name}", tree, self.cell, own, True
                        yield f"a flux of {name}", tree, (row, column), theirs, True
            for edge in each.open_edges:
                if self._value(self.system.landscape.along(edge.side), self.cell, own):
                    for key, tree in edge.formulas.items():
                        yield f"edges.{edge.side}.{name}.{key}", tree, self.cell, own, key != "rate"
                    if edge.flux or edge.slope:
                        continue
                    on_edge = own.copy()
                    on_edge[index] = self._value(edge.value, self.cell, own)
                    for densities in (on_edge, (own + on_edge) / 2):
                        yield *diffusivity, self.cell, densities, False

    def _out_of_bounds(self, new: NDArray) -> Failure | None:
        """`new` has the cell's densities after a stage, before the floor."""
        system, scheme = self.system, self.system.scheme
        own = self.state[self.index(self.cell)]
        outflows = self._everywhere([terms.outflow for terms in scheme.terms])
        outflows = outflows[self.index(self.cell)]
        if (fastest := outflows.max()) * scheme.step > 1 + 1e-12:
            name = system.names[outflows.argmax()]
            detail = f": the diffusion limit for {name} has become {1 / fastest:.6g}."
            return self._too_long(detail)
        for index, (name, value) in enumerate(zip(system.names, new, strict=True)):
            reaction = scheme.species[index].reaction
            if not abs(value) < HUGE:
                return Failure(f"{name} grows without bound.")
            if value < scheme.species[index].lowest:
                without = own * (np.arange(len(own)) != index)
                is_lost = scheme.species[index].may_pass_zero(Field(index))
                if is_lost or self._value(reaction, self.cell, without) < 0:
                    text = f"{name} falls to {value:.3g}. {explain_loss_at_zero(name)}"
                    return Failure(text, blames_step=False, hopeless=True)
                return self._too_long(f", and takes {name} to {value:.3g}.")
            if value > scheme.species[index].highest:
                return self._too_long(".")
        return None

    def _too_long(self, detail: str) -> Failure:
        step = self.system.scheme.step
        return Failure(f"time.step = {step:g} is too long to be stable there{detail}")

    def index(self, cell: Cell) -> tuple[slice, int, int]:
        """Into `state`, for a cell of the whole grid."""
        return slice(None), cell[0] - self.rows.start, cell[1] - self.columns.start

    def _value(self, node: Node, cell: Cell, densities: NDArray) -> float:
        rows, columns = (range(index, index + 1) for index in cell)
        values = self.system.landscape.grid.values(
            node, rows, columns, lambda field: densities[field.species], time=self.time
        )
        return float(values[0, 0])

    def _everywhere(self, trees: Sequence[Node]) -> NDArray:
        """These in every cell of the window. Its rim comes out wrong unless it is a wall, and that
        error moves inward with each stage."""
        reach = self.system.scheme.local_reach
        padded = np.pad(self.state, ((0, 0), (reach, reach), (reach, reach)), mode="symmetric")

        def species(field: Field) -> NDArray:
            rolled = np.roll(padded[field.species], np.negative(field.offset), (0, 1))
            return rolled[reach:-reach, reach:-reach]

        values = self.system.landscape.grid.values
        return np.array(
            [values(t, self.rows, self.columns, species, time=self.time) for t in trees]
        )

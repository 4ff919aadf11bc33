"""Refuses a taxis across a jump for which the case does not say enough.

Where a cue jumps, the density jumps by what `stencils/layers.py` integrates. If something else in
the flux jumps on the same face, such as the diffusivity, the result may depend on which of the two
rises first. No grid tells that. It is found by letting each in turn rise late.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce

from hpc.errors import InputError
from hpc.models.grid.landscape.grid import FINITE, Grid
from hpc.parallel.communicator import Communicator
from kernels.formulas.algebra import abs_of, any_of, larger, total_of
from kernels.formulas.tree import ONE, ZERO, Field, Node, Noise, Number, Parameter, call
from kernels.grid.discretise.species import Species
from kernels.grid.discretise.stencils.faces import if_open
from kernels.grid.discretise.stencils.layers import Layer, causes_of_jumps, jumping_species

_NOTABLE = 0.01  # a share of the density beyond the jump
_NOTABLE_JUMP = 0.1  # a share of a cue's range
_SMOOTH_IT = "Or let the jump rise over a few cells, as with tanh((x - 10) / 2)"


class TaxisJumps:
    """The check for one case. `starts` has each species' start. All ranks call its methods."""

    def __init__(
        self, grid: Grid, comm: Communicator, species: Sequence[Species], starts: Sequence[Node]
    ) -> None:
        self._grid, self._comm, self._starts = grid, comm, starts
        # Within a jump, a drift counts for nothing.
        self._species = [
            replace(each, fluxes=tuple(flux for flux in each.fluxes if flux.potential))
            for each in species
        ]
        self._jumping = jumping_species(self._species)

    def require_determined(self, names: Sequence[str], is_at_centres: bool) -> Iterator[str]:
        """Raises InputError, or yields warnings. A case that takes its formulas at the cells'
        centres has said that all goes linearly from one to the next."""
        spacing = Parameter("spacing", self._grid.spacing)
        for index, (name, each) in enumerate(zip(names, self._species, strict=True)):
            for axis in sorted({axis for flux in each.fluxes for axis in flux.axes}):
                layer = Layer(self._species, index, axis, spacing)
                if not layer.is_needed:
                    continue
                if layer.factor is None and self._has_notable_jump(layer):
                    text = (
                        f"{name} follows a cue that jumps between two cells, but its diffusion and "
                        "its taxis have different factors outside their derivatives. No grid then "
                        "gives its own jump. Write them as one flux, such as div(D * grad(u) - chi "
                        f"* u * grad(cue)). {_SMOOTH_IT}."
                    )
                    if not is_at_centres:
                        raise InputError(text)
                    yield text
                    break
                if layer.factor and not is_at_centres and self._depends_on_order(layer):
                    raise InputError(
                        f"{name} follows a cue that jumps between two cells, where its diffusivity "
                        "or its sensitivity jumps too. Its own jump depends on which of them rises "
                        "first, and the case does not say. Make the cue a parameter or a species, "
                        'and write the others as formulas in it, such as D = "1 + 2 * cue". '
                        f'{_SMOOTH_IT}. Or set domain.sampling = "centres", with which all rise in '
                        "step from one cell's centre to the next."
                    )

    def _has_notable_jump(self, layer: Layer) -> bool:
        for cue in layer.cues:
            here, there = self._ends(layer, cue)
            least, most = self._extremes(self._at_start(cue))
            jump = if_open(abs_of(there - here), self._grid.mask, layer.toward)
            if self._extremes(jump)[1] > _NOTABLE_JUMP * (most - least):
                return True
        return False

    def _depends_on_order(self, layer: Layer) -> bool:
        parts = [part for part in layer.ingredients if causes_of_jumps(part, self._jumping)]
        if len(parts) < 2:
            return False
        ends = {part: self._ends(layer, part) for part in layer.ingredients}
        ends |= {u: (self._typical(u),) * 2 for u in layer.members}
        jumps = {part: call("not_equal", *ends[part]) for part in parts}
        several = call("greater", total_of(jumps.values()), 1)
        meet = any_of(jumps[cue] for cue in layer.cues) * several
        meet, differences = if_open(meet, self._grid.mask, layer.toward), []
        for forward in (True, False):
            in_step = layer.balanced(forward, meet, ends.__getitem__)
            for part in parts:
                late = layer.balanced(forward, meet, ends.__getitem__, late=part)
                differences.append(abs_of(late - in_step) / larger(abs_of(late), abs_of(in_step)))
        return (
            self._extremes(call("where", meet, reduce(larger, differences, ZERO), 0))[1] > _NOTABLE
        )

    def _ends(self, layer: Layer, part: Node) -> tuple[Node, Node]:
        """An ingredient in the two cells at the start, if it jumps there. Otherwise it has its mean
        in both, as it would on ever finer grids."""
        here = self._at_start(part)
        there, jumps = here.moved(layer.toward), self._jumps(layer, here)
        is_species = isinstance(part, Field) and part.species < len(self._species)
        if isinstance(part, Field) and is_species and self._is_mobile(part):
            # It will come to jump where its own cues do, by an amount that is not known yet.
            potentials = [flux.potential or ZERO for flux in self._species[part.species].fluxes]
            causes = set[Node]().union(*(causes_of_jumps(p, self._jumping) for p in potentials))
            jumps = any_of(self._jumps(layer, self._at_start(c)) for c in sorted(causes, key=repr))
            there = call("where", jumps, here * 0.5, here)
        middle = (here + there) * 0.5
        return call("where", jumps, here, middle), call("where", jumps, there, middle)

    def _jumps(self, layer: Layer, tree: Node) -> Node:
        """Where it changes far more than across one of the faces beside."""
        if not causes_of_jumps(tree, set()):
            return ZERO
        rise, (down, across) = abs_of(tree.moved(layer.toward) - tree), layer.toward
        beside = call("min", rise.moved((down, across)), rise.moved((-down, -across)))
        return call("and", layer.roughness_of(tree), call("not", call("less", rise, beside * 4)))

    def _is_mobile(self, field: Field) -> bool:
        """Means and delays count as mobile."""
        return field.species >= len(self._species) or self._species[field.species].spreads(field)

    def _at_start(self, tree: Node) -> Node:
        """With each species that stays put as it starts, and the others at a typical density."""
        fields = sorted(tree.find(Field), key=repr)
        return tree.replaced(
            {u: self._typical(u) if self._is_mobile(u) else self._start(u) for u in fields}
        )

    def _start(self, field: Field) -> Node:
        tree = self._starts[field.species] if field.species < len(self._starts) else ONE
        others = {other: self._start(other) for other in tree.find(Field)}
        return tree.replaced(others | dict.fromkeys(tree.find(Noise), Number(0.5)))

    def _typical(self, field: Field) -> Node:
        """Half its highest density at the start, so that it is neither absent nor at a limit."""
        return Parameter("typical", (self._extremes(self._start(field))[1] or 1.0) / 2)

    def _extremes(self, tree: Node) -> tuple[float, float]:
        finite = call("where", call("less", abs_of(tree), 1e300), tree, 0)
        return self._grid.extremes(self._comm, "a flux", finite, FINITE)

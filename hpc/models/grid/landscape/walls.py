"""Refuses a case whose equations and edges leave open what happens at a wall.

A paper that prints -c ∂u/∂x and "no-flux" may mean that nothing crosses the wall, or that u has no
slope there and the drift passes through. The two have nothing in common, so herdsim never guesses.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

from hpc.errors import InputError
from hpc.models.grid.landscape.grid import FINITE, Grid
from hpc.parallel.communicator import Communicator
from kernels.formulas.language.calculus import Flux, Reading
from kernels.formulas.tree import ONE, ZERO, Field, Node
from kernels.grid.discretise.habitat import Habitat
from kernels.grid.discretise.species import SIDES, Along, Edge, Species, axis_of

MASK = "mask"  # in [edges], beside the sides


def with_edges_that_waves_imply(
    species: Sequence[Species], typed: Sequence[Collection[str]]
) -> list[Species]:
    """The species, with the edges that follow from those that are typed.

    Two species may carry waves, as in u_t = v_x and v_t = u_x. Where one is held at a value, the
    other needs no condition of its own, and gets slope = 0. `typed` has the sides that [edges]
    gives for each species.
    """

    def implied(each: Species, side: str) -> bool:
        held = {
            Field(s)
            for s, other in enumerate(species)
            if any(edge.side == side and not edge.rate for edge in other.edges)
        }
        terms = each.fluxes_along(axis_of(side))
        return bool(terms) and all(
            term.reading is Reading.EITHER
            and term.factor != ONE
            and term.coefficient.find(Field) <= held
            for term in terms
        )

    completed = []
    for each, sides in zip(species, typed, strict=True):
        more = [
            Edge(side, slope=ZERO) for side in SIDES if side not in sides and implied(each, side)
        ]
        completed.append(replace(each, edges=(*each.edges, *more)))
    return completed


@dataclass(frozen=True)
class Walls:
    """`typed` has the sides that [edges] gives for each species, and MASK. Methods that take a
    communicator are collective."""

    grid: Grid
    habitat: Habitat | None
    names: Sequence[str]
    species: Sequence[Species]
    typed: Sequence[Collection[str]]

    def require_unambiguous(self, comm: Communicator) -> None:
        """Refuse the first ambiguous wall, with the two lines that would settle it."""
        self._require_fluxes_to_give()
        found = list(self._ambiguities(comm))
        if not found:
            return
        index, border, term = found[0]
        name, key = self.names[index], f"{border}.{self.names[index]}"
        others = [f"{b}.{self.names[s]}" for s, b, _ in found[1:]]
        what = "a second derivative" if term.potential else f"a dd{term.axes}"
        place = "the mask's border" if border == MASK else f"the {border} wall"
        passing = "a drift passes through"
        advice = f" Do the same for {', '.join(others)}." if others else ""
        if Field(index) not in term.coefficient.leaves:
            passing = "the term goes on up to the wall"
            advice += (
                " In a wave, a wall that reflects has flux = 0 for the density or pressure, and "
                "slope = 0 for the velocity."
            ) * any(s != index for s, _, _ in found)
        raise InputError(
            f"species.{name}.equation has {what} that can mean two things at {place}. Add one of "
            f"these lines to [edges]: {key} = {{ flux = 0 }} if nothing crosses there, or {key} = "
            f"{{ slope = 0 }} if {name} is level there and {passing}.{advice}"
        )

    def warnings_for_former_rules(
        self, comm: Communicator, earlier: Sequence[Species]
    ) -> Iterator[str]:
        """For a run that began before release 0.3, and goes on with those species."""
        for name, now, then in zip(self.names, self.species, earlier, strict=True):
            pairs = zip(now.fluxes, then.fluxes, strict=True)
            changed = [term for term, was in pairs if term.is_slope and not was.is_slope]
            if any(
                self._meets(comm, term, border) for term in changed for border in (*SIDES, MASK)
            ):
                yield (
                    f"this run goes on as it began, under a release whose walls stopped a slope in "
                    f"species.{name}.equation as if it were a flux. That changes the equation "
                    "there. Run it anew for the one that is typed."
                )

    def _ambiguities(self, comm: Communicator) -> Iterator[tuple[int, str, Flux]]:
        """Each species and border that [edges] must settle, with a term that is the reason."""
        for index, each in enumerate(self.species):
            settled = {*self.typed[index], *(edge.side for edge in each.edges)}
            for border in (*SIDES, MASK):
                terms = (term for term in each.fluxes if self._is_ambiguous(index, term, border))
                for term in () if border in settled else terms:
                    if self._meets(comm, term, border):
                        yield index, border, term
                        break

    def _is_ambiguous(self, index: int, term: Flux, border: str) -> bool:
        """A first derivative is so if it can be read as a flux and as a slope. A second derivative
        is so if a wall for this species would hide another's edge from it: with u_t = v and
        v_t = laplace(u), an edge of u acts through v alone."""
        each, u = self.species[index], Field(index)
        if not term.potential or term.is_slope:
            return term.reading is Reading.EITHER
        if each.spreads(u) or term not in each.fluxes_without(u):
            return False
        return any(
            Field(s) in term.potential.leaves and edge.side == border and edge.slope != ZERO
            for s, other in enumerate(self.species)
            for edge in other.open_edges
        )

    def _meets(self, comm: Communicator, term: Flux, border: str) -> bool:
        """Whether the habitat has that border anywhere across the term's axes."""
        grid, joined = self.grid, dict(zip("yx", self.grid.periodic, strict=True))
        sides = [side for side in SIDES if axis_of(side) in term.axes]
        places: list[Node] = []
        if border == MASK and self.habitat:
            places = [self.habitat.facing(SIDES[side]) for side in sides]
        elif border in sides and not joined[axis_of(border)]:
            if not self.habitat:
                return True
            places = [Along(border) * self.habitat.opening(SIDES[border])]
        return any(grid.extremes(comm, "domain.mask", place, FINITE)[1] for place in places)

    def _require_fluxes_to_give(self) -> None:
        """Refuse an edge that prescribes the flux of a species which has none."""
        for name, each in zip(self.names, self.species, strict=True):
            diffuses = not each.diffusion.is_constant or each.diffusion.constant()
            for edge, axis in product(each.open_edges, "xy"):
                if edge.side != MASK and axis != axis_of(edge.side):
                    continue
                key = f"edges.{edge.side}.{name}"
                has_slope = any(term.is_slope and axis in term.axes for term in each.fluxes)
                gives_flux = edge.flux or edge.rate not in (None, ZERO)
                if gives_flux and has_slope and not (diffuses or each.fluxes_along(axis)):
                    raise InputError(
                        f"{key} gives a flux, but {name} has none: a derivative times a factor "
                        f"that varies is a slope. Give {key} a value, or slope = 0 to let {name} "
                        f"out. Or write the flux, as in dd{axis}(speed * {name})."
                    )

"""A grid case's parameters, mask and edges as formula trees, checked over the whole grid.

A `Landscape` is used in three stages. Making one parses the formulas, which is cheap and happens
whenever a case is loaded. `check_values` reads the maps and evaluates the parameters in every cell.
`discretise` then turns the species' equations into a `Scheme` for the kernels.
"""

from collections.abc import Collection, Mapping, Sequence
from functools import partial
from itertools import chain
from math import inf
from typing import Any

from hpc.case.formulas import MapFile, formula_of
from hpc.errors import InputError
from hpc.inputs.messages import match_name
from hpc.models.grid.edge_keys import CLOSED, OpenEdge
from hpc.models.grid.keys import GridKeys
from hpc.models.grid.landscape.averages import over_cells
from hpc.models.grid.landscape.grid import FINITE, NOT_NEGATIVE, Grid
from hpc.models.grid.landscape.mask.laid import LaidMask, OfMask
from hpc.models.grid.landscape.mask.rim import CutRim
from hpc.models.grid.landscape.means import on_grid
from hpc.models.grid.landscape.moving import require_seen
from hpc.models.grid.landscape.taxis_jumps import TaxisJumps
from hpc.models.grid.landscape.walls import MASK, Walls
from hpc.parallel.communicator import Communicator
from hpc.parallel.start_files import Rule
from kernels.formulas.analysis.intervals import ANYTHING, Interval, bounds, constant_from, from_time
from kernels.formulas.language.distant import Delayed, Mean
from kernels.formulas.language.parser import NOISES
from kernels.formulas.language.scope import Scope
from kernels.formulas.tree import ZERO, Coordinate, Field, MapValue, Node, Parameter, call
from kernels.grid.discretise.derived import Derived
from kernels.grid.discretise.habitat import Habitat, Measure
from kernels.grid.discretise.scheme import Scheme
from kernels.grid.discretise.species import SIDES, Along, Edge, Species, axis_of
from kernels.grid.discretise.stencils.differences import cells_at_edge
from kernels.grid.indicators.fourier_modes import diffusion_matrix, imaginary_speeds
from kernels.grid.indicators.spectra import negative_eigenvalue
from kernels.grid.stepping.methods import ADAPTIVE

_MASK = " mask"  # No parameter can have this name.
_FURTHEST_FOOT = 5.0  # cells
_FORWARD = NOT_NEGATIVE._replace(text="at least 0, since backward diffusion is ill-posed")


class StepTooLong(InputError):
    """Diffusion, a steady drift or a delay does not allow the fixed step."""


def require_stable_diffusion(step: float, outflow: float, cause: str, drifts: bool = False) -> None:
    """`outflow` is the highest rate at which diffusion and drift empty a cell. Both fixed methods
    are stable while a step takes no more than all that a cell holds."""
    if outflow * step > 1 + 1e-14:
        limit = f"{'drift and ' * drifts}diffusion limit of {1 / outflow:.6g}"
        raise StepTooLong(f"time.step = {step:.12g} is above the {limit} ({cause}).")


class Landscape:
    """Making one raises ValueError for a formula that is wrong, and reads no file.

    `terms` are named parts of formulas. `starts` has the initial states under their keys, so that
    those which are maps are opened with the others.
    """

    def __init__(
        self,
        case: GridKeys,
        parameters: Mapping[str, Any],
        species: Sequence[str],
        terms: Mapping[str, float | str] = {},
        starts: Mapping[str, Any] = {},
    ) -> None:
        self._case, self.parameters, self._species = case, parameters, species
        domain, self._starts = case.domain, starts
        self.scope = Scope(parameters, species, len(domain.size), terms)
        for name, given in parameters.items():
            with formula_of(f"parameters.{name}", given):
                self.scope.parameter(name)
        maps = {
            name: (f"parameters.{name}", given)
            for name, given in parameters.items()
            if isinstance(given, MapFile)
        }
        maps |= {
            key: ("initial.file" if key.startswith("initial.file.") else key, given)
            for key, given in starts.items()
            if isinstance(given, MapFile)
        }
        mask: Node | None = None
        if domain.mask is not None:
            if isinstance(domain.mask, MapFile):
                maps[_MASK] = "domain.mask", domain.mask
            key = _MASK if _MASK in maps else "domain.mask"
            mask = self.formula(key, domain.mask, species=False)
            if not mask.is_static:
                raise ValueError(f'domain.mask = "{domain.mask}" must not depend on t')
            mask = call("greater", call("abs", mask), 0)  # No data is outside too.

        self.maps, self.mask_as_typed, self.grid = maps, mask, Grid(case, maps, mask)
        self._mask = LaidMask(mask, domain, self.grid) if mask else None
        if self._mask:
            self.grid.mask, self.grid.rim = self._mask.inside, CutRim(self._mask)
        # By species: its open edges, and all borders that [edges] names, the closed ones too.
        self.edges: dict[str, tuple[Edge, ...]] = dict.fromkeys(species, ())
        self.on_mask: dict[str, Edge] = {}  # for those that may cross a mask's border
        self.borders: dict[str, dict[str, OpenEdge]] = {name: {} for name in species}
        for side, by_species in case.edges or ():
            for typed, edge in by_species.items():
                self._add_edge(side, typed, edge)
        self.warnings: list[str] = []
        self._ranges: dict[str, Interval] = {}  # of the parameters

    def formula(
        self,
        key: str,
        given: float | str | MapFile,
        species: bool = True,
        functions: Collection[str] = (),
    ) -> Node:
        """The tree for a key's value. It may use the `species`, and these further `functions`."""
        if isinstance(given, MapFile):
            return MapValue(key)
        with formula_of(key, given):
            return self.scope.formula(given, species, functions)

    def _add_edge(self, side: str, typed: str, edge: OpenEdge) -> None:
        """`typed` is the species' name as the user wrote it."""
        domain = self._case.domain
        key, name = f"edges.{side}.{typed}", match_name(typed, self.edges)
        if name not in self.edges:
            raise ValueError(f"{key} names no species. They are {', '.join(self.edges)}")
        if side in self.borders[name]:
            raise ValueError(f"{key} is given twice. Remove one")
        self.borders[name][side] = edge
        if side == MASK:
            if domain.mask is None:
                raise ValueError(f"{key} is for a border, but there is no domain.mask. Remove it")
        elif side not in list(SIDES)[: 2 * len(domain.size)]:
            raise ValueError(f"{key} is for an edge that this 1D domain lacks. Remove it")
        elif domain.is_periodic(axis := axis_of(side)):
            raise ValueError(
                f"{key} is for an edge that this domain lacks, since it is periodic along "
                f"{axis}. Remove it"
            )
        if edge.given == CLOSED:  # That is a wall.
            return
        trees: dict[str, Any] = {"rate": None} if "value" in edge.given else {}
        trees |= {k: self._on_edge(f"{key}.{k}", each, side) for k, each in edge.given.items()}
        if side == MASK:
            self.on_mask[name] = Edge(side, **trees)
        else:
            self.edges[name] += (Edge(side, **trees),)

    def _on_edge(self, key: str, given: float | str, side: str) -> Node:
        """The tree of a formula on this side, with the edge's own x or y. A map has the value of
        the cell beside the edge."""
        if side == MASK:
            assert self._mask
            return self._mask.on_border(self.formula(key, given))
        axis = int(SIDES[side][0] != 0)
        name = "xy"[axis]
        there = Parameter(name, self._ends(axis)[sum(SIDES[side]) > 0])
        return self.formula(key, given).rewritten(
            lambda leaf: there if leaf == Coordinate(name) else None
        )

    def _ends(self, axis: int) -> Interval:
        domain = self._case.domain
        return domain.corner[axis], domain.corner[axis] + domain.size[axis]

    def check_values(self, comm: Communicator) -> None:
        """Reads the maps, and refuses a parameter that is not finite. All ranks call this."""
        self.warnings = self.grid.check_maps(comm)
        self.grid.require_habitat(comm)
        for name in self.parameters:
            key, tree = f"parameters.{name}", self.scope.parameter(name)
            self._ranges[name] = self.grid.extremes(comm, key, tree, FINITE)

    @property
    def habitat(self) -> Habitat | None:
        """What a mask leaves of each cell and face. It opens the mask's maps."""
        return self._mask.habitat if self._mask else None

    @property
    def open_edges(self) -> list[Edge]:
        """Those of all species, at the sides and at a mask's border."""
        return [*chain(*self.edges.values()), *self.on_mask.values()]

    def mask_needs_finer(self, comm: Communicator) -> float:
        """The factor by which the cells must shrink to be right to about 1 % for the shape of a
        mask that cuts them, or at most 1 if they are. All ranks call this."""
        is_open = any(edge.slope != ZERO for edge in self.on_mask.values())
        return self._mask.needs_finer(comm, is_open) if self._mask else 0.0

    def walls(self, species: Sequence[Species]) -> Walls:
        return Walls(self.grid, self.habitat, self._species, species, list(self.borders.values()))

    def discretise(
        self, comm: Communicator, species: Sequence[Species], refuse_ambiguous_walls: bool = True
    ) -> Scheme:
        """The scheme for these equations. It refuses one that is ill-posed in any cell, or whose
        movement alone forbids a fixed step. All ranks call this."""
        domain, time = self._case.domain, self._case.time
        distant = on_grid(self.scope.distant, domain)
        require_seen(self.formulas_of(species), domain, time.end)
        in_cells, means = over_cells(self.grid, species, distant)
        result = self._scheme(self.grid.rim.equations(comm, in_cells), means)
        largest = partial(self._largest, comm)
        outflows = {}
        for name, each, terms in zip(self._species, species, result.terms, strict=True):
            largest(f"the diffusivity of {name}", each.diffusion, _FORWARD)
            for edge in each.open_edges:
                for key, tree in edge.formulas.items():
                    on_edge = call("where", self.along(edge.side), tree, 0)
                    rule = NOT_NEGATIVE if key == "rate" else FINITE
                    largest(f"edges.{edge.side}.{name}.{key}", on_edge, rule)
            outflows[name] = largest(f"the outflow of {name}", terms.outflow, FINITE)
        worst = max(outflows, key=outflows.__getitem__)
        cause = f"for {worst}, with its landscape and edges"
        self._require_well_posed(comm, result)
        if refuse_ambiguous_walls:
            self.walls(species).require_unambiguous(comm)
        if any(each.fluxes for each in species):
            starts = [self.formula(*each, functions=NOISES) for each in self._starts.items()]
            jumps = TaxisJumps(self.grid, comm, in_cells, starts)
            self.warnings += jumps.require_determined(self._species, not domain.samples_whole_cells)
        if time.step:
            drifts = result.transports[self._species.index(worst)].is_carried
            require_stable_diffusion(time.step, outflows[worst], cause, drifts)
            if (delay := min(self.delays, default=inf)) < time.step * (1 - 1e-9):
                text = f"time.step = {time.step:.12g} is longer than a delay of {delay:g}."
                raise StepTooLong(text)
        return result

    def draft(self, species: Sequence[Species]) -> Scheme:
        """A scheme that is made without a look at any cell. It only tells what memory is needed."""
        return self._scheme(species, on_grid(self.scope.distant, self._case.domain, is_draft=True))

    def _scheme(self, species: Sequence[Species], distant: Mapping[Field, Derived]) -> Scheme:
        domain, time = self._case.domain, self._case.time
        step, method = (time.step, time.method) if time.step else (1.0, ADAPTIVE)
        ndim, spacing = len(domain.size), domain.cell_width
        return Scheme(species, self.habitat, ndim, spacing, step, method, domain.order, distant)

    def along(self, side: str) -> Node:
        """It is not 0 in the cells along a side, or along the mask's border."""
        return self._mask.measure(Measure.LENGTH) if self._mask and side == MASK else Along(side)

    def _largest(
        self, comm: Communicator, key: str, node: Node, rule: Rule = NOT_NEGATIVE
    ) -> float:
        """Its largest value in the habitat, once all obey the rule. A formula in the species gives
        0, since it can only be checked as the run goes."""
        return 0.0 if node.has(Field) else self.grid.extremes(comm, key, node, rule)[1]

    def _require_well_posed(self, comm: Communicator, scheme: Scheme) -> None:
        for axis in self.scope.axes if scheme.modes.is_transported else ():
            system = scheme.species, scheme.edges.transports, axis
            faults = {
                f"its diffusion along {axis} runs backward": negative_eigenvalue(
                    diffusion_matrix(*system)
                ),
                f"its waves along {axis} have no real speed": imaginary_speeds(*system),
            }
            for fault, trees in faults.items():
                for name, tree in zip(self._species, trees, strict=True):
                    if self._largest(comm, f"a flux of {name}", tree, FINITE) > 0:
                        raise InputError(
                            f"the equation of {name} is ill-posed: {fault}, so ever shorter waves "
                            "grow ever faster."
                        )

    @property
    def delays(self) -> list[float]:
        fields = self.scope.distant.fields.values()
        return [each.delay.constant() for each in fields if isinstance(each, Delayed)]

    @property
    def means(self) -> list[Mean]:
        return [each for each in self.scope.distant.fields.values() if isinstance(each, Mean)]

    def formulas_of(self, species: Sequence[Species]) -> list[Node]:
        """All the formulas of these species, and those inside their means."""
        return [*chain(*(each.formulas for each in species)), *(m.operand for m in self.means)]

    def require_order(self, uniform: Sequence[bool], transported: Collection[str] = ()) -> None:
        """Raises ValueError for what cannot keep domain.order. `uniform` says whose diffusivity is
        one number, and `transported` who has other fluxes."""
        domain = self._case.domain
        second_order = [
            f"the taxis, drift or cross-diffusion in species.{n}.equation" for n in transported
        ]
        second_order += ["a mean within a radius" for each in self.means if each.radius]
        if domain.order > 2 and second_order:
            raise ValueError(
                f"domain.order = {domain.order} cannot be kept with {second_order[0]}. Use "
                "domain.order = 2"
            )
        for (name, edges), is_uniform in zip(self.edges.items(), uniform, strict=True):
            for edge in edges if domain.order > 2 else ():
                if edge.slope == ZERO:  # With diffusion alone, that is a wall.
                    continue
                side, formulas = edge.side, edge.formulas.values()
                cells, axis = cells_at_edge(domain.order, not edge.rate), -1 - abs(SIDES[side][0])
                obstacles = {
                    "domain.mask": domain.mask is not None,
                    f"a diffusivity of {name} that varies": not is_uniform,
                    "a formula in the species": any(tree.has(Field) for tree in formulas),
                    f"fewer than {cells} cells across": domain.axes[axis].length < cells,
                }
                for obstacle in filter(obstacles.get, obstacles):
                    raise ValueError(
                        f"domain.order = {domain.order} cannot be kept at edges.{side}.{name} with "
                        f"{obstacle}. Use domain.order = 2"
                    )

    def forced_until(self, species: Sequence[Species]) -> float:
        """A time from which no formula changes with t any more. It may be infinite."""
        if any(each.noise is not None for each in species):
            return inf
        return constant_from(self.formulas_of(species), partial(self._interval, species))

    def can_enter(self, species: Sequence[Species], index: int) -> bool:
        """Whether a species may ever come in through an edge, by bounds on its formulas."""
        leaves = from_time(0.0, partial(self._interval, species))
        return any(
            bounds(edge.drain, leaves)[0] < 0
            or all(bounds(part, leaves)[1] > 0 for part in (edge.value, edge.rate) if part)
            for edge in species[index].open_edges
        )

    def _interval(self, species: Sequence[Species], leaf: Node) -> Interval:
        """The values that a leaf of a formula can take."""
        if isinstance(leaf, Field):
            is_density = leaf.species < len(species) and not species[leaf.species].signed
            return (0.0, inf) if is_density else ANYTHING
        if isinstance(leaf, Coordinate):
            return self._ends("xy".index(leaf.axis))
        if isinstance(leaf, OfMask):  # the way from a centre to the border
            return -_FURTHEST_FOOT, _FURTHEST_FOOT
        assert isinstance(leaf, MapValue)
        return self._ranges[leaf.name]

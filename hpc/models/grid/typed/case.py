"""The keys of a reaction-diffusion case, and the `System` that they make.

Each species is typed as a reaction and a diffusivity, or as a whole equation. Making a case parses
every formula and reads no file. `system` then lays it on the grid.
"""

from functools import partial
from graphlib import CycleError, TopologicalSorter
from math import isfinite
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from hpc.case.formulas import Formula, Varying, formula_of, warn_once
from hpc.case.schema import Roughness, Section, optional_table
from hpc.case.values import Flag, NonNegative, StartFile
from hpc.errors import InputError, worded
from hpc.inputs.messages import show
from hpc.models.grid.case import GridCase, layers_of_start
from hpc.models.grid.landscape.jumps import find_jumps
from hpc.models.grid.landscape.landscape import Landscape
from hpc.models.grid.landscape.means import on_grid
from hpc.models.grid.landscape.walls import with_edges_that_waves_imply
from hpc.models.grid.system import Model, System
from hpc.models.grid.typed.outcome import UniformityDetector
from hpc.parallel.arrays import Piece
from hpc.parallel.communicator import Communicator
from hpc.parallel.start_files import DENSITIES, Rule
from kernels.formulas.language.parser import DISTANT, NOISES, canonical, is_name
from kernels.formulas.language.scope import IN_EQUATIONS
from kernels.formulas.tree import Coordinate, MapValue, Node, Noise, Parameter, Time
from kernels.formulas.tree import Field as SpeciesLeaf
from kernels.grid.discretise.equation import as_begun_before, sorted_terms, with_waves_undecided
from kernels.grid.discretise.species import HUGE, Species, axis_of

_MOST_SPECIES = 8
# Names that a case cannot use.
_IN_FORMULAS = ("x", "y", "t")
_IN_RUN_FILES = ("time", "series", "checkpoint", "progress", "notes", "slot", "swings")
_OR_EQUATION = ("reaction", "diffusion")  # the keys that `equation` replaces
# What a start's values must be, if they come from a file, and if from a formula.
_START = DENSITIES, DENSITIES._replace(text="at least 0, unless the species is signed")
_SIGNED_START = Rule(np.isfinite, "Values must be finite."), Rule(np.isfinite, "finite")


class SpeciesKeys(Section):
    equation: Formula | None = Field(
        None, description="its whole rate of change, with laplace, div, grad, ddx and ddy"
    )
    reaction: Formula = Field(0.0, description="instead, its rate of change apart from diffusion")
    diffusion: Formula = Field(
        1.0, description="and its diffusivity; give it for every species, or for none"
    )
    noise: Formula | None = Field(
        None, description="the amplitude of white noise in space and time, in Itô's sense"
    )
    initial: Varying = Field(
        0.0, description="its start; a formula may use noise and other species' starts"
    )
    signed: Flag = Field(False, description="whether it may be negative, unlike a density")
    overshoot: NonNegative | None = Field(
        None, description="stop if a fixed step takes the density further below zero than this"
    )

    @model_serializer(mode="wrap")
    def _keys_that_apply(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        unused = () if self.equation is None else _OR_EQUATION
        return {
            k: value for k, value in dump(self).items() if value is not None and k not in unused
        }


class Initial(Section):
    file: StartFile | None = Field(
        None,
        description="instead of those starts, an .npz, GeoTIFF or netCDF file with each species",
    )


class ReactionDiffusionCase(GridCase):
    model: Literal["reaction-diffusion"]
    parameters: dict[str, Varying] = Field(
        default_factory=dict, description="any name, for the formulas"
    )
    terms: dict[str, Formula] = Field(
        default_factory=dict, description="any name, for a part of other formulas"
    )
    species: dict[str, SpeciesKeys] = Field(default_factory=dict)
    initial: Initial = optional_table()
    wall_rules: Literal[2] | None = Field(
        2, description="set by herdsim; a stored run that lacks it keeps the walls it began with"
    )

    @model_serializer(mode="wrap")
    def _keys_that_apply(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        has_equation = any(keys.equation is not None for keys in self.species.values())
        return {k: value for k, value in dump(self).items() if has_equation or k != "wall_rules"}

    @model_validator(mode="after")
    def _runnable(self) -> Self:
        if not 1 <= len(self.species) <= _MOST_SPECIES:
            raise ValueError(
                f"the case has {len(self.species)} [species.NAME] tables, and needs 1 to "
                f"{_MOST_SPECIES}"
            )
        taken = set(_IN_FORMULAS)
        names = [
            (table, n) for table in ("parameters", "terms", "species") for n in getattr(self, table)
        ]
        for table, name in names:
            if not is_name(name):
                raise ValueError(
                    f"{table}.{show(name)} is not a name. Use letters, digits and _, beginning "
                    "with a letter"
                )
            if canonical(name) in taken or (table == "species" and name in _IN_RUN_FILES):
                raise ValueError(f"{table}.{name} takes a name that is in use. Rename it")
            taken.add(canonical(name))
        self._require_diffusion_for_all()
        landscape = self.landscape()
        species = dict(zip(self.species, self.equations(landscape), strict=True))
        landscape.require_order(
            [each.diffusion.is_constant for each in species.values()],
            [name for name, each in species.items() if each.fluxes],
        )
        on_grid(landscape.scope.distant, self.domain, is_draft=True)
        self._require_steps_for_noise(species, landscape)
        self._require_edges_that_hold(species, landscape)
        if any(tree.has(Time) for tree in self._starts(landscape).values()) and landscape.delays:
            warn_once("a start that uses t is taken at t = 0, also for the past of a delay")
        for table, name in names:
            if table != "species" and name not in landscape.scope.used:
                if table == "terms":
                    with formula_of(f"terms.{name}", self.terms[name]):
                        landscape.scope.check_term(name)
                warn_once(f"{table}.{name} is used by no formula")
        return self

    def noisy_species(self) -> list[str]:
        """A noise of 0 is none, so that --set can turn it off."""
        return [name for name, keys in self.species.items() if keys.noise]

    def _require_diffusion_for_all(self) -> None:
        """In a paper, a species with no diffusion term does not move. So beside one that says how
        it moves, the default would be a term that the user never had."""
        moving: list[str] = []
        silent: list[str] = []
        for name, keys in self.species.items():
            says = keys.equation is not None or "diffusion" in keys.model_fields_set
            (moving if says else silent).append(name)
        if moving and silent:
            raise ValueError(
                f"the case says how {moving[0]} moves, but not how {silent[0]} does. Give "
                f"species.{silent[0]}.diffusion, which is 0 if {silent[0]} stays where it is"
            )

    def _require_steps_for_noise(self, species: dict[str, Species], landscape: Landscape) -> None:
        for name, each in species.items():
            if each.noise is None:
                continue
            distant = landscape.scope.distant.fields
            if self.time.method != "euler" and not each.noise.leaves.isdisjoint(distant):
                raise ValueError(
                    f"species.{name}.noise uses a mean or a delay, which time.method = "
                    f'"{self.time.method}" would not take at the start of a step. Use "euler"'
                )

    @staticmethod
    def _require_edges_that_hold(species: dict[str, Species], landscape: Landscape) -> None:
        distant = landscape.scope.distant.fields
        for index, (name, each) in enumerate(species.items()):
            follows = any(f.potential and f.potential.leaves & distant.keys() for f in each.fluxes)
            for side, _, rate, *_ in each.edges if follows else ():
                if not rate and each.is_moved_by_others(SpeciesLeaf(index), axis_of(side)):
                    raise ValueError(
                        f"edges.{side}.{name} cannot hold {name} at a value, since all its "
                        "movement is through a mean or a delay. Give it a rate, or add diffusion"
                    )

    def roughness(self) -> Roughness:
        for name in self.noisy_species():
            raise InputError(
                f"species.{name}.noise is drawn anew for each grid and step, so finer runs come no "
                f"closer. Study the case with {worded('--set ', '')}species.{name}.noise=0, or "
                "compare sweeps over seeds."
            )
        landscape = self.landscape()
        starts = [] if self.initial.file else list(self._starts(landscape).values())
        formulas = landscape.formulas_of(species := self.equations(landscape))
        cues = [flux.potential for each in species for flux in each.fluxes if flux.potential]
        has_cell_data = self.has_inputs or any(tree.has(Noise) for tree in starts)
        return Roughness(has_cell_data, *find_jumps(landscape, starts + formulas, cues))

    def has_delays(self) -> bool:
        self.equations(landscape := self.landscape())
        return bool(landscape.delays)

    def species_count(self) -> int:
        return len(self.species)

    def uniform_diffusivities(self) -> dict[str, float]:
        trees = (each.diffusion for each in self.equations(self.landscape()))
        return {
            name: tree.constant()
            for name, tree in zip(self.species, trees, strict=True)
            if tree.is_constant and isfinite(tree.constant())
        }

    def landscape(self) -> Landscape:
        return Landscape(self, self.parameters, list(self.species), self.terms, self._given_starts)

    @property
    def _given_starts(self) -> dict[str, Any]:
        """Each species' start as it was typed, under its key, in the order of the species."""
        typed = {f"species.{name}.initial": keys.initial for name, keys in self.species.items()}
        return layers_of_start(self.initial.file, self.species) or typed

    def equations(self, landscape: Landscape) -> list[Species]:
        """Each one's formulas as trees, sorted into reaction, diffusion and other fluxes."""

        def tree(name: str, key: str) -> Node:
            given = getattr(self.species[name], key)
            # A plain number is a value like a parameter's, and changing it compiles nothing.
            if not isinstance(given, str):
                return Parameter(f"{name}.{key}", given)
            functions = IN_EQUATIONS if key == "equation" else DISTANT
            return landscape.formula(f"species.{name}.{key}", given, functions=functions)

        def species(index: int, name: str) -> Species:
            keys, u = self.species[name], SpeciesLeaf(index)
            if keys.equation is None:
                terms: Any = tree(name, "reaction"), tree(name, "diffusion"), ()
            elif both := [key for key in _OR_EQUATION if key in keys.model_fields_set]:
                raise ValueError(
                    f"species.{name}.equation is its whole rate of change, so species.{name}."
                    f"{both[0]} cannot be given too. Make it a part of the equation"
                )
            else:
                terms = sorted_terms(tree(name, "equation"), u, landscape.scope.axes)
            return Species(
                reaction=terms[0],
                diffusion=terms[1],
                edges=landscape.edges[name],
                signed=keys.signed,
                lowest=-HUGE if keys.signed or keys.overshoot is None else -keys.overshoot,
                fluxes=terms[2],
                noise=tree(name, "noise") if keys.noise else None,
                border=landscape.on_mask.get(name),
            )

        typed = [species(*each) for each in enumerate(self.species)]
        if not self.wall_rules:
            return [as_begun_before(each, SpeciesLeaf(s)) for s, each in enumerate(typed)]
        borders = list(landscape.borders.values())
        return with_edges_that_waves_imply(with_waves_undecided(typed), borders)

    def _starts(self, landscape: Landscape) -> dict[int, Node]:
        """The starts as trees, by species. Each comes after those that it uses."""
        starts = [
            landscape.formula(key, given, functions=NOISES)
            for key, given in self._given_starts.items()
        ]
        uses = {
            index: {leaf.species for leaf in tree.find(SpeciesLeaf)}
            for index, tree in enumerate(starts)
        }
        try:
            return {index: starts[index] for index in TopologicalSorter(uses).static_order()}
        except CycleError as error:
            circle = " → ".join(list(self.species)[index] for index in error.args[1])
            raise ValueError(
                f"the species' initial formulas use one another in a circle: {circle}"
            ) from None

    def _fill_start(self, landscape: Landscape, pieces: dict[str, Piece]) -> None:
        names, keys = list(self.species), list(self._given_starts)
        starts = self._starts(landscape)
        for index, tree in starts.items():
            name = names[index]
            file_rule, formula_rule = _SIGNED_START if self.species[name].signed else _START
            if self.initial.file and not layers_of_start(self.initial.file, names):
                landscape.grid.read_start(self.initial.file, name, pieces[name], file_rule)
                continue
            for slab in pieces[name].slabs():
                slab.values[...] = landscape.grid.start_values(
                    keys[index], tree, formula_rule, slab, starts, stream=index
                )

    def laid_out(self, comm: Communicator) -> Model:
        landscape = self.landscape()
        landscape.check_values(comm)
        starts = {} if self.initial.file else self._starts(landscape)
        is_placed = any(tree.has(Coordinate, MapValue) for tree in starts.values())
        return Model(
            tuple(self.species),
            landscape,
            self.equations(landscape),
            starts,
            partial(self._fill_start, landscape),
            has_random_start=any(tree.has(Noise) for tree in starts.values()),
            has_level_start=not (self.initial.file or is_placed),
        )

    def system(self, comm: Communicator) -> System:
        model = self.laid_out(comm)
        landscape, species = model.landscape, model.species
        if not self.wall_rules:
            today = self.model_copy(update={"wall_rules": 2}).equations(landscape)
            landscape.warnings += landscape.walls(today).warnings_for_former_rules(comm, species)
        # The outcome is observed every 100 fixed steps, or less often if there is a long delay.
        # What a delay has yet to bring back must show within the windows of observations.
        interval = max([100 * (self.time.step or 0), *(delay / 5 for delay in landscape.delays)])
        return System(
            model,
            landscape.discretise(comm, species, refuse_ambiguous_walls=bool(self.wall_rules)),
            partial(UniformityDetector, interval),
            landscape.forced_until(species),
        )

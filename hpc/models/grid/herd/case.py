"""The keys of a herd case, and the `System` that they make.

The equations themselves are in `kernels/grid/discretise/herd.py`. Any parameter may be a number, a
formula or a map.
"""

from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import ConfigDict, Field, model_validator

from hpc.case.formulas import OR_MAP, Varying
from hpc.case.schema import Case, Roughness, Section, flatten, one_of_two_forms, optional_table
from hpc.case.spelling import words_in
from hpc.case.values import NonNegative, Positive
from hpc.errors import InputError
from hpc.inputs.messages import suggest
from hpc.models.grid.case import GridCase
from hpc.models.grid.edge_keys import CLOSED, LEVEL
from hpc.models.grid.herd.outcome import HerdOutcomeDetector
from hpc.models.grid.herd.parameters import equations_on, herd_on
from hpc.models.grid.herd.starts import Initial, fill_start
from hpc.models.grid.landscape.jumps import find_jumps
from hpc.models.grid.landscape.landscape import Landscape
from hpc.models.grid.system import Model, System
from hpc.parallel.communicator import Communicator
from kernels.formulas.language.parser import is_name
from kernels.formulas.tree import ZERO, Coordinate, MapValue, Noise
from kernels.grid.discretise.herd import SPECIES, Herd
from kernels.grid.discretise.species import Species

_SCALED = {"theta": 1.3, "mu": 0.5, "D": 3.5}
_DIMENSIONAL = {"r": 1.0, "K": 1.0, "a": 1.0, "e": 0.8, "m": 0.7, "D_prey": 1.0, "D_predator": 3.5}


Rate = Annotated[NonNegative, *OR_MAP]
Scale = Annotated[Positive, *OR_MAP]


class Parameters(Section):
    """Either the paper's scaled form or its dimensional one."""

    alpha: Annotated[Positive, Field(le=1), *OR_MAP] = Field(
        0.5, description="the herd exponent; 1/2 and 1 have fast paths"
    )
    theta: Rate | None = Field(None, description="scaled form: prey growth rate")
    mu: Rate | None = Field(None, description="scaled form: predator mortality")
    D: Rate | None = Field(None, description="scaled form: predator diffusivity over the prey's")
    r: Rate | None = Field(None, description="dimensional form: prey growth rate")
    K: Scale | None = Field(None, description="dimensional form: carrying capacity")
    a: Rate | None = Field(None, description="dimensional form: attack rate")
    e: Scale | None = Field(None, description="dimensional form: conversion of prey into predators")
    m: Rate | None = Field(None, description="dimensional form: predator mortality")
    D_prey: Rate | None = Field(None, description="dimensional form: prey diffusivity")
    D_predator: Rate | None = Field(None, description="dimensional form: predator diffusivity")

    @classmethod
    def complete(cls, table: dict[str, Any]) -> dict[str, Any]:
        return one_of_two_forms(table, _SCALED, _DIMENSIONAL)

    @property
    def given(self) -> dict[str, Any]:
        """Those of the model's own parameters that are set, by name."""
        return {k: value for k, value in self if value is not None and k in Parameters.model_fields}

    @property
    def vary(self) -> bool:
        return not all(isinstance(value, float) for value in self.given.values())


class WithExtras(Parameters):
    """With names of the user's own, for use in formulas."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Varying]
    KEYS_AS_TYPED: ClassVar = True


class HerdCase(GridCase):
    model: Literal["herd"]
    parameters: Parameters = optional_table()
    initial: Initial = optional_table()

    @classmethod
    def form_for(cls, table: dict[str, Any]) -> type[Case]:
        """The class for this raw case, whose keys may be dotted. It allows parameters of the user's
        own only if a formula uses one. Otherwise an unknown name is reported as a mistyped key."""
        keys = (key.removeprefix("sweep.").split(".") for key in flatten(table))
        names = {parts[1] for parts in keys if parts[1:] and parts[0].lower() == "parameters"}
        extras = names - Parameters.model_fields.keys()
        return HerdWithExtras if extras and extras & words_in(table) else HerdCase

    @classmethod
    def drop_idle(
        cls, table: dict[str, Any], once_used: Collection[str], keys: Collection[str]
    ) -> None:
        """Remove the user's own parameters that no formula uses any more, since --set has replaced
        it. One that was itself set or swept is refused, as it would have no effect."""
        given = table.get("parameters")
        extras = given.keys() - Parameters.model_fields.keys() if isinstance(given, dict) else set()
        chosen = [*keys, *flatten(swept if isinstance(swept := table.get("sweep"), dict) else {})]
        while (extras := extras & set(once_used)) and (idle := extras - words_in(table)):
            for name in idle:
                if any(f"{key}.".startswith(f"parameters.{name}.") for key in chosen):
                    raise InputError(f"parameters.{name} has no effect, since no formula uses it.")
                del table["parameters"][name]
            extras -= idle

    @model_validator(mode="after")
    def _runnable(self) -> Self:
        given = self.parameters.given
        landscape = self.landscape()
        self.initial.trees(landscape)
        for name in self.parameters.model_extra or ():
            if not is_name(name) or name in (*SPECIES, "x", "y", "t"):
                raise ValueError(f"parameters.{name} takes a name that is in use. Rename it")
            if name not in landscape.scope.used:
                advice = suggest(name, list(Parameters.model_fields), "model's own")
                raise ValueError(f"unknown key parameters.{name}, which no formula uses. {advice}")
        diffusivities = ({"D_prey"} & given.keys(), {"D", "D_predator"} & given.keys())
        trees = ([landscape.scope.parameter(name) for name in names] for names in diffusivities)
        landscape.require_order([all(tree.is_constant for tree in each) for each in trees])
        own = {name: landscape.scope.parameter(name) for name in given}
        is_uniform = all(tree.is_constant for tree in own.values())
        numbers = {name: tree.constant() for name, tree in own.items()} if is_uniform else {}
        herd = Herd.from_keys(numbers) if is_uniform and min(numbers.values()) >= 0 else None
        if self.initial.preset == "noisy-equilibrium" and not (herd and herd.coexistence()):
            where = "where parameters vary"
            if herd:
                where = f"at mu = {herd.m * herd.time_unit:g}, theta = {herd.r * herd.time_unit:g}"
            raise ValueError(
                'initial.preset = "noisy-equilibrium" needs a uniform state where both species '
                f"coexist, and there is none {where}. Use 0 < mu < 1 and theta > 0, or another "
                "start"
            )
        if self.initial.center and len(self.initial.center) < len(self.domain.size):
            raise ValueError(f"initial.center = {list(self.initial.center)} needs both x and y")
        return self

    @property
    def _is_uniform_and_closed(self) -> bool:
        edges = (edge for _, by_species in self.edges or () for edge in by_species.values())
        is_open = any(edge.given not in (CLOSED, LEVEL) for edge in edges)
        return not (self.parameters.vary or is_open or self.domain.mask is not None)

    def roughness(self) -> Roughness:
        landscape, preset = self.landscape(), self.initial.preset
        formulas = list(map(landscape.scope.parameter, landscape.parameters))
        formulas += [tree for _, tree in self.initial.trees(landscape).values()]
        for edge in landscape.open_edges:
            formulas += edge.formulas.values()
        jumps, inside_cells = find_jumps(landscape, formulas)
        # A preset may jump inside a cell. The invasion jumps at 49, 50 and 51 % of the length.
        is_off_faces = preset == "patch" or (
            preset == "invasion" and landscape.grid.shape[1] % 100 > 0
        )
        return Roughness(
            self.has_inputs
            or bool(self.initial.noise)
            or any(tree.has(Noise) for tree in formulas),
            jumps or preset in ("patch", "invasion"),
            inside_cells or (is_off_faces and not self.domain.samples_whole_cells),
        )

    def species_count(self) -> int:
        return len(SPECIES)

    def landscape(self) -> Landscape:
        parameters = self.parameters.given | (self.parameters.model_extra or {})
        return Landscape(self, parameters, SPECIES, starts=self.initial.own_densities)

    def uniform_diffusivities(self) -> dict[str, float]:
        if self.parameters.vary:
            return {}
        herd = Herd.from_keys(self.parameters.given)
        return dict(zip(SPECIES, (herd.D_prey, herd.D_predator), strict=True))

    def equations(self, landscape: Landscape) -> list[Species]:
        names = self.parameters.given
        return equations_on(landscape, names, Herd.from_keys(dict.fromkeys(names, 1.0)))

    def laid_out(self, comm: Communicator) -> Model:
        return self._with_herd(comm)[0]

    def _with_herd(self, comm: Communicator) -> tuple[Model, Herd, bool]:
        """The model, and the rest of what `herd_on` gives."""
        landscape, initial = self.landscape(), self.initial
        landscape.check_values(comm)
        herd, species, is_even = herd_on(landscape, self.parameters.given, comm)
        starts = {SPECIES.index(name): tree for name, (_, tree) in initial.trees(landscape).items()}
        is_placed = any(tree.has(Coordinate, MapValue) for tree in starts.values())
        model = Model(
            SPECIES,
            landscape,
            species,
            starts,
            partial(fill_start, self, landscape, initial, herd),
            has_random_start=bool(initial.noise) or any(t.has(Noise) for t in starts.values()),
            has_level_start=initial.preset in ("uniform", "noisy-equilibrium") and not is_placed,
        )
        return model, herd, is_even

    def system(self, comm: Communicator) -> System:
        model, herd, is_even = self._with_herd(comm)
        landscape, species = model.landscape, list(model.species)
        if self._is_uniform_and_closed and self.domain.order == 2 and self.time.step:
            # A stable step never takes the prey above this, so it is a cheap test of stability.
            ceiling = herd.prey_ceiling(
                len(self.domain.size), self.domain.cell_width, self.time.step
            )
            species[0] = replace(species[0], ceiling=ceiling)
        forced_until = landscape.forced_until(species)
        is_open = any(edge.slope != ZERO for edge in landscape.open_edges)
        make_detector = partial(
            HerdOutcomeDetector,
            herd.time_unit,
            herd.density_units,
            # On an uneven landscape, an uneven field is no sign of a pattern.
            names_patterns=is_even and not (is_open or forced_until),
            restocked=landscape.can_enter(species, 0),
        )
        scheme = landscape.discretise(comm, species)
        return System(model, scheme, make_detector, forced_until, is_preset=True)


class HerdWithExtras(HerdCase):
    parameters: WithExtras = optional_table()

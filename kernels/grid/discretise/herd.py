"""The herd model of Venturino and Petrovskii (2013), as a preset of the general system.

    prey:      B_t = r B (1 - B / K) - a B^alpha V + D_prey ∇²B
    predator:  V_t = (a e B^alpha - m) V           + D_predator ∇²V

The paper's scaled form is K = a = e = D_prey = 1, with r = theta, m = mu and D_predator = D.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from kernels.formulas.tree import Field, Node, Number, Parameter, ProperExponent, call
from kernels.grid.discretise.species import Species

SPECIES = ("prey", "predator")

_ROUNDING = 1e-12
_DIMENSIONAL_NAMES = {"theta": "r", "mu": "m", "D": "D_predator"}


@dataclass(frozen=True)
class Herd:
    """The parameters in dimensional form, named as in the equations above."""

    alpha: float
    r: float
    K: float
    a: float
    e: float
    m: float
    D_prey: float
    D_predator: float

    @classmethod
    def scaled(cls, alpha: float, theta: float, mu: float, D: float = 1.0) -> "Herd":
        """From the parameters of the paper's scaled form."""
        return cls(alpha, theta, 1.0, 1.0, 1.0, mu, 1.0, D)

    @classmethod
    def from_keys(cls, parameters: Mapping[str, float]) -> "Herd":
        """From a case's [parameters] table with its defaults filled in, in either form."""
        return cls.scaled(**parameters) if "theta" in parameters else cls(**parameters)

    @property
    def density_units(self) -> tuple[float, float]:
        """The prey and predator densities that are 1 in the scaled form."""
        return self.K, self.e * self.K

    @property
    def time_unit(self) -> float:
        """The time that is 1 in the scaled form; without predation there is none, so 1."""
        rate = self.a * self.e * self.K**self.alpha
        return 1 / rate if rate else 1.0

    def step_limit(self, ndim: int, spacing: float) -> float:
        """The longest Euler step that allows for diffusion together with the predators' death, and
        with the prey's crowding at their capacity.

        Predators must stay positive: step (stencil D + m) <= 1. Prey at capacity must be stable to
        the shortest wave: step (2 stencil D + r) <= 2.
        """
        stencil = 2 * ndim / spacing**2
        fastest = max(stencil * self.D_prey + self.r / 2, stencil * self.D_predator + self.m)
        return 1 / fastest if fastest else float("inf")

    def prey_ceiling(self, ndim: int, spacing: float, step: float) -> float:
        """The prey density above which an Euler step is unstable.

        There, crowding and diffusion together multiply the shortest wave by less than -1. Where
        the parameters are uniform, testing for this density catches an instability at once.
        """
        headroom = 2 - 4 * ndim * (self.D_prey * step / spacing**2)
        return self.K * (1 + headroom / (self.r * step)) / 2 if self.r else float("inf")

    def coexistence(self) -> tuple[float, float] | None:
        """The uniform equilibrium with both species, if there is one."""
        if not (self.r > 0 and 0 < self.m < self.a * self.e * self.K**self.alpha):
            return None
        prey = (self.m / (self.a * self.e)) ** (1 / self.alpha)
        return prey, self.r * self.e * prey * (1 - prey / self.K) / self.m

    def species(self, **varying: Node) -> list[Species]:
        """The model as a general system. `varying` gives trees in place of some parameters, under
        the names of either form, for those that depend on place or time.

        Prey die out in finite time, so a step may take them a little below zero: less as alpha
        nears 1, and not at all there. Predators only decay, so a negative value means too long a
        step. That sets each one's `lowest`, below which the run stops as diverged.
        """
        varying = {_DIMENSIONAL_NAMES.get(name, name): tree for name, tree in varying.items()}
        alpha, r, capacity, a, e, m, *diffusivities = (
            varying.get(name, Parameter(name, getattr(self, name)))
            for name in ("alpha", "r", "K", "a", "e", "m", "D_prey", "D_predator")
        )
        if alpha.is_constant:  # A square root, or no power at all, is worth a kernel of its own.
            value = alpha.constant()
            alpha = Number(value) if value in (0.5, 1) else ProperExponent("alpha", value)
        prey, predator = Field(0), Field(1)
        growth = call("multiply_add", call("negative", r) / capacity, prey, r)  # per head
        encounters = call("power", prey, alpha) * predator
        reactions = (
            prey * growth - a * encounters,
            call("negative", m) * predator + a * e * encounters,
        )
        lowest = -max(1 - self.alpha, _ROUNDING) * self.K, -_ROUNDING * self.density_units[1]
        return [
            Species(reaction, diffusivity, lowest=least)
            for reaction, diffusivity, least in zip(reactions, diffusivities, lowest, strict=True)
        ]

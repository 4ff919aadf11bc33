"""Whether a branch that is crossed meets a pitchfork.

Where two branches cross, one disturbance neither grows nor decays. Let it have a small size s, and
let all others settle (the method of Lyapunov and Schmidt). Its rate of growth is then a s + b s²
and so on. At a transcritical point a is not 0, and the rate changes sign with s. At a pitchfork it
is the same for both signs, so that the new branch leaves to one side, in two arms.
"""

import numpy as np
from numpy.typing import NDArray

from kernels.formulas.algebra import product
from kernels.formulas.derivative import derivative
from kernels.formulas.tree import Field
from postprocess.theory.linear.linearisation import Linearisation
from postprocess.theory.uniform.system import UniformSystem

_SIZES = 2.0 ** np.arange(-30, 12)  # in natural units
_DISTINCT = 1e-7  # of `rate_scale`: a change in the rate that is more than rounding


def is_pitchfork(linear: Linearisation, principal: tuple[int, ...] = ()) -> bool:
    """`principal` are the species of a mode that loses some to the edges. A uniform loss stands in
    for that, which keeps any symmetry if transport_coefficients and edges are linear."""
    loss = 0.0
    if principal:
        if not _moves_linearly(linear.system, principal):
            return False
        own = linear.restricted_to(np.array(principal)).matrices(np.zeros(1))[0].sum(axis=0)
        loss = np.linalg.eigvals(own).real.max()
    with np.errstate(all="ignore"):
        ahead, behind = _growth_rates(linear, loss, np.append(_SIZES, -_SIZES)).reshape(2, -1)
        # Differences, since the rate at a size of 0 is 0 only as nearly as the threshold is known.
        ahead, behind = np.diff(ahead) / linear.rate_scale, np.diff(behind) / linear.rate_scale
        factors = ahead[1:] / ahead[:-1]
        is_power = abs(factors[1:] / factors[:-1] - 1) < 0.05
    is_clear = is_power & (abs(ahead[:-2]) > _DISTINCT) & (factors[:-1] > 1.1)
    first = is_clear.argmax()
    is_even = abs(behind[first] - ahead[first]) < 0.2 * abs(ahead[first])
    return bool(is_clear[first] and factors[first] > 3 and is_even)


def _moves_linearly(system: UniformSystem, species: tuple[int, ...]) -> bool:
    terms = [edge.formula for edge in system.edges if edge.species in species]
    terms += [product(*flux.formulas) for own, flux in system.fluxes if own in species]
    return not any(derivative(term, u).has(Field) for term in terms for u in term.find(Field))


def _growth_rates(linear: Linearisation, loss: float, sizes: NDArray) -> NDArray:
    system, count = linear.system, len(linear.state)
    free = np.eye(count) if system.free_directions is None or loss else system.free_directions
    slopes = free.T @ (linear.matrices(np.zeros(1))[0].sum(axis=0) - loss * np.eye(count)) @ free
    left, _, right = np.linalg.svd(slopes)
    weights, shape = left[:, -1], right[-1]
    # The unknowns are the change, whose part along the neutral shape is given, and its growth.
    inverse = np.linalg.pinv(
        np.block([[slopes / linear.rate_scale, -weights[:, None]], [shape, 0]])
    )
    changes, growth = np.outer(shape, sizes), np.zeros(len(sizes))
    for _ in range(8):
        states = linear.state[:, None] + system.units[:, None] * (free @ changes)
        rates = free.T @ (system.rates(states) / system.units[:, None]) - loss * changes
        steps = inverse[:, :-1] @ (rates / linear.rate_scale - np.outer(weights, growth))
        changes, growth = changes - steps[:-1], growth - steps[-1]
    return linear.rate_scale * growth / sizes / max(abs(weights @ shape), 1e-6)

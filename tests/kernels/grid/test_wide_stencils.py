"""The wavefront, walls and halos follow the reach that is read from the tree."""

import sys
from functools import cache

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from kernels.formulas.tree import Parameter
from kernels.grid.discretise.scheme import Scheme
from kernels.grid.discretise.species import Species
from kernels.grid.measuring.swings import SwingScale
from kernels.grid.memory.geometry import Box
from kernels.grid.stepping.fixed_stepper import FixedStepper, Pass
from kernels.grid.stepping.methods import METHODS
from postprocess import open_run
from tests.launching import launch
from tests.plain.stencils import DIFFUSIVITIES, STENCILS, evolve, reaction


@cache
def scheme_of(stencil, method):
    species = [
        Species(reaction(s, STENCILS[stencil]), Parameter(f"D{s}", d))
        for s, d in enumerate(DIFFUSIVITIES)
    ]
    return Scheme(species, None, 1 if "line" in stencil else 2, 1.0, 0.05, method)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("stencil", "reach"), list(zip(STENCILS, (11, 2, 1, 3), strict=True)))
@given(rows=st.integers(1, 40), columns=st.integers(1, 40), steps=st.integers(1, 5))
@example(rows=5, columns=4200, steps=3)  # in two strips
def test_any_stencil_equals_plain_numpy(stencil, reach, method, rows, columns, steps):
    scheme = scheme_of(stencil, method)
    assert scheme.reach == reach
    shape, halo = (rows if scheme.ndim == 2 else 1, columns), steps * len(METHODS[method]) * reach
    start = np.random.default_rng(columns).uniform(0.5, 2, (2, *shape))
    stepper = FixedStepper(scheme, shape, halo, Box(0, shape[0], 0, columns), SwingScale(1.0, 1.0))
    stepper.fields[...] = start
    assert stepper.take([Pass(steps), Pass(steps, scan=True)]).failed is None
    expected = evolve(start, 2 * steps, 0.05, STENCILS[stencil], method)
    np.testing.assert_allclose(stepper.fields, expected, rtol=1e-13)


# No case can ask for such a stencil, so the script puts it in place of the typed reactions.
_SCRIPT = """
import dataclasses, sys, hpc
from hpc.models.grid.typed.case import ReactionDiffusionCase as Typed
from tests.plain.stencils import DIFFUSIVITIES, STENCILS, reaction

typed = Typed.equations
Typed.equations = lambda case, landscape: [
    dataclasses.replace(each, reaction=reaction(s, STENCILS["lopsided"]))
    for s, each in enumerate(typed(case, landscape))
]
species = {n: {"initial": "0.5 + uniform()", "diffusion": d} for n, d in zip("uv", DIFFUSIVITIES)}
for boundary in ("no-flux", "periodic"):
    for size in ([70, 130], [5, 4]):
        case = {"model": "reaction-diffusion", "species": species}
        domain = {"size": size, "spacing": 1, "boundary": boundary}
        keys = {"domain": domain, "time.step": 0.05, "time.end": 1}
        hpc.run(hpc.load_case(case, keys), f"{boundary}{size[0]}-{sys.argv[1]}.h5")
"""


@pytest.mark.slow
@pytest.mark.mpi
def test_halos_are_as_deep_as_the_stencil_needs():
    for ranks in (1, 4):
        launch([sys.executable, "-c", _SCRIPT, ranks], ranks)
    for boundary, pad in (("no-flux", "symmetric"), ("periodic", "wrap")):
        for name in (f"{boundary}70", f"{boundary}5"):
            with open_run(f"{name}-1.h5") as one, open_run(f"{name}-4.h5") as four:
                start, end = (np.array([one.frame(f, index) for f in "uv"]) for index in (0, -1))
                assert end.tobytes() == np.array([four.frame(f) for f in "uv"]).tobytes()
            expected = evolve(start, 20, 0.05, STENCILS["lopsided"], "euler", pad)
            np.testing.assert_allclose(end, expected, rtol=1e-13)

"""Species typed as equations: taxis, drift and cross-diffusion, and what is refused."""

import numpy as np
import pytest

import hpc
from hpc import Diverged, InputError
from tests.plain.equations import Plain, evolve
from tests.runs import (
    assert_same_on_ranks_and_resumed,
    equations,
    kernels_written_by_now,
    one_quick,
    state,
)

slow = pytest.mark.slow
ROUGH = "0.5 + uniform()"
STEPS = [{"step": 0.002}, {"step": 0.002, "method": "rk3"}, {"tolerance": 1e-4}]


def frames(run, name="u"):
    return np.array([run.frame(name, index) for index in range(len(run.times))])


def taxis_and_cross_diffusion(grid, u, v, _time, _past):
    taxis = [
        grid.carried(u, lambda w, axis=axis: 3 * w / (1 + w * w) * grid.slope(v, axis), axis)
        for axis in grid.axes
    ]
    drift = grid.carried(v, lambda w: 2 * w, 1)
    return grid.laplace(u) + sum(taxis) + u * (1 - u), grid.laplace((1 + u) * v) + drift


def factors_outside(grid, u, v, _time, _past):
    along_x = grid.gain(-grid.slope(u, 1), 1)
    plain_diffusivity = 1 if grid.ndim == 1 else 0
    return grid.sloped(u, lambda w: -w, 1, plain_diffusivity) + along_x, (
        u * grid.laplace(v) - v
    ) / 4


def means(grid, u, v, _time, _past):
    near, nested = grid.mean_within(u * v, 1.7), grid.mean(v * grid.mean(u))
    weighted = grid.mean_within(u, 2.2, lambda r: np.exp(-r))
    return grid.laplace(u) + u * (1 - near - nested), weighted + grid.laplace(
        grid.mean_within(u, 9)
    )


def delays(grid, u, v, time, past):
    gain = 1 - past(time - 0.02).prod(axis=0) - max(time - 0.02, 0)
    return grid.laplace(u) + u * gain, 0.1 * grid.laplace(past(time - 0.03)[0]) - v


MODELS = {
    taxis_and_cross_diffusion: (
        "laplace(u) - div(3 * u / (1 + u^2) * grad(v)) + u * (1 - u)",
        "laplace(v) + laplace(u * v) - ddx(2 * v)",
    ),
    factors_outside: ("-u * ddx(u) + ddx(ddx(u))", "(u * laplace(v) - v) / 4"),
    means: (
        "laplace(u) + u * (1 - mean(u * v, 1.7) - mean(v * mean(u)))",
        "mean(u, 2.2, exp(-r)) + laplace(mean(u, 9))",
    ),
    delays: (
        "laplace(u) + u * (1 - delay(u * v + t, 0.02))",
        "0.1 * delay(delay(laplace(u), 0.01), 0.02) - v",
    ),
}


@pytest.mark.parametrize(
    ("model", "ndim", "masked"),
    one_quick(
        (taxis_and_cross_diffusion, 2, True),
        *((model, *grid) for model in MODELS for grid in [(1, False), (2, False)]),
        *((model, 2, True) for model in (means, delays)),
    ),
)
def test_steps_equal_plain_numpy(simulate, model, ndim, masked):
    method = "rk3" if masked and model != delays else "euler"
    keys = equations(
        **{name: (text, ROUGH) for name, text in zip("uv", MODELS[model], strict=True)}
    )
    keys |= {"time": {"step": 0.005, "end": 0.05, "method": method}, "domain.spacing": 0.5}
    if masked:  # The plain version has a staircase.
        keys |= {"domain.mask": "sin(1.3 * x) * cos(y) < 0.6", "domain.sampling": "centres"}
    if model == means:  # It takes exp(-r) at the centres. By default, a cusp is integrated.
        keys["domain.sampling"] = "centres"
    # The second is cut into strips and bands.
    for cells in ([23, 3], [900, 37]) if ndim == 2 else ([19], [4100]):
        for boundary in ("no-flux", "periodic"):
            run = simulate(
                keys | {"domain.size": [n / 2 for n in cells], "domain.boundary": boundary}
            )
            start, end = (state(run, index).reshape(2, -1, cells[0]) for index in (0, -1))
            grid = Plain(start[0] > 0, 0.5, boundary == "periodic", ndim)

            def rates(now, time, past, grid=grid):
                return [rate * grid.inside for rate in model(grid, *now, time, past)]

            # The plain shares of a disc are from quadrature.
            allowed = 1e-8 if model == means and ndim == 2 else 1e-13
            np.testing.assert_allclose(
                end, evolve(start, rates, 0.005, 10, method), atol=allowed, rtol=0
            )


@pytest.mark.parametrize(
    ("diffusion", "typed"),
    one_quick(
        ("D", "D * laplace(u) + growth"),
        ("D", "growth + laplace(D * u)"),
        ("D", "growth - div(flux)"),
        ("D", "ddx(D * ddx(u)) + growth"),
        ("D * (1 + x) * u", "div(D * (1 + x) * u * grad(u)) + growth"),
    ),
)
def test_an_equation_gives_the_bits_of_a_reaction_and_a_diffusivity(simulate, diffusion, typed):
    keys = {
        "parameters.D": 0.1,
        "terms": {"growth": "u * room", "room": "1 - u", "flux": "-D * grad(u)"},
        "domain.size": [20],
        "edges.left.u": {"rate": 2},
        "time.end": 1,
    }
    apart = {"reaction": "u * (1 - u)", "diffusion": diffusion, "initial": ROUGH}
    runs = [simulate(equations(u=each) | keys) for each in (apart, (typed, ROUGH))]
    assert np.array_equal(*map(state, runs))


@slow
def test_new_values_compile_nothing():
    keys = equations(u=("laplace(u) - ddx(c * u) + delay(mean(u, R, exp(-r / R)), tau)", "1"))
    first, second = ({"parameters": dict.fromkeys(("c", "R", "tau"), value)} for value in (1, 3.3))
    assert kernels_written_by_now(keys | first) == kernels_written_by_now(keys | second)


@slow
@pytest.mark.parametrize("steps", STEPS)
def test_steep_drift_and_taxis_conserve_mass_on_a_masked_map(simulate, steps):
    np.save("cover.npy", np.random.default_rng(0).choice([0, 0.01, 1], (48, 64)))
    moving = "div(cover * grad(u) - u * grad(5 * sin(y))) - ddx(20 * u)"
    run = simulate(
        equations(u=(moving, "x < 4 and y > 3"))
        | {
            "parameters.cover": {"file": "cover.npy"},
            "domain": {"size": [16, 12], "spacing": 0.25, "mask": "hypot(x - 8, y - 6) > 2.2"},
            "time": {"end": 1} | steps,
            "output": {"frame_every": 0.02, "series_every": 0.02},
        }
    )
    masses = (frames(run) * run.shares).mean(axis=(1, 2))
    np.testing.assert_allclose([masses, run.series["u"]], masses[0], rtol=1e-13)
    assert frames(run).min() == 0
    assert run.frame("u")[:, -1].max() > 10  # It has piled up against the wall.


@slow
@pytest.mark.parametrize("steps", STEPS)
def test_a_drifting_block_makes_no_new_peak_or_trough(simulate, steps):
    run = simulate(
        equations(u=("-20 * ddx(u)", "1 + (abs(x - 10) < 3)"))
        | {"domain": {"size": [40], "spacing": 0.1, "boundary": "periodic"}}
        | {"time": {"end": 2} | steps, "output.frame_every": 0.1}
    )
    variation = abs(np.diff(frames(run))).sum(axis=1)
    assert variation.max() < 2 + 10 * steps.get("tolerance", 1e-14)
    assert abs(run.frame("u") - run.frame("u", 0)).mean() < 0.02


@slow
def test_a_crowd_fans_out_ahead_and_keeps_a_shock_behind(simulate):
    run = simulate(
        equations(u=("-ddx(u * (1 - u))", "where(x < 10, 0.25, x < 25)"))
        | {"domain": {"size": [40], "spacing": 0.05}, "edges.left.u": {"value": 0.25}}
        | {"time": {"end": 8, "step": 0.02, "method": "rk3"}}
    )
    x = np.arange(0.025, 40, 0.05)
    exact = np.where(x < 8, 0.25, np.clip(0.5 - (x - 25) / 16, 0, 1))
    assert abs(run.frame("u") - exact).mean() < 0.05 / 40
    assert run.frame("u").max() <= 1


@slow
@pytest.mark.parametrize(
    ("edges", "exact"),
    [
        ({"left.u": {"value": 1}, "right.u": {"flux": 0}}, lambda x: np.exp(2 * x)),
        ({"left.u": {"value": 1}, "right.u": {"rate": 0}}, lambda x: np.exp(2 * x)),
        ({"left.u": {"value": 1}, "right.u": {"rate": 2}}, lambda x: 1 + 0 * x),
        ({"left.u": {"flux": -2}, "right.u": {"slope": 0}}, lambda x: 1 + 0 * x),
        ({"left.u": {"value": 1}, "right.u": {"slope": "2 * u"}}, lambda x: np.exp(2 * x)),
        (
            {"left.u": {"rate": 3, "value": 1}, "right.u": {"value": 0}},
            lambda x: 3 * (np.e**2 - np.exp(2 * x)) / (5 * np.e**2 - 3),
        ),
    ],
)
def test_an_edges_rate_is_for_drift_and_diffusion_together(simulate, edges, exact):
    keys = equations(u=("laplace(u) - 2 * ddx(u)", "0")) | {"time": {"end": 60, "tolerance": 1e-8}}
    keys |= {f"edges.{key}": edge for key, edge in edges.items()}
    run = simulate(keys | {"domain": {"size": [1], "spacing": 0.01}})
    np.testing.assert_allclose(run.frame("u"), exact(np.arange(0.005, 1, 0.01)), 1e-3, 1e-4)


@slow
def test_a_jump_in_the_map_keeps_the_exact_steady_state(simulate):
    """That of ecological diffusion is 1 / m, and that of taxis in step with diffusion exp(x)."""
    run = simulate(
        equations(u=("laplace(m * u)", "1"), v=("div(m * (grad(v) - v * grad(x)))", "1"))
        | {"parameters.m": "where(x < 0.5, 1, 30)", "domain": {"size": [1], "spacing": 0.02}}
        | {"time": {"end": 20, "tolerance": 1e-9}}
    )
    x = np.arange(0.01, 1, 0.02)
    np.testing.assert_allclose(run.frame("u"), np.where(x < 0.5, 60, 2) / 31, rtol=1e-7)
    np.testing.assert_allclose(run.frame("v"), np.exp(x) / (np.e - 1), rtol=0.02**2)


@slow
@pytest.mark.parametrize("steps", [{"step": 0.002}, {"tolerance": 1e-7}])
def test_taxis_across_a_jump_in_its_cue_keeps_the_exact_steady_state(simulate, steps):
    """It is exp(cue), whether the cue is a map, a species that stays put, or one that follows."""
    keys = equations(
        u=("div(grad(u) - u * grad(m))", "y < 1"),
        v=("2 * ddx(ddx(v) - v * ddx(w)) + ddy(ddy(v) - v * ddy(w))", "1"),
        w=("0", "m"),
        z=("div(grad(z) - z * grad(u))", "1"),
    ) | {"parameters.m": "3 * (x > 1) + 1.5 * (y < 0.5)", "domain.size": [2, 1.5]}
    run = simulate(keys | {"domain.spacing": 0.25, "time": {"end": 30} | steps})
    for name, cue in ("uw", "vw", "zu"):
        assert np.ptp(np.log(run.frame(name)) - run.frame(cue)) < 1e-6
    assert "warnings" not in run.info


@slow
def test_a_drift_into_slower_diffusion_takes_nothing_from_an_empty_cell(simulate):
    keys = equations(u=("laplace(where(x < 5, 1, 0.01) * u) - ddx(1 * u)", "x > 5"))
    run = simulate(
        keys | {"domain.size": [10], "domain.spacing": 1, "time": {"end": 0.1, "step": 0.01}}
    )
    assert "warnings" not in run.info
    assert run.frame("u").mean() == pytest.approx(0.5, rel=1e-14)


@slow
def test_a_slope_in_a_species_rate_is_no_flux_that_walls_stop(simulate):
    keys = equations(u=("laplace(u) + u * (1 - u) - u * (ddx(m) + ddy(m))", "1"))
    keys |= {"parameters.m": "5 + 0.1 * x + 0.2 * y", "edges.top.u": {"rate": 0}, "time.end": 40}
    run = simulate(keys | {"domain": {"size": [9, 8], "mask": "hypot(x - 4.5, y - 4) > 1.6"}})
    np.testing.assert_allclose(run.frame("u")[run.frame("u", 0) > 0], 0.7, rtol=1e-9)
    assert "warnings" not in run.info


@slow
def test_default_steps_do_not_undo_a_weak_diffusion(simulate):
    keys = equations(u=("0.01 * laplace(u) - ddx(u)", "exp(-2 * (x - 5)^2)")) | {"time.end": 20}
    run = simulate(keys | {"domain": {"size": [10], "spacing": 0.05, "boundary": "periodic"}})
    assert run.frame("u").max() == pytest.approx(1 / np.sqrt(1 + 8 * 0.01 * 20), rel=0.01)


@slow
def test_a_stall_is_placed_where_a_speed_has_no_bound(simulate):
    keys = equations(
        u=("laplace(u) - div(u * grad(log(s)))", "x < 9"), s=("-(x < 1) * (s > 0)", "1")
    )
    with pytest.raises(Diverged, match=r"at x = [01]\.5 .* log"):
        simulate(
            keys | {"domain.size": [20], "domain.spacing": 1, "time": {"end": 2, "tolerance": 1e-6}}
        )


def test_a_step_in_which_a_drift_crosses_over_half_a_cell_is_refused(simulate):
    keys = equations(u=("-ddx(20 * u)", "1")) | {
        "domain.size": [20],
        "domain.spacing": 1,
        "time.end": 0.1,
    }
    with pytest.raises(InputError, match=r"above the drift and diffusion limit of 0\.025 "):
        simulate(keys | {"time.step": 0.03})


@slow
@pytest.mark.parametrize(
    "species",
    [
        {"u": ("laplace(u) - div(300 * u * grad(v))", "1"), "v": ("0", "1 + sin(x)")},
        {"u": ("laplace(u) + 90 * laplace(v)", ROUGH), "v": ("99 * laplace(v)", ROUGH)},
        {
            "u": ("laplace(u) + 20 * laplace(v)", "9"),
            "v": ("laplace(v) - 20 * laplace(u)", "9 + (x < 5)"),
        },
        {"u": ("laplace(u) + 500 * (1 - mean(u, 2))", "1 + 1e-9")},
    ],
)
def test_a_step_that_these_terms_make_unstable_is_stopped_and_a_tolerance_is_not(simulate, species):
    signed = {n: {"equation": e, "initial": i, "signed": True} for n, (e, i) in species.items()}
    keys = equations(**signed) | {"domain.size": [10], "time.end": 0.05}
    assert simulate(keys).info["tolerance"] == 1e-5
    with pytest.raises((Diverged, InputError), match=r"Remove time\.step"):
        simulate(keys | {"time.step": 0.01})


@slow
@pytest.mark.parametrize("steps", STEPS[::2])
@pytest.mark.parametrize(
    "species",
    [
        {"u": ("-laplace(u)", ROUGH)},
        {"u": ("-ddx(ddx(u)) + ddy(ddy(u))", ROUGH)},
        {"u": ("laplace(u) + 2 * laplace(v)", ROUGH), "v": ("laplace(v) + laplace(u)", ROUGH)},
        {"u": ("laplace(u - u^2 / 2) + 1", "0.1 + 0.01 * uniform()")},
        {"u": ("div(grad(u) - u * grad(v)) + 1", "0.1"), "v": ("laplace(v - u)", "9 + uniform()")},
        {"u": ("div((1 - t) * grad(u)) - ddx(2 * u)", ROUGH)},
        {"u": ("ddx(v)", ROUGH), "v": ("-ddx(u)", ROUGH)},
        {"u": ("ddx(v)", "9"), "v": ("(1 - t) * v * ddx(u)", "1e-3")},
        {"u": ("ddx(v)", ROUGH), "v": ("ddx(w)", ROUGH), "w": ("ddx(u)", ROUGH)},
        {"u": ("ddx(v + w)", ROUGH), "v": ("-ddx(u)", ROUGH), "w": ("laplace(w) + ddx(u)", ROUGH)},
        # Each coefficient of its characteristic polynomial has the right sign.
        {u: (f"laplace({u} + 3 * {following})", ROUGH) for u, following in ("uv", "vw")}
        | {"w": ("laplace(w + 3 * z)", ROUGH), "z": ("laplace(z - 3 * u)", ROUGH)},
    ],
)
def test_an_ill_posed_system_is_stopped_with_that_cause(simulate, species, steps):
    with pytest.raises((Diverged, InputError), match="ill-posed"):
        domain = {"size": [9, 4], "boundary": ["periodic", "no-flux"]}
        simulate(equations(**species) | {"domain": domain, "time": {"end": 3} | steps})


@slow
@pytest.mark.parametrize("steps", STEPS[::2])
def test_a_system_on_the_verge_of_ill_posed_is_not_stopped(simulate, steps):
    keys = equations(u=("div(u * grad(u + v))", "x < 3"), v=("div(v * grad(u + v))", "2 * (x > 7)"))
    run = simulate(keys | {"domain": {"size": [10], "spacing": 0.25}, "time": {"end": 200} | steps})
    np.testing.assert_allclose(state(run).sum(axis=0), 0.9, rtol=1e-4)


@slow
@pytest.mark.parametrize("steps", STEPS[::2])
def test_cross_diffusion_that_takes_a_density_below_zero_is_named(simulate, steps):
    keys = equations(u=("laplace(u) + laplace(v)", "0.01"), v=("laplace(v)", "x < 5"))
    with pytest.raises(Diverged, match="equation itself takes u below zero"):
        simulate(keys | {"domain.size": [10], "time": {"end": 3} | steps})


@pytest.mark.parametrize(
    ("equation", "message"),
    [
        ("u + 2 * grad(u)", r'a number and a vector .* as in div\(D .* character 3: "u >>>\+'),
        ("-D * grad(u)", r'grad gives a vector.* character 6: "-D \* >>>grad'),
        ("flux", "grad gives a vector.* character 1"),
        ("div(u)", "each have a grad.* ddx.* character 1"),
        ("div(grad(u) + u)", "a number and a vector"),
        ("1 + laplace(laplace(u))", "laplace cannot be taken of this derivative.* character 5"),
        ("ddx(laplace(u))", "ddx cannot be taken"),
        ("ddx(u) * ddx(u)", "a derivative can only be added.* character 8"),
        ("ddx(u)^2", "a derivative can only be added"),
        ("1 / laplace(u)", "a derivative can only be added"),
        ("mean(ddx(u))", "a derivative can only be added"),
        ("u + ddy(u)", "ddy needs a 2D domain, at character 5"),
        ("laplace(u, 2)", "laplace takes 1 argument"),
        ("laplacian(u)", "did you mean laplace"),
        ("Δu + u", r"the name Δu is unknown .an `equation` has laplace\(u\)"),
        ("u + ∇²u", r"∇ cannot stand here .an `equation` has laplace.* character 5"),
        ("u + mean(u, x)", "radius must be one number.* character 5"),
        ("mean(u, -D)", "radius must be at least 0, and is -2"),
        ("mean(u, 2, u)", "weight may use only r"),
        ("mean(u, 2, 1 - r)", r"weight of mean\(u, 2, 1 - r\) must be at least 0"),
        ("mean(u, 2, 1 / r)", "have a finite total"),
        ("mean(r, 2)", "the name r is unknown"),
        ("delay(u, u)", "a delay must be one number"),
        ("delay(u, -1)", "a delay must be at least 0"),
        ("delay(u)", "delay takes 2 argument"),
        ("normal()", "give a species `noise`"),
        ("1 + wrong", r'in terms.wrong, the name w is unknown.* character 5: "u \* >>>w"'),
        ("circle", "the term circle depends on itself"),
        ("t13", "with its terms written out, it has over 4000 parts"),
    ],
)
def test_what_cannot_be_solved_is_refused_at_its_place(equation, message):
    terms = {"flux": "D * grad(u)", "wrong": "u * w", "circle": "1 + circle", "t0": "u"}
    terms |= {f"t{k + 1}": f"t{k} + t{k}" for k in range(13)}
    used = {name: terms[name] for name in terms if name in equation or equation + name[0] == "t13t"}
    with pytest.raises(InputError, match=message):
        hpc.load_case({}, equations(u=(equation, "1")) | {"terms": used, "parameters.D": 2})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"species.u.diffusion": 1}, "species.u.equation is its whole .* species.u.diffusion"),
        (
            {"species.v": {"reaction": "laplace(u)", "diffusion": 0}},
            "laplace is only for a species' `equation`",
        ),
        ({"species.u.initial": "mean(x)"}, "mean is only for"),
        ({"terms.u": "1"}, "species.u takes a name that is in use"),
        ({"terms.unused": "u +"}, 'terms.unused = "u \\+" must be'),
        ({"terms.a": "u", "parameters.b": "a"}, "parameters.b .* in terms.a, the name u is"),
        ({"domain.order": 4}, "domain.order = 4 cannot be kept with .* species.u.equation"),
        ({"domain.order": 4, "species.u.equation": "mean(u, 2)"}, "with a mean within a radius"),
        ({"species.u.noise": "mean(u)", "time.method": "rk3"}, "noise uses a mean .* time.method"),
        ({"species.u.equation": "mean(u, 1e4)", "domain.boundary": "periodic"}, "more than once"),
    ],
)
def test_keys_that_do_not_go_together_are_named(keys, message):
    with pytest.raises(InputError, match=message):
        hpc.load_case(equations(u=("ddx(u)", "1")), keys)


@slow
def test_terms_stand_in_any_formula_and_a_parameter_may_have_a_functions_name(simulate):
    run = simulate(
        equations(u=("delay * (mean(u, 2, kernel) - u) + mean", "level"))
        | {"parameters": {"delay": 3, "mean": "2 * level", "r": 9}, "domain.mask": "near"}
        | {"terms": {"level": 0.25, "near": "x < 6", "kernel": "max(1 - r, 0)"}}
        | {"domain.size": [8], "domain.spacing": 1, "time.end": 1}
    )
    np.testing.assert_allclose(run.frame("u"), [0.75] * 6 + [0, 0])


@slow
@pytest.mark.mpi
@pytest.mark.parametrize(("ranks", "then"), [(2, 3), (4, 1)])
def test_ranks_and_resumes_change_no_bit(ranks, then):
    everything = equations(
        u=("laplace(u) - ddx(3 * u) + u * (1 - mean(delay(u, 0.3), 1.2)) - u * mean(v)", ROUGH),
        v=("div(grad(v) - v * grad(u + mean(u, 2))) + delay(u * v, 0.11) - v", "x < 3"),
    ) | {"domain.spacing": 0.5, "time.end": 1, "output.frame_every": 0.25}
    plane = everything | {"domain.size": [13, 11], "domain.mask": "hypot(x - 6, y - 5) > 2"}
    line = everything | {"domain.size": [9], "domain.boundary": "periodic"}
    noisy = {"time.step": 0.01, "species.v.noise": "0.1 * sqrt(v)"}
    cases = {
        "rk3": plane | noisy | {"time.method": "rk3", "edges.left.u": {"value": 1}},
        "adaptive": plane | {"time.tolerance": 1e-5, "time.history": 8},
        "line": line | noisy,
        "short": line | noisy | {"domain.size": [1.5], "species.v.equation": "laplace(v) - v"},
    }
    assert_same_on_ranks_and_resumed(cases, ranks, then, resume_at=0.5)

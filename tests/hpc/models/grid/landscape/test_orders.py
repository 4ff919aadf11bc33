"""domain.order on rough landscapes. tests/properties has the orders on smooth ones."""

import numpy as np
import pytest

import hpc
from tests.runs import one_quick, state

SYMBOLS = {
    2: (-2, 1),
    4: (-5 / 2, 4 / 3, -1 / 12),
    6: (-49 / 18, 3 / 2, -3 / 20, 1 / 90),
}


def spreading(order, size, initial, diffusion=1, **more):
    return {
        "model": "reaction-diffusion",
        "species.u": {"reaction": 0, "diffusion": diffusion, "initial": initial},
        "domain": {"size": size, "spacing": 1, "order": order} | more,
        "time": {"end": 2, "tolerance": 1e-9},
    }


@pytest.mark.parametrize("order", one_quick(6, 4, 2))
@pytest.mark.parametrize("cells", [2, 3, 12, 40_000])
@pytest.mark.parametrize("boundary", ["no-flux", "periodic"])
def test_a_wave_decays_at_the_textbook_stencils_rate(simulate, order, cells, boundary):
    wave = np.pi * (1 + (boundary == "periodic")) * max(1, cells // 6) / cells
    shape = f"cos({wave} * x + {0.3 * (boundary == 'periodic')})"
    found = simulate(spreading(order, [cells], f"2 + {shape}", boundary=boundary))
    centre, *others = SYMBOLS[order]
    rate = centre + 2 * sum(weight * np.cos(k * wave) for k, weight in enumerate(others, 1))
    assert state(found) - 2 == pytest.approx((state(found, 0) - 2) * np.exp(2 * rate), abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("order", [4, 6])
@pytest.mark.parametrize("diffusion", ["10^(3 * sin(7 * x * y) - 3)", "0.1 + u / 3"])
def test_mass_is_kept_and_no_wave_grows_on_a_rough_masked_landscape(simulate, order, diffusion):
    mask = "sin(5 * x + 3 * y^2) > -0.8"
    keys = spreading(order, [23, 17], "2 + uniform()", diffusion, mask=mask, boundary="periodic")
    found = simulate(keys | {"time": {"end": 300, "tolerance": 1e-5}})
    assert found.series["u"] == pytest.approx(found.series["u"][0], rel=1e-12)
    first, last = state(found, 0), state(found)
    assert last[first > 0].std() < first[first > 0].std() and not last[first == 0].any()


@pytest.mark.slow
@pytest.mark.parametrize("order", [4, 6])
@pytest.mark.parametrize("barrier", [{"diffusion": "x != 5.5"}, {"mask": "x < 5 or x > 6"}])
def test_nothing_jumps_a_barrier_of_one_cell(simulate, order, barrier):
    last = simulate(spreading(order, [12], "(x < 5) * (1 + x)", **barrier)).frame("u")
    assert last[:5].sum() == pytest.approx(17.5, rel=1e-12) and not last[5:].any()


@pytest.mark.slow
def test_a_masks_border_is_a_wall(simulate):
    start = "2 + cos(x) * sin(y)"
    masked = simulate(spreading(6, [15, 9], start, mask="x < 8 and y < 2"))
    alone = simulate(spreading(6, [8, 2], start))
    assert masked.frame("u")[:2, :8] == pytest.approx(alone.frame("u"), abs=1e-8)


@pytest.mark.parametrize(
    ("keys", "obstacle"),
    [
        ({"domain.mask": "x > 3"}, "domain.mask"),
        ({"species.u.diffusion": "1 + x"}, "a diffusivity of u that varies"),
        ({"edges.left.u.value": "u / 2"}, "a formula in the species"),
        ({"domain.size": [2]}, "fewer than 3 cells"),
    ],
)
def test_an_open_edge_that_cannot_keep_the_order_is_refused_by_name(keys, obstacle):
    case = spreading(4, [12], 1) | {"edges.left.u.value": 0} | keys
    with pytest.raises(hpc.InputError, match=f"domain.order = 4 .* edges.left.u with {obstacle}"):
        hpc.run(hpc.load_case({}, case), "run.h5")


def test_a_fixed_step_meets_the_limit_of_the_wider_stencil():
    case = spreading(6, [12], 1) | {"time": {"end": 2, "step": 0.4}}
    with pytest.raises(hpc.InputError, match=r"0\.33"):
        hpc.load_case({}, case)


@pytest.mark.parametrize("order", [0, 3, 8, 4.5, "high", True])
def test_other_orders_are_refused(order):
    with pytest.raises(hpc.InputError, match=r"domain\.order"):
        hpc.load_case("herd-patterns", {"domain.order": order})


def test_maps_starts_and_noise_keep_their_cells_on_a_finer_grid(simulate):
    np.save("cover.npy", np.arange(12.0).reshape(3, 4))
    keys = spreading(2, [8, 6], "cover + uniform()", spacing=2) | {"time.end": 0}
    keys["parameters.cover"] = {"file": "cover.npy"}
    coarse = simulate(keys).frame("u")
    fine = simulate(keys | {"domain.spacing": "2/3", "domain.data_spacing": 2}).frame("u")
    assert (fine == np.kron(coarse, np.ones((3, 3)))).all()
    with pytest.raises(hpc.InputError, match="whole multiple"):
        simulate(keys | {"domain.spacing": 0.4, "domain.data_spacing": 1})

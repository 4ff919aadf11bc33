"""du/dt = (rate - 2) u - u^3 has its critical point at 2, where u falls as 1 / sqrt(t)."""

import pytest

import hpc
from postprocess import Unanswerable, open_sweep
from postprocess.measures import critical_point
from tests.lattices import reacting
from tests.runs import equations


def swept(rates, sign=1, **keys):
    case = equations(u=("sign * (rate - 2) * u - u^3", 100)) | {"parameters": {"sign": sign}}
    keys = {"domain.size": [2], "time": {"end": 200, "tolerance": 1e-7}} | keys
    keys |= {"parameters.rate": 2, "sweep.parameters.rate": rates}
    return open_sweep(hpc.run_sweep(hpc.load_case(case, keys), "sweep"))


@pytest.mark.parametrize("sign", [1, -1])
def test_the_exact_point_and_exponent_are_found_from_either_side_and_in_any_order(sign):
    found = critical_point(swept([2.003, 1.99, 2.001, 1.9995, 1.997, 2.01], sign), "u")
    assert found.setting.value == pytest.approx(2, abs=1e-4)
    assert found.exponent.value == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize(
    ("rates", "keys", "series", "words"),
    [
        ([2.01, 2.02], {}, "u", "slows down even at parameters.rate = 2.01. Sweep lower"),
        ([1.98, 1.99], {}, "u", "speeds up even at parameters.rate = 1.99. Sweep higher"),
        ([0, 2.01], {}, "u", "is gone at 0"),
        ([1.99, 2.5], {}, "u", "1.99 and 2.5 differ too much"),
        ([1.99, 2.01, 2.5], {"species.u.initial": 0.001}, "u", "does not decline at first"),
        ([2.5, 3], {"species.u.initial": 1e-9}, "u", "2.5. Sweep lower"),
        ([12, 13], {}, "u", "12. Sweep lower"),
        ([1.99, 2.01], {}, "v", "no series v"),
        ([1.99, 2.01], {"output.series_every": 10}, "u", "100 times"),
        ([1.99, 2.01], {"sweep.parameters.sign": [1, -1]}, "u", "one number"),
    ],
)
def test_a_sweep_that_cannot_tell_gets_no_number(rates, keys, series, words):
    with pytest.raises(Unanswerable, match=words):
        critical_point(swept(rates, **keys), series)


@pytest.mark.parametrize("rates", [[1.99, 2.002], [1.998, 2.02], [1.99, 2.01], [1.98, 2.03]])
def test_the_error_covers_wide_steps_where_seeds_agree(rates):
    value, error = critical_point(swept(rates, **{"sweep.seed": [1, 2]}), "u").setting
    assert abs(value - 2) < 3 * error < 1.5 * (rates[1] - rates[0])


def test_seeds_give_an_error():
    case = reacting("o x", {"x + o -> x + x": "birth", "x -> o": 1}, [20000])
    keys = {"parameters.birth": 3, "time.end": 300, "initial.shares.x": 1}
    keys |= {"sweep.parameters.birth": [3.1, 3.25, 3.4], "sweep.seed": [1, 2, 3]}
    sweep = open_sweep(hpc.run_sweep(hpc.load_case(case, keys), "sweep"))
    value, error = critical_point(sweep, "x").setting
    assert 0 < error < 0.03 and value == pytest.approx(3.29785, rel=0.02)

import json
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest

from postprocess import Unanswerable, fit_habitat
from tests.launching import herdsim


def write_table(rows):
    Path("pairs.csv").write_text(
        "boundary,interior,distance\n" + "".join(",".join(map(str, row)) + "\n" for row in rows)
    )


def test_constants_are_recovered_from_a_solved_habitat(simulate):
    keys = {
        "model": "habitat",
        "parameters": {"q0": 0.6, "alpha": 0.08},
        "output.radii": [1, 0.99999],
    }
    edge, inside = simulate(keys | {"domain.spacing": 0.5}).frame("profiles")[:, :160:8]
    write_table(zip(edge, inside, [1e-5] * 20, strict=True))
    fit = json.loads(herdsim("fit-habitat", "pairs.csv", "--json").stdout)
    assert (fit["q0"], fit["alpha"]) == pytest.approx((0.6, 0.08), rel=1e-3)
    assert fit["identifiable"]


def test_noise_gives_no_bias_and_the_errors_are_the_scatter():
    random, edge = np.random.default_rng(0), np.linspace(1.3, 1.9, 60)
    inside = edge + 0.1 * 0.6 * (1 - 0.08 * edge**2) * (edge - 1)
    fits = [
        fit_habitat(*(u + random.normal(0, 0.004, 60) for u in (edge, inside)), 0.1)
        for _ in range(400)
    ]
    for name, true in (("q0", 0.6), ("alpha", 0.08)):
        values, errors = np.transpose(
            [(getattr(f, name), getattr(f, f"{name}_error")) for f in fits]
        )
        assert abs(np.median(values) - true) < 0.2 * values.std()
        assert errors.mean() == pytest.approx(values.std(), rel=0.12)


def test_data_that_cannot_tell_them_apart_say_so():
    write_table([(1.8, 1.808, 0.1), (1.8, 1.816, 0.2), (1.8, 1.824, 0.3)])
    result = herdsim("fit-habitat", "pairs.csv")
    assert "cannot tell q0 and alpha apart" in result.stderr
    assert result.stdout.startswith("q0 (1 - alpha u^2) = 0.1 ")
    assert not fit_habitat([1.87, 1.871], [1.8772, 1.8779], 0.1).identifiable
    edge, noise = np.linspace(1.8, 1.801, 30), np.random.default_rng(0).normal(0, 1e-3, (2, 30))
    assert not fit_habitat(edge + noise[0], edge + 0.008 + noise[1], 0.1).identifiable


def test_a_malformed_row_is_named():
    write_table([(1.8, 1.81, 0.1), (1.7, 1.72, -0.1)])
    assert 'line 3: distance = "-0.1"' in herdsim("fit-habitat", "pairs.csv", expect=2).stderr


def transects():
    edge = np.linspace(1.2, 1.95, 6)
    return edge, (edge + 0.5 * 0.1 * (1 - 0.066 * edge**2) * (edge - 1)).round(4)


def test_units_gaps_and_a_total_change_nothing_and_are_counted_aloud():
    edge, inside = transects()
    rows = [
        ("ind/ha", "ind/ha", "km"),
        *zip(edge, inside, [0.5] * 6, strict=True),
        (1.5, "NA", 0.5),
    ]
    write_table([*rows, (edge.sum() + 1.5, inside.sum(), 3.5)])
    assert "line 10 may be a total" in herdsim("fit-habitat", "pairs.csv", expect=2).stderr
    write_table([*rows, ("Total", inside.sum(), 3.5)])
    result = herdsim("fit-habitat", "pairs.csv", "--json")
    fit = json.loads(result.stdout)
    assert fit == asdict(fit_habitat(edge, inside, 0.5))
    assert fit["alpha"] == pytest.approx(0.066, abs=2 * fit["alpha_error"]) and fit["rows"] == 6
    for note in ("units, on line 2", "missing value, on line 9", "statistics, on line 10"):
        assert note in result.stderr


def test_nan_and_masked_values_are_passed_over_aloud(caplog):
    edge, inside = transects()
    gaps = np.append(edge, [np.nan, 1.5]), np.ma.masked_equal([*inside, 1.6, -9999], -9999)
    assert fit_habitat(*gaps, 0.5) == fit_habitat(edge, inside, 0.5)
    assert "2 of 8 rows" in caplog.text
    with pytest.raises(Unanswerable, match="finite"):
        fit_habitat([np.nan], [1.2], 0.5)
    with pytest.raises(Unanswerable, match="different shapes"):
        fit_habitat(edge, inside[1:], 0.5)

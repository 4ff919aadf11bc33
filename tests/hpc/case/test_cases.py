import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hpc import InputError, load_case
from hpc.case.schema import flatten

HERD = {"model": "herd"}
TEXT = '# Café: θ\nmodel = "herd"\nseed = 1000\n\n[parameters]\nmu = 0.75\n'


def test_every_key_but_the_model_has_a_default():
    assert load_case(HERD).resolved() == {
        "model": "herd",
        "seed": 1,
        "parameters": {"alpha": 0.5, "theta": 1.3, "mu": 0.5, "D": 3.5},
        "domain": {"size": [1000], "boundary": "no-flux", "sampling": "cells"},
        "initial": {"preset": "invasion", "prey": 1, "predator": 1, "noise": 0},
        "time": {"end": 2000, "tolerance": 1e-5, "stop_when_settled": False},
        "output": {"frame_every": 10, "series_every": 1, "checkpoint_minutes": 10},
    }


@pytest.mark.parametrize(
    ("override", "key", "value"),
    [
        ("parameters.mu=0.8", "parameters.mu", 0.8),
        ("parameters.mu = .8", "parameters.mu", 0.8),
        ("parameters.alpha=2/3", "parameters.alpha", 2 / 3),
        ("Parameters.d=1", "parameters.D", 1),
        ("domain.size=[30, 20]", "domain.size", [30, 20]),
        ("domain.size=30", "domain.size", [30]),
        ("domain.boundary=Periodic", "domain.boundary", "periodic"),
        ('time.method="rk3"', "time.method", "rk3"),
        ("time.stop_when_settled=True", "time.stop_when_settled", True),
        ("seed=1e3", "seed", 1000),
    ],
)
def test_overrides_as_people_type_them(override, key, value):
    assert flatten(load_case("herd-patterns", [override]).resolved())[key] == value


def test_numpy_values_are_numbers():
    keys = {"seed": np.int64(3), "parameters.mu": np.float32(0.5), "domain.size": np.array([4, 5])}
    case = load_case(HERD, keys)
    assert (case.seed, case.parameters.mu, case.domain.size) == (3, 0.5, (4, 5))


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        (
            "parameters.thetta=2",
            "unknown key parameters.thetta = 2. Did you mean parameters.theta?",
        ),
        ("mu=2", "Did you mean parameters.mu?"),
        ("output.end=2", "Did you mean time.end?"),
        ("paramters.mu=2", "Did you mean parameters?"),
        ("time.zzz=2", "The keys there are end, "),
        ("model=hred", "Did you mean herd?"),
        ("model=[1]", "model = [1] is unknown"),
        ("parameters.mu=high", 'parameters.mu = "high" must be a number'),
        ("parameters.mu=true", "parameters.mu = true must be a number"),
        ("parameters.mu=1,500", 'parameters.mu = "1,500" must be a number'),
        ("domain.spacing=1/0", "fraction"),
        ("parameters.mu=nan", "parameters.mu = NaN must be a finite number"),
        ("time.end=inf", "finite"),
        ("time.end=1e40 time.step=0.01", "steps"),
        ("time.end=0.001 time.step=0.01", "less than one time.step"),
        ("parameters.mu=-1", "must be at least 0"),
        ("parameters.alpha=0", "parameters.alpha = 0 must be above 0"),
        ("parameters.alpha=1.5", "must be at most 1"),
        ("parameters=3", "parameters = 3 must be a table"),
        ("model.x=3", "model is not a table"),
        ("seed=1.5", "whole number"),
        ("domain.boundary=open", '"no-flux" or "periodic"'),
        ("domain.size=[1,2,3]", "[Lx] or [Lx, Ly]"),
        ("domain.size=[5,-2]", "domain.size[1] = -2 must be above 0"),
        ("domain.spacing=0.3", "not a whole number of cells"),
        (
            "domain.spacing=1 time.step=0.2",
            "time.step = 0.2 is above the diffusion limit of 0.142857",
        ),
        ("domain.spacing=1 time.step=0.1 domain.size=[9,9]", "diffusion limit of 0.0714286"),
        ("domain.spacing=1 time.step=0.6 parameters.D=0.1", "diffusion limit of 0.5 "),
        ("parameters.mu=1 parameters.K=2", "different forms"),
        ("initial.preset=noisy-equilibrium parameters.mu=2", "none at mu = 2"),
        ("initial.radius=0.1", 'no effect with initial.preset = "invasion"'),
        ("initial.preset=ring", "'invasion', 'patch', 'uniform' or"),
        ("parameters.mu", "not key=value"),
        ("initial.preset=patch initial.radius=20", "a share of the shorter side"),
        ("domain.size=[10,7] domain.spacing=0.3", "size to [9.9, 6.9], or the spacing to 0.3333"),
    ],
)
def test_bad_input_names_the_key_the_value_and_the_remedy(overrides, expected):
    with pytest.raises(InputError) as raised:
        load_case(HERD, overrides.split())
    assert expected in str(raised.value)
    assert "\n" not in str(raised.value)


KEYS = [
    *flatten(load_case("herd-2d").resolved()),
    "parameters.K",
    "initial.file",
    "time",
    "initial",
]
VALUES = st.recursive(
    st.booleans() | st.integers() | st.floats() | st.text(max_size=8) | st.dates(),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2)
    ),
    max_leaves=4,
)


@pytest.mark.parametrize("key", KEYS)
@given(value=VALUES)
def test_any_value_is_refused_clearly_or_survives_storage(key, value):
    try:
        case = load_case(HERD, {key: value})
    except InputError as error:
        assert len(str(error).splitlines()) == 1
    else:
        assert load_case(case.reloadable()) == case


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_a_file_is_read_however_it_was_saved(tmp_path, encoding, line_end):
    (tmp_path / "case.toml").write_bytes(TEXT.replace("\n", line_end).encode(encoding, "replace"))
    assert load_case("case.toml") == load_case(HERD, {"seed": 1000, "parameters.mu": 0.75})


@pytest.mark.parametrize(
    ("line", "hint"),
    [("mu = 0,75", "decimal point"), ("mu = 2/3", "double quotes"), ("mu = “1”", "typographic")],
)
def test_a_syntax_error_gives_the_line_and_a_hint(tmp_path, line, hint):
    (tmp_path / "case.toml").write_text(TEXT.replace("mu = 0.75", line), "utf-8")
    with pytest.raises(InputError, match=f"line 6.*{hint}"):
        load_case("case.toml")


def test_a_huge_or_missing_file_is_refused(tmp_path):
    (tmp_path / "case.toml").write_text("#" * 2_000_000)
    with pytest.raises(InputError, match="limit of 1 MB"):
        load_case("case.toml")
    with pytest.raises(InputError, match="Did you mean herd-patterns"):
        load_case("herd-pattern")


def test_paths_are_relative_to_where_they_were_typed(tmp_path):
    (tmp_path / "cases").mkdir()
    (tmp_path / "cases/a.toml").write_text('model = "herd"\ninitial.file = "s.npz"')
    assert load_case("cases/a.toml").initial.file == tmp_path / "cases/s.npz"
    assert load_case("cases/a.toml", ["initial.file=s.npz"]).initial.file == tmp_path / "s.npz"


def test_setting_another_kind_of_start_drops_only_the_keys_it_cannot_use():
    start = load_case("herd-2d", ["initial.prey=0.5", "initial.preset=invasion"]).resolved()[
        "initial"
    ]
    assert start == {"preset": "invasion", "prey": 0.5, "predator": 1, "noise": 0.1}
    assert load_case("swarm-hunt", ["initial.preset=random"]).initial.prey == 200
    assert load_case("herd-2d", ["initial.preset=patch"]) == load_case("herd-2d")


def test_a_sweep_table_does_not_disturb_a_run():
    assert load_case(HERD | {"sweep": {"seed": [1, 2]}}).resolved() == load_case(HERD).resolved()

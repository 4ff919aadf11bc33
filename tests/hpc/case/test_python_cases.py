"""Cases as a program gives them: in any form, and with NumPy's arrays and numbers."""

import json
import re
import shutil
from datetime import timedelta
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hpc
import jobs
import postprocess
from hpc import InputError
from postprocess import analyze, open_run, open_sweep
from tests.gis import SOUTH, WEST, labelled, on_grid
from tests.launching import herdsim, herdsim_here
from tests.runs import assert_same_run, state

FIELD = np.random.default_rng(0).uniform(1, 2, (8, 12))
GRID = {"model": "herd", "domain": {"size": [12, 8]}, "time": {"end": 2}}
STARTS = {
    "herd": (GRID, {"prey": FIELD / 2, "predator": FIELD / 9}),
    "lattice-game": (
        GRID | {"model": "lattice-game"},
        {"prey": FIELD > 1.5, "predator": FIELD < 1.2},
    ),
    "lattice": (
        GRID | {"model": "lattice", "states": ["a", "b"], "reactions": {"a + b -> b + b": 1}},
        {"state": (FIELD > 1.8).astype(int)},
    ),
    "swarm": (
        {"model": "swarm", "time": {"end": 2}},
        {"prey": FIELD.reshape(-1, 2), "predator": np.zeros((1, 2))},
    ),
}


def test_a_case_may_be_given_in_any_form():
    Path("mine.toml").write_text(hpc.bundled_cases()["herd-coexistence"].read_text("utf-8"))
    case = hpc.load_case("herd-coexistence")
    result = hpc.run("herd-coexistence", "run.h5")
    with open_run(result) as run:
        forms = [case, case.resolved(), "mine.toml", Path("mine.toml"), result, run, run.case]
        for form in forms:
            changed = hpc.load_case(form, {"parameters.mu": 0.7})
            assert changed.resolved() == hpc.load_case(case, ["parameters.mu=0.7"]).resolved()
    assert analyze(result) == analyze("herd-coexistence") == analyze(case)
    assert hpc.load_case(result).time == case.time
    with pytest.raises(InputError, match="not list"):
        hpc.load_case([])


def test_a_loaded_case_changes_as_its_file_would():
    case = hpc.load_case({"model": "herd", "sweep": {"seed": [1, 2]}})
    assert hpc.load_case(case, {"parameters.K": 3, "time.tolerance": 1e-4}).parameters.K == 3
    assert hpc.load_case(case.model_copy(update={"seed": 7})).seed == 7
    assert "[sweep] seed = [1, 2]" in repr(case) and "mu = 0.5" in repr(case)


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        (
            "herd-2d",
            {
                "parameters.mu": np.float32(0.5),
                "seed": np.int64(3),
                "time.stop_when_settled": np.True_,
            },
        ),
        (
            "herd-2d",
            {
                "domain.size": np.array([20, 30]),
                "domain.order": np.int8(4),
                "time.end": np.array(5.0),
            },
        ),
        (
            "gray-scott",
            {
                "domain.size": [np.int64(64), np.float64(32)],
                "species.u.diffusion": np.float16(0.25),
            },
        ),
        ("nowak-may", {"game.payoffs": np.array([[1, 0], [1.9, 0]]), "domain.size": np.int32(30)}),
        (
            "swarm-two-predators",
            {"initial.predator_positions": np.eye(2), "dynamics.fixed_predators": np.arange(1)},
        ),
        ("habitat-disc", {"output.probes": np.zeros((1, 2)), "output.radii": pd.Series([1, 0.5])}),
    ],
)
def test_numpys_values_are_as_good_as_pythons(name, keys):
    plain = {key: np.asarray(value).tolist() for key, value in keys.items()}
    assert hpc.load_case(name, keys).resolved() == hpc.load_case(name, plain).resolved()


@pytest.mark.parametrize("model", STARTS)
def test_arrays_start_a_run_as_their_file_would_and_are_kept(model):
    case, arrays = STARTS[model]
    np.savez("start.npz", **arrays)
    hpc.run(hpc.load_case(case, {"initial.file": "start.npz", "time.end": 4}), "file.h5")
    as_keys = {f"initial.{name}": each for name, each in arrays.items()}
    forms = (
        case | {"initial": arrays},
        case | {"initial": {"file": arrays}},
        hpc.load_case(case, as_keys),
    )
    for form in forms:
        hpc.run(form, "first.h5", overwrite=True)
        shutil.move("first.h5", "moved.h5")
        herdsim_here("run", "moved.h5", "--resume", "--set", "time.end=4")
        with open_run("moved.h5") as ours, open_run("file.h5") as theirs:
            hpc.run(ours.case, "again.h5", overwrite=True)
            with open_run("again.h5") as again:
                for field, index in ((f, i) for f in ours.fields for i in (0, -1)):
                    expected = theirs.frame(field, index).tolist()
                    assert ours.frame(field, index).tolist() == expected
                    assert again.frame(field, index).tolist() == expected


def test_a_run_with_arrays_resumes_only_with_the_same():
    theta = FIELD.copy()
    case = hpc.load_case(GRID, {"parameters.theta": theta, "domain.mask": FIELD < 1.9})
    theta[:] = 0  # The case has its own copy.
    hpc.run(hpc.load_case(case, {"time.end": 4}), "whole.h5")
    hpc.run(case, "run.h5")
    with pytest.raises(InputError, match=r"cannot resume: parameters\.theta\.array"):
        hpc.run(
            hpc.load_case(case, {"parameters.theta": theta, "time.end": 3}), "run.h5", resume=True
        )
    hpc.run(hpc.load_case(case, {"parameters.theta": FIELD, "time.end": 3}), "run.h5", resume=True)
    with h5py.File("run.h5") as file:
        text = json.loads(file.attrs["case"])
    with pytest.raises(InputError, match="is not at hand"):
        hpc.run(text, "other.h5")
    hpc.run(hpc.load_case(text, {"time.end": 4}), "run.h5", resume=True)
    assert_same_run("run.h5", "whole.h5")


@pytest.mark.mpi
def test_a_run_with_arrays_goes_on_under_mpi():
    case = hpc.load_case(GRID, {"parameters.theta": FIELD, "domain.mask": FIELD < 1.9})
    hpc.run(hpc.load_case(case, {"time.end": 4}), "whole.h5")
    hpc.run(case, "run.h5")
    herdsim("run", "run.h5", "--resume", "--set", "time.end=4", ranks=3)
    assert_same_run("run.h5", "whole.h5")


def test_a_labelled_array_lies_where_it_says_and_a_masked_one_has_no_data():
    data = labelled(FIELD).expand_dims(band=[1]).assign_attrs(_FillValue=FIELD[0, 0], valid_max=1)
    found, warnings = on_grid(data, like=data, mask=data, origin=[WEST, SOUTH], size=[90, 60])
    np.testing.assert_array_equal(found, np.where(FIELD[0, 0] == FIELD, np.nan, FIELD)[:2, :3])
    assert not warnings
    with open_run(hpc.run("laid.h5", "again.h5")) as again:
        assert (again.frame("u") == np.nan_to_num(found)).all()
    found, _ = on_grid(1, like=FIELD, mask=np.ma.masked_greater(FIELD, 1.5))
    assert (found == 1).tolist() == (FIELD <= 1.5).tolist()


def test_a_labelled_arrays_scale_is_applied_to_integers_and_else_doubted():
    packed = labelled(np.full((2, 3), 500, "i2")).assign_attrs(scale_factor=0.001)
    assert (on_grid(packed, like=packed)[0] == 0.5).all()
    found, (warning,) = on_grid(packed.copy(data=packed.values / 1000), like=packed)
    assert (found == 0.5).all() and "mask_and_scale" in warning


def test_one_key_of_a_map_is_set_or_refused_but_never_lost():
    np.save("a.npy", FIELD), np.save("b.npy", FIELD / 2)
    bare = hpc.load_case(GRID, {"parameters.mu": FIELD})
    assert hpc.load_case(bare, {"parameters.mu.first_row": "north"}).parameters.mu.array
    swept = hpc.load_case(GRID, {"sweep.parameters.mu": [{"file": "a.npy"}, {"file": "b.npy"}]})
    for keys in ({"parameters.mu.first_row": "north"}, {"sweep.parameters.mu.resample": ["mean"]}):
        with pytest.raises(InputError, match="has whole maps"):
            hpc.load_case(swept, keys)
    assert not hpc.load_case(swept, {"parameters.mu.file": "b.npy"}).sweep
    Path("sites.csv").write_text("parameters.mu.file,seed\na.npy,1\nb.npy,2\n")
    assert hpc.run_sweep(GRID, "out", points="sites.csv").statuses == {"complete": 2}


def test_an_array_replaces_a_file_and_a_file_an_array():
    np.save("m.npy", FIELD)
    case = hpc.load_case(GRID, {"parameters.mu": Path("m.npy")})
    case = hpc.load_case(case, {"parameters.mu": {"array": FIELD, "first_row": "north"}})
    assert case.input_arrays() and not case.input_files()
    assert not hpc.load_case(case, {"parameters.mu.file": "m.npy"}).input_arrays()


@pytest.mark.parametrize(
    ("keys", "problem"),
    [
        ({"parameters.mu": FIELD.T}, r"the array of parameters.mu has shape \(12, 8\)"),
        ({"parameters.mu": FIELD * 1j}, "type complex128"),
        ({"parameters.mu": np.ones((2, 8, 12))}, "one or two axes"),
        ({"parameters.mu": np.ones((0, 12))}, "no cells"),
        ({"initial.prey": -FIELD}, "initial.prey is -1.* at x = 0.5"),
        ({"initial.file": {"prey": FIELD}}, "nothing named predator"),
        ({"time.end": np.arange(3)}, "must be a number"),
    ],
)
def test_an_array_that_does_not_fit_is_refused(keys, problem):
    with pytest.raises(InputError, match=problem):
        hpc.run(hpc.load_case(GRID, keys), "run.h5")


def test_arrays_are_swept_as_ranges_and_as_maps():
    swept = {
        "parameters.mu": np.linspace(0.2, 0.4, 3),
        "seed": np.arange(2),
        "parameters.theta": [FIELD, 2 * FIELD],
    }
    sweep = open_sweep(hpc.run_sweep(GRID | {"sweep": swept}, "out"))
    assert [row["parameters.mu"] for row in sweep.rows[::4]] == swept["parameters.mu"].tolist()
    alone = hpc.run(hpc.load_case(GRID, {"parameters": {"mu": 0.4, "theta": 2 * FIELD}}), "a.h5")
    with sweep.open_run(-1) as ours, open_run(alone) as theirs:
        assert (state(ours) == state(theirs)).all()
    hpc.run_sweep(GRID | {"sweep": swept}, "out", resume=True)
    assert open_sweep("out").rows == sweep.rows


def test_points_may_be_a_data_frame():
    points = pd.DataFrame({"mu": [0.3, 0.9], "parameters.theta": [2, 1], "seed": [4, 5]})
    table = open_sweep(hpc.run_sweep(GRID, "out", points=points, summary_only=True)).to_pandas()
    assert table.iloc[:, :3].to_numpy().tolist() == points.to_numpy().tolist()
    with pytest.raises(InputError, match=r'"mue".*Did you mean mu'):
        hpc.run_sweep(GRID, "other", points={"mue": [1]})


def test_points_in_any_form_are_the_same_points():
    rows = [{"mu": 0.3, "theta": 1}, {"mu": 0.9, "theta": 1}]
    Path("points.csv").write_text("mu,theta,site\n0.3,1,a\n0.9,1,D\n")
    Path("one.csv").write_text("mu,site\n0.3,A\n0.9,B\n")
    frame = pd.DataFrame(rows).assign(site=["A", "B"])
    forms = rows, frame, frame.set_index("mu"), {"mu": iter([0.3, 0.9]), "theta": 1}, "points.csv"
    for number, points in enumerate([*forms, "one.csv", frame.mu, frame[["mu"]].to_xarray()]):
        case = hpc.load_case(GRID, {"time.end": 0})
        sweep = open_sweep(hpc.run_sweep(case, str(number), points=points))
        assert [row["parameters.mu"] for row in sweep.rows] == [0.3, 0.9]
    maps = open_sweep(hpc.run_sweep(GRID, "maps", points={"mu": [FIELD, FIELD / 2]}))
    assert maps.open_run(mu=FIELD / 2).path == maps.open_run(maps.to_pandas().tail(1)).path


def test_pandas_labels_are_followed_or_refused():
    values = np.round(64 * FIELD) / 64  # which any reader of text gets exactly
    table = labelled(values, crs=None).to_pandas().astype("Float64")
    table.to_csv("m.csv")
    for each in (
        table,
        table.T,
        pd.read_csv("m.csv", index_col=0),
        table.rename_axis(index=None, columns=None),
    ):
        assert on_grid(each, like=each)[0].tolist() == values.tolist()
    positions = pd.DataFrame({"Y": [1.0, 2], "name": ["a", "b"], "x": [3.0, 4]})
    start = {"prey": positions, "predator": [[5, 6]]}
    with open_run(hpc.run({"model": "swarm", "initial": start, "time": {"end": 0}}, "a.h5")) as run:
        assert run.frame("prey").tolist() == [[3, 1], [4, 2]]
    as_labelled = xr.DataArray(
        [[1, 3], [2, 4]], {"component": ["y", "x"]}, ("particle", "component")
    )
    swarm = hpc.load_case("a.h5", {"initial.prey": as_labelled})
    assert swarm.initial.file["prey"].read().tolist() == [[3, 1], [4, 2]]
    with pytest.raises(InputError, match="names mean nothing"):
        hpc.load_case("nowak-may", {"game.payoffs": pd.DataFrame(np.eye(2), columns=["D", "C"])})


@pytest.mark.parametrize("key", ["sweep.parameters.mu", "sweep.points.mu", "domain.size"])
def test_a_masked_value_is_no_number(key):
    values = np.ma.masked_array([4.0, 5], [False, True])
    with pytest.raises(InputError, match="must be a finite number"):
        hpc.run_sweep(hpc.load_case(GRID, {key: values, "sweep.seed": [1]}), "out")


def test_a_run_that_is_its_own_case_is_resumed_where_it_is():
    hpc.run(GRID, "runs/a.h5")
    herdsim_here("run", "runs/a.h5", "--resume", "--set", "time.end=3")
    assert open_run("runs/a.h5").time == 3 and not Path("a.h5").exists()
    assert jobs.submit("runs/a.h5", resume=True, dry_run=True).count("runs/a.h5") == 2


def test_a_frame_of_a_masked_run_starts_another(simulate):
    keys = {"domain": {"like": labelled(FIELD), "mask": labelled(FIELD < 1.8)}, "time.end": 2}
    first = simulate(keys | {"initial.prey": labelled(FIELD)})
    second = simulate(keys | {"initial.file": first.to_xarray().isel(time=-1)})
    assert (state(second, 0) == state(first)).all()


def test_the_theory_says_when_a_conserved_total_is_unknown():
    species = {
        "S": {"reaction": "I - b * S * I", "initial": FIELD},
        "I": {"reaction": "b * S * I - I"},
    }
    case = GRID | {"model": "reaction-diffusion", "species": species, "parameters": {"b": 1}}
    assert "conserve a total" in " ".join(analyze(case, {"b": (0.1, 2)})["threshold_notes"])


def test_a_job_is_submitted_for_a_case_with_no_file():
    np.save("m.npy", FIELD)
    case = hpc.load_case(GRID, {"parameters.mu.file": "m.npy", "sweep.seed": range(2)})
    script = jobs.submit(case, "out", nodes=np.int64(2), time=timedelta(hours=2), dry_run=True)
    (saved,) = Path().glob("out-*.toml")
    assert saved.name in script and "--time=02:00:00" in script
    assert hpc.load_case(saved).resolved() == case.resolved()
    with pytest.raises(InputError, match="cannot hold arrays"):
        jobs.submit(hpc.load_case(GRID, {"parameters.mu": FIELD}), "out", dry_run=True)


@pytest.mark.parametrize(
    ("call", "argument"),
    [
        (lambda: hpc.run(GRID, "run.h5"), "overwrite=True"),
        (lambda: hpc.run(GRID, "new.h5", walltime=0), "resume=True"),
        (lambda: hpc.run(GRID | {"seed": 2}, "run.h5", resume=True), "overwrite=True"),
        (lambda: hpc.run_sweep(GRID, "out"), "give points"),
        (lambda: hpc.run_sweep("herd-table", "out", ranks_per_run=2), "ranks_per_run=2"),
        (lambda: hpc.run_sweep("herd-table", "out", workers=0), "workers=0"),
        (lambda: open_run("run.h5").plot("orbit"), "kind='orbit'"),
        (lambda: open_run("run.h5").export("a.csv", table="events"), "table='series'"),
        (lambda: open_run("run.h5").export("a.tif", since=1), "Leave out since"),
        (lambda: hpc.run(GRID, "new.h5", walltime="0:10:00"), "number of seconds"),
        (lambda: hpc.run(GRID, "new.h5", {"seed": 2}), "comm must be"),
        (lambda: open_run("run.h5").plot(time=[1, 2]), r"time=\[1, 2\] must be a number"),
        (lambda: open_run("run.h5").plot(dpi=0), "dpi=0"),
        (lambda: open_run("run.h5").export("a.csv", stride=1.5), "stride=1.5"),
        (lambda: analyze(GRID, "mu=0:1"), "must be like"),
        (lambda: analyze(GRID, {"mu": None}), "vary mu needs a range"),
        (lambda: analyze(hpc.load_case(GRID, {"parameters.mu": FIELD})), "overrides"),
        (lambda: postprocess.converge(GRID, 7), "target=7"),
        (lambda: jobs.submit("herd-2d", array=2), "array, ranks_per_run"),
    ],
)
def test_messages_name_arguments_and_no_flags(call, argument):
    hpc.run(GRID, "run.h5")
    with pytest.raises(hpc.HerdsimError, match=argument) as raised:
        call()
    assert not re.search(r"(^| )--?[a-z]", str(raised.value))
    assert "--overwrite" in herdsim_here("run", "run.h5", expect=2).stderr

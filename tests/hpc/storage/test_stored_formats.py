"""Files that earlier releases wrote, in tests/stored. They are never made anew."""

import json
import tarfile
from pathlib import Path

import h5py
import numpy as np
import pytest

import hpc
from hpc.sweep.folder.sweep_folder import SweepFolder
from hpc.sweep.queue import worker
from postprocess import RunFileError, open_run, open_sweep
from postprocess.figures import plot_run
from tests.launching import ROOT, herdsim_here
from tests.runs import state


@pytest.fixture(autouse=True)
def _unpacked(_in_a_scratch_folder):
    for name in ("format-1", "unfinished-sweeps", "paused-swarms", "masked-format-1", "format-2"):
        with tarfile.open(ROOT / f"tests/stored/{name}.tar.xz") as archive:
            archive.extractall(filter="data")


@pytest.mark.parametrize(
    "model", ["herd", "reaction-diffusion", "lattice-game", "swarm", "habitat"]
)
def test_a_stored_run_opens_whole_and_is_extended(model):
    with open_run(f"{model}.h5") as run, h5py.File(f"{model}.h5") as file:
        assert (run.model, run.status, run.info["format_version"]) == (model, "complete", 1)
        for name in run.fields:
            np.testing.assert_array_equal(run.to_xarray()[name], file[name])
        plot_run(run, Path("run.png"), dpi=30)
        case, first = run.case, run.frame(run.fields[0], 0)
    later = {"time.end": 2 * case["time"]["end"]} if "time" in case else {}
    assert hpc.run(hpc.load_case(case, later), f"{model}.h5", resume=True).status == "complete"
    with open_run(f"{model}.h5") as run:
        np.testing.assert_array_equal(run.frame(run.fields[0], 0), first)


@pytest.mark.parametrize("name", ["inertial", "laws"])
def test_a_paused_swarm_ends_as_it_would_have_and_gains_its_velocities(name):
    with open_run(path := f"swarm-{name}-paused.h5") as run:
        assert run.status == "paused" and "prey_velocity" not in run.fields
        case, frames, samples = run.case, len(run.times), len(run.series["time"])
    hpc.run(hpc.load_case(case), path, resume=True)
    with open_run(path) as run, open_run(f"swarm-{name}-whole.h5") as whole:
        assert len(whole.events["time"]) and run.status == "complete"
        for ours, theirs in ((run.to_xarray(), whole.to_xarray()), (run.events, whole.events)):
            for key in theirs:
                np.testing.assert_allclose(ours[key], theirs[key], atol=1e-7)
        if name == "inertial":
            is_known = ~np.isnan(run.series["polarization"])
            assert is_known.tolist() == [i >= samples for i in range(len(is_known))]
            assert np.isnan(run.frame("prey_velocity", frames - 1)).all()
            assert (np.isnan(run.frame("prey_velocity")) == np.isnan(run.frame("prey"))).all()
            assert run.info["polarization_mean"] is None
        herdsim_here("plot", path, "--time", 0, "--dpi", 30)


def test_a_masked_run_of_format_1_says_what_it_lacks_and_gains_it_on_a_resume(caplog):
    x, y = np.meshgrid(np.arange(12) + 0.5, np.arange(8) + 0.5)
    habitat = np.hypot(x - 8, y - 3) > 2
    with open_run("masked-whole.h5") as run:
        assert (run.plot("map").axes[0].images[0].get_array().mask == ~habitat).all()
        assert run.totals["prey"][0] == pytest.approx(habitat.sum())
        assert run.to_xarray().prey.notnull().all() and "show as 0" in caplog.text
        with pytest.raises(RunFileError, match="did not keep the mask"):
            run.habitat_means  # noqa: B018
        last = run.frame("predator")
    with open_run(hpc.run("masked-paused.h5", "masked-paused.h5", resume=True)) as run:
        assert run.info["format_version"] == 2 and (run.mask == habitat).all()
        assert run.habitat_means["prey"][0] == pytest.approx(1) and len(run.series["time"]) == 7
        np.testing.assert_allclose(run.frame("predator"), last, rtol=1e-12)


def test_a_stored_run_of_format_2_has_its_place_and_goes_on_from_its_own_arrays():
    theta = 1 + np.arange(24).reshape(4, 6) / 24
    with open_run("placed.h5") as run:
        assert (run.info["format_version"], run.origin, run.crs) == (2, (5e5, 41e5), "EPSG:32633")
        assert (run.mask == (theta < 1.8)).all() and run.habitat_means["prey"][0] == 1
        assert hpc.load_case(run).parameters.theta.array.read().tolist() == theta.tolist()
    longer = hpc.load_case("placed.h5", {"time.end": 4})
    as_it_began = {"time.step": 0.01, "domain.sampling": "centres"}
    hpc.run(hpc.load_case(longer, as_it_began), "whole.h5")
    hpc.run(longer, "placed.h5", resume=True)
    with open_run("placed.h5") as run, open_run("whole.h5") as whole:
        np.testing.assert_allclose(run.frame("predator"), whole.frame("predator"), rtol=1e-12)


def test_a_stored_sweep_opens_and_has_nothing_left_to_do():
    before = open_sweep("sweep").rows
    assert [row["settling_time"] for row in before] == [57, 57]
    fixed = ["--set", "sweep.parameters.theta=[15.3]", "--set", "sweep.parameters.mu=[2.5]"]
    herdsim_here("sweep", "herd-table", "-o", "sweep", "--resume", *fixed)
    assert open_sweep("sweep").rows == before


@pytest.mark.parametrize("kind", ["files", "summary-only"])
@pytest.mark.parametrize("version", [1, 2])
def test_a_paused_sweep_opens_and_goes_on_from_its_checkpoints(monkeypatch, version, kind):
    folder = f"format-{version}-{kind}"
    before, run_files = open_sweep(folder).rows, set(Path(folder).absolute().rglob("*.h5"))
    assert [row["status"] for row in before] == ["complete"] * 2 + ["pending"] * 2
    paths, real = [], worker.drive
    monkeypatch.setattr(
        worker, "drive", lambda *given, **named: paths.append(given[3]) or real(*given, **named)
    )
    often = "--set", "output.checkpoint_minutes=0"  # into files that have less room for notes
    herdsim_here("sweep", "unfinished.toml", "-o", folder, "--resume", *often)
    after = open_sweep(folder).rows
    assert after[:2] == before[:2] and len(paths) == 2 and paths[0] in run_files
    assert [(row["status"], row["time"]) for row in after] == [("complete", 30)] * 4
    assert len(list(Path(folder).rglob("*.h5"))) == (4 if kind == "files" else 0)


@pytest.fixture(params=["plain", "like"])
def with_no_spacing(request):
    """The name of a case of release 0.2 that had cells of 1, or those of its `domain.like`."""
    with tarfile.open(ROOT / "tests/stored/no-spacing.tar.xz") as archive:
        archive.extractall(filter="data")
    return request.param


def assert_same_frames(path, expected_path):
    with open_run(path) as run, open_run(expected_path) as expected:
        assert run.spacing == expected.spacing and run.times.tolist() == expected.times.tolist()
        np.testing.assert_allclose(state(run), state(expected), rtol=1e-12)


def test_a_run_whose_case_gave_no_spacing_goes_on_with_its_cells(with_no_spacing):
    name = with_no_spacing
    case = hpc.read_draft(f"{name}.toml").without_sweep().validated()
    assert case.domain.spacing is None
    hpc.run(hpc.load_case(case, {"time.end": 3}), f"{name}-half.h5", resume=True)
    hpc.run(case, f"{name}-half.h5", resume=True)  # It is now a file of this release.
    assert_same_frames(f"{name}-half.h5", f"{name}-whole.h5")


def test_a_run_that_began_on_a_map_in_degrees_goes_on_with_it():
    with tarfile.open(ROOT / "tests/stored/map-in-degrees.tar.xz") as archive:
        archive.extractall(filter="data")
    with pytest.raises(hpc.InputError, match="is in degrees"):
        hpc.run("degrees.toml", "new.h5")
    hpc.run("degrees.toml", "degrees-half.h5", resume=True)
    assert_same_frames("degrees-half.h5", "degrees-whole.h5")


def test_a_run_whose_files_are_now_refused_goes_on_once_they_are_saved_anew():
    with tarfile.open(ROOT / "tests/stored/files-now-refused.tar.xz") as archive:
        archive.extractall(filter="data")
    grid, case = Path("commas.asc"), Path("commas.toml")
    grid.write_text(grid.read_text().replace(",", " "))
    case.write_text(case.read_text().replace(', dataset = "r"', ""))
    with pytest.raises(hpc.InputError, match=r"has changed since the start.* resaved=True"):
        hpc.run(case, "commas-half.h5", resume=True)
    herdsim_here("run", case, "-o", "commas-half.h5", "--resume", "--resaved", "--set=time.end=1.5")
    hpc.run(case, "commas-half.h5", resume=True)  # The run knows the new file by now.
    assert_same_frames("commas-half.h5", "commas-whole.h5")

    other = hpc.load_case(case, {"species.u.diffusion": 2, "time.end": 3})
    with pytest.raises(hpc.InputError, match=r"species\.u\.diffusion is 2"):
        hpc.run(other, "commas-half.h5", resume=True, resaved=True)


def test_a_sweep_whose_case_gave_no_spacing_goes_on_with_its_cells(with_no_spacing):
    case, folder = f"{with_no_spacing}.toml", f"{with_no_spacing}-sweep"
    done, pending = open_sweep(folder).rows
    assert (done["status"], pending["status"]) == ("complete", "pending")
    assert hpc.run_sweep(case, folder, resume=True).statuses == {"complete": 2}
    first, second = open_sweep(folder).rows
    assert first.items() >= done.items()
    with open_sweep(folder).open_run(0) as old, open_sweep(folder).open_run(1) as new:
        assert new.case["domain"] == old.case["domain"]
    hpc.run_sweep(case, folder, resume=True)
    assert open_sweep(folder).rows == [first, second]


@pytest.mark.parametrize("with_no_spacing", ["plain"], indirect=True)
def test_sizes_that_are_added_to_such_a_sweep_are_whole_numbers_of_cells(with_no_spacing):
    def domains(sizes):
        draft = hpc.read_draft("plain.toml", {"sweep.domain.size": sizes})
        return [point.case.domain for point in SweepFolder(folder, draft, True, False).points]

    folder = Path("plain-sweep").absolute()
    assert {(d.size, d.spacing) for d in domains([40, 40.5])} == {((40,), 1), ((40.5,), None)}
    draft = hpc.read_draft(
        "plain.toml", {"sweep.domain.size": {"from": 8, "to": 40, "border_of": "CSS"}}
    )
    assert SweepFolder(folder, draft, True, False).points[0].combinations.bisected.cell == 1


@pytest.mark.parametrize("extended", [False, True])
@pytest.mark.parametrize(("model", "doubted"), [("herd", False), ("reaction-diffusion", True)])
def test_a_stored_result_that_may_have_been_corrected_is_warned_of(model, doubted, extended):
    with open_run(f"{model}.h5") as run:
        case = hpc.load_case(run.case, {"time.end": run.time * (1 + extended)})
    warnings = hpc.run(case, f"{model}.h5", resume=True).warnings
    assert ["from a release" in text for text in warnings] == [True] * doubted


def test_such_results_in_a_sweep_are_marked():
    swept = "sweep", "allee-invasion", "-o", "typed", "--resume", "--set", "sweep.time.end=[1, 2]"
    herdsim_here(*swept)
    (journal,) = Path("typed/journals").iterdir()
    first = json.loads(journal.read_text().splitlines()[0])
    of_format_1 = {key: first[key] for key in ("key", "status", "outcome", "time")}
    Path("typed/results.jsonl").write_text(json.dumps(of_format_1))
    journal.unlink()
    herdsim_here(*swept)
    assert [bool(row["warnings"]) for row in open_sweep("typed").rows] == [True, False]
